"""Time per iteration, and time to a given accuracy."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from risnet.channels.rician import RicianScenario
from risnet.core.devices import on_host
from risnet.core.metrics import decibels, score
from risnet.core.problem import AnyProblem, Problem, Sample
from risnet.core.trees import move, select
from risnet.estimators.base import Estimator, no_progress
from risnet.estimators.message_passing import planes
from risnet.estimators.message_passing.execution import execute
from risnet.estimators.message_passing.loop import unroll
from risnet.estimators.message_passing.module import MessagePassing
from risnet.estimators.message_passing.scaling import restore_means
from risnet.estimators.message_passing.state import Output
from risnet.estimators.structured.module import Structured
from risnet.experiments.benchmark.floor import products_alone
from risnet.experiments.benchmark.plain import plain_algorithm1
from risnet.experiments.benchmark.sizes import Size
from risnet.io.checkpoints import load_checkpoint

MARGIN_DB = 0.2
_DAMPINGS: dict[str, tuple[float | str, ...]] = {
    "angular": ("adaptive", 0.7, 0.9),
    "physical": ("adaptive", 0.25),
}


def seconds(work: Callable[[], Any], device: torch.device) -> float:
    def now() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    start = now()
    work()
    return now() - start


def interleaved(contenders: Sequence[Callable[[], Any]], device: torch.device, repeats: int) -> list[float]:
    """Each one's least seconds over `repeats` rounds. A round times all, so a slow spell hits all."""
    rounds = [[seconds(work, device) for work in contenders] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def plain_run(problem: AnyProblem, iterations: int) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    """The NumPy baseline on the first draw, with the estimator's normalisation, start and precision."""
    problem, estimator = move(select(problem, slice(0, 1)), "cpu"), MessagePassing()
    scaled, model = estimator.prepare(problem)
    start = planes.join(estimator.start(scaled, model).state.output.s)
    A_B, R = scaled.dense_bases(problem)
    given: list[Any] = [x[0].resolve_conj().numpy() for x in (scaled.Y, scaled.X, scaled.H_0, A_B, R, start)]
    rates = [float(prior.log_odds.sigmoid()) for prior in (scaled.prior_S, scaled.prior_G)]
    given += [float(scaled.noise), *rates, iterations]
    return partial(plain_algorithm1, *given)


def _plain_runs(problem: AnyProblem, iterations: int) -> list[Callable[[], Any]]:
    """On all threads and on one. Small products are slower on several, and the baseline gets the better."""
    run = plain_run(problem, iterations)
    return [run, threadpool_limits.wrap(1, user_api="blas")(run)]


def per_iteration(size: Size, device: torch.device, repeats: int, compile: bool) -> dict[str, float]:
    """Seconds per iteration and draw: the best of `repeats` rounds, each of which times all contenders."""
    problem, n = size.sample(device).problem, size.iterations
    draws = len(problem.Y)
    contenders = [("numpy", work, n) for work in _plain_runs(problem, n)]
    for name in ("eager", "compiled")[: 1 + compile]:
        contenders.append(
            (name, partial(MessagePassing(n, tol=0, compile=name == "compiled"), problem), n * draws)
        )
    for batch in size.floor_batches:
        once = products_alone(select(problem, slice(0, batch)))
        contenders.append(("floor", lambda once=once: [once() for _ in range(n)], n * min(batch, draws)))  # type: ignore[misc]
    for _, work, _ in contenders:  # This compiles and warms up.
        work()
    best: dict[str, float] = {}
    for (name, _, count), taken in zip(
        contenders, interleaved([x[1] for x in contenders], device, repeats), strict=True
    ):
        best[name] = min(best.get(name, math.inf), taken / count)
    return best


class Arrival(NamedTuple):
    """A setting's iterations, mean error in dB and seconds per draw; and whether it met the target."""

    setting: str
    iterations: float
    error_db: float
    seconds: float
    reached: bool


def _users_db(means: dict[str, torch.Tensor], sample: Sample) -> float:
    errors = score(means, sample.truth)
    return float(decibels(errors["H_UR" if "H_UR" in errors else "G"].mean()))


class _Arrived(Exception):
    """Ends the loop from within."""


def _first_arrival(estimator: MessagePassing, sample: Sample, target_db: float) -> int | None:
    """The first layer at which the mean error is at the target."""
    scaled, model = estimator.prepare(sample.problem)
    curve: list[float] = []

    def watch(output: Output) -> None:
        curve.append(
            _users_db(
                restore_means(sample.problem, scaled, planes.join(output.s), planes.join(output.g)), sample
            )
        )
        if curve[-1] <= target_db:
            raise _Arrived

    loop = partial(
        unroll, model=model, run=estimator.start(scaled, model), layers=estimator.layers, tol=estimator.tol,
        offsets=None, watch=watch, progress=no_progress,
    )  # fmt: skip
    try:
        execute(estimator.compiles, on_host(model.Y), False, loop)
    except _Arrived:
        return len(curve)
    return None


def to_accuracy(size: Size, device: torch.device, compile: bool, repeats: int) -> list[Arrival]:
    """Each setting's time to within `MARGIN_DB` of converged Algorithm 1, in the users' mean error.

    The first entry is the converged run itself, and the second the NumPy baseline.
    """
    sample = size.sample(device)
    problem, draws = sample.problem, len(sample.problem.Y)
    arrivals: list[Arrival] = []
    contenders: list[Callable[[], Any]] = []

    def enter(setting: str, estimator: Estimator, target_db: float) -> Arrival:
        """Its first run, which also compiles."""
        result = estimator(problem)
        error_db, iterations = _users_db(result.means, sample), float(result.iterations.double().mean())
        arrivals.append(Arrival(setting, iterations, error_db, math.nan, error_db <= target_db + 1e-3))
        contenders.append(partial(estimator, problem))
        return arrivals[-1]

    converged = enter("Algorithm 1, to its stopping rule", MessagePassing(compile=compile), math.inf)
    target_db = converged.error_db + MARGIN_DB
    for damping in _DAMPINGS["physical" if isinstance(problem, Problem) else "angular"]:
        limit = 2000 if damping == "adaptive" else round(arrivals[1].iterations)
        layers = _first_arrival(MessagePassing(limit, damping=damping, compile=compile), sample, target_db)
        estimator = MessagePassing(layers or limit, tol=0, damping=damping, compile=compile)
        enter(f"Algorithm 1, damping={damping}", estimator, target_db)
    # Where the shipped weights apply, and a layer of `Structured` is quick.
    if size.scenario == RicianScenario():
        for name in ("rician", "rician_fast", "rician_structured"):
            trained = load_checkpoint(name, compile=compile and name != "rician_structured").to(device)
            enter(f"unfolded, checkpoint={name}", trained, target_db)
        for layers in range(1, 6):
            if _users_db(Structured(layers, tol=0)(problem).means, sample) <= target_db:
                enter(f"structured, layers={layers}", Structured(layers, tol=0), target_db)
                break
        enter("structured, defaults", Structured(), target_db)

    plain = _plain_runs(problem, round(arrivals[1].iterations))
    times = interleaved([*contenders, *plain], device, repeats)
    timed = [x._replace(seconds=taken / draws) for x, taken in zip(arrivals, times, strict=False)]
    return [
        timed[0],
        timed[1]._replace(setting="NumPy, adaptive", seconds=min(times[len(timed) :])),
        *timed[1:],
    ]
