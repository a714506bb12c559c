"""What Y, and then the residual of a start, show of a radio's faults."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from risnet.core.algebra import row_space
from risnet.core.power import abs2, in_units
from risnet.core.problem import Problem
from risnet.core.trees import where
from risnet.estimators.held_out import REFUTED, Validation
from risnet.estimators.joint.faults import dc_offset, gaps, interferers
from risnet.estimators.joint.faults.distortions import distorted
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.layer import refitted
from risnet.estimators.joint.reduction import Reduced, Units, reduce
from risnet.estimators.joint.state import Model, State

# Above this ratio, and this held-out error, the users of a start without interferers may be nowhere near.
_ASTRAY = (8.0, 0.25)


class Diagnosis(NamedTuple):
    """What a start allows for.

    Attributes:
        bursts: (B S, T), and offset: (B S,) whether there is a DC offset.
        filters: (B, M, J) each picks an interferer's row out of Y. Unused ones are zero, and come last.
        distortions: each `Distortion` by name, or none of them.
    """

    bursts: Tensor
    offset: Tensor
    filters: Tensor
    distortions: dict[str, Any]

    @property
    def interferers(self) -> Tensor:
        return self.filters.any(1).sum(1)

    @classmethod
    def sound(cls, Y: Tensor, slices: int) -> Self:
        """Nothing, beside Y (B S, M, T)."""
        filters = Y.new_zeros(len(Y) // slices, Y.shape[1], min(Y.shape[1], interferers.MOST))
        return cls(Y[:, 0].isnan(), Y[:, 0, 0].isnan(), filters, {})

    def reduced(self, problem: Problem, grid: Grid) -> tuple[Reduced, Units]:
        """`reduce`, without the slots in which Y is zero or a burst, and with all else allowed for."""
        heard = problem.Y.any(1, True) & ~self.bursts[:, None]
        Y, X, count = problem.Y * heard, problem.X * heard, int(self.interferers.max())
        rows = grid.per_slice(self.filters[..., :count]).mH.to(torch.complex128) @ Y.detach().to(
            torch.complex128
        )
        rows = rows * (grid.per_slice(grid.per_draw(abs2(rows).mean(2, True))) + 1e-300).rsqrt()
        sent = X if problem.phases is None else distorted(X, problem.phases, self.distortions, grid)[0]
        waveforms = torch.cat((heard & self.offset[:, None, None], rows), 1)
        data, units = reduce(problem._replace(Y=Y, X=sent), grid.slices, waveforms, not self.distortions)
        return data._replace(X=in_units(X, units.H_direct / units.Y)) if self.distortions else data, units


@torch.no_grad()
def screened(data: Reduced, slices: int) -> tuple[Tensor, Tensor]:
    """`Diagnosis.bursts` and `.offset`, as Y shows them by itself."""
    bursts, heard = gaps.loud_outside(data.Y, slices), data.heard[:, None]
    if slices > 1 and bool(bursts.any()):  # The subcarrier that has a DC offset is loud in all its slots.
        mean = data.Y.sum(2, True) / heard.sum(2, True).clamp(min=1)
        bursts = bursts & gaps.loud_outside((data.Y - mean) * heard, slices)
    Y, X = (x.to(torch.complex128) * ~bursts[:, None] for x in (data.Y, data.X))
    span = row_space(X) * data.span.flatten(1).any(1)[:, None, None]
    return bursts, dc_offset.shows(Y, X, data.phases, span, slices)


def _filters(model: Model, state: State, astray: Tensor) -> Tensor:
    model = state.distorted(model)
    data, grid, reflected = model.data, model.grid, model.operator(state.mean).reflected
    Y = data.Y + data.mixes[..., 1:] @ data.waveforms[:, 1:]
    Y, reflected = ((x - x @ data.span @ data.span.mH).to(torch.complex128) for x in (Y, reflected))
    # A noise that was learned holds the interferers, unless they were allowed for.
    allowed = data.waveforms[:, 1:].flatten(1).any(1)
    noise = state.noise_var.where(allowed, state.noise_var.minimum(data.noise))[:: grid.slices].double()
    roughly = interferers.beside_the_users(Y, data.X, data.phases, noise, grid)
    return where(astray, roughly, interferers.unexplained(Y, reflected, noise, grid)).to(data.Y.dtype)


@torch.no_grad()
def diagnosed(model: Model, state: State, test: Validation, old: Diagnosis) -> Diagnosis:
    """From the last `state` of a start that allowed for `old`, and its `test`."""
    data, grid, filters, known = model.data, model.grid, old.filters, old.interferers > 0
    parts = refitted(model, state, final=True)
    bursts, offset = (old.bursts, old.offset) if state.distortions else screened(data, grid.slices)
    # What Y shows by itself would pass for interferers, so the next start takes it out first.
    plain = torch.cat((bursts != old.bursts, (offset != old.offset)[:, None]), 1).view(len(known), -1).any(1)
    if filters.shape[2] > 1 and bool((sought := known | (test.ratio > REFUTED) & ~plain).any()):
        astray = ~known & (test.ratio > _ASTRAY[0]) & (test.error > _ASTRAY[1])
        filters = where(sought, _filters(model, state, astray), filters)
    more = gaps.unexplained(data.Z, state.innovations[:, :, 0], grid.slices)
    bursts = bursts | more & (offset == old.offset)[:, None]
    return Diagnosis(bursts, offset, filters, parts)
