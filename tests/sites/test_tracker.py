import copy
import csv
import functools
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from small import distance, single

import risnet
from risnet.core.reasons import Reason
from risnet.core.trees import leaves, select
from risnet.estimators.joint.engine import block_of
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.motion import Motion
from risnet.estimators.joint.priors import WavePrior
from risnet.sites.changes import link_changed

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
WALK = risnet.RicianScenario(
    M=16, K=4, T=28, ris_shape=(6, 4), slow_clusters=2, subpaths=1, user_clusters=3, kappa=1000,
    phases="random", give_H_bar=False, sequence="motion", inverse_noise_db=97,
)  # fmt: skip
OPTIONS = [
    "scenario.M=8", "scenario.K=2", "scenario.T=16", "scenario.ris_shape=[3,2]", "scenario.sequence=motion",
    "scenario.phases=random",
]  # fmt: skip


def feed(tracker, sample, blocks=slice(None)):
    """The result, and each block's cascade NMSE in dB."""
    problem, truth = select(single(sample), blocks)
    result = tracker.update(problem.Y, problem.X, problem.phases)
    return result, 10 * risnet.score(result.means, truth)["cascade"].log10()


def with_channels(sample, **channels):
    """The same pilots and noise, through other channels."""
    (problem, old), new = sample, sample.truth | channels
    before, after = (x["H_RB"] @ (problem.phases * (x["H_UR"] @ problem.X)) for x in (old, new))
    return risnet.Sample(problem._replace(Y=problem.Y - before + after), new)


@functools.cache
def walked():
    tracker = risnet.Tracker(WALK.ris_shape)
    return tracker, *feed(tracker, WALK.sample(14))


def test_the_windows_denoiser_is_the_wiener_filter_of_its_prior():
    torch.manual_seed(0)
    N, shape, L, noise = 3, (3, 2), 6, torch.tensor([0.7, 0.4]).double()
    fleeting, lasting = (
        WavePrior(*(0.1 + torch.rand(1, V, *tail).double() for tail in ((1, 2), (1,), (L,)))) for V in (2, 1)
    )
    turns, power = torch.tensor([0.3, -1.1, 2.0]).double(), 1.5
    prior = Motion(
        fleeting, lasting, turns.view(1, 1, 1, 3), torch.full((1, 1, 1), power).double(), torch.tensor([[N]])
    )
    grid = Grid(*shape, N)
    fit = prior.denoiser(noise[None], grid)
    across, up, gains = (torch.exp(1j * x * torch.arange(n)) for x, n in zip(turns, (*shape, N), strict=True))
    path = torch.kron(gains, grid.surface.to_spectrum(torch.kron(up, across)[None])[0])
    each, mean = torch.eye(N).double(), torch.ones(N, N).double() / N
    own = fleeting.denoiser(noise[None], grid.surface).covariance()[0].contiguous()
    covariances = [
        torch.kron(each, own[0]) + power * torch.outer(path, path.conj()),
        torch.kron(each - mean, own[1]) + torch.kron(N * mean, fit.lasting.covariance()[0, 0].contiguous()),
    ]
    seen = torch.randn(1, 2, 1, N * L, dtype=torch.complex128)
    doppler = torch.kron(torch.fft.fft(each, norm="ortho").contiguous(), torch.eye(L).double())
    for index, C in enumerate(doppler @ x @ doppler.mH for x in covariances):
        inverse = torch.linalg.inv(C + noise[index] * torch.eye(N * L))
        assert distance(fit(seen)[0][0, index, 0], C @ inverse @ seen[0, index, 0]) < 1e-10
        assert distance(fit.variance[0, index], noise[index] * (C @ inverse).trace()) < 1e-10
        assert distance(fit.precision[0, index], inverse.diagonal()) < 1e-10


def test_it_beats_single_blocks_by_far_and_predicts_its_error():
    _, result, errors = walked()
    problem, truth = single(WALK.sample(4, first=10))
    alone = 10 * risnet.score(risnet.Joint()(problem).means, truth)["cascade"].log10()
    assert errors[10:].max() < min(-22, alone.mean() - 8) and result.trusted[8:].all()
    assert (errors - 10 * result.predicted_nmse["cascade"].log10())[8:].abs().mean() < 3


