"""Spreading a sweep over processes or a cluster. Run as a module, it is a Hydra application."""

import json
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import hydra
from omegaconf import DictConfig

from risnet.config.compose import CONFIG_DIR, Config, load_config
from risnet.core.devices import keep_freed_memory
from risnet.core.errors import InputError
from risnet.experiments.plan import Point, Unit
from risnet.experiments.work import work
from risnet.io.atomic import write_text


def _quoted(path: Path) -> str:
    return "'" + path.resolve().as_posix().replace("'", "\\'").replace("${", "\\${") + "'"


def launch(config: Config, waiting: list[Unit], overrides: Sequence[str]) -> None:
    """Deal the units out to `workers` jobs, and wait for the launcher that `overrides` choose."""
    load_config("worker", ["plan=none", *overrides])
    folder, workers = Path(config["output_dir"]) / "jobs", min(config["workers"], len(waiting))
    # Dealing in an order fixed by the hashed names evens out slow and fast estimators.
    dealt = sorted(waiting, key=lambda unit: unit.path.name[:20])
    shares = [sorted(dealt[i::workers], key=lambda unit: unit.first) for i in range(workers)]
    write_text(folder / "plan.json", json.dumps({"config": config, "shares": shares}, default=str))
    arguments = [f"plan={_quoted(folder / 'plan.json')}", f"hydra.sweep.dir={_quoted(folder)}"]
    if all(x == "hydra/launcher=joblib" for x in overrides if x.startswith("hydra/launcher=")):
        arguments.append(f"hydra.launcher.n_jobs={workers}")
    # -P keeps the current folder from shadowing installed modules.
    application = [sys.executable, "-P", "-m", "risnet.cli.worker", "--multirun"]
    if subprocess.run([*application, f"worker=range(0,{workers})", *arguments, *overrides]).returncode:
        raise InputError(f"the launcher failed, as it reports above. Finished blocks stay in {folder.parent}")


@hydra.main(str(CONFIG_DIR), "worker", version_base="1.3")
def _job(job: DictConfig) -> None:
    """One launched job. Bad input ends it quietly: the sweep then meets that unit itself, and reports it."""
    plan = json.loads(Path(job.plan).read_text())
    share = plan["shares"][job.worker]
    keep_freed_memory()
    with suppress(InputError):
        work(plan["config"], [Unit(Point(*point), first, n, Path(path)) for point, first, n, path in share])


if __name__ == "__main__":
    _job()
