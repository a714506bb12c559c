"""The learnable part of the unrolled network: logarithms of factors on its steps and gains.

A layer's offset is its own value plus a linear function of a few features of the draw and of how
its iteration is going. All weights start at zero, so every factor starts at exactly 1.
"""

import torch
from torch import Tensor, nn

from risnet.core.power import abs2
from risnet.estimators.message_passing.loop import SIGNALS
from risnet.estimators.message_passing.scaling import Normalised
from risnet.estimators.message_passing.state import Gains, Steps

KNOBS = Steps._fields + Gains._fields
# The feature weights are piecewise linear over the layers, between this many knots.
_KNOTS = 6
_FEATURES = 4
# No draw's gradient may exceed the batch's median by more than this factor.
_OUTLIER = 6.0


def _features(scaled: Normalised) -> Tensor:
    """(B, _FEATURES): 1, the SNR below and above 20 dB, and how unevenly H_0 spreads its power."""
    snr_db = 10 * torch.log10(abs2(scaled.Y).mean((1, 2)) / scaled.noise.flatten())
    level = (snr_db.clamp(0, 40) - 20) / 15
    gram = scaled.H_0 @ scaled.H_0.mH
    rank = abs2(scaled.H_0).sum((1, 2)).square() / abs2(gram).sum((1, 2))
    unevenness = 2 * torch.log(6 / rank).clamp(-1, 1)
    return torch.stack((torch.ones_like(level), level.clamp(max=0), level.clamp(min=0), unevenness), 1)


def _clip_draws(gradient: Tensor) -> Tensor:
    """A draw on the edge of instability has a gradient that would drown all the others."""
    norms = gradient.flatten(1).norm(dim=1)
    limit = _OUTLIER * norms.nanmedian()
    return gradient * torch.where(norms > limit, limit / norms, 1).view(-1, *[1] * (gradient.ndim - 1))


class LearnedOffsets(nn.Module):
    """Offsets for the three steps of each of `layers` layers and, if `gains`, for all of `KNOBS`."""

    def __init__(self, layers: int, gains: bool) -> None:
        super().__init__()
        self.clips_draws = False
        knobs = len(KNOBS if gains else Steps._fields)
        self.per_layer = nn.Parameter(torch.zeros(layers, knobs))
        self.per_feature = nn.Parameter(torch.zeros(_KNOTS, _FEATURES + SIGNALS, knobs))

    def forward(self, scaled: Normalised) -> Tensor:
        """(B, layers, 1 + SIGNALS, len(KNOBS)): each draw's offsets, then its weights of the signals."""
        own, weights = self.per_layer.to(scaled.noise), self.per_feature.to(scaled.noise)
        position = torch.linspace(0, _KNOTS - 1, len(own)).to(own)
        hats = (1 - (position[:, None] - torch.arange(_KNOTS).to(own)).abs()).clamp(min=0)
        weights = torch.einsum("ln,nfk->lfk", hats, weights)
        offsets = own + torch.einsum("bf,lfk->blk", _features(scaled), weights[:, :_FEATURES])
        table = torch.cat((offsets[:, :, None], weights[:, _FEATURES:].expand(len(offsets), -1, -1, -1)), 2)
        table = nn.functional.pad(table, (0, len(KNOBS) - own.shape[1]))
        if self.clips_draws and table.requires_grad:
            table.register_hook(_clip_draws)
        return table
