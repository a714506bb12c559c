"""Wideband problems as arrays, in files and through the commands."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from small import distance, ofdm, rician

import risnet
from risnet.core.sampling import complex_normal

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
B, F, M, K, L, T = 2, 5, 3, 4, 6, 7
SMALL = [
    "scenario=traced",
    "scenario.M=4",
    "scenario.K=2",
    "scenario.T=12",
    "scenario.ris_shape=[4,4]",
    "scenario.subcarriers=16",
]


def arrays(Y=(B, F, M, T), X=(B, F, K, T), phases=(L, T), **more):
    rng = np.random.default_rng(0)
    given = {name: complex_normal(rng, *shape) for name, shape in {"Y": Y, "X": X, "phases": phases}.items()}
    return given | {"ris_shape": (2, 3), "subcarriers": np.arange(F)} | more


@pytest.mark.parametrize(
    ("Y", "X", "expected"),
    [
        ((B, F, M, T), (B, F, K, T), (B, F)),
        ((B, F, M, T), (K, T), (1, 1)),
        ((B, F, M, T), (B, K, T), (B, 1)),
        ((B, F, M, T), (F, K, T), (1, F)),
        ((B, F, M, T), (1, F, K, T), (1, F)),
        ((F, F, M, T), (F, K, T), (F, 1)),
        ((F, M, T), (F, K, T), (1, F)),
    ],
)
def test_each_layout_in_python_and_in_matlab(tmp_path, Y, X, expected):
    given = arrays(Y, X)
    problem = risnet.make_problem(**given)
    assert problem.Y.shape[1:] == (F, M, T) and problem.X.shape == (*expected, K, T)
    assert distance(problem.X.flatten(), given["X"].ravel()) == 0
    turned = {name: given[name].T.swapaxes(0, 1) for name in ("Y", "X")}
    scipy.io.savemat(tmp_path / "p.mat", given | turned)
    loaded = risnet.load_problem(tmp_path / "p.mat").problem
    assert torch.equal(loaded.Y, problem.Y) and torch.equal(loaded.X, problem.X)
    assert risnet.estimate(**given, estimator="wideband_omp").H_UR.mean.shape == (*Y[:-2], L, K)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"subcarriers": None}, "give their offsets as `subcarriers`"),
        ({"subcarriers": np.arange(4)}, "Y .2x5x3x7, read as BFMT. has F = 5, but subcarriers has F = 4"),
        ({"subcarriers": [0, 1, 2, 3, 3]}, "twice"),
        ({"subcarriers": [0, 1, 2, np.pi, 20 * np.e]}, "uniform grid"),
        ({"X": (3, K, T)}, "X .3x4x7, read as FKT. has F = 3"),
        ({"Y": (M, T)}, "Y is 3x7"),
        ({"subcarriers": F}, "not their number"),
        ({"carrier": 3.5}, "carrier must be"),
        ({"Y": (M, T), "X": (K, T), "subcarriers": None, "carrier": 1e9}, "give both or neither"),
    ],
)
def test_a_wrong_band_is_named(changes, message):
    with pytest.raises(risnet.InputError, match=message):
        risnet.make_problem(**arrays(**changes))


def test_what_could_be_read_otherwise_is_told(tmp_path):
    with pytest.warns(risnet.ResultWarning, match="read as axes.X=BKT.*These fit too: axes.X=FKT"):
        risnet.make_problem(**arrays((F, F, M, T), (F, K, T)))
    given = arrays((F, M, T), (K, T))
    for stray in 64, np.arange(12):
        np.savez(tmp_path / "stray.npz", **given | {"subcarriers": stray, "carrier": 1e9})
        with pytest.warns(risnet.ResultWarning, match="subcarriers was ignored"):
            assert risnet.load_problem(tmp_path / "stray.npz").problem.Y.shape == (F, M, T)
    np.savez(tmp_path / "own.npz", freqs=given.pop("subcarriers"), carrier="n78", **given)
    with pytest.warns(risnet.ResultWarning, match="names.subcarriers=freqs"):
        risnet.load_problem(tmp_path / "own.npz")


def test_one_element_a_slot_is_not_taken_for_pages():
    given = arrays((B, F, M, L), (K, L)) | {"phases": np.tile(np.eye(L, dtype=complex), (B, 1, 1))}
    assert risnet.make_problem(**given).phases.shape == (B, 1, L, L)


def test_a_narrowband_estimate_is_not_taken_for_a_bands():
    problem, truth = ofdm()
    other = risnet.baselines.CascadeLMMSE()(ofdm(subcarriers=None).problem)
    for call in (
        lambda: risnet.judge(problem, other),
        lambda: risnet.score(other.means, truth, problem.subcarriers),
    ):
        with pytest.raises(risnet.InputError, match="subcarriers"):
            call()


def test_a_direct_path_that_is_given_is_taken_out_and_returned():
    problem, truth = ofdm(1, direct_db=10)
    result = risnet.estimate(**problem._asdict(), H_direct=truth["H_direct"])
    errors = risnet.score(result.means, truth, problem.subcarriers)
    assert errors["cascade"] < 0.03 and errors["H_direct"] < 1e-20


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("draws", [1, 3])
def test_a_saved_problem_comes_back_whole(tmp_path, suffix, draws):
    sample = rician(draws, subcarriers=3, carrier_hz=1e9, phases="random", direct_db=0)
    risnet.save_problem(tmp_path / f"p{suffix}", sample)
    with warnings.catch_warnings(action="error"):
        problem, truth = risnet.load_problem(tmp_path / f"p{suffix}")
    assert vars(problem) == vars(sample.problem) and distance(truth, sample.truth) == 0
    assert all(
        torch.equal(getattr(problem, x), getattr(sample.problem, x)) for x in ("Y", "X", "H_bar", "phases")
    )


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_from_a_simulation_to_a_rate(command, suffix):
    problem, result, setting = (f"{name}{suffix}" for name in "prc")
    command("simulate", *SMALL, "draws=3", f"output={problem}")
    text = command("estimate", f"input={problem}", f"output={result}")
    assert "3 draws with M=4, K=2, T=12, L=16, F=16" in text and "Using estimator=joint" in text
    assert "over the band" in command("configure", f"input={result}", f"output={setting}")
    p, r, c = (np.load(x) if suffix == ".npz" else scipy.io.loadmat(x) for x in (problem, result, setting))
    assert [x["format_version"].item() for x in (p, r, c)] == [3, 3, 2]
    shapes = [r["H_UR"].shape, c["precoder"].shape, c["theta"].shape]
    assert (
        shapes
        == {
            ".npz": [(3, 16, 16, 2), (3, 16, 4, 2), (3, 16)],
            ".mat": [(16, 2, 16, 3), (4, 2, 16, 3), (16, 3)],
        }[suffix]
    )
    loaded, truth = risnet.load_problem(problem)
    estimate = risnet.estimate(**loaded._asdict())
    assert (
        f"{10 * risnet.score(estimate.means, truth, loaded.subcarriers)['cascade'].mean().log10():.2f}"
        in text
    )
    assert distance(c["sum_rate"].ravel(), risnet.configure(estimate).sum_rate) < 1e-4


def test_a_lone_draw_keeps_its_subcarriers_from_matlab_to_a_rate(command):
    problem = ofdm(1).problem
    given = {
        name: getattr(problem, name)[0].permute(1, 2, 0).squeeze().numpy() for name in ("Y", "X", "phases")
    }
    scipy.io.savemat("p.mat", given | {"ris_shape": [4, 4], "subcarriers": problem.subcarriers})
    command("estimate", "input=p.mat", "output=r.mat", "estimator.layers=4")
    assert "1 draw with M=8, K=2, L=16, F=24" in command("configure", "input=r.mat", "output=c.mat")
    assert [scipy.io.loadmat("c.mat")[x].shape for x in ("theta", "precoder")] == [(16, 1), (8, 2, 24)]


def test_a_comb_is_told_its_window_of_delays(command):
    command("simulate", *SMALL, "scenario.comb=2", "draws=1", "output=p.npz")
    assert "fix delays only within 2e-07" in command("estimate", "input=p.npz", "estimator.layers=2")


def test_what_takes_only_narrowband_blocks_refuses(command, refusal):
    command("simulate", *SMALL, "draws=3", "output=p.npz")
    for name in "calibrate", "track":
        assert "takes narrowband blocks" in refusal(name, "input=p.npz")
    assert "leave the site out" in refusal(
        "estimate", "input=p.npz", f"site={Path(__file__).parents[1]}/stored/rician_site_v1.npz"
    )


@pytest.mark.slow
def test_sweeps_and_training_take_a_band(command):
    command("simulate", *SMALL, "draws=3", "output=p.npz")
    names = "estimators=[joint,wideband_ls,wideband_omp,lmmse]"
    command("sweep", "scenario=file", "scenario.path=p.npz", names, "draws=2", "rate.power=1", "output_dir=s")
    errors = {
        x["estimator"]: float(x["mean_db"])
        for x in csv.DictReader(Path("s/results.csv").read_text().splitlines())
    }
    rates = {
        x["estimator"]: float(x["gross_rate"])
        for x in csv.DictReader(Path("s/rates.csv").read_text().splitlines())
    }
    assert errors["joint"] < errors["wideband_ls"] < errors["lmmse"]
    assert rates["true_channels"] > rates["joint"] > rates["lmmse"]
    options = [
        "estimator=joint",
        "estimator.learnable=true",
        "estimator.layers=3",
        "estimator.tol=0",
        "trainer.max_steps=2",
        "reference_layers=3",
    ]
    for folder, source in ("a", SMALL), ("b", ["input=p.npz"]):
        command("train", *source, *options, "batch_size=1", "validation_draws=1", f"output_dir={folder}")
        assert risnet.load_checkpoint(f"{folder}/checkpoints/weights.pt").offsets.abs().sum() > 0
