"""A first estimate of a link that has changed, from users whose motion is known."""

import torch
from torch import Tensor

from risnet.core.power import abs2
from risnet.estimators.joint.layer import layer, tuning_of
from risnet.estimators.joint.link import layers_link
from risnet.estimators.joint.state import State, start
from risnet.estimators.joint.waves import Prior, Shape, to_elements
from risnet.sites.changes import KNOWN_AFTER
from risnet.sites.motion import WindowFilter
from risnet.sites.window import Block

# The link has changed if Y's covariance is less alike than this, or its power differs by this factor.
_ALIKE, _POWER = 0.9, 4.0
# A prediction is this many times less certain than the last estimate.
_DOUBT = 3.0
_LAYERS = 6


def _signal(block: Block) -> Tensor:
    """(M, M) the covariance of a slot, without the noise."""
    data, covariance = block
    return covariance[0] / data.Y.shape[2] - data.noise * torch.eye(data.Y.shape[1], device=covariance.device)


def link_changed(earlier: list[Block], block: Block) -> bool:
    """Whether the signal of `block` arrives otherwise than before, which new users would not cause."""
    old, new = torch.stack([_signal(x) for x in earlier]).mean(0), _signal(block)
    sizes = old.norm(), new.norm()
    return bool(
        ((old.conj() * new).real.sum() < _ALIKE * sizes[0] * sizes[1]) | (max(sizes) > _POWER * min(sizes))
    )


def new_link(old: State, block: Block, shape: Shape) -> Tensor | None:
    """(1, M, L) the link of `block` if its users are those that `old` predicts. None if it predicts none."""
    if int(old.prior.ages.min()) < KNOWN_AFTER:
        return None
    data, K = block.data, old.U_var.shape[1]
    users = WindowFilter(old.prior, old.seen_var, shape).following(old.seen[:, :, :1])[:, :K, 0]
    gain = data.user_powers.mean() / (abs2(old.point[-1, :K]).mean() + 1e-30)
    if abs2(users).mean() * gain < 0.5 * data.user_powers.mean():
        return None
    model, state = start(data, shape)
    centre = torch.cat((to_elements(users, shape) * gain.sqrt(), torch.zeros_like(model.centre[:, K:])), 1)
    doubt, (_, _, waves), L = _DOUBT * gain * old.U_var[-1:], state.prior.powers.shape, centre.shape[2]
    prior = Prior.white(torch.cat((doubt, data.row_powers), 1), L, waves)
    model, state = (
        model._replace(centre=centre),
        state._replace(point=centre, prior=prior, U_var=doubt, G_var=data.row_powers),
    )
    tuning = tuning_of(doubt)
    for index in range(1, 1 + _LAYERS):
        state = layer(model, state, tuning._replace(balance=0 * tuning.balance), index)
    link = layers_link(model, state)
    return link if bool(link.isfinite().all() & link.any()) else None
