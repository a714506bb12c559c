"""Each element's free factor: (u, g) and (u / d, g d) give the same cascade, so only the priors set d.

U is the users (B, K, L) and G the link's rows (B, R, L), by element. V = K + R. Draws that go
`together` are blocks of one site, and share their factors.
"""

import torch
from torch import Tensor

from risnet.core.power import abs2

# The most that a layer changes an element's factor by, and the product of its two channels' changes.
_MOST_FACTOR, _MOST_PRODUCT = 0.3, 0.1


def _along(vectors: Tensor, change: Tensor, axes: tuple[int, ...] = (1,)) -> Tensor:
    """The multiple of `vectors` in `change`."""
    return (vectors.conj() * change).sum(axes, True) / (abs2(vectors).sum(axes, True) + 1e-20)


def _beyond(x: Tensor, limit: float) -> Tensor:
    """What is left of complex x after shrinking its magnitude by `limit`."""
    return x * (1 - limit * (abs2(x) + 1e-20).rsqrt()).clamp(min=0)


def balancing_force(point: Tensor, K: int, weights: Tensor, variances: Tensor, freedom: Tensor) -> Tensor:
    """(B, V, L) the pull of the posterior's volume on `point`, which a mode alone leaves out.

    Scaling one channel up makes the other's posterior narrower in each of its degrees of freedom.
    Without this, the channel with more of them shrinks without end while the other grows.

    Args:
        weights, variances: (B, V, 1) how much each vector tells of the other channel, and its own doubt.
        freedom: (B, V) each vector's degrees of freedom.
    """
    pulls, sizes = ((weights * x).tensor_split([K], 1) for x in (point, abs2(point) + variances))
    others = [x.sum(1)[:, None, None] / point.shape[2] for x in freedom.tensor_split([K], 1)][::-1]
    parts = zip(pulls, sizes, others, strict=True)
    return -torch.cat([pull * other / (size.sum(1, True) + 1e-20) for pull, size, other in parts], 1)


def drift(U: Tensor, G: Tensor, change: Tensor, H_bar: Tensor | None, together: bool) -> Tensor:
    """(B, 1, 1) the factor, common to all elements, in `change` (B, V, L). The priors would only follow it.

    With `H_bar` (B, R, L) it is measured so that the fast part does not become a copy of that.
    """
    users, link = change.tensor_split([U.shape[1]], 1)
    axes = (0, 1, 2) if together else (1, 2)
    if H_bar is None:
        return (_along(G, link, axes) - _along(U, users, axes)) / 2
    return _along(H_bar, G + link, axes) - 1


def moved(U: Tensor, G: Tensor, change: Tensor, U_var: Tensor, together: bool) -> Tensor:
    """(B, V, L) U and G after `change`, cut back at each element where the linearised model would not hold.

    The part that only changes the element's factor is applied as a factor, which leaves the cascade exact.
    """
    K, axes = U.shape[1], (0, 1) if together else (1,)
    up, down = _along(G, change[:, K:], axes), -_along(U, change[:, :K], axes)
    growth = (up + down) / 2 * ((up * down.conj()).real > 0)
    factor = 1 + growth - _beyond(growth, _MOST_FACTOR)
    dU, dG = change[:, :K] + growth * U, change[:, K:] - growth * G
    users = (abs2(dU) / (abs2(U).mean(2, True) + U_var + 1e-20)).mean(1, True)
    link = abs2(dG).sum(1, True) / (abs2(G).sum(1, True).mean(2, True) + 1e-20)
    share = (users * link / _MOST_PRODUCT).clamp(min=1) ** -0.25
    return torch.cat(((U + share * dU) / factor, (G + share * dG) * factor), 1)


def without_factors(U: Tensor, G: Tensor, errors: Tensor) -> Tensor:
    """`errors` (B, V, n, L) with each factor's share moved from G to U, where it cancels."""
    factor = _along(G[:, :, None], errors[:, U.shape[1] :])
    return errors - factor * torch.cat((-U, G), 1)[:, :, None]
