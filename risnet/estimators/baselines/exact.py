"""The posterior mean of a tiny angular problem, to check message passing against."""

import itertools

import torch
from torch import Tensor

from risnet.core.errors import InputError, check_count
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.power import abs2
from risnet.core.problem import AngularProblem, AnyProblem
from risnet.core.trees import move
from risnet.estimators.base import Estimator, Progress
from risnet.estimators.message_passing.scaling import PriorSettings, normalise, restore

_MOST_ENTRIES = 4
_LEAST_EFFECTIVE_POINTS = 20


def _supports(entries: int, rate: Tensor) -> tuple[Tensor, Tensor]:
    """All patterns of non-zero entries (2^entries, entries), and their prior log-probabilities."""
    masks = torch.tensor(list(itertools.product((0.0, 1.0), repeat=entries))).to(rate)
    return masks, (masks * rate.log() + (1 - masks) * (-rate).log1p()).sum(1)


class ExactPosterior(Estimator):
    """Sums over every support of S and G, integrates G in closed form, and S by Sobol quadrature.

    S and G may have at most 4 entries each (K = 2 in the paper's Table III). A draw counts as
    converged if the likelihood is wide enough for the quadrature to resolve it.

    Args:
        points: quadrature points for the likeliest non-empty support of S. Rarer ones get fewer.
    """

    def __init__(self, points: int = 4096) -> None:
        super().__init__(points=points)
        self.points = check_count("points", points, least=64)

    def chunk_size(self, problem: AnyProblem) -> int:
        return 1

    def _nodes(self, entries: int, rate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Values of S (n, entries), their log-weights (n,), and the support of each (n,)."""
        masks, log_priors = _supports(entries, rate)
        uniform = (
            torch.quasirandom.SobolEngine(2 * entries, scramble=True, seed=0)
            .draw(self.points, dtype=torch.float64)
            .to(rate)
        )
        normal = torch.polar((-(-uniform[:, ::2]).log1p()).sqrt(), 2 * torch.pi * uniform[:, 1::2])
        shares = ((log_priors - log_priors[1:].max()) / 2).exp()
        counts = [1] + [
            min(self.points, max(64, 2 ** round(float((share * self.points).log2())))) for share in shares[1:]
        ]
        nodes = torch.cat([normal[:count] * mask for count, mask in zip(counts, masks, strict=True)])
        repeats = torch.tensor(counts, device=rate.device)
        support = torch.arange(len(counts), device=rate.device).repeat_interleave(repeats)
        return nodes, (log_priors - repeats.log())[support], support

    def solve(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        if not isinstance(problem, AngularProblem):
            raise InputError("the exact posterior needs an angular problem, such as scenario=prior")
        dtype, problem = problem.Y.dtype, move(problem, dtype=torch.complex128)
        M_grid, L_grid, K = problem.A_B.shape[2], problem.R.shape[1], problem.X.shape[1]
        if max(M_grid, K) * L_grid > _MOST_ENTRIES:
            raise InputError(f"the exact posterior takes at most {_MOST_ENTRIES} entries in each of S and G")
        scaled = normalise(problem, PriorSettings(), 1)
        Y, X, noise = scaled.Y[0], scaled.X[0], scaled.noise.squeeze()
        s, log_weights, support = self._nodes(M_grid * L_grid, scaled.prior_S.log_odds.sigmoid().squeeze())
        masks, log_priors = _supports(L_grid * K, scaled.prior_G.log_odds.sigmoid().squeeze())

        # Given S and G's support, G is Gaussian: axes are (node, support, entries of G).
        W = scaled.H_0 + problem.A_B @ s.view(-1, M_grid, L_grid) @ problem.R
        gram = torch.einsum("nab,kj->nakbj", W.mH @ W, X.conj() @ X.T).reshape(-1, 1, L_grid * K, L_grid * K)
        weighted = (W.mH @ Y @ X.mH).flatten(1)[:, None] * masks / noise
        precision = gram * masks[:, :, None] * masks[:, None, :] / noise + torch.eye(
            L_grid * K, device=Y.device
        )
        factor = torch.linalg.cholesky(precision)
        covariance = torch.cholesky_inverse(factor)
        g = (covariance @ weighted[..., None])[..., 0]
        evidence = (weighted.conj() * g).real.sum(-1) - 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(
            -1
        )
        shares = (evidence + log_priors + log_weights[:, None]).flatten().softmax(0).view(evidence.shape)

        def moments(weights: Tensor, values: Tensor, var: Tensor, rows: int) -> Gaussian:
            mean = (weights[:, None] * values).sum(0)
            spread = (weights[:, None] * (abs2(values - mean) + var)).sum(0)
            return Gaussian(mean.view(1, rows, -1), spread.view(1, rows, -1))

        per_node = shares.sum(1)
        S = moments(per_node, s, torch.zeros_like(s.real), M_grid)
        g_var = covariance.diagonal(dim1=-2, dim2=-1).real * masks
        G = moments(shares.flatten(), g.flatten(0, 1), g_var.flatten(0, 1), L_grid)
        # The empty support is exact; of the others, no few points may carry the posterior.
        resolved = per_node[support > 0].square().sum() < 1 / _LEAST_EFFECTIVE_POINTS
        progress(1)
        channels = {
            name: Gaussian(x.mean.to(dtype), x.var.to(dtype.to_real()))
            for name, x in restore(problem, scaled, S, G).items()
        }
        return Estimate(channels, resolved[None], torch.ones(1, dtype=torch.int64, device=Y.device))
