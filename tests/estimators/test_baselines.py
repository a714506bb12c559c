import numpy as np
import pytest
import torch
from small import RICIAN, distance, prior

from risnet import MessagePassing, PriorScenario, RicianScenario, score
from risnet.baselines import ConcatenatedLR, ExactPosterior, OnOff, Oracle, Parafac, ThreePhase
from risnet.checks.scoring import errors_of, problem_for
from risnet.estimators.baselines.gamp import gamp
from risnet.estimators.message_passing.priors import Prior

NOISELESS = float("inf")


def with_design(estimator, draws=3, **changes):
    scenario = RicianScenario(**{**RICIAN, "inverse_noise_db": NOISELESS, **changes})
    return scenario.sample(draws, design=estimator.design(scenario.M, scenario.L, scenario.K, scenario.T))


def errors_db(estimator, sample):
    errors = errors_of(estimator, estimator(problem_for(estimator, sample)), sample)
    return {name: float(10 * error.mean().log10()) for name, error in errors.items()}


@pytest.mark.parametrize(
    ("estimator", "T", "changes"),
    [(OnOff(), 6 * 5, {}), (ThreePhase(), 6 + 4, {}), (ThreePhase(), 6 + 4 * 6 // 3, {"M": 3}),
     (Parafac(20000, tol=1e-9), 2 * 8, {"K": 8, "user_clusters": 4})],
    ids=["on_off", "three_phase", "three_phase, M<L", "parafac"],
)  # fmt: skip
def test_exact_without_noise_at_the_length_theory_gives_and_not_below(estimator, T, changes):
    assert max(errors_db(estimator, with_design(estimator, T=T, **changes)).values()) < -80
    estimator = Parafac(100) if isinstance(estimator, Parafac) else estimator
    assert -35 < errors_db(estimator, with_design(estimator, T=T - 1, **changes))["cascade"] < 3


@pytest.mark.parametrize("estimator", [OnOff(), ThreePhase(), Parafac(50)], ids=type)
def test_any_length_runs_and_spare_slots_help(estimator):
    errors = [
        errors_db(estimator, with_design(estimator, 8, T=T, inverse_noise_db=105))["cascade"]
        for T in (1, 31, 124)
    ]
    assert errors[0] < 1 and errors[2] < errors[1] - 3


def test_on_off_has_the_lmmse_error_for_one_user():
    sample = with_design(OnOff(), 300, K=1, T=6, inverse_noise_db=100, user_distance_max=10, M=40)
    snr = 4e-6 * 10**-4.6 / 1e-10
    assert errors_db(OnOff(), sample)["cascade"] == pytest.approx(-10 * np.log10(1 + snr), abs=0.2)


def test_a_design_keeps_the_channels_and_the_noise():
    scenario = RicianScenario(**RICIAN)
    samples = scenario.sample(2), scenario.sample(2, design=OnOff().design(12, 6, 5, 9))
    noises = [
        p.Y - t["H_RB"] @ ((1 if p.phases is None else p.phases) * (t["H_UR"] @ p.X)) for p, t in samples
    ]
    assert distance(samples[0].truth, samples[1].truth) == 0 and distance(*noises) < 1e-12


def test_gamp_with_a_gaussian_prior_is_lmmse():
    torch.manual_seed(0)
    Y, A, B = (torch.randn(1, *shape, dtype=torch.complex128) for shape in ((8, 7), (8, 5), (4, 7)))
    one = torch.ones(1, 1, 1, 1, dtype=torch.float64)
    found, converged, _ = gamp(Y, A, B, 3 * one[0], Prior.of(one, 2 * one), 3000, 1e-11)
    operator = torch.kron(A[0], B[0].T.contiguous())
    expected = torch.linalg.solve(operator.mH @ operator + 1.5 * torch.eye(20), operator.mH @ Y.flatten())
    assert converged.all() and distance(found.mean.flatten(), expected) < 1e-7


def test_the_oracle_is_exact_without_noise_and_is_not_scored_on_what_it_was_given():
    errors = errors_db(Oracle(tol=1e-9), PriorScenario(inverse_noise_db=NOISELESS, T=30).sample(2))
    assert list(errors) == ["G"] and errors["G"] < -80


def test_concatenated_lr_is_exact_without_a_fast_part_and_learns_of_one():
    problem, truth = PriorScenario(inverse_noise_db=NOISELESS).sample(2)
    still = problem._replace(Y=problem.H_0 @ truth["G"] @ problem.X)
    assert distance(ConcatenatedLR(tol=1e-9)(still).G.mean, truth["G"]) < 1e-5
    assert score(ConcatenatedLR()(problem).means, truth)["S"].mean() < 0.3 * 0.05


@pytest.mark.slow
def test_concatenated_lr_does_not_blow_up_on_a_strong_fast_part():
    sample = RicianScenario(kappa=1, normalisation="joint").sample(12)
    assert errors_db(ConcatenatedLR(), sample)["H_RB"] < 3


@pytest.mark.parametrize("K", [1, 2])
def test_the_exact_posterior_is_bayes_rule_by_brute_force(K):
    settings = {
        "K": K,
        "M": K,
        "M_grid": K,
        "T": K + 1,
        "ris_shape": (K, 1),
        "lambda_S": 0.4,
        "lambda_G": 0.5,
    }
    problem = prior(1, 3, **settings, tau_S=0.5, tau_G=2.0, inverse_noise_db=-3 * K**2).problem
    torch.manual_seed(0)
    S, G = (
        torch.randn(1_000_000, K, K, dtype=torch.complex128) * tau**0.5 * (torch.rand(1_000_000, K, K) < rate)
        for rate, tau in ((0.4, 0.5), (0.5, 2.0))
    )
    misfit = (
        (problem.Y - (problem.H_0 + problem.A_B @ S @ problem.R) @ G @ problem.X).abs().square().sum((1, 2))
    )
    weights = (-misfit / problem.noise_var).softmax(0)[:, None, None]
    result = ExactPosterior()(problem)
    assert result.converged.all()
    for values, found in (S, result.S), (G, result.G):
        mean = (weights * values).sum(0)
        assert (found.mean[0] - mean).abs().max() < 0.02
        assert distance(found.var[0], (weights * (values - mean).abs().square()).sum(0)) < 0.05


def test_algorithm1_is_near_the_exact_posterior_and_not_better():
    sample = prior(400, K=1, M=1, M_grid=1, T=2, ris_shape=(1, 1), inverse_noise_db=5)
    exact, passing = (
        errors_db(estimator, sample)["G"] for estimator in (ExactPosterior(256), MessagePassing(200))
    )
    assert exact - 0.1 < passing < exact + 2
