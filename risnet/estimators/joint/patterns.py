"""Products with the phases, which cost less if patterns recur, are real or have a fast transform."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from risnet.core.power import energy
from risnet.core.products import times, times_adjoint
from risnet.estimators.held_out import pattern_numbers

# An imaginary part below this, in phases of unit power, is what rounding leaves of exp(jπ).
_ROUNDING = 1e-6
# A fast transform is used if it takes at most this share of the multiplications. Its products are small.
_FAST = 1 / 12


def _taken(x: Tensor, index: Tensor) -> Tensor:
    """(B, rows, n) the columns `index` (B|1, n) of x (B|1, rows, any)."""
    shape = max(len(x), len(index)), x.shape[1], -1
    return x.expand(shape).gather(2, index[:, None].expand(shape))


def _a_slot_of(numbers: Tensor, Q: int) -> Tensor:
    """(B|1, Q) the last slot of each pattern."""
    slots = torch.arange(numbers.shape[1], device=numbers.device).expand_as(numbers)
    return numbers.new_zeros(len(numbers), Q).scatter_reduce(1, numbers, slots, "amax")


class Kronecker(NamedTuple):
    """Patterns that are each outer ⊗ inner, with few outer factors: DFT, Hadamard and beam codebooks.

    A product with them is two small ones, as in one stage of Cooley and Tukey's FFT.

    Attributes:
        outer: (1, L2, n) the different factors across L2 runs of elements.
        inner: (1, n, L1, c) up to c others for each, along a run of L1.
        places: (1, Q) each pattern's among those n c.
    """

    outer: Tensor
    inner: Tensor
    places: Tensor

    @classmethod
    def of(cls, columns: Tensor) -> Self | None:
        """That of `columns` (1, L, Q), if there is one that saves time. It reads the device."""
        _, L, Q = columns.shape
        for run in sorted((n for n in range(2, L) if L % n == 0), key=lambda n: n + L // n):
            planes = columns[0].unflatten(0, (-1, run))
            outer, inner = planes[None, :, 0] / planes[0, 0], planes[0]
            if not torch.allclose(outer[0, :, -1:] * inner[:, -1], planes[..., -1], 0, _ROUNDING):
                continue
            numbers = pattern_numbers(outer)
            ranks = one_hot(numbers[0]).cumsum(0).gather(1, numbers.T).T - 1
            n, c = (int(x.max()) + 1 for x in (numbers, ranks))
            outer, places = _taken(outer, _a_slot_of(numbers, n)), numbers * c + ranks
            if n * (L + run * c) > _FAST * L * Q:
                continue
            if torch.allclose(_taken(outer, numbers)[0, :, None] * inner, planes, 0, _ROUNDING):
                inner = inner.new_zeros(n * c, run).index_copy(0, places[0], inner.T)
                return cls(outer, inner.view(1, n, c, run).mT, places)
        return None

    def applied(self, x: Tensor) -> Tensor:
        """(B, m, L) -> (B, m, Q)."""
        runs = x.unflatten(2, (self.outer.shape[1], -1))
        runs = torch.einsum("bmrl,rn->nbml", runs, self.outer[0])
        return _taken(torch.einsum("nbml,nlc->bmnc", runs, self.inner[0]).flatten(2), self.places)

    def adjoint(self, y: Tensor) -> Tensor:
        """(B, m, Q) -> (B, m, L)."""
        _, n, _, c = self.inner.shape
        y = y.new_zeros(*y.shape[:2], n * c).index_copy(2, self.places[0], y).unflatten(2, (n, c))
        runs = torch.einsum("bmnc,nlc->nbml", y, self.inner[0].conj())
        return torch.einsum("nbml,rn->bmrl", runs, self.outer[0].conj()).flatten(2)


class Patterns(NamedTuple):
    """The Q patterns that make up phases (B|1, L, T).

    Attributes:
        columns: (B|1, L, Q), of a real type if they are real.
        numbers: (B|1, T) each slot's pattern, or None if each has its own.
        energies: (B|1, 1, T) of each slot's pattern.
        transform: the columns' fast one, if all draws share them and they have one.
    """

    columns: Tensor
    numbers: Tensor | None
    energies: Tensor
    transform: Kronecker | None

    @classmethod
    def of(cls, phases: Tensor, search: bool = False) -> Self:
        """A `search` for structure reads the device. It is left out if the phases need a gradient."""
        columns, numbers, transform = phases, None, None
        if search and not phases.requires_grad:
            found = pattern_numbers(phases)
            if 2 * (count := int(found.max()) + 1) <= phases.shape[2]:
                distinct = _taken(phases, _a_slot_of(found, count))
                if torch.equal(_taken(distinct, found), phases):
                    columns, numbers = distinct, found
            transform = Kronecker.of(columns) if len(columns) == 1 else None
            if bool(columns.imag.norm(torch.inf) < _ROUNDING):
                columns = columns.real
        return cls(columns.contiguous(), numbers, energy(phases, 1)[:, None], transform)

    def applied(self, x: Tensor) -> Tensor:
        """x phases: (B, m, L) -> (B, m, T)."""
        each = self.transform.applied(x) if self.transform else times(x, self.columns)
        return each if self.numbers is None else _taken(each, self.numbers)

    def adjoint(self, y: Tensor) -> Tensor:
        """y phases^H: (B, m, T) -> (B, m, L)."""
        y = self.summed(y)
        return self.transform.adjoint(y) if self.transform else times_adjoint(y, self.columns)

    def summed(self, y: Tensor) -> Tensor:
        """(B, m, T) -> (B, m, Q): over each pattern's slots."""
        if self.numbers is None:
            return y
        sums = y.new_zeros(*y.shape[:2], self.columns.shape[2])
        return sums.scatter_add(2, self.numbers[:, None].expand_as(y), y)

    def distinct(self, phases: Tensor) -> Tensor:
        """(B|1, L, T) -> (B|1, L, Q), for `phases` that recur as these do."""
        return (
            phases
            if self.numbers is None
            else _taken(phases, _a_slot_of(self.numbers, self.columns.shape[2]))
        )
