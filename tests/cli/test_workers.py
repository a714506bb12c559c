"""`risnet estimate` shares a batch among processes, as many as PyTorch has threads."""

import multiprocessing
import os
import signal
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from small import distance, rician

import risnet
from risnet.cli import main
from risnet.core.devices import threads
from risnet.core.workers import can_fork

pytestmark = pytest.mark.skipif(not can_fork(), reason="workers are forked")
LINE = ["estimate", "input=p.npz", "estimator=joint", "estimator.chunk=2", "output=r.npz"]


@pytest.fixture
def before_each_chunk(command, monkeypatch):
    """Give a function to call, with the number of the chunk's first draw."""
    problem = (sample := rician(5, K=2, T=40, phases="random")).problem
    risnet.save_problem("p.npz", sample)
    solve = risnet.Joint.solve

    def install(react):
        def solving(self, part, *rest):
            react(int((problem.Y - part.Y[0]).abs().sum((1, 2)).argmin()))
            return solve(self, part, *rest)

        monkeypatch.setattr(risnet.Joint, "solve", solving)

    with threads(2):
        yield install


def test_workers_give_the_result_and_the_warnings_of_one_thread(command, before_each_chunk):
    with threads(1):
        command(*LINE, "output=one.npz")

    def react(_):
        Path(f"{os.getpid()}.pid").touch()
        warnings.warn("said in a worker", risnet.ResultWarning, stacklevel=1)

    before_each_chunk(react)
    assert command(*LINE).count("warning: said in a worker") == 1
    assert len({x.stem for x in Path().glob("*.pid")} - {str(os.getpid())}) == 2
    one, two = np.load("one.npz"), np.load("r.npz")
    assert all(distance(two[key], one[key]) < 1e-3 for key in ("H_RB", "H_UR", "iterations", "trusted"))


def test_a_refusal_or_a_killed_worker_gives_one_message(refusal, before_each_chunk):
    def refuse(_):
        raise risnet.InputError("no such thing")

    before_each_chunk(refuse)
    assert refusal(*LINE) == "error: no such thing"
    before_each_chunk(lambda _: os.kill(os.getpid(), signal.SIGKILL))
    assert "out of memory" in refusal(*LINE) and not Path("r.npz").exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_finished_draws_and_ends_the_workers(
    capsys, monkeypatch, before_each_chunk, number
):
    before_each_chunk(lambda first: first and time.sleep(600))
    monkeypatch.setattr("tqdm.tqdm.update", lambda *_: signal.setitimer(signal.ITIMER_REAL, 0.2))
    handler = signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), number))
    status = main(LINE)
    signal.signal(signal.SIGALRM, handler)
    assert status == 128 + number and "the first 2 of 5 draws" in capsys.readouterr().err
    for worker in multiprocessing.active_children():
        worker.join(30)
    assert not multiprocessing.active_children()
