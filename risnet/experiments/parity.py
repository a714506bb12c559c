"""Every estimator, calibration, tracking, configuring and a step of training, on a device and on the CPU."""

import copy
import traceback
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.api import ESTIMATORS
from risnet.channels.mixed import MixedScenario
from risnet.channels.prior import PriorScenario
from risnet.channels.rician import RicianScenario
from risnet.channels.scenario import Scenario
from risnet.checks.scoring import errors_of, problem_for
from risnet.checks.trust import judged
from risnet.core.devices import as_if_on_a_gpu
from risnet.core.errors import ResultWarning
from risnet.core.metrics import decibels, score
from risnet.core.problem import Sample, sizes_of
from risnet.core.trees import chunks, concatenate, move, select
from risnet.estimators.base import Estimator, narrowband
from risnet.estimators.joint.module import Joint
from risnet.estimators.message_passing.execution import CUDA_GRAPHS
from risnet.estimators.message_passing.module import MessagePassing
from risnet.estimators.structured.module import Structured
from risnet.experiments.achieved import achieved_rate
from risnet.experiments.benchmark.timing import interleaved
from risnet.io.checkpoints import load_checkpoint
from risnet.sites.calibration import calibrated
from risnet.sites.tracker import Tracker

# Rounding can move a stopping rule or a choice of paths, so errors are compared, and not the estimates.
MOST_GAP_DB, MOST_GRADIENT_GAP = 0.5, 0.02
_COMPARED = 4
_PACKAGE = Path(__file__).parents[1]
_PAPER = RicianScenario()
_SMALL = RicianScenario(M=16, K=4, T=80, inverse_noise_db=100)
_PHASES = replace(_SMALL, phases="random")
_BAND = replace(_PHASES, subcarriers=8, T=40, give_H_bar=False)
_BLOCKS = replace(_PHASES, sequence="motion", give_H_bar=False)
_FAULTS = MixedScenario(
    M=16, K=4, T=160, offset_turns=0.3, interference_db=0, dc_offset_db=-10, amplitude_dip=0.5
)
_NEAR = MixedScenario(M=8, K=2, T=64, ris_shape=(64, 1), carrier_hz=28e9, user_distance_m=1)
_SCENARIOS: dict[str, Scenario] = {
    "exact": PriorScenario(M=2, K=2, T=4, ris_shape=(1, 1), M_grid=2, inverse_noise_db=0, lambda_G=0.9),
    "joint": MixedScenario(),
    "unfolded": _PAPER,
    **dict.fromkeys(("cnn", "least_squares", "lmmse", "somp"), _PHASES),
    **dict.fromkeys(("wideband_ls", "wideband_omp"), _BAND),
}


def _estimated(estimator: Estimator, sample: Sample) -> Tensor:
    """The mean error in dB."""
    estimate = estimator(problem := problem_for(estimator, sample))
    if not torch.is_grad_enabled():
        judged(problem, estimate, estimator)
    errors = errors_of(estimator, estimate, sample)
    return decibels(errors["cascade" if "cascade" in errors else "G"].mean())


def _calibrated(estimator: Estimator, sample: Sample) -> Tensor:
    """That of `estimator`, given the H_bar that the same blocks calibrate."""
    problem = narrowband(sample.problem, "calibration")
    H_bar = calibrated(problem, True).H_bar[None].to(problem.Y)
    estimate = estimator(problem._replace(H_bar=H_bar))
    return decibels(score(estimate.means, sample.truth)["cascade"].mean())


def _tracked(_: Estimator, sample: Sample) -> Tensor:
    tracker = Tracker(narrowband(sample.problem, "the tracker").ris_shape)
    estimate = concatenate([tracker.take(block) for block in chunks(sample.problem, 1)])
    return decibels(score(estimate.means, sample.truth)["cascade"].mean())


def _configured(estimator: Estimator, sample: Sample) -> Tensor:
    """The users' 1 / (1 + SINR) in dB, when configured from the estimate."""
    rate = achieved_rate(estimator(sample.problem), sample, 1.0).mean()
    return decibels(2 ** (-rate / sizes_of(sample.problem).K))


class Case(NamedTuple):
    name: str
    build: Callable[[], Estimator]
    scenario: Scenario
    trains: bool = False
    task: Callable[[Estimator, Sample], Tensor] = _estimated
    least_draws: int = 1


class Finding(NamedTuple):
    """A case's mean error in dB on the CPU and on the device, and the device's seconds a draw.

    `gradient_gap` is the distance of the gradients, as a share of the CPU's. `fault` is empty if all is well.
    """

    name: str
    on_cpu: float = torch.nan
    on_device: float = torch.nan
    gradient_gap: float = torch.nan
    seconds: float = torch.nan
    fault: str = ""


