"""From the last layer's state to channels, their variances and their predicted errors."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.core.band import repeated
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.power import abs2, in_units
from risnet.core.problem import Problem
from risnet.estimators import error_bars
from risnet.estimators.held_out import Validation
from risnet.estimators.joint.antennas import at_antennas
from risnet.estimators.joint.band import BandGrid
from risnet.estimators.joint.faults.response import states_of
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.reduction import Reduced, Units
from risnet.estimators.joint.state import Model, State
from risnet.estimators.joint.tuning import Tuning

# A residual beyond this multiple of the expected one widens the error bars in proportion.
_USUAL_MISFIT = 1.3
# An estimate keeps this share of its amplitude, since zero could not be configured for.
_LEAST_SHRINKAGE = 0.05


def _share(error: Tensor, power: Tensor, grid: Grid | None) -> Tensor:
    """The NMSE of a posterior mean with that error and that power, over the slices that `grid` pools."""
    error, power = (x if grid is None else grid.pooled(x) for x in (error, power))
    return error / (error + power + 1e-30)


def _cascade_nmse(U: Tensor, U_var: Tensor, power: Tensor, link_var: Tensor, grid: Grid | None) -> Tensor:
    """(25): (B,) from the users (B, K, L) and, for each element, the link's power and variance (B, 1, L)."""
    error = U_var * power + link_var * (abs2(U) + U_var)
    return _share(error.sum(2), (power * abs2(U)).sum(2), grid).mean(1)


def rough_nmse(state: State, grid: Grid | None = None) -> Tensor:
    """(B,) the cascade's error within the layers' rows, for the stopping rule."""
    U, G = state.channels
    return _cascade_nmse(
        U, state.U_var[..., None], abs2(G).sum(1, True), state.G_var.sum(1)[:, None, None], grid
    )


def _smoothed(variance: Tensor) -> Tensor:
    """Few probes make single entries of (B, rows, L) noisy: keep the rows' means and common profile."""
    level = variance.mean(2, True)
    profile = variance.sum(1, True) + level.amax(1, True) + 1e-30
    return level * profile / profile.mean(2, True)


def in_problem_units(
    problem: Problem, units: Units, H: Tensor, U: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """H (B, M, L) and U (B, K, L) as H_RB and H_UR, and (B, 1, L) the factors that H was given.

    Without H_bar, those give each column a mean power of 1 and a real, non-negative first entry.
    """
    factor, first = torch.ones_like(H[:, :1]), H[:, :1] + 1e-15
    if problem.H_bar is None:
        sizes = (abs2(first) * (abs2(H).sum(1, True) + 1e-30)).clamp(min=1e-37)
        factor = in_units(first.conj() * sizes.rsqrt(), H.shape[1] ** 0.5 / units.H_RB)
    return {"H_RB": in_units(H * factor, units.H_RB), "H_UR": in_units((U / factor).mT, units.H_UR)}, factor


def spike_shrinkage(data: Reduced, noise: Tensor) -> Tensor:
    """(28): (B,) the share of the layers' fit that is signal, when Y alone chose their rows.

    Its strongest direction holds more noise than a fixed one would, and near the noise's edge little else.
    This is the optimal shrinkage of a spiked covariance, over the Wiener gain that the layers apply.
    """
    (_, M, T), rank = data.Y.shape, data.active.sum(1)
    excess, ratio = abs2(data.Z).sum((1, 2)) / (T * noise) - rank, (M - rank) / T
    excess = excess.maximum(ratio + 1e-6)
    return ((1 - ratio / excess).square() - 4 * ratio / excess.square()).clamp(min=_LEAST_SHRINKAGE**2).sqrt()


def fitting_of(model: Model, state: State) -> Tensor:
    """(29): (B S, V, 1) the factor on the probes' errors, which take the frequencies as known."""
    prior = state.prior.denoiser(state.extrinsic_var, model.grid)
    return repeated(1 + prior.fitted * prior.noise / prior.variance, len(state.misfit))[..., None]


def conclude(problem: Problem, model: Model, state: State, units: Units, tuning: Tuning) -> Estimate:
    """The channels in the problem's units, with the NMSE that their variances predict, as of one layer.

    All arguments hold the slices that are received at once: a block, or a band's subcarriers.
    """
    nominal, model = model.data.phases, state.distorted(model)
    data, grid, U = model.data, model.grid, state.channels[0]
    (H, missed, direct, faults), M, (_, K, L) = (
        at_antennas(model, state, problem.bs.shape, tuning),
        data.Y.shape[1],
        U.shape,
    )
    if data.H_bar is None and model.grid.slices == 1:
        U = U * spike_shrinkage(data, state.noise_var)[:, None, None]

    misfit = (state.misfit / _USUAL_MISFIT).clamp(min=1)[:, None, None]
    widening = tuning.caution * fitting_of(model, state) * misfit
    power, missed = abs2(H).sum(1, True), missed[:, None, None] / L
    unknown = (
        grid.between_pilots(data.X, state.prior.spectrum) if isinstance(grid, BandGrid) else 0 * state.U_var
    )
    unknown = pad(unknown, (0, state.G_var.shape[1]))[..., None]
    free = abs2(state.errors).mean(2) * widening + unknown
    predicted = {"cascade": _cascade_nmse(U, free[:, :K], power, free[:, K:].sum(1, True) + missed, grid)}
    variances = free if problem.H_bar is None else state.variances * widening + unknown
    U_var, H_var = _smoothed(variances[:, :K]), abs2(data.basis) @ _smoothed(variances[:, K:]) + missed / M
    if problem.H_bar is not None:
        predicted["H_RB"] = _share(H_var.sum((1, 2)), power.sum((1, 2)), grid)
        predicted["H_UR"] = _share(U_var.sum(2), abs2(U).sum(2), grid).mean(1)
    means, factor = in_problem_units(problem, units, H, U)
    channels = {
        "H_RB": Gaussian(means["H_RB"], in_units(H_var * abs2(factor), units.H_RB.square())),
        "H_UR": Gaussian(means["H_UR"], in_units((U_var / abs2(factor)).mT, units.H_UR.square())),
        "H_direct": Gaussian(
            in_units(direct.mean, units.H_direct), in_units(direct.var, units.H_direct.square())
        ),
    }
    # The layers' noise has a floor, so one that was given is reported as it was.
    noise, yes = state.noise_var * units.Y.square(), torch.ones_like(data.rough)
    noise = noise if problem.noise_var is None else problem.noise_var.to(noise).expand_as(noise).clone()
    bursts = faults.lost_slots & problem.Y.any(1) & problem.X.any(1)
    faults = faults._replace(
        lost_slots=faults.lost_slots & ~bursts, bursts=bursts, dc_offset=in_units(faults.dc_offset, units.Y)
    )
    if state.distortions:
        faults = faults._replace(element_states=states_of(nominal) * faults.element_response.any(1))
    return Estimate(channels, yes, yes.long(), ~yes, noise, predicted, faults=faults)


def with_test(problem: Problem, estimate: Estimate, test: Validation, rough: Tensor) -> Estimate:
    """`error_bars.corrected`, with the errors that any H_bar hides."""
    hidden = None if problem.H_bar is None else error_bars.hidden_factors(problem, estimate.H_RB.mean)
    return error_bars.corrected(estimate, test, rough, hidden)
