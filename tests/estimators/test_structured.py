import itertools

import numpy as np
import pytest
import torch
from small import distance, mean_db, prior, rician, single

from risnet import (
    InputError,
    MessagePassing,
    RicianScenario,
    Structured,
    load_checkpoint,
    make_problem,
    score,
)
from risnet.baselines import ThreePhase
from risnet.core.power import abs2
from risnet.core.trees import select
from risnet.estimators.structured import link, mixture, module
from risnet.estimators.structured.layer import initial_state, linearise
from risnet.estimators.structured.users import Message, Probes


def blind(sample):
    return sample.problem._replace(noise_var=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "users_db", "link_db"),
    [
        ({"inverse_noise_db": 80}, -11, -14),
        ({}, -22.5, -21),
        ({"inverse_noise_db": 110}, -31, -27),
        ({"inverse_noise_db": 100, "T": 14}, -20, -20),
    ],
)
def test_accuracy_and_error_bars_on_the_papers_scenario(changes, users_db, link_db):
    sample = single(RicianScenario(**changes).sample(16))
    result = Structured()(blind(sample))
    found = mean_db(result, sample.truth)
    assert found["H_UR"] <= users_db and found["H_RB"] <= link_db
    ratios = result.predicted_nmse["H_UR"] / score(result.means, sample.truth)["H_UR"]
    assert (ratios.log10().abs() < 0.3).sum() >= 14
    assert float(result.noise_var.mean()) == pytest.approx(float(sample.problem.noise_var[0]), rel=0.1)
    for name, channel in result.channels.items():
        assert 0.4 < channel.var.sum() / abs2(channel.mean - sample.truth[name]).sum() < 2.5


@pytest.mark.slow
@pytest.mark.parametrize(("level", "users_db"), [(70, -4.5), (60, 0)])
def test_in_heavy_noise_the_two_links_do_not_fit_it_together(level, users_db):
    sample = single(RicianScenario(inverse_noise_db=level).sample(8))
    ours, theirs = (mean_db(x(blind(sample)), sample.truth) for x in (Structured(), MessagePassing(200)))
    assert all(ours[name] < theirs[name] + 0.5 for name in sample.truth)
    assert ours["H_UR"] < users_db and ours["H_RB"] < -9.5


def test_on_off_pilots_at_a_high_snr_are_solved_as_well_as_by_their_own_estimator():
    protocol = ThreePhase()
    scenario = RicianScenario(M=16, K=4, T=40, ris_shape=(4, 2), inverse_noise_db=130, fast_clusters=20)
    sample = scenario.sample(4, design=protocol.design(16, 8, 4, 40))
    ours, theirs = (mean_db(x(sample.problem), sample.truth)["cascade"] for x in (Structured(), protocol))
    assert ours < theirs + 1


@pytest.mark.slow
def test_away_from_home_it_beats_algorithm1():
    scenario = RicianScenario(
        M=37, K=13, T=23, ris_shape=(3, 5), user_clusters=3, fast_clusters=2, power_spread_db=20
    )
    sample = single(scenario.sample(8))
    ours, theirs = (mean_db(x(blind(sample)), sample.truth) for x in (Structured(), MessagePassing(500)))
    assert all(ours[name] < theirs[name] + 0.5 for name in ours)


@pytest.mark.parametrize("pattern", ["random", "dft", "quantised", "on_off"])
def test_changing_phases_make_a_rank_one_link_solvable(pattern):
    sample = rician(4, T=60, slow_clusters=1, subpaths=1, phases=pattern, inverse_noise_db=110)
    assert mean_db(Structured()(blind(sample)), sample.truth)["cascade"] < -20


def test_on_a_line_of_sight_link_the_fast_part_does_not_copy_h_bar():
    scenario = RicianScenario(M=32, T=80, phases="random", slow_clusters=1, subpaths=2, inverse_noise_db=100)
    sample = scenario.sample(3)
    assert mean_db(Structured()(blind(sample)), sample.truth)["H_RB"] < -15


