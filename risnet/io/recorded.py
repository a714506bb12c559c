"""A scenario that replays the true channels of a problem file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from risnet.channels.scenario import PhysicalScenario
from risnet.channels.seeds import Seed
from risnet.core.errors import InputError
from risnet.core.power import mean_power
from risnet.core.problem import GEOMETRY, Design, Problem, Sample, band_of
from risnet.core.trees import select
from risnet.estimators.noise import noise_of
from risnet.io.files import load_problem

_VALIDATION_SHARE = 0.2


def recorded_index(seed: Seed, draws: int) -> int:
    """Which of a file's draws a seed stands for.

    Training cycles through the first four fifths of the draws and validation through the rest.
    The test stream runs through all of them once.
    """
    held_out = math.ceil(_VALIDATION_SHARE * draws)
    if seed.stream == "test" and seed.draw >= draws:
        raise InputError(f"the file has only {draws} draws: ask for no more")
    if seed.stream != "test" and draws < 2:
        raise InputError("training on a file needs at least 2 draws, so that one can be held out")
    first, count = {
        "test": (0, draws),
        "train": (0, draws - held_out),
        "validation": (draws - held_out, held_out),
    }[seed.stream]
    return first + seed.draw % count


@dataclass(frozen=True, kw_only=True)
class RecordedScenario(PhysicalScenario):
    """The file's channels, pilots and phases, under fresh noise."""

    recorded: Sample = field(repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        Y, X = self.recorded.problem[:2]
        if (Y.shape[-2], *X.shape[-2:]) != (self.M, self.K, self.T):
            raise InputError("a file fixes M, K and T")
        if self.band != band_of(self.recorded.problem) or self.comb != 1:
            raise InputError("a file fixes the subcarriers and the pilots on them")

    def _draw(self, seed: Seed) -> Sample:
        index = recorded_index(seed, len(self.recorded.problem.Y))
        return select(self.recorded, slice(index, index + 1))

    def channels(self, seed: Seed) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        problem, truth = self._draw(seed)
        assert isinstance(problem, Problem)
        H_bar = None if problem.H_bar is None else problem.H_bar[0].numpy()
        return H_bar, truth["H_RB"][0].numpy(), truth["H_UR"][0].numpy()

    def _direct(self, seed: Seed, H_RB: np.ndarray, H_UR: np.ndarray) -> np.ndarray | None:
        truth = self._draw(seed).truth
        return truth["H_direct"][0].numpy() if "H_direct" in truth else super()._direct(seed, H_RB, H_UR)

    def _design(self, seed: Seed) -> Design:
        problem = self._draw(seed).problem
        assert isinstance(problem, Problem)
        return Design(problem.X[0].numpy(), None if problem.phases is None else problem.phases[0].numpy())


def file_scenario(
    path: str | Path,
    inverse_noise_db: float | None = None,
    give_H_bar: bool = True,
    names: Mapping[str, str] | None = None,
    ris_shape: tuple[int, int] | None = None,
) -> RecordedScenario:
    """The scenario of a physical problem file with H_RB and H_UR. None keeps the file's SNR.

    `names` and `ris_shape` are as in `load_problem`.
    """
    sample = load_problem(path, torch.complex128, names=names, ris_shape=ris_shape)
    problem = sample.problem
    if not isinstance(problem, Problem) or not {"H_RB", "H_UR"} <= sample.truth.keys():
        raise InputError(
            f"{path} must be a physical problem with the true H_RB and H_UR to serve as a scenario; "
            "`risnet train input=FILE` learns from pilots alone"
        )
    # Every scenario has pilots of unit power, and so have the baselines that bring their own.
    pilot_power = mean_power(problem.X).mean()
    if inverse_noise_db is None:
        inverse_noise_db = float(-10 * (noise_of(problem)[0].mean() / pilot_power).log10())
    sample = sample._replace(problem=problem._replace(X=problem.X / pilot_power.sqrt()))
    (M, T), K = problem.Y.shape[-2:], problem.X.shape[-2]
    return RecordedScenario(
        M=M,
        K=K,
        T=T,
        ris_shape=problem.ris_shape,
        inverse_noise_db=inverse_noise_db,
        recorded=sample,
        give_H_bar=give_H_bar,
        subcarriers=problem.subcarriers,
        carrier_hz=problem.carrier,
        **{name: getattr(problem, name) for name in GEOMETRY},
    )
