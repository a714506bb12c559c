"""The interface of every estimator, and the loop over chunks of draws that they share."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import nn

from risnet.errors import InputError, ResultWarning
from risnet.estimators.domain import Domain
from risnet.problem import AnyProblem, Estimate, Problem, chunks, concatenate, map_tensors

Progress = Callable[[float], Any]


def no_progress(draws: float) -> None:
    """The progress callback that ignores its news."""


class Estimator(nn.Module):
    """Maps a problem to an estimate, a chunk of draws at a time, on the device of the problem.

    Attributes:
        oracle: it is meant to be handed the true H_RB in place of H_bar, and is labelled so.
        ambiguous_scale: it finds each RIS element's two channels only up to a common factor.
        fixed_depth: it runs a set number of layers, so `converged` says little.
        settings: the constructor's arguments as plain values, for results and checkpoints.
        trained_on: what the weights were fitted to, if they come from a checkpoint.
    """

    oracle: bool = False
    ambiguous_scale: ClassVar[bool] = False
    fixed_depth: bool = False

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings
        self.trained_on: Domain | None = None

    def forward(
        self, problem: AnyProblem, history: bool = False, progress: Progress = no_progress
    ) -> Estimate:
        """Estimate the channels of every draw.

        Args:
            problem: from `make_problem`, `load_problem` or a scenario.
            history: also return each layer's means, if the estimator has layers.
            progress: called with the number of draws, possibly fractional, done since the last call.
        """
        if not isinstance(problem, AnyProblem) or not torch.is_tensor(problem.Y) or problem.Y.ndim != 3:
            raise InputError("an estimator takes a batched problem: build one with risnet.make_problem")
        if self.trained_on is not None and (departures := self.trained_on.departures(problem)):
            message = f"these weights are used far from their training data: {'; '.join(departures)}"
            warnings.warn(f"{message}. Train on your scenario, or use estimator=structured", ResultWarning, 2)
        draws, size = problem.Y.shape[0], self._chunk_size(problem)
        if draws <= size:
            return self._estimate(problem, history, progress)
        spans = [slice(start, start + size) for start in range(0, draws, size)]
        parts = (self._estimate(part, history, progress) for part in chunks(problem, size))
        first = next(parts)
        if any(mean.requires_grad for mean in first.means.values()):
            return concatenate([first, *parts])
        # Filling the result in place holds one copy of it, where concatenation holds two.
        whole = map_tensors(lambda x: x.new_empty(draws, *x.shape[1:]), first)
        for span in spans:
            part = first if span.start == 0 else next(parts)
            map_tensors(lambda out, x, span=span: out[span].copy_(x), whole, part)
        return whole

    def damping_steps(self, problem: AnyProblem) -> dict[str, list[float]]:
        """Each layer's damping step by stage, averaged over the draws, for learnable estimators."""
        return {}

    def _chunk_size(self, problem: AnyProblem) -> int:
        return 32

    def _estimate(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        raise NotImplementedError


def physical(problem: AnyProblem, estimator: str) -> Problem:
    """Refuse the angular form on behalf of an estimator that needs the array geometry."""
    if not isinstance(problem, Problem):
        raise InputError(f"{estimator} needs a physical problem (H_bar and ris_shape), not the angular form")
    return problem
