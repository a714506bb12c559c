"""exp and log1p on short ranges, as series where single-precision code is compiled.

A library call in the middle of a fused loop costs more than all the arithmetic around it.
"""

import torch
from torch import Tensor

# Beyond this, odds are far below rounding, and their products would be slow denormals.
LARGEST_EXPONENT = 40.0


def _as_series(x: Tensor) -> bool:
    return torch.compiler.is_compiling() and x.dtype == torch.float32 and x.is_cpu and not x.requires_grad


def exp_minus(x: Tensor) -> Tensor:
    """exp(-x) on [0, LARGEST_EXPONENT], as the 32nd power of a Taylor series."""
    if not _as_series(x):
        return torch.exp(-x)
    small = x * (-1 / 32)
    series = small * (1 / 40320) + 1 / 5040
    for factorial in 720, 120, 24, 6, 2, 1, 1:
        series = series * small + 1 / factorial
    return series.square().square().square().square().square()


def log1p(x: Tensor) -> Tensor:
    """log(1 + x) on [0, 1], as 2 artanh(x / (2 + x))."""
    if not _as_series(x):
        return torch.log1p(x)
    z = x / (2 + x)
    square = z * z
    series = square * (2 / 13) + 2 / 11
    for order in 9, 7, 5, 3, 1:
        series = series * square + 2 / order
    return z * series
