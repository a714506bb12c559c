"""Batched operations on Hermitian matrices."""

import torch
from torch import Tensor

from risnet.core.devices import on_host

# Eigenvalues closer than this share of the largest count as equal in the gradient.
_GAP = {torch.float64: 1e-9, torch.float32: 1e-5}


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def diagonal(x: Tensor) -> Tensor:
    """The real diagonal: (..., n, n) -> (..., n)."""
    return x.diagonal(dim1=-2, dim2=-1).real


def hermitian(x: Tensor) -> Tensor:
    """x without the asymmetry that rounding leaves."""
    return (x + x.mH) / 2


def inverse(x: Tensor) -> Tensor:
    """Inverse of positive definite matrices. One that is not gives NaN, and spares its batch."""
    return inverse_and_log_det(x)[0]


def cholesky(x: Tensor) -> Tensor:
    """The lower Cholesky factor; NaN where there is none."""
    factor, failed = torch.linalg.cholesky_ex(x)
    return factor.masked_fill((failed > 0)[..., None, None], torch.nan)


def inverse_and_log_det(x: Tensor) -> tuple[Tensor, Tensor]:
    factor = cholesky(x)
    root = torch.linalg.solve_triangular(factor, identity(x), upper=False)
    return root.mH @ root, 2 * diagonal(factor).log().sum(-1)


def eigen(x: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (..., n) and eigenvectors of positive semi-definite matrices.

    The covariances here have repeated eigenvalues, at which the gradient of `torch.linalg.eigh` is
    infinite. This takes its gradient from first-order perturbation, with such pairs left out.
    On a GPU it works in double precision: CUDA's batched `eigh` has returned wrong vectors in complex64
    (https://github.com/pytorch/pytorch/issues/192483).
    """
    exact = x.dtype if on_host(x) else torch.promote_types(x.dtype, torch.float64)
    values, vectors = torch.linalg.eigh(x.detach().nan_to_num(0, 0, 0).to(exact))
    values, vectors = values.clamp(min=0).to(x.dtype.to_real()), vectors.to(x.dtype)
    if not x.requires_grad:
        return values, vectors
    change = vectors.mH @ (x - x.detach()) @ vectors
    gaps = values[..., None, :] - values[..., :, None]
    coupling = gaps / (
        gaps.square() + (_GAP[values.dtype] * values[..., -1:, None]).square() + torch.finfo(gaps.dtype).tiny
    )
    return values + diagonal(change), vectors + vectors @ (coupling * change)


def row_space(x: Tensor) -> Tensor:
    """(B, T, K) orthonormal columns that span the rows of x (B, K, T). Dependent rows give zero columns."""
    rows = x.to(torch.complex128)
    values, vectors = eigen(rows @ rows.mH)
    present = values > 1e-8 * values[:, -1:]
    return (rows.mH @ vectors * (present / torch.where(present, values, 1).sqrt())[:, None]).to(x.dtype)


def toeplitz_eigen(x: Tensor) -> tuple[Tensor, Tensor]:
    """`eigen` of the covariances of a uniform array.

    Reversing its elements conjugates them, so a fixed change of basis makes them real and halves the work.
    """
    values, vectors = eigen(x.real + x.imag.flip(-1))
    mirrored = vectors.flip(-2)
    return values, torch.complex(vectors + mirrored, vectors - mirrored) / 2
