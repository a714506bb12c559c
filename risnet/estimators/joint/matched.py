"""Matched filters for plane waves: what the pilots show of a user before anything is fitted."""

import torch
from torch import Tensor

from risnet.core.power import abs2
from risnet.core.products import times_adjoint
from risnet.estimators.joint.grid import Grid

_OVERSAMPLING = 2


def illumination(powers: Tensor, phases: Tensor, surface: Grid) -> Tensor:
    """(B, K, L) the energy that `phases` (B|1, L, T) send into each bin, under pilots' `powers` (B, K, T)."""
    return powers @ abs2(surface.to_spectrum(phases.mT.conj()))


def matched(rows: Tensor, X: Tensor, phases: Tensor, grid: Grid) -> Tensor:
    """(B, K, n, waves) what `rows` (B S, K|1, n, T) hold of each user's pilots through each plane wave.

    White rows of unit variance give entries of about unit variance.
    """
    surface, points = grid.surface, [*grid.surface.search_points(_OVERSAMPLING), *grid.shape[2:]]
    seen = (rows * X[:, :, None].conj()).to(phases.dtype)
    seen = times_adjoint(seen.flatten(1, 2), phases).unflatten(1, seen.shape[1:3])
    lit = illumination(grid.per_draw(abs2(X)), phases[:: grid.slices], surface) * grid.slices
    norms = surface.weighted_norms(lit.maximum(lit.mean(2, True)) + 1e-20, points[:2])
    found = grid.correlate(grid.to_spectrum(seen), points).unflatten(3, (grid.slices, -1))
    return (found * torch.rsqrt(norms)[:, :, None, None]).flatten(3)
