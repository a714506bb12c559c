"""`Waves` over a diffuse spectrum, for grids that are too large to form each wave on.

A wave is the product of a vector over the surface and one over the slices. With a spectrum as an S x L
matrix, all that (5) needs is then a matrix product, and no array has P N entries.
"""

import torch
from torch import Tensor

from risnet.core.algebra import diagonal, identity
from risnet.core.power import abs2
from risnet.estimators.joint.denoisers import Diffuse, Waves
from risnet.estimators.joint.grid import Grid


def _pairs(x: Tensor) -> Tensor:
    """(B, V, P, n) -> (B, V, n, P, P): conj(x_p) x_q."""
    x = x.mT.contiguous()
    return x.conj().resolve_conj()[..., None] * x[..., None, :]


def _as_reals(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()).flatten(3)


def _analysed(x: Tensor, across: Tensor, along: Tensor) -> Tensor:
    """(B, V, n, P) a^H x, for spectra x and the waves a = `along` (B, V, P, S) ⊗ `across` (B, V, P, L)."""
    by_slice = x.reshape(*x.shape[:2], -1, across.shape[3]) @ across.mH
    return (by_slice.unflatten(2, (x.shape[2], -1)) * along.mH[:, :, None]).sum(3)


class SeparableWaves(Waves):
    """It has the values of `Waves`, but neither `steering`, `atoms` nor `downdate`."""

    def __init__(self, frequencies: Tensor, powers: Tensor, grid: Grid, base: Diffuse) -> None:
        self._hold(frequencies, powers, grid, base)
        self._further = Grid(*grid.axes[2:])
        self._parameters = frequencies.tensor_split([len(grid.surface.extents)], -1)
        self._across = grid.surface.steering(self._parameters[0])
        self._along = self._further.steering(self._parameters[1])
        self._weights = base.precision.unflatten(2, (grid.slices, -1))
        across, along = _as_reals(_pairs(self._across)), _pairs(self._along * self._deviations[..., None])
        by_slice = torch.view_as_complex((self._weights @ across).view(*along.shape, 2))
        self._factorise((by_slice * along).sum(2))
        mixed = _as_reals(along.conj() * (self._root.mH @ self._root)[:, :, None])
        self._explain((mixed @ across.mT).flatten(2) * base.precision.square())

    def amplitudes(self, r: Tensor) -> Tensor:
        return self._from_score(self.base.score(r))

    def _from_score(self, score: Tensor) -> Tensor:
        deviations = self._deviations[:, :, None]
        seen = _analysed(score, self._across, self._along) * deviations
        return deviations * (seen @ self._root.mT @ self._root.conj())

    def synthesised(self, amplitudes: Tensor) -> Tensor:
        by_slice = (amplitudes[:, :, :, None] * self._along.mT[:, :, None]).flatten(2, 3)
        return (by_slice @ self._across).view(*amplitudes.shape[:3], -1)

    def score(self, r: Tensor) -> Tensor:
        return self.base.score(r - self.synthesised(self.amplitudes(r)))

    def sample(self, for_waves: Tensor, for_bins: Tensor) -> Tensor:
        own = for_waves[..., : self.powers.shape[2]] * self._deviations[:, :, None]
        return self.synthesised(own) + self.base.sample(for_waves, for_bins)

    def along_slopes(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """The second is approximate: it takes the diffuse precision as flat under each wave and slope."""
        P, further = self.powers.shape[2], len(self._further.axes)
        across, along = (
            self.grid.surface.slopes(self._parameters[0]),
            self._further.slopes(self._parameters[1]),
        )
        along = torch.cat((*[self._along[:, :, :, None]] * across.shape[3], along), 3).flatten(2, 3)
        across = torch.cat((across, *[self._across[:, :, :, None]] * further), 3).flatten(2, 3)
        seen = _analysed(self.score(r), across, along)

        across = torch.cat((self._across, across), 2)
        along = torch.cat((self._along * self._deviations[..., None], along), 2)
        gram = (across.conj() @ across.mT) * (along.conj() @ along.mT)
        weighted = (abs2(along) @ self._weights * abs2(across)).sum(3)
        scales = ((weighted + 1e-30) / (diagonal(gram) + 1e-20)).sqrt()
        gram = gram * (scales[..., None] * scales[..., None, :])
        waves, mixed = gram[..., :P, :P], gram[..., :P, P:]
        waves = waves + identity(waves) * (1 + 1e-4 * diagonal(waves)[..., None])
        return seen, gram[..., P:, P:] - mixed.mH @ torch.linalg.solve_ex(waves, mixed)[0]
