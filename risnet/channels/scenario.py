"""What all channel models share: seeding, pilots, noise and batching."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from risnet.channels.dataset import Draws
from risnet.channels.radio import Radio, RadioOptions
from risnet.channels.seeds import Seed, Stream, stack
from risnet.core.arrays import HALF_WAVELENGTH, Array
from risnet.core.band import Band, places_of
from risnet.core.errors import InputError, check_choice, check_count, check_flags, check_number, check_shape
from risnet.core.limits import check_size
from risnet.core.phases import PATTERNS, dft_columns, draw_phases
from risnet.core.problem import (
    GEOMETRY,
    Design,
    Problem,
    Sample,
    Spacing,
    check_geometry,
    check_link_or_phases,
)
from risnet.core.sampling import complex_normal

# Of a wideband Rayleigh channel.
_PATHS = 8


def _stack_given(arrays: list[np.ndarray | None]) -> Tensor | None:
    given = [array for array in arrays if array is not None]
    return stack(given) if given else None


@dataclass(frozen=True, kw_only=True)
class Scenario(ABC):
    """A distribution of problems with unit-power Gaussian pilots, and their true channels.

    A subclass is a frozen dataclass that implements `draw`; `PhysicalScenario` asks for less. Its fields
    are what a sweep can vary.

    Attributes:
        M, K, T: antennas, users and pilot slots.
        ris_shape: (L1, L2).
        inverse_noise_db: -10 log10 of the noise variance, which is the axis of the paper's figures and what
            training varies. inf means no noise.
    """

    M: int
    K: int
    T: int
    ris_shape: tuple[int, int]
    inverse_noise_db: float

    def __post_init__(self) -> None:
        self._counts("M", "K", "T")
        object.__setattr__(self, "ris_shape", check_shape("scenario.ris_shape", self.ris_shape))
        check_number("scenario.inverse_noise_db", self.inverse_noise_db, -300, math.inf, "[]")

    def _counts(self, *names: str, least: int = 1) -> None:
        """Check those fields, and keep them as ints."""
        for name in names:
            object.__setattr__(self, name, check_count(f"scenario.{name}", getattr(self, name), least))

    @property
    def L(self) -> int:
        """The number of RIS elements."""
        return self.ris_shape[0] * self.ris_shape[1]

    @property
    def band(self) -> Band | None:
        """The subcarriers' offsets in Hz, if the problems are wideband."""
        return None

    @property
    def F(self) -> int:
        return len(self.band or (0,))

    @property
    def _subcarrier_axis(self) -> tuple[int, ...]:
        return () if self.band is None else (self.F,)

    @property
    def noise_var(self) -> float:
        """The noise variance per complex entry of Y, linear."""
        return 10 ** (-self.inverse_noise_db / 10)

    def sample(
        self, draws: int, seed: int = 0, first: int = 0, stream: Stream = "test", design: Design | None = None
    ) -> Sample:
        """A `Sample` in complex128. A draw is the same in whatever batch it is asked for.

        Args:
            draws, first: how many draws, and the number of the first.
            seed: picks the sequence of draws.
            stream: "train", "validation" or "test", which share no draw.
            design: replaces the pilots and the RIS patterns, and keeps the channels and the noise.
        """
        self.check_draws(draws)
        seed = check_count("seed", seed, least=0)
        return self.draw([Seed(seed, stream, first + i) for i in range(int(draws))], design)

    def dataset(self, draws: int, seed: int = 0, stream: Stream = "test") -> Dataset[Sample]:
        """A map-style `Dataset`, whose items a `DataLoader` collates into a `Sample`.

        Args:
            draws, seed, stream: as in `sample`. The draws are made one by one, on demand.
        """
        self.sample(1, seed, stream=stream)
        return Draws(partial(self.sample, 1, seed, stream=stream), check_count("draws", draws))

    def check_draws(self, draws: int) -> None:
        """Refuse a count that is no count, or whose sample would pass the size limit."""
        check_size("the simulation", 16 * self.entries(check_count("draws", draws)))

    def for_batch(self, seed: Seed) -> Self:
        """The scenario of one training batch. A family of several sizes picks one here."""
        return self

    def bound(self) -> dict[str, float]:
        """The least error of each channel that theory gives, linear. Empty if there is no such bound."""
        return {}

    def entries(self, draws: int) -> int:
        """About how many complex numbers a sample of so many draws holds."""
        return draws * self.F * (self.M + self.K) * (2 * self.T + 2 * self.L)

    def _pilots(self, seed: Seed) -> np.ndarray:
        return complex_normal(seed.generator("pilots"), self.T, self.K, *self._subcarrier_axis).T

    def _noise(self, seeds: list[Seed]) -> Tensor:
        shape = (self.T, self.M, *self._subcarrier_axis)
        unit = stack([complex_normal(seed.generator("noise"), *shape).T for seed in seeds])
        return unit * math.sqrt(self.noise_var)

    @abstractmethod
    def draw(self, seeds: list[Seed], design: Design | None) -> Sample:
        """One draw for each seed, in complex128. All randomness must come from `seed.generator`."""


