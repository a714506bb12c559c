"""Powers of complex tensors, and changes of unit."""

import torch
from torch import Tensor


def abs2(x: Tensor) -> Tensor:
    """Squared magnitude of a complex tensor, without the square root that `abs` takes."""
    return (x * x.conj()).real


def energy(x: Tensor, dim: int) -> Tensor:
    """The sum of `abs2` along `dim`."""
    return (x * x.conj()).sum(dim).real


def mean_power(x: Tensor) -> Tensor:
    """Mean squared magnitude per draw, (B, [F,] rows, columns) -> (B,), in double precision.

    The squares of physical units can underflow single precision.
    """
    return abs2(x.to(torch.complex128)).mean((-3, -2, -1) if x.ndim == 4 else (-2, -1))


def in_units(x: Tensor, unit: Tensor) -> Tensor:
    """x (B|1, ...) times `unit` (B|1,), computed in the unit's double precision."""
    return (x * unit.view(-1, *[1] * (x.ndim - 1))).to(x.dtype)
