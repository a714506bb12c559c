"""Independent pieces of work on several cores. Many small tensor operations gain little from threads."""

import multiprocessing
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from torch.utils.data import DataLoader, Dataset

from risnet.core.errors import InputError

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def can_fork() -> bool:
    """Elsewhere a worker would take seconds to import PyTorch, and need a copy of the problem."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


class _Outcomes(Dataset[bytes]):
    """Each piece's result or refusal, and its warnings. As bytes, they need no shared memory."""

    def __init__(self, work: Callable[[Any], Any], pieces: Sequence[Any]) -> None:
        self.work, self.pieces = work, pieces

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, index: int) -> bytes:
        with warnings.catch_warnings(record=True) as caught:
            try:
                outcome = self.work(self.pieces[index])
            except InputError as error:
                outcome = InputError(str(error))
        return pickle.dumps((outcome, [x.message for x in caught]))


def _leave_ctrl_c_to_the_parent(_: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def in_workers(work: Callable[[Piece], Result], pieces: Sequence[Piece], count: int) -> Iterator[Result]:
    """`work` on each piece in order, by `count` forked processes of one thread each."""
    others = set(multiprocessing.active_children())
    outcomes = iter(
        DataLoader(
            _Outcomes(work, pieces),
            batch_size=None,
            num_workers=count,
            multiprocessing_context="fork",
            worker_init_fn=_leave_ctrl_c_to_the_parent,
        )
    )
    try:
        for outcome, caught in map(pickle.loads, outcomes):
            for warning in caught:
                warnings.warn(warning, stacklevel=2)
            if isinstance(outcome, InputError):
                raise outcome
            yield outcome
    except RuntimeError as error:
        if "Killed" in f"{error} {error.__cause__}":  # As by the system, for want of memory.
            raise MemoryError from error
        raise
    finally:  # The loader would wait for the pieces that are under way.
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
