"""One layer of the joint estimator, as a pure function.

A layer solves the linearised problem for the data and, with the same steps, for a few simulated draws
of its own model: the probes. Their errors say how far the solution can be believed, whatever the pilots.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risnet.core.power import abs2
from risnet.estimators import direct
from risnet.estimators.joint import factors, solvers
from risnet.estimators.joint.adaptation import Pace, refit
from risnet.estimators.joint.reduction import LEAST_NOISE, Reduced
from risnet.estimators.joint.state import Model, State
from risnet.estimators.joint.system import Jacobian, Noise
from risnet.estimators.joint.waves import Filter, Prior, Shape, to_elements, to_spectrum

# So many first layers refit the priors twice. In later ones that would overshoot.
_EAGER_LAYERS = 3
# For conjugate gradients this share of the users' error counts as noise, which bounds the condition number.
_SOFTENING = 0.005
# The most power of the cascade, as a multiple of what Y's power suggests.
_MOST_POWER = 10.0


class Tuning(NamedTuple):
    """A layer's learnable numbers.

    Attributes:
        step: the share of the solution's move that is taken.
        doubt: factor on the product of the two channels' errors, which counts as noise.
        balance: factor on `factors.balancing_force`.
    """

    step: Tensor
    doubt: Tensor
    balance: Tensor
    pace: Pace


UNTRAINED = {
    "step": 1.0, "doubt": 1.0, "balance": 1.0,
    "turn": 0.55, "neighbours": 4.0, "flat": 0.3, "common": 6.0, "wave_gain": 1.0, "background_gain": 0.9,
}  # fmt: skip


class Family(NamedTuple):
    """A kind of prior: its `Filter`, and its update, which is called as `_refit` is."""

    filter: Callable[[Any, Tensor, Shape], Any]
    refit: Callable[[Any, Tensor, Tensor, Model, Pace, Tensor], Any]


def _refit(prior: Prior, seen: Tensor, noise: Tensor, model: Model, pace: Pace, adapting: Tensor) -> Prior:
    return refit(prior, seen, noise, model.shape, model.rules, pace).where(adapting, prior)


ONE_BLOCK = Family(Filter, _refit)


def tunings_of(like: Tensor, factors: Tensor) -> list[Tuning]:
    """For each row of `factors`, the untrained numbers times it, typed and placed as `like`."""
    rows = like.new_tensor(list(UNTRAINED.values())) * factors.to(like)
    layers = (dict(zip(UNTRAINED, row.unbind(), strict=True)) for row in rows)
    return [Tuning(pace=Pace(**{name: x.pop(name) for name in Pace._fields}), **x) for x in layers]


def tuning_of(like: Tensor) -> Tuning:
    """The untrained numbers."""
    return tunings_of(like, like.new_ones(1, 1))[0]


def _beside(data: Tensor, probes: Tensor) -> Tensor:
    """The data's (B, rows, columns) and the probes' (B, rows, n, columns), as 1 + n right-hand sides."""
    return torch.cat((data[:, :, None], probes), 2)


def _noise(model: Model, state: State, doubt: Tensor) -> tuple[Noise, Tensor]:
    """The noise, the direct path and the product of the channels' errors; and that path's variance (B,).

    The product is large at first, so the fit tightens only as fast as the channels are learned.
    """
    data = model.data
    unknown = (state.U_var[..., None] * abs2(data.X)).sum(1, True) * abs2(data.phases).sum(1, True)
    (_, K, T), link = data.X.shape, doubt * state.G_var
    # A trace of a direct path stays, from which it can grow.
    trace = torch.full_like(state.noise, 1e-2 / T)
    if not model.factorises:
        # Patterns with a mean, such as on/off, measure K directions far better than all the others.
        link, trace = link + _SOFTENING * data.row_powers, trace + abs2(data.phases.mean(2)).mean(1) / K
    each = state.noise[:, None, None] + link[..., None] * unknown
    slots = (each * data.active[..., None]).sum(1)
    slots = slots / slots.mean(1, True)
    rows = 1 / (slots[:, None] / each).mean(2)
    level = (rows * data.active).sum(1) / data.active.sum(1)
    share = (state.direct.minimum(data.most_direct) / level).maximum(trace) * direct.is_sought(data.span)
    return Noise(data, rows, slots, share), share * level


def _force(model: Model, state: State, energy: Tensor) -> Tensor:
    """(B, V, L) `factors.balancing_force`, from each vector's `energy` (B, V, 1 + n) under its prior."""
    # The data's own energy balances the priors exactly, but it is unbounded where a prior is wrong.
    freedom = energy[..., 0].minimum(1.5 * energy[..., 1:].mean(-1)) * model.present
    # A vector informs the other channel only through entries of Z that it does not use up itself.
    leftover = state.leftover / (state.leftover.sum((1, 2), True) + 1e-30)
    weights = torch.cat((abs2(model.data.X) @ leftover.sum(1)[..., None], leftover.sum(2, True)), 1)
    variances = state.variances.mean(2, True)
    return factors.balancing_force(state.point, state.U_var.shape[1], weights, variances, freedom)


