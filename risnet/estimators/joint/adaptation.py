"""Fitting the priors to a draw: which waves there are, and the colour of the background."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.algebra import diagonal
from risnet.core.power import abs2
from risnet.estimators.joint.waves import Filter, Prior, Shape, on_grid

# A wave stays while it has this share of the significance that a new one needs.
_KEEP = 0.6
_OVERSAMPLING = 3
# The most that a bin rises above what it leans on. A higher peak would hide a wave as background.
_PEAK = 1.5
# A prior's power stays below this multiple of the first guess.
CEILING = 30.0
# The most that one update changes a bin of the background by, and its least share of the noise.
_GROWTH, _FLOOR = 3.0, 1e-4


class Pace(NamedTuple):
    """The learnable numbers of an update.

    Attributes:
        turn: the step on the frequencies, as a share of Newton's.
        neighbours, flat: how far a group's spectrum leans on nearby bins, and on a separable one.
        common: how far a vector's spectrum leans on its group's.
        wave_gain, background_gain: factors on the fitted powers.
    """

    turn: Tensor
    neighbours: Tensor
    flat: Tensor
    common: Tensor
    wave_gain: Tensor
    background_gain: Tensor


class Rules(NamedTuple):
    """What an update may do.

    Attributes:
        groups: (B, G, V) 1 where a vector belongs to a group that shares the colour of its background.
        ceiling: (B, V, 1) the most power of a wave or a bin.
        significance: a new wave's least power, in units of its own noise.
        floor: (1, V, 1) the least background, as a share of the noise.
    """

    groups: Tensor
    ceiling: Tensor
    significance: float
    floor: Tensor | float


def smooth(x: Tensor, shape: Shape) -> Tensor:
    """Average each bin of spectra (..., L) with its neighbours, around the torus."""
    x = x.unflatten(-1, shape[::-1])
    for axis in (-1, -2):
        if x.shape[axis] > 1:
            x = 0.5 * x + 0.25 * (x.roll(1, axis) + x.roll(-1, axis))
    return x.flatten(-2)


def newton_step(curvature: Tensor, gradient: Tensor, turn: Tensor) -> Tensor:
    """The step of parameters (..., n) in radians from end to end of an axis. It is at most one."""
    curvature = curvature + torch.diag_embed(1 + 0.01 * diagonal(curvature).abs())
    return (turn * torch.linalg.solve_ex(curvature, gradient[..., None])[0][..., 0]).clamp(-1, 1)


def _turned(fit: Filter, score: Tensor, amplitudes: Tensor, turn: Tensor) -> Tensor:
    """The frequencies after a Gauss-Newton step. It is joint, or close waves would overshoot in turn."""
    slopes, amplitudes = fit.slopes().flatten(2, 3), amplitudes.repeat_interleave(2, -1)
    curvature = (slopes.conj() @ fit(slopes)[1].mT * (amplitudes.mH @ amplitudes)).real
    gradient = (amplitudes.conj() * (score @ slopes.mH)).real.sum(2)
    steps = newton_step(curvature, gradient, turn).view(fit.prior.frequencies.shape).unbind(-1)
    return fit.prior.frequencies + torch.stack(
        [x / side for x, side in zip(steps, fit.shape, strict=True)], -1
    )


def finer(shape: Sequence[int]) -> list[int]:
    """The points, along each axis, of the grid on which new waves are sought."""
    return [side * _OVERSAMPLING if side > 1 else 1 for side in shape]


def frequency_at(index: Tensor, points: Sequence[int], like: Tensor) -> Tensor:
    """(..., axes) the frequencies of entries `index` (...) of a grid whose first axis runs fastest."""
    turns = (index // math.prod(points[:axis]) % count / count for axis, count in enumerate(points))
    return 2 * math.pi * torch.stack(list(turns), -1).to(like.dtype)


def _candidate(fit: Filter, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The most significant new wave: its frequency (B, V, 1, 2), its significance and its noise (B, V, 1)."""
    fine = finer(fit.shape)
    precision = fit.precision_of_waves(fine)
    significance, best = (abs2(on_grid(score, fit.shape, fine)).mean(2) / precision).max(-1, keepdim=True)
    return frequency_at(best, fine, precision), significance, 1 / precision.gather(-1, best)


def kept_powers(old: Tensor, seen: Tensor, doubt: Tensor, significance: float) -> Tensor:
    """Sparse-Bayesian powers from the `old` ones, their amplitudes' squares and `Filter.doubt`."""
    used = (1 - doubt).clamp(min=1e-3)
    # Each wave as it would be measured if it were left out of the prior.
    measured, noise = seen / used.square(), old * doubt / used
    return torch.where((used > 1e-3) & (measured > significance * noise), measured - noise, 0)


