"""From a problem in any units to the normalised angular problem that is iterated, and back."""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.errors import InputError
from risnet.core.estimate import Gaussian
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import AngularProblem, AnyProblem, Problem, known_link, lacks_link, phases_of
from risnet.core.trees import map_tensors
from risnet.estimators.message_passing.bases import Bases, Grids, general_bases, make_grids
from risnet.estimators.message_passing.priors import Prior
from risnet.estimators.noise import noise_of, signal_power

# The paper divides H_RB by its path gain, of which H_bar holds kappa / (kappa + 1). This is its kappa.
_KAPPA = 9.0
_DEFAULT_RATES = {Problem: (0.01, 0.1), AngularProblem: (0.05, 0.1)}


class PriorSettings(NamedTuple):
    """Prior parameters set by the user. They override those of the problem, and the defaults."""

    lambda_S: float | None = None
    lambda_G: float | None = None
    tau_S: float | None = None
    tau_G: float | None = None
    kappa: float | None = None


class Normalised(NamedTuple):
    """Y = (H_0 + A_B S R) G X + N with unit-power X, and S and G of order 1.

    Attributes:
        Y: (B, M, T).  X: (B|1, K, T).  H_0: (B, M, L').
        noise, least_noise: (B, 1, 1, 1).
        noise_is_rough: the noise is a first guess, for EM to refine.
        S_unit, G_unit, Y_unit: (B,) what 1 stands for in the problem's units.
        grids: the bases of a physical problem.
    """

    Y: Tensor
    X: Tensor
    H_0: Tensor
    bases: Bases
    noise: Tensor
    least_noise: Tensor
    noise_is_rough: bool
    prior_S: Prior
    prior_G: Prior
    S_unit: Tensor
    G_unit: Tensor
    Y_unit: Tensor
    grids: Grids | None

    def dense_bases(self, problem: AnyProblem) -> tuple[Tensor, Tensor]:
        """A_B (B|1, M, M') and R (B|1, L', L') as matrices, for the baselines."""
        if isinstance(problem, AngularProblem):
            return problem.A_B, problem.R
        assert self.grids is not None
        A_R = torch.kron(self.grids.vertical, self.grids.horizontal)[None]
        return self.grids.A_B[None], A_R.mH @ A_R


def suits_algorithm1(problem: AnyProblem) -> bool:
    """Whether there is an H_bar, and every RIS element is fixed at 1 during the pilots."""
    phases = phases_of(problem)
    return not lacks_link(problem) and (phases is None or bool(((phases - 1).abs() < 1e-6).all()))


def without_phases(problem: Problem, estimator: str) -> Problem:
    """Refuse phases, unless they are all ones."""
    if not suits_algorithm1(problem):
        raise InputError(
            f"{estimator} cannot use `phases`: it needs every RIS element fixed at 1 during the pilots. "
            "Use estimator=structured or estimator=joint"
        )
    return problem._replace(phases=None)


def normalise(problem: AnyProblem, settings: PriorSettings, grid_ratio: float) -> Normalised:
    """Take the scales of both links, and the noise if it is absent, from the data."""
    Y, X = problem.Y, problem.X
    (B, M, _), K = Y.shape, X.shape[1]

    def per_draw(*candidates: Tensor | float | None) -> Tensor:
        value = next(value for value in candidates if value is not None)
        return torch.as_tensor(value, dtype=torch.float64, device=Y.device).expand(B)

    noise, exact = noise_of(problem)
    X_power = mean_power(X)
    Z_power = signal_power(Y, noise) / (K * X_power)
    rate_S, rate_G = _DEFAULT_RATES[Problem if isinstance(problem, Problem) else AngularProblem]

    grids = None
    if isinstance(problem, Problem):
        H_bar, grids = known_link(problem), make_grids(problem.bs, problem.ris, grid_ratio, Y)
        bases, H_0 = grids.bases(), grids.to_grid(H_bar)
        kappa = settings.kappa or _KAPPA
        S_power = per_draw(mean_power(H_bar) / (kappa / (kappa + 1)))
        G_power = Z_power / (S_power * H_bar.shape[2])
        lambda_S, lambda_G = per_draw(settings.lambda_S, rate_S), per_draw(settings.lambda_G, rate_G)
        tau_S, tau_G = per_draw(settings.tau_S, 1.0), per_draw(settings.tau_G, 1.0)
    else:
        bases, H_0 = general_bases(problem.A_B, problem.R), problem.H_0
        lambda_S = per_draw(settings.lambda_S, problem.lambda_S, rate_S)
        lambda_G = per_draw(settings.lambda_G, problem.lambda_G, rate_G)
        # The power that a unit of variance in every entry of S gives an entry of W.
        reach = mean_power(problem.A_B) * mean_power(problem.R) * problem.A_B.shape[2] * H_0.shape[2]
        S_power = per_draw(
            settings.tau_S, problem.tau_S, mean_power(H_0) * problem.A_B.shape[2] / (M * reach)
        )
        W_power = mean_power(H_0) + reach * lambda_S * S_power
        G_power = per_draw(settings.tau_G, problem.tau_G, Z_power / (H_0.shape[2] * W_power * lambda_G))
        tau_S = tau_G = per_draw(1.0)

    def parameter(x: Tensor) -> Tensor:
        return x.to(Y.real.dtype).view(B, 1, 1, 1).contiguous()

    S_unit, G_unit = S_power.sqrt(), G_power.sqrt()
    Y_unit = S_unit * G_unit * X_power.sqrt()
    least_noise = parameter(per_draw((100 * torch.finfo(Y.dtype).eps) ** 2))
    return Normalised(
        in_units(Y, 1 / Y_unit),
        in_units(X, X_power.rsqrt()),
        in_units(H_0, 1 / S_unit),
        bases,
        parameter(noise / Y_unit.square()).maximum(least_noise),
        least_noise,
        not exact,
        Prior.of(parameter(lambda_S), parameter(tau_S)),
        Prior.of(parameter(lambda_G), parameter(tau_G)),
        S_unit,
        G_unit,
        Y_unit,
        grids,
    )


def restore_means(problem: AnyProblem, scaled: Normalised, S: Tensor, G: Tensor) -> dict[str, Tensor]:
    """The problem's own channels from normalised S (B, M', L') and G (B, L', K)."""
    S, G, grids = in_units(S, scaled.S_unit), in_units(G, scaled.G_unit), scaled.grids
    if grids is None or not isinstance(problem, Problem):
        return {"S": S, "G": G}
    return {"H_RB": known_link(problem) + grids.A_B @ grids.from_grid(S), "H_UR": grids.from_grid(G.mH).mH}


def restore(problem: AnyProblem, scaled: Normalised, S: Gaussian, G: Gaussian) -> dict[str, Gaussian]:
    """As `restore_means`, with variances. Those of S's and G's entries are taken as independent."""
    means = restore_means(problem, scaled, S.mean, G.mean)
    v_S, v_G = in_units(S.var, scaled.S_unit.square()), in_units(G.var, scaled.G_unit.square())
    if scaled.grids is not None:
        powers = map_tensors(abs2, scaled.grids)
        v_S, v_G = powers.A_B @ powers.from_grid(v_S), powers.from_grid(v_G.mT).mT
    return {name: Gaussian(mean, var) for (name, mean), var in zip(means.items(), (v_S, v_G), strict=True)}
