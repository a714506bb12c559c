"""All that Z holds beside the reflection: a list of Gaussian terms, and their covariance.

Each slice of a draw has noise of its own, so B counts slices here.
"""

from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from risnet.core.algebra import identity
from risnet.core.power import abs2
from risnet.estimators.joint.direct_path import DirectPath
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.reduction import LEAST_NOISE, Reduced


class Term(Protocol):
    """One cause of noise, with its fitted parameters: a named tuple of tensors, with the slices first.

    It adds to each row of Z something independent from slot to slot, or a random mix of a few signatures.
    """

    @classmethod
    def first_guess(cls, data: Reduced) -> Self:
        """Its parameters before the first layer."""

    def white(self, data: Reduced) -> Tensor | float:
        """The variance that it adds to each entry of Z, broadcastable to (B, R, T)."""

    def signatures(self, data: Reduced, level: Tensor) -> Tensor:
        """(B, J, T), each times its standard deviation. `level` (B,) is the mean of all white noise."""

    def refit(self, data: Reduced, level: Tensor, innovations: Tensor, grid: Grid) -> Self:
        """Its next parameters, from the weighted residuals (B, R, 1 + n, T) of the data and the probes."""


def misfit_of(innovations: Tensor, grid: Grid) -> Tensor:
    """(B,) the energy of the data's weighted residual, as a multiple of the probes' mean."""
    energy = grid.pooled(abs2(innovations).sum((1, 3)))
    return energy[:, 0] / (energy[:, 1:].mean(1) + 1e-30)


class Thermal(NamedTuple):
    """White noise of `variance` (B,). It is learned only where Y's eigenvalues could not give it."""

    variance: Tensor

    @classmethod
    def first_guess(cls, data: Reduced) -> Self:
        return cls(data.noise)

    def white(self, data: Reduced) -> Tensor:
        return self.variance[:, None, None]

    def signatures(self, data: Reduced, level: Tensor) -> Tensor:
        return data.X[:, :0]

    def refit(self, data: Reduced, level: Tensor, innovations: Tensor, grid: Grid) -> "Thermal":
        """(23). One layer moves it by at most a decade."""
        least = LEAST_NOISE[data.Z.dtype] * data.X.shape[1] * data.phases.shape[1]
        learned = (self.variance * misfit_of(innovations, grid).clamp(0.1, 10)).clamp(min=least)
        return Thermal(torch.where(data.rough, learned, self.variance))


TERMS: dict[str, type[Term]] = {"thermal": Thermal, "direct": DirectPath}


def signatures_of(data: Reduced, terms: dict[str, Term], level: Tensor) -> Tensor:
    """(B, J, T) those of all `terms`, and last `Reduced.waveforms`, each as strong as the whole signal."""
    signal = (data.user_powers.sum(1) * data.phases.shape[1] + level).sqrt()[:, None, None]
    return torch.cat([*(term.signatures(data, level) for term in terms.values()), signal * data.waveforms], 1)


class Covariance:
    """(8): independent rows, each with covariance rows[i] (diag(slots) + F^H F) over the slots.

    The terms' white parts and `added` (B, R, T) are approximated by that product of rows and slots.
    A slot that is not `kept` (B, T) has no weight.

    Attributes:
        weights: (B, R) 1 / rows, or 0 for a row that only pads.  slots: (B, T), of mean 1.
        level: (B,) the mean of rows.  F: (B, J, T) all signatures, over its square root.
    """

    def __init__(self, data: Reduced, terms: dict[str, Term], added: Tensor, kept: Tensor) -> None:
        white = sum((term.white(data) for term in terms.values()), added)
        slots = (white * data.active[..., None]).sum(1)
        self.slots = slots / slots.mean(1, True)
        rows = 1 / (self.slots[:, None] / white).mean(2)
        self.weights, self.level = data.active / rows, (rows * data.active).sum(1) / data.active.sum(1)
        self.F = signatures_of(data, terms, self.level) * self.level.rsqrt()[:, None, None]
        F = self.F.to(torch.complex128)
        self._precision = (kept / self.slots)[:, None]
        weighted = F * self._precision
        gram = weighted @ F.mH
        exact = weighted.mH, torch.linalg.solve_ex(gram + identity(gram), F)[0]
        self._woodbury = {self.F.dtype: [x.to(self.F.dtype).resolve_conj() for x in exact], F.dtype: exact}

    def over_slots(self, x: Tensor) -> Tensor:
        """x (B, rows, T) times the inverse of diag(slots) + F^H F."""
        into, out = self._woodbury[x.dtype]
        return (x - x @ into @ out) * self._precision

    def along_signatures(self, x: Tensor) -> Tensor:
        """The mix of signatures that noise x (B, R, n, T) holds, in all slots, as the kept ones show it."""
        into, out = self._woodbury[x.dtype]
        return (x.flatten(1, 2) @ into @ out).view(x.shape)

    def weigh(self, x: Tensor) -> Tensor:
        """x (B, R, n, T), or its first rows, times the inverse covariance."""
        return self.over_slots(x.flatten(1, 2)).view(x.shape) * self.weights[:, : x.shape[1], None, None]

    def sample(self, for_slots: Tensor, for_signatures: Tensor) -> Tensor:
        """(B, R, n, T) draws, from white numbers (B|1, R, n, T) and (B|1, R, n, J).

        Those leave out the waveforms, along which the weights pass nothing.
        """
        deviations = torch.where(self.weights > 0, self.weights, 1).rsqrt()[..., None, None]
        mixed = for_signatures @ self.F[:, None, : for_signatures.shape[3]]
        return deviations * (for_slots * self.slots.sqrt()[:, None, None] + mixed)
