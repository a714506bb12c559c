"""From the layers' few rows back to the antennas: the link, a direct path, and what else they heard."""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.arrays import Shape
from risnet.core.estimate import Gaussian
from risnet.core.faults import Faults
from risnet.core.power import abs2
from risnet.estimators.joint.band import BandGrid
from risnet.estimators.joint.band_paths import direct_over_band, link_over_band
from risnet.estimators.joint.faults.distortions import no_distortions
from risnet.estimators.joint.faults.interferers import restored
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.reduction import mixes_of
from risnet.estimators.joint.state import Model, State
from risnet.estimators.joint.tuning import Tuning
from risnet.estimators.joint.weak_paths import whole_link


class Received(NamedTuple):
    """In the layers' units, for each slice.

    Attributes:
        link: (B S, M, L), and missed: (B S,) the energy of its error outside the layers' rows.
        direct: (B S, M, K).
    """

    link: Tensor
    missed: Tensor
    direct: Gaussian
    faults: Faults


def at_antennas(model: Model, state: State, bs_shape: Shape, tuning: Tuning) -> Received:
    """`model` has the distortions of `state` applied."""
    data, grid, operator = model.data, model.grid, model.operator(state.mean)
    residual, errors = data.Y - operator.through(state.link(model)), operator.jacobian(state.errors)
    errors = (data.basis @ errors.flatten(2)).unflatten(2, errors.shape[2:])
    mixes = mixes_of(residual, data.waveforms, data.span)
    residual = residual - mixes @ data.waveforms
    direct = state.noise["direct"].estimate(data, residual, state.noise_var, errors, grid)
    link = link_over_band if isinstance(grid, BandGrid) else whole_link
    H, missed = link(model, state, operator, residual - direct.mean @ data.X, bs_shape, tuning)
    alive, strangers = (grid.pooled(x.any(2).int()) > 0 for x in (data.Y, data.waveforms[:, 1:]))
    H, level = H * alive[..., None], torch.zeros_like(missed)
    if strangers.shape[1]:
        Y = data.Y + data.mixes[..., 1:] @ data.waveforms[:, 1:] - mixes[..., :1] @ data.waveforms[:, :1]
        both, sent = torch.cat((H, direct.mean), 2), torch.cat((operator.reflected, data.X), 1)
        both, error, energy = restored(both, sent, Y, data.waveforms[:, 1:], grid.slices)
        H, direct = both[..., : H.shape[2]], direct._replace(mean=both[..., H.shape[2] :])
        lit, signal = abs2(operator.reflected).sum(2).mean(1), abs2(H @ operator.reflected).sum((1, 2))
        error, level = (
            grid.per_slice(x).to(y) / (grid.pooled(y) + 1e-30) for x, y in ((error, lit), (energy, signal))
        )
        missed = missed + error
    if isinstance(grid, BandGrid) and bool(direct.mean.any()):
        direct = direct_over_band(direct, data.X, BandGrid(Grid(*bs_shape), grid.subcarriers), tuning)
    parts = {name: values for name, (values,) in (state.distortions or no_distortions(data.X)).items()}
    lost, offset = ~data.heard, (data.mixes + mixes)[..., 0]
    count = strangers.sum(1)
    faults = Faults(
        lost, torch.zeros_like(lost), offset, ~alive, count, level, **parts, element_states=0 * count
    )
    return Received(H, missed, direct, faults)
