"""The contract of a prior, and the usual one: plane waves over a diffuse spectrum, on any `Grid`.

Only the `Grid.support` of a dense surface says where a spectrum lies. Otherwise no phase ramp matters.
"""

from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.core.devices import on_host
from risnet.estimators.joint.denoisers import Denoiser, Diffuse, Waves
from risnet.estimators.joint.diffuse import refit_diffuse
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.separable import SeparableWaves
from risnet.estimators.joint.tuning import Rules, Tuning
from risnet.estimators.joint.waves import refit_waves

# The places for waves in a vector, in one over a band, and the points that each needs for its own unknowns.
MOST_WAVES, _BAND_WAVES, _POINTS_A_WAVE = 12, 16, 3


def places_for(grid: Grid) -> int:
    most, points = (_BAND_WAVES, grid.size) if grid.simultaneous else (MOST_WAVES, grid.surface.size)
    return max(1, min(most, points // _POINTS_A_WAVE))


class Prior(Protocol):
    """The parameters of V vectors' Gaussian priors: a named tuple of tensors, with the draws first."""

    def denoiser(self, noise: Tensor, grid: Grid) -> Denoiser:
        """This prior beside white `noise` (B, V)."""

    def refit(self, r: Tensor, noise: Tensor, grid: Grid, rules: Rules, tuning: Tuning) -> Self:
        """One step of empirical Bayes toward the spectra r (B, V, n, N), observed in that noise."""


class WavePrior(NamedTuple):
    """(2): the `frequencies` and `powers` of `Waves`, over the `spectrum` of `Diffuse`."""

    frequencies: Tensor
    powers: Tensor
    spectrum: Tensor

    @classmethod
    def white(cls, power: Tensor, grid: Grid, waves: int) -> Self:
        """Free places for so many waves, and a flat spectrum of `power` (B, V)."""
        powers, spectrum = power.new_zeros(*power.shape, waves), power[..., None].repeat(1, 1, grid.size)
        spectrum = spectrum if grid.support is None else spectrum * grid.support
        return cls(power.new_zeros(*powers.shape, len(grid.extents)), powers, spectrum)

    def of(self, vectors: slice) -> "WavePrior":
        return WavePrior(*(x[:, vectors] for x in self))

    def where(self, vectors: Tensor, other: Self) -> "WavePrior":
        """This prior for the `vectors` (B, V) that are marked, and else `other`."""
        marks = (vectors[..., None, None], vectors[..., None], vectors[..., None])
        return WavePrior(*map(torch.where, marks, self, other))

    def denoiser(self, noise: Tensor, grid: Grid, spare: int = 0) -> Waves:
        """Where reading is free, it leaves out the last places that no vector uses, but for a `spare` few."""
        kind, P = Waves if len(grid.axes) == 2 else SeparableWaves, None
        if on_host(noise):
            P = max(len(np.trim_zeros(self.powers.flatten(0, 1).any(0).tolist(), "b")) + spare, 1)
        return kind(self.frequencies[:, :, :P], self.powers[:, :, :P], grid, Diffuse(self.spectrum, noise))

    def refit(self, r: Tensor, noise: Tensor, grid: Grid, rules: Rules, tuning: Tuning) -> "WavePrior":
        fit = self.denoiser(noise, grid, spare=1)
        frequencies, powers, _ = refit_waves(fit, r, fit.base.precision, rules, tuning)
        new = WavePrior(frequencies, powers, refit_diffuse(fit, r, rules, tuning))
        new = new if tuning.correction is None else tuning.correction(fit, new, r, rules)
        rest = self.powers.shape[2] - powers.shape[2]
        new = WavePrior(pad(new.frequencies, (0, 0, 0, rest)), pad(new.powers, (0, rest)), new.spectrum)
        return new.where(rules.adapting, self)
