"""Reasons to distrust an estimate that show without the truth."""

import torch
from torch import Tensor

from risnet.estimators.noise import measure_noise, noise_of
from risnet.problem import (
    AngularProblem,
    AnyProblem,
    Estimate,
    Problem,
    abs2,
    chunks,
    known_link,
    mean_power,
    move,
    phases_of,
    select,
)

# A direction counts if its gain is within 30 dB of the mean gain.
_WEAKEST = 1e-3
_ENOUGH = 0.75
_DIRECT_UNKNOWNS = 1024
_NOISE_FACTOR = 3.0
_CHUNK = 8
# A fast part this many times stronger than H_bar more likely absorbs a mistake in the input.
IMPLAUSIBLE_FAST_POWER = 2.0
# The share of the signal that an estimate may leave unexplained, beyond twice the noise.
_UNEXPLAINED = 0.25


def _count(gains: Tensor) -> Tensor:
    return (gains > _WEAKEST * gains.mean(-1, keepdim=True)).sum(-1)


def _effective_rank(problem: AnyProblem) -> Tensor:
    H, X, phases = known_link(problem), problem.X, phases_of(problem)
    gram, (K, T) = H.mH @ H, X.shape[1:]
    if phases is None:
        link, pilots = torch.linalg.eigvalsh(gram), torch.linalg.eigvalsh(X @ X.mH)
        return _count((link[:, :, None] * pilots[:, None, :]).flatten(1))
    if K * H.shape[2] <= _DIRECT_UNKNOWNS:
        sent = (X[:, :, None, :] * phases[:, None]).flatten(1, 2)
        return _count(torch.linalg.eigvalsh(gram.repeat(1, K, K) * (sent.conj() @ sent.mT)))
    # An upper bound: each user as if alone, and no more than the link passes in T slots.
    alone = (gram * ((phases.conj() * abs2(x)[:, None, :]) @ phases.mT) for x in X.unbind(1))
    ranks = torch.stack([_count(torch.linalg.eigvalsh(block)) for block in alone]).sum(0)
    return ranks.minimum(T * _count(torch.linalg.eigvalsh(gram)))


def effective_rank(problem: AnyProblem) -> Tensor:
    """(B,) how many directions of H_UR the map H_UR -> H_bar (phases * (H_UR X)) passes."""
    parts = chunks(problem, _CHUNK)
    return torch.cat(
        [_effective_rank(move(part, dtype=torch.complex128)).expand(len(part.Y)) for part in parts]
    )


def _identifiability(problem: AnyProblem) -> list[str]:
    (M, L), (K, T) = known_link(problem).shape[1:], problem.X.shape[1:]
    if isinstance(problem, AngularProblem):
        L = int(torch.linalg.matrix_rank(problem.R[0], rtol=1e-4))
    ranks = effective_rank(problem)
    too_few = min(M, L) * T < K * L or (M < L and phases_of(problem) is None)
    short = (ranks < _ENOUGH * K * L) | too_few
    if not bool(short.any()):
        return []
    name = "G" if isinstance(problem, AngularProblem) else "H_UR"
    return [
        f"{name} is not identifiable from the pilots in {int(short.sum())} of {len(short)} draws: "
        f"the effective rank is {int(ranks[short].median())}, for {K * L} unknowns. "
        "The rest of the estimate comes from the prior alone, and so do its error bars. "
        "Vary the RIS phases during the pilots (with estimator=structured), or send more pilots"
    ]


def _noise_mismatch(problem: AnyProblem) -> list[str]:
    if problem.noise_var is None:
        return []
    first = select(problem, slice(0, 64))
    measured, exact = measure_noise(first.Y, first.X, known_link(first).shape[2], phases_of(first) is None)
    rounding = 1e-10 * mean_power(first.Y)
    ratio = float(((noise_of(first)[0] + rounding) / (measured + rounding)).median())
    if ratio > _NOISE_FACTOR * (1 if exact else 10) or (exact and ratio < 1 / _NOISE_FACTOR):
        return [
            f"noise_var is {ratio:.2g} times the noise seen in Y. It should be the variance of one complex "
            "entry, in the units of Y squared; leave it out to have it estimated"
        ]
    return []


def _misfit(problem: AnyProblem, estimate: Estimate) -> list[str]:
    if not isinstance(problem, Problem) or not {"H_RB", "H_UR"} <= estimate.channels.keys():
        return []
    count = 0
    for part, found in zip(chunks(problem, _CHUNK), chunks(estimate.means, _CHUNK), strict=True):
        H, P = found["H_RB"], found["H_UR"] @ part.X
        left = mean_power(part.Y - H @ (P if part.phases is None else part.phases * P))
        unexplained = left > 2 * noise_of(part)[0] + _UNEXPLAINED * mean_power(part.Y)
        count += int(
            (
                unexplained | (mean_power(H - part.H_bar) > IMPLAUSIBLE_FAST_POWER * mean_power(part.H_bar))
            ).sum()
        )
    if count == 0:
        return []
    return [
        f"in {count} of {len(problem.Y)} draws the estimate does not explain Y, or does so only with a fast "
        "part far stronger than H_bar. Do not trust those draws. If they are many, check the conjugation "
        "and the element order of H_bar and phases, and whether Y holds a direct path (H_direct)"
    ]


def _divergence(estimate: Estimate) -> list[str]:
    if estimate.diverged is None or not bool(estimate.diverged.any()):
        return []
    count, draws = int(estimate.diverged.sum()), len(estimate.diverged)
    return [f"{count} of {draws} draws diverged, and hold an earlier iterate: see `diverged` in the result"]


@torch.no_grad()
def concerns(problem: AnyProblem, estimate: Estimate | None = None, check_fit: bool = True) -> list[str]:
    """One sentence for each reason to distrust any estimate of `problem`, and this `estimate` of it.

    `check_fit` is for estimators whose H_RB is meant to be near H_bar.
    """
    found = _identifiability(problem) + _noise_mismatch(problem)
    if estimate is not None:
        found += _divergence(estimate) + (_misfit(problem, estimate) if check_fit else [])
    return found
