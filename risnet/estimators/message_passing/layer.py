"""One iteration of Algorithm 1, as pure functions. This is the only statement of its equations.

Numbers in brackets are the equations of the paper's Appendix B. Tensors are in the layout of `planes`,
and `addcmul(a, b, c, value=v)` is a + v b c. Two things are not in the paper: `damp`, and the lines
with `_learned`, which do nothing in the untrained module.
"""

from typing import NamedTuple

import torch
from torch import Tensor, addcmul

from risnet.estimators.message_passing.damping import damp
from risnet.estimators.message_passing.planes import (
    adjoint_times,
    left_times,
    right_block,
    squared,
    times,
    total,
)
from risnet.estimators.message_passing.priors import Posterior, Prior, posterior, refit
from risnet.estimators.message_passing.state import (
    Calibration,
    Gains,
    Model,
    Output,
    Pilots,
    Product,
    State,
    Steps,
)


class Message(NamedTuple):
    """CN(mean, v) as mean / v and 1 / v, which stay finite where the paper's v is infinite."""

    weighted: Tensor
    precision: Tensor


def _learned(x: Tensor, gain: Tensor | None) -> Tensor:
    return x if gain is None else x * gain


def _learned_prior(prior: Prior, odds: Tensor | None, tau: Tensor | None) -> Prior:
    return Prior(prior.log_odds if odds is None else prior.log_odds + odds.log(), _learned(prior.tau, tau))


def _pilots_to_z(model: Model, old: State, step: Tensor, gains: Gains) -> tuple[Message, Pilots, Tensor]:
    """The message e that Y = Z X + N sends to Z; its memory; and the noise, which EM may update."""
    before, noise = old.pilots, old.noise
    v_beta = damp(before.v_beta, old.v_zx, step)  # (50a)
    tau_N, onsager = _learned(noise, gains.noise), _learned(v_beta, gains.onsager_beta)
    v_gamma = 1 / (v_beta + tau_N)  # (49a)
    gamma = addcmul(old.residual, onsager, before.gamma) * v_gamma  # (49b), (50b)
    if model.learn_noise:
        misfit = squared(gamma) * noise.square() + noise * v_beta * v_gamma
        noise = damp(noise, misfit.mean((1, 2, 3), keepdim=True), step).maximum(model.least_noise)
    new = Pilots(
        v_beta=v_beta,
        gamma=damp(before.gamma, gamma, step),
        v_gamma=damp(before.v_gamma, v_gamma, step),
        z_bar=damp(before.z_bar, old.product.z, step),
    )
    precision = times(new.v_gamma, model.X_power.mT)  # (49c)
    return (
        Message(addcmul(times(new.gamma, model.X.mT), precision, new.z_bar), precision),
        new,
        noise,
    )  # (49d)


def _update_z(old: State, e: Message, steps: Steps, gains: Gains) -> tuple[Product, Tensor]:
    """Z's posterior, from e and the message p that Z = W G sends; and the plain product W G."""
    before, step = old.product, steps.bilinear
    w, v_w, g, v_g = old.calibration.w, old.calibration.v_w, old.output.g, old.output.v_g
    from_w = times(v_w, torch.cat((squared(g), v_g), 2).flatten(2)).unflatten(3, (2, -1))
    v_onsager = times(squared(w), v_g[:, :, 0]) + from_w[:, :, :, 0]
    v_p = damp(before.v_p, v_onsager + from_w[:, :, :, 1], step)  # (56a)
    v_onsager = damp(before.v_onsager, v_onsager, step)
    onsager = _learned(v_onsager, gains.onsager_p)
    wg = times(w, right_block(g))
    p = addcmul(wg, onsager, before.xi, value=-1)  # (56b)
    share = 1 / (1 + v_p * e.precision)
    xi = addcmul(e.weighted, e.precision, p, value=-1) * share  # (54b)
    new = Product(
        v_p=v_p,
        v_onsager=v_onsager,
        z=addcmul(p, v_p, xi),  # (48d)
        v_z=damp(before.v_z, v_p * share, steps.pilots),  # (48c)
        xi=damp(before.xi, xi, step),
        v_xi=damp(before.v_xi, e.precision * share, step),  # (54a)
    )
    return new, wg


def _product_to_g(product: Product, w: Tensor, v_w: Tensor, g: Tensor, gains: Gains) -> Message:
    """The message b that Z = W G sends to G."""
    precision = left_times(squared(w)[:, :, 0].mT, product.v_xi)  # (53a)
    onsager = left_times(v_w[:, :, 0].mT, product.v_xi)
    innovation = adjoint_times(w, product.xi)
    onsager, innovation = _learned(onsager, gains.onsager_b), _learned(innovation, gains.innovation_b)
    return Message(addcmul(innovation, (precision - onsager).relu(), g), precision)  # (53b)


