"""What the baselines share that estimate each user's whole cascade, and ignore that the users share H_RB."""

import torch
from torch import Tensor

from risnet.core.estimate import Estimate, Gaussian
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import AnyProblem, Problem, sizes_of
from risnet.core.trees import move
from risnet.estimators.base import Estimator, Progress, physical
from risnet.estimators.noise import noise_of, signal_power

_CHUNK_ENTRIES = 2**22


class CascadeEstimator(Estimator):
    """Solves Y = C S + N, where C is M x KL and row (k, l) of S is user k's pilots times element l's phases.

    It is scored on C, which it returns as `cascade`. H_RB and H_UR are each element's best rank-one
    factors of it. It does not use H_bar, and its variances are NaN.
    """

    def check(self, problem: AnyProblem) -> None:
        physical(problem, type(self).__name__)

    def cascade_only(self, problem: AnyProblem) -> bool:
        return True

    def work_bytes(self, problem: AnyProblem) -> float:
        M, L, K, T = sizes_of(problem)
        return 16.0 * K * L * (8 * T + 16 * M)

    def chunk_size(self, problem: AnyProblem) -> int:
        M, L, K, T = sizes_of(problem)
        return max(1, _CHUNK_ENTRIES // (K * L * (T + 16 * M)))

    def _regress(self, problem: Problem, S: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """C (B, M, KL) and the iterations (B,), from S (B, KL, T) and `noise` (B, 1, 1).

        The problem's Y is scaled so that the entries of C have unit power.
        """
        raise NotImplementedError

    def solve(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        dtype, (M, L, K, T) = problem.Y.dtype, sizes_of(problem)
        problem = move(physical(problem, type(self).__name__), dtype=torch.complex128)
        Y, noise = problem.Y, noise_of(problem)[0].expand(len(problem.Y))
        phases = Y.new_ones(1, L, T) if problem.phases is None else problem.phases
        S = (problem.X[:, :, None] * phases[:, None]).flatten(1, 2).expand(len(Y), -1, -1)
        S_unit, Y_unit = mean_power(S).sqrt(), (signal_power(Y, noise) / (K * L)).sqrt()
        relative = (noise / Y_unit.square()).clamp(min=1e-12 * K * L)[:, None, None]
        C, iterations = self._regress(
            problem._replace(Y=in_units(Y, 1 / Y_unit)), in_units(S, 1 / S_unit), relative
        )
        cascade = in_units(C, Y_unit / S_unit).unflatten(2, (K, L)).mT
        left, values, right = torch.linalg.svd(cascade.transpose(1, 2), full_matrices=False)
        H, U = left[..., 0].mT * M**0.5, right[:, :, 0] * values[..., :1] / M**0.5
        turn = torch.where(abs2(H[:, :1]) > 0, H[:, :1].sgn(), 1)
        means = {"H_RB": H / turn, "H_UR": U * turn.mT, "cascade": cascade}
        progress(len(Y))
        nan = torch.full((), torch.nan, dtype=dtype.to_real(), device=Y.device)
        channels = {name: Gaussian(x.to(dtype), nan.repeat(x.shape)) for name, x in means.items()}
        return Estimate(channels, torch.ones_like(noise, dtype=torch.bool), iterations, noise_var=noise)
