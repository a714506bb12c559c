"""The map S -> A_B S R, its adjoint, and the two maps that carry variances along them."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.arrays import HALF_WAVELENGTH, Array, basis
from risnet.core.power import abs2
from risnet.estimators.message_passing.planes import (
    join,
    left_block,
    left_times,
    right_block,
    rotate,
    split,
    times,
)

# Up to this many grid points, one dense product with A_R beats two thin ones with its factors.
_DENSE_GRID = 128
# From this many antennas on, an FFT beats the product with A_B.
_FFT_ANTENNAS = 128


class Dense(NamedTuple):
    """Right multiplication by a matrix, as its (B|1, 2n, 2m) block."""

    block: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return times(x, self.block)

    def adjoint(self, x: Tensor) -> Tensor:
        return times(x, self.block.mT)


class Kronecker(NamedTuple):
    """Right multiplication by A_R = kron(vertical, horizontal), which is never formed.

    The real and imaginary parts change places with L2 on the small side of the product, so that
    the large side is never transposed.

    Attributes:
        vertical: (1, 2 L2, 2 L2') block with its rows in the order (L2, part).
        horizontal: (1, 2 L1, 2 L1') block.
    """

    vertical: Tensor
    horizontal: Tensor

    @staticmethod
    def of(vertical: Tensor, horizontal: Tensor) -> "Kronecker":
        by_part = right_block(split(vertical[None])).unflatten(1, (2, -1))
        return Kronecker(by_part.transpose(1, 2).flatten(1, 2), right_block(split(horizontal[None])))

    def apply(self, x: Tensor) -> Tensor:
        """(B, rows, 2, L) -> (B, rows, 2, L')."""
        L1, L2 = self.horizontal.shape[1] // 2, self.vertical.shape[1] // 2
        along = x.reshape(-1, 2, L2, L1).transpose(1, 2).reshape(-1, 2 * L1) @ self.horizontal[0]
        along = along.view(-1, 2 * L2, along.shape[1] // 2)
        return torch.bmm(self.vertical.mT.expand(along.shape[0], -1, -1), along).view(*x.shape[:3], -1)

    def adjoint(self, x: Tensor) -> Tensor:
        """(B, rows, 2, L') -> (B, rows, 2, L)."""
        on_grid = x.reshape(-1, self.vertical.shape[2], self.horizontal.shape[2] // 2)
        along = torch.bmm(self.vertical.expand(on_grid.shape[0], -1, -1), on_grid)
        along = along.view(-1, self.horizontal.shape[2]) @ self.horizontal[0].T
        return along.view(*x.shape[:2], self.vertical.shape[1] // 2, 2, -1).transpose(2, 3).flatten(3)


class Matrix(NamedTuple):
    """Left multiplication by A_B, as its (B|1, 2M, 2M') block."""

    block: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return left_times(self.block, x)

    def adjoint(self, x: Tensor) -> Tensor:
        return left_times(self.block.mT, x)


class Fourier(NamedTuple):
    """Left multiplication by a steering basis: the first M rows of a DFT of length M', times a phase.

    Attributes:
        phase: (1, M, 2, 1) the basis's first column.  points: M'.
    """

    phase: Tensor
    points: int

    def apply(self, x: Tensor) -> Tensor:
        return rotate(split(torch.fft.fft(join(x), dim=1)[:, : self.phase.shape[1]]), self.phase)

    def adjoint(self, x: Tensor) -> Tensor:
        return split(torch.fft.ifft(join(rotate(x, self.phase, -1)), self.points, dim=1, norm="forward"))


class Bases(NamedTuple):
    """A_B and R in the form that is cheapest to apply.

    Attributes:
        A_B_power: (B|1, M, M') |A_B|^2, or (B|1, 1, M') if its rows are equal, as for steering
            vectors. Then v_mu and v_d are the same in every row and are computed once.
        A_R: if set, R = A_R^H A_R, and A_B is applied between the two, where the matrix is smallest.
        R: a general R. With neither, R is the identity.
        R_power: |R|^2 as (B|1, L', L'), or only its horizontal factor (1, L1', L1').
        R_power_vertical: then the vertical factor (1, L2', L2').
    """

    A_B: Matrix | Fourier
    A_B_power: Tensor
    A_R: Dense | Kronecker | None = None
    R: Dense | None = None
    R_power: Tensor | None = None
    R_power_vertical: Tensor | None = None

    def apply(self, S: Tensor) -> Tensor:
        """A_B S R: (B, M', 2, L') -> (B, M, 2, L')."""
        if self.A_R is not None:
            return self.A_R.apply(self.A_B.apply(self.A_R.adjoint(S)))
        product = self.A_B.apply(S)
        return product if self.R is None else self.R.apply(product)

    def adjoint(self, x: Tensor) -> Tensor:
        """A_B^H x R^H: (B, M, 2, L') -> (B, M', 2, L')."""
        if self.A_R is not None:
            return self.A_R.apply(self.A_B.adjoint(self.A_R.adjoint(x)))
        return self.A_B.adjoint(x if self.R is None else self.R.adjoint(x))

    def spread(self, var: Tensor) -> Tensor:
        """|A_B|^2 var |R|^2: (B, M', 1, L') -> (B, M|1, 1, L')."""
        return self._times_R_power(left_times(self.A_B_power, var), transpose=False)

    def gather(self, precision: Tensor) -> Tensor:
        """|A_B|^2^T precision |R|^2^T: (B, M, 1, L') -> (B, M'|1, 1, L')."""
        if self.A_B_power.shape[1] < precision.shape[1]:
            summed = precision.sum(1, keepdim=True) * self.A_B_power[:, :, None, :1]
        else:
            summed = left_times(self.A_B_power.mT, precision)
        return self._times_R_power(summed, transpose=True)

    def _times_R_power(self, x: Tensor, transpose: bool) -> Tensor:
        if self.R_power is None:
            return x
        if self.R_power_vertical is None:
            return times(x, self.R_power.mT if transpose else self.R_power)
        on_grid = x.unflatten(3, (self.R_power_vertical.shape[1], -1))
        return (self.R_power_vertical[0] @ on_grid @ self.R_power[0]).flatten(3)


def _is_close(a: Tensor, b: Tensor) -> bool:
    """Equality up to the rounding of a file saved in single precision, or of `a`'s own type."""
    return bool(((a - b).abs() <= 64 * torch.finfo(a.real.dtype).eps * b.abs().max()).all())


def general_bases(A_B: Tensor, R: Tensor) -> Bases:
    """Bases from any A_B (B|1, M, M') and R (B|1, L', L'). Inspects their values, once."""
    power = abs2(A_B)
    inspect = not (A_B.requires_grad or R.requires_grad or A_B.is_meta)
    if inspect and _is_close(power, power[:, :1, :1]):
        power = power[:, :1]
    bases = Bases(Matrix(left_block(split(A_B))), power.contiguous())
    if inspect and _is_close(R, torch.eye(R.shape[1], device=R.device)):
        return bases
    return bases._replace(R=Dense(right_block(split(R))), R_power=abs2(R))


class Grids(NamedTuple):
    """Complex steering bases: A_B (M, M'), and A_R's factors (L1, L1') and (L2, L2').

    Attributes:
        fourier: A_B is part of a DFT matrix.
        unitary: so is A_R, and square.
    """

    A_B: Tensor
    horizontal: Tensor
    vertical: Tensor
    fourier: bool = False
    unitary: bool = False

    def to_grid(self, H: Tensor) -> Tensor:
        """H A_R: (..., L) -> (..., L')."""
        on_surface = H.unflatten(-1, (self.vertical.shape[0], -1))
        return (self.vertical.mT @ on_surface @ self.horizontal).flatten(-2)

    def from_grid(self, H: Tensor) -> Tensor:
        """H A_R^H: (..., L') -> (..., L)."""
        return Grids(self.A_B, self.horizontal.mH, self.vertical.mH).to_grid(H)

    def bases(self, fft: bool = True) -> Bases:
        """The operator form, which never holds R."""
        M, points = self.A_B.shape
        by_fft = fft and self.fourier and M >= _FFT_ANTENNAS
        A_B = (
            Fourier(split(self.A_B[None, :, :1]), points)
            if by_fft
            else Matrix(left_block(split(self.A_B[None])))
        )
        bases = Bases(A_B, abs2(self.A_B[None, :1]))
        factors = self.vertical, self.horizontal
        if self.unitary:
            return bases
        A_R: Dense | Kronecker
        if self.vertical.shape[1] * self.horizontal.shape[1] <= _DENSE_GRID:
            A_R = Dense(right_block(split(torch.kron(*factors)[None])))
        else:
            A_R = Kronecker.of(*factors)
        vertical, horizontal = (abs2(factor.mH @ factor)[None] for factor in factors)
        return bases._replace(A_R=A_R, R_power=horizontal, R_power_vertical=vertical)


_cached_basis = functools.lru_cache(maxsize=16)(basis)
_cached_array_basis = functools.lru_cache(maxsize=16)(Array.basis)


def make_grids(bs: Array, ris: Array, ratio: float, like: Tensor) -> Grids:
    """Bases that oversample each axis by `ratio`, typed and placed as `like`."""
    points = ris.grid_shape(ratio)
    arrays = (
        _cached_array_basis(bs, bs.grid_shape(ratio)),
        *map(_cached_basis, ris.shape, points, ris.spacing),
    )
    A_B, horizontal, vertical = (torch.tensor(x, dtype=like.dtype, device=like.device) for x in arrays)
    fourier = bs.shape[1] == 1 and bs.spacing[0] >= HALF_WAVELENGTH
    return Grids(
        A_B, horizontal, vertical, fourier, points == ris.shape and min(ris.spacing) >= HALF_WAVELENGTH
    )
