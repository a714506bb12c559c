"""Doing a sweep's units of work, here or through a Hydra launcher."""

import json
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
import torch
from omegaconf import DictConfig
from tqdm import tqdm

from risnet.config import CONFIG_DIR, Config, build, dtype_named, load_config
from risnet.devices import keep_freed_memory, resolve_device, threads
from risnet.diagnostics import concerns
from risnet.errors import InputError
from risnet.experiments.plan import Unit, points, units
from risnet.experiments.scoring import errors_of, problem_for
from risnet.io.atomic import write_text
from risnet.problem import Estimate, move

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
        estimator = build(unit.point.estimator).to(device).eval()
        design = (
            estimator.design(scenario.M, scenario.L, scenario.K, scenario.T)
            if hasattr(estimator, "design")
            else None
        )
        sample = scenario.sample(unit.draws, config["seed"], unit.first, design=design)
        sample = move(sample, device, dtype_named(config["dtype"]))
        problem = problem_for(estimator, sample)
        start = time.perf_counter()
        estimate = estimator(problem if config["give_noise"] else problem._replace(noise_var=None))
    if not isinstance(estimate, Estimate) or not estimate.channels.keys() & sample.truth.keys():
        raise InputError(
            f"methods.{unit.point.name} must return a risnet.Estimate of {' or '.join(sample.truth)}"
        )
    converged = estimate.converged.tolist()  # This waits for the device.
    seconds = time.perf_counter() - start
    notes = concerns(problem) if unit.first == 0 and design is None else []
    result = {
        "format_version": FORMAT_VERSION,
        "seconds": seconds,
        "converged": None if getattr(estimator, "fixed_depth", False) else converged,
        "iterations": estimate.iterations.tolist(),
        "errors": {name: x.tolist() for name, x in errors_of(estimator, estimate, sample.truth).items()},
        "predicted": {name: x.tolist() for name, x in (estimate.predicted_nmse or {}).items()},
        "warnings": notes + [str(w.message) for w in caught or () if issubclass(w.category, UserWarning)],
    }
    write_text(unit.path, json.dumps(result))


def _distinct(config: Config) -> list[Unit]:
    """Each unit once, the first draws of all points first, so that a bad point fails early."""
    distinct = {unit.path: unit for point in units(config, points(config)) for unit in point}
    return sorted(distinct.values(), key=lambda unit: unit.first)


def _work(config: Config, share: Sequence[Unit]) -> None:
    with threads(config["threads"]):
        for unit in share:
            if read_unit(unit) is None:
                _do(unit, config)


def _job(job: DictConfig) -> None:
    """One launched job. Bad input ends it quietly: the sweep then meets that unit itself, and reports it."""
    plan = json.loads(Path(job.plan).read_text())
    keep_freed_memory()
    with suppress(InputError):
        share = set(plan["shares"][job.worker])
        _work(plan["config"], [unit for unit in _distinct(plan["config"]) if unit.path.name in share])


def _quoted(path: Path) -> str:
    return "'" + path.resolve().as_posix().replace("'", "\\'").replace("${", "\\${") + "'"


def _launch(config: Config, waiting: list[Unit], overrides: Sequence[str]) -> None:
    folder, workers = Path(config["output_dir"]), min(config["workers"], len(waiting))
    # Dealing in an order fixed by the hashed names evens out slow and fast estimators.
    names = sorted((unit.path.name for unit in waiting), key=lambda name: name[:20])
    write_text(
        folder / "jobs" / "plan.json",
        json.dumps({"config": config, "shares": [names[i::workers] for i in range(workers)]}),
    )
    arguments = [
        f"plan={_quoted(folder / 'jobs' / 'plan.json')}",
        f"hydra.sweep.dir={_quoted(folder / 'jobs')}",
    ]
    if (
        not any(override.startswith("hydra/launcher=") for override in overrides)
        or "hydra/launcher=joblib" in overrides
    ):
        arguments.append(f"hydra.launcher.n_jobs={workers}")
    arguments += overrides
    load_config("worker", ["plan=none", *overrides])
    # Hydra's public way into a launcher reads the command line.
    command_line, sys.argv = sys.argv, ["risnet", "--multirun", f"worker=range(0,{workers})", *arguments]
    try:
        hydra.main(str(CONFIG_DIR), "worker", version_base="1.3")(_job)()
    finally:
        sys.argv = command_line


@contextmanager
def _progress(todo: list[Unit]) -> Iterator[None]:
    """A bar that counts result files, wherever they are computed."""

    def done() -> int:
        return sum(unit.draws for unit in todo if unit.path.exists())

    def watch() -> None:
        while not finished.wait(2):
            bar.update(done() - bar.n)

    finished, watcher = threading.Event(), threading.Thread(target=watch, daemon=True)
    with tqdm(
        total=sum(unit.draws for unit in todo), initial=done(), unit="draw", leave=False, smoothing=0
    ) as bar:
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()


def complete(config: Config, launcher_overrides: Sequence[str] = ()) -> None:
    """Compute every unit that `output_dir` does not hold yet."""
    todo = _distinct(config)
    waiting = [unit for unit in todo if read_unit(unit) is None]
    if len(waiting) < len(todo):
        print(f"Reusing {len(todo) - len(waiting)} of {len(todo)} finished blocks in {config['output_dir']}")
    with _progress(todo):
        if waiting and (config["workers"] > 1 or launcher_overrides):
            _launch(config, waiting, launcher_overrides)
        _work(config, waiting)
