"""The verdict rests on slots that the fit has not seen, and names the real cause."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from small import rician, single

import risnet
from risnet.core.problem import Design
from risnet.core.reasons import Reason
from risnet.estimators.error_bars import corrected
from risnet.estimators.held_out import Validation, held_slots, validation

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
SITES = risnet.TracedScenario(M=16, K=4, T=128, ris_shape=(8, 4), inverse_noise_db=15)


def normal(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def estimated(sample, estimator="joint", **changes):
    """The result, and the cascade's NMSE in dB."""
    arrays = single(sample.problem)._asdict() | {"noise_var": None} | changes
    result = risnet.estimate(**arrays, estimator=estimator)
    return result, 10 * risnet.score(result.means, sample.truth)["cascade"].log10()


def test_an_eighth_of_the_patterns_is_held_out_wherever_they_recur():
    torch.manual_seed(0)
    patterns, heard = normal(1, 6, 40), torch.ones(1, 120, dtype=torch.bool)
    held = held_slots(patterns.repeat(1, 1, 3), heard).view(3, 40)
    assert (held == held[0]).all() and held[0].sum() == 4 and not held[0, 0]
    assert torch.equal(held_slots(patterns.repeat_interleave(3, 2), heard).view(40, 3).T, held)
    assert not held_slots(patterns[..., :7].repeat(1, 1, 9), heard[:, :63]).any()
    assert [held_slots(patterns[..., :16], heard[:, :16], least).sum() for least in (2, 3)] == [2, 0]


@pytest.mark.parametrize("worse", [0.001, 0.2, 1, 30])
def test_the_ratio_is_the_error_over_what_was_expected_and_at_least_a_tenth(worse):
    torch.manual_seed(0)
    signal, ones = 30 * normal(1, 2, 4000), torch.ones(1, 2, 4000).double()
    observed, predicted = signal + 0.1 * normal(1, 2, 4000), signal + worse**0.5 * normal(1, 2, 4000)
    test = validation(observed, predicted, 0.01 * ones, ones, ones[:, 0] > 0, torch.tensor([False]))
    assert float(test.ratio) == pytest.approx(max(worse, 0.1), rel=0.2) and test.gain > 0.999


@pytest.mark.parametrize("estimator", ["joint", "structured"])
def test_a_fit_that_explains_its_own_slots_is_refuted_by_the_others(estimator):
    """The users swap their pilots in the middle of the block, which no part allows for."""
    sample = replace(SITES, T=64, ris_shape=(4, 4), inverse_noise_db=25, give_H_bar=True).sample(4)
    (problem, truth), later = sample, torch.arange(64) >= 32
    change = truth["H_RB"] @ (problem.phases * ((truth["H_UR"].roll(1, 2) - truth["H_UR"]) @ problem.X))
    sound, (result, errors) = (
        estimated(sample, estimator)[0],
        estimated(sample, estimator, Y=(problem.Y + change * later).cfloat()),
    )
    assert sound.trusted.all() and sound.tested.all() and sound.held_out_ratio.max() < 3
    assert not result.trusted.any() and result.held_out_ratio.min() > 4 and errors.max() < 3
    assert Reason.REFUTED in result.verdict


def test_an_error_that_was_not_expected_stays_in_the_prediction():
    """The posterior has narrowed by far since the test, which a wrong model would not mend."""
    estimate = risnet.Joint(3)(SITES.sample(1).problem)
    estimate = estimate._replace(predicted_nmse={"cascade": torch.tensor([1e-4])})
    test = Validation(*torch.tensor([10, 5.5, 0.1, 0.01, 0, 1]).double()[:, None])
    assert corrected(estimate, test, torch.tensor([False]), None).predicted_nmse["cascade"] > 0.02


def test_the_tracker_tests_each_block():
    problem, truth = single(replace(SITES, T=48, sequence="motion", site="canyon_los").sample(6))
    Y = torch.cat((problem.Y[:5], problem.Y[5:].conj()))
    result = risnet.Tracker((8, 4)).update(Y, problem.X, problem.phases)
    assert result.tested.all() and result.trusted[4:].tolist() == [True, False]
    assert risnet.score(result.means, truth)["cascade"][5] < 2


def test_the_command_says_when_a_verdict_rests_on_the_model(command):
    for phases, rests in ("constant", True), ("random", False):
        risnet.save_problem("p.npz", risnet.RicianScenario(phases=phases, K=8).sample(1))
        text = command("estimate", "input=p.npz", "estimator=structured", "output=r.npz")
        assert "Trusted: 1 of 1" in text and ("rests on the model" in text) == rests
        assert bool(np.load("r.npz")["tested"].all()) != rests


MISREADINGS = {
    Reason.CONJUGATE_X: lambda x: {"X": x.X.conj()},
    Reason.CONJUGATE_PHASES: lambda x: {"phases": x.phases.conj()},
    Reason.CONJUGATE_Y: lambda x: {"Y": x.Y.conj()},
    Reason.LATE_PHASES: lambda x: {"phases": x.phases.roll(1, 2)},
    Reason.EARLY_PHASES: lambda x: {"phases": x.phases.roll(-1, 2)},
}


@pytest.mark.parametrize("reason", MISREADINGS, ids=lambda x: x.name)
def test_the_reading_that_would_fit_is_named(reason):
    sample = single(replace(SITES, site="canyon_los").sample(2))
    result, errors = estimated(sample, risnet.Joint(8, mend=False), **MISREADINGS[reason](sample.problem))
    assert result.reason == [reason.text] * 2 and errors.max() < 3
    assert result.predicted_nmse["cascade"].tolist() == [1, 1]


@pytest.mark.parametrize("give_H_bar", [False, True])
def test_half_a_codebook_leaves_directions_dark_and_the_whole_one_does_not(give_H_bar):
    for patterns in 16, 32:
        scenario = replace(SITES, K=2, T=2 * patterns, site="canyon_los", give_H_bar=give_H_bar)
        codebook, X = np.fft.fft(np.eye(32))[:, :patterns], np.tile([[1, 1], [1, -1]], patterns)
        result = estimated(scenario.sample(2, design=Design(X, codebook.repeat(2, 1))))[0]
        assert result.verdict.tolist() == [Reason.DARK if patterns == 16 else Reason.NONE] * 2


def test_a_rich_link_lights_what_the_patterns_do_not():
    scenario = risnet.RicianScenario(K=8, T=32)
    X, codebook = scenario.sample(1).problem.X[0].numpy(), np.fft.fft(np.eye(16))
    sample = scenario.sample(2, design=Design(X, np.tile(codebook[:, :8], 4)))
    result, errors = estimated(sample, "structured")
    assert result.trusted.all() and errors.max() < -15


@pytest.mark.parametrize("T", [10, 24, 64])
def test_an_estimate_that_knows_nothing_is_near_zero(T):
    sample = rician(
        8, M=8, K=2, T=T, ris_shape=(4, 4), phases="random", give_H_bar=False, inverse_noise_db=60
    )
    result, errors = estimated(sample)
    assert errors.max() < 3 and not result.trusted.any()


def test_the_readmes_problem_has_no_direct_path():
    sample = risnet.RicianScenario(phases="random", T=80, give_H_bar=False).sample(4)
    result = estimated(sample, noise_var=sample.problem.noise_var)[0]
    assert not result.H_direct.mean.any() and result.trusted.all()
