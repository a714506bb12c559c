"""Steering vectors and angular bases of half-wavelength arrays."""

import numpy as np
from numpy.typing import ArrayLike


def steering(size: int, sine: ArrayLike) -> np.ndarray:
    """Unit-norm responses of a linear array to directions (..., P), as columns: (..., size, P)."""
    phase = np.arange(size)[:, None] * np.asarray(sine)[..., None, :]
    return np.exp(-1j * np.pi * phase) / np.sqrt(size)


def planar_steering(shape: tuple[int, int], horizontal: ArrayLike, vertical: ArrayLike) -> np.ndarray:
    """Responses of an L1 x L2 surface to direction cosines (..., P): (..., L, P), L1 fastest."""
    product = steering(shape[1], vertical)[..., :, None, :] * steering(shape[0], horizontal)[..., None, :, :]
    return product.reshape(*product.shape[:-3], shape[0] * shape[1], -1)


def ris_steering(shape: tuple[int, int], azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """The paper's a_R for angles (..., P) in radians: (..., L, P)."""
    return planar_steering(shape, np.cos(elevation) * np.sin(azimuth), -np.cos(elevation) * np.cos(azimuth))


def grid(points: int) -> np.ndarray:
    """Centres of `points` equal cells that cover [-1, 1]."""
    return -1 + (2 * np.arange(points) + 1) / points


def basis(size: int, points: int) -> np.ndarray:
    """Steering vectors on a grid: (size, points). Unitary when `points` equals `size`."""
    return steering(size, grid(points))


def ris_basis(shape: tuple[int, int], points: tuple[int, int]) -> np.ndarray:
    """A_R, the Kronecker product of the vertical and horizontal bases: (L, L')."""
    return np.kron(basis(shape[1], points[1]), basis(shape[0], points[0]))


def grid_points(size: int, ratio: float) -> int:
    """Length of a grid that oversamples an axis by `ratio`. One element resolves no angle."""
    return 1 if size == 1 else round(ratio * size)
