"""Sionna RT's traced paths as a path table, and its scenario. Sionna itself is never imported."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from risnet.channels.ray_traced import RayTracedScenario
from risnet.core.arrays import HALF_WAVELENGTH, Array
from risnet.core.errors import InputError
from risnet.io.atomic import write_text
from risnet.io.path_table import COLUMNS, ray_traced_scenario

HEADER = (*COLUMNS, "fast", "doppler_hz", "delay_ns", "distance_m", "direct")
# Sionna's flags of a diffuse reflection and of a diffraction.
_DIFFUSE, _DIFFRACTION = 2, 8
# Devices closer than this, in metres, are at one place.
_SAME_PLACE = 1e-3


class _End(NamedTuple):
    """One end of all of a `Paths`: its devices' places (n, 3), their array, and arrays (n, others, paths)."""

    places: np.ndarray
    array: Array
    first_element: int
    zenith: np.ndarray
    azimuth: np.ndarray
    distance: np.ndarray


def _array(antennas: Any, name: str) -> tuple[Array, int]:
    """Sionna's antennas as an `Array`, and the index of its first element: that of the highest y and z."""
    x, y, z = np.array(antennas.normalized_positions, dtype=float).reshape(3, -1)
    sides = [np.unique(axis.round(4)) for axis in (y, z)]
    steps = [
        np.ptp(axis) / (len(side) - 1) if len(side) > 1 else HALF_WAVELENGTH
        for axis, side in zip((y, z), sides, strict=True)
    ]
    even = all(np.allclose(np.diff(side), step, atol=1e-3) for side, step in zip(sides, steps, strict=True))
    if np.ptp(x) > 1e-4 or not even or len(sides[0]) * len(sides[1]) != len(y) or antennas.num_ant != len(y):
        raise InputError(f"each array in {name} must be a PlanarArray of one polarisation")
    return Array([len(side) for side in sides], [round(float(step), 6) for step in steps]), int(
        np.argmax(y + z)
    )


def _distances(paths: Any) -> tuple[np.ndarray, np.ndarray]:
    """(receivers, transmitters, paths) the radius of each wavefront at the receiver, and at the transmitter.

    A mirror keeps a wave's centre, and an edge or a rough wall becomes a new one.
    """
    kinds, corners = np.array(paths.interactions), np.array(paths.vertices, dtype=float)
    first, last = _places(paths.sources)[None, :, None], _places(paths.targets)[:, None, None]
    points = np.broadcast_arrays(first, *np.where(kinds[..., None] > 0, corners, last), last)
    legs, mirrors = np.linalg.norm(np.diff(points, axis=0), axis=-1), kinds & (_DIFFUSE | _DIFFRACTION) == 0
    return (
        legs[-1] + (legs[-2::-1] * mirrors[::-1].cumprod(0)).sum(0),
        legs[0] + (legs[1:] * mirrors.cumprod(0)).sum(0),
    )


class _Traced:
    """A `Paths` as seen from `device`, which may be its receiver or its transmitter.

    Attributes:
        near, far: the end that holds the device, and the other.
        gains, doppler, delays, diffuse: (far devices, paths), between the two arrays' first elements.
    """

    def __init__(self, paths: Any, device: Any, name: str) -> None:
        if not hasattr(paths, "cir") or not hasattr(device, "orientation"):
            raise InputError(
                f"{name} must be what Sionna's PathSolver returns, and bs and ris its radio devices"
            )
        if not paths.synthetic_array:
            raise InputError(f"trace {name} with synthetic_array=True: risnet's channels are plane waves")
        arriving, leaving = _distances(paths)
        at_receivers = (np.array(x) for x in (paths.theta_r, paths.phi_r, arriving))
        at_senders = (np.array(x).swapaxes(0, 1) for x in (paths.theta_t, paths.phi_t, leaving))
        ends = [
            _End(_places(paths.targets), *_array(paths.rx_array, name), *at_receivers),
            _End(_places(paths.sources), *_array(paths.tx_array, name), *at_senders),
        ]
        gains = paths.cir(normalize_delays=False, out_type="numpy")[0][
            :, ends[0].first_element, :, ends[1].first_element, :, 0
        ]
        diffuse = (np.array(paths.interactions) & _DIFFUSE).any(0)
        values = [gains * np.array(paths.valid), np.array(paths.doppler), np.array(paths.tau), diffuse]
        if _index(ends[0], device) is None:
            ends, values = ends[::-1], [x.swapaxes(0, 1) for x in values]
        index = _index(ends[0], device)
        if index is None:
            raise InputError(f"{name} has no end at the place of {device.name}")
        self.near, self.far, self.index = ends[0], ends[1], index
        self.gains, self.doppler, self.delays, self.diffuse = (x[index] for x in values)
        self.at_device = _local(self.near.zenith[index], self.near.azimuth[index], device)

    def rows(self, link: str, other: int, surface: Any = None) -> Iterator[list[Any]]:
        """The table's rows of the paths from one of the far devices, but for the column `direct`.

        If that device is the `surface`, the departures and the distances are measured there.
        """
        departure, distance = np.zeros_like(self.at_device[other]), self.near.distance[self.index, other]
        if surface is not None:
            zenith, azimuth, distance = (x[other, self.index] for x in self.far[3:])
            departure = _local(zenith, azimuth, surface)
        for path in np.flatnonzero(self.gains[other]):
            gain = complex(self.gains[other, path])
            yield [
                link, 20 * np.log10(abs(gain)), np.angle(gain, deg=True), *self.at_device[other, path],
                *departure[path], int(self.diffuse[other, path]), self.doppler[other, path],
                1e9 * float(self.delays[other, path]), distance[path],
            ]  # fmt: skip


