"""The rate that an estimate's configuration achieves on the true channels, in sweeps."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from risnet.config.compose import Config
from risnet.config.objects import build, build_estimator
from risnet.experiments import style
from risnet.experiments.plan import Unit
from risnet.experiments.plots import axis_label, positions
from risnet.experiments.summary import grouped, place
from risnet.experiments.work import read_unit

FORMAT_VERSION = 1


class Rate(NamedTuple):
    """One estimator, or reference, at one point. docs/sweeps.md explains the columns."""

    case: str
    parameter: str
    value: Any
    second_parameter: str
    second_value: Any
    estimator: str
    help_from_truth: str
    gross_rate: float
    net_rate: float
    standard_error: float | None
    draws: int

    @property
    def label(self) -> str:
        name = self.estimator.replace("_", " ") if self.estimator in _REFERENCES else self.estimator
        return f"{name} ({self.help_from_truth})" if self.help_from_truth == "true H_RB" else name


_REFERENCES = {"true_channels": "true channels", "random_phases": "precoder from true channels"}


def summarise_rates(config: Config, sweep: list[list[Unit]]) -> list[Rate]:
    """A row for each point, and then the references at each place."""
    rows, references = [], {}
    for units in sweep:
        point = units[0].point
        results = [result["rates"] for result in map(read_unit, units) if result is not None]
        share = max(0, 1 - build(point.scenario).T / config["rate"]["coherence"])
        helped = {"estimate": "true H_RB" * build_estimator(point.estimator).oracle, **_REFERENCES}
        for name, given in helped.items():
            rates = np.concatenate([result[name] for result in results])
            mean, error = (
                float(rates.mean()),
                float(rates.std(ddof=1) / len(rates) ** 0.5) if len(rates) > 1 else None,
            )
            row = Rate(*place(point), name, given, mean, share * mean, error, len(rates))
            if name == "estimate":
                rows.append(row._replace(estimator=point.name))
            else:
                references[repr((name, place(point)))] = row
    return rows + list(references.values())


def rate_figure(rows: list[Rate], config: Config) -> Figure:
    """A row of two panels for each case: the gross rate and the net one."""
    cases: dict[str, list[Rate]] = {}
    for row in rows:
        second = f" {row.second_parameter}={row.second_value}" if row.second_parameter else ""
        cases.setdefault(f"{row.case}{second}".replace("_", " "), []).append(row)
    figure, axes = style.panels(len(cases), 2)
    panels = iter(axes)
    for title, case in cases.items():
        for field, name in ("gross_rate", "sum rate"), ("net_rate", "net of the pilots"):
            panel = next(panels)
            for index, (estimator, curve) in enumerate(grouped(case, "estimator").items()):
                points = list(zip(positions(curve), (getattr(row, field) for row in curve), strict=True))
                x, y = zip(*(points if isinstance(points[0][0], str) else sorted(points)), strict=True)
                panel.plot(x, y, label=curve[0].label, **style.look(estimator, index))
            panel.set(xlabel=axis_label(case[0].parameter), ylabel=f"{name} (bit/s/Hz)")
            panel.set_title(title, fontsize=10)
    block = f"blocks of {config['rate']['coherence']} slots"
    figure.suptitle(f"{style.title(config)}, {block}", fontsize=10)
    style.legend_below(figure)
    return figure
