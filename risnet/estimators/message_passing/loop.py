"""The unrolled loop: a layer proposes, the controller decides, and finished draws are frozen."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.devices import looks_after
from risnet.core.trees import concatenate, map_tensors, select, where
from risnet.estimators.base import Progress
from risnet.estimators.message_passing.damping import Control
from risnet.estimators.message_passing.layer import layer
from risnet.estimators.message_passing.planes import total, total_by_rows
from risnet.estimators.message_passing.state import Gains, Model, Output, State, Steps

# Normalised channels have entries of order 1. A mean square past this is a blow-up.
_BLOWN_UP = 1e6
# How many numbers `_signals` reports.
SIGNALS = 5


class Status(NamedTuple):
    """Per draw (B,): how the run stands, its cost, and the misfit of its best iterate."""

    running: Tensor
    converged: Tensor
    diverged: Tensor
    iterations: Tensor
    cost: Tensor
    best_misfit: Tensor


class Run(NamedTuple):
    """The whole state of a batch between two layers."""

    state: State
    control: Control
    status: Status
    best: Output
    signals: Tensor

    @staticmethod
    def start(state: State, damping: float | str) -> "Run":
        cost = torch.full_like(state.noise.flatten(), torch.inf)
        flags = [torch.full_like(cost, value, dtype=torch.bool) for value in (True, False, False)]
        status = Status(
            flags[0], flags[1], flags[2], torch.zeros_like(cost, dtype=torch.int64), cost, cost.clone()
        )
        best = map_tensors(torch.clone, state.output._replace(s=torch.zeros_like(state.output.s)))
        return Run(state, Control.start(damping, cost), status, best, cost.new_zeros(len(cost), SIGNALS))


class Proposal(NamedTuple):
    """The run if every draw moves on; (B,) which do, and whose old iterate is their best so far."""

    run: Run
    accepted: Tensor
    improved: Tensor


class Outcome(NamedTuple):
    """What is kept of a finished run."""

    last: Output
    best: Output
    status: Status
    noise: Tensor


def _signals(old: State, new: State, misfit: Tensor, best_misfit: Tensor) -> Tensor:
    """(B, SIGNALS) in about [-1, 1], by which a learned network can slow down before it blows up.

    For G and S: how large the move was, and whether it turned back. Then how far the misfit has risen.
    Like the controller's decisions, they carry no gradient.
    """
    found = []
    for before, after, behind in (
        (old.output.g, new.output.g, new.g_bar),
        (old.output.s, new.output.s, new.s_bar),
    ):
        move, lead = after - before, before - behind
        size = total(move.square()) + 1e-12
        found.append(1 + (size / (total(before.square()) + size)).log().clamp(min=-10) / 4)
        found.append(total(move * lead) * (size * (total(lead.square()) + 1e-12)).rsqrt())
    found.append((misfit / best_misfit).log().clamp(0, 3) / 2)
    return torch.stack(found, 1).nan_to_num(0).detach()


def choose_steps(run: Run, offsets: Tensor | None) -> tuple[Steps, Gains]:
    """The controller's step times the learned factors, capped at 1, and the learned gains."""
    steps, gains = run.control.step.view(-1, 1, 1, 1, 1).expand(-1, 3, -1, -1, -1), Gains()
    if offsets is not None:
        logarithms = offsets[:, 0] + (run.signals[:, :, None] * offsets[:, 1:]).sum(1)
        factors = logarithms.exp()[:, :, None, None, None]
        steps, gains = (steps * factors[:, :3]).clamp(max=1), Gains(*factors[:, 3:].unbind(1))
    first = run.control.first.view(-1, 1, 1, 1, 1)
    return Steps(*(steps * (1 - first) + first).unbind(1)), gains


def propose(model: Model, run: Run, tol: Tensor, offsets: Tensor | None) -> Proposal:
    """One layer and the verdict on it. It has no host synchronisation and no data-dependent branch.

    Args:
        tol: () the stopping tolerance; 0 never stops.
        offsets: one layer of `LearnedOffsets`, (B, 1 + SIGNALS, knobs), or None.
    """
    state, control, status, best, signals = run
    proposal, cost, misfit = layer(model, state, *choose_steps(run, offsets))

    if offsets is not None:
        signals = _signals(state, proposal, misfit, status.best_misfit)

    cost, settled = cost.detach(), tol > 0
    for old, new in (state.output.s, proposal.output.s), (state.output.g, proposal.output.g):
        old, new = old.detach(), new.detach()
        size, change = total_by_rows(old.square()), total_by_rows((new - old).square())
        settled = settled & (change <= tol.square() * size)
        cost = torch.where(change < _BLOWN_UP * old.shape[1] * old.shape[3], cost, torch.inf)
    accepted = status.running & control.accepts(cost)
    converged = accepted & settled
    diverged = status.running & control.at_floor & ~accepted
    improved = status.running & (control.first == 0) & (misfit < status.best_misfit)
    status = Status(
        status.running & ~converged & ~diverged,
        status.converged | converged,
        status.diverged | diverged,
        status.iterations + status.running,
        torch.where(accepted, cost, status.cost),
        torch.where(improved, misfit.detach(), status.best_misfit),
    )
    return Proposal(Run(proposal, control.after(cost, accepted), status, best, signals), accepted, improved)


def advance(model: Model, run: Run, tol: Tensor, offsets: Tensor | None) -> Run:
    """The run after one more layer: `propose`, with its verdict applied by masks."""
    proposed, accepted, improved = propose(model, run, tol, offsets)
    state, best = where(accepted, proposed.state, run.state), where(improved, run.state.output, run.best)
    return proposed._replace(state=state, best=best)


Advance = Callable[[Model, Run, Tensor, Tensor | None], Run]


def _outcome(run: Run) -> Outcome:
    return Outcome(run.state.output, run.best, run.status, run.state.noise)


def unroll(
    step: Advance,
    model: Model,
    run: Run,
    layers: int,
    tol: float,
    offsets: Tensor | None,
    watch: Callable[[Output], None] | None,
    progress: Progress,
) -> Outcome:
    """Apply `step`, which is `advance` in some form, `layers` times.

    Finished draws are frozen, so dropping them from the batch changes no result.

    Args:
        offsets: (B, layers, ...) for `advance`, or None.
        watch: called with each layer's output for all draws, or None.
    """
    draws = model.Y.shape[0]
    tolerance = model.Y.new_full((), tol)
    index = torch.arange(draws, device=model.Y.device)
    dropped: list[tuple[Tensor, Outcome]] = []
    may_drop = tol > 0 and watch is None and not model.Y.is_meta
    left = float(draws)
    for done in range(1, layers + 1):
        run = step(model, run, tolerance, None if offsets is None else offsets[:, done - 1].contiguous())
        if watch is not None:
            watch(run.state.output)
        if not looks_after(done):
            continue
        if may_drop:
            running = int(run.status.running.sum())
            if running == 0:
                break
            # Two draws stay at least: a compiled graph would specialise again for a single one.
            if max(running, 2) < len(index):
                order = run.status.running.argsort(descending=True, stable=True)
                keep, drop = order[: max(running, 2)], order[max(running, 2) :]
                dropped.append((index[drop], select(_outcome(run), drop)))
                model, run, index = select(model, keep), select(run, keep), index[keep]
                offsets = None if offsets is None else offsets[keep]
        remaining = len(index) * (1 - done / layers)
        progress(left - remaining)
        left = remaining
    progress(left)
    if not dropped:
        return _outcome(run)
    indices, outcomes = zip(*dropped, (index, _outcome(run)), strict=True)
    return select(concatenate(outcomes), torch.cat(indices).argsort())
