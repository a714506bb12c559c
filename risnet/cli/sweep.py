"""`risnet sweep`."""

import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure
from omegaconf import OmegaConf
from tqdm import tqdm

from risnet.channels.scenario import PhysicalScenario
from risnet.cli.table import print_table
from risnet.cli.worker import launch
from risnet.config.added import with_added
from risnet.config.compose import Config, load_config
from risnet.config.objects import build, build_estimator, dtype_named
from risnet.core.devices import resolve_device
from risnet.core.errors import InputError, ResultWarning, check_count
from risnet.experiments import blocks, overview, rates, style
from risnet.experiments.plan import USUAL_BLOCK, Unit, block_for, points, under_overrides, units
from risnet.experiments.plots import figure_of, write_events
from risnet.experiments.summary import Row, as_csv, grouped, summarise
from risnet.experiments.work import distinct, read_unit, work
from risnet.io.atomic import check_writable, write_text


def _print_case(rows: list[Row]) -> None:
    errors = list(grouped(rows, "error"))
    points: dict[str, list[Row]] = {}
    for row in rows:
        points.setdefault(repr((row.estimator, row.value, row.second_value)), []).append(row)
    extras = {"not_converged": ".0%", "success": ".0%", "seconds_per_draw": ".3g"}
    extras = {
        name: spec for name, spec in extras.items() if any(getattr(row, name) is not None for row in rows)
    }
    lines = []
    for found in sorted(
        points.values(), key=lambda found: list(grouped(rows, "estimator")).index(found[0].estimator)
    ):
        first, means = found[0], {row.error: f"{row.mean_db:.2f}" for row in found}
        more = [
            "" if getattr(first, name) is None else format(getattr(first, name), spec)
            for name, spec in extras.items()
        ]
        lines.append(
            [
                first.label,
                f"{first.value} {first.second_value}".strip(),
                *(means.get(name, "") for name in errors),
                *more,
            ]
        )
    axes = f"{rows[0].parameter} {rows[0].second_parameter}".strip()
    print_table(
        [
            rows[0].case,
            axes,
            *(f"{name} (dB)" for name in errors),
            *(name.replace("_", " ") for name in extras),
        ],
        lines,
    )
    if rows[0].parameter == "T" and not rows[0].second_parameter:
        _print_shortest(rows)


def _print_shortest(rows: list[Row]) -> None:
    for name, curve in grouped([row for row in rows if row.success is not None], "estimator").items():
        best = min(
            (row for row in curve if (row.success or 0) >= 0.5), key=lambda row: row.value, default=None
        )
        found = (
            "none of those tried"
            if best is None
            else f"{best.value} ({best.success:.0%} of {best.draws} draws)"
        )
        print(f"Shortest T at which {name} succeeds on half the draws or more: {found}")


def _report_rates(rows: list[rates.Rate], config: Config, folder: Path) -> None:
    figure = rates.rate_figure(rows, config)
    for name in ("rates.png", "rates.pdf"):
        style.save(figure, folder / name)
    for case, found in grouped(rows, "case").items():
        lines = [
            [
                row.label,
                f"{row.value} {row.second_value}".strip(),
                f"{row.gross_rate:.2f}",
                f"{row.net_rate:.2f}",
            ]
            for curve in grouped(found, "estimator").values()
            for row in curve
        ]
        axes = f"{found[0].parameter} {found[0].second_parameter}".strip()
        print_table([case, axes, "rate (bit/s/Hz)", "net of the pilots"], lines)
        print()
    print(f"Wrote rates.csv, rates.png and rates.pdf in {folder}")


def _report_table(rows: list[Row], achieved: list[rates.Rate], config: Config, folder: Path) -> Figure:
    designers = {
        point.name
        for point in points(config)
        if build_estimator(point.estimator).design((x := build(point.scenario)).M, x.L, x.K, x.T) is not None
    }
    cells = overview.cells_of(rows, achieved, designers)
    write_text(folder / "table.csv", as_csv(cells, overview.FORMAT_VERSION))
    header, *lines = overview.as_lines(cells)
    print_table(header, lines)
    print(f"Each figure is a mean over {' or '.join(grouped(rows, 'parameter'))}.")
    print(f"\nWrote table.csv{' and rates.csv' * bool(achieved)} in {folder}")
    return overview.overview_figure(cells, style.title(config))


