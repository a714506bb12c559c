"""GAMP (Rangan, 2011) for Y = A V B + N with a Bernoulli-Gaussian V and adaptive damping."""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.devices import looks_after
from risnet.core.estimate import Gaussian
from risnet.core.power import abs2
from risnet.core.trees import where
from risnet.estimators.message_passing import planes
from risnet.estimators.message_passing.damping import Control, damp
from risnet.estimators.message_passing.priors import Prior, posterior

# Variances that fall as fast as the means settle can lock in a wrong support at high SNR.
_VARIANCE_PACE = 0.3


class _State(NamedTuple):
    """The estimate with its damped copy, its prediction of Y, and the scaled residual."""

    mean: Tensor
    var: Tensor
    mean_bar: Tensor
    predicted: Tensor
    v_predicted: Tensor
    v_bar: Tensor
    residual: Tensor
    v_residual: Tensor


def gamp(
    Y: Tensor, A: Tensor, B: Tensor, noise: Tensor, prior: Prior, layers: int, tol: float
) -> tuple[Gaussian, Tensor, Tensor]:
    """Estimate V (draws, n, m) from Y (draws, M, T), A (draws|1, M, n) and B (draws|1, m, T).

    The operator is B^T kron A, which is never formed. `noise` is (draws, 1, 1).

    Returns:
        V's posterior, and per draw whether it converged and in how many iterations.
        A draw that ends up explaining Y worse than zero does returns its iterate of lowest cost.
    """
    A_power, B_power = abs2(A), abs2(B)
    mean = Y.new_zeros(len(Y), A.shape[2], B.shape[1])
    var = (prior.log_odds.sigmoid() * prior.tau)[:, 0].expand(mean.shape)
    v_predicted = A_power @ var @ B_power
    nothing = torch.zeros_like(Y)
    state = _State(mean, var, mean, nothing, v_predicted, v_predicted, nothing, v_predicted)
    control = Control.start("adaptive", noise.flatten())
    converged = torch.zeros(len(Y), dtype=torch.bool, device=Y.device)
    iterations = torch.zeros_like(converged, dtype=torch.int64)
    best, least_cost = state, torch.full_like(noise.flatten(), torch.inf)
    for done in range(1, layers + 1):
        step = control.step[:, None, None]
        variance_step = step.maximum(control.first[:, None, None])
        v_bar = damp(state.v_bar, state.v_predicted, variance_step)
        precision = 1 / (v_bar + noise)
        residual = (1 - step) * state.residual + step * precision * (
            Y - state.predicted + v_bar * state.residual
        )
        v_residual = damp(state.v_residual, precision, variance_step)
        mean_bar = (1 - step) * state.mean_bar + step * state.mean
        precision = A_power.mT @ v_residual @ B_power.mT
        weighted = precision * mean_bar + A.mH @ residual @ B.mH
        found = posterior(prior, planes.split(weighted), precision[:, :, None])
        mean, var = planes.join(found.mean), damp(state.var, found.var[:, :, 0], _VARIANCE_PACE * step)
        predicted, v_predicted = A @ mean @ B, A_power @ var @ B_power
        cost = found.divergence + ((abs2(Y - predicted) + v_predicted) / noise).sum((1, 2))

        accepted = control.accepts(cost) & ~converged
        settled = abs2(mean - state.mean).sum((1, 2)) < tol**2 * abs2(state.mean).sum((1, 2))
        proposal = _State(mean, var, mean_bar, predicted, v_predicted, v_bar, residual, v_residual)
        state, control = where(accepted, proposal, state), control.after(cost, accepted)
        best, least_cost = where(cost < least_cost, proposal, best), cost.fmin(least_cost)
        iterations, converged = iterations + ~converged, converged | (accepted & settled)
        if tol > 0 and looks_after(done) and bool(converged.all()):
            break
    diverged = abs2(Y - state.predicted).sum((1, 2)) > 2 * abs2(Y).sum((1, 2))
    state = where(diverged, best, state)
    return Gaussian(state.mean, state.var), converged & ~diverged, iterations
