"""`risnet track`."""

import time
from collections.abc import Iterator
from pathlib import Path

from risnet import __version__
from risnet.cli.results import CASCADE_ONLY, checked_output, progress_bar, read_input, report, saved
from risnet.config.compose import Config, load_config
from risnet.core.devices import resolve_device
from risnet.core.errors import InputError
from risnet.core.estimate import Estimate
from risnet.core.interrupts import Interrupted
from risnet.core.metrics import decibels, score
from risnet.core.problem import GEOMETRY, Problem
from risnet.core.trees import chunks, move
from risnet.estimators.base import narrowband
from risnet.io.atomic import check_writable
from risnet.sites.files import load_site
from risnet.sites.tracker import Tracker


def _blocks(tracker: Tracker, problem: Problem) -> Iterator[Estimate]:
    with progress_bar(len(problem.Y), "tracking") as progress:
        for block in chunks(problem, 1):
            yield move(tracker.take(move(block, tracker.device)), "cpu")
            progress(1)


def _state_file(config: Config, output: Path) -> Path | None:
    if config["save"] is None:
        return None
    path, others = Path(config["save"]), [output, config["input"], config["site"]]
    if any(other is not None and path.resolve() == Path(other).resolve() for other in others):
        raise InputError(f"save={path} names the input, the output or the site: choose another name")
    check_writable(path)
    return path


def _save(tracker: Tracker, path: Path | None) -> None:
    if path is not None:
        tracker.save(path)
        print(f"Saved the tracker, after {tracker.blocks} blocks, in {path}")


def run(overrides: list[str]) -> None:
    config = load_config("track", overrides)
    device, resumed = resolve_device(config["device"]), None
    if config["resume"] is not None:
        if any(x.startswith(("site=", "window=", "mend=")) for x in overrides):
            raise InputError(
                "a resumed tracker keeps its own site and window, and mends as it did: leave them out"
            )
        resumed = Tracker.load(config["resume"], device)
    site = resumed.site if resumed else None if config["site"] is None else load_site(config["site"])
    assembled = read_input(config, site, blocks=True, known=resumed.geometry if resumed else None)
    problem, truth = narrowband(assembled.sample.problem, "tracking"), assembled.sample.truth
    geometry = {name: getattr(problem, name) for name in ("ris_shape", *GEOMETRY)}
    tracker = resumed or Tracker(
        site=site, window=config["window"], mend=config["mend"], device=device, **geometry
    )
    output = checked_output(config, problem)
    state = _state_file(config, output)
    used = {key: config[key] for key in ("site", "resume", "dtype")}
    used |= {
        "risnet": __version__,
        "window": tracker.window,
        "mend": tracker.mend,
        "first_block": tracker.blocks,
        "device": str(device),
    }

    start = time.perf_counter()
    try:
        result = saved(_blocks(tracker, problem), assembled, output, used)
    except Interrupted as error:
        if error.kept:  # A state never runs ahead of the results that were written.
            _save(tracker, state)
        raise
    _save(tracker, state)
    print(f"Tracked in {(time.perf_counter() - start) / len(problem.Y):.2f} s a block.")
    errors, half = score(result.means, truth), len(problem.Y) // 2
    if "cascade" in errors and half > 0:
        late = decibels(errors["cascade"][-half:].mean())
        print(f"NMSE of the cascade in the last {half} blocks: {late:.2f} dB")
    report(assembled, result, errors, CASCADE_ONLY, output)
