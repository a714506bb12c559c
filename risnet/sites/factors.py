"""The choice of each element's factor. All give the same cascades, but a wrong one ruins angular priors."""

import itertools

import torch
from torch import Tensor

from risnet.core.algebra import eigen, identity
from risnet.core.arrays import Array
from risnet.core.power import abs2
from risnet.estimators.structured.clusters import clusters

_OVERSAMPLING = 8
# The shares of a user's power that may lie outside its cluster.
_OUTSIDE = (0.003, 0.02, 0.15)
# The steps of the search for the ramp, in radians per element.
_STRIDES = (0.12, 0.04)
_MOST_USERS = 1024


def _columns(U: Tensor) -> Tensor:
    """(L, n) the users of U (N, L, K), each with entries of mean power 1."""
    users = U.to(torch.complex128).transpose(0, 1).flatten(1)
    return users * (abs2(users).mean(0) + 1e-300).rsqrt()


def even_steps(U: Tensor, shape: tuple[int, int]) -> Tensor:
    """(L,) phases c such that each user of U (N, L, K) / c takes the same step between all neighbours."""
    users = _columns(U)
    places = torch.arange(len(users), device=users.device).view(shape[::-1])
    joined = users.new_zeros(len(users), len(users))
    for later, earlier in (places[:, 1:], places[:, :-1]), (places[1:], places[:-1]):
        if later.numel():
            later, earlier = later.flatten(), earlier.flatten()
            steps = torch.linalg.svd(users[later] * users[earlier].conj(), full_matrices=False).U[:, 0]
            joined[later, earlier] = steps.sgn()
    phases = eigen(joined + joined.mH + 4 * identity(joined))[1][:, -1].sgn()
    return phases + (phases == 0)


def _ramp(slope: Tensor, shape: tuple[int, int]) -> Tensor:
    across, up = (
        step * torch.arange(side, device=slope.device) for step, side in zip(slope, shape, strict=True)
    )
    return torch.exp(1j * (up[:, None] + across)).flatten()


def _likelihood(users: Tensor, factors: Tensor, log_weights: Tensor) -> float:
    """That of `users` (L, n), if each is one cluster in some white noise."""
    powers, seen = abs2(factors).sum(2)[..., None], abs2(factors @ users)
    each = [
        (seen / (noise + powers) / noise - (powers / noise).log1p()).sum(1)
        - len(users) * (1 / noise + noise.log())
        for noise in powers.new_tensor(_OUTSIDE)
    ]
    return float((torch.stack(each) + log_weights[:, None]).logsumexp((0, 1)).sum())


def visible_ramp(U: Tensor, ris: Array) -> Tensor:
    """(L,) the ramp whose removal puts the users U (N, L, K) where real directions lie.

    The users' spectrum is matched to that of all directions, and the likelihood then refines the match.
    """
    users, shape = _columns(U)[:, :_MOST_USERS], ris.shape[::-1]
    factors, log_weights, _ = (torch.as_tensor(x, device=users.device) for x in clusters(ris))
    points = [_OVERSAMPLING * side if side > 1 else 1 for side in shape]
    seen = abs2(torch.fft.fft2(users.T.unflatten(1, shape), points)).sum(0)
    usual = abs2(torch.fft.fft2(factors.conj().unflatten(2, shape), points)).sum(1)
    usual = ((usual * log_weights.exp()[:, None, None]).sum(0) + 1e-12).log()
    shift = int(torch.fft.ifft2(torch.fft.fft2(seen) * torch.fft.fft2(usual).conj()).real.argmax())
    slope = 2 * torch.pi * seen.new_tensor([shift % points[1] / points[1], shift // points[1] / points[0]])
    for stride in _STRIDES:
        steps = itertools.product(*(range(-2, 3) if side > 1 else (0,) for side in ris.shape))
        slope = max(
            (slope + stride * slope.new_tensor(step) for step in steps),
            key=lambda x: _likelihood(users / _ramp(x, ris.shape)[:, None], factors, log_weights),
        )
    return _ramp(slope, ris.shape)
