import inspect
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from small import RICIAN_OPTIONS, distance, rician

import risnet
from risnet.cli.help import COMMANDS
from risnet.config.compose import choices, load_config
from risnet.config.objects import target_of


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_option_and_its_examples_compose(command, name):
    text = command(name, "--help")
    required = (
        ["input=p"]
        if name in ("estimate", "configure", "calibrate", "track")
        else ["output=p"] * (name == "simulate")
    )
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
        ("estimate input=p.npz estimator=algorithm1 checkpoint=general", "estimator=unfolded"),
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
    rates = [
        float(re.search(rf"{name} +(?:-\S+ +)?(\S+)", text)[1])
        for name in ("random phases", "joint", "true channels")
    ]
    assert rates == sorted(rates)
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
        "own",
        "least_squares",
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


BLIND = [*RICIAN_OPTIONS, "scenario.T=60", "scenario.phases=random", "scenario.give_H_bar=false", "draws=2"]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_without_H_bar_goes_to_joint_and_only_the_cascade_is_scored(command, tmp_path, suffix):
    command("simulate", *BLIND, "scenario.direct_db=10", f"output=p.{suffix}")
    text = command("estimate", f"input=p.{suffix}", "output=r.npz")
    assert "Using estimator=joint, because there is no H_bar" in text and "found in 2 of 2 draws" in text
    assert "NMSE of the cascade" in text and not re.search("NMSE of H_(RB|UR)|warning|Ignored", text)
    problem, truth = risnet.load_problem(f"p.{suffix}")
    stored, expected = np.load("r.npz"), risnet.estimate(**problem._asdict())
    assert distance({name: stored[name] for name in truth}, expected.means) < 1e-6
    assert [key for key in stored if key.startswith("predicted")] == ["predicted_nmse_cascade"]


def test_the_default_estimator_follows_the_problem_and_a_named_one_is_never_replaced(command, refusal):
    command("simulate", *BLIND, "output=blind.npz")
    command("simulate", *BLIND, "scenario.give_H_bar=true", "output=phases.npz")
    problem, truth = rician()
    risnet.save_problem("ones.npz", risnet.Sample(problem._replace(phases=torch.ones(1, 6, 9)), truth))
    text = command("estimate", "input=phases.npz", "estimator.layers=3")
    assert "because Algorithm 1 cannot use `phases`" in text and "(3 iterations" in text
    assert "NMSE of H_UR" in text and "joint" not in command("estimate", "input=ones.npz").split("warning")[0]
    for name in "algorithm1", "structured", "unfolded", "concatenated_lr":
        assert "needs H_bar, and this problem has none: use estimator=joint" in refusal(
            "estimate", "input=blind.npz", f"estimator={name}"
        )
    assert "cannot use `phases`" in refusal("estimate", "input=phases.npz", "estimator=algorithm1")
    assert (
        "joint is used, because there is no H_bar, and has an unknown option 'estimator.damping'"
        in refusal("estimate", "input=blind.npz", "estimator.damping=0.5")
    )
    assert "missing H_bar" in refusal("simulate", "scenario.give_H_bar=false", "output=q.npz")


@pytest.mark.parametrize("name", ["least_squares", "lmmse", "somp"])
def test_a_baseline_of_the_cascade_is_scored_on_that_alone_even_beside_H_bar(command, name):
    command("simulate", *BLIND, "scenario.give_H_bar=true", "scenario.inverse_noise_db=110", "output=p.mat")
    text = command("estimate", "input=p.mat", f"estimator={name}", "output=r.npz")
    assert re.search(r"cascade +-\d", text) and not re.search("NMSE of H_|warning", text)
    assert np.load("r.npz")["cascade"].shape == (2, 12, 6, 5)
