"""Time per iteration, and time to a given accuracy."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from risnet.channels.rician import RicianScenario
from risnet.core.metrics import decibels, score
from risnet.core.problem import AnyProblem, Problem, Sample
from risnet.core.trees import move, select
from risnet.estimators.base import Estimator, no_progress
from risnet.estimators.message_passing import planes
from risnet.estimators.message_passing.execution import executor
from risnet.estimators.message_passing.loop import unroll
from risnet.estimators.message_passing.module import MessagePassing
from risnet.estimators.message_passing.scaling import restore_means
from risnet.estimators.message_passing.state import Output
from risnet.estimators.structured.module import Structured
from risnet.experiments.benchmark.floor import products_alone
from risnet.experiments.benchmark.plain import plain_algorithm1
from risnet.experiments.benchmark.sizes import Size
from risnet.io.checkpoints import SHIPPED, load_checkpoint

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


def per_iteration(size: Size, device: torch.device, repeats: int, compile: bool) -> dict[str, float]:
    """Seconds per iteration and draw: the best of `repeats` rounds, each of which times all contenders."""
    problem, n = size.sample(device).problem, size.iterations
    draws = len(problem.Y)
    contenders: list[tuple[str, Callable[[], Any], int]] = [("numpy", plain_run(problem, n), n)]
    # Small products are slower on several threads, and the baseline gets whichever is better.
    contenders.append(("numpy", threadpool_limits.wrap(1, user_api="blas")(plain_run(problem, n)), n))
    for name in ("eager", "compiled")[: 1 + compile]:
        contenders.append(
            (name, partial(MessagePassing(n, tol=0, compile=name == "compiled"), problem), n * draws)
        )
    for batch in size.floor_batches:
        once = products_alone(select(problem, slice(0, batch)))
        contenders.append(("floor", lambda once=once: [once() for _ in range(n)], n * min(batch, draws)))  # type: ignore[misc]
    best = dict.fromkeys((name for name, _, _ in contenders), float("inf"))
    for round_ in range(repeats + 1):
        for name, work, count in contenders:
            taken = seconds(work, device) / count
            if round_ > 0:  # The first round compiles and warms up.
                best[name] = min(best[name], taken)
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
            raise StopIteration

    try:
        step = executor(estimator.compiles, model.Y.is_cpu, with_gradients=False)
        unroll(
            step,
            model,
            estimator.start(scaled, model),
            estimator.layers,
            estimator.tol,
            None,
            watch,
            no_progress,
        )
    except StopIteration:
        return len(curve)
    return None


def to_accuracy(size: Size, device: torch.device, compile: bool, numpy_iteration: float) -> list[Arrival]:
    """Each setting's time to within `MARGIN_DB` of converged Algorithm 1, in the users' mean error.

    The first entry is the converged run itself, and the second the NumPy baseline.
    """
    sample = size.sample(device)
    draws, physical = len(sample.problem.Y), isinstance(sample.problem, Problem)

    def timed(setting: str, estimator: Estimator, target_db: float) -> Arrival:
        results: list[Any] = []
        taken = [seconds(lambda: results.append(estimator(sample.problem)), device)]
        # Short runs are repeated, and so is one that may have compiled.
        while len(taken) < (5 if min(taken) < 1 else 2 if estimator.fixed_depth and compile else 1):
            taken.append(seconds(partial(estimator, sample.problem), device))
        error_db, iterations = (
            _users_db(results[0].means, sample),
            float(results[0].iterations.double().mean()),
        )
        return Arrival(setting, iterations, error_db, min(taken) / draws, error_db <= target_db + 1e-3)

    converged = timed("Algorithm 1, to its stopping rule", MessagePassing(compile=compile), float("inf"))
    target_db, arrivals = converged.error_db + MARGIN_DB, [converged]
    for damping in _DAMPINGS["physical" if physical else "angular"]:
        limit = 2000 if damping == "adaptive" else round(arrivals[1].iterations)
        layers = _first_arrival(MessagePassing(limit, damping=damping, compile=compile), sample, target_db)
        estimator = MessagePassing(layers or limit, tol=0, damping=damping, compile=compile)
        arrival = timed(f"Algorithm 1, damping={damping}", estimator, target_db)
        if damping == "adaptive":
            arrivals.append(
                arrival._replace(setting="NumPy, adaptive", seconds=arrival.iterations * numpy_iteration)
            )
        arrivals.append(arrival)
    if (
        size.scenario == RicianScenario()
    ):  # Where the shipped weights apply, and a layer of `Structured` is quick.
        for name, path in SHIPPED.items():
            unfolded = load_checkpoint(path, compile=compile).to(device)
            arrivals.append(timed(f"unfolded, checkpoint={name}", unfolded, target_db))
        for layers in range(1, 6):
            if _users_db(Structured(layers, tol=0)(sample.problem).means, sample) <= target_db:
                arrivals.append(timed(f"structured, layers={layers}", Structured(layers, tol=0), target_db))
                break
        arrivals.append(timed("structured, defaults", Structured(), target_db))
    return arrivals
