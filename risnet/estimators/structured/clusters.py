"""Covariances of a cluster of paths seen by the RIS, built from the array geometry alone."""

import functools
from typing import NamedTuple

import numpy as np

from risnet.core.arrays import Array, ris_steering

_SPREAD_DEG = 10.0
# Centres lie half a beamwidth apart or closer, within these limits.
_CELL_DEG = (5.0, 12.0)
_NODES = 8
_LOST_POWER, _MAX_RANK = 3e-4, 16
# Elevation bands that training can weigh, whatever the shape of the RIS.
BANDS = 6
SECTORS = 12


class Clusters(NamedTuple):
    """C clusters over the half-space.

    Attributes:
        factors: (C, rank, L); F^H F is a cluster's covariance, of trace L, strongest row first.
        log_weights: (C,) prior of a centre that is uniform in azimuth and elevation.
        regions: (C,) which of the BANDS x SECTORS regions holds the centre.
    """

    factors: np.ndarray
    log_weights: np.ndarray
    regions: np.ndarray


@functools.lru_cache(maxsize=8)
def clusters(ris: Array) -> Clusters:
    """Rings of cells in elevation, each cell widened by the angular spread of its paths."""
    aperture = max(2 * side * step for side, step in zip(ris.shape, ris.spacing, strict=True))
    rings = round(90 / np.clip(57 / aperture, *_CELL_DEG))
    height = 90 / rings
    nodes = (np.arange(_NODES) + 0.5) / _NODES - 0.5
    factors, weights, regions = [], [], []
    for elevation in (np.arange(rings) + 0.5) * height:
        cells = int(np.ceil(360 * np.cos(np.radians(elevation)) / height))
        width = 360 / cells
        centres = (np.arange(cells) + 0.5) * width
        azimuths = centres[:, None] + np.repeat(nodes, _NODES) * np.hypot(width, _SPREAD_DEG)
        elevations = elevation + np.tile(nodes, _NODES) * np.hypot(height, _SPREAD_DEG)
        paths = ris_steering(ris, np.radians(azimuths), np.radians(elevations))
        vectors, values, _ = np.linalg.svd(paths, full_matrices=False)
        factors.append((vectors * values[:, None, :] / _NODES)[:, :, :_MAX_RANK])
        weights.append(np.full(cells, 1 / (rings * cells)))
        regions.append(int(elevation * BANDS / 90) * SECTORS + (centres * SECTORS / 360).astype(int))
    factor = np.concatenate(factors)
    kept = np.cumsum(np.mean(np.sum(np.abs(factor) ** 2, 1), 0))
    rank = min(int(np.searchsorted(kept, 1 - _LOST_POWER)) + 1, len(kept))
    rows = np.ascontiguousarray(factor[:, :, :rank].conj().transpose(0, 2, 1))
    return Clusters(rows * np.sqrt(ris.size), np.log(np.concatenate(weights)), np.concatenate(regions))