def test_it_learns_each_users_doppler_shift():
    scenario = replace(WALK, user_clusters=1)
    sample, tracker = scenario.sample(8), risnet.Tracker(WALK.ris_shape)
    feed(tracker, sample)
    U, prior = sample.truth["H_UR"], tracker._memory.state.prior
    found = prior.frequencies[0, range(4), prior.powers[0].argmax(1), 2]
    assert (U[1, 0] / U[0, 0] / torch.exp(1j * found)).angle().abs().max() < 0.03


def test_users_whose_phases_jump_between_blocks_still_gain_from_their_directions():
    sample = WALK.sample(14, seed=2)
    jumps = torch.tensor(np.exp(2j * np.pi * np.random.default_rng(0).random((14, 1, 4))))
    sample = with_channels(sample, H_UR=sample.truth["H_UR"] * jumps)
    assert feed(risnet.Tracker(WALK.ris_shape), sample)[1][10:].mean() < -17


@pytest.mark.parametrize(("what", "seed"), [("user", 0), ("link", 1), ("link", 2)])
@pytest.mark.slow
def test_it_recovers_from_a_change_and_does_not_trust_the_blocks_between(what, seed):
    sample, tracker = WALK.sample(28, seed), risnet.Tracker(WALK.ris_shape)
    feed(tracker, sample, slice(14))
    if what == "user":
        other = WALK.sample(28, seed=9).truth["H_UR"]
        sample = with_channels(sample, H_UR=torch.cat((other[..., :1], sample.truth["H_UR"][..., 1:]), 2))
    else:
        left, values, right = torch.linalg.svd(replace(WALK, give_H_bar=True).sample(1, seed).problem.H_bar)
        sample = with_channels(
            sample, H_RB=sample.truth["H_RB"] - values[0, 0] * left[..., :1] @ right[:, :1]
        )
    result, errors = feed(tracker, sample, slice(14, None))
    fresh = feed(risnet.Tracker(WALK.ris_shape), sample, slice(8, None))[1]
    assert fresh[-4:].mean() < -15
    assert errors[10:].mean() < fresh[-4:].mean() + 2
    assert result.reason[:9] == [Reason.CHANGED.text] * 9 and Reason.CHANGED.text not in result.reason[9:]
    assert what == "link" or errors[1:].max() < -15


def test_a_short_block_of_the_same_link_is_no_change_of_it():
    """The pilots' span, which is projected out of a block, takes most of a short one."""
    scenario = replace(WALK, K=12, T=120, slow_clusters=1, user_clusters=8, inverse_noise_db=110)
    long, units = block_of(scenario.sample(1).problem, None, True)
    short = block_of(replace(scenario, T=15).sample(1, first=1).problem, units, True)[0]
    assert short.data.span.any() and not link_changed([long], short)


def test_it_is_causal_and_resumes_exactly(tmp_path):
    _, whole, _ = walked()
    tracker = risnet.Tracker(WALK.ris_shape)
    first = feed(tracker, WALK.sample(11))[0]
    tracker.save(tmp_path / "t.pt")
    rest = feed(risnet.Tracker.load(tmp_path / "t.pt"), WALK.sample(3, first=11))[0]
    for early, late, expected in zip(leaves(first), leaves(rest), leaves(whole), strict=True):
        assert torch.equal(torch.cat((early, late)), expected)


def test_what_it_keeps_does_not_grow(tmp_path):
    tracker, sizes = risnet.Tracker((3, 2), window=3), []
    for first in 0, 4, 8:
        feed(tracker, replace(WALK, M=4, K=2, ris_shape=(3, 2)).sample(4, first=first))
        tracker.save(tmp_path / "t.pt")
        sizes.append((tmp_path / "t.pt").stat().st_size)
    assert max(sizes) < 1.05 * sizes[0] and tracker.blocks == 12


