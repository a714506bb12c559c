"""The joint estimator as an unrolled module."""

import warnings
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from risnet.core.band import places_of
from risnet.core.devices import on_host
from risnet.core.errors import InputError, ResultWarning, check_count, check_flags, check_number
from risnet.core.estimate import Estimate
from risnet.core.problem import (
    AnyProblem,
    band_of,
    check_link_or_phases,
    phases_of,
    phases_vary,
    sizes_of,
    subcarriers_in,
)
from risnet.core.trees import map_tensors
from risnet.estimators.base import Estimator, Progress, physical
from risnet.estimators.joint.band import BandGrid, on_grid
from risnet.estimators.joint.closing import Closing
from risnet.estimators.joint.iteration import Course
from risnet.estimators.joint.learned import Schedule
from risnet.estimators.joint.near_field import estimated
from risnet.estimators.joint.state import is_small
from risnet.estimators.joint.tuning import UNTRAINED, Tuning

# Entries of a chunk's largest arrays: what suits a core's cache, and what fills a GPU.
_CHUNK_ENTRIES = {"cpu": 5 * 2**17, "other": 2**24}
# An entry of a band counts as so many, since several draws in a chunk need phases for each subcarrier.
_BAND_WEIGHT = 5


class Joint(Estimator):
    """Both channels, the noise, a direct path and hardware faults, from the pilots alone.

    It needs no training, and H_bar is optional if the phases vary. On a wideband problem it uses all
    subcarriers at once, and returns the channels on each. Without H_bar each column of H_RB is returned with
    a mean power of 1 and a real, non-negative first entry, and only the cascade's error has a meaning.

    Args:
        layers: the most layers.
        tol: stop a draw once its estimate changes by less than this share of its predicted squared error.
            0 runs every layer.
        learnable: make each layer's step and update rules learnable.
        chunk: draws processed together. None suits the size and the device.
        schedule: run so many trainable layers in place of all others. It is for narrowband problems above
            L = 64 or K L = 384; any other runs `learnable` layers instead.
        mend: find and compensate hardware faults, which the estimate's `faults` then report.
        closing: end with so many trainable layers, whose networks serve any problem. `layers` counts them.
    """

    kind, wideband, casts_weights = "joint", True, True

    def __init__(
        self,
        layers: int = 30,
        tol: float = 0.08,
        learnable: bool = False,
        chunk: int | None = None,
        schedule: int | None = None,
        mend: bool = True,
        closing: int | None = None,
    ) -> None:
        super().__init__(
            layers=layers, tol=tol, learnable=learnable, schedule=schedule, mend=mend, closing=closing
        )
        check_flags(learnable=learnable, mend=mend)
        self.layers, self.tol = check_count("layers", layers), check_number("tol", tol)
        if closing is not None and (learnable or schedule is not None):
            raise InputError("closing layers follow untrained ones: give neither learnable nor schedule")
        self.chunk = None if chunk is None else check_count("chunk", chunk)
        self.fixed_depth, self._trains, self.mend = self.tol == 0, False, mend
        self.offsets = (
            nn.Parameter(torch.zeros(self.layers, len(UNTRAINED))) if learnable or schedule else None
        )
        self.schedule = None if schedule is None else Schedule(check_count("schedule", schedule))
        self.closing = None if closing is None else Closing(check_count("closing", closing, least=2))
        if closing is not None and closing >= self.layers:
            raise InputError(
                f"closing must be below layers, which count those too: {closing} is not below {layers}"
            )

    def _load_from_state_dict(self, weights: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        if self.schedule is not None and self.offsets is not None:  # Up to version 2, they may be missing.
            weights = {f"{prefix}offsets": torch.zeros_like(self.offsets)} | weights
        super()._load_from_state_dict(weights, prefix, *rest)

    def check(self, problem: AnyProblem) -> None:
        problem = physical(problem, "the joint estimator")
        check_link_or_phases(problem.H_bar, problem.phases)

    def suits(self, problem: AnyProblem) -> Tensor | bool:
        phases = phases_of(problem)
        return phases is not None and phases_vary(phases)

    def work_bytes(self, problem: AnyProblem) -> float:
        (M, L, K, T), band = sizes_of(problem), band_of(problem)
        if band is not None:
            # Only a link of several rows has all that leaves the surface formed, for each subcarrier.
            each = 45 * (min(M, 8) + K) * L + 8 * M * (L + T) + 4 * L * T * (M > 1)
            return 8.0 * ((max(places_of(band)) + 1) * each + 16 * L * T)
        factors = 3 * K * L * (K * L + T + min(M, L) * L) * is_small(K, L)
        return 16.0 * (factors + 6 * (L + M) * T + 400 * (M + K) * L + 8 * M**2)

    def chunk_size(self, problem: AnyProblem) -> int:
        M, L, K, T = sizes_of(problem)
        factors = K * L * max(K * L, T, min(M, L) * L) // 4 * (is_small(K, L) and band_of(problem) is None)
        entries = ((L + M) * T + M * L + factors) * subcarriers_in(problem)
        entries *= _BAND_WEIGHT if band_of(problem) else 1
        return max(1, _CHUNK_ENTRIES["cpu" if on_host(problem.Y) else "other"] // entries)

    def untrained(self) -> Estimator:
        plain: dict[str, Any] = {"learnable": False, "closing": None}
        return Joint(**self.settings | plain)

    def damping_steps(self, problem: AnyProblem) -> dict[str, list[float]]:
        tunings = self.tunings(problem.Y.real, self._schedule_for(problem))
        if self.closing is not None:
            grid = on_grid(physical(problem, "the joint estimator"))[1]
            tunings = self.closing.tunings(problem.Y.real, grid, problem.X.shape[-2])[:-1]
        return {
            "channels": [float(x.step) for x in tunings],
            "frequencies": [float(x.frequency_step) for x in tunings],
        }

    def _schedule_for(self, problem: AnyProblem) -> Schedule | None:
        """A schedule learns to make up for few steps of conjugate gradients, and would overshoot without."""
        _, L, K, _ = sizes_of(problem)
        return None if is_small(K, L) or band_of(problem) else self.schedule

    @property
    def _learning(self) -> bool:
        return self._trains and torch.is_grad_enabled()

    def prepare_training(self) -> None:
        super().prepare_training()
        self._trains = True

    def tunings(self, like: Tensor, schedule: Schedule | None = None) -> list[Tuning]:
        """Each layer's numbers, typed and placed as the real `like`."""
        if schedule is not None:
            return schedule.tunings(like)
        factors = like.new_ones(self.layers, 1) if self.offsets is None else self.offsets.exp().to(like)
        return Tuning.by_layer(factors)

    def solve(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        problem = physical(problem, "the joint estimator")
        Y, schedule, (problem, grid) = problem.Y, self._schedule_for(problem), on_grid(problem)
        if schedule is not self.schedule:
            message = "a schedule is not for small surfaces or bands, so layers without its networks run"
            warnings.warn(f"{message}. checkpoint=general serves those too", ResultWarning, 1)
        tol = 0 if self._learning and schedule is not None else self.tol
        course = Course(self.tunings(problem.Y.real, schedule), self.layers, tol, schedule is not None)
        if self.closing is not None:
            closing = self.closing.tunings(Y.real, grid, problem.X.shape[1])
            course = course.closed_by(closing, guarded=not self.training)
        course = course.for_size(problem, grid)
        # That mode saves a tenth of the time, but its own tensors are of no use to a caller who trains.
        with torch.inference_mode() if on_host(Y) and not torch.is_grad_enabled() else nullcontext():
            estimate = estimated(problem, grid, course, history, self.mend)
        estimate = map_tensors(Tensor.clone, estimate)
        progress(len(problem.Y) // grid.slices)
        return grid.gathered(estimate, Y) if isinstance(grid, BandGrid) else estimate
