"""Peak memory and scaling. Each case runs in a fresh process, so that none inherits a peak."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from threadpoolctl import threadpool_limits

from risnet.checks.trust import judged
from risnet.core.devices import keep_freed_memory, threads
from risnet.core.metrics import score
from risnet.core.trees import leaves, map_tensors
from risnet.estimators.joint.module import Joint
from risnet.estimators.message_passing.module import MessagePassing
from risnet.estimators.structured.module import Structured
from risnet.experiments.benchmark.sizes import (
    LARGEST,
    SCALING,
    SCALING_LAYERS,
    SIZES,
    SUBCARRIERS,
    pilots_alone,
)
from risnet.experiments.benchmark.timing import plain_run, seconds

# Against the subcarriers, each draw runs about as many layers as the stopping rule takes.
_BAND_LAYERS = 18
_STATUS = Path("/proc/self/status")


class Case(NamedTuple):
    """`mode` is algorithm1, compiled, training, structured, joint or numpy. `subcarriers` is F.

    `shape` holds arguments of `pilots_alone`, in place of the size's own.
    """

    size: str
    mode: str
    draws: int
    layers: int
    subcarriers: int | None = None
    shape: tuple[Any, ...] | None = None

    @property
    def label(self) -> str:
        if self.shape is None:
            return self.mode + f", F = {self.subcarriers}" * bool(self.subcarriers)
        x = pilots_alone(*self.shape).scenario
        return "{}, {}x{}, T = {}, K = {}".format(self.mode, *x.ris_shape, x.T, x.K)


class Footprint(NamedTuple):
    """Seconds; the peak in bytes, libraries included; and its rise in the run, less the output."""

    seconds: float
    peak: float
    working: float


def _bytes(device: torch.device, peak: bool) -> float:
    """Allocated CUDA memory, or resident memory on Linux. Elsewhere it is not measured."""
    if device.type == "cuda":
        return (torch.cuda.max_memory_allocated if peak else torch.cuda.memory_allocated)(device)
    found = (
        re.search(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", _STATUS.read_text())
        if _STATUS.exists()
        else None
    )
    return 1024 * int(found[1]) if found else float("nan")


def _measure(case: Case, device: torch.device, thread_count: int) -> Footprint:
    keep_freed_memory()
    # Repeating a few draws allocates the input and nothing else.
    few = min(case.draws, 16)
    size = SIZES[case.size] if case.shape is None else pilots_alone(*case.shape)
    if case.subcarriers is not None:
        size = size._replace(scenario=replace(size.scenario, subcarriers=case.subcarriers))  # type: ignore[call-arg]
    sample = size.sample(device, few)
    problem, truth = map_tensors(
        lambda x: torch.cat([x] * (case.draws // few)) if len(x) == few else x, sample
    )
    training = case.mode == "training"
    estimator: Any = MessagePassing(case.layers, tol=0, learnable=training, compile=case.mode == "compiled")
    if case.mode == "structured":
        estimator = Structured(case.layers)
    if case.mode == "joint":
        estimator = (
            Joint(case.layers, tol=0) if case.layers != size.iterations or case.subcarriers else Joint()
        )
        problem = problem._replace(noise_var=None)
    estimator.to(device)
    output = 0

    def work() -> None:
        nonlocal output
        if case.mode == "numpy":
            plain_run(problem, case.layers)()
            return
        result = estimator(problem)
        result = judged(problem, result, estimator) if case.mode == "joint" else result
        output = sum(x.nbytes for x in leaves(result))
        if training:
            sum(error.mean() for error in score(result.means, truth).values()).backward()  # type: ignore[union-attr]

    with threads(thread_count), threadpool_limits(thread_count), torch.set_grad_enabled(training):
        before = _bytes(device, peak=False)
        taken = seconds(work, device)
    peak = _bytes(device, peak=True)
    return Footprint(taken, peak, peak - before - output)


def footprint(case: Case, device: torch.device, thread_count: int) -> Footprint:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, case, device, thread_count).result()


def cases(size: str, compile: bool) -> list[Case]:
    """What is measured at a size. Fig. 8's also has the scaling with draws and layers, and training."""
    draws, layers = SIZES[size].draws, SIZES[size].iterations
    if size == "joint":
        scaled = [Case(size, "joint", 1, SCALING_LAYERS, shape=shape) for shape in SCALING]
        return [Case(size, "joint", 1, layers), *scaled, Case(size, "joint", 1, layers, shape=LARGEST)]
    if size == "ofdm":
        return [Case(size, "joint", 1, _BAND_LAYERS, F) for F in SUBCARRIERS]
    found = [Case(size, "algorithm1", draws, layers)]
    if size != "ris32":
        found += [Case(size, "compiled", draws, layers)] * compile + [Case(size, "numpy", 1, layers)]
    if size in ("fig8", "large"):
        found.append(Case(size, "structured", *((1, 3) if size == "large" else (draws, 20))))
    if size == "fig8":
        found += [
            Case(size, "algorithm1", n, depth) for n, depth in ((160, 20), (1600, 20), (draws, 10 * layers))
        ]
        found.append(Case(size, "training", 16, 50))
    return found
