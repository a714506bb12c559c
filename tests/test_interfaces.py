"""The command line and the Python calls."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from small import RICIAN_OPTIONS, distance, rician

import risnet
from risnet.cli import COMMANDS
from risnet.config import choices, load_config, target_of
from risnet.diagnostics import concerns, effective_rank


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_option_and_its_examples_compose(command, name):
    text = command(name, "--help")
    required = {"estimate": ["input=p"], "simulate": ["output=p"]}.get(name, [])
    assert all(key in text for key in load_config(name, required)) and name in command("--help")
    for example in COMMANDS[name][1]:
        assert load_config(name, example.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("estimat", "unknown command"),
        ("estimate", "give input="),
        ("estimate p.npz", "key=value"),
        ("estimate input=absent.npz", "No such file"),
        ("estimate input=p.npz layers=3", "unknown option 'layers'"),
        ("estimate input=p.npz estimator.layer=3", "unknown option 'estimator.layer'"),
        ("estimate input=p.npz +estimator.layer=3", "unknown option 'estimator.layer'"),
        ("estimate input=p.npz +speed=3", "unknown option 'speed'"),
        ("estimate input=p.npz estimator=best", "choose from algorithm1"),
        ("estimate input=p.npz estimator.layers=many", "layers must be"),
        ("estimate input=p.npz estimator.layers=[3", "cannot read the option"),
        ("estimate input=p.npz device=cuda:99", "not available"),
        ("estimate input=p.npz device=gpu", "unknown device"),
        ("estimate input=p.npz dtype=float16", "dtype must be"),
        ("estimate input=p.npz output=r.csv", ".npz or .mat"),
        ("estimate input=p.npz output=p.npz/r.npz", "cannot write"),
        ("estimate input=p.npz checkpoint=w.pt", "estimator=unfolded"),
        ("estimate input=p.npz estimator=on_off", "its own pilots"),
        ("simulate output=q.npz draws=0", "draws must be"),
        ("simulate output=q.npz draws=100000000", "size limit"),
        ("simulate output=q.npz scenario.ris_shape=4,4", "write a list"),
        ("estimate input=null", "input needs a value"),
        ("estimate input=p.npz estimator=null", "estimator needs a value"),
        ("estimate input=p.npz ~estimator", "estimator needs a value"),
        ("estimate input=~nobody_at_all/p.npz", "No such file"),
        (f"estimate input=p.npz output={'r' * 300}.npz", "too long"),
        ("simulate output=null", "output needs a value"),
        ("sweep cases=3", "must be a mapping"),
        ("sweep experiment=null published=3", "must be a mapping"),
        ("sweep experiment=table4 values=[44]", "cases.L50_M128.values"),
        ("sweep experiment=fig5 scenario.K=10", "cases.K100.scenario.K"),
        ("replica T=[]", "not empty"),
        ("bench sizes=[tiny]", "fig5"),
    ],
)
def test_bad_command_lines(command, refusal, arguments, message):
    command("simulate", "output=p.npz", "draws=2", *RICIAN_OPTIONS)
    assert message in refusal(*arguments.split())


@pytest.mark.parametrize("scenario", ["rician", "prior", "prior_overcomplete"])
def test_simulate_then_estimate(command, scenario):
    command("simulate", f"scenario={scenario}", "draws=2", "output=p.mat")
    text = command(
        "estimate", "input=p.mat", "output=r.npz", "estimator.layers=12", "estimator.tol=0", "device=cpu"
    )
    problem, truth = risnet.load_problem("p.mat")
    for error in risnet.score(risnet.MessagePassing(12, tol=0)(problem).means, truth).values():
        assert f"{10 * error.mean().log10():.2f}" in text


def test_an_oracle_is_labelled_and_needs_the_truth(command, refusal):
    sample = rician()
    risnet.save_problem("p.npz", sample)
    text = command("estimate", "input=p.npz", "estimator=oracle")
    assert "help from the truth: true H_RB" in text and "NMSE of H_RB" not in text
    risnet.save_problem("p.npz", sample._replace(truth={}))
    assert "needs the true H_RB" in refusal("estimate", "input=p.npz", "estimator=oracle")
    assert "predicted mean" in command("estimate", "input=p.npz", "estimator=structured")


def test_demo(command, tmp_path):
    text = command("demo", "draws=1")
    assert all(re.search(rf"{name} +-\d", text) for name in ("algorithm1", "unfolded", "structured"))
    assert (tmp_path / "outputs/demo.png").read_bytes().startswith(b"\x89PNG")


def test_estimating_loads_neither_lightning_nor_matplotlib(command):
    command("simulate", "output=p.npz", "draws=1", *RICIAN_OPTIONS)
    code = (
        "import sys; from risnet.cli import main;"
        "assert main(['estimate', 'input=p.npz', 'estimator=unfolded']) == 0;"
        "assert not {'lightning', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("group", ["estimator", "scenario"])
def test_config_defaults_are_the_defaults_in_python(group):
    for name in set(choices(group)) - {
        "learnable",
        "structured_oracle",
        "prior_overcomplete",
        "file",
        "raytrace",
    }:
        node = load_config("train", [f"{group}={name}"])[group]
        defaults = {key: p.default for key, p in inspect.signature(target_of(node)).parameters.items()}
        assert {
            key: tuple(x) if isinstance(x, list) else x for key, x in node.items() if key != "_target_"
        } == defaults


def test_the_python_call_takes_arrays_or_tensors_with_or_without_draws():
    problem = rician().problem
    expected = risnet.MessagePassing()(problem)
    batched = risnet.estimate(problem.Y, problem.X, problem.H_bar, (2, 3), noise_var=problem.noise_var)
    one = risnet.estimate(*(x[1].numpy() for x in problem[:3]), [2, 3], noise_var=1e-10)
    assert distance(batched.means, expected.means) == 0 and one.H_UR.mean.shape == (6, 5)
    assert distance(one.H_UR.mean, expected.H_UR.mean[1]) < 1e-6
    with pytest.raises(risnet.InputError, match="unknown argument noise"):
        risnet.estimate(*problem[:4], noise=1.0)
    with pytest.raises(risnet.InputError, match="make_problem"):
        risnet.MessagePassing()(problem._replace(Y=problem.Y[0]))


def test_make_problem_keeps_gradients():
    problem = rician().problem
    X = problem.X.clone().requires_grad_()
    risnet.MessagePassing(5)(
        risnet.make_problem(problem.Y, X, problem.H_bar, (2, 3))
    ).H_UR.mean.abs().sum().backward()
    assert X.grad.isfinite().all() and X.grad.abs().sum() > 0


def test_a_rank_one_link_is_unidentifiable_until_the_phases_vary():
    problem = rician(T=60, phases="random", slow_clusters=1, subpaths=1).problem
    constant = problem._replace(phases=None)
    assert effective_rank(constant).tolist() == [5] * 3 and effective_rank(problem).tolist() == [30] * 3
    with pytest.warns(risnet.ResultWarning, match="effective rank is 5, for 30 unknowns"):
        risnet.estimate(*constant[:4], estimator=risnet.MessagePassing(3))
    assert concerns(problem) == []


def test_few_pilots_and_large_surfaces_are_judged_too():
    assert (
        "more pilots" in concerns(rician(T=4).problem)[0]
        and concerns(risnet.RicianScenario().sample(16).problem) == []
    )
    large = rician(1, M=8, K=20, T=50, ris_shape=(8, 8), phases="random", slow_clusters=1, subpaths=1).problem
    assert effective_rank(large).tolist() == [50]


@pytest.mark.parametrize("factor", [1e-2, 1e2])
def test_a_noise_variance_in_the_wrong_units_gets_a_warning(factor):
    problem = rician().problem
    assert "noise_var is" in concerns(problem._replace(noise_var=problem.noise_var * factor))[-1]


def test_a_conjugated_link_gets_a_warning_and_no_confident_prediction():
    problem = risnet.RicianScenario().sample(4).problem
    with pytest.warns(risnet.ResultWarning, match="of 4 draws the estimate does not explain Y.*conjugation"):
        result = risnet.estimate(problem.Y, problem.X, problem.H_bar.conj(), (4, 4), estimator="structured")
    assert result.predicted_nmse["H_UR"].mean() > 0.5


def test_the_python_call_warns_of_divergence_and_its_result_can_be_saved_and_scored(tmp_path):
    problem, truth = rician(1, M=30, K=10, T=16, ris_shape=(4, 4))
    with pytest.warns(risnet.ResultWarning) as caught:
        result = risnet.estimate(
            *(x[0] for x in problem[:3]), (4, 4), estimator=risnet.MessagePassing(damping=1)
        )
    assert any("1 of 1 draws diverged" in str(w.message) for w in caught)
    risnet.save_result(tmp_path / "r.npz", result)
    assert np.load(tmp_path / "r.npz")["H_UR"].shape == (16, 10)
    assert risnet.score(result.means, {"H_RB": truth["H_RB"][0].numpy()})["H_RB"] < 1
    with pytest.raises(risnet.InputError, match="oracle"):
        risnet.estimate(*problem[:4], estimator="structured_oracle")


def test_the_readme_example_runs():
    code = re.search(
        r"```python\n(.*?)```", (Path(__file__).parents[1] / "README.md").read_text(), re.DOTALL
    )[1]
    names = {}
    exec(code, names)
    assert torch.is_tensor(names["result"].H_UR.mean) and np.isfinite(names["result"].H_UR.var.numpy()).all()


def test_the_benchmark_reports_every_part(command, monkeypatch, tmp_path):
    from risnet.experiments.benchmark import memory, sizes

    monkeypatch.setitem(sizes.SIZES, "fig5", sizes.Size(risnet.PriorScenario(), 2, 2, (1, 2)))
    monkeypatch.setattr(memory, "cases", lambda *_: [memory.Case("fig8", "training", 2, 2)])
    text = command("bench", "sizes=[fig5]", "compile=false", "repeats=1", "device=cpu", "output=b.json")
    assert all(word in text for word in ("floor", "eager", "NumPy, adaptive", "damping=0.7", "peak (MB)"))
    assert '"reached": true' in (tmp_path / "b.json").read_text()
