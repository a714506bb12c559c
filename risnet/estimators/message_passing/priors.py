"""The Bernoulli-Gaussian prior and its posterior under a Gaussian message."""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.estimators.message_passing.planes import squared, total
from risnet.estimators.message_passing.series import LARGEST_EXPONENT, exp_minus, log1p

# A rate of exactly 1 has infinite log-odds; this is 1 to within double precision's needs.
_MAX_LOG_ODDS = 30.0


class Prior(NamedTuple):
    """Zero, or CN(0, tau) with probability sigmoid(log_odds). Both are (B, 1, 1, 1)."""

    log_odds: Tensor
    tau: Tensor

    @staticmethod
    def of(rate: Tensor, tau: Tensor) -> "Prior":
        return Prior(torch.logit(rate).clamp(-_MAX_LOG_ODDS, _MAX_LOG_ODDS), tau)


class Posterior(NamedTuple):
    """mean (B, n, 2, m); var and the probability of being non-zero (B, n, 1, m); KL from the prior (B,)."""

    mean: Tensor
    var: Tensor
    active: Tensor
    divergence: Tensor


def posterior(prior: Prior, weighted: Tensor, precision: Tensor) -> Posterior:
    """Combine the prior with the message CN(x; weighted / precision, 1 / precision).

    In this form a message of zero precision, which the first iteration sends, needs no special case.

    Args:
        weighted: (B, n, 2, m) the message's mean times its precision.
        precision: (B, n|1, 1, m).
    """
    kept = 1 / (1 + prior.tau * precision)
    log_shrinkage = -torch.log(kept)
    slab_var = prior.tau * kept
    evidence = squared(weighted) * slab_var
    slab_power = evidence * slab_var
    log_odds = evidence + (prior.log_odds - log_shrinkage)

    size = log_odds.abs().clamp(max=LARGEST_EXPONENT)
    odds = exp_minus(size)
    likelier = 1 / (1 + odds)
    rarer = odds * likelier
    active = torch.where(log_odds > 0, likelier, rarer)

    entropy = size * rarer + log1p(odds)
    slab_divergence = slab_power * (1 / prior.tau) + (log_shrinkage + kept - 1 - prior.log_odds)
    divergence = active * slab_divergence - entropy
    var = torch.addcmul(active * slab_var, likelier * rarer, slab_power)
    entries = weighted.shape[1] * weighted.shape[3]
    divergence = total(divergence) + entries * torch.nn.functional.softplus(prior.log_odds).flatten()
    return Posterior(weighted * (active * slab_var), var, active, divergence)


def refit(found: Posterior) -> Prior:
    """One EM update of the prior. Half an entry each way keeps the rate inside (0, 1)."""
    count = total(found.active).view(-1, 1, 1, 1) + 0.5
    power = total(squared(found.mean) + found.var).view(-1, 1, 1, 1) + 0.5
    return Prior.of(count / (found.active.shape[1] * found.active.shape[3] + 1), power / count)
