"""A user's own YAML, and numbers as users write them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from small import RICIAN_OPTIONS, single

import risnet
from risnet.config.compose import load_config

SCENARIO = "# Mine.\nM: 1e1\nK: 2\nT: 7\nris_shape: [3, 1]\ninverse_noise_db: -3.5\n"
SAVED = {
    "plain": SCENARIO.encode(),
    "windows": SCENARIO.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": SCENARIO.encode("utf-16"),
    "pasted": SCENARIO.replace(": ", ":\N{NO-BREAK SPACE}").replace("-", "\N{MINUS SIGN}").encode(),
    "extending": f"defaults: [rician]\n{SCENARIO}".encode(),
    "by its class": f"_target_: risnet.RicianScenario\n{SCENARIO}".encode(),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_scenario_from_any_folder_takes_overrides(command, saved):
    Path("my files").mkdir()
    Path("my files/s (1).yml").write_bytes(SAVED[saved])
    command("simulate", "scenario=my files/s (1).yml", "scenario.T=9", "draws=1", "output=p.npz")
    problem = risnet.load_problem("p.npz").problem
    assert problem.Y.shape == (1, 10, 9) and problem.ris_shape == (3, 1)
    assert float(problem.noise_var) == pytest.approx(10**0.35)


def test_an_estimator_and_an_experiment(command):
    Path("e.yaml").write_text("defaults: [structured]\nlayers: 2\ntol: 0\n")
    Path("s.yaml").write_text(SCENARIO)
    command("simulate", *RICIAN_OPTIONS, "draws=1", "output=p.npz")
    assert "Ran 2 layers" in command("estimate", "input=p.npz", "estimator=e.yaml")
    Path("x.yaml").write_text("estimators: [mine]\nparameter: T\nvalues: [8, 12]\ndraws: 1\n")
    command("sweep", "experiment=x.yaml", "scenario=s.yaml", "+estimator@methods.mine=e.yaml")
    rows = list(csv.DictReader(Path("outputs/x/results.csv").read_text().splitlines()))
    assert {(row["estimator"], row["value"], float(row["iterations"])) for row in rows} == {
        ("mine", "8", 2),
        ("mine", "12", 2),
    }


@pytest.mark.parametrize(
    ("arguments", "text", "message"),
    [
        (["simulate", "scenario=mine.yaml", "output=p.npz"], "antennas: 4", "antennas"),
        (["simulate", "scenario=mine.yaml", "output=p.npz"], "M: 4\nM: 5", "line 2: found duplicate key M"),
        (["simulate", "scenario=mine.yaml", "output=p.npz"], "M:4", "a space after the colon"),
        (["simulate", "scenario=mine.yaml", "output=p.npz"], "K: 1\nM: [4", "line 3"),
        (["simulate", "scenario=other.yaml", "output=p.npz"], "", "cannot read other.yaml"),
        (["sweep", "experiment=mine.yaml"], "drawz: 4", "unknown option 'drawz'"),
        (["sweep", "experiment=mine.yaml"], "methods: {structurd: {layers: 1}}", "'methods.structurd'"),
        (["sweep", "experiment=mine.yaml"], "rate: {powr: 1}", "'rate.powr'"),
        (["sweep", "experiment=mine.yaml"], "output_dir:", "output_dir needs a value"),
        (["simulate", "names.Y=rx", "output=p.npz"], "", "unknown option 'names'"),
    ],
)
def test_a_faulty_file_is_named(refusal, arguments, text, message):
    Path("mine.yaml").write_text(text)
    assert message in refusal(*arguments)


def test_a_whole_number_may_have_an_exponent(command, refusal):
    command("simulate", *RICIAN_OPTIONS, "draws=1e0", "scenario.T=1.2e1", "output=1e3.npz")
    command("estimate", "input=1e3.npz", "estimator.layers=1e1", "output=r.npz")
    assert json.loads(str(np.load("r.npz")["settings"]))["estimator"]["layers"] == 10
    assert "whole number" in refusal("estimate", "input=1e3.npz", "estimator.layers=1.25e1")
    sample = risnet.RicianScenario(M=1e1, K=2.0, T=4.0, subpaths=2.0).sample(2.0)
    assert risnet.MessagePassing(1e1, 0, learnable=True)(sample.problem).iterations.tolist() == [10, 10]


def test_kappa_sets_algorithm_1s_scale():
    problem = single(risnet.RicianScenario(kappa=1).sample(1).problem)
    told, assumed = (risnet.MessagePassing(kappa=x).prepare(problem)[0].S_unit for x in (1, None))
    assert float(told**2) == pytest.approx(0.01 / 50**2, rel=1e-5)
    assert float(assumed**2) == pytest.approx(0.01 / 50**2 * 0.5 / 0.9, rel=1e-5)


def test_yaml_is_read_as_the_command_line_is(tmp_path):
    (tmp_path / "s.yaml").write_text("defaults: prior\ninverse_noise_db: inf\n")
    (tmp_path / "x.yaml").write_text(f"scenario: {tmp_path / 's.yaml'}\n")
    scenario = load_config("sweep", [f"experiment={tmp_path / 'x.yaml'}"])["scenario"]
    assert scenario["_target_"] == "risnet.PriorScenario" and scenario["inverse_noise_db"] == np.inf
    (tmp_path / "t.yaml").write_text("limit_val_batches: 1.0\nmax_steps: 1e3  # Many.\n")
    trainer = load_config("train", [f"trainer={tmp_path / 't.yaml'}"])["trainer"]
    assert [repr(trainer[key]) for key in ("limit_val_batches", "max_steps")] == ["1.0", "1000"]


def test_an_option_of_another_estimator_names_that_estimator(refusal):
    assert "it needs estimator=joint. " in refusal("train", "estimator.schedule=8")
    assert "it needs" not in refusal("train", "estimator.shedule=8") + refusal("sweep", "estimator.tol=0")
