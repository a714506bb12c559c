import numpy as np
import pytest
import torch
from reference import algorithm1
from small import distance, mean_db, prior, rician, single

from risnet import AngularProblem, InputError, MessagePassing, PriorScenario, score
from risnet.core.arrays import Array, basis
from risnet.core.trees import select
from risnet.estimators.message_passing import planes
from risnet.experiments.benchmark.timing import plain_run


def start_of(estimator, problem):
    return planes.join(estimator.start(*estimator.prepare(problem)).state.output.s).numpy()


def transcribed(problem, estimator, draw):
    one = {key: value[0].numpy() for key, value in select(problem, slice(draw, draw + 1))._asdict().items()}
    one["tau_N"] = one.pop("noise_var")
    step = None if estimator.damping == "adaptive" else estimator.damping
    return algorithm1(one, start_of(estimator, problem)[draw], estimator.layers, step)


@pytest.mark.parametrize("damping", ["adaptive", 0.3])
@pytest.mark.parametrize("changes", [{}, {"ris_grid": (3, 5)}, {"T": 7}], ids=["dft", "overcomplete", "T<K"])
def test_every_layer_follows_the_papers_equations(damping, changes):
    problem, estimator = prior(**changes).problem, MessagePassing(30, tol=0, damping=damping)
    result = estimator(problem, history=True)
    for draw in range(3):
        iterates, _ = transcribed(problem, estimator, draw)
        for layer, iterate in enumerate(iterates):
            assert np.abs(result.history["S"][draw, layer].numpy() - iterate.s).max() < 1e-8
            assert np.abs(result.history["G"][draw, layer].numpy() - iterate.g).max() < 1e-8
        assert distance(result.S.var[draw], iterates[-1].v_s) < 1e-8
        assert distance(result.G.var[draw], iterates[-1].v_g) < 1e-8


def test_rejected_steps_and_arbitrary_bases_follow_them_too():
    torch.manual_seed(0)
    problem, truth = prior(ris_grid=(4, 6))
    A_B = problem.A_B * (0.5 + torch.rand(3, *problem.A_B.shape[1:]))
    R = problem.R * (0.5 + torch.rand_like(problem.R))
    H_0 = problem.H_0 + 2  # A common mean makes large steps unstable.
    Y = (H_0 + A_B @ truth["S"] @ R) @ truth["G"] @ problem.X
    problem, estimator = problem._replace(Y=Y, H_0=H_0, A_B=A_B, R=R), MessagePassing(60, tol=0)
    found, rejections = estimator(problem, history=True).history["G"], 0
    for draw in range(3):
        iterates, rejected = transcribed(problem, estimator, draw)
        rejections += rejected
        assert distance(found[draw], np.stack([iterate.g for iterate in iterates])) < 1e-8
    assert rejections > 0


@pytest.mark.parametrize(("shape", "M"), [((2, 3), 12), ((7, 6), 12), ((1, 4), 12), ((2, 3), 128)])
def test_fast_bases_agree_with_the_plain_dense_iteration(shape, M):
    problem, estimator = rician(1, ris_shape=shape, M=M).problem, MessagePassing(25, tol=0)
    S, G = plain_run(problem, 25)()
    scaled, _ = estimator.prepare(problem)
    A_R = Array(shape).basis(tuple(2 * side if side > 1 else 1 for side in shape))
    last = {name: layers[0, -1] for name, layers in estimator(problem, history=True).history.items()}
    assert distance(last["H_UR"], A_R @ G * float(scaled.G_unit)) < 1e-8
    fast_part = basis(M, 2 * M) @ S @ A_R.conj().T * float(scaled.S_unit)
    assert distance(last["H_RB"] - problem.H_bar[0], fast_part) < 1e-8


@pytest.mark.parametrize("damping", ["adaptive", 0.4])
@pytest.mark.parametrize("learn_gains", [False, True])
def test_untrained_learnable_module_is_identical(damping, learn_gains):
    problem = rician().problem
    plain = MessagePassing(30, damping=damping)(problem)
    learnable = MessagePassing(30, damping=damping, learnable=True, learn_gains=learn_gains)(problem)
    for name, channel in plain.channels.items():
        assert torch.equal(channel.mean, learnable.channels[name].mean)
        assert torch.equal(channel.var, learnable.channels[name].var)


@pytest.mark.parametrize("damping", ["adaptive", 0.4])
def test_gradients_pass_gradcheck(damping):
    problem = prior(2, M=4, K=3, T=4, ris_shape=(2, 1), ris_grid=(3, 1), lambda_G=0.6).problem
    estimator = MessagePassing(5, tol=0, damping=damping, learnable=True).double()
    torch.manual_seed(0)
    weights = [p.detach().clone().requires_grad_() for p in estimator.parameters()]

    def outputs(Y, *weights):
        named = dict(zip(dict(estimator.named_parameters()), weights, strict=True))
        result = torch.func.functional_call(estimator, named, (problem._replace(Y=Y),))
        return result.S.mean, result.G.mean, result.G.var

    assert torch.autograd.gradcheck(outputs, (problem.Y.clone().requires_grad_(), *weights), fast_mode=True)


def test_untrained_gradients_are_finite_and_reach_the_steps():
    problem, truth = single(rician())
    estimator = MessagePassing(30, learnable=True)
    score(estimator(problem).means, truth)["cascade"].log().mean().backward()
    assert all(p.grad.isfinite().all() for p in estimator.parameters())
    assert (estimator.offsets.per_layer.grad[1:-2, :3].abs().sum(1) > 0).any()


