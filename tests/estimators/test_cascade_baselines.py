import numpy as np
import pytest
import torch
from small import distance, mean_db, rician

import risnet
from risnet.baselines import CascadeLMMSE, SimultaneousOMP
from risnet.core.sampling import complex_normal
from risnet.core.trees import select

BLIND = {"M": 6, "K": 2, "T": 30, "ris_shape": (3, 2), "phases": "random", "give_H_bar": False}


def test_least_squares_is_exact_without_noise_and_its_factors_rebuild_the_cascade():
    problem, truth = rician(**BLIND, inverse_noise_db=np.inf)
    means = CascadeLMMSE(least_squares=True)(problem).means
    assert distance(means["cascade"], truth["H_RB"][..., None] * truth["H_UR"][:, None]) < 1e-9
    assert distance(means["H_RB"][..., None] * means["H_UR"][:, None], means["cascade"]) < 1e-9
    assert means["H_RB"][:, 0].imag.abs().max() < 1e-12


def test_least_squares_has_its_textbook_error_and_lmmse_beats_it_near_the_fewest_pilots():
    problem, truth = rician(200, **BLIND)
    S = (problem.X[:, :, None] * problem.phases[:, None]).flatten(1, 2)
    expected = problem.noise_var * 6 * torch.linalg.inv(S @ S.mH).diagonal(dim1=1, dim2=2).real.sum(1)
    found = CascadeLMMSE(least_squares=True)(problem).channels["cascade"].mean
    error = (found - truth["H_RB"][..., None] * truth["H_UR"][:, None]).abs().square().sum((1, 2, 3))
    assert float((error / expected).mean()) == pytest.approx(1, abs=0.04)
    problem, truth = rician(32, **BLIND | {"T": 12})
    plain, linear = (mean_db(CascadeLMMSE(flag)(problem), truth)["cascade"] for flag in (True, False))
    assert linear < min(plain - 3, -3)


def on_the_grid(paths):
    """Three draws of two users whose cascades are `paths` waves of a doubled grid each."""
    rng, waves = np.random.default_rng(0), risnet.Array((6, 4)).basis((12, 8))
    H_RB = np.repeat(complex_normal(rng, 3, 5, 1), 24, 2)
    H_UR = np.stack([waves[:, [0, 52, 30]][:, :paths] @ complex_normal(rng, paths, 2) for _ in range(3)])
    X, phases = complex_normal(rng, 2, 40), np.exp(2j * np.pi * rng.random((24, 40)))
    problem = risnet.make_problem(H_RB @ (phases * (H_UR @ X)), X, None, (6, 4), phases=phases, noise_var=0)
    return problem, {"H_RB": torch.from_numpy(H_RB), "H_UR": torch.from_numpy(H_UR)}


def test_matching_pursuit_recovers_waves_on_its_grid_from_fewer_pilots_than_unknowns():
    problem, truth = on_the_grid(2)
    result = SimultaneousOMP()(problem)
    assert mean_db(result, truth)["cascade"] < -80 < -10 < mean_db(CascadeLMMSE()(problem), truth)["cascade"]
    assert result.iterations.min() == 4 and SimultaneousOMP(atoms=3)(problem).iterations.tolist() == [3] * 3


def test_a_draw_of_matching_pursuit_stops_on_its_own():
    problem = rician(4, **BLIND, inverse_noise_db=92).problem
    together = SimultaneousOMP()(problem)
    assert len(set(together.iterations.tolist())) > 1
    for draw in range(4):
        alone = SimultaneousOMP()(select(problem, slice(draw, draw + 1)))
        assert distance(alone.means["cascade"][0], together.means["cascade"][draw]) < 1e-9


def test_the_untrained_denoiser_is_lmmse_and_the_shipped_one_beats_it_at_any_scale():
    problem, truth = risnet.TracedScenario(M=16, K=2, T=48, ris_shape=(8, 4)).sample(6)
    linear, trained = risnet.baselines.CascadeLMMSE()(problem), risnet.load_checkpoint("cnn")
    assert distance(risnet.baselines.ConvDenoiser()(problem).means, linear.means) < 1e-6
    assert mean_db(found := trained(problem), truth)["cascade"] < mean_db(linear, truth)["cascade"] - 1.5
    scaled = trained(problem._replace(Y=1e-6j * problem.Y, noise_var=1e-12 * problem.noise_var))
    assert distance(scaled.means["cascade"], 1e-6j * found.means["cascade"]) < 1e-5
