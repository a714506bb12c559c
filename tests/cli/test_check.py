import subprocess
import sys

import pytest
import torch

from risnet import MessagePassing
from risnet.api import ESTIMATORS
from risnet.cli import main
from risnet.core.devices import on_host
from risnet.experiments import parity


@pytest.mark.slow
def test_every_estimator_and_training_pass_on_the_cpu(command):
    lines = command("check", "device=cpu", "draws=1").splitlines()
    passed = {line.split("  ")[0] for line in lines if line.endswith("ok")}
    assert passed >= {
        *ESTIMATORS,
        "general",
        "rician_structured",
        "training joint",
        "calibration",
        "tracking",
        "configure",
        "joint, over a band",
    }
    assert any(torch.__version__ in line for line in lines) and not any("FAILED" in line for line in lines)


def test_a_device_that_errs_or_crashes_fails_the_check(monkeypatch, capsys):
    solve, cases = MessagePassing.solve, {case.name: case for case in parity.cases(False)}

    def faulty(self, problem, *others):
        if not on_host(problem.Y) and self.layers == 40:
            raise RuntimeError("CUDA error: no kernel image")
        return solve(self, problem if on_host(problem.Y) else problem._replace(Y=problem.Y.conj()), *others)

    monkeypatch.setattr(MessagePassing, "solve", faulty)
    monkeypatch.setattr(
        parity, "cases", lambda _: [cases[x] for x in ("unfolded", "training message passing", "lmmse")]
    )
    assert main(["check", "device=cpu", "draws=1"]) == 1
    text = capsys.readouterr().out
    assert "unfolded: RuntimeError in base.py" in text and "no kernel image" in text
    assert "the errors differ and the gradients differ" in text and "1 of 3 agree" in text


def test_help_and_mistyped_commands_do_not_import_pytorch():
    code = (
        "import sys; from risnet.cli import main;"
        "found = [main(x.split()) for x in ('--help', '--version', 'estimat', 'train --help', 'help sweep')];"
        "assert found == [0, 0, 2, 0, 0] and not {'torch', 'numpy'} & set(sys.modules);"
        "from risnet import *; import risnet; assert Joint is risnet.Joint and 'baselines' in dir(risnet)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
