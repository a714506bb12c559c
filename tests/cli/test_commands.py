import inspect
import re
import subprocess
import sys

import pytest
from small import RICIAN_OPTIONS, rician

import risnet
from risnet.cli.help import COMMANDS
from risnet.config.compose import choices, load_config
from risnet.config.objects import target_of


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
        "own",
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
