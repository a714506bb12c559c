"""The two GAMP baselines: concatenated linear regression, and the oracle that knows H_RB."""

import torch

from risnet.core.errors import check_count, check_number
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.power import abs2
from risnet.core.problem import AnyProblem, Problem, sizes_of
from risnet.estimators.base import Estimator, Progress
from risnet.estimators.baselines.gamp import gamp
from risnet.estimators.message_passing.scaling import PriorSettings, normalise, restore, without_phases


class ConcatenatedLR(Estimator):
    """GAMP for G with the fast part counted as noise, then GAMP for S given that G.

    Grids, priors and normalisation are those of `MessagePassing`.

    Args:
        layers: the most iterations of each GAMP.
        tol: stop once the estimate changes by less than this share in an iteration.
        grid_ratio: oversampling of the angular grids.
    """

    def __init__(self, layers: int = 500, tol: float = 1e-4, grid_ratio: float = 2.0) -> None:
        super().__init__(layers=layers, tol=tol, grid_ratio=grid_ratio)
        self.layers, self.tol = check_count("layers", layers), check_number("tol", tol)
        self.grid_ratio = check_number("grid_ratio", grid_ratio, 1, 16, "[]")

    def work_bytes(self, problem: AnyProblem) -> float:
        M, L, _, _ = sizes_of(problem)
        ratio = self.grid_ratio if isinstance(problem, Problem) else 1
        return problem.Y.itemsize * (3 * (ratio**2 * L) ** 2 + 30 * ratio**3 * M * L)

    def solve(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        if isinstance(problem, Problem):
            problem = without_phases(problem, "this GAMP baseline")
        scaled = normalise(problem, PriorSettings(), self.grid_ratio)
        Y, X, H_0, noise = scaled.Y, scaled.X, scaled.H_0, scaled.noise[:, 0]
        A_B, R = scaled.dense_bases(problem)

        effective = noise
        if not self.oracle:
            # No G can explain what lies outside the range of H_0: it shows the fast part's power.
            outside = Y - H_0 @ (torch.linalg.pinv(H_0, rtol=1e-5) @ Y)
            free = (H_0.shape[1] - torch.linalg.matrix_rank(H_0, rtol=1e-5)).clamp(min=1)
            effective = noise.maximum((abs2(outside).sum((1, 2)) / (free * Y.shape[2]))[:, None, None])
        G, converged, iterations = gamp(Y, H_0, X, effective, scaled.prior_G, self.layers, self.tol)

        nothing = Y.new_zeros(len(Y), A_B.shape[2], R.shape[1])
        S = Gaussian(nothing, nothing.real)
        if not self.oracle:
            P = G.mean @ X
            doubt = (abs2(H_0) @ G.var @ abs2(X)).mean((1, 2), keepdim=True)
            S, done, more = gamp(
                Y - H_0 @ P, A_B, R @ P, noise + doubt, scaled.prior_S, self.layers, self.tol
            )
            converged, iterations = converged & done, iterations + more
        progress(len(Y))
        noise_var = noise.flatten() * scaled.Y_unit.square()
        return Estimate(restore(problem, scaled, S, G), converged, iterations, noise_var=noise_var)


class Oracle(ConcatenatedLR):
    """GAMP for G, for a problem whose H_bar (or H_0) is the whole true link.

    Sweeps and the command put the true link there, and label the result as an oracle's.

    Args:
        layers, tol, grid_ratio: as in `ConcatenatedLR`.
    """

    oracle = True