def _solve(
    model: Model, old: State, jacobian: Jacobian, noise: Noise, prior: Filter, balance: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The data's move from the present point, beside the probes' errors.

    Returns:
        Those spectra and C^-1 times their estimates, (B, V, 1 + n, L) each; the move's change of Z
        (B, R, T); and the weighted residuals (B, R, 1 + n, T).
    """
    data, probes, shape = model.data, model.probes, model.shape
    simulated = prior.sample(probes.waves, probes.background) * model.present[..., None, None]
    base = _beside(to_spectrum(old.point - model.centre, shape), simulated)
    residual = _beside(data.Z - jacobian.G @ jacobian.P, noise.sample(probes.slots, probes.direct))
    guess, score = prior(old.seen + _beside(torch.zeros_like(old.point), simulated))
    force = balance * _force(model, old, (guess.conj() * score).real.sum(-1))
    force = _beside(to_spectrum(force, shape), torch.zeros_like(simulated))
    equations = solvers.Equations(jacobian, noise, prior, residual, base, force)
    if model.factorises:
        x, score = solvers.by_factorising(equations)
    else:
        x, score = solvers.by_gradients(equations, guess - base, score, model.together, steps)
    changes = jacobian(x)
    return x, score, changes[:, :, 0], noise.weigh(residual - changes)


def _seen_variance(model: Model, prior: Filter, errors: Tensor, scores: Tensor) -> Tensor:
    """(B, V) the white noise under which `prior` would have the probes' `errors` and `scores`.

    More noise raises the first and lowers the second, so that their ratio is proportional to it.
    """
    found = (model.pooled(abs2(errors).sum((2, 3))) + 1e-20) / (
        model.pooled(abs2(scores).sum((2, 3))) + 1e-10
    )
    ratio, ceiling = found * prior.precision.sum(-1) / prior.variance, model.rules.ceiling[..., 0]
    new = (prior.noise * ratio.clamp(1e-4, 1e3)).clamp(1e-13 * ceiling, 1e3 * errors.shape[3] * ceiling)
    return torch.where(model.pooled(model.present) > 0, new, prior.noise)


def _bounded(data: Reduced, point: Tensor) -> Tensor:
    """`point`, scaled down if its cascade is far stronger than Y allows. Unseen directions could run away."""
    users, link = abs2(point).tensor_split([data.X.shape[1]], 1)
    power = (users * link.sum(1, True)).mean((1, 2)) / data.user_powers.mean(1)
    return point * (power / _MOST_POWER).clamp(min=1)[:, None, None] ** -0.25


def layer(
    model: Model,
    old: State,
    tuning: Tuning,
    index: int,
    family: Family = ONE_BLOCK,
    steps: int = solvers.STEPS,
) -> State:
    """Solve for both channels under the present priors, then refit the priors, the noise and the direct path.

    The first layer, of `index` 0, has no users yet, and so learns nothing of the link.
    `steps` are those of conjugate gradients.
    """
    data, shape, first = model.data, model.shape, index == 0
    jacobian, prior = Jacobian(data, old.point, shape), family.filter(old.prior, old.seen_var, shape)
    U, G, (_, K, L) = jacobian.U, jacobian.G, jacobian.U.shape
    noise, direct_var = _noise(model, old, tuning.doubt)
    balance = tuning.balance * (data.anchored[:, None, None] & (not first))
    x, score, moved, innovations = _solve(model, old, jacobian, noise, prior, balance, steps)
    move, errors = to_elements(x[:, :, 0], shape), to_elements(x[:, :, 1:], shape)
    if not first:
        drift = factors.drift(U, G, move, None if data.H_bar is None else model.centre[:, K:], model.together)
        move = move - drift * data.anchored[:, None, None] * torch.cat((-U, G), 1)

    seen_var = _seen_variance(model, prior, x[:, :, 1:], score[:, :, 1:])
    seen = _beside(to_spectrum(old.point + move - model.centre, shape), x[:, :, 1:])
    seen, fitted = seen + seen_var[..., None, None] * score, old.prior
    is_user, anchored = model.rules.groups[:, 0] > 0, data.anchored[:, None]
    informed = is_user if first else model.present > 0
    moving, adapting = informed & (anchored | is_user), informed & anchored
    for _ in range(2 if index < _EAGER_LAYERS else 1):
        fitted = family.refit(fitted, seen[:, :, :1], seen_var, model, tuning.pace, adapting)

    free, strength = factors.without_factors(U, G, errors), abs2(G).sum(1, True) + 1e-20
    U_var, G_var = abs2(free).mean(2).tensor_split([K], 1)
    leftover = abs2(innovations[:, :, 1:]).mean(2)
    misfit = abs2(innovations[:, :, 0]).sum((1, 2)) / (leftover.sum((1, 2)) + 1e-30)
    learned = (old.noise * misfit.clamp(0.1, 10)).clamp(min=LEAST_NOISE[move.dtype] * K * L)
    direct_var, has_direct = direct.refit(direct_var, innovations, moved, data.X, data.active.sum(1))
    point = factors.moved(U, G, tuning.step * move * moving[..., None], old.U_var[..., None], model.together)
    return State(
        point=_bounded(data, point),
        prior=fitted,
        seen=seen,
        seen_var=seen_var,
        errors=free,
        variances=abs2(errors).mean(2),
        leftover=leftover,
        misfit=misfit,
        U_var=(U_var * strength).sum(2) / strength.sum(2),
        G_var=old.G_var if first else G_var.mean(2),
        noise=torch.where(data.rough, learned, old.noise),
        direct=direct_var,
        has_direct=has_direct & (old.direct.minimum(data.most_direct) > 0),
    )
