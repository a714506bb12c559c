"""What the baselines share that estimate each user's whole cascade, and ignore that the users share H_RB."""

import torch
from torch import Tensor

from risnet.core.band import Band, repeated
from risnet.core.cascade import without_variances
from risnet.core.estimate import Estimate
from risnet.core.power import in_units, mean_power
from risnet.core.problem import AnyProblem, Problem, each_subcarrier, phases_of, sizes_of, subcarriers_in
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
        F, shared = (
            subcarriers_in(problem),
            all(x is None or x.shape[-3] == 1 for x in (problem.X, phases_of(problem))),
        )
        return 16.0 * K * L * (8 * T * (1 if shared else F) + 16 * M * F)

    def chunk_size(self, problem: AnyProblem) -> int:
        M, L, K, T = sizes_of(problem)
        return max(1, _CHUNK_ENTRIES // (K * L * (T + 16 * M) * subcarriers_in(problem)))

    def _regress(self, problem: Problem, S: Tensor, noise: Tensor, band: Band) -> tuple[Tensor, Tensor]:
        """C (B, M, KL) and the iterations (B,), from S (B|1, KL, T) and `noise` (B, 1, 1).

        The problem's Y is scaled so that the entries of C have unit power. Its draws are the
        subcarriers of `band`, draw by draw. A narrowband problem has one.
        """
        raise NotImplementedError

    def solve(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        dtype, (_, L, K, T) = problem.Y.dtype, sizes_of(problem)
        problem = move(physical(problem, type(self).__name__), dtype=torch.complex128)
        (B, F), band = (len(problem.Y), subcarriers_in(problem)), problem.subcarriers or (0.0,)
        noise, shape = noise_of(problem)[0].expand(B), problem.Y.shape[:-2]
        Y_unit, problem = (signal_power(problem.Y, noise) / (K * L)).sqrt(), each_subcarrier(problem)
        Y, phases = problem.Y, problem.Y.new_ones(1, L, T) if problem.phases is None else problem.phases
        S = (problem.X[:, :, None] * phases[:, None]).flatten(1, 2)
        S_unit = (mean_power(S) if len(S) == 1 else repeated(mean_power(S).view(B, F).mean(1), B * F)).sqrt()
        relative = repeated((noise / Y_unit.square()).clamp(min=1e-12 * K * L), B * F)[:, None, None]
        Y_unit = repeated(Y_unit, B * F)
        C, iterations = self._regress(
            problem._replace(Y=in_units(Y, 1 / Y_unit)), in_units(S, 1 / S_unit), relative, band
        )
        cascade = in_units(C, Y_unit / S_unit).unflatten(2, (K, L)).mT.unflatten(0, shape)
        channels = without_variances({"cascade": cascade.to(dtype)})
        progress(B)
        return Estimate(channels, torch.ones_like(noise, dtype=torch.bool), iterations[::F], noise_var=noise)
