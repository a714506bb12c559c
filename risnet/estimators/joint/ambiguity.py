"""The scaling ambiguity: at each element, (u, g) and (u / d, g d) give the same cascade for any d.

Only the priors set d. U is the users (B, K, L) and G the link's rows (B, R, L), by element, and V = K + R.
B counts slices, and those of one draw share their factors.
"""

import torch
from torch import Tensor

from risnet.core.power import abs2
from risnet.estimators.joint.grid import Grid

# The trust region of a step at one element: the most relative change of its factor, and the most product of
# its two channels' squared relative changes, which is what the linearisation leaves out.
_MOST_FACTOR, _MOST_PRODUCT = 0.3, 0.1
# Below this share of the elements' mean energy one is as good as dead, and a change there is not a factor.
_DEAD = 1e-3


def _floored(energy: Tensor) -> Tensor:
    """`energy` (..., L|1), as the divisor that gives each element's factor."""
    return energy.maximum(_DEAD * energy.mean(-1, True)) + 1e-20


def _along(vectors: Tensor, change: Tensor, axes: tuple[int, ...], grid: Grid) -> Tensor:
    """The multiple of `vectors` in `change`, by least squares over `axes` and the slices."""
    overlap, energy = (grid.per_draw(x.sum(axes, True)) for x in (vectors.conj() * change, abs2(vectors)))
    return grid.per_slice(overlap / _floored(energy))


def log_det_gradient(mean: Tensor, K: int, weights: Tensor, variances: Tensor, freedom: Tensor) -> Tensor:
    """(9): (B, V, L) the negative gradient of the Laplace approximation's log-determinant at `mean`.

    Scaling one channel up makes the other's posterior narrower in each of its degrees of freedom. A mode
    alone leaves that out, so that the channel with more of them shrinks without end while the other grows.

    Args:
        weights, variances: (B, V, 1) how much each vector tells of the other channel, and its own variance.
        freedom: (B, V) each vector's degrees of freedom.
    """
    pulls, sizes = ((weights * x).tensor_split([K], 1) for x in (mean, abs2(mean) + variances))
    others = [x.sum(1)[:, None, None] / mean.shape[2] for x in freedom.tensor_split([K], 1)][::-1]
    parts = zip(pulls, sizes, others, strict=True)
    return -torch.cat([pull * other / (size.sum(1, True) + 1e-20) for pull, size, other in parts], 1)


def toward_priors(U: Tensor, G: Tensor, pull: Tensor, precision: Tensor, grid: Grid) -> Tensor:
    """(10a): the change of the spectra (B, V, n, N) by a Newton step on each element's factor.

    Z does not hold the factors, so conjugate gradients come to them last, and would crawl where elements have
    gains of their own. `pull` (B, V, n, N) is the priors' negative gradient, and `precision` their curvature.
    """
    along = torch.cat((-U, G), 1)[:, :, None]
    gradient = (along.conj() * grid.to_elements(pull)).sum(1, True)
    curvature = (abs2(along) * grid.per_slice(precision.mean(2))[..., None, None]).sum(1, True)
    return grid.to_spectrum(
        along * grid.per_slice(grid.per_draw(gradient) / (grid.per_draw(curvature) + 1e-20))
    )


def common_factor(U: Tensor, G: Tensor, change: Tensor, H_bar: Tensor | None, grid: Grid) -> Tensor:
    """(19): the part of `change` (B, V, L) that rescales all elements alike. The priors would only follow it.

    With `H_bar` (B, R, L) it is measured so that the fast part does not become a copy of that.
    """
    dU, dG = change.tensor_split([U.shape[1]], 1)
    if H_bar is None:
        factor = (_along(G, dG, (1, 2), grid) - _along(U, dU, (1, 2), grid)) / 2
    else:
        factor = _along(H_bar, G + dG, (1, 2), grid) - 1
    return factor * torch.cat((-U, G), 1)


def without_common_factor(extrinsic: Tensor, K: int) -> Tensor:
    """`extrinsic` (B, V, n, N) without the first row's mean, in bin 0, which only rescales all elements.

    A band's pilots barely hold that factor. If the prior took it for a wave, the cascade could run away.
    """
    extrinsic = extrinsic.clone()
    extrinsic[:, K, 0, 0] = 0
    return extrinsic


def rescaling(U: Tensor, G: Tensor, change: Tensor, grid: Grid) -> Tensor:
    """(B, 1, L) the relative change of each element's factor on which both parts of `change` agree."""
    dU, dG = change.tensor_split([U.shape[1]], 1)
    up, down = _along(G, dG, (1,), grid), -_along(U, dU, (1,), grid)
    return (up + down) / 2 * ((up * down.conj()).real > 0)


def stepped(U: Tensor, G: Tensor, change: Tensor, U_var: Tensor, grid: Grid) -> Tensor:
    """(20): (B, V, L) U and G after `change`, within the trust region at each element.

    The `rescaling` is applied as a factor, which leaves the cascade exact.
    """
    K, growth = U.shape[1], rescaling(U, G, change, grid)
    factor = 1 + growth * (_MOST_FACTOR * (abs2(growth) + 1e-20).rsqrt()).clamp(max=1)
    dU, dG = change[:, :K] + growth * U, change[:, K:] - growth * G
    users = (abs2(dU) / (abs2(U).mean(2, True) + U_var[..., None] + 1e-20)).mean(1, True)
    link = abs2(dG).sum(1, True) / (abs2(G).sum(1, True).mean(2, True) + 1e-20)
    share = (users * link / _MOST_PRODUCT).clamp(min=1) ** -0.25
    return torch.cat(((U + share * dU) / factor, (G + share * dG) * factor), 1)


def without_factors(U: Tensor, G: Tensor, errors: Tensor) -> Tensor:
    """(22a): `errors` (B, V, n, L) with each factor's share moved from G to U, where it cancels."""
    overlap = (G.conj()[:, :, None] * errors[:, U.shape[1] :]).sum(1, True)
    factor = overlap / _floored(abs2(G).sum(1, True))[:, :, None]
    return errors - factor * torch.cat((-U, G), 1)[:, :, None]
