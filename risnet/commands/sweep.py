"""`risnet sweep`."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from omegaconf import OmegaConf

from risnet.commands.table import print_table
from risnet.config import Config
from risnet.errors import ResultWarning
from risnet.experiments import style
from risnet.experiments.plan import points, under_overrides, units
from risnet.experiments.plots import figure_of, write_events
from risnet.experiments.summary import Row, as_csv, grouped, summarise
from risnet.experiments.work import complete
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


def run(config: Config, overrides: Sequence[str] = (), launcher_overrides: Sequence[str] = ()) -> None:
    folder, sweep = Path(str(config["output_dir"])), points(config)
    config = under_overrides(config, [override.partition("=")[0].lstrip("+") for override in overrides])
    check_writable(folder / "results.csv")
    complete(config, launcher_overrides)
    rows, concerns = summarise(config, units(config, sweep))
    write_text(folder / "config.yaml", OmegaConf.to_yaml(config))
    write_text(folder / "results.csv", as_csv(rows))
    figure = figure_of(rows, config)
    for name in ("plot.png", "plot.pdf"):
        style.save(figure, folder / name)
    write_events(rows, figure, folder / "events")
    for case in grouped(rows, "case").values():
        _print_case(case)
        print()
    print(f"Wrote results.csv, plot.png, plot.pdf and events/ in {folder}", flush=True)
    for concern in concerns:
        warnings.warn(concern, ResultWarning, stacklevel=1)
