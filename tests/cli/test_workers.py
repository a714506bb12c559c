"""`risnet estimate` shares a batch among processes, as many as PyTorch has threads."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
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


def test_there_are_no_workers_that_the_memory_could_not_hold(command, monkeypatch, before_each_chunk):
    one_chunk, seen = 2 * risnet.Joint().work_bytes(risnet.load_problem("p.npz").problem), []
    monkeypatch.setattr("risnet.checks.batches.host_bytes", lambda: 3 * one_chunk)
    before_each_chunk(seen.append)
    command(*LINE)
    assert seen == [0, 2, 4]


def test_a_workers_refusal_is_one_message(refusal, before_each_chunk):
    def refuse(_):
        raise risnet.InputError("no such thing")

    before_each_chunk(refuse)
    assert refusal(*LINE) == "error: no such thing"


def after_the_first_chunk(monkeypatch, before_each_chunk, act):
    """The other chunks never end."""
    before_each_chunk(lambda first: first and time.sleep(600))
    monkeypatch.setattr("tqdm.tqdm.update", lambda *_: threading.Timer(0.2, act).start())


def test_a_killed_worker_loses_no_finished_draw(capsys, monkeypatch, before_each_chunk):
    after_the_first_chunk(monkeypatch, before_each_chunk, lambda: multiprocessing.active_children()[0].kill())
    assert main(LINE) == 2 and len(np.load("r_partial.npz")["H_UR"]) == 2 and not Path("r.npz").exists()
    assert "error: out of memory" in capsys.readouterr().err and not multiprocessing.active_children()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_all_processes_keeps_the_finished_draws(capsys, monkeypatch, before_each_chunk, number):
    def signal_all():
        for process in (*multiprocessing.active_children(), multiprocessing.current_process()):
            os.kill(process.pid, number)

    after_the_first_chunk(monkeypatch, before_each_chunk, signal_all)
    assert main(LINE) == 128 + number and "the first 2 of 5 draws" in capsys.readouterr().err
    assert not multiprocessing.active_children()


def test_workers_end_with_a_killed_parent():
    program = (
        "import os; from risnet.core.workers import in_workers\n"
        "for _ in in_workers(bytes, [10**6] * 40, 2): os.kill(os.getpid(), 9)"
    )
    # This returns only once every process that shares the output has ended.
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert run.returncode == -signal.SIGKILL and not run.stderr
