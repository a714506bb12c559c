import os
import signal
import threading
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from risnet.cli import main
from risnet.core.devices import keep_freed_memory

torch.set_num_threads(1)
keep_freed_memory()
for llvm in Path("/usr/lib").glob("*/libLLVM-19.so"):  # Sionna RT aborts with the older one that it may find.
    os.environ.setdefault("DRJIT_LIBLLVM_PATH", str(llvm))
settings.register_profile("quick", derandomize=True, max_examples=12, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def shared():
    """A file of the reference data beside the checkout, which is not part of the project."""

    def find(name):
        path = Path(__file__).parents[2] / "shared" / name
        if not path.exists():
            pytest.skip(f"{name} is absent")
        return path

    return find


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder, expect success, and return all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert status == 0, err
        return out + err

    return run


@pytest.fixture
def refusal(capsys, tmp_path, monkeypatch):
    """Run a command line, expect a failure with one message, and return the message."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        assert main([str(argument) for argument in arguments]) == 2
        lines = [line for line in capsys.readouterr().err.splitlines() if line.strip() and "%|" not in line]
        assert len(lines) == 1 and lines[0].startswith("error: "), lines
        return lines[0]

    return run


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored, which the commands respect."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
