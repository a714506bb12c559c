"""The faults of a real radio, as options of a scenario. The problem tells of none of them."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from risnet.channels.seeds import Seed
from risnet.core.arrays import Array
from risnet.core.errors import check_count, check_flags, check_number
from risnet.core.sampling import complex_normal

# The amplitude's curve of Abeywickrama, Zhang, Wu and Yuen (IEEE Trans. Commun. 68(9), 2020).
_DIP_ANGLE, _DIP_STEEPNESS = 0.43 * np.pi, 1.6
# The decibels that go with a degree of error: at a state, and in a fixed gain.
_STATE_DB, _GAIN_DB = 4 / 25, 1 / 30
_BURST_DB, _MOST_STATES = 10.0, 256


def _level(signal: np.ndarray, decibels: float) -> float:
    """The amplitude of what is so much stronger than `signal`."""
    return np.sqrt(np.mean(np.abs(signal) ** 2) * 10 ** (decibels / 10))


@dataclass(frozen=True, kw_only=True)
class RadioOptions:
    """The strength of each fault.

    Attributes:
        offset_turns: each user's frequency offset is uniform within so many turns a block.
        phase_noise_deg: the receiver's phase walks by this much rms in each slot.
        phase_jumps: it also starts anew in each draw.
        interference_db: so many `interferers`, from fixed directions, are this much above the reflection.
        dc_offset_db: each antenna adds a constant of this level; over a band, to the middle subcarrier.
        burst_share, lost_share: of the slots, which hold noise 10 dB above the reflection, or are zero.
        amplitude_dip: an element's amplitude falls from 1 by up to this much, depending on its phase.
        state_error_deg: each state of the elements is off by up to this angle, and 4 dB for 25°.
        gain_error_deg: each element and antenna has a fixed error of this angle rms, and 1 dB for 30°.
        dead_share: of the elements and of the antennas.
    """

    offset_turns: float = 0.0
    phase_noise_deg: float = 0.0
    phase_jumps: bool = False
    interference_db: float | None = None
    interferers: int = 2
    dc_offset_db: float | None = None
    burst_share: float = 0.0
    lost_share: float = 0.0
    amplitude_dip: float = 0.0
    state_error_deg: float = 0.0
    gain_error_deg: float = 0.0
    dead_share: float = 0.0


class Radio(RadioOptions):
    """Each method takes one draw's arrays. What lasts from block to block comes from the seed `first`.

    A scenario inherits the options alone, so that its subclasses are free to use these methods' names.
    """

    @classmethod
    def of(cls, options: RadioOptions) -> Self:
        """That of `options`, which are checked."""
        given = {field.name: getattr(options, field.name) for field in fields(cls)}
        check_flags(phase_jumps=options.phase_jumps)
        if options.interference_db is not None:
            given["interferers"] = check_count("scenario.interferers", options.interferers)
        for name, value in given.items():
            if name.endswith("_db") and value is not None:
                check_number(f"scenario.{name}", value, -200, 200)
            elif name.endswith(("_share", "_dip")):
                check_number(f"scenario.{name}", value, 0, 1)
            elif name.endswith(("_deg", "_turns")):
                check_number(f"scenario.{name}", value, 0, 180, "[]")
        return cls(**given)

    def gains(self, first: Seed, M: int, L: int) -> tuple[np.ndarray, np.ndarray]:
        """(M, L) the factors on H_RB, and (M, 1) the antennas that work. One antenna and one element do."""
        rng, errors = first.generator("gains"), []
        for size in M, L:
            degrees, levels = self.gain_error_deg * rng.standard_normal((2, size))
            alive = (chance := rng.random(size)) >= min(self.dead_share, chance.max())
            errors.append(10 ** (_GAIN_DB * levels / 20) * np.exp(1j * np.radians(degrees)) * alive)
        return np.outer(*errors), errors[0][:, None] != 0

    def jump(self, seed: Seed) -> complex:
        """The receiver's mean phase, which the true H_UR and H_direct include."""
        return np.exp(2j * np.pi * seed.generator("oscillator").random()) if self.phase_jumps else 1

    def sent(self, X: np.ndarray, seed: Seed, first: Seed) -> np.ndarray:
        """X (..., K, T) as it is received. The truth holds in the block's middle, at the mean phase."""
        if not (self.offset_turns or self.phase_noise_deg):
            return X
        K, T = X.shape[-2:]
        turns = self.offset_turns * first.generator("offsets").uniform(-1, 1, (K, 1))
        walk = (
            np.radians(self.phase_noise_deg)
            * seed.generator("oscillator").standard_normal(1 + T)[1:].cumsum()
        )
        return X * np.exp(1j * (2 * np.pi * turns * (np.arange(T) - (T - 1) / 2) / T + walk - walk.mean()))

    def applied(self, phases: np.ndarray, bits: int, first: Seed) -> np.ndarray:
        """What elements apply that are set to `phases`, scaled so that its part along those is `phases`."""
        if not (self.amplitude_dip or self.state_error_deg):
            return phases
        angles, states = np.angle(phases), min(2**bits, _MOST_STATES)
        losses, errors = self.state_error_deg * first.generator("states").random((2, states))
        table = 10 ** (-_STATE_DB * losses / 20) * np.exp(1j * np.radians(2 * errors - self.state_error_deg))
        dip = self.amplitude_dip * (1 - ((np.sin(angles - _DIP_ANGLE) + 1) / 2) ** _DIP_STEEPNESS)
        real = phases * (1 - dip) * table[np.round(angles * states / (2 * np.pi)).astype(int) % states]
        return real * np.vdot(phases, phases) / np.vdot(phases, real) if phases.any() else phases

    def received(
        self, Y: np.ndarray, reflection: np.ndarray, bs: Array, seed: Seed, first: Seed
    ) -> np.ndarray:
        """Y (..., M, T) with all that is added to it or lost."""
        (*band, M, T), gaps = Y.shape, seed.generator("gaps")
        if self.interference_db is not None:
            across, up = first.generator("interferers").uniform(-1, 1, (self.interferers, 2)).T
            beams = bs.steering(across, up * np.sqrt(1 - across**2)) * (M / self.interferers) ** 0.5
            waveforms = complex_normal(seed.generator("interference"), *band, self.interferers, T)
            Y = Y + _level(reflection, self.interference_db) * beams @ waveforms
        if self.dc_offset_db is not None:
            middle = (np.arange(band[0]) == band[0] // 2)[:, None, None] if band else 1
            offset = complex_normal(first.generator("dc_offset"), M, 1) * middle
            Y = Y + _level(reflection, self.dc_offset_db) * offset
        loud, lost = gaps.random((2, T))
        if self.burst_share:
            Y = Y + _level(reflection, _BURST_DB) * complex_normal(gaps, *Y.shape) * (loud < self.burst_share)
        return Y * (lost >= min(self.lost_share, lost.max()))
