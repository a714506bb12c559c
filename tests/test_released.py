"""Programs, command lines and runs of each release keep working. What they read was made by it."""

import inspect
import json
import runpy
import shutil
from functools import reduce
from pathlib import Path

import pytest
import torch

import risnet
from risnet.config.compose import load_config

STORED = Path(__file__).parent / "stored"
SURFACES = {x: json.loads((STORED / f"surface_{x}.json").read_text()) for x in ("v1", "v2")}


def entries(kind):
    return [(release, name) for release, surface in SURFACES.items() for name in surface[kind]]


@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
def test_a_program_that_uses_every_public_name_gives_the_same_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = STORED / "program_v1.py"
    assert all(name in program.read_text() for name in SURFACES["v1"]["signatures"])
    expected = json.loads((STORED / "program_v1.json").read_text())
    assert runpy.run_path(program)["figures"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
def test_a_program_of_the_second_release_and_its_files_give_their_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = STORED / "program_v2.py"
    added = SURFACES["v2"]["signatures"].keys() - SURFACES["v1"]["signatures"].keys()
    assert all(name.rpartition(".")[2] in program.read_text() for name in added)
    expected = json.loads((STORED / "program_v2.json").read_text())
    found = runpy.run_path(program)["figures"]
    # The resumed tracker goes on for ten blocks, in which today's may gain on it.
    # So may a stored schedule, whose layers are today's, and `general`, whose weights are.
    for name in "resumed", "schedule", "general":
        assert found.pop(name) < expected.pop(name) + 0.3
    assert found == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize(("release", "name"), entries("signatures"))
def test_arguments_keep_their_names_order_and_defaults(release, name):
    released = SURFACES[release]["signatures"][name]
    parameters = inspect.signature(reduce(getattr, name.split("."), risnet)).parameters.values()
    # An argument that was required may have gained a default.
    today = {
        p.name + ("" if p.default is p.empty or p.name in released else f"={p.default!r}"): p
        for p in parameters
    }
    by_position = [text for text, p in today.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert set(released) <= set(today) and by_position[: len(released)] == released[: len(by_position)]
    assert all(
        p.default is not p.empty or "VAR" in p.kind.name for text, p in today.items() if text not in released
    )


@pytest.mark.parametrize(("release", "line"), entries("configs"))
def test_config_keys_keep_their_defaults(release, line):
    command, *overrides = line.split()
    config = load_config(command, overrides)
    for key, released in SURFACES[release]["configs"][line].items():
        today = reduce(dict.__getitem__, key.split("."), config)
        assert (today[: len(released)] if key == "sizes" else today) == released, key


def test_a_run_of_the_first_release_resumes(command, tmp_path):
    options = (
        "scenario.M=6 scenario.K=2 scenario.T=5 scenario.ris_shape=[2,2] estimator.layers=2 batch_size=2 "
        "estimator.learn_gains=false validation_draws=2 reference_layers=3 trainer.max_steps=4"
    )
    (tmp_path / "old/checkpoints").mkdir(parents=True)
    shutil.copy(STORED / "last_v1.ckpt", tmp_path / "old/checkpoints/last.ckpt")
    assert "Resuming" in command("train", *options.split(), "output_dir=old")
    command("train", *options.split(), "output_dir=new")
    resumed, unbroken = (
        risnet.load_checkpoint(f"{x}/checkpoints/weights.pt").state_dict() for x in ("old", "new")
    )
    torch.testing.assert_close(resumed, unbroken, rtol=1e-3, atol=1e-6)
