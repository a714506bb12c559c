"""Reasons to distrust an estimate that show without the truth."""

import torch

from risnet.checks.fit import divergence, misfit, noise_mismatch
from risnet.checks.identifiability import unidentifiable
from risnet.core.estimate import Estimate
from risnet.core.problem import AnyProblem


@torch.no_grad()
def concerns(problem: AnyProblem, estimate: Estimate | None = None, check_fit: bool = True) -> list[str]:
    """One sentence for each reason to distrust any estimate of `problem`, and this `estimate` of it.

    `check_fit` is for estimators whose H_RB is meant to be near H_bar.
    """
    found = unidentifiable(problem) + noise_mismatch(problem)
    if estimate is not None:
        found += divergence(estimate) + (misfit(problem, estimate) if check_fit else [])
    return found
