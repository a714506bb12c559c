"""How much of the users' channels the pilots determine, with no prior on their directions."""

import torch
from torch import Tensor

from risnet.core.devices import cheapest
from risnet.core.power import abs2, energy, in_units, mean_power
from risnet.core.problem import AngularProblem, AnyProblem, Problem, known_link, phases_of
from risnet.core.products import times_adjoint
from risnet.estimators.joint.engine import Grid

# A direction counts if its gain is within 30 dB of the mean gain.
_WEAKEST = 1e-3
_ENOUGH = 0.75
# A direction is dark below this share of the energy that random patterns would send there.
_DARK = 0.1
# The slots are added up in so many parts, since the first of random patterns already lights all directions.
_PARTS = 5
_DIRECT_UNKNOWNS = 512
# Patterns are compared on so many elements. Over fewer slots than this, two of them may agree by chance.
_SAMPLE, _TELLING_SLOTS = 256, 24


def _values(gram: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(gram.nan_to_num(0, 0, 0)).clamp(min=0)


def _link_values(H: Tensor) -> Tensor:
    """(B, min(M, L)) the squared singular values of H (B, M, L)."""
    return _values(H.mH @ H if H.shape[1] > H.shape[2] else H @ H.mH)


def gains(H: Tensor, X: Tensor, phases: Tensor | None) -> Tensor:
    """(B, n) the power gains of U -> H (phases * (U X)). The other K L - n are zero.

    With phases and over 512 unknowns, they are those that independent patterns would give.
    """
    K, L = X.shape[1], H.shape[2]
    if phases is None:
        return (_link_values(H)[:, :, None] * _link_values(X)[:, None, :]).flatten(1)
    if K * L <= _DIRECT_UNKNOWNS:
        sent = (X[:, :, None, :] * phases[:, None]).flatten(1, 2)
        return _values((H.mH @ H).repeat(1, K, K) * (sent.conj() @ sent.mT))
    slots = _link_values(H).flip(1)[:, :, None] * (abs2(X).sum(1) * mean_power(phases)[:, None])[:, None]
    kept = slots.flatten(1)[:, : K * L]
    return kept * (slots.sum((1, 2)) / (kept.sum(1) + 1e-300))[:, None]


def unknowns(problem: AnyProblem) -> int:
    """The entries of H_UR, or the independent ones of G."""
    if isinstance(problem, AngularProblem):
        return problem.X.shape[1] * int(torch.linalg.matrix_rank(problem.R[0], rtol=1e-4))
    return problem.X.shape[1] * problem.ris.size


def effective_rank(problem: AnyProblem) -> Tensor:
    """(B,) how many directions of H_UR the map H_UR -> H_bar (phases * (H_UR X)) passes."""
    H, phases = known_link(problem), phases_of(problem)
    found = gains(H, problem.X, phases)
    mean = found.sum(1, True) / (problem.X.shape[1] * H.shape[2])
    return (found > _WEAKEST * mean).sum(1).expand(len(problem.Y))


def unidentifiable(problem: AnyProblem) -> Tensor:
    """(B,) whether a good part of H_UR would come from the prior alone, however low the noise."""
    return effective_rank(problem) < _ENOUGH * unknowns(problem)


def white_error(found: Tensor, count: int, signal: Tensor, noise: Tensor) -> Tensor:
    """(B,) the NMSE of LMMSE for `count` unknowns under a white prior.

    `found` (B, n) is from `gains`. `signal` (B,) is the energy of all of Y, and `noise` that of one entry.
    """
    snr = found * (signal / (found.sum(1) * noise + 1e-300))[:, None]
    return 1 - (snr / (1 + snr)).sum(1) / count


def dark_share(problem: Problem) -> Tensor:
    """(B|1,) the share of the cascade's possible directions into which the phases send next to nothing."""
    assert problem.phases is not None
    rows, grid = problem.phases.movedim(-2, -1).flatten(1, -2), Grid(*problem.ris_shape)
    rows, points = in_units(rows, mean_power(rows).rsqrt()).to(cheapest(rows)), grid.search_points(2)[::-1]
    least = _DARK * (energy(rows, 1) - abs2(rows.sum(1)) / rows.shape[1]).sum(1, True)
    # A cascade's direction is the sum of two, each within a disc of radius `spacing`.
    (across, up), (y, x) = problem.ris.spacing, (torch.fft.fftfreq(n, device=rows.device) for n in points)
    possible, parts = (
        (y[:, None] / up).square() + (x / across).square() <= 2**2,
        max(_PARTS, rows.shape[1] // _SAMPLE),
    )
    for part in range(min(parts, rows.shape[1])):
        least = least - energy(torch.fft.fft2(grid.unfolded(rows[:, part::parts]), points), 1)[:, possible]
        if not bool((least > 0).any()):
            break
    return (least > 0).double().mean(1)


def confuses_elements(phases: Tensor, K: int) -> Tensor:
    """(B|1,) whether `phases` (B|1, L, T) tie two elements, or have far under one pattern in K slots."""
    sample = phases[:, :_SAMPLE]
    sample = (sample * (energy(sample, 2)[..., None].double() + 1e-300).rsqrt()).to(cheapest(sample))
    gram, slots = times_adjoint(sample, sample), phases.any(1).sum(1)
    needed, tied = (slots // K).clamp(max=len(gram[0])), (abs2(gram).triu(1) > 0.999).flatten(1).any(1)
    # The first few elements mostly have that rank already, and eigenvalues cost the cube of their number.
    for size in (max(int(needed.max()), 1), len(gram[0])):
        few = (_values(gram[:, :size, :size].to(torch.complex128)) > 1e-4).sum(1) < _ENOUGH * needed
        if not bool(few.any()):
            break
    return few | (tied & (slots >= _TELLING_SLOTS))
