"""`configure`, file scenarios, calibration and tracking take other layouts too."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from small import distance, rician

import risnet

strictly = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


CHANNELS = {name: x.numpy() for name, x in rician(5, direct_db=0.0, phases="random").truth.items()}
DOWNLINK = {"H_RB": "LM", "H_UR": "KL", "H_direct": "KM"}


@strictly
@pytest.mark.parametrize("axes", [DOWNLINK, None])
def test_configure_takes_the_downlinks_layout(command, axes):
    channels = {name: x[0] for name, x in CHANNELS.items()}
    turned, noise = {name: x.T for name, x in channels.items()}, {"noise_var": 1e-10}
    expected = risnet.configure(channels | noise)
    assert distance(risnet.configure(turned | noise, axes=axes).theta, expected.theta) < 1e-6
    scipy.io.savemat("c.mat", turned | noise)
    text = command("configure", "input=c.mat", *(f"axes.{key}={x}" for key, x in (axes or {}).items()))
    assert "M=12, K=5, L=6" in text and "axes.H_RB=LM" in text and f"{float(expected.sum_rate):.4g}" in text


def test_configure_doubts_the_downlinks_layout_with_as_many_users_as_antennas():
    truth = rician(1, M=4, K=4).truth
    with pytest.warns(risnet.ResultWarning, match="fit too: axes.H_RB=LM axes.H_UR=KL"):
        risnet.configure({name: x[0].T for name, x in truth.items()} | {"noise_var": 1e-10})


def test_a_square_direct_path_follows_the_named_channels():
    truth = {name: x[0] for name, x in rician(1, M=4, K=4, direct_db=0.0).truth.items()}
    turned, noise = {name: x.T for name, x in truth.items()}, {"noise_var": 1e-10}
    with pytest.warns(risnet.ResultWarning, match="axes.H_direct=KM.*fit too: .*axes.H_direct=MK"):
        found = risnet.configure(turned | noise, axes={"H_RB": "LM", "H_UR": "KL"})
    assert float(found.sum_rate) == pytest.approx(float(risnet.configure(truth | noise).sum_rate))


def test_a_file_scenarios_remedies_are_its_own_options(refusal):
    np.savez("c.npz", G=CHANNELS["H_RB"], H_UR=CHANNELS["H_UR"])
    file = ("sweep", "scenario=file", "scenario.path=c.npz")
    assert all(x in refusal(*file) for x in (" scenario.names.H_RB=", " scenario.ris_shape="))
    assert "a scenario's is scenario.axes" in refusal(*file, "axes.H_RB=BML")


def test_a_file_of_channels_is_swept_over_the_pilots_and_trained_on(command):
    np.savez("c.npz", G=CHANNELS["H_RB"].swapaxes(1, 2), H_UR=CHANNELS["H_UR"])
    file = [
        "scenario=file",
        "scenario.path=c.npz",
        "scenario.ris_shape=[2,3]",
        "scenario.names.H_RB=G",
        "scenario.axes.H_RB=BLM",
    ]
    text = command("sweep", *file, "estimators=[joint]", "parameter=T", "values=[30,120]", "draws=2")
    few, many = (float(re.search(rf"joint +{T} +(\S+)", text)[1]) for T in (30, 120))
    assert many < min(few - 3, -15)
    short = ["trainer.max_steps=2", "trainer.val_check_interval=2", "validation_draws=1", "batch_size=2"]
    command("train", *file, "scenario.T=30", "estimator=joint", *short, "output_dir=run")
    assert Path("run/checkpoints/weights.pt").exists()


def test_a_file_scenario_replays_the_channels_under_its_own_pilots():
    np.savez("c.npz", **CHANNELS, ris_shape=[2, 3])
    problem, truth = risnet.file_scenario("c.npz", T=20, rounds=True, inverse_noise_db=300.0).sample(5)
    assert all(distance(truth[name], x) == 0 for name, x in CHANNELS.items())
    sent = truth["H_RB"] @ (problem.phases * (truth["H_UR"] @ problem.X)) + truth["H_direct"] @ problem.X
    assert problem.Y.shape == (5, 12, 20) and distance(problem.Y, sent) < 1e-6


def test_calibration_and_tracking_take_axes():
    problem = risnet.RicianScenario(M=8, K=2, T=64, phases="random", sequence="site").sample(4).problem
    Y, X, phases = problem.Y, problem.X, problem.phases
    site = risnet.calibrate(Y, X, phases=phases, ris_shape=(4, 4))
    turned = risnet.calibrate(Y.permute(2, 0, 1), X, phases=phases, ris_shape=(4, 4), axes={"Y": "TBM"})
    assert torch.equal(site.H_bar, turned.H_bar)
    ours = risnet.Tracker(site=site).update(Y[0].T, X[0], phases[0], axes={"Y": "TM"})
    assert distance(ours.means, risnet.Tracker(site=site).update(Y[0], X[0], phases[0]).means) == 0


def test_an_unknown_key_is_named_with_its_file(refusal):
    Path("mine.yaml").write_text("_target_: risnet.RicianScenario\nsnr_db: 10\n")
    text = refusal("simulate", "scenario=mine.yaml", "output=p.npz")
    assert "mine.yaml: unknown option 'snr_db'" in text and "inverse_noise_db" in text
