"""A direct path that was not given: where it can show, how strong it is, and its estimate."""

import math

import torch
from torch import Tensor

from risnet.core.algebra import diagonal, eigen, identity, inverse
from risnet.core.estimate import Gaussian
from risnet.core.power import abs2
from risnet.core.problem import phases_vary

# A direct path is sought only if this share of each user's reflection lies outside the pilots' span.
_SEPARABLE = 0.1
# The most that its variance grows in a layer, and the weight against that of a fit that still moves.
_GROWTH, _CAUTION = 25.0, 100.0


def span_of(X: Tensor, phases: Tensor) -> tuple[Tensor, Tensor]:
    """Where a direct path would lie, for pilots X (B, K, T) and `phases` (B|1, L, T).

    Returns:
        An orthonormal basis (B, T, K) of the pilots' rows, which is zero if the reflection lies there
        too; and (B, K, L) the energy that a unit entry of the cascade puts there.
    """
    values, vectors = eigen(X @ X.mH)
    present = values > 1e-8 * values[:, -1:]
    span = X.mH @ vectors * (present / torch.where(present, values, 1).sqrt())[:, None]
    leaks = (phases @ (x[..., None] * span).to(phases.dtype) for x in X.unbind(1))
    inside = torch.stack([abs2(leak).sum(2) for leak in leaks], 1)
    sent = (abs2(X) * abs2(phases).sum(1, True)).sum(2)
    separable = (inside.sum(2) <= (1 - _SEPARABLE) * sent).all(1) & phases_vary(phases)
    return span * separable[:, None, None], inside


def ceiling(inside: Tensor, reach: Tensor, seen: Tensor, rank: Tensor, noise: Tensor) -> Tensor:
    """(B,) the most energy of an entry of `seen` (B, R, K), Z in the span, that a direct path can claim.

    An element whose phase stays constant, as the first does under DFT patterns, looks like a direct path
    of rank one. So only what lies beyond that rank counts. `reach` (B, K, L) is `inside` for all slots.
    """
    alike = (inside.sum(1) > (1 - _SEPARABLE) * reach.sum(1)).sum(1)
    values = torch.linalg.svdvals(seen.detach()).square()
    rest = (values * (torch.arange(values.shape[1], device=seen.device) >= alike[:, None])).sum(1)
    entries = (rank - alike).clamp(min=0) * (seen.shape[2] - alike).clamp(min=0)
    excess = (rest / entries.clamp(min=1) - 1.3 * noise).clamp(min=0)
    return torch.where((alike > 0) & (entries > 0), 4 * excess, torch.inf)


def is_sought(span: Tensor) -> Tensor:
    """(B,) whether the draw's pilots leave room for a direct path."""
    return (span != 0).flatten(1).any(1)


def refit(old: Tensor, innovations: Tensor, moved: Tensor, X: Tensor, rank: Tensor) -> tuple[Tensor, Tensor]:
    """The variance (B,) of the direct path in the layers' `rank` rows, and whether it is significant.

    It is what the `innovations` (B, R, 1 + n, T) along the pilots show beyond the probes' noise there.
    It does not grow while the layer's own change of Z, `moved` (B, R, T), is of that order along them.
    """
    energy, count = abs2(innovations @ X.mH[:, None]).sum((1, 3)), rank * X.shape[1]
    expected = energy[:, 1:].mean(1) + 1e-30
    seen, noise = energy[:, 0] / expected, (1 - old * expected / count).clamp(min=0)
    new = (seen - noise * (1.2 + 1.5 * count.rsqrt())).clamp(min=0) * count / expected
    unsettled = abs2(moved @ X.mH).sum((1, 2)) / (rank * abs2(X @ X.mH).sum((1, 2)))
    new = new.minimum(old.maximum(new - _CAUTION * unsettled)).minimum(_GROWTH * old)
    return new, seen > noise * (2 + 6 * count.rsqrt())


def shows_outside(residual: Tensor, rank: Tensor, span: Tensor, phases: Tensor, noise: Tensor) -> Tensor:
    """(B,) whether `residual` (B, M, T), the part of Y outside the layers' rows, holds a direct path."""
    (_, M, T), slots = residual.shape, abs2(span).sum((1, 2))
    count = ((M - rank) * slots).clamp(min=1)
    # Paths too weak for a row reach the pilots' span too, as far as the patterns have a mean.
    leak = abs2(phases.mean(2)).mean(1) * T / slots.clamp(min=1)
    allowed = 1 + 5 * count.rsqrt() + 2 * math.sqrt(M / T) * leak
    return abs2(residual @ span).sum((1, 2)) > allowed * count * noise


def estimate(residual: Tensor, X: Tensor, noise: Tensor, errors: Tensor) -> Gaussian:
    """H_direct (B, M, K) from what the reflection leaves of Y, and the probes' `errors` (B, M, n, T)."""
    X, noise = X.to(torch.complex128), noise[:, None, None]
    gram = X @ X.mH
    power = abs2(residual @ X.mH.to(residual.dtype)).mean(1).sum(1)[:, None, None] / abs2(gram).sum(
        (1, 2), True
    )
    covariance = inverse(gram + (noise / (power + 1e-6 * noise)).clamp(min=1e-9) * identity(gram))
    gain = (X.mH @ covariance).to(residual.dtype)
    var = (
        noise * diagonal(covariance)[:, None].to(noise.dtype)
        + abs2(errors @ gain[:, None]).mean((2, 3))[..., None]
    )
    return Gaussian(residual @ gain, var)
