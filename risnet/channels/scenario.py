"""What all channel models share: seeding, pilots, noise and batching."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.core.errors import InputError, check_choice, check_count, check_number, check_pair
from risnet.core.limits import check_size
from risnet.core.phases import PATTERNS, draw_phases
from risnet.core.problem import Design, Problem, Sample
from risnet.core.sampling import complex_normal

Stream = Literal["test", "train", "validation"]
_STREAMS = ("test", "train", "validation")
_PARTS = ("link", "users", "pilots", "noise", "phases", "level")


class Seed(NamedTuple):
    """Names one draw. Streams are independent, so that no seed trains on a test draw."""

    seed: int
    stream: Stream
    draw: int

    def generator(self, part: str) -> np.random.Generator:
        """A generator per part of the draw, so that changing T or the noise keeps the channels."""
        key = (_STREAMS.index(self.stream), self.draw, _PARTS.index(part))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


def stack(arrays: list[np.ndarray]) -> Tensor:
    """One tensor with a leading axis of draws."""
    return torch.from_numpy(np.ascontiguousarray(np.stack(arrays)))


@dataclass(frozen=True, kw_only=True)
class Scenario(ABC):
    """A distribution of problems with unit-power Gaussian pilots.

    A subclass is a frozen dataclass that implements `draw`; `PhysicalScenario` asks for less. Its fields
    are what a sweep can vary. Training varies `inverse_noise_db`, which is -10 log10 of the noise
    variance, the paper's axis; inf means no noise.
    """

    M: int
    K: int
    T: int
    ris_shape: tuple[int, int]
    inverse_noise_db: float

    def __post_init__(self) -> None:
        for name in ("M", "K", "T"):
            check_count(f"scenario.{name}", getattr(self, name))
        object.__setattr__(self, "ris_shape", check_pair("scenario.ris_shape", self.ris_shape))
        check_number("scenario.inverse_noise_db", self.inverse_noise_db, -300, math.inf, "[]")

    @property
    def L(self) -> int:
        return self.ris_shape[0] * self.ris_shape[1]

    @property
    def noise_var(self) -> float:
        return 10 ** (-self.inverse_noise_db / 10)

    def sample(
        self, draws: int, seed: int = 0, first: int = 0, stream: Stream = "test", design: Design | None = None
    ) -> Sample:
        """Draws `first` to `first + draws - 1` of a seed, in complex128.

        A draw is the same in whatever batch it is asked for. `design` replaces the pilots and the
        RIS patterns, and keeps the channels and the noise.
        """
        self.check_draws(draws)
        check_count("seed", seed, least=0)
        return self.draw([Seed(seed, stream, first + i) for i in range(draws)], design)

    def check_draws(self, draws: int) -> None:
        """Refuse a count that is no count, or whose sample would pass the size limit."""
        check_size("the simulation", 16 * self._entries(check_count("draws", draws)))

    def bound(self) -> dict[str, float]:
        """The least error of each channel that theory gives, linear. Empty if there is no such bound."""
        return {}

    def _entries(self, draws: int) -> int:
        return draws * (self.M + self.K) * (2 * self.T + 2 * self.L)

    def _pilots(self, seed: Seed) -> np.ndarray:
        return complex_normal(seed.generator("pilots"), self.T, self.K).T

    def _noise(self, seeds: list[Seed]) -> Tensor:
        unit = stack([complex_normal(seed.generator("noise"), self.T, self.M).T for seed in seeds])
        return unit * math.sqrt(self.noise_var)

    @abstractmethod
    def draw(self, seeds: list[Seed], design: Design | None) -> Sample:
        """One draw for each seed, in complex128. All randomness must come from `seed.generator`."""


@dataclass(frozen=True, kw_only=True)
class PhysicalScenario(Scenario):
    """A scenario of physical problems. `phases` names a pattern; `phase_bits` serves `quantised`."""

    phases: str = "constant"
    phase_bits: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scenario.phases", self.phases, PATTERNS)
        if check_count("scenario.phase_bits", self.phase_bits) > 32:
            raise InputError(f"scenario.phase_bits must be at most 32, not {self.phase_bits}")

    @abstractmethod
    def channels(self, seed: Seed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """H_bar (M, L), H_RB (M, L) and H_UR (L, K) of one draw."""

    def _design(self, seed: Seed) -> Design:
        phases = draw_phases(self.phases, self.L, self.T, self.phase_bits, seed.generator("phases"))
        return Design(self._pilots(seed), phases)

    def draw(self, seeds: list[Seed], design: Design | None) -> Sample:
        H_bar, H_RB, H_UR = (stack(list(parts)) for parts in zip(*map(self.channels, seeds), strict=True))
        designs = [design] if design is not None else [self._design(seed) for seed in seeds]
        X = stack([one.X.astype(complex) for one in designs])
        patterns = [one.phases.astype(complex) for one in designs if one.phases is not None]
        phases = stack(patterns) if patterns else None
        reflected = H_UR @ X if phases is None else phases * (H_UR @ X)
        Y = H_RB @ reflected + self._noise(seeds)
        noise_var = torch.full((len(seeds),), self.noise_var, dtype=torch.float64)
        return Sample(Problem(Y, X, H_bar, self.ris_shape, noise_var, phases), {"H_RB": H_RB, "H_UR": H_UR})
