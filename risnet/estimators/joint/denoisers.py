"""Gaussian priors as LMMSE denoisers. This is all that the solver knows of a prior.

A draw has V vectors, and n right-hand sides for each. All are spectra over a `Grid`: (B, V, n, N).
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from risnet.core.algebra import cholesky, diagonal, identity
from risnet.core.power import abs2, energy
from risnet.estimators.joint.grid import Grid

# A bin's precision is a difference, of which rounding leaves nothing below this share.
_LEAST_PRECISION = 1e-3


class Denoiser(ABC):
    """A zero-mean prior of covariance C for each vector, beside white noise of variance `noise`.

    C itself is all but singular, so nothing here inverts it.

    Attributes:
        noise: (B, V).
        precision: (B, V, N) the diagonal of (C + noise I)^-1.
        variance: (B, V) the trace of the posterior's covariance.
        fitted: (B, V) the complex degrees of freedom that went into C's frequencies, which it takes as known.
    """

    noise: Tensor
    precision: Tensor
    variance: Tensor
    fitted: Tensor

    @abstractmethod
    def score(self, r: Tensor) -> Tensor:
        """(C + noise I)^-1 r."""

    @abstractmethod
    def sample(self, for_waves: Tensor, for_bins: Tensor) -> Tensor:
        """(B, V, n, N) draws of the prior, from white numbers (1, V, n, any) and (1, V, n, N)."""

    def __call__(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """(4): the posterior mean of vectors observed as r, and the score, which is C^-1 times it."""
        score = self.score(r)
        return r - self.noise[..., None, None] * score, score


class Diffuse(Denoiser):
    """Independent bins: C = diag(`spectrum`), with a power spectrum (B, V, N)."""

    def __init__(self, spectrum: Tensor, noise: Tensor) -> None:
        self.spectrum, self.noise, self.precision = spectrum, noise, 1 / (noise[..., None] + spectrum)
        self.variance, self.fitted = noise * (spectrum * self.precision).sum(-1), torch.zeros_like(noise)

    def score(self, r: Tensor) -> Tensor:
        return r * self.precision[:, :, None]

    def sample(self, for_waves: Tensor, for_bins: Tensor) -> Tensor:
        return for_bins * self.spectrum.sqrt()[:, :, None]


class Waves(Denoiser):
    """(2): P plane waves over another prior, C = Σ power a(ω) a(ω)^H + C_base, by Woodbury's identity (5).

    Args:
        frequencies: (B, V, P, axes) in radians from point to point.
        powers: (B, V, P) at each point; 0 marks a free place.

    Attributes:
        steering: (B, V, P, N) each a(ω), and atoms: those times their standard deviations.
        undetermined: (B, V, P) each amplitude's posterior variance, as a share of its prior one.
    """

    def __init__(self, frequencies: Tensor, powers: Tensor, grid: Grid, base: Denoiser) -> None:
        self._hold(frequencies, powers, grid, base)
        self.steering = grid.steering(frequencies)
        self.atoms = self.steering * self._deviations[..., None]
        weighted = base.score(self.atoms).conj()
        self._factorise(weighted @ self.atoms.mT)
        self.whitened = self._root @ weighted
        # (C + noise I)^-1 is the base's, less the sum of the outer products of these (B, V, P, N).
        self.downdate = self.whitened.conj().resolve_conj()
        self._explain(energy(self.whitened, 2))

    def _hold(self, frequencies: Tensor, powers: Tensor, grid: Grid, base: Denoiser) -> None:
        self.frequencies, self.powers, self.grid, self.base = frequencies, powers, grid, base
        self.noise, self._deviations = base.noise, torch.where(powers > 0, powers, 1).sqrt() * (powers > 0)

    def _factorise(self, gram: Tensor) -> None:
        """Σ of (5) is root^H root. Two waves may all but coincide, and rounding must not spoil it."""
        loading = 1 + 16 * torch.finfo(self.powers.dtype).eps * diagonal(gram)
        factor = cholesky(gram + torch.diag_embed(loading))
        self._root = torch.linalg.solve_triangular(factor, identity(gram), upper=False)
        self.undetermined = abs2(self._root).sum(-2)
        own = self.grid.freedom / 2 * (1 - self.undetermined).sum(-1)
        self.fitted = self.base.fitted + own.clamp(0, self.grid.size / 2)

    def _explain(self, explained: Tensor) -> None:
        """`explained` (B, V, N) is what the waves take off the base's precision."""
        self.precision = (self.base.precision - explained).maximum(_LEAST_PRECISION * self.base.precision)
        self.variance = self.base.variance + self.noise.square() * explained.sum(-1)

    def score(self, r: Tensor) -> Tensor:
        return self.base.score(r) - r @ self.whitened.mT @ self.downdate

    def sample(self, for_waves: Tensor, for_bins: Tensor) -> Tensor:
        own, rest = for_waves.tensor_split([self.powers.shape[2]], -1)
        return own @ self.atoms + self.base.sample(rest, for_bins)

    def amplitudes(self, r: Tensor) -> Tensor:
        """(B, V, n, P) the posterior mean of each wave's amplitude."""
        return self._deviations[:, :, None] * (r @ self.whitened.mT @ self._root.conj())

    def synthesised(self, amplitudes: Tensor) -> Tensor:
        """(B, V, n, N) the sum of the waves with those `amplitudes` (B, V, n, P)."""
        return amplitudes @ self.steering

    def along_slopes(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """With the waves' P axes `Grid.slopes` as B: B^H (C + noise I)^-1 times r, and times B."""
        slopes = self.grid.slopes(self.frequencies).flatten(2, 3)
        scores = self.score(slopes)
        return r @ scores.mH, slopes.conj() @ scores.mT

    def covariance(self) -> Tensor:
        """C as a matrix, (B, V, N, N), in complex128. The base must be `Diffuse`."""
        assert isinstance(self.base, Diffuse)
        atoms = self.atoms.to(torch.complex128)
        return atoms.mT @ atoms.conj() + torch.diag_embed(self.base.spectrum)
