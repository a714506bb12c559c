"""The noise variance, measured where the signal cannot be."""

import math

import torch
from torch import Tensor

from risnet.core.algebra import cholesky, diagonal, identity
from risnet.core.band import repeated, side_by_side
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import AnyProblem, Problem, each_subcarrier, phases_of, sizes_of, subcarriers_in
from risnet.estimators import direct
from risnet.estimators.rank import examine, slots_in

# Fewer noise-only entries than this give an estimate with over 18% of standard deviation.
_ENOUGH_ENTRIES = 32


def _pilot_rows(X: Tensor) -> Tensor:
    """An orthonormal basis (B|1, T, K) of the rows of X, in complex128. Dependent rows give zero columns.

    It is Cholesky's way, since a batched QR loops over the draws on CUDA.
    """
    rows = X.to(torch.complex128)
    # The first pass leaves dependent rows at the size of rounding, and the second restores the others' norm.
    for _ in range(2):
        gram = rows @ rows.mH
        loading = 1e-14 * diagonal(gram).sum(1)[:, None, None] + 1e-300
        rows = torch.linalg.solve_triangular(cholesky(gram + loading * identity(gram)), rows, upper=False)
    return rows.mH


def _smallest_values(Y: Tensor, rank: int) -> Tensor:
    """(B,) a guess from the singular values beyond `rank`, or else from the smallest quarter."""
    M, T = Y.shape[1:]
    if min(M, T) <= rank or (M - rank) * (T - rank) < _ENOUGH_ENTRIES:
        rank = min(M, T) - math.ceil(min(M, T) / 4)
    return torch.linalg.svdvals(Y)[:, rank:].square().sum(1) / ((M - rank) * (T - rank))


def has_silent_slots(problem: AnyProblem) -> bool:
    """Whether the phases are constant and enough of Y lies outside the rows of X, where all is noise."""
    M, _, K, T = sizes_of(problem)
    return phases_of(problem) is None and M * (T - K) >= _ENOUGH_ENTRIES


def measure_noise(problem: AnyProblem) -> tuple[Tensor, Tensor]:
    """(B,) the noise variance that Y shows, and whether it was measured on noise alone.

    If not, it comes from the smallest singular values, and may be mostly signal.
    """
    (_, L, K, _), B, F = sizes_of(problem), len(problem.Y), subcarriers_in(problem)
    problem = each_subcarrier(problem) if isinstance(problem, Problem) else problem
    (Y, X), phases = (x.detach().to(torch.complex128) for x in problem[:2]), phases_of(problem)
    measured = torch.full((B,), has_silent_slots(problem), device=Y.device)
    if has_silent_slots(problem):
        rows = _pilot_rows(X)
        entries = (Y.any(2).sum(1) * (slots_in(Y, X) - K).clamp(min=0)).view(B, F).sum(1)
        return abs2(Y - Y @ rows @ rows.mH).view(B, -1).sum(1) / entries.clamp(min=1), measured
    if phases is None:
        return _smallest_values(Y, L).view(B, F).mean(1), measured
    unit = mean_power(side_by_side(Y, F))
    Y, X, phases = (
        in_units(
            x, (mean_power(x) if len(x) == 1 else repeated(mean_power(side_by_side(x, F)), B * F)).rsqrt()
        )
        for x in (Y, X, phases.detach())
    )
    X = X.expand(len(Y), -1, -1)
    found = examine(Y, X, phases, direct.span_of(X, phases)[0], None, F)
    guess = found.noise if F > 1 else _smallest_values(Y.nan_to_num(0), L)
    return unit * torch.where(found.rough, guess, found.noise), ~found.rough


def noise_of(problem: AnyProblem) -> tuple[Tensor, bool]:
    """The problem's noise variance (B|1,), given or measured, and whether it needs no refining."""
    if problem.noise_var is not None:
        return problem.noise_var.double(), True
    return measure_noise(problem)[0], has_silent_slots(problem)


def signal_power(Y: Tensor, noise: Tensor) -> Tensor:
    """(B,) power of Y without its noise, kept above what the noise's own fluctuation can hide."""
    power = mean_power(Y)
    hidden = power / Y[0].numel() ** 0.5
    return (power - noise).maximum(hidden).clamp(min=1e-200)