@pytest.mark.parametrize(
    "changes",
    [
        {"M": 1},
        {"K": 1},
        {"T": 1},
        {"ris_shape": (1, 1)},
        {"ris_shape": (1, 7)},
        {"M": 4},
        {"inverse_noise_db": 30},
        {"inverse_noise_db": float("inf")},
        {"T": 2, "phases": "on_off"},
    ],
    ids=str,
)
@pytest.mark.parametrize("estimator", [Structured(6), MessagePassing(50)], ids=["structured", "algorithm1"])
def test_corner_sizes_end_finite(changes, estimator):
    if "phases" in changes and isinstance(estimator, MessagePassing):
        changes = {"T": 2}
    sample = single(rician(2, **changes))
    for problem in sample.problem, blind(sample):
        result = estimator(problem)
        assert all(x.isfinite().all() for channel in result.channels.values() for x in channel)
        assert all((channel.var >= 0).all() for channel in result.channels.values())
        assert isinstance(estimator, MessagePassing) or not result.diverged.any()


@pytest.mark.parametrize("phases", ["constant", "random"])
def test_the_users_solve_is_the_dense_gaussian_posterior(phases):
    torch.manual_seed(0)
    data, _, noise, _ = module.normalise(rician(1, M=5, K=2, T=4, ris_shape=(3, 1), phases=phases).problem)
    state = initial_state(data, noise, 1)
    state = state._replace(
        U=torch.randn_like(state.U), spectra=link.Spectra(*(x * torch.rand_like(x) for x in state.spectra))
    )
    system, observed, D = linearise(data, state, 0 * state.covariance)
    mean, errors = system.posterior(observed, state.U, Probes.of(data.Y, 2, 3, 4000), 20, patient=True)

    P, H, T = data.reflected(state.U)[0], (data.H_bar + D)[0], data.Y.shape[2]
    C_B, C_R = (A[0] * x @ A[0].mH for A, x in zip((data.A_B, data.A_R), state.spectra, strict=True))
    covariance = torch.kron(C_B, (P.mH @ C_R @ P).T.contiguous()) + noise * torch.eye(data.Y.numel())
    A = torch.stack([(H @ data.reflected(unit.view(1, 3, 2))).flatten() for unit in torch.eye(6).to(H)], 1)
    # The log-determinant's gradient in P, times the share of each direction that is noise.
    weights, units = torch.linalg.inv(covariance), torch.eye(6).to(H).view(6, 3, 2)
    clear = float(data.anchor.cover * data.clear)  # The rest of the gradient counts whole.
    over_slots = torch.einsum(
        "mtns,nm->ts", (clear * noise * weights @ weights + (1 - clear) * weights).reshape(5, T, 5, T), C_B
    )
    sent = data.reflected(units)
    penalty = torch.einsum("ilt,lm,ts,jms->ij", sent.conj(), C_R, over_slots, sent)
    posterior = torch.linalg.inv(A.mH @ weights @ A + penalty + torch.eye(6))
    assert distance(mean.flatten(), posterior @ A.mH @ weights @ (data.Y + D @ P).flatten()) < 1e-8
    assert distance(abs2(errors).mean(0).flatten(), posterior.diagonal()) < 0.05


def test_the_mixture_posterior_is_bayes_rule():
    torch.manual_seed(0)
    factors, root, weighted = (
        torch.randn(*shape, dtype=torch.complex128) for shape in ((3, 2, 4), (4, 4), (4, 1))
    )
    precision, log_weights = root @ root.mH, torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64).log()
    beliefs = mixture.Beliefs(
        *(
            torch.full(shape, x, dtype=torch.float64)
            for shape, x in (((1, 1), 2), ((1, 1, 1), 0.1), ((1, 1, 2), 0))
        )
    )
    message = Message(weighted[None, None], precision[None, None])
    found, _ = mixture.denoise(message, mixture.Dictionary(factors, log_weights, 8), beliefs, torch.ones(2))

    priors = 2 * (factors.mH @ factors + 0.1 * torch.eye(4, dtype=torch.float64))
    priors = torch.cat((priors, 2 * torch.eye(4).to(priors)[None]))  # The hypothesis of no cluster.
    log_weights = torch.cat((log_weights, torch.zeros(1)))
    covariances = torch.linalg.inv(torch.linalg.inv(priors) + precision)
    means = covariances @ weighted
    evidence = (weighted.mH @ means).real.flatten() + (covariances.det() / priors.det()).real.log()
    shares = (evidence + log_weights).softmax(0)[:, None, None]
    mean = (shares * means).sum(0)
    assert distance(found.mean[0, 0], mean) < 1e-10
    assert (
        distance(found.covariance[0, 0], (shares * (covariances + means @ means.mH)).sum(0) - mean @ mean.mH)
        < 1e-10
    )


