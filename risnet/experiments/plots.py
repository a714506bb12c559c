"""A sweep's rows as a figure for a paper, and as TensorBoard curves."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from risnet.config.compose import Config
from risnet.core.metrics import LABELS
from risnet.experiments import style
from risnet.experiments.summary import BOUND, Row, grouped

_AXIS_LABELS = {
    "inverse_noise_db": "1 / noise variance (dB)",
    "T": "pilot length T",
    "K": "users K",
    "M": "antennas M",
    "kappa": "Rician factor",
    "user_distance_m": "users' distance (m)",
    "ris_shape": "RIS elements L",
    "estimator.grid_ratio": "grid oversampling",
}
# Without noise the bound is zero, which has no place on an axis in decibels.
_ZERO_DB = -200
# Cases of one panel each stand so many in a row, if there are more.
_ABREAST = 3


def _position(parameter: str, value: Any) -> Any:
    if parameter.endswith("ris_shape"):
        return math.prod(value)
    return (
        value
        if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        else str(value)
    )


def positions(rows: list[Any]) -> list[Any]:
    """Numbers if all values are different numbers, and else categories."""
    found = [_position(row.parameter, row.value) for row in rows]
    numeric = not any(isinstance(x, str) for x in found) and len(set(found)) == len(found)
    return found if numeric else [str(row.value) for row in rows]


def axis_label(parameter: str) -> str:
    return _AXIS_LABELS.get(parameter.removeprefix("scenario."), parameter)


def _curves(panel: Axes, rows: list[Row], labels: dict[str, str], by_case: bool) -> None:
    shown = [row for row in rows if row.estimator != BOUND or row.mean_db > _ZERO_DB]
    for name, curve in grouped(shown, "estimator").items():
        x = [row.case for row in curve] if by_case else positions(curve)
        if not isinstance(x[0], str):
            x, curve = map(
                list, zip(*sorted(zip(x, curve, strict=True), key=lambda pair: pair[0]), strict=True)
            )
        look = style.BOUND if name == BOUND else style.look(name, list(labels).index(name))
        means = np.array([row.mean_db for row in curve])
        low, high = np.array([[row.ci_low_db, row.ci_high_db] for row in curve], dtype=float).T
        if isinstance(x[0], str) or len(x) == 1:
            look = {"marker": "_", "markersize": 14, **look, "linestyle": ""}
            panel.vlines(x, low, high, color=look["color"])
        else:
            panel.fill_between(x, low, high, color=look["color"], alpha=0.15, linewidth=0)
        panel.plot(x, means, label=labels[name], **look)
    panel.set(xlabel="" if by_case else axis_label(rows[0].parameter), ylabel=f"{LABELS[rows[0].error]} (dB)")
    if (
        rows[0].parameter.endswith("user_distance_m")
        and not by_case
        and not isinstance(positions(shown[:1])[0], str)
    ):
        panel.set(xscale="log")
    if by_case:
        panel.tick_params("x", rotation=60)


def _phase_diagram(panel: Axes, rows: list[Row], threshold: float | None) -> None:
    """The bound, or else the first estimator, in colour; the first estimator's successes as crosses."""
    curves = grouped(rows, "estimator")
    measured = next(iter(curves.values()))
    shown = curves.get(BOUND, measured)
    x = np.array([_position(row.parameter, row.value) for row in shown])
    y = np.array([_position(row.second_parameter, row.second_value) for row in shown])
    shape = len({repr(row.second_value) for row in shown}), -1
    x, y, z = x.reshape(shape), y.reshape(shape), np.reshape([row.mean_db for row in shown], shape)
    panel.grid(False)
    mesh = panel.pcolormesh(x[0], y[:, 0], z, shading="nearest", cmap="YlGnBu_r", alpha=0.75)
    panel.figure.colorbar(mesh, ax=panel, label=f"{LABELS[rows[0].error]}, {shown[0].label} (dB)")
    if threshold is not None:
        if min(z.shape) > 1 and z.min() < threshold < z.max() and x.dtype.kind != "U" != y.dtype.kind:
            panel.contour(x, y, z, levels=[threshold], colors="red", linestyles="-")
        panel.plot([], [], color="red", label=f"{shown[0].label} at {threshold:g} dB")
        passed = np.reshape([row.mean_db < threshold for row in measured], shape)
        panel.plot(x[passed], y[passed], "kx", label=f"{measured[0].label} below {threshold:g} dB")
    panel.set(xlabel=axis_label(rows[0].parameter), ylabel=axis_label(rows[0].second_parameter))


def figure_of(rows: list[Row], config: Config) -> Figure:
    """A row of panels per case and a column per error. Cases of one point or of one error share rows."""
    cases, errors = grouped(rows, "case"), [name for name in LABELS if name in grouped(rows, "error")]
    single = all(len({repr(row[2:5]) for row in case}) == 1 for case in cases.values())
    by_case = single and len(cases) > 1
    if by_case:
        cases = {"": rows}
    labels = {name: curve[0].label for name, curve in grouped(rows, "estimator").items()}
    abreast = _ABREAST if len(errors) == 1 and len(cases) > _ABREAST else 1
    figure, axes = style.panels(math.ceil(len(cases) / abreast), abreast * len(errors))
    for spare in axes[len(cases) * len(errors) :]:
        spare.remove()
    for index, (case, case_rows) in enumerate(cases.items()):
        for panel, error in zip(axes[index * len(errors) :], errors, strict=False):
            shown = [row for row in case_rows if row.error == error]
            if not shown:
                continue
            if shown[0].second_parameter and not by_case:
                _phase_diagram(panel, shown, config["success_db"])
            else:
                _curves(panel, shown, labels, by_case)
            published = config["published"] or {}
            if (
                error in published
                and published.get("case", "") == case
                and shown[0].parameter == "inverse_noise_db"
            ):
                look: dict[str, Any] = {
                    "marker": "o",
                    "markersize": 8,
                    "fillstyle": "none",
                    "color": "crimson",
                    "linestyle": "",
                }
                panel.plot(published["values"], published[error], label="Algorithm 1, as published", **look)
            panel.set_title(case.replace("_", " "), fontsize=10)
    figure.suptitle(style.title(config), fontsize=10)
    style.legend_below(figure)
    return figure


def write_events(rows: list[Row], figure: Figure, folder: Path) -> None:
    """A run per estimator. The step is the parameter's value if that is whole, and else its index."""
    for stale in folder.glob("*/events.out.tfevents.*"):
        stale.unlink()
    for curve in grouped(rows, "estimator").values():
        with SummaryWriter(str(folder / curve[0].label.replace("/", " "))) as writer:
            charts: dict[str, list[Row]] = {}
            for row in curve:
                second = f" {row.second_parameter}={row.second_value}" if row.second_parameter else ""
                charts.setdefault(
                    f"{row.case or 'sweep'}{second}/{LABELS[row.error]} (dB) against {row.parameter}", []
                ).append(row)
            for tag, chart in charts.items():
                x = positions(chart)
                whole = all(not isinstance(value, str) and value == int(value) for value in x)
                for step, row in sorted(
                    zip(map(int, x) if whole else range(len(x)), chart, strict=True), key=lambda pair: pair[0]
                ):
                    writer.add_scalar(tag if whole else f"{tag}, by index", row.mean_db, step)
    with SummaryWriter(str(folder / "plot")) as writer:
        writer.add_figure("plot", figure)
