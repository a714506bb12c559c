"""`risnet sweep experiment=benchmark`, at small sizes."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from small import mean_db, single

import risnet
from risnet.config.compose import load_config

KEPT = ("usual", "low_snr")
SITES = ["canyon_los", "room_blocked"]
LINE = [
    "sweep", "experiment=benchmark", "output_dir=out", "draws=1", f"values=[{','.join(SITES)}]",
    "scenario.M=8", "scenario.K=2", "scenario.T=40", "scenario.ris_shape=[3,3]",
    *(f"~cases.{x}" for x in load_config("sweep", ["experiment=benchmark"])["cases"] if x not in KEPT),
]  # fmt: skip


def cells():
    with open("out/table.csv") as file:
        return {(row["case"], row["estimator"]): row for row in csv.DictReader(file)}


@pytest.mark.slow
def test_one_table_holds_each_estimators_error_rate_and_time(command):
    text, found = command(*LINE), cells()
    names = "joint", "general", "somp", "lmmse", "cnn", "true_channels"
    assert list(found) == [(case, name) for case in KEPT for name in names]
    errors = []
    for site in SITES:
        scenario = risnet.TracedScenario(M=8, K=2, T=40, ris_shape=(3, 3), inverse_noise_db=0, site=site)
        problem, truth = single(scenario.sample(1))
        errors.append(mean_db(risnet.Joint()(problem._replace(noise_var=None)), truth)["cascade"])
    ours, oracle = found["low_snr", "joint"], found["low_snr", "true_channels"]
    assert float(ours["cascade_db"]) == pytest.approx(np.mean(errors), abs=1e-3)
    assert 0.8 < float(ours["rate"]) / float(oracle["rate"]) < 1 and float(ours["seconds_per_draw"]) > 0
    assert (oracle["help_from_truth"], oracle["cascade_db"], oracle["format_version"]) == ("oracle", "", "1")
    line = next(x for x in text.splitlines() if x.startswith("low_snr"))
    assert line.split()[-5] == f"{np.mean(errors):.1f}" and text.count("true_channels (oracle)") == 1
    assert Path("out/plot.png").stat().st_size > 10_000 and Path("out/results.csv").exists()


@pytest.mark.parametrize(
    ("added", "name", "like"),
    [
        ("added_module.Mine", "Mine", "lmmse"),
        ("my weights.pt", "my weights", "general"),
        ("joint.yaml", "own_joint", "lmmse"),
        ("joint", "joint", "not_mended"),
    ],
)
def test_one_option_adds_an_estimator(command, added, name, like):
    Path("added_module.py").write_text("import risnet\nclass Mine(risnet.baselines.CascadeLMMSE): ...\n")
    Path("joint.yaml").write_text("_target_: risnet.baselines.CascadeLMMSE\n")
    shutil.copy(risnet.io.checkpoints.SHIPPED["general"], "my weights.pt")
    own = f"+cases.low_snr.estimators=[{like}]", "+cases.usual.estimators=somp"
    command(*LINE, *own, "rate.power=null", f"add={added}")
    found = cells()
    assert list(found) == [("usual", "somp"), ("usual", name), ("low_snr", like), ("low_snr", name)]
    assert found["low_snr", name]["cascade_db"] == found["low_snr", like]["cascade_db"]


def test_what_cannot_be_added_or_tabled_is_named(refusal):
    assert "is no module.Class" in refusal(*LINE, "add=mine")
    assert "cannot import absent.Mine" in refusal(*LINE, "add=absent.Mine")
    assert "no checkpoint file" in refusal(*LINE, "add=absent.pt")
    assert "needs a physical scenario" in refusal("sweep", "scenario=prior", "table=true")
    assert "add=mine.CLASS" in refusal(*LINE, "add=mine.py")
    assert "takes one estimator" in refusal(*LINE, "add=somp", "add=lmmse")
    assert "over one parameter" in refusal(*LINE, "+cases.usual.second_parameter=T")
    assert "in the case dense, scenario.bs_shape" in refusal("sweep", "experiment=benchmark", "scenario.M=4")


def test_settings_that_do_not_hold_are_named(command):
    line = [*LINE, "estimators=[lmmse]", "rate.power=null"]
    text = command(*line, "add=parafac", "scenario=traced", "scenario.site=munich_los")
    assert "parafac (own pilots)" in text and "scenario.site has no effect" in text
    assert [cells()["usual", name]["own_pilots"] for name in ("lmmse", "parafac")] == ["0", "1"]
    text = command(*line, "parameter=inverse_noise_db", "values=[10]")
    assert "replace the scenario.inverse_noise_db of the case low_snr" in text
