"""The link at all antennas, with the weak paths that the layers' few rows leave out."""

import math

import torch
from torch import Tensor

from risnet.core.algebra import identity, row_space
from risnet.core.arrays import Shape
from risnet.core.devices import on_host
from risnet.core.power import abs2, energy
from risnet.core.products import times, times_adjoint
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.measurement import Operator
from risnet.estimators.joint.noise import signatures_of
from risnet.estimators.joint.priors import WavePrior
from risnet.estimators.joint.reduction import BOOST
from risnet.estimators.joint.state import Model, State
from risnet.estimators.joint.tuning import Rules, Tuning

# A row is weak below this power, in units of the noise of its least-squares estimate.
_WEAK = 50.0
# The weight of the estimate by beams beside the layers' own, whose errors are partly independent of it.
_BLEND = 0.7
# That weight falls fast once a matched filter overshoots least squares by this factor.
_MOST_OVERSHOOT = 1.5
# A beam sees few scatterers, and each update finds one wave.
_MOST_WAVES, _UPDATES = 6, 4
# A beam's power is significant so many standard deviations above that of its noise.
_DEVIATIONS = 3.0
# The share of a beam's power that is first taken as diffuse, and the least of its noise that is left to it.
_DIFFUSE, _LEAST_OUTSIDE = 0.3, 0.02


def beam_frame(shape: Shape, like: Tensor) -> Tensor:
    """(beams, M) a tight frame of unit-norm beams, two for each antenna along each axis."""
    grid = Grid(*shape)
    antennas = grid.unfolded(identity(like.new_empty(grid.size)))
    return torch.fft.fft2(antennas, grid.search_points(2)[::-1]).flatten(1).T / grid.size**0.5


def by_waves(
    beams: Tensor,
    noise: Tensor,
    grid: Grid,
    tuning: Tuning,
    significance: float,
    updates: int,
    diffuse: float = _DIFFUSE,
    present: Tensor | None = None,
) -> Tensor:
    """Beams (B, beams, L), in white `noise` (B, beams), denoised under a `WavePrior` after so many `updates`.

    `beams` (B, beams, n, L) has each beam first, and then any others that share its waves. The
    share `diffuse` of its power is first taken as diffuse. Only the beams that are `present` count.
    """
    power, r = grid.per_draw(abs2(beams).mean((2, 3))), grid.to_spectrum(beams)
    prior = WavePrior.white(diffuse * power.maximum(noise), grid, min(updates, _MOST_WAVES))
    rules = Rules.alone(power + noise, significance)
    rules = rules if present is None else rules._replace(groups=rules.groups * present[:, None])
    for _ in range(updates):
        prior = prior.refit(r, noise, grid, rules, tuning)
    return grid.to_elements(prior.denoiser(noise, grid)(r[:, :, :1])[0][:, :, 0])


def _lit(beams: Tensor, noise: Tensor, surface: Grid, significance: float) -> tuple[Tensor, Tensor]:
    """(B, n) 1 for the beams with a significant bin or power, and their numbers. 0 pads a draw with fewer."""
    bins = abs2(surface.to_spectrum(beams))[:, :, 0] / noise[..., None]
    lit = (bins.amax(2) > significance) | (bins.mean(2) > 1 + _DEVIATIONS / surface.size**0.5)
    return tuple(lit.int().topk(max(int(lit.sum(1).max()), 1) if on_host(lit) else lit.shape[1]))


def illumination(reflected: Tensor, surface: Grid) -> Tensor:
    """(B,) the energy of `reflected` (B, L, T) in a usual bin. Patterns may be designed for the support."""
    if surface.support is None:
        return energy(reflected, 2).mean(1)
    return (abs2(surface.to_spectrum(reflected.mT.conj())).sum(1) * surface.support[0]).mean(1)


def whole_link(
    model: Model, state: State, operator: Operator, residual: Tensor, bs_shape: Shape, tuning: Tuning
) -> tuple[Tensor, Tensor]:
    """(27): the link (B, M, L), and (B,) the energy of its error outside the layers' rows.

    Weak paths hide in the noise of Y's eigenvectors, but each is one beam at the base station and one
    wave at the surface. So the weak rows and all that lies outside are estimated again, beam by beam, from
    what the layers leave of Y, `residual` (B, M, T).
    """
    data, basis, slices = model.data, model.data.basis, model.grid.slices
    (_, M, T), (_, K, L), reflected = residual.shape, operator.U.shape, operator.reflected
    rows = state.mean[:, K:] - (0 if data.H_bar is None else model.centre[:, K:])
    # Along the noise's signatures the residual is not white, so the matched filter must be blind there.
    signatures = signatures_of(data, state.noise, state.noise_var).detach()
    span = row_space(signatures * (abs2(signatures).sum(2, True) + 1e-30).rsqrt())
    reflected = reflected.baddbmm(reflected @ span, span.mH, alpha=-1)
    usual = illumination(reflected, model.grid.surface) + 1e-9
    variance, matched = state.noise_var / usual, times_adjoint(residual, reflected) / usual[:, None, None]
    # Several slices know a row better than one can, and the leading row fixes the scaling.
    weak = (abs2(rows).mean(2) < _WEAK * variance[:, None]) & (slices == 1)
    weak = weak & (torch.arange(rows.shape[1], device=rows.device) >= (data.H_bar is None))
    strong, own = basis * ~weak[:, None], basis @ (rows * weak[..., None])

    def outside(columns: Tensor, x: Tensor) -> Tensor:
        return x - columns @ (columns.mH @ x)

    frame = beam_frame(bs_shape, basis)
    noise = variance[:, None] * (1 - abs2(frame @ strong).sum(2)).clamp(min=_LEAST_OUTSIDE)
    beams, surface = (frame @ (own + outside(strong, matched)))[:, :, None], model.grid.surface
    lit, chosen = _lit(beams, noise, surface, significance := math.log(M * L) + 1)
    beams, noise = beams.take_along_dim(chosen[..., None, None], 1), noise.gather(1, chosen)
    beams = by_waves(beams, noise, surface, tuning, significance, _UPDATES, present=lit) * lit[..., None]
    found, fitted = frame[chosen].mH @ beams * (M / len(frame)), abs2(times(matched, reflected)).sum((1, 2))
    overshoot = fitted / (usual * abs2(matched).sum((1, 2)) + 1e-30) / (1 + L / T)
    share = _BLEND * (overshoot / _MOST_OVERSHOOT).clamp(min=1) ** -4
    change = share[:, None, None] * (outside(strong, found) - own)

    # Rows that Y chose, and not H_bar, lean toward its noise. That takes as much from the noise outside.
    others = (data.Y.any(2).sum(1) - data.waveforms[:, 1:].any(2).sum(1) - data.active.sum(1)).clamp(min=0)
    fast, known = abs2(rows).mean(2), 0 if data.H_bar is None else BOOST * abs2(model.centre[:, K:]).mean(2)
    leaning = others * (data.active * fast / (fast + known + 1e-30)).sum(1) * variance / slices
    seen, recovered = (abs2(outside(basis, x)).sum((1, 2)) for x in (matched, change))
    # The noise of `seen` can exceed the whole error, so one standard deviation of it is taken off too.
    hidden = seen - (others * L + (others * L).sqrt()) * variance + leaning * (1 + L / T)
    return state.link(model) + change, leaning + (hidden - recovered).clamp(min=0)
