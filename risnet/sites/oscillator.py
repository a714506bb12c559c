"""An oscillator that starts each block at a new phase, which hides the users' steady motion.

That phase is moved from the users into the block's pilots, where it stays as long as the block does.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.core.algebra import eigen
from risnet.core.power import abs2
from risnet.estimators.joint.engine import Model, Operator, State

# A phase is taken out beyond this angle in radians, and beyond so many standard deviations.
_LEAST_ANGLE, _DEVIATIONS = 0.15, 4.0


def _significant(turns: Tensor, variance: Tensor) -> Tensor:
    return turns.angle().square() > (_DEVIATIONS**2 * variance).clamp(min=_LEAST_ANGLE**2)


def against_prediction(model: Model, predicted: State) -> Tensor:
    """(S,) ones, but for the newest block: the turn from its `predicted` signal to the one received."""
    data = predicted.distorted(model).data
    span, signal = data.span[-1], Operator(data, predicted.mean).output[-1]
    signal, Z = (x - x @ span @ span.mH for x in (signal, data.Z[-1]))
    by_slot = (signal.conj() * Z).sum(0)
    turn = by_slot.sum(0, True)
    variance = (by_slot * turn.sgn().conj()).imag.square().sum() / (abs2(turn) + 1e-30)
    return pad(turn.sgn().where(_significant(turn, variance), 1), (len(data.Z) - 1, 0), value=1)


def between_blocks(state: State) -> Tensor:
    """(S,) the turns without which each user's phase would advance by the same angle in every block.

    A user's overlaps of consecutive blocks are its own turn times the oscillator's: a matrix of rank one.
    """
    U = state.channels[0].to(torch.complex128)
    sizes = (abs2(U).sum(2) + U.shape[2] * state.U_var + 1e-300).rsqrt()
    overlaps = (U[:-1].conj() * U[1:]).sum(2) * sizes[:-1] * sizes[1:]
    (steps, K), turns = overlaps.shape, torch.ones_like(state.mean[:, 0, 0])
    if min(steps, K) < 2:
        return turns
    common = eigen(overlaps @ overlaps.mH)[1][:, -1]
    common = common * common.sum().sgn().conj()
    fits = overlaps * (common.conj() @ overlaps).conj() * common.sgn().conj()[:, None]
    variance = fits.imag.square().sum(1).mean() * K / (K - 1) / (fits.real.sum(1).square() + 1e-300)
    found = common.sgn().where(_significant(common, variance).any(), 1)
    return pad(found, (1, 0), value=1).cumprod(0).to(turns)


def into_pilots(model: Model, turns: Tensor) -> Model:
    return model._replace(data=model.data._replace(X=model.data.X * turns[:, None, None]))


def out_of_users(model: Model, state: State, turns: Tensor) -> State:
    """`state` with each block's users turned back by `turns` (S,)."""
    K, grid = state.U_var.shape[1], model.grid
    back = pad(turns.conj()[:, None].expand(-1, K), (0, state.mean.shape[1] - K), value=1)[..., None]
    data, probes = state.extrinsic.tensor_split([1], 2)
    data = grid.to_spectrum(grid.to_elements(data) * back[..., None])
    return state._replace(mean=state.mean * back, extrinsic=torch.cat((data, probes), 2))
