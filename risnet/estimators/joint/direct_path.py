"""A direct path that was not given: a term of the noise in the layers, and an estimate after them."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from risnet.core.algebra import diagonal, identity, inverse
from risnet.core.estimate import Gaussian
from risnet.core.power import abs2
from risnet.estimators.direct import shows_at_a_delay
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.reduction import Reduced

# A trace of it always stays, from which it can grow: this share of the noise, along each pilot.
_TRACE = 1e-2
# The most that it grows in a layer. An element whose phase never changes would otherwise pass for it.
_GROWTH = 25.0
# Energy along the pilots counts as a direct path beyond (factor + deviations / sqrt(entries)) times the
# noise there: to be fitted, to be reported from the layers' rows, and to be reported from outside them.
_FITTED, _REPORTED, _REPORTED_OUTSIDE = (1.2, 1.5), (2.0, 6.0), (1.0, 5.0)
# A first guess is beyond doubt at this multiple of what the reflection and the noise put along the pilots.
_CERTAIN = 4.0


def _margin(rule: tuple[float, float], entries: Tensor) -> Tensor:
    return rule[0] + rule[1] * entries.rsqrt()


def _is_sought(data: Reduced) -> Tensor:
    """(B,) whether the pilots leave room for a direct path."""
    return (data.span != 0).flatten(1).any(1)


def _beyond_doubt(data: Reduced) -> Tensor:
    """(B,) the first guess of the variance, or 0 if chance could have made it."""
    (_, K, T), rows = data.X.shape, (data.row_powers * data.active).sum(1) / data.active.sum(1)
    return data.direct * (data.direct > _CERTAIN * (K * data.phases.shape[1] * rows + data.noise) / T)


class DirectPath(NamedTuple):
    """The pilots as signatures: (B,) the `variance` of an entry, and whether that is `significant`."""

    variance: Tensor
    significant: Tensor

    @classmethod
    def first_guess(cls, data: Reduced) -> Self:
        return cls(data.direct, torch.zeros_like(data.rough))

    def _assumed(self, data: Reduced, level: Tensor) -> Tensor:
        return self.variance.maximum(_TRACE * level / data.X.shape[2])

    def white(self, data: Reduced) -> float:
        return 0.0

    def signatures(self, data: Reduced, level: Tensor) -> Tensor:
        return (self._assumed(data, level).sqrt() * _is_sought(data))[:, None, None] * data.X

    def refit(self, data: Reduced, level: Tensor, innovations: Tensor, grid: Grid) -> "DirectPath":
        """(24): what the innovations show along the pilots, beyond the probes' noise there."""
        sought = _is_sought(data).to(level.dtype)
        old = grid.pooled(self._assumed(data, level) * sought) / grid.pooled(sought).clamp(min=1)
        entries = grid.pooled(data.active.sum(1) * (data.X != 0).any(2).sum(1) * sought).clamp(min=1)
        energy = grid.pooled(abs2(innovations @ data.X.mH[:, None]).sum((1, 3)) * sought[:, None])
        expected = energy[:, 1:].mean(1) + 1e-30
        seen, noise = energy[:, 0] / expected, (1 - old * expected / entries).clamp(min=0)
        new = (seen - noise * _margin(_FITTED, entries)).clamp(min=0) * entries / expected
        if grid.simultaneous:  # All of it may lie at one delay, where a user's waves could mimic it.
            new = (grid.slices * new).maximum(data.direct)
        new = new.maximum(_beyond_doubt(data))  # The quiet rows would deny a path that lies in a loud one.
        return DirectPath(
            new.minimum(_GROWTH * old), (seen > noise * _margin(_REPORTED, entries)) & (self.variance > 0)
        )

    def estimate(
        self, data: Reduced, residual: Tensor, noise: Tensor, errors: Tensor, grid: Grid
    ) -> Gaussian:
        """H_direct (B, M, K) by LMMSE: zero where none shows, and with NaN variances where none could.

        `residual` (B, M, T) is what the reflection leaves of Y, and `errors` (B, M, n, T) are the probes'.
        """
        X, loading = data.X.to(torch.complex128), noise[:, None, None]
        gram = X @ X.mH
        power = abs2(residual @ data.X.mH).mean(1, True).sum(2, True) / (abs2(gram).sum((1, 2), True) + 1e-30)
        covariance = inverse(gram + (loading / (power + 1e-6 * loading)).clamp(min=1e-9) * identity(gram))
        gain = (X.mH @ covariance).to(residual.dtype)
        var = loading * diagonal(covariance)[:, None].to(noise.dtype)
        var = var + abs2(errors @ gain[:, None]).mean((2, 3))[..., None]
        sought = (grid.pooled(_is_sought(data)) > 0)[:, None, None]
        if grid.simultaneous:
            shows = grid.per_slice(shows_at_a_delay(residual, data.X, grid.slices))
        else:
            shows = self.significant | shows_outside(data, residual, noise)
        found = shows[:, None, None] & sought
        return Gaussian(residual @ gain * found, var.where(sought, torch.nan))


def shows_outside(data: Reduced, residual: Tensor, noise: Tensor) -> Tensor:
    """(B,) whether the part of `residual` (B, M, T) outside the layers' rows follows the pilots."""
    (_, M, T), slots, rows = residual.shape, abs2(data.span).sum((1, 2)), data.active.sum(1)
    others, rest = (data.Y.any(2).sum(1) - rows).clamp(min=1), (data.heard.sum(1) - slots).clamp(min=1)
    outside = residual - data.basis @ (data.basis.mH @ residual)
    along, entries = abs2(outside @ data.span).sum((1, 2)), (others * slots).clamp(min=1)
    # The rows were fitted to the other slots. That leaves less than the noise there, and more here.
    fitted = rest / (rest - rows).clamp(min=1)
    usual = fitted * noise.maximum(fitted * (abs2(outside).sum((1, 2)) - along) / (others * rest))
    # Paths too weak for a row reach the pilots' span too, as far as the patterns have a mean.
    leak = 2 * math.sqrt(M / T) * abs2(data.phases.mean(2)).mean(1) * T / slots.clamp(min=1)
    return along > (_margin(_REPORTED_OUTSIDE, entries) + leak) * entries * usual
