"""Other readings of the input, such as conjugated pilots, told apart by matched filters."""

from collections.abc import Iterator

import torch
from torch import Tensor

from risnet.core.algebra import eigen, row_space
from risnet.core.band import side_by_side
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import Problem
from risnet.core.reasons import Reason
from risnet.estimators.joint.engine import matched, on_grid

# Another reading fits if its figure exceeds the given one's by this factor and so many standard deviations.
_BETTER, _DEVIATIONS = 1.5, 6.0
# The variance of |x|⁴ / 2 for a unit Gaussian x.
_VARIANCE = 5.0


def _others(problem: Problem) -> Iterator[tuple[Reason, Problem]]:
    """Of two that fit alike, the first is named."""
    X, phases = problem.X, problem.phases
    assert phases is not None
    yield Reason.CONJUGATE_X, problem._replace(X=X.conj())
    yield Reason.CONJUGATE_PHASES, problem._replace(phases=phases.conj())
    yield Reason.CONJUGATE_Y, problem._replace(X=X.conj(), phases=phases.conj())
    yield Reason.LATE_PHASES, problem._replace(phases=phases.roll(-1, -1))
    yield Reason.EARLY_PHASES, problem._replace(phases=phases.roll(1, -1))


def _coherence(problem: Problem) -> tuple[Tensor, int]:
    """(B,) the mean of |m|⁴ / 2 over the matched filters m of all users and waves, and about their count.

    It is about 1 if Y's strongest row has nothing to do with the pilots. Waves and a diffuse part raise it.
    """
    flat, grid = on_grid(problem)
    assert flat.phases is not None
    X, span = flat.X.expand(len(flat.Y), -1, -1), row_space(flat.X)
    Y = flat.Y - flat.Y @ span @ span.mH if X.shape[2] > 2 * X.shape[1] else flat.Y
    stacked = side_by_side(Y, grid.slices)
    row = grid.per_slice(eigen(stacked @ stacked.mH)[1][..., -1:]).mH @ Y
    row, X = (in_units(x, grid.per_slice(grid.per_draw(mean_power(x)) + 1e-300).rsqrt()) for x in (row, X))
    phases = in_units(flat.phases, (mean_power(flat.phases) + 1e-300).rsqrt())
    seen = matched(row[:, None], X.to(torch.complex64), phases.to(torch.complex64), grid)
    return abs2(seen).square().mean((1, 2, 3)) / 2, X.shape[1] * grid.size


def better_reading(problem: Problem) -> Tensor:
    """(B,) the `Reason` that names a reading which fits far better than the one given, or 0."""
    given, count = _coherence(problem)
    needed = given.clamp(min=1) * (_BETTER + _DEVIATIONS * (_VARIANCE / count) ** 0.5)
    found = torch.zeros_like(given, dtype=torch.int8)
    for reason, other in _others(problem):
        figure = _coherence(other)[0]
        found, needed = found.masked_fill(figure > needed, reason), needed.maximum(1.01 * figure)
    return found