def test_a_draw_stops_at_the_papers_rule_and_is_frozen():
    problem = prior(6).problem
    early, full = MessagePassing(400, tol=1e-3)(problem), MessagePassing(400, tol=1e-3)(problem, history=True)
    assert early.converged.all() and len(set(early.iterations.tolist())) > 2
    assert torch.equal(early.iterations, full.iterations) and distance(early.means, full.means) < 1e-12
    for draw, stop in enumerate(early.iterations.tolist()):
        for layers in full.history.values():
            assert 0 < distance(layers[draw, stop - 1], layers[draw, stop - 2]) <= 1e-3
            assert torch.equal(layers[draw, stop - 1], layers[draw, -1])


def test_zero_tolerance_runs_every_layer():
    result = MessagePassing(23, tol=0)(prior().problem)
    assert result.iterations.tolist() == [23] * 3 and not result.converged.any()


def test_a_diverging_draw_is_flagged_finite_and_no_worse_than_silence():
    problem, truth = single(rician(4, M=30, K=10, T=16, ris_shape=(4, 4)))
    result = MessagePassing(200, damping=1.0)(problem)
    assert result.diverged.all() and not result.converged.any()
    assert all(x.isfinite().all() for channel in result.channels.values() for x in channel)
    assert score(result.means, truth)["H_RB"].max() < 1


def test_a_poisoned_draw_spares_its_batch():
    problem = prior().problem
    Y = problem.Y.clone()
    Y[1] *= 1e200
    clean, result = MessagePassing(60)(problem), MessagePassing(60)(problem._replace(Y=Y))
    assert result.diverged.tolist() == [False, True, False]
    assert result.G.mean.isfinite().all() and distance(result.G.mean[::2], clean.G.mean[::2]) < 1e-12


@pytest.mark.parametrize(("dtype", "level"), [(torch.complex64, -70), (torch.complex128, -120)])
def test_without_noise_and_with_fewer_pilots_than_users_it_is_exact(dtype, level):
    scenario = PriorScenario(K=60, M=64, T=50, ris_shape=(4, 4), lambda_G=0.2, inverse_noise_db=float("inf"))
    problem, truth = scenario.sample(2)
    problem = AngularProblem(*(x.to(dtype) if x.is_complex() else x for x in problem))
    result = MessagePassing(500, tol=1e-9)(problem)
    assert result.G.mean.dtype == dtype and max(mean_db(result, truth).values()) < level


def test_restarts_keep_the_start_of_lowest_cost(monkeypatch):
    from risnet.estimators.message_passing import module

    seen, conclude = [], module._conclude
    monkeypatch.setattr(module, "_conclude", lambda *args: seen.append(conclude(*args)) or seen[-1])
    result = MessagePassing(40, restarts=3, lambda_S=0.1)(rician(8).problem)
    winners = torch.stack([cost for _, cost in seen]).argmin(0).tolist()
    assert len(set(winners)) > 1
    for draw, winner in enumerate(winners):
        assert torch.equal(result.H_UR.mean[draw], seen[winner][0].H_UR.mean[draw])


def test_the_seed_sets_the_start():
    problem = prior().problem
    first, again, other = (MessagePassing(5, seed=seed)(problem).G.mean for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_em_repairs_wrong_priors():
    problem, truth = PriorScenario(inverse_noise_db=-10).sample(4)
    wrong = {"lambda_S": 0.9, "lambda_G": 0.9, "layers": 300}
    right, fixed, learned = (
        mean_db(MessagePassing(**settings)(problem), truth)["G"]
        for settings in ({}, wrong, {**wrong, "learn_priors": True})
    )
    assert fixed > right + 3 and learned < right + 0.5


@pytest.mark.parametrize(
    "changes", [{}, {"T": 30}, {"T": 30, "ris_shape": (8, 5)}], ids=["T>K", "T>L", "by EM"]
)
def test_absent_noise_is_estimated(changes):
    problem, truth = PriorScenario(inverse_noise_db=-10, **changes).sample(4)
    known, blind = (MessagePassing(300)(p) for p in (problem, problem._replace(noise_var=None)))
    assert float(blind.noise_var.mean()) == pytest.approx(10, rel=0.15)
    assert mean_db(blind, truth)["G"] < mean_db(known, truth)["G"] + 0.5


def test_variances_match_the_errors_on_the_prior_model():
    problem, truth = PriorScenario(inverse_noise_db=-15, tau_S=2.0, tau_G=3.0).sample(64)
    result = MessagePassing()(problem)
    for name, error in score(result.means, truth).items():
        # At this size Algorithm 1 overstates the variance of S by about a third.
        assert float(result.channels[name].var.mean()) == pytest.approx(
            float(error.mean()), rel={"S": 0.4, "G": 0.15}[name]
        )


def test_progress_adds_up_to_the_draws():
    reports = []
    MessagePassing(100, tol=1e-2, restarts=2, chunk=3)(prior(7).problem, progress=reports.append)
    assert sum(reports) == pytest.approx(7) and min(reports) >= 0


@pytest.mark.parametrize(
    "settings",
    [
        {"layers": 0},
        {"layers": 2.5},
        {"tol": -1},
        {"damping": 0},
        {"damping": "fast"},
        {"lambda_S": 2},
        {"tau_G": 0},
        {"compile": "no"},
        {"restarts": True},
        {"grid_ratio": 0.5},
        {"tol": float("nan")},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        MessagePassing(**settings)
