"""The noise variance, measured where the signal cannot be."""

import math

import torch
from torch import Tensor

from risnet.core.power import abs2, mean_power
from risnet.core.problem import AnyProblem, phases_of, sizes_of

# Fewer noise-only entries than this give an estimate with over 18% of standard deviation.
_ENOUGH_ENTRIES = 32


def measure_noise(Y: Tensor, X: Tensor, rank: int, constant_phases: bool = True) -> tuple[Tensor, bool]:
    """Estimate the noise variance of Y (B, M, T) with pilots X (B|1, K, T).

    The signal has at most `rank` (the number of RIS elements) dimensions, and with constant
    phases it lies in the row space of X. What is left of Y is noise.

    Returns:
        The variance (B,), and whether it was measured on noise alone. If not, it comes from the
        smallest singular values and is biased, so the estimator should refine it.
    """
    Y, X = Y.detach().to(torch.complex128), X.detach().to(torch.complex128)
    (M, T), K = Y.shape[1:], X.shape[1]
    if constant_phases and M * (T - K) >= _ENOUGH_ENTRIES:
        rows = torch.linalg.qr(X.mH).Q
        return abs2(Y - Y @ rows @ rows.mH).sum((1, 2)) / (M * (T - K)), True
    powers = torch.linalg.svdvals(Y).square()
    if min(M, T) > rank and (M - rank) * (T - rank) >= _ENOUGH_ENTRIES:
        return powers[:, rank:].sum(1) / ((M - rank) * (T - rank)), False
    skipped = min(M, T) - math.ceil(min(M, T) / 4)
    return powers[:, skipped:].sum(1) / ((M - skipped) * (T - skipped)), False


def noise_of(problem: AnyProblem) -> tuple[Tensor, bool]:
    """The problem's noise variance (B|1,), given or measured, and whether it can be relied on."""
    if problem.noise_var is not None:
        return problem.noise_var.double(), True
    return measure_noise(problem.Y, problem.X, sizes_of(problem).L, phases_of(problem) is None)


def signal_power(Y: Tensor, noise: Tensor) -> Tensor:
    """(B,) power of Y without its noise, kept above what the noise's own fluctuation can hide."""
    power = mean_power(Y)
    hidden = power / (Y.shape[1] * Y.shape[2]) ** 0.5
    return (power - noise).maximum(hidden).clamp(min=1e-200)
