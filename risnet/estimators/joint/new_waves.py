"""The search for one new wave in each vector."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.power import abs2, energy
from risnet.estimators.joint.denoisers import Diffuse, Waves
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.spherical import CurvedSurface

# Beside a wave of the prior, a new one's precision is at least this share of its own, or it would be a copy.
_DISTINCT = 0.05
# So many points of the fine grid are judged exactly.
_SHORT_LIST = 16
# Over a band, so many delays are tried, from half a bin before the best one to half a bin after it.
_DELAYS = 4
# A wave is likelier at a delay that has diffuse power. Its odds are these two: a factor on that power over
# its mean, and the least that any delay has.
_ODDS = (0.08, 0.001)
# What a new wave pays in log odds for each coefficient of its own curvature. Weak ones would fit the noise.
_COEFFICIENT = 2.0


class Candidate(NamedTuple):
    """A wave's `frequencies` (B, V, 1, axes), and (B, V, 1) the figures of (16).

    Attributes:
        significance: κ.  noise: η.
        log_odds: of a wave there beforehand, over those that the threshold assumes.
    """

    frequencies: Tensor
    significance: Tensor
    noise: Tensor
    log_odds: Tensor


def _likeliest(frequencies: Tensor, significance: Tensor, noise: Tensor, log_odds: Tensor) -> Candidate:
    """Of several for each vector, with `frequencies` (B, V, n, axes) and figures (B, V, n)."""
    best = (significance + log_odds).argmax(2, True)
    figures = (x.gather(2, best) for x in (significance, noise, log_odds))
    return Candidate(frequencies.take_along_dim(best[..., None], 2), *figures)


def log_odds_of(grid: Grid, points: list[int], like: Tensor) -> Tensor:
    """(1, 1, all points|1) of a wave at each point of a finer grid, by the support."""
    if grid.support is None:
        return like.new_zeros(1, 1, 1)
    usual = grid.weighted_norms(grid.support, points)
    return (usual / usual.mean()).log()


def _peaks(grid: Grid, score: Tensor, weights: Tensor, count: int) -> Candidate:
    """(16): the `count` most significant points of a fine grid, under the precision `weights` (B, V, N)."""
    points = grid.search_points()
    precision = grid.weighted_norms(weights, points)
    significance = (energy(grid.correlate(score, points), 2) / (score.shape[2] * precision)).unflatten(
        -1, points[::-1]
    )
    for axis, dim in zip(grid.axes, grid.dims, strict=True):
        significance = axis.admitted(significance, dim)
    significance, odds = significance.flatten(2), log_odds_of(grid, points, precision)
    ranked = significance if grid.support is None else significance + odds
    best = ranked.topk(min(count, ranked.shape[2])).indices
    significance, precision, odds = (
        x.expand_as(significance).gather(-1, best) for x in (significance, precision, odds)
    )
    turns = torch.stack([best // math.prod(points[:axis]) % n / n for axis, n in enumerate(points)], -1)
    return Candidate(2 * math.pi * turns.to(precision.dtype), significance, 1 / precision, odds)


def _judged(grid: Grid, found: Candidate, score: Tensor, weights: Tensor, fit: Waves | None) -> Candidate:
    """The waves that were `found`, with exact figures. The precision dips at the waves of a `fit`."""
    wave = grid.steering(found.frequencies)
    precision = torch.view_as_real(wave).square().flatten(3) @ weights.repeat_interleave(2, 2)[..., None]
    precision, n = precision[..., 0], score.shape[2]
    seen = wave @ (score.conj() if fit is None else torch.cat((score.conj(), fit.whitened), 2)).mT
    if fit is not None:
        precision = (precision - energy(seen[..., n:], 3)).maximum(_DISTINCT * precision)
    return found._replace(significance=energy(seen[..., :n], 3) / (n * precision), noise=1 / precision)


def on_fine_grid(grid: Grid, score: Tensor, weights: Tensor, fit: Waves | None = None) -> Candidate:
    """(16): the most significant wave in the `score` (B, V, n, N), under the diffuse precision `weights`.

    A `fit`'s waves lower the precision, which shows their neighbours. Its diagonal ranks the points.
    """
    if fit is None:
        return _peaks(grid, score, weights, 1)
    return _likeliest(*_judged(grid, _peaks(grid, score, fit.precision, _SHORT_LIST), score, weights, fit))


def at_best_curvature(
    surface: CurvedSurface, score: Tensor, weights: Tensor, usual: Tensor, fit: Waves | None = None
) -> Candidate:
    """(16), (44): the same for spherical waves and n = 1, at and around the `usual` curvature (B, V, 1, C).

    It takes one curvature at a time, or its memory would grow with the square of a line's length.
    """
    first = _peaks(surface, surface.flattened(score, usual), weights, 1 if fit is None else _SHORT_LIST)
    parameters = torch.cat((first.frequencies, usual.expand(-1, -1, first.frequencies.shape[2], -1)), 3)
    found = [first._replace(frequencies=parameters)]
    price = math.log(len(surface.tried)) + _COEFFICIENT * usual.shape[3]
    for curvature in (usual + step for step in surface.tried):
        plane = _peaks(surface, surface.flattened(score, curvature), weights, 1)
        parameters = surface.focused(score, torch.cat((plane.frequencies, curvature), 3))
        found.append(plane._replace(frequencies=parameters, log_odds=plane.log_odds - price))
    each = (_judged(surface, x, score, weights, fit) for x in found)
    return _likeliest(*(torch.cat(x, 2) for x in zip(*each, strict=True)))


def on_surface(fit: Waves, score: Tensor, weights: Tensor, beside: Waves | None = None) -> Candidate:
    """For the waves of `fit` over one slice. The `score` (B, V j, n, L) may have j for each vector."""
    if not isinstance(surface := fit.grid.surface, CurvedSurface):
        return on_fine_grid(surface, score, weights, beside)
    usual = surface.usual(fit.frequencies[..., 2 : len(surface.extents)], fit.powers)
    return at_best_curvature(
        surface, score, weights, usual.repeat_interleave(score.shape[1] // usual.shape[1], 1), beside
    )


def at_best_delay(fit: Waves, score: Tensor, allowed: Tensor | None) -> Candidate:
    """(33): the same over a band, for n = 1, near the best of the delays that are `allowed` (B, V, S).

    A fine grid over all three axes would take as long as the rest of a layer.
    """
    assert isinstance(fit.base, Diffuse)
    grid, weights, (B, V), S = fit.grid, fit.base.precision, score.shape[:2], fit.grid.slices
    profile = fit.base.spectrum.unflatten(2, (S, -1)).mean(3)
    odds = (_ODDS[0] * profile / profile.mean(2, True) + _ODDS[1]).log()
    # Half of each bin's figure is its neighbours', with which a wave off the grid shares its power.
    peaks = abs2(score[:, :, 0]) / fit.precision
    peaks = peaks.lerp(grid.smooth(peaks), 0.5).unflatten(2, (S, -1)).amax(3) + odds
    best = (peaks if allowed is None else peaks.where(allowed, -torch.inf)).argmax(2, True)
    delays = 2 * math.pi / S * (best + torch.linspace(-0.5, 0.5, _DELAYS).to(weights))
    along = Grid(S).steering(delays[..., None])
    score, weights = along.conj() @ score.reshape(B, V, S, -1), abs2(along) @ weights.view(B, V, S, -1)
    each = on_surface(fit, score.flatten(1, 2)[:, :, None], weights.flatten(1, 2))
    frequencies, significance, noise, own = (x.unflatten(1, (V, -1))[:, :, :, 0] for x in each)
    frequencies = torch.cat((frequencies, delays[..., None]), 3)
    return _likeliest(frequencies, significance, noise, own + odds.gather(2, best))


def candidate(fit: Waves, score: Tensor, weights: Tensor, delays: Tensor | None) -> Candidate:
    """By whichever search suits the grid of `fit`."""
    if fit.grid.simultaneous:
        return at_best_delay(fit, score, delays)
    if len(fit.grid.axes) == 2:
        return on_surface(fit, score, weights, beside=fit)
    return on_fine_grid(fit.grid, score, weights)
