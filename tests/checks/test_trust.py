import copy
import pickle
import sys

import numpy as np
import pytest
import scipy.io
import torch
from small import prior, rician, single

import risnet
from risnet.checks.identifiability import effective_rank
from risnet.core.reasons import Reason
from risnet.core.trees import concatenate, select
from risnet.experiments import soak

LINE_OF_SIGHT = {"M": 32, "K": 8, "ris_shape": (4, 4), "slow_clusters": 1, "subpaths": 2}


def call(problem, estimator, **changes):
    return risnet.estimate(**(problem._asdict() | changes), estimator=estimator)


def decibels(result, truth):
    return {name: 10 * x.log10() for name, x in risnet.score(result.means, truth).items()}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimator", ["algorithm1", "unfolded", "structured"])
def test_the_papers_scenario_is_trusted_without_a_warning(estimator):
    result = call(single(risnet.RicianScenario().sample(4).problem), estimator, noise_var=None)
    assert result.trusted.tolist() == [True] * 4 and result.reason == [""] * 4


@pytest.mark.filterwarnings("error")
def test_a_good_estimate_from_fewer_pilots_than_users_gets_no_warning():
    problem, truth = risnet.RicianScenario(T=14, inverse_noise_db=100).sample(2)
    result = call(problem, "structured")
    assert result.trusted.all() and decibels(result, truth)["H_UR"].max() < -18


def test_a_rank_one_link_is_unidentifiable_until_the_phases_vary():
    changes = {"T": 60, "slow_clusters": 1, "subpaths": 1}
    varying, constant = rician(phases="random", **changes).problem, rician(**changes).problem
    assert effective_rank(constant).tolist() == [5] * 3 and effective_rank(varying).tolist() == [30] * 3
    for estimator in risnet.MessagePassing(200), "structured", "joint":
        with pytest.warns(risnet.ResultWarning, match="effective rank is 5, for 30 unknowns"):
            assert not call(constant, estimator).trusted.any()
    assert call(varying, "structured").trusted.all()
    large = rician(1, M=8, K=20, T=50, ris_shape=(8, 8), phases="random", slow_clusters=1, subpaths=1).problem
    assert effective_rank(large).tolist() == [50]


@pytest.mark.parametrize("phases", ["constant", "random"])
@pytest.mark.parametrize("factor", [0, 1e-2, 1e2])
def test_a_wrong_noise_variance_gets_a_warning_and_no_prediction(factor, phases):
    problem = rician(T=60, phases=phases).problem
    with pytest.warns(risnet.ResultWarning, match="3 of 3 draws noise_var is far"):
        result = call(problem, risnet.Structured(3), noise_var=problem.noise_var * factor)
    assert result.predicted_nmse["cascade"].min() == 1


@pytest.mark.parametrize("estimator", ["structured", risnet.MessagePassing(300)], ids=str)
def test_a_conjugated_link_gets_a_warning_and_no_confident_prediction(estimator):
    problem = single(risnet.RicianScenario().sample(8).problem)
    with pytest.warns(risnet.ResultWarning) as caught:
        result = risnet.estimate(problem.Y, problem.X, problem.H_bar.conj(), (4, 4), estimator=estimator)
    assert any("in 8 of 8 draws" in str(w.message) and "conjugation" in str(w.message) for w in caught)
    assert estimator != "structured" or result.predicted_nmse["H_UR"].min() > 0.5


@pytest.mark.slow
def test_a_weak_direct_path_is_noticed_by_an_estimator_that_lacks_it():
    problem = rician(4, T=64, phases="random", inverse_noise_db=95, **LINE_OF_SIGHT).problem
    direct = torch.tensor(np.random.default_rng(0).normal(size=(4, 32, 8, 2)) @ [1, 1j]) @ problem.X
    scale = (
        0.1 * problem.Y.abs().square().mean((1, 2), True) / direct.abs().square().mean((1, 2), True)
    ).sqrt()
    problem = problem._replace(Y=problem.Y + scale * direct)
    with pytest.warns(risnet.ResultWarning, match="4 of 4 draws Y holds a direct path.*estimator=joint"):
        call(problem, "structured")
    assert call(problem, "joint").trusted.all()


def test_phases_that_were_left_out_are_named():
    problem = rician(4, T=64, phases="random", **LINE_OF_SIGHT).problem
    with pytest.warns(risnet.ResultWarning, match="4 of 4 draws .*check that the RIS phases are given"):
        call(problem, "structured", phases=None, noise_var=None)


def test_joint_is_not_trusted_under_constant_phases():
    with pytest.warns(risnet.ResultWarning, match="error bars do not hold.*estimator=structured"):
        assert not call(rician(T=30).problem, "joint").trusted.any()


@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
@pytest.mark.parametrize("estimator", ["structured", "joint"])
@pytest.mark.parametrize("level", [75, 105, 135])
def test_constant_phases_on_a_link_of_low_rank_never_blow_up(estimator, level):
    scenarios = (
        rician(6, T=32, inverse_noise_db=level, **LINE_OF_SIGHT | {"slow_clusters": n}) for n in (1, 4)
    )
    problem, truth = single(concatenate(list(scenarios)))
    assert decibels(call(problem, estimator), truth)["cascade"].max() < 3