def test_learnable_starts_identical_and_its_gradient_matches_finite_differences():
    problem, truth = rician(2)
    estimator = Structured(3, tol=0, learnable=True).double()
    assert distance(estimator(problem).means, Structured(3, tol=0)(problem).means) < 1e-9

    def loss():
        return score(estimator(problem).means, truth)["cascade"].log().sum()

    loss().backward()
    torch.manual_seed(0)
    for parameter in estimator.parameters():
        direction, values = torch.randn_like(parameter), []
        for sign in 1, -1:
            parameter.data = sign * 1e-5 * direction
            values.append(float(loss().detach()))
        parameter.data.zero_()
        assert float((parameter.grad * direction).sum()) == pytest.approx(
            (values[0] - values[1]) / 2e-5, rel=1e-3
        )


def test_history_ends_at_the_estimate_and_improves():
    problem, truth = rician(inverse_noise_db=110)
    result = Structured(5, tol=0)(problem, history=True)
    assert distance({name: x[:, -1] for name, x in result.history.items()}, result.means) < 1e-10
    errors = score(result.history, {name: x[:, None] for name, x in truth.items()})["H_UR"].mean(0)
    assert all(later < earlier for earlier, later in itertools.pairwise(errors[:3]))


def test_a_poisoned_draw_spares_its_batch():
    problem = rician().problem
    Y = problem.Y.clone()
    Y[1, 0, 0] = torch.nan
    result = Structured(3)(problem._replace(Y=Y))
    assert result.diverged.tolist() == [False, True, False]
    assert distance(result.H_UR.mean[::2], Structured(3)(problem).H_UR.mean[::2]) < 1e-9


def test_the_angular_form_is_refused():
    with pytest.raises(InputError, match="physical problem"):
        Structured()(prior().problem)


@pytest.mark.parametrize("given", [True, False])
def test_pilots_that_barely_determine_a_rich_channel_are_solved_out_and_not_overrated(shared, given):
    arrays = {key: torch.tensor(x) for key, x in np.load(shared("peers/guo_30dBm.npz")).items()}
    truth = {name: arrays[name][:1] for name in ("H_RB", "H_UR")}
    Y, H_bar = (
        (arrays["Y"] - arrays["true_H_direct"] @ arrays["X"])[:1],
        0.9 * truth["H_RB"] + 0.3 * arrays["H_RB"][1],
    )
    noise = arrays["noise_var"][:1] if given else None
    result = Structured()(
        make_problem(Y, arrays["X"], H_bar, arrays["ris_shape"], phases=arrays["phases"], noise_var=noise)
    )
    error = score(result.means, truth)["cascade"]
    assert error < 0.02 and error < 3 * result.predicted_nmse["cascade"]


def test_the_tabulated_screening_is_the_plain_one():
    torch.manual_seed(0)
    factors, roots = (torch.randn(*x, dtype=torch.complex128) for x in ((7, 2, 5), (2, 3, 5, 5)))
    plain, precision = mixture.Dictionary(factors, torch.zeros(7), 4), roots @ roots.mH
    expected = torch.einsum("ci,bkij,cj->bkc", factors[:, 0], precision, factors[:, 0].conj()).real
    assert plain.tabulated().forms is not None
    assert all(distance(x.strengths(precision), expected) < 1e-5 for x in (plain, plain.tabulated()))


@pytest.mark.parametrize("checkpoint", [None, "rician_structured"])
def test_an_ill_conditioned_draw_does_not_stall_short_of_the_answer(checkpoint):
    sample = single(RicianScenario(inverse_noise_db=112).sample(272, 8, stream="validation"))
    sample = select(sample, torch.tensor([130, 202, 271]))
    estimator = load_checkpoint(checkpoint) if checkpoint else Structured()
    assert score(estimator(blind(sample)).means, sample.truth)["H_UR"].max() < 10**-2.7
