"""A scenario that replays the true channels of a file."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risnet.channels.scenario import PhysicalScenario
from risnet.channels.seeds import Seed
from risnet.core.errors import Complaints, InputError, MissingError, ResultWarning
from risnet.core.power import abs2, mean_power
from risnet.core.problem import BAND, GEOMETRY, Design, Problem, Sample
from risnet.estimators.noise import noise_of
from risnet.io.assemble import KEYS, check_values
from risnet.io.files import load_problem, read_versioned, without_stray_band
from risnet.io.laid_out import laid_out
from risnet.io.named import geometry_of, per_draw

_VALIDATION_SHARE = 0.2
_CHANNELS = ("H_RB", "H_UR", "H_bar", "H_direct", "true_H_direct")
# Per entry of Y, for channels that come without a noise.
_USUAL_SNR_DB = 15.0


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
    """A file's channels under fresh noise, with its pilots and phases or with the scenario's.

    Attributes:
        recorded: H_RB and H_UR, and any of H_bar, H_direct, X and `phases`, with the draws first.
        recorded_band: the file's subcarriers.
    """

    recorded: dict[str, Tensor] = field(repr=False, compare=False)
    recorded_band: tuple[float, ...] | None = field(repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        (M, L), K, X = (
            self.recorded["H_RB"].shape[-2:],
            self.recorded["H_UR"].shape[-1],
            self.recorded.get("X"),
        )
        if (M, L, K) != (self.M, self.L, self.K) or (X is not None and X.shape[-1] != self.T):
            raise InputError("a file fixes M, K and L, and T unless file_scenario is given one")
        if self.band != self.recorded_band or (X is not None and self.comb != 1):
            raise InputError("a file fixes the subcarriers and the pilots on them")

    def _drawn(self, seed: Seed, *names: str) -> list[Any]:
        """Those arrays of the seed's draw, or None."""
        index = recorded_index(seed, max(map(len, self.recorded.values())))
        return [
            None if (x := self.recorded.get(name)) is None else x[index % len(x)].numpy() for name in names
        ]

    def channels(self, seed: Seed) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        H_bar, H_RB, H_UR = self._drawn(seed, "H_bar", "H_RB", "H_UR")
        return H_bar, H_RB, H_UR

    def _direct(self, seed: Seed, H_RB: np.ndarray, H_UR: np.ndarray) -> np.ndarray | None:
        (direct,) = self._drawn(seed, "H_direct")
        return super()._direct(seed, H_RB, H_UR) if direct is None else direct

    def _design(self, seed: Seed) -> Design:
        return Design(*self._drawn(seed, "X", "phases")) if "X" in self.recorded else super()._design(seed)


# A file's arrays, the scenario's fields that it fixes, and its noise variance under pilots of unit power.
_Contents = tuple[dict[str, Tensor], dict[str, Any], Tensor]


def _for_a_scenario(message: str) -> str:
    """With the reading options spelled as a command takes them for a scenario."""
    return re.sub(r"\b((names|axes)\.\w+|ris_shape|states)=", r"scenario.\g<0>", message)


def _of_a_problem(path: str | Path, sample: Sample) -> _Contents:
    problem, truth = sample
    if not isinstance(problem, Problem) or not {"H_RB", "H_UR"} <= truth.keys():
        raise InputError(
            f"{path} must be a physical problem with the true H_RB and H_UR to serve as a scenario; "
            "`risnet train input=FILE` learns from pilots alone"
        )
    # Every scenario has pilots of unit power, and so have the baselines that bring their own.
    power = mean_power(problem.X).mean()
    arrays = truth | {"H_bar": problem.H_bar, "X": problem.X / power.sqrt(), "phases": problem.phases}
    fields = {name: getattr(problem, name) for name in ("ris_shape", *GEOMETRY, *BAND)}
    return {name: x for name, x in arrays.items() if x is not None}, fields, noise_of(problem)[0] / power


