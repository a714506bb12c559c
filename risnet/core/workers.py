"""Independent pieces of work on several cores. Many small tensor operations gain little from threads.

The standard pools and PyTorch's loader outlive a killed parent, or raise in it while it saves its work.
"""

import multiprocessing
import pickle
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

import torch

from risnet.core.errors import InputError

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def can_fork() -> bool:
    """Elsewhere a worker would take seconds to import PyTorch, and need a copy of the problem."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def _serve(work: Callable[[Any], Any], pieces: Sequence[Any], pipe: Connection, readers: list[Any]) -> None:
    """Send each piece's result or error, and its warnings. As bytes, they need no shared memory."""
    for number in signal.SIGINT, signal.SIGTERM:  # The parent saves what is finished, and ends this process.
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    for reader in readers:  # If the parent is gone, nobody reads, and the next message ends this process.
        reader.close()
    torch.set_num_threads(1)
    for piece in pieces:
        with warnings.catch_warnings(record=True) as caught:
            try:
                outcome = work(piece)
            except InputError as error:
                outcome = InputError(str(error))
            except MemoryError as error:
                outcome = error
            except Exception:
                outcome = RuntimeError(f"in a worker:\n{traceback.format_exc()}")
        pipe.send_bytes(pickle.dumps((outcome, [x.message for x in caught])))


def in_workers(work: Callable[[Piece], Result], pieces: Sequence[Piece], count: int) -> Iterator[Result]:
    """`work` on each piece in order, by `count` forked processes of one thread each."""
    context = multiprocessing.get_context("fork")
    workers: dict[Any, Any] = {}
    owed: dict[Any, list[int]] = {}
    arrived: dict[int, bytes] = {}
    try:
        for first in range(count):
            reader, writer = context.Pipe(duplex=False)
            arguments = work, pieces[first::count], writer, [*workers, reader]
            # Python 3.12 warns of other threads' locks. A worker needs none of tqdm's or OpenMP's.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "This process .* is multi-threaded", DeprecationWarning)
                (worker := context.Process(target=_serve, args=arguments, daemon=True)).start()
            workers[reader], owed[reader] = worker, [*range(first, len(pieces), count)]
            writer.close()
        for index in range(len(pieces)):
            while index not in arrived:
                ready: Any = wait([x for x in workers if owed[x]])[0]
                try:
                    arrived[owed[ready].pop(0)] = ready.recv_bytes()
                except (EOFError, OSError):
                    workers[ready].join()
                    if (status := workers[ready].exitcode) == -signal.SIGKILL:  # As for want of memory.
                        raise MemoryError from None
                    raise RuntimeError(f"a worker ended with status {status}") from None
            outcome, caught = pickle.loads(arrived.pop(index))
            for warning in caught:
                warnings.warn(warning, stacklevel=2)
            if isinstance(outcome, Exception):
                raise outcome
            yield outcome
    finally:
        for reader, worker in workers.items():
            worker.kill()
            worker.join()
            reader.close()
