"""The last few blocks as one model of the joint estimator, and its state as the window moves on."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.core.algebra import eigen
from risnet.core.power import abs2, in_units
from risnet.core.problem import Problem
from risnet.core.trees import concatenate, map_tensors, select
from risnet.estimators.joint.link import layers_link
from risnet.estimators.joint.reduction import BOOST, Reduced, Units, reduce
from risnet.estimators.joint.state import MOST_WAVES, Model, State, probes_for, start
from risnet.estimators.joint.waves import Prior, Shape, to_elements
from risnet.estimators.rank import top_of_noise
from risnet.sites.motion import Motion, WindowFilter

_MOST_PATHS = 24
# A row is kept if its signal has this share of the noise's power.
_WEAKEST_ROW = 0.4
# The first guess of what changes from block to block in a row, as a share of its power.
_FLEETING = 0.03


class Block(NamedTuple):
    """One block as `reduce` leaves it, in the units of its window, and (1, M, M) its signal's covariance."""

    data: Reduced
    covariance: Tensor


def block_of(problem: Problem, common: Units | None) -> tuple[Block, Units]:
    """A problem of one draw, and its units. `common` are those of the window, unless this block starts it."""
    data, own = reduce(problem)
    common = common or own
    ratio = own.H_RB * own.H_UR / (common.H_RB * common.H_UR)
    powers = {
        name: in_units(getattr(data, name), ratio.square())
        for name in ("user_powers", "noise", "direct", "most_direct")
    }
    data = data._replace(Y=in_units(data.Y, ratio), **powers)
    reflected = (data.Y - data.Y @ data.span @ data.span.mH).to(torch.complex128)
    units = Units(common.H_RB, common.H_UR, own.Y / ratio, own.H_direct / ratio)
    return Block(data, reflected @ reflected.mH), units


def _basis(blocks: list[Block], old: Tensor) -> tuple[Tensor, Tensor]:
    """The link's directions (1, M, R), as near to the `old` ones as may be, and (1, R) their rows' powers."""
    slots = torch.cat([x.data.Y.shape[2] - abs2(x.data.span).sum((1, 2)) for x in blocks]).double()
    noise = (torch.cat([x.data.noise for x in blocks]) * slots).sum() / slots.sum()
    covariance, newest = torch.cat([x.covariance for x in blocks]).sum(0, True) / slots.sum(), blocks[-1].data
    (_, M, _), K, L = covariance.shape, newest.X.shape[1], newest.phases.shape[1]
    known = 0 if newest.H_bar is None else BOOST * K * (newest.H_bar @ newest.H_bar.mH)
    values, vectors = (x.flip(-1) for x in eigen(covariance + known))
    edge = (top_of_noise(M, slots.sum()) / slots.sum()).clamp(min=1 + _WEAKEST_ROW) * noise
    R = min(max(int((values > edge).sum()), 1), 2 * L + K)
    basis = vectors[..., :R]
    if len(blocks) == 1:
        basis = newest.basis.to(basis.dtype)
    else:
        turn, steps = torch.linalg.qr(basis.mH @ old[..., :R].to(basis.dtype), mode="complete")
        signs = steps.diagonal(dim1=1, dim2=2).sgn()
        basis = basis @ turn * pad(signs + (signs == 0), (0, R - signs.shape[1]), value=1)[:, None]
    signal = ((basis.conj() * (covariance @ basis)).real.sum(1) - noise).maximum(0.05 * noise)
    sent = torch.cat([x.data.user_powers for x in blocks]).mean() * K * L
    return basis.to(old.dtype), (signal / sent).to(old.real.dtype)


def with_slots(data: Reduced, T: int) -> Reduced:
    """Blocks cut to T slots, or with silent ones added."""
    more = T - data.Y.shape[2]
    longer = {name: pad(getattr(data, name), (0, more)) for name in ("Y", "X", "phases", "Z")}
    return data._replace(span=pad(data.span, (0, 0, 0, more)), **longer)


