"""A ray tracer's path table, as the CSV that docs/scenarios.md describes."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from risnet.channels.ray_traced import Paths, RayTracedScenario
from risnet.core.errors import InputError, check_count
from risnet.io.spreadsheet import Row, read_table

_LIMITS = {
    "gain_db": 400, "phase_deg": 720,
    "arrival_azimuth_deg": 720, "arrival_elevation_deg": 90,
    "departure_azimuth_deg": 720, "departure_elevation_deg": 90,
}  # fmt: skip
_BS_LINK = "bs"
_FLAGS = {"": False, "0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}


def _paths(rows: list[Row]) -> Paths:
    values = np.array([[row.number(column) for column in _LIMITS] for row in rows])
    for index, column in zip(*np.nonzero(np.abs(values) > list(_LIMITS.values())), strict=True):
        name, limit = list(_LIMITS.items())[column]
        raise InputError(
            f"{rows[index].place}: {name} must lie within ±{limit}, not {values[index, column]:g}"
        )
    angles = np.radians(values[:, 1:])
    gains, doppler = 10 ** (values[:, 0] / 20) * np.exp(1j * angles[:, 0]), None
    if "doppler_hz" in rows[0].cells:
        doppler = np.array([row.number("doppler_hz") if row.cells["doppler_hz"] else 0 for row in rows])
    return Paths(gains, angles[:, 1:3], angles[:, 3:5], doppler)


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


def _is_fast(row: Row) -> bool:
    text = row.cells["fast"].lower()
    if text in _FLAGS:
        return _FLAGS[text]
    if row.number("fast") not in (0, 1):
        raise InputError(f"{row.place}: fast must be 0 or 1, not {text!r}")
    return row.number("fast") == 1


def _fast(rows: list[Row], chosen: Sequence[int] | None) -> np.ndarray:
    if chosen is None:
        if "fast" not in rows[0].cells:
            raise InputError(
                "say which BS-RIS paths vary: add a column `fast`, or set scenario.fast_paths=[2,3] or []"
            )
        return np.array([_is_fast(row) for row in rows])
    if not isinstance(chosen, list | tuple):
        raise InputError(f"scenario.fast_paths must be a list, such as [2,3], not {chosen!r}")
    if any(check_count("scenario.fast_paths", number) > len(rows) for number in chosen):
        raise InputError(f"scenario.fast_paths is {chosen}, but there are only {len(rows)} BS-RIS paths")
    return np.isin(np.arange(1, len(rows) + 1), chosen)


def ray_traced_scenario(
    path: str | Path, fast_paths: Sequence[int] | None = None, **settings: Any
) -> RayTracedScenario:
    """The scenario of a path table.

    Args:
        fast_paths: the BS-RIS paths that vary, counted from 1. None follows the column `fast`.
        settings: `M`, `K`, `T`, `ris_shape` and `inverse_noise_db`; optionally
            `bs_azimuth_deg`, `ris_azimuth_deg` and the fields of `PhysicalScenario`.
    """
    links: dict[str, list[Row]] = {}
    for row in read_table(Path(path), ("link", *_LIMITS)):
        links.setdefault(_link_of(row), []).append(row)
    if _BS_LINK not in links:
        raise InputError(f"{path} has no BS-RIS paths: rows whose link is {_BS_LINK}")
    link = links.pop(_BS_LINK)
    unused = {"departure_azimuth_deg": "0", "departure_elevation_deg": "0"}
    users = [_paths([row._replace(cells=row.cells | unused) for row in rows]) for rows in links.values()]
    return RayTracedScenario(link=_paths(link), fast=_fast(link, fast_paths), users=users, **settings)
