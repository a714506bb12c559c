"""Other readings of the input, such as conjugated pilots, told apart by matched filters."""

from collections.abc import Iterator

import torch
from torch import Tensor

from risnet.core.algebra import eigen, row_space
from risnet.core.band import side_by_side
from risnet.core.devices import cheapest
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import AnyProblem, Problem, phases_of
from risnet.core.reasons import Reason
from risnet.estimators.joint.engine import matched, on_grid

# Another reading fits if its figure exceeds the given one's by this factor and so many standard deviations.
_BETTER, _DEVIATIONS = 1.5, 6.0
# The variance of |x|⁴ / 2 for a unit Gaussian x.
_VARIANCE = 5.0
# An imaginary part below this share is single precision's rounding.
_ROUNDING = 1e-6
# So many real entries share a sign by chance once in 30,000 times.
_BY_NO_CHANCE = 16
# So many real pilots are in order by chance once in 20,000 times.
_SHORTEST_RAMP = 8


def has_complex_input(problem: AnyProblem) -> Tensor:
    """(B|1,) whether the pilots or the phases are complex, beyond the rounding in exp(jπ)."""
    X, phases = problem.X, phases_of(problem)
    first, second = (
        x.imag.abs().flatten(1).amax(1) > _ROUNDING * x.real.abs().flatten(1).amax(1)
        for x in (X, X if phases is None else phases)
    )
    return first | second


def has_one_sign(Y: Tensor) -> Tensor:
    """(B,) whether a real Y is like magnitudes or levels, which noise or a change of phase would upset."""
    return (Y.real >= 0).flatten(1).all(1) | (Y.real <= 0).flatten(1).all(1)


def real_reading(problem: AnyProblem) -> Tensor:
    """(B,) the `Reason` that says what a real Y or X looks like, or 0. With all else real, Y may be right.

    No test on slots could refute a ramp: it is near enough to a constant pilot to fit, at a wrong scale.
    """
    real = ~problem.Y.imag.flatten(1).any(1) & problem.Y.flatten(1).any(1)
    found = (real & has_complex_input(problem)).to(torch.int8) * Reason.REAL_Y
    if problem.X.shape[-1] >= _SHORTEST_RAMP:
        steps = problem.X.real.diff().sign().flatten(1)
        ramp = ~problem.X.imag.flatten(1).any(1) & (steps.sum(1).abs() == steps.shape[1])
        found = found.masked_fill(ramp, Reason.RAMP)
    return found.masked_fill(
        real & has_one_sign(problem.Y) & (problem.Y[0].numel() >= _BY_NO_CHANCE), Reason.MAGNITUDES
    )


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
    seen = matched(row[:, None], X.to(cheapest(X)), phases.to(cheapest(X)), grid)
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
