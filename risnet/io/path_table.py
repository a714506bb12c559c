"""A ray tracer's path table, as the CSV that docs/scenarios.md describes."""

import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from risnet.channels.ray_traced import Paths, RayTracedScenario
from risnet.core.errors import InputError, ResultWarning, check_count
from risnet.io.spreadsheet import Row, read_table

_LIMITS = {
    "gain_db": 400, "phase_deg": 720,
    "arrival_azimuth_deg": 720, "arrival_elevation_deg": 90,
    "departure_azimuth_deg": 720, "departure_elevation_deg": 90,
}  # fmt: skip
COLUMNS = ("link", *_LIMITS)
_BS_LINK = "bs"
_FLAGS = {"": False, "0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}


def _is_padding(row: Row) -> bool:
    """Whether the path has no power, as where a tracer pads its arrays."""
    cells = [row.cells[name].lower().replace("\N{MINUS SIGN}", "-") for name in _LIMITS]
    return cells[0] in ("-inf", "-infinity", "nan", "-nan")


def _warn_of_units(path: Path, rows: list[Row]) -> None:
    angles = [name for name in _LIMITS if name.startswith("arrival")]
    if 0 < max(abs(row.number(name)) for row in rows for name in angles) <= 2 * np.pi:
        message = "every angle of arrival lies within 2 pi, like radians. They were read as degrees"
        warnings.warn(f"{path}: {message}: convert them, and a zenith angle to 90 less it", ResultWarning, 3)
    if min(row.number("gain_db") for row in rows) >= 0:
        message = "no gain_db is negative. Give 10 log10 of a linear power, and the negative of a path loss"
        warnings.warn(f"{path}: {message}", ResultWarning, 3)
    elif zeros := [
        row for row in rows if all(row.number(name) == 0 for name in ("gain_db", "phase_deg", *angles))
    ]:
        message = "its numbers are all 0, which is a path of gain 1. Pad with a gain_db of -inf"
        warnings.warn(f"{zeros[0].place}: {message}", ResultWarning, 3)


def _warn_of_seconds(path: Path, rows: list[Row]) -> None:
    if 0 < max(abs(row.number("delay_ns")) for row in rows) < 1e-3:
        warnings.warn(
            f"{path}: every delay_ns is below 0.001, like seconds: give nanoseconds", ResultWarning, 3
        )


def _distance(row: Row) -> float:
    """An empty cell, or inf, is a plane wave."""
    if row.cells["distance_m"].lower() in ("", "inf", "infinity"):
        return math.inf
    if (metres := row.number("distance_m")) <= 0:
        raise InputError(
            f"{row.place}: distance_m must be positive, or empty for a plane wave, not {metres:g}"
        )
    return metres


def _paths(rows: list[Row], wanted: Collection[str]) -> Paths:
    """Of the columns for a band and for the near field, only the `wanted` ones are read."""
    values, wanted = (
        np.array([[row.number(column) for column in _LIMITS] for row in rows]),
        rows[0].cells.keys() & wanted,
    )
    for index, column in zip(*np.nonzero(np.abs(values) > list(_LIMITS.values())), strict=True):
        name, limit = list(_LIMITS.items())[column]
        raise InputError(
            f"{rows[index].place}: {name} must lie within ±{limit}, not {values[index, column]:g}"
        )
    angles = np.radians(values[:, 1:])
    gains, doppler, delays = 10 ** (values[:, 0] / 20) * np.exp(1j * angles[:, 0]), None, None
    if "delay_ns" in wanted:
        delays = 1e-9 * np.array([row.number("delay_ns") for row in rows])
    if "doppler_hz" in rows[0].cells:
        doppler = np.array([row.number("doppler_hz") if row.cells["doppler_hz"] else 0 for row in rows])
    distances = np.array([*map(_distance, rows)]) if "distance_m" in wanted else None
    return Paths(gains, angles[:, 1:3], angles[:, 3:5], doppler, delays, distances)


def _link_of(row: Row) -> str:
    """The link's name. One that only resembles `bs` would otherwise become a user in silence."""
    name = unicodedata.normalize("NFKC", row.cells["link"]).casefold()
    if not name:
        raise InputError(f"{row.place}: link is empty; write {_BS_LINK} or the user's name in every row")
    if name != _BS_LINK and _BS_LINK in re.findall("[a-z]+", name):
        raise InputError(
            f"{row.place}: link {name!r} is unclear; write {_BS_LINK} alone, or a user's name without it"
        )
    return name


def _flag(row: Row, column: str) -> bool:
    text = row.cells.get(column, "").lower()
    if text in _FLAGS:
        return _FLAGS[text]
    if row.number(column) not in (0, 1):
        raise InputError(f"{row.place}: {column} must be 0 or 1, not {text!r}")
    return row.number(column) == 1


def _user(rows: list[Row], direct: bool, wanted: Collection[str]) -> Paths | None:
    """A user's paths to the surface, or straight to the base station."""
    unused = {"departure_azimuth_deg": "0", "departure_elevation_deg": "0"}
    chosen = [row._replace(cells=row.cells | unused) for row in rows if _flag(row, "direct") == direct]
    if not chosen and not direct:
        raise InputError(f"{rows[0].place}: this user has only direct paths, and none to the surface")
    return _paths(chosen, wanted) if chosen else None


def _fast(rows: list[Row], chosen: Sequence[int] | None) -> np.ndarray:
    if chosen is None:
        if "fast" not in rows[0].cells:
            raise InputError(
                "say which BS-RIS paths vary: add a column `fast`, or set scenario.fast_paths=[2,3] or []"
            )
        return np.array([not _is_padding(row) and _flag(row, "fast") for row in rows])
    if not isinstance(chosen, list | tuple):
        raise InputError(f"scenario.fast_paths must be a list, such as [2,3], not {chosen!r}")
    if any(check_count("scenario.fast_paths", number) > len(rows) for number in chosen):
        raise InputError(f"scenario.fast_paths is {chosen}, but there are only {len(rows)} BS-RIS paths")
    return np.isin(np.arange(1, len(rows) + 1), chosen)


def ray_traced_scenario(
    path: str | Path, fast_paths: Sequence[int] | None = None, **settings: Any
) -> RayTracedScenario:
    """The scenario of a ray tracer's paths.

    Args:
        path: a CSV file with a row for each path.
        fast_paths: the BS-RIS paths that vary, counted from 1. None follows the column `fast`.
        **settings: `M`, `K`, `T`, `ris_shape` and `inverse_noise_db`; optionally
            `bs_azimuth_deg`, `ris_azimuth_deg`, `near_field`, `user_distance_m` and the fields of
            `PhysicalScenario`.
    """
    links: dict[str, list[Row]] = {}
    for row in read_table(Path(path), COLUMNS):
        if not _is_padding(row) or row.cells["link"].lower() not in ("", "nan"):
            links.setdefault(_link_of(row), []).append(row)
    listed = links.get(_BS_LINK, [])
    links = {
        name: kept for name, rows in links.items() if (kept := [row for row in rows if not _is_padding(row)])
    }
    if _BS_LINK not in links:
        raise InputError(f"{path} has no BS-RIS paths: rows whose link is {_BS_LINK}")
    _warn_of_units(Path(path), [row for rows in links.values() for row in rows])
    link, wideband = links.pop(_BS_LINK), settings.get("subcarriers") is not None
    if wideband and "delay_ns" in link[0].cells:
        _warn_of_seconds(Path(path), [*link, *(row for rows in links.values() for row in rows)])
    spherical = bool(settings.get("near_field") or settings.get("user_distance_m"))
    wanted = ["delay_ns"] * wideband + ["distance_m"] * spherical
    fast = _fast(listed, fast_paths)[[not _is_padding(row) for row in listed]]
    users = [paths for rows in links.values() if (paths := _user(rows, False, wanted))]
    direct = [_user(rows, True, set(wanted) - {"distance_m"}) for rows in links.values()]
    return RayTracedScenario(
        link=_paths(link, wanted), fast=fast, users=users, direct=direct * any(direct), **settings
    )