def with_candidate(
    frequencies: Tensor, powers: Tensor, candidate: tuple[Tensor, Tensor, Tensor], least: float
) -> tuple[Tensor, Tensor]:
    """The waves, with `candidate` in the first free place if its significance exceeds `least`."""
    (frequency, significance, noise), free = candidate, powers == 0
    new = free & (free.cumsum(-1) == 1) & (significance > least)
    return torch.where(new[..., None], frequency, frequencies), torch.where(
        new, (significance - 1) * noise, powers
    )


def thresholds(significance: float, n: int = 1) -> tuple[float, float]:
    """What a wave needs to stay, and to enter, as a mean over n vectors: noise reaches either as rarely."""
    stay, enter = (1 + (x - 1) / n**0.7 for x in (max(_KEEP * significance, 1), significance))
    return stay, enter


def _waves(fit: Filter, seen: Tensor, score: Tensor, rules: Rules, pace: Pace) -> tuple[Tensor, Tensor]:
    """Sparse-Bayesian powers, a step on the frequencies, and at most one new wave a vector."""
    amplitudes, (stay, enter) = fit.amplitudes(seen), thresholds(rules.significance, seen.shape[2])
    powers = kept_powers(fit.prior.powers, abs2(amplitudes).mean(2), fit.doubt, stay)
    frequencies = _turned(fit, score, amplitudes, pace.turn)
    frequencies, powers = with_candidate(frequencies, powers, _candidate(fit, score), enter)
    return frequencies, (pace.wave_gain * powers).minimum(rules.ceiling)


def _separable(energy: Tensor, freedom: Tensor, shape: Shape, alone: Tensor) -> Tensor:
    """The product of a horizontal and a vertical spectrum that fits `energy` / `freedom` (B, G, L)."""
    if min(shape) == 1:
        return torch.ones_like(energy)
    pseudo = ((0.3 + alone) * freedom.mean(-1, True))[..., None] + 1e-9
    seen, count = (x.unflatten(-1, shape[::-1]) for x in (energy, freedom))
    across, up = ((seen.sum(axis, True) + pseudo) / (count.sum(axis, True) + pseudo) for axis in (-2, -1))
    product = (across * up).flatten(-2)
    return product * (energy.sum(-1, True) + 1e-9) / ((product * freedom).sum(-1, True) + 1e-9)


def _background(fit: Filter, score: Tensor, rules: Rules, pace: Pace) -> Tensor:
    """Energy over degrees of freedom, with each bin drawn toward what better-fed estimates say.

    A vector has its own level. Its colour leans on its group's, and that on a separable spectrum:
    users, like scatterers, tend to lie in one band of elevation.
    """
    old, shape = fit.prior.background, fit.shape
    energy = abs2(score).sum(2) * old.square()
    freedom = fit.precision * old * (score.shape[2] - fit.frequency_freedom / old.shape[-1])[..., None]
    level = (energy.sum(-1, True) / freedom.sum(-1, True)).maximum(1e-3 * old.mean(-1, True))
    energy = energy / level

    pooled, count = rules.groups @ energy, rules.groups @ freedom
    # A vector that is alone in its group would take the noise of its periodogram for colour.
    alone = 10 * (rules.groups.sum(-1, True) == 1).to(old.dtype)
    target, pseudo = (
        _separable(pooled, count, shape, alone),
        (pace.flat + alone) * count.mean(-1, True) + 1e-9,
    )
    pooled, count = (x + pace.neighbours * smooth(x, shape) + pseudo for x in (pooled / target, count))
    common = (rules.groups.mT @ (target * (pooled / count).clamp(max=_PEAK))).clamp(min=1e-6)

    pseudo = pace.common * (freedom.mean(-1, True) + 1)
    own = (smooth(energy / common, shape) + pseudo) / (smooth(freedom, shape) + pseudo)
    new = (pace.background_gain * level * common * own.clamp(max=_PEAK)).clamp(old / _GROWTH, old * _GROWTH)
    # Where the pilots say nothing the noise is boundless, and the floor stops at about the first guess.
    floor = (fit.noise[..., None] * (rules.floor + _FLOOR)).minimum(rules.ceiling / CEILING)
    return new.maximum(floor).minimum(rules.ceiling)


def refit(
    prior: Prior,
    seen: Tensor,
    noise: Tensor,
    shape: Shape,
    rules: Rules,
    pace: Pace,
    fit: Filter | None = None,
) -> Prior:
    """One update of `prior` toward spectra `seen` (B, V, n, L) in white `noise` (B, V), by their `fit`."""
    fit = fit or Filter(prior, noise, shape)
    score = fit.score(seen)
    return Prior(*_waves(fit, seen, score, rules, pace), _background(fit, score, rules, pace))