@pytest.mark.parametrize("estimator", ["structured", "joint"])
def test_a_fast_part_along_h_bar_shows_in_the_users_error_bar_alone(estimator):
    problem, truth = rician(
        6, T=48, phases="random", inverse_noise_db=120, **LINE_OF_SIGHT | {"K": 2, "subpaths": 1}
    )
    rng, H_bar = np.random.default_rng(0), problem.H_bar
    # Scatterers around the line of sight: within half a beam or so, at both ends.
    ramps = [
        torch.exp(1j * torch.tensor(rng.normal(0, np.pi / n, (12, 6, 1)) * np.arange(n))) for n in (32, 16)
    ]
    gains = 0.08 * torch.tensor(np.exp(2j * np.pi * rng.random((12, 6, 1, 1))))
    H = H_bar * (1 + (gains * ramps[0][..., None] * ramps[1][:, :, None]).sum(0))
    Y = problem.Y + (H - truth["H_RB"]) @ (problem.phases * (truth["H_UR"] @ problem.X))
    result = call(problem, estimator, Y=Y)
    errors, predicted = decibels(result, truth | {"H_RB": H}), result.predicted_nmse
    assert errors["H_UR"].median() > errors["cascade"].median() + 15
    # One unseen factor makes most of that error, so it can be predicted only on average.
    assert all(-5 < (errors[name] - 10 * predicted[name].log10()).mean() < 2 for name in errors)


def test_one_antenna_gains_from_its_pilots():
    sample = rician(4, M=1, K=4, T=80, ris_shape=(4, 4), phases="random", inverse_noise_db=95)
    problem = sample.problem._replace(noise_var=None)
    ours = decibels(risnet.Structured()(problem), sample.truth)["cascade"]
    assert ours.max() < -10
    assert (ours < decibels(risnet.baselines.CascadeLMMSE()(problem), sample.truth)["cascade"]).all()


@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
def test_estimators_without_error_bars_are_judged_too():
    long, short = (rician(T=T, phases="random", inverse_noise_db=110).problem for T in (90, 20))
    assert call(long, "lmmse").trusted.all() and not call(short, "lmmse").trusted.any()
    loud, quiet = (risnet.PriorScenario(inverse_noise_db=x).sample(2).problem for x in (-36, -10))
    assert call(quiet, None).trusted.all() and call(loud, None).reason == [Reason.WEAK.text] * 2


