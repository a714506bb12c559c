"""What the estimators with their own pilots and RIS patterns share."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.core.errors import InputError
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import AnyProblem, Design, Problem, sizes_of
from risnet.core.sampling import complex_normal
from risnet.core.trees import move
from risnet.estimators.base import Estimator, Progress, physical
from risnet.estimators.noise import noise_of, signal_power


class Observation(NamedTuple):
    """A problem scaled so that each entry of a user's cascade has unit power, in complex128.

    Attributes:
        Y: (B, M, T).  X: (K, T).  phases: (L, T).  H_bar: (B|1, M, L) of unit power.  noise: (B, 1, 1).
    """

    Y: Tensor
    X: Tensor
    phases: Tensor
    H_bar: Tensor
    noise: Tensor


class Factors(NamedTuple):
    """H (B, M, L) and U (B, L, K), each element up to a factor; and (B,) how the fit ended."""

    H: Tensor
    U: Tensor
    converged: Tensor | None = None
    iterations: Tensor | None = None


class ProtocolEstimator(Estimator):
    """An estimator that needs the pilots and patterns of its `design`. Its variances are NaN: it has none."""

    ambiguous_scale = True

    def design(self, M: int, L: int, K: int, T: int) -> Design:
        """The pilots and RIS patterns for T slots."""
        raise NotImplementedError

    def check(self, problem: AnyProblem) -> None:
        """H_bar is at most a start."""

    def _factorise(self, seen: Observation) -> Factors:
        raise NotImplementedError

    def solve(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        dtype, name = problem.Y.dtype, type(self).__name__
        problem = move(physical(problem, name), dtype=torch.complex128)
        M, L, K, T = sizes_of(problem)
        H_bar = _random_link(problem) if problem.H_bar is None else problem.H_bar
        X, phases = (torch.tensor(x).to(problem.Y) for x in self.design(M, L, K, T))
        if not _follows(problem, X, phases):
            raise InputError(
                f"{name} needs its own pilots and RIS patterns, and this problem has others. "
                "Compare it with `risnet sweep`, or send the X and phases of its design()"
            )
        noise = noise_of(problem)[0]
        paths_per_slot = (abs2(X).sum(0) * abs2(phases).sum(0)).mean()
        unit, H_unit = (
            (signal_power(problem.Y, noise) / paths_per_slot).sqrt(),
            mean_power(H_bar).sqrt(),
        )
        relative = (noise / unit.square()).clamp(min=1e-12)[:, None, None]
        seen = Observation(in_units(problem.Y, 1 / unit), X, phases, in_units(H_bar, 1 / H_unit), relative)
        H, U, converged, iterations = self._factorise(seen)
        means = {"H_RB": in_units(H, H_unit).to(dtype), "H_UR": in_units(U, unit / H_unit).to(dtype)}
        progress(len(H))
        return Estimate(
            {name: Gaussian(mean, torch.full_like(mean.real, torch.nan)) for name, mean in means.items()},
            torch.ones_like(unit, dtype=torch.bool) if converged is None else converged,
            torch.ones_like(unit, dtype=torch.int64) if iterations is None else iterations,
            noise_var=noise.expand(len(H)),
        )


def _random_link(problem: Problem) -> Tensor:
    """(1, M, L) a start where there is no H_bar."""
    return torch.from_numpy(complex_normal(np.random.default_rng(0), 1, *sizes_of(problem)[:2])).to(problem.Y)


def _follows(problem: Problem, X: Tensor, phases: Tensor) -> bool:
    given = torch.ones_like(phases) if problem.phases is None else problem.phases
    return bool((problem.X - X).abs().max() < 1e-5 and (given - phases).abs().max() < 1e-5)


def ridge(Y: Tensor, A: Tensor, noise: Tensor) -> Tensor:
    """LMMSE estimate of V (..., M, n), with unit-variance entries, from Y = V A + N.

    The smaller of the two equivalent systems is solved, which is the one of full rank.
    """
    wide = A.shape[-2] <= A.shape[-1]
    gram = A @ A.mH if wide else A.mH @ A
    gram = gram + noise * torch.eye(gram.shape[-1], dtype=A.dtype, device=A.device)
    if wide:
        return torch.linalg.solve_ex(gram, Y @ A.mH, left=False)[0]
    return torch.linalg.solve_ex(gram, Y, left=False)[0] @ A.mH
