"""One step of tracking, as a pure function of what the tracker remembers."""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.estimate import Estimate
from risnet.core.problem import Problem
from risnet.core.trees import leaves, select
from risnet.estimators.error_bars import UNTESTED
from risnet.estimators.held_out import REFUTED, Validation, held_slots
from risnet.estimators.joint import engine
from risnet.estimators.joint.engine import Block, Model, State, Tuning, Units, rough_nmse
from risnet.sites import changes, oscillator, window

# The layers of an update until all users have filled the window. After that one keeps up.
_FILLING_LAYERS = 5
# A block that was poorly predicted gets more layers, until its misfit and error are near the others'.
_LAG, _MOST_TO_CATCH_UP = 1.8, 3

# The solver's steps in a layer without the held-out slots, and in the one that admits them.
_STEPS, _ADMITTING_STEPS = 6, 3


class Memory(NamedTuple):
    """The window's blocks, their common units, its basis (1, M, R), and the state after `layers` layers.

    `link` (1, M, L) stands in for H_bar. Only a file of version 1 can have one.
    """

    blocks: list[Block]
    units: Units
    basis: Tensor
    state: State
    layers: int
    link: Tensor | None


class Step(NamedTuple):
    """The newest block's estimate, and whether a user or the link changed with it."""

    memory: Memory | None
    estimate: Estimate
    changed: bool


def _lags(state: State) -> bool:
    """Whether the newest block is still solved less well than the others."""
    return any(bool(x[-1] > _LAG * x.median()) for x in (state.misfit, rough_nmse(state)))


def _estimate(problem: Problem, model: Model, state: State, units: Units, test: Validation) -> Estimate:
    """That of the newest block."""
    model, state = select(model, slice(-1, None)), select(state, slice(-1, None))
    data = engine.with_slots(model.data, problem.Y.shape[2])
    model = model._replace(data=data, patterns=engine.Patterns.of(data.phases))
    found = engine.conclude(problem, model, state, units, Tuning.untrained(state.misfit))
    return engine.with_test(problem, found, test, torch.zeros_like(model.data.rough))


def _with_distortions(model: Model, state: State) -> State:
    """`state` with the distortions that are significant, or with no such parts if none is."""
    parts = engine.refitted(model, state, final=True)
    return state._replace(distortions=parts if any(bool(x.any()) for x in leaves(parts)) else {})


def step(memory: Memory | None, problem: Problem, number: int, length: int, mend: bool) -> Step | None:
    """Take in block `number`, a problem of one draw, and keep at most `length` blocks.

    None means that the link, or most users, differ from those of `memory`, or that the layers broke down.
    """
    link = memory.link if memory else None
    block, units = engine.block_of(
        problem if link is None else problem._replace(H_bar=link), memory and memory.units, mend
    )
    blocks = [*(memory.blocks if memory else ()), block][-length:]
    basis, shape, changed = memory.basis if memory else block.data.basis, problem.ris_shape, False
    model, state = engine.gathered(blocks, basis, shape, number)
    given = model.data.X[-1:]
    if memory is not None:
        fresh, state = state, window.moved_on(model, state, memory.state)
        if mend:
            model = oscillator.into_pilots(model, oscillator.against_prediction(model, state))
            blocks = window.with_pilots(blocks, model)
        gone = changes.missing_users(model, state)
        if changed := bool(gone.any()):
            if 2 * int(gone.sum()) > len(gone) or changes.link_changed(memory.blocks, block):
                return None
            blocks, state = window.without_users(blocks, model, fresh, state, gone)
            model = engine.gathered(blocks, basis, shape, number)[0]
        state = window.with_blind_probes(model, state)

    # A distortion counts from a block's middle, which padding would move.
    alike = len({block.data.X.shape[2] for block in blocks}) == 1
    state = state if alike else state._replace(distortions={})
    filling = int(state.prior.ages.min()) <= len(blocks)
    planned = _FILLING_LAYERS if filling else _MOST_TO_CATCH_UP if state.distortions else 1
    tuning, first, count = Tuning.untrained(state.misfit), memory.layers if memory else 0, 0
    held = torch.zeros_like(model.kept)
    held[-1:] = held_slots(model.data.phases[-1:], model.kept[-1:])
    tested, judged_after = bool(held.any()), planned if state.distortions else 1
    while count < planned or (count < _MOST_TO_CATCH_UP and _lags(state)):
        steps = _STEPS if tested and planned == 1 and count == 0 else tuning.solver_steps
        trial = model._replace(kept=model.kept & ~held)
        state = engine.layer(trial, state, tuning._replace(solver_steps=steps), first + count)
        count += 1
        if not bool(state.is_finite()) or (count == judged_after and changes.surprises(model, state)):
            return None
        if filling and mend:
            turns = oscillator.between_blocks(state)
            model, state = oscillator.into_pilots(model, turns), oscillator.out_of_users(model, state, turns)
    test = Validation.untested(torch.full_like(units.Y, UNTESTED))
    if tested:
        test = engine.validated(model._replace(kept=model.kept & ~held), state)
        # The window was tested before, so few slots need no margin. One short layer takes out no excess.
        test = test._replace(factor=test.ratio)
        state = engine.layer(
            model, state, tuning._replace(solver_steps=_ADMITTING_STEPS, refits=0), first + count
        )
        if not bool(state.is_finite()):
            return None
    if mend and alike and (state.distortions or number % length == 0 or bool(test.ratio > REFUTED)):
        state = _with_distortions(model, state)
    memory = Memory(
        window.with_pilots(blocks, model), units, model.data.basis[:1], state, first + count, link
    )
    back = (model.data.X.conj() * given)[-1].sum().sgn().expand(len(blocks))
    model, state = oscillator.into_pilots(model, back), oscillator.out_of_users(model, state, back)
    estimate = _estimate(problem, model, state, units, test)
    return Step(memory, estimate._replace(iterations=count * estimate.iterations), changed)
