"""Where a direct path that was not given can show."""

import math

import torch
from torch import Tensor

from risnet.core.algebra import eigen, row_space
from risnet.core.band import side_by_side
from risnet.core.power import abs2, energy
from risnet.core.problem import phases_vary
from risnet.core.products import times_adjoint

# A direct path is sought only if this share of each user's reflection lies outside the pilots' span.
_SEPARABLE = 0.1
# The share of wideband draws without a direct path in which one may be found.
_FALSE_ALARMS = 0.01


def span_of(X: Tensor, phases: Tensor) -> tuple[Tensor, Tensor]:
    """Where a direct path would lie, for pilots X (B, K, T) and `phases` (B|1, L, T).

    Returns:
        An orthonormal basis (B, T, K) of the pilots' rows, which is zero if the reflection lies there
        too; and (B, K, L) the energy that a unit entry of the cascade puts there.
    """
    span = row_space(X)
    leaks = times_adjoint((X[:, :, None] * span.mT[:, None]).conj().flatten(1, 2).to(phases.dtype), phases)
    inside = energy(leaks.unflatten(1, (X.shape[1], -1)), 2)
    sent = (abs2(X) * energy(phases, 1)[:, None]).sum(2)
    separable = (inside.sum(2) <= (1 - _SEPARABLE) * sent).all(1) & sent.any(1) & phases_vary(phases)
    return span * separable[:, None, None], inside


@torch.no_grad()
def shows_at_a_delay(Y: Tensor, X: Tensor, F: int) -> Tensor:
    """(35): (B,) whether a direct path shows in Y (B F, M, T) of a band.

    At its own delay, a direct path is a user's pilots times a constant. A reflection changes with the
    pattern, so its mean over the slots holds about 1 / T of its energy, in each uncorrelated direction.
    """
    (_, M, T), K, stacked = Y.shape, X.shape[1], side_by_side(Y, F)
    rows = (eigen(stacked @ stacked.mH)[1].mH @ stacked).unflatten(2, (F, T))
    level = math.log(K * F / _FALSE_ALARMS)
    # A sum of M unit exponentials exceeds this with a probability below exp(-level).
    threshold, shows = M + (2 * M * level) ** 0.5 + level, []
    for pilots in X.unflatten(0, (-1, F)).unbind(2):
        taps = torch.fft.fft(rows * pilots[:, None].conj(), dim=2)
        shows.append((abs2(taps.sum(3)) / (abs2(taps).sum(3) + 1e-30)).sum(1).amax(1) > threshold)
    return torch.stack(shows).any(0)
