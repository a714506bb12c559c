"""Powers of complex tensors, and changes of unit."""

from functools import reduce

import torch
from torch import Tensor


def abs2(x: Tensor) -> Tensor:
    """Squared magnitude of a complex tensor, without the square root that `abs` takes."""
    return (x * x.conj()).real


def _reals(x: Tensor) -> Tensor:
    """(..., 2) the parts of x or of its conjugate, without a copy; (..., 1) if it is real."""
    return torch.view_as_real(x.conj() if x.is_conj() else x) if x.is_complex() else x[..., None]


def energy(x: Tensor, dim: int) -> Tensor:
    """The sum of `abs2` along `dim`, in about half its time."""
    if dim % x.ndim == x.ndim - 1:
        return torch.linalg.vector_norm(_reals(x), dim=(-2, -1)).square()
    squares, dim = _reals(x).square(), dim % x.ndim
    return reduce(torch.add, (squares.squeeze(dim) if x.shape[dim] == 1 else squares.sum(dim)).unbind(-1))


def mean_power(x: Tensor) -> Tensor:
    """Mean squared magnitude per draw, (B, [F,] rows, columns) -> (B,), in double precision.

    The squares of physical units can underflow single precision.
    """
    x = x.flatten(-3 if x.ndim == 4 else -2)
    return energy(x.to(torch.promote_types(x.dtype, torch.float64)), -1) / x.shape[-1]


def in_units(x: Tensor, unit: Tensor) -> Tensor:
    """x (B|1, ...) times `unit` (B|1,), computed in the unit's double precision."""
    return (x * unit.view(-1, *[1] * (x.ndim - 1))).to(x.dtype)
