"""One layer of the joint estimator, as a pure function. Equation numbers are those of docs/method.md.

A layer solves the linearised problem for the data and, with the same steps, for a few simulated draws
of its own model: the probes. Their errors say how far the solution can be believed, whatever the pilots.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.core.power import abs2
from risnet.estimators.joint import ambiguity, solvers
from risnet.estimators.joint.denoisers import Denoiser
from risnet.estimators.joint.faults.distortions import no_distortions
from risnet.estimators.joint.faults.evidence import Distortion, Evidence, precisions_of, signals_of
from risnet.estimators.joint.measurement import Operator
from risnet.estimators.joint.noise import Covariance, misfit_of
from risnet.estimators.joint.state import Model, State
from risnet.estimators.joint.tuning import Rules, Tuning

# So many first layers refit the priors twice. In later ones that would overshoot.
_EAGER_LAYERS = 3
# For conjugate gradients this share of the users' error counts as noise, which bounds the condition number.
# A band has far more unknowns for each measurement.
_SOFTENING, _BAND_SOFTENING = 0.005, 0.05
# The data's degrees of freedom run away where a prior is wrong: at most this multiple of the probes' counts.
_MOST_FREEDOM = 1.5
# The most power of the cascade, as a multiple of what Y's power suggests.
_MOST_POWER = 10.0


def _beside(data: Tensor, probes: Tensor) -> Tensor:
    """The data's (B, rows, columns) and the probes' (B, rows, n, columns), as 1 + n right-hand sides."""
    return torch.cat((data[:, :, None], probes), 2)


def product_of_errors(model: Model, state: State, link: Tensor) -> Tensor:
    """(B S, R, T) the variance of what the users' errors send through rows of variance `link` (B S, R)."""
    users = (state.U_var[..., None] * abs2(model.data.X)).sum(1, True) * model.patterns.energies
    return link[..., None] * users


def noise_of(model: Model, state: State, tuning: Tuning) -> Covariance:
    """With the linearisation's error (7). It is large at first, so the fit tightens by degrees."""
    softening = 0 if model.factorises else _BAND_SOFTENING if model.grid.simultaneous else _SOFTENING
    link = tuning.linearisation_gain * state.G_var + softening * model.data.row_powers
    return Covariance(model.data, state.noise, product_of_errors(model, state, link), model.kept)


def guessed(model: Model, old: State, prior: Denoiser) -> tuple[Tensor, Tensor, Tensor]:
    """The probes' draws of `prior`; and a first guess at the solution and its score, (B, V, 1 + n, N)."""
    simulated = prior.sample(model.probes.waves, model.probes.bins) * model.present[..., None, None]
    return simulated, *prior(old.extrinsic + pad(simulated, (0, 0, 1, 0)))


def tilt_of(model: Model, state: State, guess: Tensor, score: Tensor) -> Tensor:
    """(9) as spectra (B, V, N), from each vector's energy under its prior, as `guessed`."""
    data, grid, energies = model.data, model.grid, (guess.conj() * score).real.sum(-1)
    freedom = energies[..., 0].minimum(_MOST_FREEDOM * energies[..., 1:].mean(-1)) * model.present
    # A vector informs the other channel only through entries of Z that it does not use up itself.
    leftover = abs2(state.innovations[:, :, 1:]).mean(2)
    leftover = leftover / (leftover.sum((1, 2), True) + 1e-30)
    weights = torch.cat((abs2(data.X) @ leftover.sum(1)[..., None], leftover.sum(2, True)), 1)
    variances, freedom = state.variances.mean(2, True), grid.per_slice(freedom / grid.slices)
    gradient = ambiguity.log_det_gradient(state.mean, data.X.shape[1], weights, variances, freedom)
    return grid.to_spectrum(gradient * data.anchored[:, None, None])


def mode(
    model: Model, equations: solvers.Equations, guess: Tensor, score: Tensor, tuning: Tuning
) -> tuple[Tensor, Tensor, Tensor]:
    """The solution of `equations` and its score, from a `guess` at base + x. Last is residual - J x."""
    if model.factorises:
        x, score = solvers.by_factorising(equations)
        return x, score, equations.left(x)
    operator, _, prior, grid, _, base, tilt = equations
    more = prior(ambiguity.toward_priors(operator.U, operator.G, tilt - score, prior.precision, grid))
    return solvers.by_gradients(
        equations, guess - base + more[0], score + more[1], tuning.solver_steps, tuning.negligible
    )


def solve(
    model: Model, old: State, operator: Operator, noise: Covariance, prior: Denoiser, tuning: Tuning
) -> tuple[Tensor, Tensor, Tensor]:
    """(10) and (11): the data's move from the present mean, beside the probes' errors.

    Returns:
        Those spectra and their scores, (B, V, 1 + n, N) each; and the weighted residuals (B S, R, 1 + n, T).
    """
    grid, (simulated, guess, score) = model.grid, guessed(model, old, prior)
    base = _beside(grid.to_spectrum(old.mean - model.centre), simulated)
    measured = _beside(model.data.Z, noise.sample(model.probes.slots, model.probes.signatures))
    tilt = _beside(tuning.log_det_gain * tilt_of(model, old, guess, score), torch.zeros_like(simulated))
    equations = solvers.Equations(operator, noise, prior, grid, measured, base, tilt)
    x, score, left = mode(model, equations, guess, score, tuning)
    return x, score, noise.weigh(left)


def at_fixed_scale(model: Model, old: State, move: Tensor) -> Tensor:
    """`move` (B S, V, L) without its `ambiguity.common_factor`."""
    data, grid, (U, G) = model.data, model.grid, old.channels
    H_bar = None if data.H_bar is None and not grid.simultaneous else model.centre[:, U.shape[1] :]
    return move - ambiguity.common_factor(U, G, move, H_bar, grid) * data.anchored[:, None, None]


