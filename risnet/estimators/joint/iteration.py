"""The layers in order: first without the held-out slots, then their test, and then with all slots."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risnet.core.metrics import cascade_nmse
from risnet.core.problem import Problem, sizes_of
from risnet.core.trees import where
from risnet.estimators.base import advanced
from risnet.estimators.error_bars import UNTESTED
from risnet.estimators.held_out import REFUTED, Validation, held_slots
from risnet.estimators.joint.closing import closed
from risnet.estimators.joint.conclusion import rough_nmse
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.layer import layer
from risnet.estimators.joint.state import Model, State, is_small
from risnet.estimators.joint.tuning import Tuning
from risnet.estimators.joint.validation import concluded, validated, with_noise

# A schedule repeats the one before its last `_CLOSING` while that lowers the error by `_SLOW` tol / sqrt(L).
# A larger surface has more waves to find, and finds one a layer.
_CLOSING, _SLOW = 2, 15.0
# The held-out slots are admitted once the stopping rule holds for this many times tol, or else for the last
# layers. Fewer layers than so many before those are not worth a test.
_NEARLY, _ADMITTED, _TESTED = 6.0, 2, 3
# Admitting them moves the estimate by itself, so the rule then holds for this many times tol. A band
# gains in small steps for longer, and would stop too soon.
_ON_ADMISSION = 3.0
# Closing layers go on from where the others stop, so the rule then holds for so many times tol, or fewer over
# a band. The test comes no sooner: a fit that still expects a large error passes it, whatever is wrong.
_BEFORE_CLOSING, _BAND_BEFORE_CLOSING = 4.5, 3.0
# They do not while the first row's diffuse power rises, and is above this share of its power.
_UNEVEN = 0.05
# A fit with a held-out ratio above this is often on a plateau, and must meet tol over `_PATIENCE`.
_OVERFITTED, _PATIENCE = 1.5, 4.0
# Until its test, a draw's rows are coupled as for this NMSE. Early errors pass too soon to repay more rows.
_HOPED = 0.005
# So many first layers take most of the solver's steps. Frugal ones refit twice, and couple fewer rows.
_ROUGH_LAYERS = 5
# From this K L T on, products take enough of the time for frugal layers to repay their loss of 0.2 dB.
_COSTLY = 2**19
# Their solver stops after a step of this size for each slot. The degrees of freedom grow with those.
_NEGLIGIBLE = 0.006


class Course(NamedTuple):
    """Each layer's numbers, the most layers, and the stopping rule's `tol`, which is 0 for none.

    Attributes:
        closing: the numbers of the closing layers, and last those of the conclusion, if there are any.
        guarded: whether those are undone where they stray. Training must feel that instead.
    """

    tunings: list[Tuning]
    layers: int
    tol: float
    scheduled: bool
    nearly: float = _NEARLY
    frugal: bool = False
    closing: tuple[Tuning, ...] = ()
    guarded: bool = False

    @property
    def conclusion(self) -> Tuning:
        return self.closing[-1] if self.closing else self.tunings[-1].plain()

    def closed_by(self, closing: list[Tuning], guarded: bool) -> "Course":
        """With the `Closing.tunings` in place of its last layers."""
        return self._replace(
            tunings=self.tunings[: 1 - len(closing)], closing=tuple(closing), guarded=guarded
        )

    def for_size(self, problem: Problem, grid: Grid) -> "Course":
        """A large block's layers are `frugal`: they leave weak rows uncoupled, and the solver stops early.

        A fixed depth asks for whole layers, and a schedule's numbers are fitted to them.
        """
        _, L, K, T = sizes_of(problem)
        if self.tol == 0 or self.scheduled or grid.slices > 1 or is_small(K, L) or K * L * T < _COSTLY:
            return self
        tunings = [
            x._replace(negligible=_NEGLIGIBLE * T, refits=1 + (index < _ROUGH_LAYERS))
            for index, x in enumerate(self.tunings)
        ]
        closing = tuple(x._replace(negligible=_NEGLIGIBLE * T) for x in self.closing)
        return self._replace(tunings=tunings, closing=closing, frugal=True)

    def patient(self) -> "Course":
        """For a radio with faults, whose parts and channels settle together, and so more slowly."""
        tunings = [
            x._replace(solver_steps=x.solver_steps * (2 if self.scheduled else 3) // 2) for x in self.tunings
        ]
        return self._replace(tunings=tunings, tol=self.tol / 2, nearly=self.nearly / 3)

    def steps(self) -> list[tuple[int, bool]]:
        """The layers in order: each one's index, and whether the stopping rule decides who runs it."""
        if not self.scheduled:  # The rule compares states that are two layers apart.
            return [(index, index >= 2 and self.tol > 0) for index in range(len(self.tunings))]
        fixed = [(index, False) for index in range(len(self.tunings))]
        if self.tol == 0 or len(fixed) <= _CLOSING:
            return fixed
        repeats = [(len(fixed) - _CLOSING - 1, True)] * (self.layers - len(fixed))
        return [*fixed[:-_CLOSING], *repeats, *fixed[-_CLOSING:]]


class Run(NamedTuple):
    """The last `state`, the same once it is `closed`, the `test`, and (B,) the fields of `Estimate`.

    Attributes:
        strayed: (B,) whether the closing layers went so far that they were undone.
    """

    state: State
    closed: State
    strayed: Tensor
    test: Validation
    converged: Tensor
    iterations: Tensor
    diverged: Tensor


