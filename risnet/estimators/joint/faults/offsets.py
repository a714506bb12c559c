"""Each user's frequency offset: its pilots turn by a constant angle from slot to slot."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from risnet.core.devices import on_host
from risnet.core.faults import slot_angles, turned
from risnet.core.power import abs2
from risnet.core.significance import by_chance
from risnet.estimators.joint.faults.evidence import Evidence
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.matched import matched

# The search goes to so many turns a block on either side, in so many steps a turn.
_MOST_TURNS, _STEPS = 3, 3
# The longest step by the score, in turns a block. The linearisation ends there.
_TRUST = 0.25
# A user is sought at other offsets while its NMSE is above this.
_LOST = 0.05
# Above this NMSE it has little to lose, and a layer may send it astray so often: rich channels peak low.
_UNKNOWN, _ASTRAY = 0.4, 0.1
# An offset is an alias if it turns one element's phases into another's, with this squared coherence.
_ALIKE = 0.8


def _unambiguous(phases: Tensor, tried: Tensor, time: Tensor) -> Tensor:
    """(B|1, n) which offsets are nearer to zero than to an alias. Under the DFT those shift the elements."""
    energy = abs2(phases).sum(2)[:, None]
    overlaps = abs2(turned(phases[:, :1], tried[:, None] * time) @ phases.mH)
    alias = (overlaps > _ALIKE * energy * energy[..., :1])[..., 1:].any(2) & (tried.abs() * len(time) > 0.5)
    return 2 * tried.abs() < tried.abs().where(alias, torch.inf).amin(1, True)


def jumps(evidence: Evidence) -> Tensor:
    """(B S, K) the further offset at which the leading row's innovation holds a wave of a user, or 0."""
    data, grid, b = evidence.data, evidence.grid, evidence.innovations[:, :1]
    time, grid = slot_angles(b), grid if grid.simultaneous else grid.surface
    if on_host(b) and not bool((evidence.errors > _LOST).any()):
        return torch.zeros_like(evidence.errors)
    if grid.simultaneous:  # Under so few patterns, a fitted wave leaves side lobes at all other offsets.
        b = (data.Z - data.Z @ data.span @ data.span.mH)[:, :1]
    tried = torch.arange(-_MOST_TURNS * _STEPS, _MOST_TURNS * _STEPS + 1).to(time) / (_STEPS * len(time))
    b = b * (grid.per_slice(grid.per_draw(abs2(b).mean(2, True))) + 1e-30).rsqrt()
    peaks = abs2(matched(turned(b, -tried[:, None] * time)[:, None], data.X, data.phases, grid))
    peak, best = (peaks.amax(3) * _unambiguous(data.phases[:: grid.slices], tried, time)[:, None]).max(2)
    # Within half a turn the score leads there, and a wave that is merely misfitted shows there too.
    errors, trials = grid.per_draw(evidence.errors), peaks[0].numel()
    far = ((best - _MOST_TURNS * _STEPS).abs() > _STEPS / 2) & (errors > _LOST)
    bold = (errors > _UNKNOWN) & (not evidence.final) & (peak > by_chance(0.0, trials, _ASTRAY))
    return grid.per_slice(tried[best] * (far & (bold | (peak > by_chance(0.0, trials)))))


class FrequencyOffsets(NamedTuple):
    """The `offsets` (B S, K), in cycles a slot. Their mean and their differences are tested apart."""

    offsets: Tensor

    @classmethod
    def first_guess(cls, X: Tensor) -> Self:
        return cls(torch.zeros_like(X.real[..., 0]))

    def applied(self, X: Tensor, phases: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        return turned(X, self.offsets[..., None] * slot_angles(X)), phases

    def refit(self, evidence: Evidence) -> "FrequencyOffsets":
        time, old, jump = slot_angles(evidence.innovations), self.offsets, jumps(evidence)
        score, information, variance = evidence.of_phases(evidence.signals)
        score, information, variance = score @ time, information @ time**2 + 1e-20, variance @ time**2 + 1e-20
        step, weights = score / information, information * (information / variance)
        seen = old + jump.where(jump != 0, step.clamp(-_TRUST / len(time), _TRUST / len(time)))
        mean = (weights * seen).sum(1, True) / weights.sum(1, True)
        differ = (weights * (seen - mean).square()).sum(1) / 2 > by_chance((old.shape[1] - 1) / 2)
        common = evidence.stays((weights * mean.square()).sum(1) / 2 > by_chance(0.5), old)
        return FrequencyOffsets(seen.where(evidence.stays(differ | jump.any(1), old.diff()), mean * common))
