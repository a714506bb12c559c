"""Complex matrices as real tensors, which `torch.compile` can fuse.

A complex (B, rows, columns) matrix is stored as (B, rows, 2, columns): each row's real parts, then
its imaginary parts. In this layout a complex product from either side is a single real product
with a block matrix. Real matrices are (B, rows, 1, columns), so they broadcast against it.
"""

import torch
from torch import Tensor


def split(x: Tensor) -> Tensor:
    """Complex (B, rows, columns) -> (B, rows, 2, columns)."""
    return torch.stack((x.real, x.imag), -2)


def join(x: Tensor) -> Tensor:
    """(..., rows, 2, columns) -> complex (..., rows, columns)."""
    return torch.complex(x[..., 0, :], x[..., 1, :])


def squared(x: Tensor) -> Tensor:
    """Squared magnitudes: (B, rows, 2, columns) -> (B, rows, 1, columns)."""
    real, imag = x[:, :, :1], x[:, :, 1:]
    return torch.addcmul(real * real, imag, imag)


def rotate(x: Tensor, factor: Tensor, sign: int = 1) -> Tensor:
    """x times `factor` entry by entry, or times its conjugate if `sign` is -1."""
    a, b, c, d = x[:, :, 0], x[:, :, 1], factor[:, :, 0], sign * factor[:, :, 1]
    return torch.stack((a * c - b * d, a * d + b * c), 2)


def total(x: Tensor) -> Tensor:
    """Sum over each draw: (B, rows, P, columns) -> (B,)."""
    return x.sum((1, 2, 3))


def total_by_rows(x: Tensor) -> Tensor:
    """`total`, in a form that the compiler fuses into the loop that makes x, which saves a pass over it."""
    return x.sum(3).sum((1, 2)) if torch.compiler.is_compiling() else total(x)


def right_block(x: Tensor) -> Tensor:
    """(B, n, 2, m) -> the (B, 2n, 2m) matrix for `times`. Its transpose stands for x^H."""
    times_j = torch.cat((-x[:, :, 1:], x[:, :, :1]), 2)
    return torch.cat((x, times_j), 1).flatten(2)


def left_block(x: Tensor) -> Tensor:
    """(B, n, 2, m) -> the (B, 2n, 2m) matrix for `left_times`. Its transpose stands for x^H."""
    real, imag = x[:, :, 0], x[:, :, 1]
    rows = torch.stack((real, -imag), -1), torch.stack((imag, real), -1)
    return torch.stack(rows, 2).flatten(3).flatten(1, 2)


def times(x: Tensor, matrix: Tensor) -> Tensor:
    """x (B, rows, P, n) times a block or real matrix (B|1, Pn, Pm): (B, rows, P, m).

    A shared matrix is applied to the whole batch in one product.
    """
    product = x.flatten(2) @ (matrix[0] if matrix.shape[0] == 1 else matrix)
    return product.unflatten(2, (x.shape[2], -1))


def left_times(matrix: Tensor, x: Tensor) -> Tensor:
    """A block or real matrix (B|1, Pm, Pn) times x (B, n, P, columns): (B, m, P, columns)."""
    product = torch.bmm(matrix.expand(x.shape[0], -1, -1), x.flatten(1, 2))
    return product.unflatten(1, (-1, x.shape[2]))


def adjoint_times(a: Tensor, b: Tensor) -> Tensor:
    """a^H b for a (B, n, 2, p) and b (B, n, 2, q): (B, p, 2, q)."""
    parts = (a.flatten(2).mT @ b.flatten(2)).unflatten(2, (2, -1)).unflatten(1, (2, -1))
    return torch.stack((parts[:, 0, :, 0] + parts[:, 1, :, 1], parts[:, 0, :, 1] - parts[:, 1, :, 0]), 2)