@torch.no_grad()
def _distance(other: State, state: State, grid: Grid) -> Tensor:
    """(B,) the NMSE of the `other` cascade against that of `state`, over the error that `state` predicts."""
    (other_U, other_G), (U, G) = other.channels, state.channels
    other_H, other_U, H, U = (x.unflatten(0, (-1, grid.slices)) for x in (other_G, other_U.mT, G, U.mT))
    return cascade_nmse(other_H, other_U, H, U, wideband=True) / rough_nmse(state, grid)[:: grid.slices]


@torch.no_grad()
def _pace(old: State, new: State, grid: Grid) -> Tensor:
    """(26): (B,) the tol at which the rule holds, over two layers: the waves can flicker between two sets."""
    error, before = (rough_nmse(x, grid)[:: grid.slices] for x in (new, old))
    return _distance(old, new, grid).maximum((before - error).abs() / 2 / error)


@torch.no_grad()
def _takes_up_gains(model: Model, old: State, new: State) -> Tensor:
    """(B,) whether the first row's diffuse power is large and rising, as under uncalibrated elements.

    Their gains pass from the users to that row over many layers, each of which gains little.
    """
    before, now = (x.prior.spectrum[:, new.U_var.shape[1]].mean(1) for x in (old, new))
    return now > before.maximum(_UNEVEN * model.grid.per_draw(model.data.row_powers[:, 0]))


def _lenience(
    model: Model, course: Course, old: State, new: State, test: Validation, jolted: Tensor
) -> Tensor:
    """(B,) the multiple of tol for which the rule must hold. `jolted` draws have just taken in all slots."""
    band = model.grid.simultaneous
    if course.closing:
        usual = _BAND_BEFORE_CLOSING if band else _BEFORE_CLOSING
        lenience = torch.where(_takes_up_gains(model, old, new), 1.0, usual)
    else:
        lenience = torch.where(jolted & (test.ratio > 0), 1.0 if band else _ON_ADMISSION, 1.0)
    return lenience.masked_fill(test.ratio > _OVERFITTED, 1 / _PATIENCE)


@torch.no_grad()
def _slowed(old: State, new: State, tol: float) -> Tensor:
    """(B,) whether a layer gained too little to be repeated, so that the schedule goes on to its end."""
    return ~(rough_nmse(new) < (1 - _SLOW * tol / new.mean.shape[2] ** 0.5) * rough_nmse(old))


def iterated(model: Model, state: State, course: Course, record: Callable[[State], Any] | None = None) -> Run:
    """Run the `course` from `state`. `record` is given the state after each step, even if no draw ran it."""
    grid, heard, steps, tol = model.grid, model.kept, course.steps(), course.tol
    held = held_slots(
        model.data.phases[:: grid.slices], grid.per_draw(heard.double()) > 0, 1 if grid.slices > 3 else 2
    )
    least = 1 if course.closing else _ADMITTED
    last = len(steps) - least
    # A draw that `waits` is not tested yet, and one that `rests` sits out the layers that are optional.
    waits, held = held.any(1) & (last >= _TESTED), grid.per_slice(held)
    rests = diverged = torch.zeros_like(waits)
    test, iterations = (
        Validation.untested(torch.full_like(waits, UNTESTED, dtype=torch.float64)),
        torch.zeros_like(waits, dtype=torch.int64),
    )
    recent, admitted = deque([state] * 2, maxlen=2), iterations
    # A draw without a test has no moment at which its error is known, so all its rows are coupled.
    nmse = torch.where(waits, _HOPED, torch.inf)
    for place, (index, optional) in enumerate(steps):
        due = waits & (place == last)
        if optional and course.scheduled:
            rests = rests | _slowed(recent[1], state, tol)
            due = due | (waits & rests)
        elif optional:
            pace = _pace(recent[0], state, grid)
            allowed = tol * _lenience(model, course, recent[0], state, test, admitted == least)
            rests = rests | ((admitted >= least) & (pace < allowed))
            due = due | (waits & (pace < course.nearly * tol))
        if tests := (optional or place == last) and bool(due.any()):
            test, waits = where(due, validated(model, state), test), waits & ~due
            state, rests = with_noise(model, state, test.noise * due), rests & ~(due & (test.ratio > REFUTED))
            nmse = nmse.maximum(rough_nmse(state).detach() * due) if course.frugal else nmse
        if course.frugal and (tests or place in (0, _ROUGH_LAYERS)):
            model = model.coupling(nmse, place < _ROUGH_LAYERS)
        model = model._replace(kept=heard & ~(held & grid.per_slice(waits)[:, None]))
        running = ~(diverged | rests & optional)
        step = partial(layer, tuning=course.tunings[index], index=index)
        if (proposal := advanced(step, model, state, running if optional else None)) is not state:
            finite = proposal.is_finite()
            recent.append(state)
            state, diverged = where(running & finite, proposal, state), diverged | (running & ~finite)
            iterations, admitted = iterations + running, admitted + (running & ~waits)
        elif not course.scheduled and record is None:
            break
        if record is not None:
            record(state)
    if tol > 0 and not course.closing:
        rests = rests | (
            _slowed(recent[1], state, tol) if course.scheduled else _pace(recent[0], state, grid) < tol
        )
    final = state
    for final in closed(model._replace(kept=heard), state, course.closing[:-1]) if course.closing else ():
        iterations = iterations + 1
        if record is not None:
            record(final)
    test, strayed = concluded(model, state, test), torch.zeros_like(rests)
    if course.guarded:  # A better estimate lies within the error of the one before.
        strayed = _distance(final, state, grid) > test.factor.clamp(min=1)
        final = final._replace(mean=where(strayed, state.mean, final.mean))
    return Run(state, final, strayed, test, rests & ~diverged, iterations, diverged)
