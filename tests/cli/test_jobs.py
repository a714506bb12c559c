"""The commands as jobs: signals, schedulers, disks and memory."""

import csv
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from small import RICIAN_OPTIONS, distance, rician

import risnet
from risnet.cli import main
from risnet.core import limits
from risnet.training.module import Unfolding

SIGNALS = pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
TRAIN = [
    "train", *RICIAN_OPTIONS, "estimator.layers=2", "batch_size=2", "validation_draws=2",
    "reference_layers=3", "trainer.max_steps=4", "trainer.enable_progress_bar=false",
]  # fmt: skip


def signal_in_call(monkeypatch, owner, name, call, number):
    original, calls = getattr(owner, name), []

    def signalling(self, *arguments):
        calls.append(name)
        if len(calls) == call:
            os.kill(os.getpid(), number)
        return original(self, *arguments)

    monkeypatch.setattr(owner, name, signalling)


@SIGNALS
def test_an_interrupted_run_saves_says_so_and_resumes_as_if_unbroken(
    command, capsys, monkeypatch, number, status
):
    handler = signal.getsignal(number)
    command(*TRAIN, "output_dir=unbroken")
    signal_in_call(monkeypatch, Unfolding, "on_before_optimizer_step", 2, number)
    assert main([*TRAIN, "output_dir=broken"]) == status and signal.getsignal(number) == handler
    assert "interrupted: step 2 is saved" in capsys.readouterr().err
    assert "Resuming" in command(*TRAIN, "output_dir=broken")
    weights = [
        risnet.load_checkpoint(f"{x}/checkpoints/weights.pt").state_dict() for x in ("broken", "unbroken")
    ]
    torch.testing.assert_close(*weights, rtol=0, atol=0)


@SIGNALS
def test_an_interrupted_estimate_keeps_its_finished_draws_and_older_files(
    command, capsys, monkeypatch, number, status
):
    problem, truth = rician(5)
    np.savez(
        "p.npz",
        **problem._replace(phases=np.ones((6, 9)))._asdict(),
        H_direct=1e-9 * np.ones((5, 12, 5)),
        **truth,
    )
    line = ["estimate", "input=p.npz", "estimator.layers=5", "estimator.chunk=2", "output=r.npz"]
    command(*line)
    Path("r_partial.npz").write_text("older")
    signal_in_call(monkeypatch, risnet.MessagePassing, "solve", 3, number)
    assert main(line) == status and "the first 4 of 5 draws are in r_partial1.npz" in capsys.readouterr().err
    whole, kept = np.load("r.npz"), np.load("r_partial1.npz")
    assert all(distance(kept[key], whole[key][:4]) == 0 for key in ("H_UR", "H_direct", "iterations"))
    assert Path("r_partial.npz").read_text() == "older"


def test_a_full_disk_is_noticed_before_any_work(command, refusal, monkeypatch):
    command("simulate", "output=p.npz", "draws=20")
    command("estimate", "input=p.npz", "estimator.layers=1")
    free = Path("p_result.npz").stat().st_size - 5000
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**9, 10**9 - free, free))
    monkeypatch.delattr(risnet.MessagePassing, "solve")
    assert "MB free" in refusal("estimate", "input=p.npz")


@pytest.mark.parametrize(
    ("variables", "option", "message"),
    [
        ({"SLURM_NTASKS": "4"}, "seed=0", "ntasks"),
        ({"SLURM_NTASKS": "4", "SLURM_NTASKS_PER_NODE": "4"}, "seed=0", "Slurm runs 4 tasks"),
        ({"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2"}, "trainer.devices=2", "start with srun"),
        ({"SLURM_NTASKS": "1", "SLURM_NNODES": "2"}, "seed=0", "nodes=2"),
        ({}, "trainer.strategy=ddp_spawn", "use strategy=ddp"),
        ({}, "trainer.strategy=ddp_fork", "use strategy=ddp"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*srun")
def test_processes_that_cannot_work_are_refused(refusal, monkeypatch, variables, option, message):
    for name, value in (variables | {"SLURM_JOB_NAME": "job", "SLURM_PROCID": "0"}).items():
        monkeypatch.setenv(name, value)
    assert message in refusal(*TRAIN, option)


def test_a_run_resumes_under_no_trainer_setting_that_alters_the_weights(command, refusal):
    command(*TRAIN)
    for option in "gradient_clip_val=0.1", "accumulate_grad_batches=2", "devices=2", "precision=64":
        assert f"trainer.{option.partition('=')[0]} was" in refusal(*TRAIN, f"trainer.{option}")
    assert "Resuming" in command(*TRAIN, "trainer.max_steps=5", "trainer.log_every_n_steps=1")


def test_long_pilots_are_solved_or_refused_at_once_by_their_size(command, refusal):
    risnet.save_problem("long.npz", rician(1, M=2, K=1, T=30000, ris_shape=(2, 1), phases="random"))
    assert "T = 30000" in refusal("estimate", "input=long.npz", "estimator=structured")
    assert "Wrote" in command("estimate", "input=long.npz")


def test_a_sweep_of_too_many_draws_is_refused_at_once(refusal):
    assert "1000000000 draws" in refusal("sweep", "draws=1000000000")


def test_a_surface_beyond_the_memory_is_refused_at_once_by_its_size(command, refusal, monkeypatch):
    command("simulate", "output=wide.npz", "draws=1", "scenario.ris_shape=[128,128]")
    monkeypatch.setattr(limits, "host_bytes", lambda: 2**31)
    for name in "algorithm1", "structured", "concatenated_lr":
        assert "L = 16384" in refusal("estimate", "input=wide.npz", f"estimator={name}")


def test_names_stay_text_in_a_spreadsheet(command):
    names = ["=1+1", "+3dB", "-10dB", "@home"]
    cases = ",".join(name.replace("=", "\\=") + ":{values:[-5]}" for name in names)
    command("sweep", *RICIAN_OPTIONS, "draws=1", "estimators=[concatenated_lr]", f"cases={{{cases}}}")
    rows = list(csv.DictReader(Path("outputs/sweep/results.csv").read_text().splitlines()))
    cascades = [row for row in rows if row["error"] == "cascade"]
    assert [row["case"] for row in cascades] == [f"'{name}" for name in names] and rows[0]["value"] == "-5"
    assert {row["case"] for row in rows} == {row["case"] for row in cascades}


def test_a_closed_pipe_ends_the_command_without_a_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([sys.executable, "-m", "risnet", "--help"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
