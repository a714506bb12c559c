"""Least squares of a wideband cascade, cut to its delay spread."""

from itertools import islice

import torch
from torch import Tensor

from risnet.core.band import Band, places_of
from risnet.core.conjugate_gradients import conjugate_gradients, inner_over
from risnet.core.errors import check_count
from risnet.core.power import abs2
from risnet.core.problem import AnyProblem, Problem, band_of, sizes_of
from risnet.estimators.baselines.cascade import CascadeEstimator
from risnet.estimators.combs import delay_windows

_STEPS = 40
# A tap is worth keeping if it holds more signal than noise, and so twice the floor.
_WORTH, _FLOOR = 2.0, 0.25


def spread_of(profile: Tensor, allowed: Tensor, taps: int | None, floor: Tensor | None) -> Tensor:
    """(..., S) the consecutive taps, around the circle, that hold a power delay `profile` (..., S).

    They are the strongest so many, or for None those that together exceed the `floor` the most. Without
    one, the weakest quarter of the profile gives it.
    """
    S, index = profile.shape[-1], torch.arange(profile.shape[-1], device=profile.device)
    profile = profile * allowed
    if taps is not None:
        windows = torch.cat((profile, profile), -1).unfold(-1, min(taps, S), 1)[..., :S, :]
        return ((index - windows.sum(-1).argmax(-1, keepdim=True)) % S < taps) & allowed
    if floor is None:
        floor = profile.where(allowed, torch.nan).nanquantile(_FLOOR, -1, keepdim=True)
    # Whole numbers, since a floating-point cumsum is not deterministic on CUDA.
    worth = (1e3 * (profile / (_WORTH * floor + 1e-300) - 1).clamp(max=1e9)).long()
    peak = profile.argmax(-1, keepdim=True)
    later, earlier = (worth.gather(-1, (peak + sign * index[: S // 2 + 1]) % S) for sign in (1, -1))
    later, earlier = (x.cumsum(-1).argmax(-1, keepdim=True) for x in (later, earlier))
    return ((index - peak + earlier) % S <= earlier + later) & allowed


class WidebandLeastSquares(CascadeEstimator):
    """Each user's cascade as a few consecutive taps, fitted to all subcarriers at once.

    Under orthogonal pilots that is each subcarrier's least-squares estimate with the other taps of its
    inverse DFT set to zero. The fit is regularised by the noise, so that it exists with fewer slots too.

    Args:
        taps: how many, at one over the bandwidth each. None takes those that stand above the noise.
    """

    wideband = True

    def __init__(self, taps: int | None = None) -> None:
        super().__init__(taps=taps)
        self.taps = None if taps is None else check_count("taps", taps)

    def work_bytes(self, problem: AnyProblem) -> float:
        M, L, K, _ = sizes_of(problem)
        return super().work_bytes(problem) + 16.0 * 8 * M * K * L * max(places_of(band_of(problem) or (0,)))

    def _regress(self, problem: Problem, S: Tensor, noise: Tensor, band: Band) -> tuple[Tensor, Tensor]:
        places, K, S = torch.tensor(places_of(band), device=S.device), problem.X.shape[1], S.squeeze(0)
        size = max(places_of(band)) + 1

        def on_grid(x: Tensor) -> Tensor:
            x = x.expand(len(problem.Y), *x.shape[1:]).unflatten(0, (-1, len(band)))
            return x.new_zeros(len(x), size, *x.shape[2:]).index_copy(1, places, x)

        def to_taps(Y: Tensor) -> Tensor:
            """(B F, M, T) -> (B, taps, M, K, L) its matched filter."""
            return torch.fft.fft(on_grid((Y.conj() @ S.mT).conj()), dim=1, norm="ortho").unflatten(3, (K, -1))

        def to_band(taps: Tensor) -> Tensor:
            return torch.fft.ifft(taps, dim=1, norm="ortho")[:, places].flatten(3).flatten(0, 1)

        def fitted(kept: Tensor) -> Tensor:
            """The taps that are `kept` (B, K, taps), each with an equal share of the power."""
            kept = kept.mT[:, :, None, :, None]
            loading = noise[:: len(band), None, None] * kept.sum(1, True) / size
            solver = conjugate_gradients(
                lambda x: to_taps(to_band(x) @ S) * kept + loading * x,
                matched * kept,
                inner_over(1, 3, 4),
                1e-20,
            )
            return sum((step for step, *_ in islice(solver, _STEPS)), torch.zeros_like(matched))

        matched, allowed = to_taps(problem.Y), delay_windows(on_grid((problem.X != 0).any(2)).mT)
        unknowns, T = S.shape[-2:]
        # With fewer slots than unknowns, the other taps' interference is the floor, and not the noise.
        first, floor = (fitted(allowed), noise[:: len(band)] / T) if unknowns <= T else (matched, None)
        taps = fitted(spread_of(abs2(first.detach()).mean((2, 4)).mT, allowed, self.taps, floor))
        return to_band(taps), torch.full_like(noise[:, 0, 0], _STEPS, dtype=torch.int64)
