"""The axes over which a channel is a vector, and its spectrum over them.

The first two axes are the surface's. Any further ones, such as time, cut a draw into S slices, each with
pilots of its own. By element, the slices follow each other on the axis of draws: (B S, ..., L). A spectrum
is the unitary DFT over all axes, with N = S L bins and the first axis fastest: (B, ..., N).
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from operator import mul

import torch
from torch import Tensor

from risnet.core.algebra import identity
from risnet.core.band import repeated


class Axis:
    """Evenly spaced points, along which a wave's phase turns by a constant `frequency`, in radians.

    Attributes:
        oversampling: new waves are sought at so many frequencies for each point.
        coverage: the mean power of `response`; a number, or (B, V, 1).
    """

    oversampling = 3
    coverage: Tensor | float = 1.0

    def __init__(self, size: int) -> None:
        self.size = size

    def positions(self, like: Tensor) -> Tensor:
        """(size,) the points, counted from the centre."""
        return torch.arange(self.size, dtype=like.dtype, device=like.device) - (self.size - 1) / 2

    def response(self, frequency: Tensor) -> Tensor:
        """(B, V, P) -> (B, V, P, size): exp(j frequency position)."""
        angles = frequency[..., None] * self.positions(frequency)
        return torch.complex(angles.cos(), angles.sin())

    def admitted(self, significance: Tensor, dim: int) -> Tensor:
        """The `significance` (B, V, ...) of new waves, and 0 where this axis, at `dim`, rules them out."""
        return significance


def _kronecker(factors: Iterable[Tensor]) -> Tensor:
    """(..., N) the spectrum of a product of one vector (..., size) along each axis."""
    spectra = (torch.fft.fft(x, norm="ortho") for x in factors)
    return reduce(lambda fast, slow: (slow[..., None] * fast[..., None, :]).flatten(-2), spectra)


def _through_pattern(weights: Tensor, count: int) -> Tensor:
    """(..., size) -> (..., count): through an axis's power pattern, their lags get a triangular window."""
    size = weights.shape[-1]
    lags = torch.fft.ifft(weights) * (size - torch.arange(size, device=weights.device))
    return (2 * torch.fft.fft(lags, count) - lags[..., :1]).real.maximum(weights.amin(-1, True))


