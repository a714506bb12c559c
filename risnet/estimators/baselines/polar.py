"""Orthogonal matching pursuit in the polar domain, after Cui and Dai (2022)."""

import math

import numpy as np

from risnet.core.arrays import Array
from risnet.core.errors import check_count
from risnet.core.problem import AnyProblem
from risnet.estimators.base import physical
from risnet.estimators.baselines.somp import SimultaneousOMP

# From ring to ring the phase at the surface's edge grows by this. It is π β² / 2 for their β = 1.2.
_EDGE_PHASE = math.pi * 1.2**2 / 2
# The rings come as near as so many apertures, unless their number is given.
_NEAREST = 4.0


class PolarOMP(SimultaneousOMP):
    """`SimultaneousOMP` over directions and rings of distance, each of one curvature in all directions.

    A ring at the distance r on the normal multiplies a plane wave by exp(-j π ‖p‖² / r), with an element's
    place p and r in wavelengths. The rings are even in 1 / r, from the far field on.

    Args:
        atoms, grid_ratio: as in `SimultaneousOMP`.
        rings: their number, the far field included. None reaches four times the surface's longer side.
    """

    def __init__(self, atoms: int | None = None, grid_ratio: float = 2.0, rings: int | None = None) -> None:
        super().__init__(atoms, grid_ratio)
        self.rings = self.settings["rings"] = None if rings is None else check_count("rings", rings)

    def _rings(self, ris: Array) -> int:
        return self.rings or 1 + math.ceil(math.pi * ris.aperture / (4 * _NEAREST * _EDGE_PHASE))

    def work_bytes(self, problem: AnyProblem) -> float:
        return super().work_bytes(problem) * self._rings(physical(problem, "PolarOMP").ris)

    def chunk_size(self, problem: AnyProblem) -> int:
        return max(1, super().chunk_size(problem) // self._rings(physical(problem, "PolarOMP").ris))

    def _waves(self, ris: Array) -> np.ndarray:
        squares = sum(x.T**2 for x in ris.places) / max(ris.aperture / 2, 1e-9) ** 2
        rings = np.exp(-1j * _EDGE_PHASE * np.arange(self._rings(ris))[:, None] * squares)
        return (rings[:, None] * super()._waves(ris)).reshape(-1, ris.size)
