"""The link at all antennas, with the weak paths that the layers' few rows leave out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.algebra import identity
from risnet.core.power import abs2
from risnet.estimators.joint.adaptation import Pace, Rules, refit
from risnet.estimators.joint.reduction import BOOST
from risnet.estimators.joint.state import Model, State
from risnet.estimators.joint.waves import Filter, Prior, Shape, to_elements, to_spectrum

# A row is weak below this power, in units of the noise of its least-squares estimate.
_WEAK = 50.0
# The weight of the estimate by beams, beside the layers' own.
_BLEND, _MOST_OVERSHOOT = 0.7, 1.5
_WAVES, _UPDATES = 4, 4


class Search(NamedTuple):
    """The most waves in a beam, what a new one needs as in `Rules`, and the updates that look for them."""

    waves: int
    significance: float
    updates: int


class Link(NamedTuple):
    """H (B, M, L), and (B,) the energy of its error outside the layers' rows."""

    H: Tensor
    missed: Tensor


def beam_frame(shape: Shape, like: Tensor) -> Tensor:
    """(beams, M) a tight frame of unit-norm beams, two for each antenna along each axis."""
    points = [2 * side if side > 1 else 1 for side in shape[::-1]]
    antennas = identity(like.new_empty(math.prod(shape))).unflatten(1, shape[::-1])
    return torch.fft.fft2(antennas, points).flatten(1).T / math.prod(shape) ** 0.5


def by_waves(seen: Tensor, noise: Tensor, shape: Shape, search: Search, pace: Pace) -> Tensor:
    """Beams (B, beams, L), in white `noise` (B, beams), denoised as waves across the surface.

    `seen` (B, beams, n, L) has each beam first, and then any others that share its waves.
    """
    power, spectra = abs2(seen).mean((2, 3)), to_spectrum(seen, shape)
    prior = Prior.white(0.3 * power.maximum(noise), seen.shape[3], search.waves)
    rules = Rules(torch.ones_like(noise)[:, None], 1e2 * (power + noise)[..., None], search.significance, 0.0)
    for _ in range(search.updates):
        prior = refit(prior, spectra, noise, shape, rules, pace)
    return to_elements(Filter(prior, noise, shape)(spectra[:, :, :1])[0][:, :, 0], shape)


def whole_link(model: Model, state: State, P: Tensor, residual: Tensor, bs_shape: Shape, pace: Pace) -> Link:
    """The link at all antennas, given P (B, L, T) and what the layers leave of Y, `residual` (B, M, T).

    Weak paths hide in the noise of Y's eigenvectors, but each is one beam at the base station and one
    wave at the surface. So the weak rows and all that lies outside are estimated again, beam by beam.
    """
    data, shape, basis = model.data, model.shape, model.data.basis
    (_, M, T), L, K = residual.shape, P.shape[1], data.X.shape[1]
    H = layers_link(model, state)
    rows = state.point[:, K:] - (0 if data.H_bar is None else model.centre[:, K:])
    # Along the pilots a direct path may remain, and patterns with a mean would make P far from white.
    P = P - P @ data.span @ data.span.mH
    energy = abs2(P).sum(2).mean(1) + 1e-20
    variance, update = state.noise / energy, residual @ P.mH / energy[:, None, None]
    weak = (abs2(rows).mean(2) < _WEAK * variance[:, None]) & (not model.together)
    if data.H_bar is None:
        weak = weak & (torch.arange(rows.shape[1], device=rows.device) > 0)
    strong, own = basis * ~weak[:, None], basis @ (rows * weak[..., None])

    beams, search = beam_frame(bs_shape, H), Search(_WAVES, math.log(M * L), _UPDATES)
    noise = variance[:, None] * (1 - abs2(beams @ strong).sum(2)).clamp(min=0.02)
    seen = beams @ (own + update - strong @ (strong.mH @ update))
    found = beams.mH @ by_waves(seen[:, :, None], noise, shape, search, pace) * (M / len(beams))
    # `update` is a least-squares step only if P is about white, which under constant phases it is not.
    overshoot = abs2(update @ P).sum((1, 2)) / (energy * abs2(update).sum((1, 2)) + 1e-30) / (1 + L / T)
    share = _BLEND * (overshoot / _MOST_OVERSHOOT).clamp(min=1) ** -4
    change = share[:, None, None] * (found - strong @ (strong.mH @ found) - own)

    def outside(x: Tensor) -> Tensor:
        return abs2(x - basis @ (basis.mH @ x)).sum((1, 2))

    # Rows that Y chose, and not H_bar, tilt toward its noise. That takes as much from the noise outside.
    rank = data.active.sum(1)
    fast, known = abs2(rows).mean(2), 0 if data.H_bar is None else BOOST * abs2(model.centre[:, K:]).mean(2)
    tilt = (M - rank) * (data.active * fast / (fast + known + 1e-30)).sum(1) * variance / max(model.blocks, 1)
    hidden = outside(update) - (M - rank) * L * variance + tilt * (1 + L / T)
    return Link(H + change, (hidden + tilt - outside(change)).maximum(tilt))


def layers_link(model: Model, state: State) -> Tensor:
    """(B, M, L) the layers' rows at the antennas, with H_bar, if there is one, outside them."""
    data, K = model.data, model.data.X.shape[1]
    if data.H_bar is None:
        return data.basis @ state.point[:, K:]
    return data.H_bar + data.basis @ (state.point - model.centre)[:, K:]
