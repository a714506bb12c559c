"""What the layers leave to the end over a band: the link's weak paths, and the direct path's delays."""

import math

import torch
from torch import Tensor

from risnet.core.arrays import Shape
from risnet.core.estimate import Gaussian
from risnet.core.power import abs2
from risnet.estimators.combs import delay_windows
from risnet.estimators.joint.band import BandGrid
from risnet.estimators.joint.measurement import Operator
from risnet.estimators.joint.priors import WavePrior
from risnet.estimators.joint.solvers import Equations, by_gradients
from risnet.estimators.joint.state import Model, State
from risnet.estimators.joint.tuning import Rules, Tuning
from risnet.estimators.joint.weak_paths import beam_frame, by_waves, illumination

# A beam is nearly all noise, so its diffuse part starts at this share of its power.
_DIFFUSE, _UPDATES = 0.01, 4
# The direct path's prior is refitted so often, after so many steps of the solver, to at most this NMSE.
_ROUNDS, _STEPS, _RESOLVED = 8, 4, 1e-5
# A direct path comes before the reflection, by which a user on a comb may be timed.
_EARLY = 0.5


def link_over_band(
    model: Model, state: State, operator: Operator, residual: Tensor, bs_shape: Shape, tuning: Tuning
) -> tuple[Tensor, Tensor]:
    """(34): as `whole_link`, but each of the strongest beams is one vector over the surface and the band."""
    data, grid, basis = model.data, model.grid, model.data.basis
    M = residual.shape[1]
    if bool((data.active.sum(1) == M).all()):
        return state.link(model), torch.zeros_like(data.noise)

    def outside(x: Tensor) -> Tensor:
        return x - basis @ (basis.mH @ x)

    span = data.span * (state.noise["direct"].variance > 0)[:, None, None]
    reflected, rest = (x - x @ span @ span.mH for x in (operator.reflected, outside(residual)))
    usual, frame = (
        grid.per_slice(grid.per_draw(illumination(reflected, grid.surface))) + 1e-20,
        beam_frame(bs_shape, basis),
    )
    beams = (frame @ rest @ reflected.mH / usual[:, None, None])[:, :, None]
    strongest = abs2(grid.to_spectrum(beams)).amax((2, 3)).topk(M).indices
    beams = beams.take_along_dim(grid.per_slice(strongest)[..., None, None], 1)
    # With fewer slots than elements, a matched filter spreads each path over all bins, as noise is.
    noise = grid.per_draw(abs2(beams).mean((2, 3))) + 1e-20
    found = by_waves(beams, noise, grid, tuning, math.log(M * grid.size), _UPDATES, _DIFFUSE)
    change = outside(frame[grid.per_slice(strongest)].mH @ found) * (M / len(frame))

    others = data.Y.any(2).sum(1) - data.waveforms[:, 1:].any(2).sum(1) - data.active.sum(1)
    entries = (others.clamp(min=0)) * (
        data.heard.sum(1) - abs2(span).sum((1, 2)) - data.waveforms.any(2).sum(1)
    )
    left = abs2(rest - change @ reflected).sum((1, 2)) - entries * state.noise_var
    return state.link(model) + change, grid.per_slice(grid.per_draw(left)).clamp(min=0) / usual


class _Sent:
    """The operator and the noise of a direct path that is seen with `weights` (B S, K, 1, 1), or not."""

    def __init__(self, weights: Tensor) -> None:
        self.jacobian = self.linearised = self.adjoint = torch.clone
        self.strong = None
        self.weigh = weights.mul


def direct_over_band(direct: Gaussian, X: Tensor, grid: BandGrid, tuning: Tuning) -> Gaussian:
    """(36): the direct path (B S, M, K) on every subcarrier, from those on which a user has pilots X.

    `grid` has the base station's axes, over which each user's path is a vector like any other.
    """
    sent, seen = (X != 0).any(2).to(direct.var.dtype), direct.mean.mT[:, :, None]
    share = grid.per_draw(sent).clamp(min=1e-6)
    power, var = (
        grid.per_draw(x * sent) / share for x in (abs2(seen).mean((2, 3)), direct.var.mean(1).nan_to_num(0))
    )
    var = var.maximum(_RESOLVED * power) + 1e-12
    noise, known = var / share, _Sent((sent / grid.per_slice(var))[..., None, None])
    rules = Rules.alone(power + noise, math.log(grid.size) + 1)._replace(
        delays=delay_windows(grid.sent(X), _EARLY)
    )
    prior = WavePrior.white(power + noise, grid, _ROUNDS)
    prior = prior._replace(spectrum=rules.bounded(prior.spectrum))
    r = zero = torch.zeros_like(grid.to_spectrum(seen))
    for _ in range(_ROUNDS):
        fit = prior.denoiser(noise, grid)
        x, score, _ = by_gradients(Equations(known, known, fit, grid, seen, zero, zero), *fit(r), _STEPS)  # type: ignore[arg-type]
        r = x + noise[..., None, None] * score
        prior = prior.refit(r, noise, grid, rules, tuning.plain())
    error = grid.per_slice((fit.variance + fit.fitted * noise) / grid.size) + grid.between_pilots(
        X, prior.spectrum
    )
    var = direct.var.where(~grid.per_slice(power.any(1))[:, None, None], error[:, None])
    return Gaussian(grid.to_elements(x)[:, :, 0].mT, var)
