"""A sweep as one table of cases against estimators, averaged over the values of its parameter."""

from statistics import fmean
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from risnet.experiments import style
from risnet.experiments.rates import Rate
from risnet.experiments.summary import Row, grouped

FORMAT_VERSION = 1
# Each measure's heading and format.
MEASURES = {
    "cascade_db": ("NMSE of the cascade (dB)", ".1f"),
    "rate": ("sum rate (bit/s/Hz)", ".1f"),
    "seconds_per_draw": ("seconds a draw", ".2g"),
}


class Cell(NamedTuple):
    """One estimator, or the true channels, in one case. docs/benchmark.md explains the columns."""

    case: str
    estimator: str
    help_from_truth: str
    cascade_db: float | None = None
    rate: float | None = None
    seconds_per_draw: float | None = None
    predicted_within_3db: float | None = None
    own_pilots: int = 0

    @property
    def label(self) -> str:
        note = self.help_from_truth or "own pilots" * self.own_pilots
        return f"{self.estimator} ({note})" if note else self.estimator


def _mean(values: list[float | None]) -> float | None:
    known = [x for x in values if x is not None]
    return fmean(known) if known else None


def cells_of(rows: list[Row], rates: list[Rate], designers: set[str]) -> list[Cell]:
    """Errors are averaged in decibels, so that one hard site does not decide the figure.

    `designers` are the estimators that replace a case's pilots and phases with their own.
    """
    cells = []
    for case, found in grouped([row for row in rows if row.error == "cascade"], "case").items():
        achieved = grouped([x for x in rates if x.case == case], "estimator")
        rate = {name: fmean(x.gross_rate for x in own) for name, own in achieved.items()}
        for name, own in grouped(found, "estimator").items():
            error, seconds, predicted = (
                _mean([getattr(row, field) for row in own])
                for field in ("mean_db", "seconds_per_draw", "predicted_within_3db")
            )
            figures = error, rate.get(name), seconds, predicted, int(name in designers)
            cells.append(Cell(case, name, own[0].help_from_truth, *figures))
        if rate:
            cells.append(Cell(case, "true_channels", "oracle", rate=rate["true_channels"]))
    return cells


def _measured(cells: list[Cell]) -> list[str]:
    return [name for name in MEASURES if any(getattr(cell, name) is not None for cell in cells)]


def as_lines(cells: list[Cell]) -> list[list[str]]:
    """A header, and then a line for each case and measure, with a column for each estimator."""
    labels = list(grouped(cells, "label"))
    lines = [["case", "", *labels]]
    for case, own in grouped(cells, "case").items():
        for index, name in enumerate(_measured(own)):
            (heading, spec), values = MEASURES[name], {cell.label: getattr(cell, name) for cell in own}
            figures = ("" if values.get(x) is None else format(values[x], spec) for x in labels)
            lines.append(["" if index else case, heading, *figures])
    return lines


def _error_against_time(cells: list[Cell], title: str) -> Figure:
    """An estimator whose name extends another's, as joint_4_layers does, has that one's marker, hollow."""
    figure, (panel,) = style.panels(1, 1)
    for index, cell in enumerate(cells):
        if cell.seconds_per_draw is not None and cell.cascade_db is not None:
            family = next((x.estimator for x in cells if cell.estimator.startswith(f"{x.estimator}_")), None)
            look: dict[str, Any] = style.look(family or cell.estimator, index) | {
                "markersize": 8,
                "fillstyle": family and "none",
            }
            panel.plot(*(point := (cell.seconds_per_draw, cell.cascade_db)), **look)
            panel.annotate(
                cell.label, point, (7, 4 if family else -4), textcoords="offset points", fontsize=8
            )
    panel.set(
        xlabel=MEASURES["seconds_per_draw"][0], ylabel=MEASURES["cascade_db"][0], xscale="log", title=title
    )
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter("")
    panel.margins(0.15, 0.1)
    return figure


def overview_figure(cells: list[Cell], title: str) -> Figure:
    """A panel for each measure, with a line of markers for each case. A lone case has error against time."""
    names, cases = _measured(cells), list(grouped(cells, "case"))
    if len(cases) == 1 and "rate" not in names:
        return _error_against_time(cells, title)
    figure, panels = style.panels(1, len(names))
    figure.set_figheight(max(3, 1.6 + 0.3 * len(cases)))
    for panel, name in zip(panels, names, strict=True):
        for index, (label, own) in enumerate(grouped(cells, "label").items()):
            if shown := [cell for cell in own if getattr(cell, name) is not None]:
                look: dict[str, Any] = style.look(own[0].estimator, index) | {
                    "linestyle": "",
                    "markersize": 7,
                }
                places = [cases.index(cell.case) for cell in shown]
                panel.plot([getattr(cell, name) for cell in shown], places, label=label, **look)
        panel.set_yticks(range(len(cases)), cases if panel is panels[0] else [""] * len(cases))
        panel.set(xlabel=MEASURES[name][0], xscale="log" if name == "seconds_per_draw" else "linear")
        panel.set_ylim(len(cases) - 0.5, -0.5)
    figure.suptitle(title, fontsize=10)
    style.legend_below(figure)
    return figure
