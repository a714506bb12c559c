"""One iteration of Algorithm 1, as a pure function. This is the only statement of its equations.

Names follow the paper's Appendix B. Tensors are in the layout of `planes`. The Gaussian messages
e, b, c and d are held as a precision and a precision-weighted mean, which stay finite where the
paper's variances are infinite.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.estimators.message_passing.bases import Bases
from risnet.estimators.message_passing.damping import damp
from risnet.estimators.message_passing.planes import (
    abs2,
    adjoint_times,
    left_times,
    right_block,
    times,
    total,
)
from risnet.estimators.message_passing.priors import Prior, posterior, refit


class Model(NamedTuple):
    """What stays fixed while a normalised problem is iterated.

    Attributes:
        Y: (B, M, 2, T).  X: (B|1, 2K, 2T) block.  X_power: (B|1, K, T).  H_0: (B, M, 2, L').
        least_noise: (B, 1, 1, 1) the noise variance that rounding alone amounts to.
        learn_noise, learn_priors: whether EM updates them.
    """

    Y: Tensor
    X: Tensor
    X_power: Tensor
    H_0: Tensor
    bases: Bases
    least_noise: Tensor
    learn_noise: bool
    learn_priors: bool


class Output(NamedTuple):
    """s (B, M', 2, L') and g (B, L', 2, K), with their variances."""

    s: Tensor
    v_s: Tensor
    g: Tensor
    v_g: Tensor


class State(NamedTuple):
    """All that one iteration hands to the next. A `_bar` is the damped copy of a mean."""

    output: Output
    # Pilots, M x T and M x K. residual = Y - z X and v_zx = v_z |X|^2 also serve the cost.
    residual: Tensor
    v_zx: Tensor
    v_beta: Tensor
    gamma: Tensor
    v_gamma: Tensor
    z: Tensor
    z_bar: Tensor
    v_z: Tensor
    # Bilinear, M x K, M x L' and L' x K.
    v_p: Tensor
    v_onsager: Tensor
    xi: Tensor
    v_xi: Tensor
    w: Tensor
    w_bar: Tensor
    v_w: Tensor
    g_bar: Tensor
    # Calibration, M x L' and M' x L'.
    v_mu: Tensor
    alpha: Tensor
    v_alpha: Tensor
    s_bar: Tensor
    # Parameters, per draw.
    noise: Tensor
    prior_S: Prior
    prior_G: Prior


class Steps(NamedTuple):
    """The damping step of each stage, (B, 1, 1, 1)."""

    pilots: Tensor
    bilinear: Tensor
    calibration: Tensor


class Gains(NamedTuple):
    """Learned factors on single terms, (B, 1, 1, 1). Algorithm 1 has None, which stands for 1."""

    odds_S: Tensor | None = None
    tau_S: Tensor | None = None
    odds_G: Tensor | None = None
    tau_G: Tensor | None = None
    noise: Tensor | None = None
    onsager_beta: Tensor | None = None
    onsager_p: Tensor | None = None
    onsager_mu: Tensor | None = None
    onsager_b: Tensor | None = None
    onsager_c: Tensor | None = None
    innovation_b: Tensor | None = None
    innovation_c: Tensor | None = None
    innovation_d: Tensor | None = None
    v_g: Tensor | None = None
    v_w: Tensor | None = None
    v_s: Tensor | None = None


def _scaled(x: Tensor, gain: Tensor | None) -> Tensor:
    return x if gain is None else x * gain


def _adjusted(prior: Prior, odds: Tensor | None, tau: Tensor | None) -> Prior:
    return Prior(prior.log_odds if odds is None else prior.log_odds + odds.log(), _scaled(prior.tau, tau))


def initial_state(model: Model, s: Tensor, noise: Tensor, prior_S: Prior, prior_G: Prior) -> State:
    """The paper's initialisation around the random start s (B, M', 2, L')."""
    (B, M, _, T), K, L = model.Y.shape, model.X_power.shape[1], s.shape[3]

    def zeros(rows: int, columns: int) -> Tensor:
        return s.new_zeros(B, rows, 2, columns)

    def ones(rows: int, columns: int) -> Tensor:
        return s.new_ones(B, rows, 1, columns)

    w = model.H_0 + model.bases.apply(s)
    return State(
        Output(s, ones(s.shape[1], L), zeros(L, K), ones(L, K)),
        model.Y.clone(), times(ones(M, K), model.X_power), ones(M, T), zeros(M, T), ones(M, T),
        zeros(M, K), zeros(M, K), ones(M, K),
        ones(M, K), ones(M, K), zeros(M, K), ones(M, K), w, w.clone(), ones(M, L), zeros(L, K),
        ones(model.bases.A_B_power.shape[1], L), zeros(M, L), ones(M, L), s.clone(),
        noise, prior_S, prior_G,
    )  # fmt: skip


def layer(model: Model, old: State, steps: Steps, gains: Gains) -> tuple[State, Tensor, Tensor]:
    """Propose the next state.

    Returns:
        The proposal, its cost (B,), and how far the old iterate's W G lies from the pilots'
        message (B,). The cost can stay low while W G runs away; that distance cannot.
    """
    s, v_s, g, v_g = old.output
    least_var = torch.finfo(s.dtype).eps ** 2

    # Pilots: the message e that Y = Z X + N sends to Z.
    step = steps.pilots
    v_beta = damp(old.v_beta, old.v_zx, step)
    v_gamma = 1 / (v_beta + _scaled(old.noise, gains.noise))
    gamma = torch.addcmul(old.residual, _scaled(v_beta, gains.onsager_beta), old.gamma) * v_gamma
    noise = old.noise
    if model.learn_noise:
        misfit = abs2(gamma) * noise.square() + noise * v_beta * v_gamma
        noise = damp(noise, misfit.mean((1, 2, 3), keepdim=True), step).maximum(model.least_noise)
    gamma, v_gamma = damp(old.gamma, gamma, step), damp(old.v_gamma, v_gamma, step)
    z_bar = damp(old.z_bar, old.z, step)
    e_precision = times(v_gamma, model.X_power.mT)
    e_weighted = torch.addcmul(times(gamma, model.X.mT), e_precision, z_bar)

    # Bilinear: the message p that Z = W G sends to Z, and Z's posterior.
    step = steps.bilinear
    from_g = times(abs2(old.w), v_g[:, :, 0])
    from_w = times(old.v_w, torch.cat((abs2(g), v_g), 2).flatten(2)).unflatten(3, (2, -1))
    v_onsager = from_g + from_w[:, :, :, 0]
    v_p = damp(old.v_p, v_onsager + from_w[:, :, :, 1], step)
    v_onsager = damp(old.v_onsager, v_onsager, step)
    wg = times(old.w, right_block(g))
    p = torch.addcmul(wg, _scaled(v_onsager, gains.onsager_p), old.xi, value=-1)
    share = 1 / (1 + v_p * e_precision)
    xi = torch.addcmul(e_weighted, e_precision, p, value=-1) * share
    z = torch.addcmul(p, v_p, xi)
    v_z = damp(old.v_z, v_p * share, steps.pilots)
    xi, v_xi = damp(old.xi, xi, step), damp(old.v_xi, e_precision * share, step)

    # The messages b to G and c to W, both from this iteration's w and g.
    w_bar, g_bar = damp(old.w_bar, old.w, step), damp(old.g_bar, g, step)
    b_precision = left_times(abs2(w_bar)[:, :, 0].mT, v_xi)
    b_memory = b_precision - _scaled(left_times(old.v_w[:, :, 0].mT, v_xi), gains.onsager_b)
    b_weighted = torch.addcmul(_scaled(adjoint_times(w_bar, xi), gains.innovation_b), b_memory.relu(), g_bar)
    c_precision = times(v_xi, abs2(g_bar)[:, :, 0].mT)
    c_memory = c_precision - _scaled(times(v_xi, v_g[:, :, 0].mT), gains.onsager_c)
    c_innovation = _scaled(times(xi, right_block(g_bar).mT), gains.innovation_c)
    c_weighted = torch.addcmul(c_innovation, c_memory.relu(), w_bar)
    new_g = posterior(_adjusted(old.prior_G, gains.odds_G, gains.tau_G), b_weighted, b_precision)
    v_g = damp(v_g, _scaled(new_g.var, gains.v_g), step).clamp(min=least_var)

    # Calibration: W = H_0 + A_B S R gives W's posterior and the message d to S.
    step = steps.calibration
    v_mu = damp(old.v_mu, model.bases.spread(v_s), step)
    mu = torch.addcmul(model.H_0 + model.bases.apply(s), _scaled(v_mu, gains.onsager_mu), old.alpha, value=-1)
    share = 1 / (1 + v_mu * c_precision)
    alpha = torch.addcmul(c_weighted, c_precision, mu, value=-1) * share
    w = torch.addcmul(mu, v_mu, alpha)
    v_w = damp(old.v_w, _scaled(v_mu, gains.v_w) * share, steps.bilinear)
    alpha, v_alpha = damp(old.alpha, alpha, step), damp(old.v_alpha, c_precision * share, step)
    s_bar = damp(old.s_bar, s, step)
    d_precision = model.bases.gather(v_alpha)
    d_weighted = torch.addcmul(model.bases.adjoint(_scaled(alpha, gains.innovation_d)), d_precision, s_bar)
    new_s = posterior(_adjusted(old.prior_S, gains.odds_S, gains.tau_S), d_weighted, d_precision)
    v_s = damp(v_s, _scaled(new_s.var, gains.v_s), step).clamp(min=least_var)

    residual, v_zx = model.Y - times(z, model.X), times(v_z, model.X_power)
    cost = new_g.divergence + new_s.divergence + (total(residual.square()) + total(v_zx)) / noise.flatten()
    if model.learn_noise:
        cost = cost + v_zx.shape[1] * v_zx.shape[3] * (noise / model.least_noise).log().flatten()
    prior_S, prior_G = old.prior_S, old.prior_G
    if model.learn_priors:
        prior_S = Prior(*[damp(a, b, steps.calibration) for a, b in zip(prior_S, refit(new_s), strict=True)])
        prior_G = Prior(*[damp(a, b, steps.bilinear) for a, b in zip(prior_G, refit(new_g), strict=True)])
    state = State(
        Output(new_s.mean, v_s, new_g.mean, v_g),
        residual, v_zx, v_beta, gamma, v_gamma, z, z_bar, v_z,
        v_p, v_onsager, xi, v_xi, w, w_bar, v_w, g_bar,
        v_mu, alpha, v_alpha, s_bar,
        noise, prior_S, prior_G,
    )  # fmt: skip
    misfit = total(torch.addcmul(e_weighted, e_precision, wg, value=-1).square()) / total(
        e_precision.square()
    )
    return state, cost, misfit
