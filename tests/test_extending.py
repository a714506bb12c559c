"""The examples of docs/extending.md, run as a user would."""

import csv
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from small import RICIAN_OPTIONS, mean_db, rician, single

import risnet

PAGE = (Path(__file__).parents[1] / "docs/extending.md").read_text()
_, DESCENT, DENOISER, RAYLEIGH = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
LINES = re.findall(r"^    risnet (.*(?:descent|denoiser).*)", PAGE.replace("\\\n", ""), re.MULTILINE)
TRAIN, SWEEP, TRAIN_DENOISER = map(shlex.split, LINES)


@pytest.mark.slow
def test_an_estimator_outside_the_package_is_trained_saved_loaded_and_swept(command, refusal, tmp_path):
    (tmp_path / "descent.py").write_text(DESCENT)
    quick = ["trainer.max_steps=20", "learning_rate=0.05", "validation_draws=2", "reference_layers=5"]
    printed = command(*TRAIN, *RICIAN_OPTIONS, *quick, "trainer.accelerator=cpu")
    assert "0 skipped" in printed
    trained = risnet.load_checkpoint("run/checkpoints/weights.pt")
    problem, truth = single(rician(16, inverse_noise_db=95))
    error_db = mean_db(trained(problem), truth)["H_UR"]
    assert trained.settings == {"layers": 6}
    assert error_db < mean_db(trained.untrained()(problem), truth)["H_UR"] - 0.3

    fresh = [sys.executable, "-P", "-m", "risnet"]
    unnamed = subprocess.run([*fresh, *SWEEP[:-1]], capture_output=True, text=True)
    assert unnamed.returncode == 2 and "descent.Descent, which is not imported" in unnamed.stderr
    assert "methods.unfolded.module=descent" in unnamed.stderr
    risnet.save_problem("p.npz", rician())
    suggested = re.search("Use:  risnet (.*)FILE", printed)[1] + "p.npz"
    subprocess.run([*fresh, *suggested.split()], check=True)
    subprocess.run([*fresh, *SWEEP, *RICIAN_OPTIONS], check=True)
    with open("outputs/sweep/results.csv") as file:
        (row,) = (row for row in csv.DictReader(file) if row["error"] == "H_UR")
    assert float(row["mean_db"]) == pytest.approx(error_db, abs=1e-3)
    assert "constant phases" in refusal(*SWEEP, "scenario.phases=random")


def test_a_network_of_torch_layers_learns_a_cascade_under_phases_that_vary(command, tmp_path):
    (tmp_path / "denoiser.py").write_text(DENOISER)
    sizes = ["scenario.M=8", "scenario.K=2", "scenario.T=32", "scenario.ris_shape=[4,4]"]
    command(*TRAIN_DENOISER, *sizes, "trainer.max_steps=20", "validation_draws=2", "trainer.accelerator=cpu")
    trained = risnet.load_checkpoint("outputs/train/checkpoints/weights.pt")
    problem, truth = single(risnet.TracedScenario(M=8, K=2, T=32, ris_shape=(4, 4)).sample(10))
    before, after = (mean_db(x(problem), truth)["cascade"] for x in (trained.untrained(), trained))
    assert after < min(before, 0) - 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "give estimator._target_="),
        ("estimator._target_=torch.nn.Identity", "subclass of risnet.Estimator"),
        ("estimator._target_=risnet.baselines.OnOff", "nothing to train"),
        ("estimator._target_=risnet.Structured +estimator.depth=3", "unknown option 'depth'"),
    ],
)
def test_what_cannot_be_trained_is_refused(refusal, options, message):
    assert message in refusal("train", "estimator=own", *options.split())


def test_a_scenario_outside_the_package_gives_problems_that_follow_the_model():
    names = {"__name__": __name__}
    exec(RAYLEIGH, names)
    problem, truth = names["problem"], names["truth"]
    noise = problem.Y - truth["H_RB"] @ truth["H_UR"] @ problem.X
    assert float(noise.abs().square().mean()) == pytest.approx(0.1, rel=0.1)


def test_the_loop_of_ones_own_fine_tunes_general(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```py\n(.*?)```", PAGE, re.DOTALL)
    exec(code.replace("400", "4"), {"risnet": risnet, "torch": torch})
    before, after = (risnet.load_checkpoint(name).closing.mean.output for name in ("general", "mine.pt"))
    assert 0 < (after - before).abs().max() < 0.002


def test_a_plain_module_lends_its_attributes_and_must_return_an_estimate():
    class Plain(torch.nn.Module):
        def forward(self, problem):
            return problem.Y

    problem, module = rician().problem, Plain()
    with pytest.raises(risnet.InputError, match="Plain must return a risnet"):
        risnet.estimate(*problem[:4], estimator=module)
    module.oracle = True
    with pytest.raises(risnet.InputError, match="an oracle needs"):
        risnet.estimate(*problem[:4], estimator=module)


def test_a_file_name_is_not_read_as_an_interpolation(command):
    risnet.save_problem("a${b}\\${c}.npz", rician())
    assert "Wrote 2" in command(
        "simulate", "scenario=file", "scenario.path=a${b}\\${c}.npz", "draws=2", "output=q.npz"
    )
