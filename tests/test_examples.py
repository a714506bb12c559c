"""The worked examples give what their pages say. `make examples` keeps their plots for the manual."""

import csv
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.io
from manual import ROOT, follow
from small import distance

import risnet

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::risnet.ResultWarning")]


@pytest.fixture
def example(command, tmp_path, monkeypatch):
    def run(name, plot=None):
        monkeypatch.syspath_prepend(tmp_path)
        plt.switch_backend("agg")
        names = follow(ROOT / f"docs/examples/{name}.md", command, too_slow=".*draws=1500")
        plt.close("all")
        if plot:
            shutil.copy(plot, f"example_{name}.png")
        assert Path(f"example_{name}.png").stat().st_size > 10_000
        return names

    return run


def test_fig8_has_the_papers_order_of_estimators(example):
    last = {name: curve[-1]["H_UR"] for name, curve in example("fig8")["nmse"].items()}
    assert last["structured"] < last["oracle, given H_RB"] < last["Algorithm 1"] < last["concatenated LR"] - 3
    assert last["Algorithm 1"] < last["oracle, given H_RB"] + 3


def test_the_own_network_learns_and_ends_near_algorithm_1_above_the_bound(example):
    names = example("unfolding", "comparison/plot.png")
    with open("comparison/results.csv") as file:
        rows = [row for row in csv.DictReader(file) if (row["error"], row["value"]) == ("G", "-21")]
    mse = {row["estimator"]: float(row["mean_db"]) for row in rows}
    assert mse["replica_bound"] < mse["unfolded"] < mse["algorithm1"] + 1
    trained, untrained = (
        risnet.score(module(names["problem"]).means, names["truth"])["G"].mean()
        for module in (names["network"], names["network"].untrained())
    )
    assert trained < untrained / 2
    assert (Path("run/events") / "replica bound").exists()


def test_the_workspace_gives_most_of_the_rate_and_matlabs_formula_is_sum_rate(example):
    rates = {name: curve[2] for name, curve in example("matlab")["rates"].items()}
    assert 0.9 * rates["true channels"] < rates["estimated channels"] < rates["true channels"]
    assert rates["random phases"] < rates["estimated channels"] / 1.5
    w, s = (scipy.io.loadmat(file, squeeze_me=True) for file in ("workspace.mat", "setting.mat"))
    gains = abs((w["G"] @ np.diag(s["theta"]) @ w["Hr"]).T @ s["precoder"]) ** 2
    rate = np.log2(1 + gains.diagonal() / (gains.sum(1) - gains.diagonal() + w["sigma2"])).sum()
    assert rate == pytest.approx(rates["estimated channels"], abs=0.05)


def test_the_testbeds_faults_are_found_and_compensated(example):
    names = example("testbed")
    result, nmse = names["results"]["compensated"], names["nmse"]
    assert result.trusted and nmse["compensated"] < min(-15, nmse["not compensated"] - 5)
    assert abs(10 * result.predicted_nmse["cascade"].log10() - nmse["compensated"]) < 3
    assert (names["lost"] == np.isnan(names["csi"]).all(1)).all() and names["lost"].any()
    assert set(np.load("setting.npz")["theta"].real.round()) == {-1, 1}


def test_the_sionna_scene_is_estimated(example):
    pytest.importorskip("sionna.rt")
    names = example("sionna")
    assert distance(names["channels"]["estimated"], names["channels"]["true"]) < 0.1
    assert names["result"].trusted.all()
