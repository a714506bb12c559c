"""Cross-validation: some slots are kept from the fit, and show how well it predicts.

With fewer measurements than unknowns a fit explains anything, so only such slots can refute its model.
docs/trust.md gives the equations.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.core.band import side_by_side
from risnet.core.power import abs2
from risnet.core.sampling import complex_normal
from risnet.estimators.rank import top_of_noise

# One pattern in so many is held out. Steps of the golden ratio spread them evenly, with no period that the
# pilots could share. The first is never among them: many protocols measure the direct path with it.
_EVERY, _GOLDEN, _FIRST = 8, (5**0.5 - 1) / 2, 0.35
# Above this ratio the fit is worse than it knows.
REFUTED = 2.0
# A ratio below this more likely comes from a wrong expectation than from a fit that is so much better.
_LEAST_RATIO = 0.1
# A conclusion that favours the estimate needs so many standard deviations.
_SURE = 2.0
# Above this NMSE an untested posterior has little to lose.
_POOR = 0.05
# An estimate keeps this share of its amplitude, since zero could not be configured for.
LEAST_GAIN = 0.01


class Validation(NamedTuple):
    """What the held-out slots say of each draw, (B,) each.

    Attributes:
        ratio: their error over what the posterior expects there; 0 if the draw was not tested.
        factor: on the posterior's errors. Admitting those slots takes out about half of any excess in
            that ratio, and their small number adds a margin.
        error: theirs beyond the noise, as a share of their signal.
        expected: what the posterior expects of that share.
        noise: by how much more white noise would explain the part of it that was not expected.
        gain: the factor on the estimate, which is well below 1 only if that is little better than zero.
    """

    ratio: Tensor
    factor: Tensor
    error: Tensor
    expected: Tensor
    noise: Tensor
    gain: Tensor

    @classmethod
    def untested(cls, factor: Tensor) -> Self:
        zeros = torch.zeros_like(factor)
        return cls(zeros, factor, zeros, zeros, zeros, zeros + 1)

    def or_shrunk(self, shows: Tensor, nmse: Tensor) -> Self:
        """An untested draw is shrunk if Y `shows` (B,) no signal, and it has a high `nmse` (B,) itself."""
        return self._replace(
            gain=self.gain.masked_fill((self.ratio == 0) & ~shows & (nmse > _POOR), LEAST_GAIN)
        )


@torch.no_grad()
def pattern_numbers(phases: Tensor) -> Tensor:
    """(B|1, T) the number of each slot's pattern in `phases` (B|1, L, T), in the order of their first use."""
    probe = complex_normal(np.random.default_rng(0), 1, phases.shape[1])
    keys = (torch.as_tensor(probe, device=phases.device).to(phases.dtype) @ phases)[:, 0]
    order = keys.real.argsort(stable=True)
    differ = keys.gather(1, order).diff().abs() > 1e-5 * keys.abs().amax(1, True)
    groups = torch.empty_like(order).scatter(1, order, pad(differ, (1, 0)).cumsum(1))
    slots = torch.arange(phases.shape[2], device=phases.device).expand_as(groups)
    first = slots.scatter_reduce(1, groups, slots, "amin", include_self=False).gather(1, groups)
    return ((first == slots).cumsum(1) - 1).gather(1, first)


def held_slots(phases: Tensor, heard: Tensor, least: int = 2) -> Tensor:
    """(B, T) the slots to hold out, of those that were `heard` (B, T) under `phases` (B|1, L, T).

    There are none if they would be fewer than `least`. A pattern is held out whole, wherever it recurs:
    its other slots would predict a wrong model's Y too.
    """
    number = pattern_numbers(phases)
    held = ((_FIRST + _GOLDEN * number.double()) % 1 < 1 / _EVERY) & heard
    return held & (number.amax(1, True) + 1 >= _EVERY) & (held.sum(1, True) >= least)


def shows_signal(observed: Tensor, noise: Tensor, rough: Tensor) -> Tensor:
    """(B,) whether all slots together hold clearly more than noise. The arguments are those of `validation`.

    A `rough` noise may be any share of the true one, so then some direction must stand out.
    """
    slices = len(observed) // len(rough)
    Z, noise = (
        side_by_side(x * observed.any(1, True), slices) for x in (observed.to(torch.complex128), noise)
    )
    received, rows, slots = abs2(Z).sum((1, 2)), Z.any(2).sum(1), Z.any(1).sum(1)
    top = torch.linalg.eigvalsh((Z @ Z.mH).nan_to_num(0, 0, 0))[:, -1]
    stands_out = top * rows * slots > top_of_noise(Z.shape[1], slots) * received
    chance = _SURE**2 * noise.double().square().sum((1, 2)).sqrt()
    return stands_out.where(rough, received > noise.sum((1, 2)) + chance)


@torch.no_grad()
def validation(
    observed: Tensor, predicted: Tensor, noise: Tensor, expected: Tensor, held: Tensor, rough: Tensor
) -> Validation:
    """The test of a fit, in the slots `held` (B S, T) of B draws of S slices.

    Args:
        observed, predicted: (B S, rows, T) in all slots.
        noise, expected: (B S, rows, T) the variances of the noise, and of the prediction's error.
        rough: (B,) whether that noise was learned with the fit.
    """
    slices = len(held) // len(rough)

    def total(x: Tensor) -> Tensor:
        """(B, rows)."""
        return (x * held[:, None]).double().sum(2).unflatten(0, (-1, slices)).sum(1)

    # A slot of S subcarriers is worth about sqrt(S) samples.
    samples = held.unflatten(0, (-1, slices)).any(1).sum(1).clamp(min=1) * slices**0.5
    entries = total(torch.ones_like(expected[:, :1])).clamp(min=1)
    left, seen, sent = (total(abs2(x)) for x in (observed - predicted, observed, predicted))
    floor, own = total(noise), total(expected)

    # What the noise alone leaves open goes to the model, and what the few slots do, against the estimate.
    scatter = (floor * (floor + 2 * (left - floor).maximum(own)) / entries).sum(1).sqrt()
    excess, usual, chance = (left - floor).sum(1), own.sum(1) + 1e-30, samples.rsqrt()
    at_most = (excess.clamp(min=0) + _SURE * scatter) * (1 + _SURE * chance) ** 2
    ratio = ((excess - scatter).maximum(at_most.minimum(usual)) / usual).clamp(min=_LEAST_RATIO)
    error = (excess - scatter).clamp(min=0) / ((seen - floor).sum(1).maximum(scatter) + 1e-30)
    weights = (floor > 0) / (floor + own + 1e-30).square()
    unexpected = ((left - floor - own) * weights).sum(1) / weights.sum(1) / entries[:, 0]

    # Zero would predict better if the least-squares gain is below 1/2, and as well if the error is all of Y.
    overlap, power = total((predicted.conj() * observed).real).sum(1), sent.sum(1) + 1e-30
    spread = ((left.minimum(seen) * sent).sum(1) / (2 * entries[:, 0].minimum(samples))).sqrt()
    gain = (overlap + spread * torch.where(shows_signal(observed, noise, rough), 1, -_SURE)) / power
    error, share = error.clamp(max=1), usual / (usual + power)
    gain = (
        (2 * gain.clamp(min=0)).square().minimum(1 - (error - share).clamp(min=0) ** 4).clamp(min=LEAST_GAIN)
    )
    factor = ratio.clamp(max=1) * (1 + chance) + (ratio - 1).clamp(min=0) / 2
    return Validation(ratio, factor, error, share, unexpected.clamp(min=0), gain)
