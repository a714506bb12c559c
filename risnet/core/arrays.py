"""Antenna arrays and surfaces: their steering vectors and angular bases."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risnet.core.errors import InputError, check_number, check_pair

Shape = tuple[int, int]
HALF_WAVELENGTH = 0.5
# A wider spacing is more likely in millimetres than in wavelengths.
_WIDEST = 4.0


def steering(size: int, sine: ArrayLike, spacing: float = HALF_WAVELENGTH) -> np.ndarray:
    """Unit-norm responses of a linear array to directions (..., P), as columns: (..., size, P)."""
    phase = np.arange(size)[:, None] * np.asarray(sine)[..., None, :]
    return np.exp(-2j * np.pi * spacing * phase) / np.sqrt(size)


def grid(points: int) -> np.ndarray:
    """Centres of `points` equal cells that cover [-1, 1]."""
    return -1 + (2 * np.arange(points) + 1) / points


def basis(size: int, points: int, spacing: float = HALF_WAVELENGTH) -> np.ndarray:
    """Steering vectors on a grid: (size, points). Unitary at half a wavelength if `points` equals `size`.

    At a wider spacing directions alias, and the grid covers each response once.
    """
    return steering(size, grid(points), min(spacing, HALF_WAVELENGTH))


def check_spacing(name: str, value: Any) -> tuple[float, float]:
    """Return one spacing, or a horizontal and a vertical one, as a pair."""
    given = list(value) if isinstance(value, Collection) and not isinstance(value, str) else [value]
    if len(given) not in (1, 2):
        raise InputError(f"{name} must be one spacing, or a horizontal and a vertical one, not {len(given)}")
    checked = [check_number(f"{name}, in wavelengths,", step, 0, _WIDEST, "(]") for step in given]
    return checked[0], checked[-1]


@dataclass(frozen=True, init=False)
class Array:
    """A uniform rectangular array: a base station's antennas, or the elements of a surface.

    Args:
        shape: (horizontal, vertical) counts, or one count for a horizontal line. The horizontal index
            runs fastest.
        spacing: in wavelengths; one value, or (horizontal, vertical).
    """

    shape: tuple[int, int]
    spacing: tuple[float, float]

    def __init__(
        self, shape: int | Collection[int], spacing: float | Collection[float] = HALF_WAVELENGTH
    ) -> None:
        sides = shape if isinstance(shape, Collection) else (shape, 1)
        object.__setattr__(self, "shape", check_pair("shape", sides))
        object.__setattr__(self, "spacing", check_spacing("spacing", spacing))

    @property
    def size(self) -> int:
        """The number of antennas or elements."""
        return math.prod(self.shape)

    @property
    def places(self) -> list[np.ndarray]:
        """(size, 1) each element's along the two axes, in wavelengths from the centre."""
        indices = np.divmod(np.arange(self.size)[:, None], self.shape[0])[::-1]
        return [(x - (n - 1) / 2) * d for x, n, d in zip(indices, self.shape, self.spacing, strict=True)]

    @property
    def lengths(self) -> tuple[float, float]:
        """Along each axis, in wavelengths. One element has none."""
        across, up = (side * step * (side > 1) for side, step in zip(self.shape, self.spacing, strict=True))
        return across, up

    @property
    def aperture(self) -> float:
        """The longer of the `lengths`."""
        return max(self.lengths)

    @property
    def rayleigh_distance(self) -> float:
        """2 D², in wavelengths, with D the diagonal. Within it, waves are not plane."""
        return 2 * math.hypot(*self.lengths) ** 2

    def steering(
        self, horizontal: ArrayLike, vertical: ArrayLike = (0.0,), distance: ArrayLike | None = None
    ) -> np.ndarray:
        """Steering vectors of unit norm, as the columns of (..., size, P).

        Args:
            horizontal, vertical: (..., P) the direction cosines along the two axes.
            distance: (..., P) from the array's centre, in wavelengths, for spherical waves. None is plane.
        """
        across, up = map(steering, self.shape, (horizontal, vertical), self.spacing)
        product = up[..., :, None, :] * across[..., None, :, :]
        plane = product.reshape(*product.shape[:-3], self.size, -1)
        if distance is None:
            return plane
        amplitude, detour = self.sphere(horizontal, vertical, distance)
        return plane * amplitude * np.exp(-2j * np.pi * detour)

    def sphere(
        self, horizontal: ArrayLike, vertical: ArrayLike, distance: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """(..., size, P) a spherical wave's amplitude, of mean square 1, and its path less a plane wave's.

        An element at p is d = sqrt(r² + 2 r p·u + |p|²) away, for the `distance` r and direction cosines u.
        """
        u, v, r = (
            np.atleast_1d(np.asarray(x, float))[..., None, :] for x in (horizontal, vertical, distance)
        )
        if not (r > 0).all():
            raise InputError("a distance must be positive, in wavelengths; inf is a plane wave")
        y, z = self.places
        along, square = y * u + z * v, y**2 + z**2
        ratio = np.sqrt(np.maximum(1 + 2 * along / r + square / r**2, 1e-12))
        detour = (2 * along + square / r) / (1 + ratio) - along  # d - r, without its cancellation.
        return 1 / ratio / np.sqrt(np.mean(ratio**-2, -2, keepdims=True)), detour

    def grid_shape(self, ratio: float) -> tuple[int, int]:
        """The points of a grid that oversamples each axis by `ratio`. One element resolves no angle."""
        across, up = (1 if side == 1 else round(ratio * side) for side in self.shape)
        return across, up

    def basis(self, points: tuple[int, int]) -> np.ndarray:
        """Steering vectors on a grid of (horizontal, vertical) `points`: (size, their product)."""
        across, up = map(basis, self.shape, points, self.spacing)
        return np.kron(up, across)


def upright_cosines(azimuth: np.ndarray, elevation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction cosines at an upright array, for angles in radians from its normal and the horizon."""
    return np.cos(elevation) * np.sin(azimuth), np.sin(elevation)


def ris_cosines(azimuth: np.ndarray, elevation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paper's direction cosines at the surface, for angles in radians."""
    return np.cos(elevation) * np.sin(azimuth), -np.cos(elevation) * np.cos(azimuth)


def ris_steering(ris: Array, azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """The paper's a_R for angles (..., P) in radians: (..., L, P)."""
    return ris.steering(*ris_cosines(azimuth, elevation))
