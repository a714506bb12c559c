"""Ctrl-C and SIGTERM as one exception, on whose way out a command saves its work."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(BaseException):
    """The signal of that `number` arrived. `kept` says what was saved."""

    def __init__(self, number: int, kept: str = "") -> None:
        super().__init__(number, kept)
        self.number, self.kept = number, kept


def _interrupt(number: int) -> None:
    raise Interrupted(number)


def on_signals(react: Callable[[int], Any]) -> dict[signal.Signals, Any]:
    """Call `react` on either signal from now on, and return the handlers that this replaces."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    heeded = [number for number in _SIGNALS if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    return {number: signal.signal(number, lambda number, _: react(number)) for number in heeded}


@contextmanager
def signals_interrupt() -> Iterator[None]:
    """Raise `Interrupted` inside the block. Handlers belong to the process, so only commands do this."""
    before = on_signals(_interrupt)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