def gathered(blocks: list[Block], old: Tensor, shape: Shape, count: int) -> tuple[Model, State]:
    """The model of `blocks`, of which the last is number `count`, and a state that knows nothing.

    `old` (1, M, R) is the basis that the window had before.
    """
    (basis, powers), lengths = _basis(blocks, old), [x.data.Y.shape[2] for x in blocks]
    shared = {"basis": basis, "row_powers": powers, "active": torch.ones_like(powers)}
    parts = [with_slots(x.data, max(lengths)) for x in blocks]
    data = concatenate([x._replace(Z=basis.mH @ x.Y, **shared) for x in parts])
    data = data._replace(user_powers=data.user_powers.mean(0).expand_as(data.user_powers))
    K, L = data.X.shape[1], data.phases.shape[1]
    paths, slots = min(_MOST_PATHS, 2 * L), torch.arange(max(lengths), device=basis.device)
    each = (probes_for(data.Z, K, L, MOST_WAVES + paths, 1, count - age) for age in range(len(blocks))[::-1])
    probes = concatenate(
        [x._replace(slots=x.slots * (slots < T)) for x, T in zip(each, lengths, strict=True)]
    )
    model, state = start(data._replace(anchored=torch.ones_like(data.anchored)), shape, probes)
    first = select(state.prior, slice(1))
    motion = Motion(
        fleeting=Prior.white(
            torch.cat((data.user_powers[:1], _FLEETING * powers), 1), L, first.powers.shape[2]
        ),
        lasting=Prior(*(x[:, K:] for x in first)),
        frequencies=powers.new_zeros(1, K, paths, 3),
        powers=powers.new_zeros(1, K, paths),
        ages=powers.new_ones(1, K, dtype=torch.int64),
    )
    return model._replace(blocks=len(blocks)), state._replace(prior=motion)


def _over(fresh: Tensor, known: Tensor) -> Tensor:
    """`fresh`, with its first entries along each axis taken from `known`."""
    shared, result = (
        tuple(slice(min(a, b)) for a, b in zip(fresh.shape, known.shape, strict=True)),
        fresh.clone(),
    )
    result[shared] = known[shared]
    return result


def moved_on(model: Model, fresh: State, old: State) -> State:
    """The `old` state, with a prediction of the newest block, in place of the `fresh` one of `gathered`."""
    predicted = WindowFilter(old.prior, old.seen_var, model.shape).following(old.seen[:, :, :1])
    blocks = old._replace(prior=None)
    last = select(blocks, slice(-1, None))
    following = last._replace(
        point=to_elements(predicted[:, :, 0], model.shape)
        + _over(torch.zeros_like(last.point), model.centre[-1:]),
        seen=pad(predicted, (0, 0, 0, 1)),
        noise=torch.where(model.data.rough[-1:], last.noise, fresh.noise[-1:]),
        direct=fresh.direct[-1:].maximum(last.direct),
    )
    kept = select(concatenate([blocks, following]), slice(-len(model.present), None))
    return map_tensors(_over, fresh, kept._replace(prior=old.prior._replace(ages=old.prior.ages + 1)))


def without_users(
    blocks: list[Block], model: Model, fresh: State, state: State, gone: Tensor
) -> tuple[list[Block], State]:
    """Take the users that are `gone` (K,) out of all blocks but the newest, and forget them."""
    links, users = layers_link(model, state), state.point[:, : len(gone)] * gone[:, None]
    cleaned = []
    for (data, covariance), H, U in zip(blocks[:-1], links, users, strict=False):
        Y = data.Y - H @ (data.phases * (U.mT @ data.X))
        cleaned.append(Block(data._replace(Y=Y, X=data.X * ~gone[:, None]), covariance))

    def anew(new: Tensor, old: Tensor) -> Tensor:
        marks = pad(gone, (0, old.shape[1] - len(gone)))
        return torch.where(marks.view(-1, *[1] * (old.ndim - 2)), new, old)

    names = ("point", "seen", "seen_var", "errors", "variances", "U_var", "prior")
    others = state.prior._replace(lasting=None)
    old, new = state._replace(prior=others), fresh._replace(prior=fresh.prior._replace(lasting=None))
    changed = {name: map_tensors(anew, getattr(new, name), getattr(old, name)) for name in names}
    changed["prior"] = changed["prior"]._replace(lasting=state.prior.lasting)
    return [*cleaned, blocks[-1]], state._replace(**changed)


def ready(model: Model, state: State) -> tuple[Model, State]:
    """Both, fit for a layer: absent users are left out, and the probes know as little of the newest block
    as the data do. Otherwise they would understate its error."""
    presence = state.prior.presence(len(model.present)).T
    present = model.present * pad(presence, (0, model.present.shape[1] - presence.shape[1]), value=1)
    fit, seen = WindowFilter(state.prior, state.seen_var, model.shape), state.seen.clone()
    simulated = fit.sample(model.probes.waves, model.probes.background) * present[..., None, None]
    seen[-1, :, 1] = -fit.parts(simulated)[2][0, :, -1]
    return model._replace(present=present), state._replace(seen=seen)