def extrinsic_of(model: Model, channels: Tensor, errors: Tensor, score: Tensor, variance: Tensor) -> Tensor:
    """(13): `State.extrinsic`, from the solution's `channels`, the probes' `errors` and each `score`."""
    grid, data = model.grid, model.data
    extrinsic = _beside(grid.to_spectrum(channels - model.centre), errors) + variance[..., None, None] * score
    if grid.simultaneous and data.H_bar is None:
        return ambiguity.without_common_factor(extrinsic, data.X.shape[1])
    return extrinsic


def extrinsic_variance(model: Model, prior: Denoiser, errors: Tensor, scores: Tensor) -> Tensor:
    """(12): (B, V) the white noise under which `prior` would have the probes' `errors` and `scores`.

    More noise raises the first and lowers the second, so that their ratio is proportional to it.
    The bounds only keep single precision finite, where the pilots say nothing or there is no noise.
    """
    found = (abs2(errors).sum((2, 3)) + 1e-20) / (abs2(scores).sum((2, 3)) + 1e-10)
    ratio, ceiling = found * prior.precision.sum(-1) / prior.variance, model.rules.ceiling[..., 0]
    new = (prior.noise * ratio.clamp(1e-4, 1e3)).clamp(1e-13 * ceiling, 1e3 * errors.shape[3] * ceiling)
    return torch.where(model.present > 0, new, prior.noise)


def bounded(model: Model, mean: Tensor) -> Tensor:
    """(21): `mean`, scaled down if its cascade is far stronger than Y allows. Unseen parts run away."""
    users, link = abs2(mean).tensor_split([model.data.X.shape[1]], 1)
    power = (users * link.sum(1, True)).mean((1, 2)) / model.data.user_powers.mean(1)
    return mean * (power / _MOST_POWER).clamp(min=1)[:, None, None] ** -0.25


def moved(model: Model, old: State, move: Tensor, rules: Rules) -> Tensor:
    """(20), (21): the channels after `move`. A row whose prior is held stays where it is."""
    U, G = old.channels
    move = move * model.grid.per_slice(rules.adapting | (rules.groups[:, 0] > 0))[..., None]
    return bounded(model, ambiguity.stepped(U, G, move, old.U_var, model.grid))


def as_seen(U_var: Tensor, G: Tensor) -> Tensor:
    """(22b): (B S, K) the mean of the users' variances (B S, K, L), weighted by the link's power."""
    power = abs2(G).sum(1, True) + 1e-20
    return (U_var * power).sum(2) / power.sum(2)


@torch.no_grad()
def refitted(model: Model, state: State, final: bool = False) -> dict[str, Distortion]:
    """(39): the distortions of `state`, after one step each. If it has none, each starts from zero."""
    real, innovations, kept = state.distorted(model), state.innovations, model.kept
    data, operator = real.data, real.operator(state.mean)
    signals = signals_of(data, operator, kept, state.noise["direct"].variance > 0)
    precision, power = precisions_of(innovations, kept)
    errors = state.U_var / (state.U_var + abs2(operator.U).mean(2) + 1e-30)
    evidence = Evidence(
        data,
        model.data.phases,
        model.grid,
        operator,
        signals,
        innovations[:, :, 0],
        precision,
        power,
        errors,
        final,
    )
    return {
        name: part.refit(evidence) for name, part in (state.distortions or no_distortions(data.X)).items()
    }


def layer(model: Model, old: State, tuning: Tuning, index: int) -> State:
    """Solve for both channels under the present priors and noise, and then refit those.

    The first layer, of `index` 0, has no users yet, and so learns nothing of the link.
    """
    nominal, model = model, old.distorted(model)
    data, grid, first = model.data, model.grid, index == 0
    operator = Operator(data, old.mean, model.patterns, model.strong)
    prior = old.prior.denoiser(old.extrinsic_var, grid)
    (U, G), K = old.channels, data.X.shape[1]
    noise = noise_of(model, old, tuning)
    tilting = tuning._replace(log_det_gain=tuning.log_det_gain * (not first))
    x, score, innovations = solve(model, old, operator, noise, prior, tilting)
    move, errors = grid.to_elements(x[:, :, 0]), grid.to_elements(x[:, :, 1:])
    move = move if first else at_fixed_scale(model, old, move)

    extrinsic_var = extrinsic_variance(model, prior, x[:, :, 1:], score[:, :, 1:])
    extrinsic = extrinsic_of(model, old.mean + move, x[:, :, 1:], score, extrinsic_var)
    is_user = model.rules.groups[:, 0] > 0
    rules, fitted = model.rules._replace(adapting=model.rules.adapting & (is_user | (not first))), old.prior
    for _ in range(2 if tuning.refits and index < _EAGER_LAYERS else tuning.refits):
        fitted = fitted.refit(extrinsic[:, :, :1], extrinsic_var, grid, rules, tuning)

    free = ambiguity.without_factors(U, G, errors)
    U_var, G_var = abs2(free).mean(2).tensor_split([K], 1)
    state = State(
        mean=moved(model, old, tuning.step * move, rules),
        prior=fitted,
        noise={name: term.refit(data, noise.level, innovations, grid) for name, term in old.noise.items()},
        extrinsic=extrinsic,
        extrinsic_var=extrinsic_var,
        errors=free,
        variances=abs2(errors).mean(2),
        U_var=as_seen(U_var, G),
        G_var=old.G_var if first else G_var.mean(2),
        innovations=innovations,
        misfit=misfit_of(innovations, grid),
        distortions=old.distortions,
    )
    return state._replace(distortions=refitted(nominal, state)) if old.distortions else state
