"""Each rule of the verdict that the held-out slots do not replace, on a case that needs it."""

import numpy as np
import pytest
import torch
from small import ofdm, rician

import risnet
from risnet.core.reasons import Reason
from risnet.core.trees import select
from risnet.estimators.error_bars import hidden_factors
from risnet.experiments import soak

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
# Batches of `risnet soak`, of seed 1 unless a seed follows, in which without that rule a draw above 0 dB
# is trusted.
BATCHES = {
    "a lower limit for a small surface without a test": (280, "structured"),
    "a lower limit for few entries": (367, "structured"),
    "the lower limit for the factors, which no slot tests": (184, "structured"),
    "white-prior LMMSE bears out an untested prediction": (461, "structured"),
    "it bears out mere variances too": (15, "algorithm1"),
    "in it, the fast part stays from slot to slot": (345, "structured"),
    "few entries need a known noise": (514, "structured", 2),
    "and some to spare": (46, "joint"),
    "of which antennas beyond the link's rank are none": (541, "structured", 0),
    "without H_bar, all antennas count as one": (283, "joint", 0),
    "a slot with all elements off is no measurement": (319, "joint", 2),
    "many antennas do not make a problem large": (361, "joint", 2),
    "one antenna shows nothing of the factors": (671, "joint", 2),
}


@pytest.mark.parametrize("rule", BATCHES)
def test_a_rule_keeps_a_failure_from_being_trusted(rule):
    index, estimator, seed, *_ = *BATCHES[rule], 1
    tally = soak.tally_of(estimator, soak.random_sample(seed, index, faulty=soak.is_faulty(index)))
    assert tally.failed > 0 and tally.faults == 0


def test_an_offset_that_only_shifts_the_elements_of_the_dft_is_not_sought():
    problem, truth = select(soak.random_sample(0, 697, faulty=True), slice(10, 11))
    estimate = risnet.Joint()(problem)
    assert not estimate.faults.frequency_offsets.any()
    assert risnet.score(estimate.means, truth)["cascade"] < 0.01


def test_a_draw_whose_only_slot_is_dark_ends_finite():
    rng = np.random.default_rng(0)
    Y, H_bar = (rng.normal(size=(20, n)) + 1j * rng.normal(size=(20, n)) for n in (2, 4))
    given = {"phases": np.eye(4, 2) * [1, 0], "noise_var": 1.0, "estimator": "joint"}
    result = risnet.estimate(Y * [0, 1], np.ones((1, 2)), H_bar, (2, 2), **given)
    assert not result.trusted and all(x.isfinite().all() for x in result.means.values())


def exact(sample, variance=0.0, **predicted):
    """The true channels as an estimate, with that share of their power as the variance."""
    (problem, truth), yes = sample, torch.ones(len(sample.problem.Y), dtype=torch.bool)
    channels = {name: risnet.Gaussian(x, variance * x.abs().square()) for name, x in truth.items()}
    predicted = {name: x * yes.double() for name, x in predicted.items()}
    return risnet.Estimate(
        channels, yes, yes.long(), predicted_nmse=predicted or None, subcarriers=problem.subcarriers
    )


def verdicts(sample, *arguments, **predicted):
    return set(risnet.judge(sample.problem, exact(sample, *arguments, **predicted)).verdict.tolist())


def test_the_limit_is_lower_where_constant_phases_leave_users_to_their_prior():
    sizes = {"M": 32, "K": 16, "T": 32, "ris_shape": (4, 4), "inverse_noise_db": 120}
    rich, poor = rician(**sizes), rician(**sizes, slow_clusters=1, subpaths=2)
    assert verdicts(rich, cascade=0.1) == {Reason.NONE} and verdicts(rich, cascade=0.3) == {Reason.WEAK}
    assert verdicts(poor, cascade=0.02) == {Reason.NONE} and Reason.NONE not in verdicts(poor, cascade=0.1)


def test_variances_count_and_may_be_beaten_by_a_factor_but_no_variances_may_not():
    clear, noisy = (rician(M=40, T=20, inverse_noise_db=x) for x in (110, 88))
    assert verdicts(clear, 0.05) == {Reason.NONE} and verdicts(clear, 0.5) == {Reason.WEAK}
    assert verdicts(noisy, 0.0) == {Reason.NONE} and verdicts(noisy, torch.nan) == {Reason.WEAK}


def test_without_h_bar_both_channels_together_need_enough_measurements():
    sizes = {"M": 8, "K": 4, "ris_shape": (4, 4), "phases": "random", "give_H_bar": False}
    found = [verdicts(rician(**sizes, T=T, inverse_noise_db=200), torch.nan) for T in (17, 24)]
    assert found == [{Reason.WEAK}, {Reason.NONE}]


def test_a_tenth_of_the_subcarriers_that_are_judged_alone_may_fail():
    sample = ofdm(1, T=96, subcarriers=20, inverse_noise_db=40)
    for wrong, trusted in (2, True), (3, False):
        H_UR = sample.truth["H_UR"] * (torch.arange(20) >= wrong)[:, None, None]
        assert (verdicts(sample._replace(truth=sample.truth | {"H_UR": H_UR})) == {Reason.NONE}) == trusted


def test_each_part_of_a_fast_part_that_stands_for_hidden_factors():
    M, L, rng = 16, 8, np.random.default_rng(0)
    beam, wave = (np.exp(1j * turn * np.arange(n)) for turn, n in ((0.7, M), (1.9, L)))
    ramp, signs = np.arange(M) - (M - 1) / 2, rng.choice([-1, 1], L)
    signs = signs - signs.mean()

    def hidden(H_bar, fast):
        problem = risnet.make_problem(np.ones((M, 2), complex), np.ones((1, 2)), H_bar, (L, 1))
        share = np.sqrt(0.01 * np.sum(np.abs(H_bar) ** 2) / np.sum(np.abs(fast) ** 2))
        return float(hidden_factors(problem, torch.tensor(H_bar + share * fast)[None]))

    sight = np.outer(beam, wave)
    assert hidden(sight, sight * signs) == pytest.approx(0.013)
    assert hidden(sight, sight * signs * ramp[:, None]) == pytest.approx(0.013)
    assert hidden(sight, sight * signs * (ramp**2 - np.mean(ramp**2))[:, None]) < 1e-9
    assert hidden(sight, sight) == pytest.approx(0.013 + 0.005)
