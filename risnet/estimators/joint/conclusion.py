"""From the last layer's state to channels, their variances and their predicted errors."""

from typing import Any

import torch
from torch import Tensor

from risnet.core.estimate import Gaussian
from risnet.core.power import abs2, in_units
from risnet.core.problem import Problem
from risnet.estimators import direct
from risnet.estimators.joint import link
from risnet.estimators.joint.adaptation import Pace
from risnet.estimators.joint.reduction import Reduced, Units
from risnet.estimators.joint.state import Model, State
from risnet.estimators.joint.system import Jacobian
from risnet.estimators.joint.waves import Filter, Shape, to_spectrum

# A residual beyond this multiple of the expected one widens the error bars in proportion.
_USUAL_MISFIT = 1.3
# Below this share of the reflection along the pilots, a direct path could be the reflection's error.
_FAINTEST_DIRECT = 3e-3
_LEAST_BELIEF = 0.05


def _share(error: Tensor, power: Tensor) -> Tensor:
    """The NMSE of a posterior mean with that error and that power."""
    return error / (error + power + 1e-30)


def _cascade_nmse(U: Tensor, U_var: Tensor, power: Tensor, link_var: Tensor) -> Tensor:
    """(B,) from the users (B, K, L) and, for each element, the link's power and variance (B, 1, L)."""
    error = U_var * power + link_var * (abs2(U) + U_var)
    return _share(error.sum(2), (power * abs2(U)).sum(2)).mean(1)


def rough_nmse(state: State) -> Tensor:
    """(B,) the cascade's error within the layers' rows, for the stopping rule."""
    U, G = state.point.tensor_split([state.U_var.shape[1]], 1)
    return _cascade_nmse(U, state.U_var[..., None], abs2(G).sum(1, True), state.G_var.sum(1)[:, None, None])


def reported_noise(problem: Problem, used: Tensor) -> Tensor:
    """(B,) the noise that was given, or else the layers' own, which has a floor."""
    return used if problem.noise_var is None else problem.noise_var.to(used).expand_as(used).clone()


def _smoothed(variance: Tensor) -> Tensor:
    """Few probes make single entries of (B, rows, L) noisy: keep the rows' means and common profile."""
    level = variance.mean(2, True)
    profile = variance.sum(1, True) + level.amax(1, True) + 1e-30
    return level * profile / profile.mean(2, True)


def _convention(H: Tensor) -> Tensor:
    """(B, 1, L) the factors that give each column of H unit norm and a real, non-negative first entry."""
    first = H[:, :1] + 1e-15
    return first.conj() * (abs2(first) * (abs2(H).sum(1, True) + 1e-30)).clamp(min=1e-37).rsqrt()


def by_convention(channels: dict[str, Gaussian]) -> dict[str, Gaussian]:
    """`channels`, with each element's factor as it is without H_bar."""
    (H, H_var), (U, U_var) = channels["H_RB"], channels["H_UR"]
    factor = _convention(H) * H.shape[1] ** 0.5
    return channels | {
        "H_RB": Gaussian(H * factor, H_var * abs2(factor)),
        "H_UR": Gaussian(U / factor.mT, U_var / abs2(factor).mT),
    }


def in_problem_units(model: Model, units: Units, H: Tensor, U: Tensor) -> tuple[dict[str, Tensor], Tensor]:
    """H (B, M, L) and U (B, K, L) as H_RB and H_UR, and (B, 1, L) the factors that H was given."""
    factor = _convention(H) if model.data.H_bar is None else torch.ones_like(H[:, :1])
    return {"H_RB": in_units(H * factor, units.H_RB), "H_UR": in_units((U / factor).mT, units.H_UR)}, factor


