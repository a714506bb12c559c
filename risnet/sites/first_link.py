"""A first H_bar from blocks of pilots alone."""

from itertools import islice

import numpy as np
import torch
from torch import Tensor

from risnet.core.algebra import eigen, identity, inverse
from risnet.core.conjugate_gradients import conjugate_gradients, inner_over
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import Problem
from risnet.core.sampling import complex_normal
from risnet.sites.denoising import mean_by_beams

_ROUNDS, _STEPS = 60, 8
# The first noise, as a share of Y's power. It stands for all that the first link gets wrong.
_FIRST_NOISE = 0.3


def _by_correlation(Y: Tensor, X: Tensor, phases: Tensor) -> Tensor:
    """(M, L) for each element, the direction in which Y follows its phases and the pilots in all blocks."""
    values, vectors = eigen((Y @ Y.mH).mean(0))
    deviations = (values + 0.3 * values.mean()).sqrt()
    white, columns = (vectors / deviations).mH @ Y, []
    for element in phases.unbind(1):
        seen = (white * element.conj()[:, None] @ X.mH).transpose(0, 1).flatten(1)
        columns.append(eigen(seen @ seen.mH)[1][:, -1])
    return vectors * deviations @ torch.stack(columns, 1)


def _users(gram: Tensor, X: Tensor, phases: Tensor, target: Tensor, U: Tensor) -> Tensor:
    """Conjugate gradients on (I + J^H J) U = `target` (n, N, L, K), from U. `gram` is H^H H / noise."""

    def apply(U: Tensor) -> Tensor:
        return U + phases.conj() * (gram @ (phases * (U @ X))) @ X.mH

    solver = conjugate_gradients(apply, target - apply(U), inner_over(-2, -1), least_curvature=1e-30)
    return sum((step for step, *_ in islice(solver, _STEPS)), U)


def by_alternation(problem: Problem) -> tuple[Tensor, Tensor]:
    """H (M, L) and the users (N, L, K), by expectation-maximisation under white priors.

    It needs about as many measurements in a block as the users have unknowns. Two samples of the users'
    posterior, on either side of its mean, stand for its covariance.
    """
    assert problem.phases is not None
    Y, X, phases = (in_units(x, mean_power(x).mean().rsqrt()) for x in (problem.Y, problem.X, problem.phases))
    (N, M, T), K, L, rng = Y.shape, X.shape[1], phases.shape[1], np.random.default_rng(0)
    H = _by_correlation(Y, X, phases)
    H, noise = H * (K * L * abs2(H).mean(0)).rsqrt(), Y.real.new_tensor(_FIRST_NOISE)
    in_prior, in_data = (torch.as_tensor(complex_normal(rng, N, *shape)).to(Y) for shape in ((L, K), (M, T)))
    found = Y.new_zeros(2, N, L, K)
    for _ in range(_ROUNDS):
        target = phases.conj() * (H.mH @ torch.stack((Y / noise, in_data / noise.sqrt()))) @ X.mH
        target[1] += in_prior
        found = _users(H.mH @ H / noise, X, phases, target, found)
        P, spread = phases * (found @ X)
        gram = (P @ P.mH + spread @ spread.mH).sum(0)
        H = (Y @ P.mH).sum(0) @ inverse((gram + 1e-6 * gram.abs().max() * identity(gram)).cdouble()).to(
            Y.dtype
        )
        noise = (abs2(Y - H @ P) + abs2(H @ spread)).mean().clamp(min=1e-5)
        levels = abs2(found).sum(0).mean((0, 2)).sqrt() + 1e-6
        H, found = H * levels, found / levels[:, None]
    return H, found[0]


def from_estimates(H: Tensor, U: Tensor, bs_shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The same from each block's own H (N, M, L) and U (N, L, K), each with its own factors."""
    H, U = H.to(torch.complex128), U.to(torch.complex128)
    sizes = (abs2(H).sum(1, True) * abs2(U).sum(2)[:, None] + 1e-300).sqrt()
    columns = (H * (abs2(H).sum(1, True) + 1e-300).rsqrt() * sizes / sizes.mean(2, True)).permute(2, 1, 0)
    link = eigen(columns @ columns.mH)[1][..., -1].T
    factors = (link.conj() * H).sum(1, True)
    aligned = H * factors.conj() / (abs2(factors) + 1e-2 * abs2(H).sum(1, True) + 1e-300)
    link, U = mean_by_beams(aligned, bs_shape)[0], U * factors.mT
    levels = (abs2(U) / (abs2(U).mean(1, True) + 1e-300)).mean((0, 2)).sqrt() + 1e-6
    return link * levels, U / levels[:, None]
