"""One step of tracking, as a pure function of what the tracker remembers."""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.estimate import Estimate
from risnet.core.problem import Problem
from risnet.core.trees import leaves, select
from risnet.estimators import error_bars
from risnet.estimators.joint.conclusion import by_convention, conclude, reported_noise, rough_nmse
from risnet.estimators.joint.layer import Family, layer, tuning_of
from risnet.estimators.joint.reduction import Units
from risnet.estimators.joint.state import Model, State
from risnet.sites import changes, motion, relinking, window
from risnet.sites.window import Block

_FAMILY = Family(motion.WindowFilter, motion.refit)
# While the window fills, an update does so many blocks' worth of work. A layer costs a few blocks extra.
_WORK, _OVERHEAD = 42, 5
# Once the predicted error falls by less than this share in a block, one layer keeps up.
_STILL_FALLING = 0.85
# A block that was poorly predicted gets more layers, until its misfit and error are near the others'.
_LAG, _MOST_TO_CATCH_UP = 1.8, 3
# The newest block lies at the edge of those that the paths' frequencies were fitted to.
_OPTIMISM = 1.2
# While the paths are still being found, the error bars fall short by this many times the NMSE as well.
_SEARCHING = 8.0


class Memory(NamedTuple):
    """The window's blocks, their common units, its basis (1, M, R), and the state after `layers` layers.

    `errors` (2,) are the NMSE predicted for the two newest blocks, when each was the newest.
    `unforeseen` (3,) are the shares of the last blocks' signal that their predictions missed.
    `link` (1, M, L) stands in for H_bar after the link has changed.
    """

    blocks: list[Block]
    units: Units
    basis: Tensor
    state: State
    layers: int
    errors: Tensor
    unforeseen: Tensor
    link: Tensor | None


class Step(NamedTuple):
    """The newest block's estimate, and whether a user or the link changed with it."""

    memory: Memory | None
    estimate: Estimate
    changed: bool


def _layers(blocks: int, memory: Memory | None, state: State) -> int:
    if memory is not None and int(state.prior.ages.min()) > blocks:
        return 1 + bool(memory.errors[1] < _STILL_FALLING * memory.errors[0])
    return max(2, _WORK // (blocks + _OVERHEAD) - 2 * (blocks == 1))


def _lags(state: State) -> bool:
    """Whether the newest block is still solved less well than the others."""
    return any(bool(x[-1] > _LAG * x.median()) for x in (state.misfit, rough_nmse(state)))


def _estimate(problem: Problem, model: Model, state: State, units: Units, layers: int) -> Estimate:
    """That of the newest block."""
    fit, last = motion.WindowFilter(state.prior, state.seen_var, model.shape), slice(-1, None)
    model, state, T = select(model, last), select(state, last), problem.Y.shape[2]
    model = model._replace(data=window.with_slots(model.data, T))
    pace = tuning_of(state.noise).pace
    channels, predicted = conclude(model, state, units, problem.bs.shape, pace, fit)
    if problem.H_bar is None and model.data.H_bar is not None:
        channels = by_convention(channels)
    noise_var = state.noise * units.Y.square()
    hidden = None if problem.H_bar is None else error_bars.hidden_factors(problem, channels["H_RB"].mean)
    channels, predicted = error_bars.corrected(
        channels, predicted, _OPTIMISM * (1 + _SEARCHING * predicted["cascade"].double()), hidden
    )
    yes = torch.ones_like(state.has_direct)
    return Estimate(channels, yes, layers * yes.long(), ~yes, reported_noise(problem, noise_var), predicted)


def step(
    memory: Memory | None, problem: Problem, number: int, length: int, link: Tensor | None = None
) -> Step | None:
    """Take in block `number`, a problem of one draw, and keep at most `length` blocks.

    None means that the link, or most users, differ from those of `memory`, or that the layers broke down.
    A first block may have a `link` as in `Memory`.
    """
    link = memory.link if memory else link
    block, units = window.block_of(
        problem if link is None else problem._replace(H_bar=link), memory and memory.units
    )
    blocks = [*(memory.blocks if memory else ()), block][-length:]
    basis, shape, changed = memory.basis if memory else block.data.basis, problem.ris_shape, False
    model, state = window.gathered(blocks, basis, shape, number)
    unforeseen = state.noise.new_ones(3)
    if memory is not None:
        fresh, state = state, window.moved_on(model, state, memory.state)
        gone, share = changes.missing_users(model, state, memory.unforeseen)
        unforeseen = torch.cat((memory.unforeseen[1:], share[None]))
        if changed := bool(gone.any()):
            if 2 * int(gone.sum()) > len(gone) or relinking.link_changed(memory.blocks, block):
                return None
            blocks, state = window.without_users(blocks, model, fresh, state, gone)
            model = window.gathered(blocks, basis, shape, number)[0]
        model, state = window.ready(model, state)

    first, planned = memory.layers if memory else 0, _layers(len(blocks), memory, state)
    tuning, count = tuning_of(state.noise), 0
    while count < planned or (count < _MOST_TO_CATCH_UP and _lags(state)):
        state = layer(model, state, tuning, first + count, _FAMILY)
        finite, count = torch.stack([x.sum().isfinite() for x in leaves(state)]).all(), count + 1
        if not bool(finite) or (count == 1 and changes.surprises(model, state)):
            return None
    errors = torch.cat((memory.errors[1:] if memory else state.noise.new_ones(1), rough_nmse(state)[-1:]))
    memory = Memory(blocks, units, model.data.basis[:1], state, first + count, errors, unforeseen, link)
    return Step(memory, _estimate(problem, model, state, units, count), changed)


def restart(memory: Memory | None, problem: Problem, number: int, length: int) -> Step | None:
    """`step` with an empty window. A link that has changed is first estimated from the users of `memory`."""
    link = None
    if (
        memory is not None
        and problem.H_bar is None
        and relinking.link_changed(memory.blocks, window.block_of(problem, memory.units)[0])
    ):
        link = relinking.new_link(memory.state, window.block_of(problem, None)[0], problem.ris_shape)
    return step(None, problem, number, length, link)