def _direct(model: Model, state: State, residual: Tensor, errors: Tensor) -> Gaussian:
    """H_direct (B, M, K): zero where none shows, and with NaN variances where none could.

    `errors` (B, M, n, T) are the probes' errors in the reflection.
    """
    data, rank = model.data, model.data.active.sum(1)
    outside = residual - data.basis @ (data.basis.mH @ residual)
    found = state.has_direct | direct.shows_outside(outside, rank, data.span, data.phases, state.noise)
    reflection = abs2((data.Y - residual) @ data.span).sum((1, 2))
    found = found & (abs2(residual @ data.span).sum((1, 2)) > _FAINTEST_DIRECT * reflection)
    sought, (mean, var) = direct.is_sought(data.span), direct.estimate(residual, data.X, state.noise, errors)
    return Gaussian(mean * (found & sought)[:, None, None], var.where(sought[:, None, None], torch.nan))


def _believed(data: Reduced, noise: Tensor) -> Tensor:
    """(B,) the share of the layers' fit that is signal, when Y alone chose their rows.

    Its strongest direction holds more noise than a fixed one would, and near the noise's edge little else.
    This is the optimal shrinkage of a spiked covariance, over the Wiener gain that the layers apply.
    """
    (_, M, T), rank = data.Y.shape, data.active.sum(1)
    excess, ratio = abs2(data.Z).sum((1, 2)) / (T * noise) - rank, (M - rank) / T
    excess = excess.maximum(ratio + 1e-6)
    return ((1 - ratio / excess).square() - 4 * ratio / excess.square()).clamp(min=_LEAST_BELIEF**2).sqrt()


def conclude(
    model: Model, state: State, units: Units, bs_shape: Shape, pace: Pace, prior: Any = None
) -> tuple[dict[str, Gaussian], dict[str, Tensor]]:
    """The channels in the problem's units, and the NMSE (B,) that their variances predict.

    `prior` is the filter of `state`, if that is no plain `Filter`.
    """
    data, shape = model.data, model.shape
    (_, M, _), (_, K, _), L = data.Y.shape, data.X.shape, state.point.shape[2]
    jacobian = Jacobian(data, state.point, shape)
    U, P = jacobian.U, jacobian.P
    residual = data.Y - link.layers_link(model, state) @ P
    spread = jacobian(to_spectrum(state.errors, shape))
    H_direct = _direct(
        model, state, residual, (data.basis @ spread.flatten(2)).unflatten(2, spread.shape[2:])
    )
    H, missed = link.whole_link(model, state, P, residual - H_direct.mean @ data.X, bs_shape, pace)
    if data.H_bar is None and not model.together:
        U = U * _believed(data, state.noise)[:, None, None]

    # The probes take the waves' frequencies as known, and the model as right.
    prior = prior or Filter(state.prior, state.seen_var, shape)
    widening = (1 + prior.frequency_freedom * state.seen_var / prior.variance)[..., None]
    widening = widening * (state.misfit / _USUAL_MISFIT).clamp(min=1)[:, None, None]
    free = abs2(state.errors).mean(2) * widening
    power, missed = abs2(H).sum(1, True), missed[:, None, None] / L
    predicted = {"cascade": _cascade_nmse(U, free[:, :K], power, free[:, K:].sum(1, True) + missed)}

    variances = free if data.H_bar is None else state.variances * widening
    U_var, H_var = _smoothed(variances[:, :K]), abs2(data.basis) @ _smoothed(variances[:, K:]) + missed / M
    if data.H_bar is not None:
        predicted["H_RB"] = _share(H_var.sum((1, 2)), power.sum((1, 2)))
        predicted["H_UR"] = _share(U_var.sum(2), abs2(U).sum(2)).mean(1)
    means, factor = in_problem_units(model, units, H, U)
    channels = {
        "H_RB": Gaussian(means["H_RB"], in_units(H_var * abs2(factor), units.H_RB.square())),
        "H_UR": Gaussian(means["H_UR"], in_units((U_var / abs2(factor)).mT, units.H_UR.square())),
        "H_direct": Gaussian(
            in_units(H_direct.mean, units.H_direct), in_units(H_direct.var, units.H_direct.square())
        ),
    }
    return channels, predicted
