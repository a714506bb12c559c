"""Whether the estimated channels look more like plane waves with the surface's two sides swapped."""

import torch
from torch import Tensor

from risnet.core.arrays import Shape
from risnet.core.estimate import Estimate
from risnet.core.power import abs2
from risnet.core.problem import AnyProblem, Problem

# The swap is suggested if it concentrates the cascades by this factor more, and by this factor more than
# independent entries are: that is _INDEPENDENT / L on a large surface.
_BETTER, _STRUCTURED, _INDEPENDENT = 1.1, 1.5, 4.5
# A hint needs no more draws than these, which bounds its time.
_MOST_DRAWS = 16


def _concentration(rows: Tensor, shape: Shape) -> float:
    """The mean of Σ|spectrum|⁴ over unit `rows` (n, L), over that of one plane wave.

    At twice the resolution that is the energy of the autocorrelation, wherever between the bins a wave lies.
    """
    both = torch.cat([rows, torch.ones_like(rows[:1]) / rows.shape[1] ** 0.5]).unflatten(1, shape[::-1])
    energy = abs2(torch.fft.fft2(both, s=(2 * shape[1], 2 * shape[0]))).square().sum((1, 2))
    return float(energy[:-1].mean() / energy[-1])


def _cascades(estimate: Estimate) -> Tensor:
    """(n, L) of unit norm: each user's cascade along the link's strongest row, on one subcarrier."""
    H, U = (
        x.mean[:_MOST_DRAWS].cpu().to(torch.complex128).nan_to_num(0) for x in (estimate.H_RB, estimate.H_UR)
    )
    if H.ndim == 4:
        H, U = (x[:, x.shape[1] // 3] for x in (H, U))
    strongest = torch.linalg.svd(H * abs2(U).sum(2).sqrt()[:, None], full_matrices=False)[0][..., :1]
    rows = (strongest.mH @ H * U.mT).flatten(0, 1)
    return rows / (rows.norm(dim=1, keepdim=True) + 1e-300)


def swapped_sides(problem: AnyProblem, estimate: Estimate) -> list[str]:
    """A warning, if they seem so."""
    if not isinstance(problem, Problem) or not {"H_RB", "H_UR"} <= estimate.channels.keys():
        return []
    across, up = problem.ris_shape
    if across == up or 1 in (across, up):
        return []
    rows = _cascades(estimate)
    given, swapped = (_concentration(rows, shape) for shape in ((across, up), (up, across)))
    if not swapped > max(_BETTER * given, _STRUCTURED * _INDEPENDENT / problem.ris.size):
        return []
    return [
        f"the channels look more like plane waves on a {up}x{across} surface than on this {across}x{up} "
        f"one. The element index runs fastest along the first side: try ris_shape=[{up},{across}]"
    ]
