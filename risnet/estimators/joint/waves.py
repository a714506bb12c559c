"""The prior of a vector across the surface: a few plane waves over a coloured background.

Vectors are held as their unitary 2-D DFT, in which the background's entries are independent. There are
V of them in a draw, and n right-hand sides for each: (B, V, n, L). Nothing here depends on where a
spectrum lies, so neither the elements' spacing nor a phase ramp across them matters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.algebra import cholesky, diagonal, identity
from risnet.core.power import abs2

Shape = tuple[int, int]


def to_spectrum(x: Tensor, shape: Shape) -> Tensor:
    """The unitary DFT over the surface: (..., L) -> (..., L)."""
    return torch.fft.fft2(x.unflatten(-1, shape[::-1]), norm="ortho").flatten(-2)


def to_elements(x: Tensor, shape: Shape) -> Tensor:
    """The inverse of `to_spectrum`."""
    return torch.fft.ifft2(x.unflatten(-1, shape[::-1]), norm="ortho").flatten(-2)


def on_grid(x: Tensor, shape: Shape, points: Sequence[int]) -> Tensor:
    """a^H x for the waves a of unit modulus on a finer grid: spectra (..., L) -> (..., all points)."""
    return torch.fft.fft2(to_elements(x, shape).unflatten(-1, shape[::-1]), tuple(points)[::-1]).flatten(-2)


def positions(side: int, like: Tensor) -> Tensor:
    """(side,) the elements along an axis, counted from its centre."""
    return torch.arange(side, dtype=like.dtype, device=like.device) - (side - 1) / 2


class Prior(NamedTuple):
    """Zero-mean and Gaussian, with covariance C = sum of power a a^H over P waves + diag(background).

    Attributes:
        frequencies: (B, V, P, 2) radians per element, horizontal and vertical.
        powers: (B, V, P) per element; 0 marks a free place.
        background: (B, V, L) the variance of each DFT bin.
    """

    frequencies: Tensor
    powers: Tensor
    background: Tensor

    @staticmethod
    def white(power: Tensor, L: int, waves: int) -> "Prior":
        """No waves yet, and a flat background of `power` (B, V)."""
        return Prior(
            power.new_zeros(*power.shape, waves, 2),
            power.new_zeros(*power.shape, waves),
            power[..., None].repeat(1, 1, L),
        )

    def where(self, vectors: Tensor, other: "Prior") -> "Prior":
        """This prior for the `vectors` (B, V) that are marked, and else `other`."""
        marks = (vectors[..., None, None], vectors[..., None], vectors[..., None])
        return Prior(*map(torch.where, marks, self, other))


class Filter:
    """A prior's answer to vectors seen in white noise of variance `noise` (B, V).

    Attributes:
        axes: the waves along each axis, (B, V, P, L1) and (B, V, P, L2).
        waves: (B, V, P, L) their spectra, times their standard deviations.
        doubt: (B, V, P) the share of each wave's prior variance that the posterior keeps.
        weights: (B, V, L) 1 / (noise + background).
        precision: (B, V, L) the diagonal of (C + noise I)^-1.
        variance: (B, V) the posterior variance, summed over a vector.
    """

    def __init__(self, prior: Prior, noise: Tensor, shape: Shape) -> None:
        self.prior, self.noise, self.shape = prior, noise, shape
        angles = (
            x[..., None] * positions(side, x)
            for x, side in zip(prior.frequencies.unbind(-1), shape, strict=True)
        )
        self.axes = [torch.complex(x.cos(), x.sin()) for x in angles]
        across, up = (torch.fft.fft(x, norm="ortho") for x in self.axes)
        present = prior.powers > 0
        self.deviations = torch.where(present, prior.powers, 1).sqrt() * present
        self.waves = ((up * self.deviations[..., None])[..., None] * across[..., None, :]).flatten(-2)
        self.weights = 1 / (noise[..., None] + prior.background)
        weighted = self.waves.conj() * self.weights[:, :, None]
        gram = weighted @ self.waves.mT
        # Two waves may all but coincide, and rounding must not make their Gram matrix indefinite.
        loading = 1 + 16 * torch.finfo(noise.dtype).eps * diagonal(gram)
        factor = cholesky(gram + torch.diag_embed(loading))
        self._root = torch.linalg.solve_triangular(factor, identity(gram), upper=False)
        self._whitened = self._root @ weighted
        self._back = self._whitened.conj().resolve_conj()
        self.doubt = abs2(self._root).sum(-2)
        explained = abs2(self._whitened).sum(-2)
        self.precision = (self.weights - explained).maximum(1e-3 * self.weights)
        self.variance = noise * (prior.background * self.weights + noise[..., None] * explained).sum(-1)

    def __call__(self, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean of vectors `seen` (B, V, n, L), and C^-1 times it."""
        score = self.score(seen)
        return seen - self.noise[..., None, None] * score, score

    def score(self, seen: Tensor, vectors: slice = slice(None)) -> Tensor:
        """(C + noise I)^-1 times `seen`, which may hold only some of the `vectors`."""
        weights, whitened, back = (x[:, vectors] for x in (self.weights, self._whitened, self._back))
        return seen * weights[:, :, None] - seen @ whitened.mT @ back

    def amplitudes(self, seen: Tensor) -> Tensor:
        """(B, V, n, P) the posterior mean of each wave in `seen` (B, V, n, L)."""
        return self.deviations[:, :, None] * (seen @ self._whitened.mT @ self._root.conj())

    def precision_of_waves(self, points: Sequence[int], beside_waves: bool = True) -> Tensor:
        """(B, V, all points) a^H (C + noise I)^-1 a for the waves a of `on_grid`.

        With `beside_waves` it dips at those of the prior, which lets a close neighbour be found.
        """
        total = self.weights.unflatten(-1, self.shape[::-1])
        for side, count in zip(self.shape, points, strict=True):
            # The weights, seen through the power pattern of this axis: a triangular window on their lags.
            lags = torch.fft.ifft(total) * (side - torch.arange(side, device=total.device))
            total = (2 * torch.fft.fft(lags, count) - lags[..., :1]).real.mT
        total = total.flatten(-2).maximum(self.weights.amin(-1, True))
        if not beside_waves:
            return total
        return (total - abs2(on_grid(self._back, self.shape, points)).sum(2)).maximum(0.05 * total)

    def slopes(self) -> Tensor:
        """(B, V, P, 2, L) the spectra of unit waves, differentiated by their phase across each axis."""
        ramps = (1j / side * positions(side, self.noise) for side in self.shape)
        across, up = (
            torch.fft.fft(torch.stack((x * ramp, x), 3), norm="ortho")
            for x, ramp in zip(self.axes, ramps, strict=True)
        )
        return (up.flip(3)[..., None] * across[..., None, :]).flatten(-2)

    def sample(self, for_waves: Tensor, for_background: Tensor) -> Tensor:
        """(B, V, n, L) draws of the prior, from white numbers (V, n, P) and (V, n, L)."""
        return for_waves @ self.waves + for_background * self.prior.background.sqrt()[:, :, None]

    def covariance(self) -> Tensor:
        """C as a matrix, (B, V, L, L), in complex128."""
        waves = self.waves.to(torch.complex128)
        return waves.mT @ waves.conj() + torch.diag_embed(self.prior.background)

    @property
    def frequency_freedom(self) -> Tensor:
        """(B, V) the complex degrees of freedom that went into the waves' frequencies."""
        axes = sum(side > 1 for side in self.shape)
        return (axes / 2 * (1 - self.doubt).sum(-1)).clamp(0, self.waves.shape[-1] / 2)
