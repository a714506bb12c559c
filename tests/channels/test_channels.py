import numpy as np
import pytest
import torch
from small import RICIAN, distance, prior, rician

from risnet import InputError, PriorScenario, RicianScenario, score
from risnet.core.arrays import Array, basis, grid, ris_steering, steering
from risnet.core.power import abs2, mean_power
from risnet.core.trees import select


def test_steering_vectors_and_grids():
    assert steering(3, [0.5])[:, 0] * np.sqrt(3) == pytest.approx([1, -1j, -1])
    assert grid(4) == pytest.approx([-0.75, -0.25, 0.25, 0.75])
    assert basis(5, 5).conj().T @ basis(5, 5) == pytest.approx(np.eye(5))
    azimuth, elevation = np.array([0.7]), np.array([-0.4])
    u, v = np.cos(elevation) * np.sin(azimuth), -np.cos(elevation) * np.cos(azimuth)
    assert ris_steering(Array((2, 3)), azimuth, elevation) == pytest.approx(
        np.kron(steering(3, v), steering(2, u))
    )
    assert Array((2, 3)).basis((4, 5))[:2, 1] * np.sqrt(3) == pytest.approx(basis(2, 4)[:, 1])


def test_the_prior_model_has_its_stated_moments():
    problem, truth = prior(
        300, lambda_S=0.2, tau_S=3.0, tau_G=2.0, tau_H0=0.5, inverse_noise_db=-3, ris_grid=(3, 3)
    )
    clean = (problem.H_0 + problem.A_B @ truth["S"] @ problem.R) @ truth["G"] @ problem.X
    found = [
        mean_power(x).mean() for x in (truth["S"], truth["G"], problem.H_0, problem.X, problem.Y - clean)
    ]
    assert found == pytest.approx([0.6, 0.6, 0.5, 1, 10**0.3], rel=0.04)
    assert float((truth["S"] != 0).double().mean()) == pytest.approx(0.2, rel=0.04)
    assert PriorScenario().grids == (64, 20)


def test_rician_powers_follow_the_path_loss():
    problem, truth = rician(kappa=4, user_distance_max=10)
    assert mean_power(problem.H_bar).tolist() == pytest.approx([4e-6 * 0.8] * 3)
    assert mean_power(truth["H_RB"] - problem.H_bar).tolist() == pytest.approx([4e-6 * 0.2] * 3)
    assert abs2(truth["H_UR"]).mean(1).numpy() == pytest.approx(10**-4.6)


def test_joint_normalisation_fixes_only_the_total():
    powers = abs2(rician(normalisation="joint", user_distance_max=10).truth["H_UR"]).mean(1) / 10**-4.6
    assert powers.mean(1).numpy() == pytest.approx(1) and powers.std() > 0.3


def test_power_spread():
    powers = abs2(rician(power_spread_db=20, user_distance_max=10).truth["H_UR"]).mean(1)
    assert (powers[:, 0] / powers[:, -1]).numpy() == pytest.approx(100)


@pytest.mark.parametrize("draw", [rician, prior])
def test_a_draw_is_the_same_in_any_batch_and_keeps_its_channels_across_T_and_noise(draw):
    assert distance(select(draw(5), slice(0, 2)).problem.Y, draw(2).problem.Y) < 1e-14
    assert distance(draw(T=4, inverse_noise_db=7).truth, draw().truth) == 0
    assert distance(draw(seed=1).truth, draw().truth) > 0.5


def test_streams_are_separate():
    scenario = RicianScenario(**RICIAN)
    test, train, validation = (
        scenario.sample(1, stream=name).truth for name in ("test", "train", "validation")
    )
    assert min(distance(test, train), distance(test, validation), distance(train, validation)) > 0.5
    assert distance(scenario.sample(1, first=2).truth, select(scenario.sample(3), slice(2, 3)).truth) == 0


@pytest.mark.parametrize("pattern", ["random", "dft", "quantised", "on_off"])
def test_phases_enter_slot_by_slot(pattern):
    problem, truth = rician(phases=pattern, inverse_noise_db=float("inf"), T=12)
    for t in 0, 5:
        expected = (
            truth["H_RB"][1] @ torch.diag(problem.phases[1, :, t]) @ truth["H_UR"][1] @ problem.X[1, :, t]
        )
        assert distance(problem.Y[1, :, t], expected) < 1e-12
    values = set(np.round(problem.phases.numpy(), 9).ravel().tolist())
    if pattern == "dft":
        assert distance(problem.phases[0] @ problem.phases[0].mH, 12 * torch.eye(6)) < 1e-12
    elif pattern == "random":
        assert len(values) == problem.phases.numel() and np.abs(list(values)) == pytest.approx(1)
    else:
        assert values == ({0, 1} if pattern == "on_off" else {1, 1j, -1, -1j})


@pytest.mark.parametrize(
    "changes", [{"M": 0}, {"ris_shape": (4, 0)}, {"kappa": -1}, {"phases": "some"}, {"normalisation": "no"}]
)
def test_bad_scenarios_are_named(changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        RicianScenario(**changes)


def test_scores_follow_their_definitions():
    truth, found = rician().truth, rician(seed=1).truth
    errors = score(found, truth)

    def cascade(x):
        return x["H_RB"][..., None] * x["H_UR"][:, None]

    assert (
        distance(
            errors["cascade"],
            (abs2(cascade(found) - cascade(truth)).sum((1, 2)) / abs2(cascade(truth)).sum((1, 2))).mean(1),
        )
        < 1e-12
    )
    one_user_lost = {"H_RB": 0.9 * truth["H_RB"], "H_UR": truth["H_UR"] * torch.tensor([0, 1, 1, 1, 1])}
    errors = score(one_user_lost, truth)
    assert errors["H_RB"].numpy() == pytest.approx(0.01) and errors["H_UR"].numpy() == pytest.approx(0.2)


def test_blocks_of_one_site_share_h_bar_and_moving_users_turn_at_their_doppler_shift():
    site, motion, apart = (rician(3, sequence=x, subpaths=1) for x in ("site", "motion", None))
    for problem, truth in site, motion:
        assert torch.equal(problem.H_bar, apart.problem.H_bar[:1].expand(3, -1, -1))
        assert distance(truth["H_RB"] - problem.H_bar, apart.truth["H_RB"] - apart.problem.H_bar) < 1e-12
    assert torch.equal(site.truth["H_UR"], apart.truth["H_UR"])
    turns = motion.truth["H_UR"][1:] / motion.truth["H_UR"][:-1]
    assert distance(turns, turns[:1, :1].sgn().expand_as(turns)) < 1e-12
    assert 0.1 < turns.angle().abs().max() <= 2 * np.pi * 20 * 0.01
    assert torch.equal(rician(1, sequence="motion").problem.Y[0], rician(1).problem.Y[0])
