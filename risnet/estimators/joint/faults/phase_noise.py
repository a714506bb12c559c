"""The receiver's phase noise and drift: one phase in each slot, for all users, antennas and subcarriers."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from risnet.core.faults import slot_angles, turned
from risnet.core.power import abs2
from risnet.core.significance import by_chance
from risnet.estimators.joint.faults.evidence import Evidence
from risnet.estimators.joint.grid import Grid

# Its spectrum falls with one of these powers of the frequency: a random walk's, and a drifting offset's.
_SLOPES = (2, 4)
# So many levels are tried: the spectrum meets the noise from the lowest frequency to ten times the highest.
_LEVELS = 24


def _detrended(x: Tensor) -> Tensor:
    """x (B, T) without its mean, which is the channels', and its slope, which is a frequency offset."""
    time = slot_angles(x)
    return x - x.mean(1, True) - (x @ time / (time @ time + 1e-30))[:, None] * time


class PhaseNoise(NamedTuple):
    """The `track` (B S, T), in radians."""

    track: Tensor

    @classmethod
    def first_guess(cls, X: Tensor) -> Self:
        return cls(torch.zeros_like(X.real[:, 0]))

    def applied(self, X: Tensor, phases: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        return turned(X, self.track[:, None]), phases

    def refit(self, evidence: Evidence) -> "PhaseNoise":
        """A Wiener filter over the cosines of the block, under the likeliest spectrum."""
        score, information, variance = (x[:, 0] for x in evidence.of_phases(evidence.signals.sum(2, True)))
        # One filter serves all slots, so those that say more than the mean are weighted down.
        weights, T = information.maximum(information.mean(1, True)) + 1e-20, score.shape[1]
        seen, noise = _detrended(self.track + score / weights), (variance / weights / weights).mean(1, True)
        cosines = torch.fft.rfft(torch.cat((seen, seen.flip(1)), 1), norm="ortho")
        corners = torch.logspace(0, math.log10(10 * T), _LEVELS, dtype=seen.dtype, device=seen.device)
        corners = corners[:, None] / torch.arange(T + 1, device=seen.device).clamp(min=1)
        ratios = torch.cat([corners**slope for slope in _SLOPES])
        gains = ratios / (1 + ratios)
        odds, best = ((abs2(cosines) / (noise + 1e-20) @ gains.mT - ratios.log1p().sum(1)) / 2).max(1)
        track = _detrended(torch.fft.irfft(cosines * gains[best], 2 * T, norm="ortho")[:, :T])
        return PhaseNoise(track * evidence.stays(odds > by_chance(0.0), self.track))
