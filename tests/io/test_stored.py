"""Files of each released format version keep opening, and keep their meaning. Never regenerate them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from small import distance

import risnet

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("kind", ["message_passing", "structured"])
def test_a_stored_checkpoint_on_a_stored_problem_gives_the_stored_result(tmp_path, suffix, kind):
    problem, truth = risnet.load_problem(STORED / f"problem_v1.{suffix}")
    risnet.save_result(tmp_path / "r.npz", risnet.load_checkpoint(STORED / f"{kind}_v1.pt")(problem))
    stored, fresh = np.load(STORED / f"{kind}_result_v1.npz"), np.load(tmp_path / "r.npz")
    assert set(truth) == {"H_RB", "H_UR"} and set(stored) <= set(fresh)
    assert all(distance(fresh[key], stored[key]) < 1e-3 for key in set(stored) - {"settings"})


def test_a_problem_without_h_bar_and_its_result_of_version_2(tmp_path):
    problem, truth = risnet.load_problem(STORED / "problem_v2.mat")
    assert problem.H_bar is None and (problem.bs_shape, problem.ris_spacing) == ((2, 2), 0.25)
    module = risnet.load_checkpoint(STORED / "joint_v1.pt")
    risnet.save_result(tmp_path / "r.npz", risnet.judge(problem, module(problem), module))
    stored, fresh = np.load(STORED / "joint_result_v2.npz"), np.load(tmp_path / "r.npz")
    assert set(truth) == {"H_RB", "H_UR", "H_direct"} and set(stored) <= set(fresh)
    assert all(distance(fresh[key], stored[key]) < 0.03 for key in ("H_RB", "H_UR", "H_direct"))


@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
def test_a_run_of_version_2_opens_and_resumes(command, tmp_path):
    (tmp_path / "old/checkpoints").mkdir(parents=True)
    shutil.copy(STORED / "last_v2.ckpt", tmp_path / "old/checkpoints/last.ckpt")
    assert risnet.load_checkpoint(STORED / "last_v2.ckpt").offsets.per_layer.abs().sum() > 0
    options = (
        "scenario.M=6 scenario.K=2 scenario.T=5 scenario.ris_shape=[2,2] estimator.layers=2 batch_size=1 "
        "estimator.learn_gains=false validation_draws=2 reference_layers=3 trainer.val_check_interval=10"
    )
    line = ["train", *options.split(), "trainer.max_steps=14"]
    assert "Resuming" in command(*line, "output_dir=old")
    command(*line, "output_dir=new")
    resumed, unbroken = (
        risnet.load_checkpoint(f"{x}/checkpoints/weights.pt").state_dict() for x in ("old", "new")
    )
    assert distance(resumed, unbroken) < 1e-3


@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
def test_a_run_of_version_2_with_a_schedule_resumes(command, tmp_path):
    (tmp_path / "old/checkpoints").mkdir(parents=True)
    shutil.copy(STORED / "schedule_last_v2.ckpt", tmp_path / "old/checkpoints/last.ckpt")
    options = (
        "scenario.M=16 scenario.K=7 scenario.T=160 scenario.ris_shape=[8,8] scenario.phases=random "
        "scenario.give_H_bar=false scenario.slow_clusters=2 estimator=joint estimator.schedule=8 "
        "batch_size=1 validation_draws=2 trainer.val_check_interval=10 trainer.max_steps=11 output_dir=old"
    )
    assert "Resuming" in command("train", *options.split())
    old, new = (torch.load(x) for x in (STORED / "schedule_last_v2.ckpt", "old/checkpoints/last.ckpt"))
    moments = [list(x["optimizer_states"][0]["state"].values()) for x in (old, new)]
    assert len(moments[0]) > len(moments[1]) == len(new["state_dict"])
    kept = [x for x, name in zip(moments[0], old["state_dict"], strict=True) if name in new["state_dict"]]
    for before, after in zip(kept, moments[1], strict=True):
        assert after["step"] == 11 and (after["exp_avg_sq"] >= 0.989 * before["exp_avg_sq"]).all()


def test_a_stored_result_gives_the_stored_configuration(command):
    command("configure", f"input={STORED / 'joint_result_v2.npz'}", "output=c.npz")
    stored, fresh = np.load(STORED / "configuration_v1.npz"), np.load("c.npz")
    assert set(stored) <= set(fresh) and fresh["sum_rate"] == pytest.approx(stored["sum_rate"], rel=0.01)


def test_a_stored_site_and_tracker_go_on_with_the_next_blocks():
    problem, truth = risnet.load_problem(STORED / "problem_v2.mat")
    site, tracker = risnet.load_site(STORED / "site_v1.mat"), risnet.Tracker.load(STORED / "tracker_v1.pt")
    assert (site.blocks, site.bs_shape, tracker.blocks, tracker.window) == (8, (2, 2), 4, 3)
    for result in (
        tracker.update(problem.Y, problem.X, problem.phases),
        risnet.estimate(problem.Y, problem.X, phases=problem.phases, site=site),
    ):
        assert risnet.score(result.means, truth)["cascade"].max() < 0.02


@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
def test_a_tracker_of_version_1_with_a_link_of_its_own_goes_on_and_is_saved_again(tmp_path):
    """It was written ten blocks after its link had tripled. Its own release had -18.05 dB in the next."""
    walk = risnet.RicianScenario(
        M=8, K=3, T=20, ris_shape=(4, 4), slow_clusters=2, subpaths=1, user_clusters=2, kappa=1000,
        phases="random", give_H_bar=False, sequence="motion", inverse_noise_db=97,
    )  # fmt: skip
    risnet.Tracker.load(STORED / "relinked_tracker_v1.pt").save(tmp_path / "t.pt")
    (problem, truth), tracker = walk.sample(1, first=20), risnet.Tracker.load(tmp_path / "t.pt")
    result = tracker.update(3 * problem.Y.cfloat(), problem.X, problem.phases)
    error = risnet.score(result.means, truth | {"H_RB": 3 * truth["H_RB"]})["cascade"]
    assert float(10 * error.log10()) < -18.05 + 0.3 and tracker._memory.link is not None
    assert float(result.H_RB.mean.abs().square().mean()) == pytest.approx(1)