def _report_curves(rows: list[Row], achieved: list[rates.Rate], config: Config, folder: Path) -> Figure:
    for case in grouped(rows, "case").values():
        _print_case(case)
        print()
    if achieved:
        _report_rates(achieved, config, folder)
    return figure_of(rows, config)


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


def _complete(config: Config, todo: list[Unit], launcher: Sequence[str]) -> None:
    """Compute every unit that `output_dir` does not hold yet."""
    waiting = [unit for unit in todo if read_unit(unit) is None]
    if len(waiting) < len(todo):
        print(f"Reusing {len(todo) - len(waiting)} of {len(todo)} finished blocks in {config['output_dir']}")
    with _progress(todo):
        if waiting and (config["workers"] > 1 or launcher):
            launch(config, waiting, launcher)
        work(config, waiting)


def _track(config: Config, overrides: list[str]) -> None:
    """A sweep over the block's number."""
    allowed = ("experiment", "scenario", "blocks", "draws", "seed", "name", "output_dir", "device", "dtype")
    if unused := [x for x in overrides if re.split("[.=]", x.lstrip("+"))[0] not in allowed]:
        raise InputError(
            f"{unused[0]} does not apply to a sweep over blocks, which takes {', '.join(allowed)}"
        )
    scenario, folder = build(config["scenario"]), Path(str(config["output_dir"]))
    if not isinstance(scenario, PhysicalScenario) or scenario.sequence != "motion":
        raise InputError("blocks= needs scenario.sequence=motion")
    count, sites = check_count("blocks", config["blocks"]), check_count("draws", config["draws"])
    first, device = check_count("seed", config["seed"], least=0) * sites, resolve_device(config["device"])
    check_writable(folder / "blocks.csv")
    seeds = tqdm(range(first, first + sites), unit="site", leave=False)
    rows = list(
        blocks.rows_of(
            [blocks.site_errors(scenario, count, x, device, dtype_named(config["dtype"])) for x in seeds]
        )
    )
    write_text(folder / "config.yaml", OmegaConf.to_yaml(config))
    write_text(folder / "blocks.csv", as_csv(rows, blocks.FORMAT_VERSION))
    for name in ("plot.png", "plot.pdf"):
        style.save(blocks.block_figure(rows), folder / name)
    shown = sorted({*(x for x in (1, 2, 5, 10, 20) if x < count), count})
    lines = [
        [label, *(f"{row.mean_db:.2f}" for row in rows if row.estimator == name and row.block in shown)]
        for name, label in blocks.LABELS.items()
    ]
    print_table(["cascade (dB) in block", *map(str, shown)], lines)
    print(f"Wrote blocks.csv, plot.png and plot.pdf in {folder}")


def run(overrides: list[str]) -> None:
    launcher = [x for x in overrides if x.lstrip("+").startswith(("hydra/", "hydra."))]
    config = load_config("sweep", [x for x in overrides if x not in launcher])
    if config["blocks"] is not None:
        return _track(config, overrides)
    if sum(x.lstrip("+").startswith("add=") for x in overrides) > 1:
        raise InputError("add= takes one estimator: list several in a YAML file's methods and estimators")
    config = with_added(config)
    folder, planned = Path(str(config["output_dir"])), points(config)
    config = under_overrides(config, [override.partition("=")[0].lstrip("+") for override in overrides])
    check_writable(folder / "results.csv")
    if config["block"] == USUAL_BLOCK and not any(x.lstrip("+").startswith("block=") for x in overrides):
        config = {**config, "block": block_for(config, planned)}
    sweep = units(config, planned)
    _complete(config, distinct(sweep), launcher)
    rows, concerns = summarise(config, sweep)
    write_text(folder / "config.yaml", OmegaConf.to_yaml(config))
    write_text(folder / "results.csv", as_csv(rows))
    achieved = [] if config["rate"]["power"] is None else rates.summarise_rates(config, sweep)
    if achieved:
        write_text(folder / "rates.csv", as_csv(achieved, rates.FORMAT_VERSION))
    figure = (_report_table if config["table"] else _report_curves)(rows, achieved, config, folder)
    for name in ("plot.png", "plot.pdf"):
        style.save(figure, folder / name)
    write_events(rows, figure, folder / "events")
    print(f"Wrote results.csv, plot.png, plot.pdf and events/ in {folder}", flush=True)
    for concern in concerns:
        warnings.warn(concern, ResultWarning, stacklevel=1)