def test_a_verdict_goes_with_its_estimate_and_leaves_unpacking_alone():
    problem, module = prior().problem, risnet.MessagePassing(5)
    with pytest.raises(AttributeError, match=r"risnet\.judge"):
        _ = module(problem).trusted
    result = risnet.judge(problem, module(problem), module)
    assert len(result) == len(result._fields) == 7
    for other in copy.copy(result), pickle.loads(pickle.dumps(result)), result._replace(history=None):
        assert other.reason == result.reason
    assert select(result, slice(1, 3)).reason == result.reason[1:]
    with pytest.raises(risnet.InputError, match="that of this problem"):
        risnet.judge(select(problem, slice(2)), result)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_the_command_warns_of_the_untrusted_draws_alone_and_stores_the_verdicts(command, suffix):
    problem, truth = rician(M=40, T=30, ris_shape=(4, 4))
    H_bar = torch.cat((problem.H_bar[:2], problem.H_bar[2:].conj()))
    risnet.save_problem("p.npz", risnet.Sample(problem._replace(H_bar=H_bar), truth))
    text = command("estimate", "input=p.npz", "estimator=structured", f"output=r.{suffix}")
    assert "Trusted: 2 of 3 draws" in text and text.count("warning") == 1 and "in 1 of 3 draws Y does" in text
    stored = np.load("r.npz") if suffix == "npz" else scipy.io.loadmat("r.mat", squeeze_me=True)
    assert stored["trusted"].tolist() == [1, 1, 0] and stored["format_version"] == 2
    assert [len(x) for x in stored["reason"][:2]] == [0, 0] and stored["reason"][2] == Reason.H_BAR.text


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["structured", "joint"])
@pytest.mark.parametrize("case", ["constant_30dB", "short_pilots", "conjugated_H_bar"])
def test_stress_cases_of_other_sites(shared, monkeypatch, estimator, case):
    monkeypatch.syspath_prepend(shared("sites"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for arrays in list(__import__("stress").cases(case).values())[::3]:
        problem = risnet.make_problem(
            **{k: arrays.get(k) for k in ("Y", "X", "H_bar", "ris_shape", "phases")}
        )
        module = risnet.api.ESTIMATORS[estimator]()
        result = risnet.judge(problem, module(problem), module)
        errors = decibels(result, {name: arrays[name] for name in ("H_RB", "H_UR")})
        assert errors["cascade"].max() < 3
        for name in "H_UR", "cascade":
            assert not (result.trusted & (errors[name] > 10 * result.predicted_nmse[name].log10() + 6)).any()


def white_lmmse(Y, X, H_bar, phases, noise_var, H_RB, H_UR, **_):
    """One draw's users under H_bar and a white prior. It is told their power, and that of all else in Y."""
    A = np.einsum("ml,lt,kt->mtlk", H_bar, phases, X).reshape(Y.size, -1)
    noise = noise_var + np.mean(abs((H_RB - H_bar) @ (phases * (H_UR @ X))) ** 2)
    gram = A.conj().T @ A + noise / np.mean(abs(H_UR) ** 2) * np.eye(H_UR.size)
    return np.linalg.solve(gram, A.conj().T @ Y.ravel()).reshape(H_UR.shape)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["one_antenna", "short_pilots"])
def test_one_antenna_or_few_slots_do_not_lose_to_plain_lmmse(shared, monkeypatch, case):
    monkeypatch.syspath_prepend(shared("sites"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    gains = []
    for arrays in list(__import__("stress").cases(case).values())[::2]:
        names = "Y", "X", "H_bar", "phases", "H_RB", "H_UR"
        draw = {name: arrays[name][0] if arrays[name].ndim == 3 else arrays[name] for name in names}
        users = white_lmmse(**draw, noise_var=np.ravel(arrays["true_noise_var"])[0])
        plain = risnet.score({"H_RB": torch.tensor(draw["H_bar"]), "H_UR": torch.tensor(users)}, draw)[
            "cascade"
        ]
        problem = risnet.make_problem(draw["Y"], draw["X"], draw["H_bar"], (4, 4), phases=draw["phases"])
        gains.append(
            10 * float(plain.log10()) - float(decibels(risnet.Structured()(problem), draw)["cascade"])
        )
    assert np.mean(gains) > 0


@pytest.mark.slow
def test_a_short_soak(command):
    text = command("soak", "problems=250", "seed=1")
    assert all(name in text for name in ("algorithm1", "structured", "joint")) and "batch" not in text


@pytest.mark.parametrize("fault", ["crash", "trust"])
def test_the_soak_fails_on_a_fault(monkeypatch, capsys, fault):
    def judged(problem, estimate, by):
        wrong = {
            name: x._replace(mean=-x.mean) if name == "H_UR" else x for name, x in estimate.channels.items()
        }
        return estimate._replace(channels=wrong, verdict=torch.zeros(len(problem.Y) // (fault == "trust")))

    monkeypatch.setattr(soak, "judged", judged)
    monkeypatch.setitem(soak.ESTIMATORS, "algorithm1", lambda: risnet.MessagePassing(5))
    assert risnet.cli.main(["soak", "problems=4"]) == 1 and "batch 0" in capsys.readouterr().out


def test_elements_that_switch_together_are_not_trusted_without_h_bar():
    problem, truth = rician(3, M=16, K=4, T=48, ris_shape=(4, 4), phases="random", inverse_noise_db=115)
    phases = problem.phases[:, ::2].repeat_interleave(2, 1)
    Y = problem.Y + truth["H_RB"] @ ((phases - problem.phases) * (truth["H_UR"] @ problem.X))
    with pytest.warns(risnet.ResultWarning, match="cannot tell all elements apart"):
        result = call(problem, "joint", Y=Y, phases=phases, H_bar=None)
    assert not result.trusted.any() and call(problem, "joint", Y=Y, phases=phases).trusted.all()


def test_few_users_under_constant_phases_are_not_trusted_to_have_shown_the_fast_part():
    problem, truth = risnet.RicianScenario(M=32, K=2, inverse_noise_db=115).sample(10)
    with pytest.warns(risnet.ResultWarning, match="so few users show too little"):
        result = call(problem, "structured")
    worse = decibels(result, truth)["cascade"] > 10 * result.predicted_nmse["cascade"].log10() + 6
    assert worse.any() and not (worse & result.trusted).any()


def test_layers_that_have_not_settled_are_trusted_only_near_h_bar():
    problem = rician(T=60, phases="random", inverse_noise_db=110).problem
    result = risnet.Structured()(problem)
    unsettled = result._replace(converged=torch.tensor([False, False, True]))
    assert risnet.judge(problem, unsettled).trusted.all()
    poor = problem._replace(H_bar=problem.H_bar * torch.tensor([1, 0.5, 0.5])[:, None, None])
    assert risnet.judge(poor, unsettled).reason == ["", Reason.UNSETTLED.text, ""]
    assert risnet.judge(poor, unsettled, risnet.Structured(tol=0)).trusted.all()


def test_the_command_says_which_draws_are_not_trusted_and_doubts_their_faults(command):
    problem, _ = risnet.TracedScenario(M=8, K=2, T=64, ris_shape=(4, 4), lost_share=0.1).sample(3)
    risnet.save_problem("p.npz", risnet.Sample(problem, {}))
    assert "another mismatch" not in command("estimate", "input=p.npz")
    problem.X[1] = problem.X[1].conj()
    risnet.save_problem("p.npz", risnet.Sample(problem, {}))
    text = command("estimate", "input=p.npz")
    assert "See draw 2, counting from 1" in text and "another mismatch" in text
