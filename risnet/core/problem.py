"""What an estimator is given.

Every tensor has a leading axis of draws, of length B, or 1 where all draws share it.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

# A fast part this many times stronger than H_bar more likely absorbs a mistake in the input.
IMPLAUSIBLE_FAST_POWER = 2.0


class Problem(NamedTuple):
    """The physical form: Y = H_RB (phases * (H_UR X)) + N. `make_problem` builds and checks one.

    Attributes:
        Y: (B, M, T) received pilots, without the direct path.
        X: (B|1, K, T) transmitted pilots.
        H_bar: (B|1, M, L) known part of H_RB, Rician weight included.
        ris_shape: (L1, L2); L1 runs fastest in the element index.
        noise_var: (B|1,) or None if unknown.
        phases: (B|1, L, T) reflection coefficients, or None for all ones.
    """

    Y: Tensor
    X: Tensor
    H_bar: Tensor
    ris_shape: tuple[int, int]
    noise_var: Tensor | None = None
    phases: Tensor | None = None


class AngularProblem(NamedTuple):
    """The angular form: Y = (H_0 + A_B S R) G X + N.

    Attributes:
        Y: (B, M, T).  X: (B|1, K, T).  H_0: (B|1, M, L').  A_B: (B|1, M, M').  R: (B|1, L', L').
        noise_var, lambda_S, lambda_G, tau_S, tau_G: (B|1,) or None if unknown.
    """

    Y: Tensor
    X: Tensor
    H_0: Tensor
    A_B: Tensor
    R: Tensor
    noise_var: Tensor | None = None
    lambda_S: Tensor | None = None
    lambda_G: Tensor | None = None
    tau_S: Tensor | None = None
    tau_G: Tensor | None = None


AnyProblem = Problem | AngularProblem


class Design(NamedTuple):
    """Pilots X (K, T) and RIS patterns (L, T), None for all ones."""

    X: np.ndarray
    phases: np.ndarray | None


class Sample(NamedTuple):
    """A problem and, for scoring only, those of its true channels that are known, by name."""

    problem: AnyProblem
    truth: dict[str, Tensor]


def known_link(problem: AnyProblem) -> Tensor:
    """H_bar or H_0."""
    return problem.H_bar if isinstance(problem, Problem) else problem.H_0


def phases_of(problem: AnyProblem) -> Tensor | None:
    return problem.phases if isinstance(problem, Problem) else None
