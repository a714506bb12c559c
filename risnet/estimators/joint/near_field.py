"""The near field: a draw whose estimate by plane waves shows curvature starts again with spherical ones."""

import math

import torch
from torch import Tensor

from risnet.core.algebra import eigen
from risnet.core.estimate import Estimate
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import Problem
from risnet.core.trees import where
from risnet.estimators.base import advanced
from risnet.estimators.joint.band import BandGrid
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.iteration import Course
from risnet.estimators.joint.new_waves import at_best_curvature
from risnet.estimators.joint.spherical import CurvedSurface
from risnet.estimators.joint.starts import mended

# Below this aperture in wavelengths, or so many elements a side, a few plane waves stand for any sphere.
_LEAST_APERTURE, _LEAST_SIDE = 6.0, 8
# An estimate is searched as if its noise were this share of its energy.
_NOISELESS = 1e-6
# A wave counts if it has so many times the energy that the strongest one of independent entries would have.
_STANDS_OUT = 3.0
# Plane waves within a beam of each other seldom mimic this curvature in all users. Nor do they mimic the
# second in one user, with a wave that has this share of its energy.
_CURVED, _CURVED_ALONE, _DOMINANT = 0.6, 2.0, 0.5


def _strongest_cascades(estimate: Estimate, grid: Grid) -> Tensor:
    """(B, K, 1, L) each user's spectrum of unit energy, in the link's strongest row and at its own delay."""
    H, U = (x.mean for x in (estimate.H_RB, estimate.H_UR))
    H, U = (in_units(x, grid.per_slice(grid.per_draw(mean_power(x)) + 1e-300).rsqrt()) for x in (H, U))
    row = grid.per_slice(eigen(grid.per_draw(H @ H.mH).nan_to_num(0))[1][..., -1:]).mH @ H
    spectra = grid.to_spectrum(row * U.mT).unflatten(2, (grid.slices, -1))
    energy, delay = abs2(spectra).sum(3, True).max(2, True)
    return spectra.take_along_dim(delay, 2) * (energy + 1e-30).rsqrt()


@torch.no_grad()
def shows_curvature(estimate: Estimate, grid: Grid, surface: CurvedSurface) -> Tensor:
    """(45): (B,) whether the users' strongest waves are curved: all alike, or one of them strongly."""
    x = _strongest_cascades(estimate, grid)
    ones = torch.ones_like(x[:, :, 0].real)
    plane = ones.new_zeros(*x.shape[:2], 1, len(surface.round))
    found = at_best_curvature(surface, x * _NOISELESS**-0.5, ones, plane)
    share = _NOISELESS * found.significance[..., 0]
    curvature = found.frequencies[:, :, 0, 2:] @ surface.round / surface.round.norm()
    weights = share.square() * (share * surface.size > _STANDS_OUT * math.log(surface.size))
    alike = (weights * curvature).sum(1).abs() > _CURVED * weights.sum(1)
    return alike | ((share > _DOMINANT) & (weights > 0) & (curvature.abs() > _CURVED_ALONE)).any(1)


def estimated(problem: Problem, grid: Grid, course: Course, history: bool, mend: bool) -> Estimate:
    """`mended` with plane waves, and again with spherical ones where they show. The better is returned."""
    plane = mended(problem, grid, course, history, mend)
    if problem.ris.aperture < _LEAST_APERTURE or max(problem.ris_shape) < _LEAST_SIDE:
        return plane
    surface = CurvedSurface(problem.ris, problem.Y.real, grid.support is not None)
    curved = BandGrid(surface, grid.subcarriers) if isinstance(grid, BandGrid) else surface
    near = shows_curvature(plane, grid, surface)
    spherical = advanced(lambda part, _: mended(part, curved, course, history, mend), problem, plane, near)
    if spherical is plane:
        return plane
    assert spherical.predicted_nmse and plane.predicted_nmse
    best = where(spherical.predicted_nmse["cascade"] < plane.predicted_nmse["cascade"], spherical, plane)
    return best._replace(iterations=plane.iterations + grid.per_slice(near) * spherical.iterations)
