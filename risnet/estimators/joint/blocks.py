"""Consecutive blocks of one site as the slices of one draw, in common units and in one basis."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.core.algebra import eigen
from risnet.core.arrays import Shape
from risnet.core.power import abs2, in_units
from risnet.core.problem import Problem
from risnet.core.trees import concatenate, select
from risnet.estimators.joint.diagnosis import Diagnosis, screened
from risnet.estimators.joint.faults.gaps import loud
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.motion import MOST_STEADY, Motion
from risnet.estimators.joint.priors import MOST_WAVES
from risnet.estimators.joint.reduction import BOOST, FAINTEST_ROW, Reduced, Units, reduce
from risnet.estimators.joint.state import Model, State, probes_for, start
from risnet.estimators.rank import top_of_noise


class Block(NamedTuple):
    """One block as `reduce` leaves it, in the units of its window, and (1, M, M) its signal's covariance."""

    data: Reduced
    covariance: Tensor


def block_of(problem: Problem, common: Units | None, mend: bool) -> tuple[Block, Units]:
    """A problem of one draw, and its units. `common` are those of the window, unless this block starts it."""
    known, grid = Diagnosis.sound(problem.Y, 1), Grid(*problem.ris_shape)
    data, own = known.reduced(problem, grid) if mend else reduce(problem)
    bursts, offset = screened(data, 1) if mend else known[:2]
    # No start without them is there to compare with, so only loud bursts count.
    if bool((bursts := bursts & loud(data.Y, 1)).any() | offset):
        data, own = known._replace(bursts=bursts, offset=offset).reduced(problem, grid)
    common = common or own
    ratio = own.H_RB * own.H_UR / (common.H_RB * common.H_UR)
    powers = {
        name: in_units(getattr(data, name), ratio.square()) for name in ("user_powers", "noise", "direct")
    }
    data = data._replace(Y=in_units(data.Y, ratio), mixes=in_units(data.mixes, ratio), **powers)
    reflected = (data.Y - data.Y @ data.span @ data.span.mH).to(torch.complex128)
    units = Units(common.H_RB, common.H_UR, own.Y / ratio, own.H_direct / ratio)
    return Block(data, reflected @ reflected.mH), units


def _basis(blocks: list[Block], old: Tensor) -> tuple[Tensor, Tensor]:
    """The link's directions (1, M, R), as near to the `old` ones as may be, and (1, R) their rows' powers."""
    slots = torch.cat([x.data.heard.sum(1) - abs2(x.data.span).sum((1, 2)) for x in blocks]).double()
    noise = (torch.cat([x.data.noise for x in blocks]) * slots).sum() / slots.sum()
    covariance, newest = torch.cat([x.covariance for x in blocks]).sum(0, True) / slots.sum(), blocks[-1].data
    (_, M, _), K, L = covariance.shape, newest.X.shape[1], newest.phases.shape[1]
    basis = newest.basis.to(covariance.dtype)
    if len(blocks) > 1:
        known = 0 if newest.H_bar is None else BOOST * K * (newest.H_bar @ newest.H_bar.mH)
        values, vectors = (x.flip(-1) for x in eigen(covariance + known))
        edge = top_of_noise(M, slots.sum()) / slots.sum() * noise
        R = min(max(int((values > edge).sum()), 1), 2 * L + K)
        turn, steps = torch.linalg.qr(vectors[..., :R].mH @ old[..., :R].to(basis.dtype), mode="complete")
        signs = steps.diagonal(dim1=1, dim2=2).sgn()
        basis = vectors[..., :R] @ turn * pad(signs + (signs == 0), (0, R - signs.shape[1]), value=1)[:, None]
    signal = ((basis.conj() * (covariance @ basis)).real.sum(1) - noise).maximum(FAINTEST_ROW * noise)
    sent = torch.cat([x.data.user_powers for x in blocks]).mean() * K * L
    return basis.to(old.dtype), (signal / sent).to(old.real.dtype)


def with_slots(data: Reduced, T: int) -> Reduced:
    """Blocks cut to T slots, or with silent ones added."""
    more = T - data.Y.shape[2]
    longer = {name: pad(getattr(data, name), (0, more)) for name in ("Y", "X", "phases", "Z", "waveforms")}
    return data._replace(span=pad(data.span, (0, 0, 0, more)), **longer)


def gathered(blocks: list[Block], old: Tensor, shape: Shape, count: int) -> tuple[Model, State]:
    """The model of `blocks`, of which the last is number `count`, and a state that knows nothing.

    `old` (1, M, R) is the basis that the window had before.
    """
    (basis, powers), lengths = _basis(blocks, old), [x.data.Y.shape[2] for x in blocks]
    shared = {"basis": basis, "row_powers": powers, "active": torch.ones_like(powers)}
    parts = [with_slots(x.data, max(lengths)) for x in blocks]
    data = concatenate([x._replace(Z=basis.mH @ x.Y, **shared) for x in parts])
    users = data.user_powers.mean(0).expand_as(data.user_powers)
    data = data._replace(user_powers=users, anchored=torch.ones_like(data.anchored))
    probes = probes_for(data, MOST_WAVES + MOST_STEADY, 1, range(count + 1 - len(blocks), count + 1))
    model, state = start(data, Grid(*shape, len(blocks)), probes)
    one = start(select(data, slice(1)), model.grid.surface, probes)[1].prior
    return model, state._replace(prior=Motion.first_guess(one, data.X.shape[1]))