def test_blocks_may_have_any_length_precision_and_silent_users():
    tracker = copy.deepcopy(walked()[0])
    for block, T in enumerate([60, 9, 1, 28, 40], 14):
        problem, truth = replace(WALK, T=T, give_H_bar=True).sample(1, first=block)
        if T == 28:
            silent = problem.X * torch.tensor([0, 1, 1, 1])[:, None]
            Y = problem.Y + truth["H_RB"] @ (problem.phases * (truth["H_UR"] @ (silent - problem.X)))
            problem = problem._replace(Y=Y, X=silent)
        result = tracker.update(*(x[0].numpy() for x in (problem.Y, problem.X, problem.phases)))
        assert result.H_UR.mean.shape == (24, 4) and result.H_UR.mean.dtype == torch.complex128
        assert risnet.score(result.means, truth)["cascade"] < (0.02 if T > 2 else 0.1)


@pytest.mark.parametrize(
    "changes",
    [
        {"M": 1},
        {"K": 1},
        {"T": 2},
        {"ris_shape": (1, 1)},
        {"inverse_noise_db": np.inf},
        {"inverse_noise_db": 40},
    ],
    ids=str,
)
def test_corner_sizes_end_finite_and_are_never_trusted_when_wrong(changes):
    scenario = replace(WALK, **{"M": 4, "K": 2, "ris_shape": (3, 2)} | changes)
    result, errors = feed(risnet.Tracker(scenario.ris_shape, window=4), scenario.sample(9))
    assert errors.isfinite().all() and not (result.trusted & (errors > -6)).any()


def test_a_direct_path_is_found_in_each_block():
    sample = replace(WALK, T=40, direct_db=5).sample(13)
    result, errors = feed(risnet.Tracker(WALK.ris_shape), sample)
    assert (
        errors[10:].max() < -18 and distance(result.H_direct.mean[10:], sample.truth["H_direct"][10:]) < 0.1
    )


@pytest.mark.slow
def test_a_site_gives_a_head_start_and_is_dropped_when_it_is_wrong():
    scenario = replace(WALK, slow_clusters=6, subpaths=2, kappa=30, T=12)
    blocks = replace(scenario, sequence="site", T=48).sample(10).problem
    site = risnet.calibrate(blocks.Y, blocks.X, blocks.phases, blocks.ris_shape)
    sample = scenario.sample(8, first=10)
    warm, cold = (feed(x, sample) for x in (risnet.Tracker(site=site), risnet.Tracker(WALK.ris_shape)))
    assert warm[1][:3].mean() < cold[1][:3].mean() - 3 and warm[1][5:].mean() < min(
        -15, cold[1][5:].mean() + 0.5
    )
    with pytest.warns(risnet.ResultWarning, match="block 1 contradicts the site"):
        result, errors = feed(risnet.Tracker(site=site), WALK.sample(14, seed=3))
    assert not result.trusted[:9].any() and errors[-3:].max() < -18


def test_a_refused_block_leaves_the_tracker_as_it_was():
    tracker, (problem, _) = copy.deepcopy(walked()[0]), single(WALK.sample(1, first=14))
    with pytest.raises(risnet.InputError, match=r"K = 3 .* earlier ones had M = 16, K = 4"):
        tracker.update(problem.Y, problem.X[:, :3], problem.phases)
    with pytest.raises(risnet.InputError, match=r"calibrated site, or vary the phases"):
        risnet.Tracker(WALK.ris_shape).update(problem.Y, problem.X)
    after, untouched = (feed(x, WALK.sample(1, first=14))[0] for x in (tracker, copy.deepcopy(walked()[0])))
    assert torch.equal(after.H_UR.mean, untouched.H_UR.mean)