def _product_to_w(product: Product, g: Tensor, v_g: Tensor, w: Tensor, gains: Gains) -> Message:
    """The message c that Z = W G sends to W."""
    precision = times(product.v_xi, squared(g)[:, :, 0].mT)  # (53c)
    onsager = times(product.v_xi, v_g[:, :, 0].mT)
    innovation = times(product.xi, right_block(g).mT)
    onsager, innovation = _learned(onsager, gains.onsager_c), _learned(innovation, gains.innovation_c)
    return Message(addcmul(innovation, (precision - onsager).relu(), w), precision)  # (53d)


def _update_w(model: Model, old: State, c: Message, steps: Steps, gains: Gains) -> Calibration:
    """W's posterior, from c and the message that W = H_0 + A_B S R sends. Here mu includes H_0."""
    before, step = old.calibration, steps.calibration
    v_mu = damp(before.v_mu, model.bases.spread(old.output.v_s), step)  # (61a)
    onsager, v_prior = _learned(v_mu, gains.onsager_mu), _learned(v_mu, gains.v_w)
    mu = addcmul(model.H_0 + model.bases.apply(old.output.s), onsager, before.alpha, value=-1)  # (61b)
    share = 1 / (1 + v_mu * c.precision)
    alpha = addcmul(c.weighted, c.precision, mu, value=-1) * share  # (62b)
    return Calibration(
        v_mu=v_mu,
        w=addcmul(mu, v_mu, alpha),  # (63b)
        v_w=damp(before.v_w, v_prior * share, steps.bilinear),  # (63a)
        alpha=damp(before.alpha, alpha, step),
        v_alpha=damp(before.v_alpha, c.precision * share, step),  # (62a)
    )


def _calibration_to_s(model: Model, calibration: Calibration, s: Tensor, gains: Gains) -> Message:
    """The message d that W = H_0 + A_B S R sends to S."""
    alpha = _learned(calibration.alpha, gains.innovation_d)
    precision = model.bases.gather(calibration.v_alpha)  # (61c)
    return Message(addcmul(model.bases.adjoint(alpha), precision, s), precision)  # (61d)


def _variance(before: Tensor, found: Posterior, step: Tensor, gain: Tensor | None) -> Tensor:
    return damp(before, _learned(found.var, gain), step).clamp(min=torch.finfo(before.dtype).eps ** 2)


def _refitted(prior: Prior, found: Posterior, step: Tensor) -> Prior:
    return Prior(*[damp(old, new, step) for old, new in zip(prior, refit(found), strict=True)])


def layer(model: Model, old: State, steps: Steps, gains: Gains) -> tuple[State, Tensor, Tensor]:
    """Propose the next state, in the four steps of Algorithm 1: Z, G, W and S.

    Returns:
        The proposal, its cost (B,), and how far the old iterate's W G lies from the pilots'
        message (B,). The cost can stay low while W G runs away; that distance cannot.
    """
    s, v_s, g, v_g = old.output
    prior_S = _learned_prior(old.prior_S, gains.odds_S, gains.tau_S)
    prior_G = _learned_prior(old.prior_G, gains.odds_G, gains.tau_G)

    e, pilots, noise = _pilots_to_z(model, old, steps.pilots, gains)
    product, wg = _update_z(old, e, steps, gains)

    w_bar, g_bar = damp(old.w_bar, old.calibration.w, steps.bilinear), damp(old.g_bar, g, steps.bilinear)
    b = _product_to_g(product, w_bar, old.calibration.v_w, g_bar, gains)
    c = _product_to_w(product, g_bar, v_g, w_bar, gains)
    G = posterior(prior_G, b.weighted, b.precision)  # (55)
    v_g = _variance(v_g, G, steps.bilinear, gains.v_g)

    calibration = _update_w(model, old, c, steps, gains)

    s_bar = damp(old.s_bar, s, steps.calibration)
    d = _calibration_to_s(model, calibration, s_bar, gains)
    S = posterior(prior_S, d.weighted, d.precision)  # (64)
    v_s = _variance(v_s, S, steps.calibration, gains.v_s)

    residual, v_zx = model.Y - times(product.z, model.X), times(product.v_z, model.X_power)
    cost = G.divergence + S.divergence + (total(residual.square()) + total(v_zx)) / noise.flatten()
    if model.learn_noise:
        cost = cost + v_zx.shape[1] * v_zx.shape[3] * (noise / model.least_noise).log().flatten()
    state = State(
        output=Output(s=S.mean, v_s=v_s, g=G.mean, v_g=v_g),
        pilots=pilots,
        product=product,
        calibration=calibration,
        w_bar=w_bar,
        g_bar=g_bar,
        s_bar=s_bar,
        residual=residual,
        v_zx=v_zx,
        noise=noise,
        prior_S=_refitted(old.prior_S, S, steps.calibration) if model.learn_priors else old.prior_S,
        prior_G=_refitted(old.prior_G, G, steps.bilinear) if model.learn_priors else old.prior_G,
    )
    misfit = total(addcmul(e.weighted, e.precision, wg, value=-1).square()) / total(e.precision.square())
    return state, cost, misfit
