"""Whether the pilots determine the users' channels at all."""

import torch
from torch import Tensor

from risnet.core.power import abs2
from risnet.core.problem import AngularProblem, AnyProblem, known_link, phases_of
from risnet.core.trees import chunks, move

# A direction counts if its gain is within 30 dB of the mean gain.
_WEAKEST = 1e-3
_ENOUGH = 0.75
_DIRECT_UNKNOWNS = 1024
_CHUNK = 8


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


def unidentifiable(problem: AnyProblem) -> list[str]:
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
        "Vary the RIS phases during the pilots (with estimator=joint or structured), or send more pilots"
    ]
