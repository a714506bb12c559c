"""Closing layers, and the shipped weights that have them."""

import numpy as np
import pytest
import torch
from small import distance, mean_db, ofdm, single

import risnet
from risnet.channels.seeds import Seed
from risnet.core.power import abs2
from risnet.core.trees import select
from risnet.estimators.joint import iteration
from risnet.estimators.joint.band import BandGrid
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.priors import WavePrior
from risnet.estimators.joint.tuning import Rules
from risnet.training.objective import loss_of

CASES = {
    "usual": lambda draws: risnet.TracedScenario().sample(draws, 7),
    "small": lambda draws: risnet.TracedScenario(K=4, T=96, ris_shape=(8, 4)).sample(draws, 7),
    "band": lambda draws: ofdm(draws, 7, site=None, K=4, T=24, ris_shape=(8, 4)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::risnet.ResultWarning")
@pytest.mark.parametrize("case", CASES)
def test_general_beats_the_untrained_layers_after_fewer_of_them_and_knows_its_error(case):
    problem, truth = single(CASES[case](10))
    found = [x(problem) for x in (risnet.load_checkpoint("general"), risnet.Joint())]
    trained, plain = (10 * risnet.score(x.means, truth, x.subcarriers)["cascade"].log10() for x in found)
    assert (trained - plain).mean() < -0.5 and (found[0].iterations - 4).sum() < found[1].iterations.sum()
    assert abs((10 * found[0].predicted_nmse["cascade"].log10() - trained).mean()) < 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
def test_general_finds_interferers_as_the_untrained_layers_do():
    problem, truth = single(risnet.TracedScenario(interference_db=0).sample(6, 7))
    result = risnet.load_checkpoint("general")(problem._replace(noise_var=None))
    assert (risnet.score(result.means, truth)["cascade"] < 0.1).all()


@pytest.mark.parametrize("case", CASES)
def test_a_draw_does_not_depend_on_the_others(case):
    problem, general = CASES[case](2).problem, risnet.load_checkpoint("general", chunk=2, mend=False)
    together, alone = general(problem), general(select(problem, slice(1, 2)))
    assert distance(select(together.means, slice(1, 2)), alone.means) < 1e-4


@pytest.mark.parametrize("case", CASES)
def test_every_weight_of_its_regime_learns_even_beside_a_direct_path(case):
    problem, truth = single(CASES[case](2))
    direct = problem.Y[:1, ..., : problem.X.shape[-2]] @ problem.X[:1]
    problem = problem._replace(Y=torch.cat((problem.Y[:1] + direct, problem.Y[1:])))
    estimator = risnet.load_checkpoint("general", mend=False).requires_grad_()
    loss_of(estimator(problem), truth, cascade_only=True).backward()
    assert all(x.grad.isfinite().all() and x.grad.any() for x in estimator.parameters())
    assert estimator.closing.offsets.grad.flatten(1).any(1).tolist() == [name == case for name in CASES]


def test_closing_layers_count_among_the_layers_and_pass_on_the_gradient_of_the_others():
    (problem, truth), estimator = CASES["small"](1), risnet.Joint(5, 0, closing=3, mend=False)
    result = estimator(problem, history=True)
    assert (
        result.iterations == result.history["H_UR"].shape[1] == 5 and mean_db(result, truth)["cascade"] < -3
    )

    def power(step):
        return (
            estimator(problem._replace(Y=problem.Y + step * problem.Y.flip(2))).H_UR.mean.abs().square().sum()
        )

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    power(step).backward()
    with torch.no_grad():
        assert step.grad == pytest.approx(float(power(1e-7) - power(-1e-7)) / 2e-7, rel=0.05)


def random_spectra(grid, *shape):
    return torch.randn(*shape, grid.size, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("shape", [(4, 3), (5, 1), (4, 2, 3)])
def test_superposing_waves_is_the_adjoint_of_correlating_with_them(shape):
    grid = Grid(*shape)
    points = grid.search_points(2)
    x, y = random_spectra(grid, 2), random_spectra(Grid(*points), 2)
    assert (
        distance((grid.correlate(x, points).conj() * y).sum(), (x.conj() * grid.superposed(y, points)).sum())
        < 1e-12
    )


@pytest.mark.parametrize("grid", [Grid(8, 4), Grid(24, 16), BandGrid(Grid(4, 4), tuple(range(12)))])
def test_the_priors_mean_moves_with_the_spectra_and_the_users_and_scales_with_them(grid):
    network, noise = risnet.load_checkpoint("general").closing.mean, torch.full((1, 3), 0.5).double()
    rules = Rules.alone(4 * noise, 3.0)

    def mean(r, noise):
        prior = WavePrior.white(noise, grid, 2)
        prior = prior._replace(spectrum=prior.spectrum + 0.1 * abs2(r[:, :, 0]))
        return network.spectra(0.5, prior.denoiser(noise, grid), r, rules)

    def changed(x):
        return 3j * grid.unfolded(x).roll((1, 2), (-1, -2)).flatten(3).flip(1)

    r = random_spectra(grid, 1, 3, 1)
    assert mean(r, noise).abs().max() > 0.01
    assert distance(mean(changed(r), 9 * noise), changed(mean(r, noise))) < 1e-6


def test_a_closing_layer_that_is_not_finite_leaves_the_channels_as_they_were():
    (problem, truth), estimator = single(CASES["usual"](1)), risnet.load_checkpoint("general")
    estimator.closing.offsets[:, -2, 0] = torch.nan
    result = estimator(problem)
    assert mean_db(result, truth)["cascade"] < -15 and not result.diverged


@pytest.mark.parametrize("case", CASES)
def test_closing_layers_that_stray_are_undone_with_their_error_bars(case):
    (problem, truth), general = single(CASES[case](1)), risnet.load_checkpoint("general", mend=False)
    sound = general(problem)
    general.closing.offsets[:, -2, 0] = 4  # The last layer's step is far too long.
    guarded, learning = (general.train(mode)(problem) for mode in (False, True))
    good, undone, astray = (mean_db(x, truth)["cascade"] for x in (sound, guarded, learning))
    assert undone < good + 2.5 < astray - 3
    assert guarded.predicted_nmse["cascade"] > 1.2 * sound.predicted_nmse["cascade"]


@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
def test_far_above_its_training_snr_general_is_as_good_as_the_untrained_layers(shared):
    problem, truth = single(risnet.load_problem(shared("peers/chen_128.npz")))
    found = (x(problem._replace(noise_var=None)) for x in (risnet.load_checkpoint("general"), risnet.Joint()))
    trained, plain = (mean_db(x, truth)["cascade"] for x in found)
    assert trained < plain + 0.3


def test_only_training_may_shrink_the_error_bars_beyond_what_sites_gain():
    problem, general = single(CASES["usual"](1)).problem, risnet.load_checkpoint("general")
    general.closing.caution[:, -1] = -3
    used, learning = (general.train(mode)(problem).predicted_nmse["cascade"] for mode in (False, True))
    assert used > 2 * learning


def test_the_layers_before_them_stop_sooner(monkeypatch):
    problem, general = single(CASES["usual"](2)).problem, risnet.load_checkpoint("general")
    sooner = general(problem).iterations.sum()
    monkeypatch.setattr(iteration, "_BEFORE_CLOSING", 1)
    assert sooner < general(problem).iterations.sum() - 2


def test_over_a_band_they_go_on_for_longer_and_so_predict_less_error(monkeypatch):
    problem, general = single(CASES["band"](3)).problem, risnet.load_checkpoint("general", mend=False)
    predicted = general(problem).predicted_nmse["cascade"]
    monkeypatch.setattr(iteration, "_BAND_BEFORE_CLOSING", iteration._BEFORE_CLOSING)
    assert predicted.log().mean() < general(problem).predicted_nmse["cascade"].log().mean() - 0.03


@pytest.mark.parametrize(
    "options",
    [{"closing": 1}, {"closing": 30}, {"closing": 2, "schedule": 3}, {"closing": 2, "learnable": True}],
)
def test_what_closing_layers_cannot_go_with_is_refused(options):
    with pytest.raises(risnet.InputError, match="closing"):
        risnet.Joint(**options)


def test_a_schedule_that_was_stored_without_the_plain_layers_numbers_loads():
    weights = risnet.Joint(schedule=3).state_dict()
    del weights["offsets"]
    assert not risnet.Joint(schedule=3).load_state_dict(weights).missing_keys


def test_every_case_adds_bands_few_users_and_uncalibrated_arrays_to_training():
    def shares(scenario):
        batches = [scenario.for_batch(Seed(0, "train", index)) for index in range(200)]
        return np.mean([(x.F > 1, x.K < 7, x.gain_error_deg > 0) for x in batches], 0)

    assert shares(risnet.MixedScenario(every_case=True)) == pytest.approx([0.22, 0.48, 0.18], abs=0.07)
    assert not shares(risnet.MixedScenario()).any()
