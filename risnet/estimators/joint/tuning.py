"""The numbers that steer a layer: those that training may change, and those that follow from the problem."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

# The learnable numbers before training. Checkpoints hold factors on them, in this order.
UNTRAINED = {
    "step": 1.0,  # The share of the solution's move that is taken, (20).
    "linearisation_gain": 1.0,  # On the product of the two channels' errors, (7).
    "log_det_gain": 1.0,  # On the gradient of the log-determinant, (9).
    "frequency_step": 0.55,  # The share of the Gauss-Newton step, (15).
    "smoothing": 4.0,  # The weight of a bin's neighbours in a group's spectrum, (18).
    "kronecker_shrinkage": 0.3,  # That of the Kronecker spectrum there, in units of a mean bin.
    "group_shrinkage": 6.0,  # That of the group's spectrum in a vector's own.
    "wave_gain": 1.0,  # On the waves' powers, (14).
    "diffuse_gain": 0.9,  # On the diffuse spectrum. Below 1, it hands power over to the waves sooner.
}
# No power of a prior rises above this multiple of the first guess.
_CEILING = 30.0


class Tuning(NamedTuple):
    """One layer's values of `UNTRAINED`, each a tensor without axes, and what a trained schedule sets.

    Attributes:
        solver_steps: of conjugate gradients, which stop sooner after a step that is `negligible`.
        refits: how often the priors are refitted.
        boldness: a factor on `Rules.significance`.
        correction: (denoiser, refitted prior, r, rules) -> a better prior.
        mean: (denoiser, r, rules) -> the spectra of a mean for that prior.
        caution: a factor on the extrinsic variance; in the conclusion, on the errors that are reported.
    """

    step: Tensor
    linearisation_gain: Tensor
    log_det_gain: Tensor
    frequency_step: Tensor
    smoothing: Tensor
    kronecker_shrinkage: Tensor
    group_shrinkage: Tensor
    wave_gain: Tensor
    diffuse_gain: Tensor
    solver_steps: int = 8
    negligible: float = 0.0
    refits: int = 1
    boldness: float = 1.0
    correction: Callable[..., Any] | None = None
    mean: Callable[..., Tensor] | None = None
    caution: Tensor | float = 1.0

    @classmethod
    def untrained(cls, like: Tensor) -> Self:
        """Typed and placed as the real `like`."""
        return cls.by_layer(like.new_ones(1, 1))[0]

    def plain(self) -> "Tuning":
        """Without what a schedule has learned of the layers' own vectors."""
        return self._replace(boldness=1, correction=None, mean=None)

    @classmethod
    def by_layer(cls, factors: Tensor) -> list[Self]:
        """The untrained numbers times each row of `factors` (layers, 9)."""
        return [cls(*row) for row in factors * factors.new_tensor([*UNTRAINED.values()])]


class Rules(NamedTuple):
    """What bounds the refitting of V vectors' priors.

    Attributes:
        groups: (B, G, V) 1 where a vector belongs to a group, which shares the shape of its diffuse spectrum.
        guess: (B, V, 1) the first guess of each one's power.
        floor: (B, V, 1) its least diffuse power, as a share of the noise.
        adapting: (B, V) whether its prior may change at all.
        significance: a new wave's least power, in units of the noise of its measurement.
        delays: (B, V, S) which bins along a third axis are allowed. None allows all.
    """

    groups: Tensor
    guess: Tensor
    floor: Tensor
    adapting: Tensor
    significance: float
    delays: Tensor | None = None

    @classmethod
    def alone(cls, power: Tensor, significance: float) -> Self:
        """For one group of vectors of about that `power` (B, V), which are denoised outside the layers."""
        ones = torch.ones_like(power)
        return cls(ones[:, None], power[..., None], 0 * ones[..., None], ones > 0, significance)

    @property
    def ceiling(self) -> Tensor:
        return _CEILING * self.guess

    def bounded(self, spectrum: Tensor) -> Tensor:
        """`spectrum` (B, V, N) under the ceiling, all of which one delay may hold, or none if ruled out."""
        if self.delays is None:
            return spectrum.minimum(self.ceiling)
        allowed = self.delays[..., None]
        ceiling = self.ceiling[..., None] * (allowed * allowed.shape[2] + 1e-8)
        return spectrum.unflatten(2, (allowed.shape[2], -1)).minimum(ceiling).flatten(2)

    def of(self, vectors: slice) -> "Rules":
        guess, floor, adapting = (x[:, vectors] for x in self[1:4])
        return Rules(self.groups[..., vectors], guess, floor, adapting, self.significance)
