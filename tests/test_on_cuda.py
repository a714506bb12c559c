"""Every public call and command, on tensors that claim to be on a GPU."""

import numpy as np
import pytest
import torch
from pretended_cuda import DEVICE, pretended_cuda
from small import RICIAN_OPTIONS, distance, ofdm, prior, rician, single

import risnet
from risnet.core.trees import leaves
from risnet.experiments import parity
from risnet.experiments.benchmark.floor import Recorder

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
CASES = {case.name: case for case in parity.cases(False)}
BLOCKS = {"T": 40, "phases": "random", "give_H_bar": False, "sequence": "motion"}


@pytest.fixture(autouse=True)
def cuda(monkeypatch):
    with pretended_cuda(monkeypatch) as pretence:
        yield pretence


def is_there(tree):
    return all(x.is_cuda for x in leaves(tree)) and bool(leaves(tree))


@pytest.mark.parametrize(
    "fault",
    [lambda x: x + torch.ones(2, 2), lambda x: x.numpy(), lambda x: torch.ones(2)[x[0] > 0],
     lambda x: x.long() @ x.long(), lambda x: torch.linalg.eigh(x[None] + 0j)],
)  # fmt: skip
def test_the_pretence_refuses_what_cuda_does(fault):
    fault(torch.eye(2))
    with pytest.raises((RuntimeError, TypeError)):
        fault(torch.eye(2).to(DEVICE))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_case_of_the_check_runs(name, cuda):
    case = CASES[name]
    estimator = risnet.MessagePassing(30) if name == "algorithm1" else case.build()
    error, gradient = parity._run(estimator.to(DEVICE), parity._sample(case, estimator, 1).to(DEVICE), case)
    assert np.isfinite(error) and gradient.isfinite().all() and cuda.products > 0


@pytest.mark.parametrize("checkpoint", [None, "general", "rician_structured", "cnn"])
def test_an_estimate_is_made_scored_saved_and_configured_from(checkpoint, tmp_path):
    problem, truth = single(rician(2, T=40, phases="random"))
    result = risnet.estimate(**problem._asdict(), checkpoint=checkpoint, device="cuda")
    assert is_there(result) and is_there(risnet.score(result.means, truth)) and len(result.reason) == 2
    risnet.save_result(tmp_path / "r.mat", result)
    found = risnet.configure(result, bits=2, weights=np.ones(5))
    rate = risnet.sum_rate(truth["H_RB"], truth["H_UR"].numpy(), found.theta, found.precoder, 1e-10)
    assert is_there(found) and rate.is_cuda


@pytest.mark.parametrize("sample", [rician, prior, ofdm])
def test_problems_are_made_judged_and_saved(sample, tmp_path):
    there = single(sample()).to(DEVICE)
    problem = risnet.make_problem(**{name: x for name, x in there.problem._asdict().items() if x is not None})
    module = risnet.Joint(3) if sample is ofdm else risnet.MessagePassing(3, learnable=True).to(DEVICE)
    assert is_there(risnet.judge(problem, module(problem, history=True), module))
    risnet.save_problem(tmp_path / "p.npz", there)
    assert distance(risnet.load_problem(tmp_path / "p.npz").problem.Y, problem.Y.cpu()) < 1e-6
    risnet.save_checkpoint(tmp_path / "w.pt", module)


def test_a_site_and_a_tracker_go_to_files_and_come_back(tmp_path):
    Y, X, _, shape, _, phases = single(rician(4, **BLOCKS).problem)
    site = risnet.calibrate(Y, X, phases, shape, device="cuda")
    risnet.save_site(tmp_path / "s.npz", site)
    for given in site, risnet.load_site(tmp_path / "s.npz"):
        assert is_there(risnet.estimate(Y, X, phases=phases, site=given, device="cuda"))
    tracker = risnet.Tracker(site=site, device="cuda")
    tracker.update(Y[:2], X[:2], phases[:2])
    tracker.save(tmp_path / "t.pt")
    for device in "cuda", "cpu":
        result = risnet.Tracker.load(tmp_path / "t.pt", device).update(Y[2], X[2], phases[2])
        assert result.H_UR.mean.device.type == device


SWEEP = " ".join(["sweep values=[100] draws=2 rate.power=1", *RICIAN_OPTIONS])
TRAIN = " ".join(["train trainer.max_steps=2 validation_draws=2 estimator.layers=2", *RICIAN_OPTIONS])


@pytest.mark.parametrize(
    "lines",
    [
        ["estimate input=p.npz", "configure input=p_result.npz"],
        ["calibrate input=p.npz", "estimate input=p.npz site=p_site.npz"],
        ["track input=p.npz save=t.pt", "track input=p.npz resume=t.pt"],
        [f"{SWEEP} scenario.phases=random estimators=[joint,structured,somp]"],
        [TRAIN],
        pytest.param(["soak problems=6"], marks=pytest.mark.slow),
        pytest.param(["demo draws=1"], marks=pytest.mark.slow),
        pytest.param(
            ["bench sizes=[fig8] compile=false repeats=1 counts=false parts=[iteration]"],
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda lines: lines[0].split()[0],
)
def test_commands_take_the_gpu_by_themselves(command, cuda, lines, monkeypatch):
    def repeat(recorder, replay=Recorder.repeat):
        """It replays tensors from inside the dispatcher, which the pretence never saw being made."""
        with torch._C.DisableTorchFunction():
            replay(recorder)

    monkeypatch.setattr(Recorder, "repeat", repeat)
    risnet.save_problem("p.npz", rician(3, **BLOCKS))
    for line in lines:
        cuda.products = 0
        command(*line.split())
        assert cuda.products > 10
