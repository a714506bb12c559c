"""Products of a few complex rows with a large matrix, which take most of the joint estimator's time.

A real matrix halves the work. On a CPU they go to oneDNN, in real arithmetic: on AMD's its kernels are about
twice as fast as those of MKL, which `@` calls. `torch.backends.mkldnn.enabled = False` turns that off.
"""

import torch
from torch import Tensor

from risnet.core.devices import on_host

# From so many complex multiplications a matrix on, oneDNN repays its call and the change to reals.
_LARGE = 2**20
# The operator by which torch.compile calls oneDNN. The public one copies its operands to another layout.
_LINEAR = getattr(torch.ops.mkldnn, "_linear_pointwise", None)


def _suits_onednn(x: Tensor, matrix: Tensor) -> bool:
    """It has neither double precision nor gradients."""
    plain = x.dtype == torch.complex64 and not (x.requires_grad or matrix.requires_grad)
    large = x.shape[1] * matrix.shape[1] * matrix.shape[2] >= _LARGE
    return plain and large and on_host(x) and _LINEAR is not None and bool(torch.backends.mkldnn.enabled)


def _real_product(a: Tensor, b: Tensor, by_onednn: bool) -> Tensor:
    """a b^T, for real a (B, m, C) and b (B, n, C)."""
    if not by_onednn or _LINEAR is None:
        return a @ b.mT
    return torch.stack([_LINEAR(x, y, None, "none", [], "") for x, y in zip(a, b, strict=True)])


def _pairs(x: Tensor) -> Tensor:
    """(..., n) complex -> (..., 2 n) real."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2)


def _complex(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))


def times(x: Tensor, matrix: Tensor) -> Tensor:
    """x (B, m, L) times a `matrix` (B|1, L, T) that may be real: (B, m, T)."""
    shape, x = (*x.shape[:2], -1), x.reshape(len(matrix), -1, x.shape[2])
    if not (fast := _suits_onednn(x, matrix)) and matrix.is_complex():
        return (x @ matrix).view(shape)
    parts = torch.cat((x.real, x.imag), 1)
    if not matrix.is_complex():
        return torch.complex(*_real_product(parts, matrix.mT, fast).chunk(2, 1)).view(shape)
    real, imaginary = _complex(_real_product(parts, _pairs(matrix).mT, fast)).chunk(2, 1)
    return real.add(imaginary, alpha=1j).view(shape)


def times_adjoint(y: Tensor, matrix: Tensor) -> Tensor:
    """y (B, m, T) times the conjugate transpose of that `matrix`: (B, m, L)."""
    shape, y = (*y.shape[:2], -1), y.reshape(len(matrix), -1, y.shape[2])
    if not matrix.is_complex():
        return times(y, matrix.mT).view(shape)
    if not _suits_onednn(y, matrix):
        return (y @ matrix.mH).view(shape)
    # As pairs of reals, the dot product of y with a row is the real part, and that of -j y the other.
    parts = _pairs(torch.stack((y, -1j * y), 2)).flatten(1, 2)
    return _complex(_real_product(_pairs(matrix), parts, True)).mT.contiguous().view(shape)