def _of_channels(path: Path, names: Mapping[str, str] | None, given: dict[str, Any]) -> _Contents:
    """Of a file without Y. `given` are settings that replace its own."""
    keys = (*_CHANNELS, "ris_shape", "noise_var", *GEOMETRY, *BAND)

    def choose(present: set[str]) -> set[str]:
        if missing := [key for key in ("H_RB", "H_UR", "ris_shape") if key not in {*present, *given}]:
            raise MissingError(f"missing {', '.join(missing)}: a scenario needs H_RB, H_UR and ris_shape")
        return present & set(keys) - given.keys() - ({"carrier"} if "subcarriers" not in present else set())

    contents = read_versioned(path, KEYS, "H_RB", choose, names)
    main = max(_CHANNELS[:2], key=lambda key: np.ndim(contents.arrays.get(key, ())))
    contents = without_stray_band(contents, main, given.get("axes"))
    try:
        values, laid, fields = laid_out(contents.arrays | given, keys, contents.draws_last, Complaints())
        check_values(laid.values)
        arrays = {name.removeprefix("true_"): x.to(torch.complex128) for name, x in laid.values.items()}
        fields |= geometry_of(values, arrays["H_RB"].shape[-2])
        signal = abs2(arrays["H_RB"]).mean(-2, True) @ abs2(arrays["H_UR"])
        noise = signal.sum(-1).mean() / 10 ** (_USUAL_SNR_DB / 10)
        if "noise_var" in values:
            noise = per_draw("noise_var", values["noise_var"], max(map(len, arrays.values())))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for doubt in laid.doubts:
        warnings.warn(_for_a_scenario(doubt), ResultWarning, stacklevel=4)
    if "H_direct" in arrays and not bool(arrays["H_direct"].flatten(1).any(1).all()):
        del arrays["H_direct"]  # No error is relative to nothing.
    return arrays, fields, noise


def _contents(path: str | Path, names: Mapping[str, str] | None, settings: dict[str, Any]) -> _Contents:
    try:
        return _of_a_problem(path, load_problem(path, torch.complex128, names=names, **settings))
    except MissingError:  # It has no Y.
        return _of_channels(Path(path), names, {name: x for name, x in settings.items() if x is not None})


def file_scenario(
    path: str | Path,
    inverse_noise_db: float | None = None,
    give_H_bar: bool = True,
    names: Mapping[str, str] | None = None,
    ris_shape: tuple[int, int] | int | None = None,
    *,
    axes: Mapping[str, str] | None = None,
    states: Any = None,
    T: int | None = None,
    phases: str | None = None,
    rounds: bool = False,
    **options: Any,
) -> RecordedScenario:
    """The scenario of a file with H_RB and H_UR: a physical problem, or channels alone.

    Args:
        path: the file.
        inverse_noise_db: None keeps the file's SNR. Channels without a `noise_var` get 15 dB per entry.
        give_H_bar: false leaves the file's H_bar out of the problems.
        names, ris_shape, axes, states: as in `load_problem`.
        T, phases, rounds: with any of these, or if the file has no Y, the scenario draws the pilots and the
            patterns. T is then the file's or K L unless it is given, and the phases are random.
        **options: other fields of `PhysicalScenario`, such as `phase_bits` and the faults.
    """
    settings = {"ris_shape": ris_shape, "axes": axes or None, "states": states}
    try:
        arrays, fields, noise = _contents(path, names, settings)
    except InputError as error:
        raise type(error)(_for_a_scenario(str(error))) from None
    (M, L), K, X = arrays["H_RB"].shape[-2:], arrays["H_UR"].shape[-1], arrays.get("X")
    if T is not None or phases is not None or rounds:
        arrays = {name: x for name, x in arrays.items() if name not in ("X", "phases")}
    fields |= {"carrier_hz": fields.pop("carrier", None), "M": M, "K": K, "recorded": arrays}
    return RecordedScenario(
        T=(K * L if X is None else X.shape[-1]) if T is None else T,
        inverse_noise_db=float(-10 * noise.mean().log10()) if inverse_noise_db is None else inverse_noise_db,
        give_H_bar=give_H_bar,
        phases="random" if phases is None else phases,
        rounds=rounds,
        recorded_band=fields.get("subcarriers"),
        **fields | options,
    )