def test_the_command_tracks_in_two_runs_as_in_one(command, refusal, tmp_path):
    command("simulate", *OPTIONS, "draws=6", "output=all.npz")
    sample = risnet.load_problem("all.npz")
    for name, part in ("a.mat", slice(4)), ("b.mat", slice(4, 6)):
        risnet.save_problem(name, select(sample, part))
    text = command("track", "input=all.npz", "output=r.npz", "window=3")
    assert "6 blocks" in text and "in the last 3 blocks: -" in text and "NMSE of H_" not in text
    assert "after 4 blocks" in command("track", "input=a.mat", "window=3", "save=state.pt")
    command("track", "input=b.mat", "resume=state.pt", "save=state.pt", "output=rest.npz")
    assert distance(np.load("rest.npz")["H_UR"], np.load("r.npz")["H_UR"][4:]) < 1e-6
    assert "Mean sum rate" in command("configure", "input=r.npz")

    assert "its own site and window" in refusal("track", "input=b.mat", "resume=state.pt", "window=4")
    assert "ris_spacing = 0.25" in refusal("track", "input=b.mat", "resume=state.pt", "ris_spacing=0.25")
    assert "choose another name" in refusal("track", "input=b.mat", "save=b.mat")
    state = bytearray((tmp_path / "state.pt").read_bytes())
    state[len(state) // 2 : len(state) // 2 + 300] = bytes(300)
    (tmp_path / "state.pt").write_bytes(state)
    for path in "state.pt", "all.npz":
        assert "corrupt, or is not a tracker's" in refusal("track", "input=b.mat", f"resume={path}")


def test_the_experiment_plots_the_error_against_the_block(command, refusal, tmp_path):
    command("sweep", "experiment=tracking", *OPTIONS, "blocks=5", "draws=2", "output_dir=out")
    rows = list(csv.DictReader((tmp_path / "out/blocks.csv").read_text().splitlines()))
    last = {row["estimator"]: float(row["mean_db"]) for row in rows if row["block"] == "5"}
    assert len(rows) == 15 and last["oracle"] < last["tracker"] < last["joint"]
    assert (tmp_path / "out/plot.png").stat().st_size > 10_000
    assert "does not apply" in refusal("sweep", "experiment=tracking", "estimators=[somp]")
    assert "sequence=motion" in refusal("sweep", "blocks=3")


@pytest.mark.slow
def test_a_ray_traced_walk(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared("sites"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    arrays = __import__("sites").suite("walking")["rt_canyon_3p5_nlos"]
    result = risnet.Tracker((8, 8)).update(*(arrays[key][:14].astype("c8") for key in ("Y", "X", "phases")))
    assert (
        risnet.score(result.means, {k: arrays[k][:14] for k in ("H_RB", "H_UR")})["cascade"][10:].mean()
        < 0.02
    )


@functools.cache
def with_faults(**faults):
    return feed(risnet.Tracker(WALK.ris_shape), replace(WALK, **faults).sample(12, seed=2))


def test_bursts_are_told_from_lost_slots_and_mending_can_be_switched_off(tmp_path):
    sample = replace(WALK, burst_share=0.05, lost_share=0.05).sample(2, seed=2)
    lost = ~sample.problem.Y.any(1)
    loud = (sample.problem.Y != WALK.sample(2, seed=2).problem.Y).any(1) & ~lost
    faults = feed(risnet.Tracker(WALK.ris_shape), sample)[0].faults
    assert loud.any() and torch.equal(faults.bursts, loud) and torch.equal(faults.lost_slots, lost)
    risnet.Tracker(WALK.ris_shape, mend=False).save(tmp_path / "state.pt")
    assert not feed(risnet.Tracker.load(tmp_path / "state.pt"), sample)[0].faults.anywhere().any()


def test_a_block_with_interferers_is_estimated_alone():
    sample = replace(WALK, T=96, interference_db=0, interferers=1).sample(2, seed=2)
    result, errors = feed(risnet.Tracker(WALK.ris_shape), sample)
    assert result.faults.interferers.tolist() == [1, 1] and errors.max() < -10 and result.trusted.all()


@pytest.mark.parametrize(
    ("faults", "loss_db"),
    [
        ({"phase_jumps": True}, 2),
        ({"lost_share": 0.05, "burst_share": 0.03, "dc_offset_db": -10}, 3),
        ({"phase_noise_deg": 4}, 4),
        ({"state_error_deg": 25, "phases": "quantised"}, 2),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_faulty_radio_is_tracked_nearly_as_well(faults, loss_db):
    result, errors = with_faults(**faults)
    assert errors[9:].mean() < with_faults()[1][9:].mean() + loss_db and result.trusted[9:].all()
    assert any(x[9:].any() for x in result.faults.found().values()) != ("phase_jumps" in faults)