@dataclass(frozen=True, kw_only=True)
class PhysicalScenario(Scenario, RadioOptions):
    """A scenario of physical problems, with options for hardware faults. A subclass implements `channels`.

    Attributes:
        phases: "constant", "random", "dft", "on_off", or "quantised" to `phase_bits` bits.
        rounds: each pattern is held for K slots, in which the users send the rows of a DFT matrix.
        bs_shape, bs_spacing, ris_spacing: the arrays `bs` and `ris`. A `bs_shape` of None is a line.
        direct_db: adds a Rayleigh direct path to Y, this much stronger than each user's reflection
            under random phases. The problem does not tell of it.
        give_H_bar: false leaves H_bar out of the problem.
        sequence: None draws everything afresh. With "site" all draws of a seed share the first one's H_bar.
            With "motion" they also share its users, who move on by `block_s` seconds from draw to draw.
        subcarriers: makes it wideband: so many across `bandwidth_hz`, or a list of their offsets in Hz.
        carrier_hz: adds beam squint. The arrays' spacings are in its wavelengths.
        delay_spread_ns: the mean of the exponential delays, where the scenario has none of its own.
        comb: user k sends on every so many-th subcarrier from the k-th, with that many times the power.
    """

    phases: str = "constant"
    phase_bits: int = 2
    rounds: bool = False
    bs_shape: tuple[int, int] | None = None
    bs_spacing: Spacing = HALF_WAVELENGTH
    ris_spacing: Spacing = HALF_WAVELENGTH
    direct_db: float | None = None
    give_H_bar: bool = True
    sequence: str | None = None
    block_s: float = 0.01
    subcarriers: int | Collection[float] | None = None
    bandwidth_hz: float = 40e6
    carrier_hz: float | None = None
    delay_spread_ns: float = 50.0
    comb: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scenario.phases", self.phases, PATTERNS)
        self._counts("phase_bits")
        if self.phase_bits > 32:
            raise InputError(f"scenario.phase_bits must be at most 32, not {self.phase_bits}")
        for name, value in check_geometry(self.M, self._geometry, "scenario.").items():
            object.__setattr__(self, name, value)
        if self.direct_db is not None:
            check_number("scenario.direct_db", self.direct_db, -200, 200)
        check_flags(give_H_bar=self.give_H_bar, rounds=self.rounds)
        check_choice("scenario.sequence", self.sequence, (None, "site", "motion"))
        check_number("scenario.block_s", self.block_s)
        self._check_band()
        Radio.of(self)

    def _check_band(self) -> None:
        check_number("scenario.bandwidth_hz", self.bandwidth_hz, ends="()")
        check_number("scenario.delay_spread_ns", self.delay_spread_ns)
        self._counts("comb")
        if (
            isinstance(self.subcarriers, Collection)
            and not isinstance(self.subcarriers, str)
            and len(self.subcarriers)
        ):
            offsets = [
                check_number("scenario.subcarriers", x, -math.inf, ends="()") for x in self.subcarriers
            ]
            places_of(offsets)
            object.__setattr__(self, "subcarriers", tuple(offsets))
        elif self.subcarriers is not None:
            self._counts("subcarriers")
            check_size("a band of so many subcarriers", 1024.0 * self.subcarriers, "use fewer")  # type: ignore[operator]
        if self.comb > self.F:
            raise InputError(f"scenario.comb is {self.comb}, and needs at least as many scenario.subcarriers")
        if self.carrier_hz is not None:
            check_number("scenario.carrier_hz", self.carrier_hz, max(map(abs, self.band or (0,))), ends="()")

    @property
    def band(self) -> Band | None:
        if not isinstance(F := self.subcarriers, int):
            return None if F is None else tuple(F)
        return tuple((index - F // 2) * self.bandwidth_hz / F for index in range(F))

    def delayed(self, seconds: np.ndarray) -> np.ndarray:
        """(F, ...) exp(-2πj offset delay) for delays of `seconds` (...). Without subcarriers it is ones."""
        return np.exp(-2j * np.pi * np.multiply.outer(self.band or 0.0, seconds))

    def squinted(self, cosines: np.ndarray) -> np.ndarray:
        """(F|1, ...) direction cosines (...) times each frequency over the carrier's; or as they are."""
        if self.band is None:
            return cosines
        return np.multiply.outer(
            [1.0] if self.carrier_hz is None else 1 + np.divide(self.band, self.carrier_hz), cosines
        )

    def random_delays(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        """Seconds, of which the first along the last axis is zero."""
        return rng.exponential(1e-9 * self.delay_spread_ns, shape) * (np.arange(shape[-1]) > 0)

    def rayleigh(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        """Entries of unit power from `rng`, in that `shape`. Over a band, (F, ...) sums of a few paths."""
        if self.band is None:
            return complex_normal(rng, *shape)
        paths = complex_normal(rng, _PATHS, *shape) / _PATHS**0.5
        return np.tensordot(self.delayed(self.random_delays(rng, _PATHS)), paths, 1)

    @property
    def _geometry(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in GEOMETRY}

    @property
    def bs(self) -> Array:
        """The base station's `Array`."""
        return Array(self.bs_shape or self.M, self.bs_spacing)

    @property
    def ris(self) -> Array:
        """The surface's `Array`."""
        return Array(self.ris_shape, self.ris_spacing)

    @abstractmethod
    def channels(self, seed: Seed) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        """H_bar (M, L) or None, H_RB (M, L) and H_UR (L, K) of one draw, from `seed.generator` alone.

        With subcarriers, each has a first axis F, or 1 if it is flat. `delayed` and `squinted` give that.
        """

    def moving_users(self, seed: Seed, seconds: float) -> np.ndarray:
        """The H_UR of `channels(seed)`, that many seconds later. Only `sequence="motion"` needs it."""
        raise InputError(
            f"scenario.sequence=motion needs users who move, which {type(self).__name__} has not"
        )

    def _block(self, seed: Seed) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        """`channels`, with what `sequence` makes last taken from the first draw."""
        H_bar, H_RB, H_UR = self.channels(seed)
        if self.sequence is None:
            return H_bar, H_RB, H_UR
        first = seed._replace(draw=0)
        slow, whole, _ = self.channels(first)
        if self.sequence == "motion":
            H_UR = self.moving_users(first, seed.draw * self.block_s)
        return slow, whole if slow is None or H_bar is None else H_RB - H_bar + slow, H_UR

    def _direct(self, seed: Seed, H_RB: np.ndarray, H_UR: np.ndarray) -> np.ndarray | None:
        """H_direct (M, K), if there is one."""
        if self.direct_db is None:
            return None
        return self.rayleigh(seed.generator("direct"), self.M, self.K) * np.sqrt(
            self._direct_power(H_RB, H_UR)
        )

    def _direct_power(self, H_RB: np.ndarray, H_UR: np.ndarray) -> np.ndarray:
        """(K,) what `direct_db` asks of each user's entries."""
        reflected = np.mean(np.abs(H_RB) ** 2, -2, keepdims=True) @ np.abs(H_UR) ** 2
        return reflected.reshape(-1, self.K).mean(0) * 10 ** ((self.direct_db or 0) / 10)

    def _design(self, seed: Seed) -> Design:
        phases = draw_phases(self.phases, self.L, self.T, self.phase_bits, seed.generator("phases"))
        X = self._pilots(seed)
        if self.rounds:
            slots = np.arange(self.T)
            X = np.broadcast_to(dft_columns(self.K, slots % self.K), X.shape).copy()
            phases = None if phases is None else phases[:, slots // self.K]
        if self.band is not None:
            own = (np.array(places_of(self.band))[:, None] - np.arange(self.K)) % self.comb == 0
            X = X * own[..., None] * self.comb**0.5
        return Design(X, phases)

    def _one(self, seed: Seed, design: Design) -> tuple[np.ndarray | None, ...]:
        """Y, X, H_bar, the phases, H_RB, H_UR and H_direct. Over a band, each has a first axis."""
        given: list[Any] = [None if x is None else np.asarray(x) for x in (*self._block(seed), *design)]
        (H_bar, H_RB, H_UR, X, phases), radio = given, Radio.of(self)
        H_bar, first = H_bar if self.give_H_bar else None, seed._replace(draw=0) if self.sequence else seed
        if self.band is not None:
            if any(x is not None and (x.ndim != 3 or len(x) not in (1, self.F)) for x in (H_bar, H_RB, H_UR)):
                raise InputError(
                    f"with scenario.subcarriers, {type(self).__name__}.channels must give them an axis"
                )
            X, phases = (x[None] if x is not None and x.ndim == 2 else x for x in (X, phases))
        (gains, alive), jump = radio.gains(first, self.M, self.L), radio.jump(seed)
        direct, sent = self._direct(seed, H_RB, H_UR), radio.sent(X, seed, first)
        H_RB, H_UR, direct = H_RB * gains, H_UR * jump, None if direct is None else direct * jump * alive
        applied = 1 if phases is None else radio.applied(phases, self.phase_bits, first)
        reflection = H_RB @ (applied * (H_UR @ sent))
        Y = reflection + self._noise([seed])[0].numpy() + (0 if direct is None else direct @ sent)
        Y = radio.received(Y, reflection, self.bs, seed, first) * alive
        return Y, X, None if H_bar is None else H_bar * gains, phases, H_RB, H_UR, direct

    def draw(self, seeds: list[Seed], design: Design | None) -> Sample:
        drawn = [self._one(seed, design or self._design(seed)) for seed in seeds]
        Y, X, H_bar, phases, *channels = (_stack_given([*x]) for x in zip(*drawn, strict=True))
        assert Y is not None and X is not None
        if design is not None:  # All draws share it.
            X, phases = X[:1], None if phases is None else phases[:1]
        check_link_or_phases(H_bar, phases)
        truth = {
            name: x for name, x in zip(("H_RB", "H_UR", "H_direct"), channels, strict=True) if x is not None
        }
        noise_var = torch.full((len(seeds),), self.noise_var, dtype=torch.float64)
        named: dict[str, Any] = self._geometry | {
            "subcarriers": self.band,
            "carrier": self.band and self.carrier_hz,
        }
        return Sample(Problem(Y, X, H_bar, self.ris_shape, noise_var, phases, **named), truth)