def _places(points: Any) -> np.ndarray:
    return np.array(points, dtype=float).reshape(3, -1).T


def _index(end: _End, device: Any) -> int | None:
    found = np.flatnonzero(np.linalg.norm(end.places - _places(device.position), axis=1) < _SAME_PLACE)
    return int(found[0]) if len(found) else None


def _local(zenith: np.ndarray, azimuth: np.ndarray, device: Any) -> np.ndarray:
    """(..., 2) the azimuth and the elevation, in degrees, in the frame of a device that faces its x axis."""
    zenith, azimuth = zenith.astype(float), azimuth.astype(float)
    outward = np.stack(
        (np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)), -1
    )
    x, y, z = np.moveaxis(
        outward @ Rotation.from_euler("ZYX", _places(device.orientation)[0]).as_matrix(), -1, 0
    )
    return np.degrees(np.stack((np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))), -1))


def _user_rows(users: _Traced, direct: _Traced | None) -> Iterator[list[Any]]:
    if any(x is not None and x.far.array.size > 1 for x in (users, direct)):
        raise InputError("each user must have one antenna")
    if direct is not None and (
        direct.far.places.shape != users.far.places.shape
        or not np.allclose(direct.far.places, users.far.places, atol=_SAME_PLACE)
    ):
        raise InputError("users_bs must have the users of users_ris, in the same order")
    for index in np.flatnonzero(users.gains.any(1)).tolist():
        yield from ([*row, 0] for row in users.rows(f"user{index}", index))
        yield from ([*row, 1] for row in (direct.rows(f"user{index}", index) if direct else ()))


def table_of(
    ris_bs: Any, users_ris: Any, users_bs: Any, bs: Any, ris: Any
) -> tuple[list[list[Any]], Array, Array]:
    """The rows under `HEADER`, and the two arrays, for the arguments of `sionna_scenario`."""
    link, users = _Traced(ris_bs, bs, "ris_bs"), _Traced(users_ris, ris, "users_ris")
    direct, other = None if users_bs is None else _Traced(users_bs, bs, "users_bs"), _index(link.far, ris)
    if other is None or not link.gains[other].any():
        raise InputError(f"ris_bs has no path between {ris.name} and {bs.name}")
    if link.far.array != users.near.array or (direct is not None and direct.near.array != link.near.array):
        raise InputError("the surface and the base station must each have the same array in all links")
    if not users.gains.any():
        raise InputError(f"users_ris has no path between any user and {ris.name}")
    rows = [*([*row, 0] for row in link.rows("bs", other, ris)), *_user_rows(users, direct)]
    return rows, link.near.array, link.far.array


def write_table(path: Path, rows: list[list[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([HEADER, *rows])
    write_text(path, text.getvalue())


def sionna_scenario(
    ris_bs: Any, users_ris: Any, users_bs: Any = None, *, bs: Any, ris: Any, path: str | Path, **settings: Any
) -> RayTracedScenario:
    """Write the path table of links that Sionna RT has traced, in either direction, and return its scenario.

    risnet's element l1 + L1 l2 is Sionna's (L1 - 1 - l1) L2 + l2, at both arrays. Diffuse paths between
    them are the fast part. Users that no path joins to the surface are left out.

    Args:
        ris_bs, users_ris, users_bs: the `Paths` of each link. The direct one may be left out.
        bs, ris: the two radio devices, whose places and orientations are those that were traced.
        path: the CSV file to write.
        **settings: `T` and `inverse_noise_db`, and any other of `ray_traced_scenario`. The arrays are those
            of the tracing, and `K` is all users.
    """
    rows, at_bs, at_ris = table_of(ris_bs, users_ris, users_bs, bs, ris)
    if missing := {"T", "inverse_noise_db"} - settings.keys():
        raise InputError(f"give {' and '.join(sorted(missing))}, which the paths do not say")
    write_table(Path(path), rows)
    traced: dict[str, Any] = {
        "M": at_bs.size, "K": len({row[0] for row in rows}) - 1, "phases": "random",
        "bs_shape": at_bs.shape if "M" not in settings else None, "bs_spacing": at_bs.spacing,
        "ris_shape": at_ris.shape, "ris_spacing": at_ris.spacing,
    }  # fmt: skip
    if "bs_shape" in settings and "M" not in settings:
        traced["M"] = Array(settings["bs_shape"]).size
    return ray_traced_scenario(path, **traced | settings)
