"""A whole batch's estimates with their verdicts, a chunk at a time, as `risnet estimate` makes them."""

import math
from collections.abc import Generator, Iterator

import torch

from risnet.checks.trust import judged
from risnet.core.estimate import Estimate
from risnet.core.limits import host_bytes
from risnet.core.problem import AnyProblem
from risnet.core.trees import chunks, concatenate, move, select
from risnet.core.workers import can_fork, in_workers
from risnet.estimators.base import Estimator, Progress, no_progress
from risnet.estimators.joint.module import Joint

# Together, the workers are planned to take at most this share of the machine's memory.
_SHARE_OF_MEMORY = 0.5


@torch.no_grad()
def _in_turn(estimator: Estimator, problem: AnyProblem, progress: Progress) -> Iterator[Estimate]:
    done = 0
    for part in estimator.by_chunks(problem, progress=progress):
        first, done = done, done + len(part.converged)
        yield move(judged(select(problem, slice(first, done)), part, estimator), "cpu")


def judged_chunks(
    estimator: Estimator, problem: AnyProblem, progress: Progress = no_progress
) -> Generator[Estimate, None, None]:
    """Each chunk's estimate, on the CPU. There `joint` gives each of PyTorch's threads chunks of its own."""
    draws, workers = len(problem.Y), 1
    if isinstance(estimator, Joint) and problem.Y.is_cpu and can_fork():
        estimator.check(problem)
        size = min(
            estimator.chunk or estimator.chunk_size(problem), math.ceil(draws / torch.get_num_threads())
        )
        fitting = _SHARE_OF_MEMORY * host_bytes() / (size * estimator.work_bytes(problem))
        workers = int(min(torch.get_num_threads(), math.ceil(draws / size), fitting))
    if workers < 2:
        yield from _in_turn(estimator, problem, progress)
        return
    # Each worker gets as many chunks.
    size = math.ceil(draws / (workers * math.ceil(draws / (workers * size))))
    parts = in_workers(
        lambda x: concatenate([*_in_turn(estimator, x, no_progress)]), [*chunks(problem, size)], workers
    )
    for part in parts:
        progress(len(part.converged))
        yield part