def cases(compile: bool) -> list[Case]:
    learner = partial(MessagePassing, 5, tol=0, damping=0.25, learnable=True)
    found = [Case(name, build, _SCENARIOS.get(name, _SMALL)) for name, build in ESTIMATORS.items()]
    found += [
        Case("structured, with phases", Structured, _PHASES),
        Case("joint, on a small surface", Joint, replace(_PHASES, give_H_bar=False, direct_db=0)),
        Case("joint, over a band", Joint, replace(_BAND, direct_db=0, comb=2)),
        Case("joint, with faults", partial(Joint, 10), _FAULTS),
        Case("joint, in the near field", partial(Joint, 10), _NEAR),
        Case(
            "calibration",
            Structured,
            replace(_BLOCKS, sequence="site"),
            task=_calibrated,
            least_draws=_COMPARED,
        ),
        Case("tracking", Joint, _BLOCKS, task=_tracked, least_draws=_COMPARED),
        Case("configure", Joint, _PHASES, task=_configured),
        Case("configure, over a band", Joint, _BAND, task=_configured),
        Case("rician_structured", partial(load_checkpoint, "rician_structured"), _PAPER),
        Case("general", partial(load_checkpoint, "general"), MixedScenario()),
        Case("general, over a band", partial(load_checkpoint, "general"), _BAND),
        Case("training message passing", learner, _SMALL, True),
        Case("training structured", partial(Structured, 2, 0, learnable=True), _SMALL, True),
        Case("training joint", partial(Joint, schedule=3), replace(_PHASES, ris_shape=(9, 9)), True),
        Case("training closing layers", partial(Joint, 8, 0, closing=2), _PHASES, True),
        Case("training cnn", ESTIMATORS["cnn"], _PHASES, True),
    ]
    if compile:
        found += [
            Case(f"unfolded, compile={str(how).lower()}", partial(load_checkpoint, compile=how), _PAPER)
            for how in (True, CUDA_GRAPHS)
        ]
        found.append(Case("training, compile=true", partial(learner, compile=True), _SMALL, True))
    return found


def _run(estimator: Estimator, sample: Sample, case: Case) -> tuple[float, Tensor]:
    """The mean error in dB, and if the case `trains` its gradient, after which a step is taken."""
    with torch.set_grad_enabled(case.trains):
        error = case.task(estimator, sample)
    if not case.trains:
        return float(error), torch.zeros(0)
    estimator.zero_grad()
    error.backward()
    gradient = torch.cat([p.grad.flatten().cpu() for p in estimator.parameters() if p.grad is not None])
    torch.optim.Adam(estimator.parameters(), 1e-3).step()
    return float(error.detach()), gradient


def _skipped_graphs() -> int:
    """How often Inductor has declined to record a CUDA graph."""
    from torch._dynamo.utils import counters

    return counters["inductor"]["cudagraph_skips"]


def _sample(case: Case, estimator: Estimator, draws: int) -> Sample:
    x = case.scenario
    design = estimator.design(x.M, x.L, x.K, x.T)
    return move(x.sample(max(draws, case.least_draws), design=design), dtype=torch.complex64)


def _compared(case: Case, device: torch.device, draws: int) -> Finding:
    sample = _sample(case, estimator := case.build(), draws)
    draws = len(sample.problem.Y)
    few, reference = select(sample, slice(0, _COMPARED)), copy.deepcopy(estimator)
    if isinstance(reference, MessagePassing):
        reference.use_compile(False)
    on_cpu, expected = _run(reference, few, case)
    # A compiled layer's first call compiles, and only the third of a CUDA graph replays it.
    compiles, skips = isinstance(estimator, MessagePassing) and estimator.compiles, _skipped_graphs()
    rounds = 3 if compiles and not case.trains else 1
    with as_if_on_a_gpu():
        on_device, gradient = [_run(estimator.to(device), move(few, device), case) for _ in range(rounds)][-1]
        timed = partial(_run, estimator, move(sample, device), case)
        taken = interleaved([timed], device, rounds + (draws > _COMPARED))[0] / draws
    gap = float((gradient - expected).norm() / expected.norm())
    faults = ["the errors differ"] * (not abs(on_device - on_cpu) <= MOST_GAP_DB)
    faults += ["the gradients differ"] * (case.trains and not gap <= MOST_GRADIENT_GAP)
    faults += ["no CUDA graph was recorded"] * (device.type == "cuda" and _skipped_graphs() > skips)
    return Finding(case.name, on_cpu, on_device, gap, taken, " and ".join(faults))


def finding(case: Case, device: torch.device, draws: int) -> Finding:
    """The device takes a GPU's code paths even if it is the CPU. A crash, or a compiler's, is a fault."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)
        warnings.filterwarnings("error", "torch.compile failed|compile needs")
        try:
            return _compared(case, device, draws)
        except Exception as error:  # Whatever it is, the report is to name it, and to go on.
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if Path(frame.filename).is_relative_to(_PACKAGE)][-1]
            where, text = (
                f"{Path(last.filename).name}, line {last.lineno}",
                str(error).strip().partition("\n")[0],
            )
            return Finding(case.name, fault=f"{type(error).__name__} in {where}: {text}")
