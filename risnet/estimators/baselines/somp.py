"""Simultaneous orthogonal matching pursuit on a grid of the surface's directions."""

import math

import numpy as np
import torch
from torch import Tensor

from risnet.core.arrays import Array
from risnet.core.band import Band, repeated
from risnet.core.devices import looks_after
from risnet.core.errors import check_count, check_number
from risnet.core.power import abs2
from risnet.core.problem import Problem
from risnet.estimators.baselines.cascade import CascadeEstimator
from risnet.estimators.baselines.protocol import ridge


class SimultaneousOMP(CascadeEstimator):
    """Each user's cascade as a few plane waves across the surface, on a support that all antennas share.

    A step adds the user and direction that correlate best with the residual. A draw stops once the
    residual is down to the noise. The coefficients are fitted by least squares, regularised by the noise.

    Args:
        atoms: the most waves for all users together. None is half the slots.
        grid_ratio: oversampling of the grid along each axis.
    """

    def __init__(self, atoms: int | None = None, grid_ratio: float = 2.0) -> None:
        super().__init__(atoms=atoms, grid_ratio=grid_ratio)
        self.atoms = None if atoms is None else check_count("atoms", atoms)
        self.grid_ratio = check_number("grid_ratio", grid_ratio, 1, 16, "[]")

    def _waves(self, ris: Array) -> np.ndarray:
        """(G, L) the dictionary of one user, of unit modulus."""
        # A cascade's direction is the difference of two, so it can lie anywhere, whatever the spacing.
        ris = Array(ris.shape)
        return ris.basis(ris.grid_shape(self.grid_ratio)).T * math.sqrt(ris.size)

    def _regress(self, problem: Problem, S: Tensor, noise: Tensor, band: Band) -> tuple[Tensor, Tensor]:
        (B, M, T), K = problem.Y.shape, problem.X.shape[1]
        waves = torch.as_tensor(self._waves(problem.ris), device=S.device)

        def pooled(x: Tensor) -> Tensor:
            return repeated(x.unflatten(0, (-1, len(band))).sum(1), B)

        dictionary = (waves @ S.unflatten(1, (K, -1))).flatten(1, 2)
        energies, adjoint = abs2(dictionary).sum(2), dictionary.mH.squeeze(0)
        usable = energies > 1e-10 * energies.amax(1, keepdim=True)
        correlations, left = problem.Y @ adjoint, abs2(problem.Y).sum((1, 2))
        chosen, taken, orthonormal = [], [], S.new_zeros(B, 0, T)
        running = torch.ones_like(left, dtype=torch.bool)
        for step in range(min(self.atoms or max(T // 2, 1), T, K * problem.ris.size)):
            best = pooled(torch.where(usable, abs2(correlations).sum(1) / energies, 0)).argmax(1)
            atom = dictionary.take_along_dim(best[:, None, None], 1)
            new = atom - atom @ orthonormal.mH @ orthonormal
            length = abs2(new).sum((1, 2))
            independent = length > 1e-10 * abs2(atom).sum((1, 2))
            running = running & (pooled(independent) > 0)
            new = new * torch.where(running & independent, length.rsqrt(), 0)[:, None, None]
            along = problem.Y @ new.mH
            correlations, left = correlations - along @ (new @ adjoint), left - abs2(along).sum((1, 2))
            orthonormal = torch.cat((orthonormal, new), 1)
            chosen.append(best)
            taken.append(running & independent)
            running = running & (pooled(left - noise.flatten() * M * (T - step - 1)) > 0)
            if looks_after(step + 1) and not bool(running.any()):
                break
        index, used = torch.stack(chosen, 1), torch.stack(taken, 1)
        support = dictionary.take_along_dim(index[..., None], 1) * used[..., None]
        gains = ridge(problem.Y, support, noise * (used.sum(1) / K)[:, None, None].clamp(min=1 / K))
        owner = torch.nn.functional.one_hot(index // len(waves), K)
        return gains @ (owner[..., None] * waves[index % len(waves)][:, :, None]).flatten(2), used.sum(1)


class WidebandOMP(SimultaneousOMP):
    """`SimultaneousOMP` with one support for all subcarriers, each of which has its own coefficients.

    It does not use the delays, so a user's cascade is zero on the subcarriers where it sends nothing.

    Args:
        atoms, grid_ratio: as in `SimultaneousOMP`.
    """

    wideband = True
