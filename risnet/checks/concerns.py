"""Reasons to distrust an estimate that show without the truth."""

import torch

from risnet.checks.fit import divergence, misfit, noise_mismatch, poor_prediction
from risnet.checks.identifiability import unidentifiable
from risnet.core.estimate import Estimate
from risnet.core.problem import AnyProblem, lacks_link
from risnet.estimators.base import Estimator


@torch.no_grad()
def concerns(problem: AnyProblem, estimate: Estimate | None = None, by: Estimator | None = None) -> list[str]:
    """One sentence for each reason to distrust any estimate of `problem`, and this `estimate` of it.

    `by` is the estimator. One with factors of its own choosing is not held to H_bar.
    """
    found = ([] if lacks_link(problem) else unidentifiable(problem)) + noise_mismatch(problem)
    if estimate is None:
        return found
    found += divergence(estimate)
    if lacks_link(problem):
        found += poor_prediction(estimate)
    own_factors = by is not None and (by.ambiguous_scale or "cascade" in estimate.channels)
    return found if own_factors else found + misfit(problem, estimate)