class Grid:
    """A list of axes; a number stands for a plain `Axis` of that size.

    Attributes:
        size, slices: N and S.  dims: each axis's place in an `unfolded` tensor.
        free_axes: how many have more than one point, and so tell frequencies apart.
        simultaneous: whether a draw's slices are received at once, in one noise, and not block after block.
        support: (1, 1, N) each bin's usual share of the power, or None if all are alike.
        extents: for each of a wave's parameters, the points over which it turns the phase.
        freedom: how many of those the data determine.
    """

    simultaneous = False
    support: Tensor | None = None

    def __init__(self, *axes: Axis | int) -> None:
        self.axes = [Axis(x) if isinstance(x, int) else x for x in axes]
        self.shape = tuple(axis.size for axis in self.axes)
        self.size, self.slices = math.prod(self.shape), math.prod(self.shape[2:])
        self.dims = tuple(-1 - index for index in range(len(axes)))
        self.free_axes = sum(side > 1 for side in self.shape)
        self.extents, self.freedom = self.shape, self.free_axes

    @property
    def surface(self) -> "Grid":
        """That of one slice."""
        return Grid(*self.axes[:2])

    def unfolded(self, x: Tensor) -> Tensor:
        """(..., N) -> (..., last axis, ..., first axis)."""
        return x.unflatten(-1, self.shape[::-1])

    def _transformed(self, x: Tensor, transform: Callable[..., Tensor]) -> Tensor:
        """With a third axis, one short transform after another takes half the time of one over all."""
        for dims in [self.dims[::-1]] if not self.simultaneous else [(dim,) for dim in self.dims]:
            x = transform(x, dim=dims, norm="ortho")
        return x

    def _inverse_dft(self, x: Tensor) -> Tensor:
        return self._transformed(self.unfolded(x), torch.fft.ifftn)

    def to_spectrum(self, x: Tensor) -> Tensor:
        """(B S, ..., L) -> (B, ..., N)."""
        x = self.unfolded(x.unflatten(0, (-1, self.slices)).movedim(1, -2).flatten(-2))
        return self._transformed(x, torch.fft.fftn).flatten(self.dims[-1])

    def to_elements(self, x: Tensor) -> Tensor:
        """(B, ..., N) -> (B S, ..., L)."""
        x = self._inverse_dft(x).flatten(self.dims[-1])
        return x.unflatten(-1, (self.slices, -1)).movedim(-2, 1).flatten(0, 1)

    def per_draw(self, x: Tensor) -> Tensor:
        """(B S, ...) -> (B, ...): the mean over the slices."""
        return x if self.slices == 1 else x.unflatten(0, (-1, self.slices)).mean(1)

    def per_slice(self, x: Tensor) -> Tensor:
        """(B, ...) -> (B S, ...): a copy for each slice."""
        return repeated(x, len(x) * self.slices)

    def pooled(self, x: Tensor) -> Tensor:
        """(B S, ...) for each slice, the sum over those that are received with it."""
        return x

    def steering(self, frequencies: Tensor) -> Tensor:
        """(3): the spectra a(ω) of waves with `frequencies` (B, V, P, axes), as (B, V, P, N)."""
        return _kronecker(axis.response(x) for axis, x in zip(self.axes, frequencies.unbind(-1), strict=True))

    def slopes(self, frequencies: Tensor) -> Tensor:
        """(B, V, P, axes, N) the derivatives of `steering` by the phase from end to end of each axis."""
        factors = []
        for axis, x in zip(self.axes, frequencies.unbind(-1), strict=True):
            wave = axis.response(x)
            slope = wave * (1j / axis.size * axis.positions(x))
            factors.append(torch.stack([slope if other is axis else wave for other in self.axes], -2))
        return _kronecker(factors)

    def search_points(self, oversampling: int | None = None) -> list[int]:
        """The frequencies along each axis on a finer grid; by default, that on which waves are sought."""
        return [x.size * (oversampling or x.oversampling) if x.size > 1 else 1 for x in self.axes]

    def correlate(self, x: Tensor, points: list[int]) -> Tensor:
        """a^H x, up to a phase, for each a on a finer grid: spectra (..., N) -> (..., all points)."""
        x = self._inverse_dft(x)
        for dim, count in zip(
            self.dims[::-1], points[::-1], strict=True
        ):  # So no line of zeros is transformed.
            x = torch.fft.fft(x, count, dim)
        return x.flatten(self.dims[-1])

    def superposed(self, amplitudes: Tensor, points: list[int]) -> Tensor:
        """The adjoint of `correlate`: the spectrum of a sum of those waves."""
        x = amplitudes.unflatten(-1, points[::-1])
        for dim, size in zip(self.dims, self.shape, strict=True):
            x = torch.fft.ifft(x, dim=dim, norm="forward").narrow(dim, 0, size)
        return self._transformed(x, torch.fft.fftn).flatten(self.dims[-1])

    def weighted_norms(self, weights: Tensor, points: list[int]) -> Tensor:
        """a^H diag(weights) a for those waves: (B, V, N) -> (B, V, all points)."""
        total = self.unfolded(weights * reduce(mul, (axis.coverage for axis in self.axes)))
        for dim, count in zip(self.dims[::-1], points[::-1], strict=True):
            total = total.movedim(dim, -1)
            # Many short rows go faster through the matrix of that map.
            short = total.numel() > total.shape[-1] ** 2
            total = (
                total @ _through_pattern(identity(total), count) if short else _through_pattern(total, count)
            )
            total = total.movedim(-1, dim)
        return total.flatten(self.dims[-1])

    def smooth(self, x: Tensor) -> Tensor:
        """Spectra (..., N), circularly convolved with (1/4, 1/2, 1/4) along each axis."""
        x = self.unfolded(x)
        for dim in self.dims:
            if x.shape[dim] > 1:
                x = x.roll(1, dim).add_(x.roll(-1, dim)).add_(x, alpha=2).mul_(0.25)
        return x.flatten(self.dims[-1])
