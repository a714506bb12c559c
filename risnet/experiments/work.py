"""Doing a sweep's units of work, and storing their results."""

import json
import time
import warnings
from collections.abc import Sequence
from typing import Any

import torch

from risnet.checks.concerns import concerns
from risnet.checks.scoring import errors_of, problem_for
from risnet.checks.trust import judged
from risnet.config.compose import Config
from risnet.config.objects import build, build_estimator, dtype_named
from risnet.core.devices import resolve_device, threads
from risnet.core.errors import InputError
from risnet.core.reasons import Reason
from risnet.core.trees import move
from risnet.experiments.achieved import achieved_rate, reference_rates
from risnet.experiments.plan import Unit
from risnet.io.atomic import write_text

FORMAT_VERSION = 1


def read_unit(unit: Unit) -> dict[str, Any] | None:
    """A unit's stored result; None if it is absent or unreadable, and so still to do."""
    try:
        result = json.loads(unit.path.read_text())
        return result if result["format_version"] == FORMAT_VERSION else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


@torch.no_grad()
def _do(unit: Unit, config: Config) -> None:
    scenario, device = build(unit.point.scenario), resolve_device(config["device"])
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(record=True, action="always") as caught:
        torch.manual_seed(config["seed"])  # A user's module may draw its weights at random.
        estimator = build_estimator(unit.point.estimator).to(device).eval()
        design = estimator.design(scenario.M, scenario.L, scenario.K, scenario.T)
        sample = scenario.sample(unit.draws, config["seed"], unit.first, design=design)
        sample = move(sample, device, dtype_named(config["dtype"]))
        problem = problem_for(estimator, sample)
        start = time.perf_counter()
        estimate = estimator(problem if config["give_noise"] else problem._replace(noise_var=None))
    converged = estimate.converged.tolist()  # This waits for the device.
    seconds = time.perf_counter() - start
    if not (errors := errors_of(estimator, estimate, sample)):
        raise InputError(
            f"methods.{unit.point.name} must return a risnet.Estimate of {' or '.join(sample.truth)}"
        )
    # The truth shows a sweep's errors. What it does not show is that they rest on a prior.
    found = (
        concerns(problem, judged(problem, estimate, estimator)) if unit.first == 0 and design is None else {}
    )
    notes = [found[reason] for reason in (Reason.UNSUITED, Reason.UNIDENTIFIABLE) if reason in found]
    result = {
        "format_version": FORMAT_VERSION,
        "seconds": seconds,
        "converged": None if estimator.fixed_depth else converged,
        "iterations": estimate.iterations.tolist(),
        "errors": {name: x.tolist() for name, x in errors.items()},
        "predicted": {name: x.tolist() for name, x in (estimate.predicted_nmse or {}).items()},
        "warnings": notes + [str(w.message) for w in caught or () if issubclass(w.category, UserWarning)],
    }
    if config["rate"]["power"] is not None:
        if sample.problem.noise_var is None:  # The scenario keeps it from the estimator.
            noise = torch.full((unit.draws,), scenario.noise_var, dtype=torch.float64, device=device)
            sample = sample._replace(problem=sample.problem._replace(noise_var=noise))
        options = config["rate"]["power"], config["rate"]["bits"]
        rates = {"estimate": achieved_rate(estimate, sample, *options), **reference_rates(sample, *options)}
        result["rates"] = {name: x.tolist() for name, x in rates.items()}
    write_text(unit.path, json.dumps(result))


def distinct(sweep: list[list[Unit]]) -> list[Unit]:
    """Each unit once, the first draws of all points first, so that a bad point fails early."""
    by_path = {unit.path: unit for point in sweep for unit in point}
    return sorted(by_path.values(), key=lambda unit: unit.first)


def work(config: Config, share: Sequence[Unit]) -> None:
    """Compute those of the units that are not stored yet."""
    with threads(config["threads"]):
        for unit in share:
            if read_unit(unit) is None:
                _do(unit, config)
