"""Products with the surface's phases, which cost less if patterns recur or are real."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from risnet.core.power import energy
from risnet.core.products import times, times_adjoint
from risnet.estimators.held_out import pattern_numbers

# An imaginary part below this, in phases of unit power, is what rounding leaves of exp(jπ).
_ROUNDING = 1e-6


def _taken(x: Tensor, index: Tensor) -> Tensor:
    """(B, rows, n) the columns `index` (B|1, n) of x (B|1, rows, any)."""
    shape = max(len(x), len(index)), x.shape[1], -1
    return x.expand(shape).gather(2, index[:, None].expand(shape))


def _a_slot_of(numbers: Tensor, Q: int) -> Tensor:
    """(B|1, Q) the last slot of each pattern."""
    slots = torch.arange(numbers.shape[1], device=numbers.device).expand_as(numbers)
    return numbers.new_zeros(len(numbers), Q).scatter_reduce(1, numbers, slots, "amax")


class Patterns(NamedTuple):
    """The Q patterns that make up phases (B|1, L, T).

    Attributes:
        columns: (B|1, L, Q), of a real type if they are real.
        numbers: (B|1, T) each slot's pattern, or None if each has its own.
        energies: (B|1, 1, T) of each slot's pattern.
    """

    columns: Tensor
    numbers: Tensor | None
    energies: Tensor

    @classmethod
    def of(cls, phases: Tensor, search: bool = False) -> Self:
        """A `search` for structure reads the device. It is left out if the phases need a gradient."""
        columns, numbers = phases, None
        if search and not phases.requires_grad:
            found = pattern_numbers(phases)
            if 2 * (count := int(found.max()) + 1) <= phases.shape[2]:
                distinct = _taken(phases, _a_slot_of(found, count))
                if torch.equal(_taken(distinct, found), phases):
                    columns, numbers = distinct, found
            if bool(columns.imag.norm(torch.inf) < _ROUNDING):
                columns = columns.real
        return cls(columns.contiguous(), numbers, energy(phases, 1)[:, None])

    def applied(self, x: Tensor) -> Tensor:
        """x phases: (B, m, L) -> (B, m, T)."""
        each = times(x, self.columns)
        return each if self.numbers is None else _taken(each, self.numbers)

    def adjoint(self, y: Tensor) -> Tensor:
        """y phases^H: (B, m, T) -> (B, m, L)."""
        return times_adjoint(self.summed(y), self.columns)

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
