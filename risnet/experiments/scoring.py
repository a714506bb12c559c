"""Running any estimator on a sample and scoring it. The only place where truth meets an estimator."""

import math

import torch
from torch import Tensor, nn

from risnet.channels.prior import PriorScenario
from risnet.channels.scenario import Scenario
from risnet.errors import InputError
from risnet.metrics import score
from risnet.problem import AnyProblem, Estimate, Problem, Sample
from risnet.theory.replica import replica_bound


def is_oracle(estimator: nn.Module) -> bool:
    return getattr(estimator, "oracle", False) is True


def has_ambiguous_scale(estimator: nn.Module) -> bool:
    return getattr(estimator, "ambiguous_scale", False) is True


def help_given(estimator: nn.Module) -> str:
    """What of the truth is behind the estimator's figures, for its label. Empty if nothing is."""
    return (
        "true H_RB"
        if is_oracle(estimator)
        else "scale from true h_1"
        if has_ambiguous_scale(estimator)
        else ""
    )


def problem_for(estimator: nn.Module, sample: Sample) -> AnyProblem:
    """The problem as it stands, or, for an oracle, with the true link as its known part."""
    problem, truth = sample
    if not is_oracle(estimator):
        return problem
    needed = "H_RB" if isinstance(problem, Problem) else "S"
    if needed not in truth:
        raise InputError(f"an oracle needs the true {needed}, which this problem does not hold")
    if isinstance(problem, Problem):
        return problem._replace(H_bar=truth["H_RB"])
    return problem._replace(H_0=problem.H_0 + problem.A_B @ truth["S"] @ problem.R)


def _rescaled(means: dict[str, Tensor], true_U: Tensor) -> dict[str, Tensor]:
    """Move each element's factor between the two channels so that user 1's channel is the true one."""
    found, true = means["H_UR"][:, :, 0], true_U[:, :, 0]
    factor = torch.where((found != 0) & (true != 0), true / found, 1)
    return {"H_RB": means["H_RB"] / factor[:, None, :], "H_UR": means["H_UR"] * factor[:, :, None]}


def errors_of(estimator: nn.Module, estimate: Estimate, truth: dict[str, Tensor]) -> dict[str, Tensor]:
    """Each error (B,). An oracle is not scored on the link that it was given."""
    means = estimate.means
    for name in means.keys() & truth.keys():
        if means[name].shape[1:] != truth[name].shape[1:]:
            raise InputError(
                f"the estimate of {name} is {tuple(means[name].shape)}, not {tuple(truth[name].shape)}"
            )
    if has_ambiguous_scale(estimator) and "H_UR" in truth:
        means = _rescaled(means, truth["H_UR"].to(means["H_UR"]))
    errors = score(means, truth)
    return {name: x for name, x in errors.items() if not (is_oracle(estimator) and name in ("H_RB", "S"))}


def bound_of(scenario: Scenario) -> dict[str, float]:
    """The replica errors of S and G on the prior model. It bounds no other scenario: then empty."""
    if not isinstance(scenario, PriorScenario):
        return {}
    names = ("K", "M", "T", "L", "lambda_S", "lambda_G", "tau_S", "tau_G", "tau_H0", "noise_var")
    M_grid, L_grid = scenario.grids
    bound = replica_bound(M_grid=M_grid, L_grid=L_grid, **{name: getattr(scenario, name) for name in names})
    return (
        {"S": float(bound.mse_S), "G": float(bound.mse_G)}
        if bound.converged
        else {"S": math.nan, "G": math.nan}
    )
