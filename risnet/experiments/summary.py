"""A sweep's stored units as one tidy table."""

import csv
import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.stats import bootstrap

from risnet.checks.scoring import help_given
from risnet.config.compose import Config
from risnet.config.objects import build, build_estimator
from risnet.experiments.plan import Point, Unit
from risnet.experiments.work import FORMAT_VERSION, read_unit

BOUND = "replica_bound"
_PREDICTION_MARGIN_DB = 3
AnyRow = TypeVar("AnyRow")


class Row(NamedTuple):
    """One error of one estimator at one point. docs/sweeps.md explains the columns."""

    case: str
    parameter: str
    value: Any
    second_parameter: str
    second_value: Any
    estimator: str
    help_from_truth: str
    error: str
    mean_db: float
    median_db: float | None = None
    ci_low_db: float | None = None
    ci_high_db: float | None = None
    worst_db: float | None = None
    draws: int | None = None
    not_converged: float | None = None
    success: float | None = None
    predicted_within_3db: float | None = None
    iterations: float | None = None
    seconds_per_draw: float | None = None

    @property
    def label(self) -> str:
        name = self.estimator.replace(BOUND, "replica bound")
        return f"{name} ({self.help_from_truth})" if self.help_from_truth else name


def _db(x: Any) -> Any:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(x)


def _interval(errors: np.ndarray) -> tuple[float | None, float | None]:
    """A 95% bootstrap interval of the mean, which errors with a heavy tail make lopsided."""
    if len(errors) < 2 or not np.isfinite(errors).all():
        return None, None
    found = bootstrap((errors,), np.mean, n_resamples=2000, batch=200, method="percentile", random_state=0)
    low, high = _db(found.confidence_interval)
    return float(low), float(high)


def place(point: Point) -> tuple[str, str, Any, str, Any]:
    return point.case, point.parameter, point.value, point.second_parameter, point.second_value


def _rows(point: Point, results: list[dict[str, Any]], success_db: float | None) -> list[Row]:
    def joined(key: str) -> dict[str, np.ndarray]:
        return {name: np.concatenate([result[key][name] for result in results]) for name in results[0][key]}

    errors, predicted = joined("errors"), joined("predicted")
    draws = len(next(iter(errors.values())))
    shared: dict[str, Any] = {
        "draws": draws,
        "iterations": sum(sum(result["iterations"]) for result in results) / draws,
        "seconds_per_draw": sum(result["seconds"] for result in results) / draws,
    }
    if results[0]["converged"] is not None:
        shared["not_converged"] = 1 - sum(sum(result["converged"]) for result in results) / draws
    if success_db is not None:
        shared["success"] = float(np.mean(_db(np.max(list(errors.values()), 0)) < success_db))
    helped = help_given(build_estimator(point.estimator))
    rows = []
    for name, x in errors.items():
        # The cascade does not depend on how each element's scale is resolved.
        label = "" if name == "cascade" and helped.startswith("scale") else helped
        figures = float(_db(x.mean())), float(_db(np.median(x))), *_interval(x), float(_db(x.max()))
        row = Row(*place(point), point.name, label, name, *figures, **shared)
        if name in predicted:
            close = np.abs(_db(predicted[name] / x)) <= _PREDICTION_MARGIN_DB
            row = row._replace(predicted_within_3db=float(close.mean()))
        rows.append(row)
    return rows


def summarise(config: Config, sweep: list[list[Unit]]) -> tuple[list[Row], list[str]]:
    """All rows, with the replica bound where it holds, and the warnings that estimators gave."""
    rows: list[Row] = []
    bounds: dict[str, list[Row]] = {}
    warnings: dict[tuple[str, str], str] = {}
    for point_units in sweep:
        point = point_units[0].point
        results = [result for result in map(read_unit, point_units) if result is not None]
        rows += _rows(point, results, config["success_db"])
        for text in (text for result in results for text in result["warnings"][:1]):
            warnings.setdefault(
                (point.name, repr(place(point))), f"{point.name} at {point.parameter}={point.value}: {text}"
            )
        if repr(place(point)) not in bounds:
            bound = build(point.scenario).bound().items()
            bounds[repr(place(point))] = [
                Row(*place(point), BOUND, "", name, float(_db(x))) for name, x in bound
            ]
    return rows + [row for found in bounds.values() for row in found], list(warnings.values())


def _cell(value: Any) -> Any:
    """A text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return f"{value:.7g}" if isinstance(value, float) and math.isfinite(value) else value


def as_csv(rows: Sequence[Any], version: int = FORMAT_VERSION) -> str:
    """A table of named tuples of one type."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*rows[0]._fields, "format_version"])
    for row in rows:
        writer.writerow([*map(_cell, row), version])
    return text.getvalue()


def grouped(rows: Sequence[AnyRow], field: str) -> dict[str, list[AnyRow]]:
    """The rows by one of their text fields, in order of appearance."""
    groups: dict[str, list[AnyRow]] = {}
    for row in rows:
        groups.setdefault(getattr(row, field), []).append(row)
    return groups
