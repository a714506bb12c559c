"""Running any estimator on a sample and scoring it. The only place where truth meets an estimator."""

import torch
from torch import Tensor

from risnet.core.errors import InputError
from risnet.core.estimate import Estimate
from risnet.core.metrics import score
from risnet.core.problem import AnyProblem, Problem, Sample, band_of
from risnet.estimators.base import Estimator


def help_given(estimator: Estimator) -> str:
    """What of the truth is behind the estimator's figures, for its label. Empty if nothing is."""
    return "true H_RB" if estimator.oracle else "scale from true h_1" if estimator.ambiguous_scale else ""


def problem_for(estimator: Estimator, sample: Sample) -> AnyProblem:
    """The problem as it stands, or, for an oracle, with the true link as its known part."""
    problem, truth = sample
    if not estimator.oracle:
        return problem
    needed = "H_RB" if isinstance(problem, Problem) else "S"
    if needed not in truth:
        raise InputError(f"an oracle needs the true {needed}, which this problem does not hold")
    if isinstance(problem, Problem):
        return problem._replace(H_bar=truth["H_RB"])
    return problem._replace(H_0=problem.H_0 + problem.A_B @ truth["S"] @ problem.R)


def _rescaled(means: dict[str, Tensor], true_U: Tensor) -> dict[str, Tensor]:
    """Move each element's factor between the two channels so that user 1's channel is the true one."""
    found, true = means["H_UR"][..., 0], true_U[..., 0]
    factor = torch.where((found != 0) & (true != 0), true / found, 1)
    return {"H_RB": means["H_RB"] / factor[..., None, :], "H_UR": means["H_UR"] * factor[..., None]}


def errors_of(estimator: Estimator, estimate: Estimate, sample: Sample) -> dict[str, Tensor]:
    """Each error (B,) that has a meaning. An oracle is not scored on the link that it was given."""
    means, (problem, truth) = estimate.means, sample
    for name in means.keys() & truth.keys():
        if (means[name].ndim, *means[name].shape[-2:]) != (truth[name].ndim, *truth[name].shape[-2:]):
            raise InputError(
                f"the estimate of {name} is {tuple(means[name].shape)}, not {tuple(truth[name].shape)}"
            )
    if estimator.ambiguous_scale and "H_UR" in truth and not estimate.factored:
        means = _rescaled(means, truth["H_UR"].to(means["H_UR"]))
    means = {name: x for name, x in means.items() if not (estimate.factored and name in ("H_RB", "H_UR"))}
    return meaningful(estimator, problem, score(means, truth, band_of(problem)))


def meaningful(estimator: Estimator, problem: AnyProblem, errors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Those of `errors`, by channel, that say something of `estimator` on `problem`."""
    if estimator.oracle:
        return {name: x for name, x in errors.items() if name not in ("H_RB", "S")}
    if estimator.cascade_only(problem):
        return {name: x for name, x in errors.items() if name not in ("H_RB", "H_UR")}
    return errors
