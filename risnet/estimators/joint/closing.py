"""Trained layers that close a run of untrained ones: their numbers, and a network that corrects the priors.

The network sees ratios alone, and commutes with shifts of the spectra and with a reordering of the vectors.
So the same weights serve any surface, band and number of users.
"""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from risnet.core.power import abs2
from risnet.estimators.joint.denoisers import Diffuse, Waves
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.learned import Perceptron, factor_of, wave_features
from risnet.estimators.joint.priors import WavePrior
from risnet.estimators.joint.state import is_small
from risnet.estimators.joint.tuning import UNTRAINED, Rules, Tuning

# The sizes of the network. These, and the features' scales, are part of a checkpoint.
_CHANNELS, _BLOCKS, _OF_BINS, _OF_WAVES, _WAVE_WIDTHS = 24, 2, 11, 10, (32, 16)
# The network can shrink a doubtful wave, so waves enter and stay at this share of the usual significance.
_BOLDNESS = 0.85
# The axes (slice, row, column) that a bin's surroundings are averaged over, each in turn.
_POOLS = ((-3, -2), (-3, -1), (-2, -1), (-3,))
# Narrowband layers by gradients, those by factors, and those over a band have numbers of their own.
_REGIMES = 3


def _weights(*shape: int, inputs: int) -> nn.Parameter:
    return nn.Parameter(torch.randn(shape) / inputs**0.5)


class Mixer(nn.Module):
    """A linear map of (B, V, C, N): of each bin, its neighbours, and its means over `_POOLS`."""

    def __init__(self) -> None:
        super().__init__()
        count = 2 + len(_POOLS)
        self.weights = _weights(count, _CHANNELS, _CHANNELS, inputs=2 * count * _CHANNELS)

    def forward(self, x: Tensor, grid: Grid) -> Tensor:
        own, near, *others = self.weights.to(x)
        shape = (grid.slices, *grid.surface.shape[::-1])
        total, x = (own @ x + near @ grid.smooth(x)).unflatten(3, shape), x.unflatten(3, shape)
        for weights, axes in zip(others, _POOLS, strict=True):
            mean = x.mean(axes, True)
            total = total + (weights @ mean.flatten(3)).view_as(mean)
        return total.flatten(3)


class Closing(nn.Module):
    """All that is learned. Untrained, it puts no factor on a prior.

    Attributes:
        offsets: (3, layers + 1, 9) the logarithms of factors on `UNTRAINED`. The last row is for the
            link's weak paths.
    """

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.offsets = nn.Parameter(torch.zeros(_REGIMES, layers + 1, len(UNTRAINED)))
        self.embedding = _weights(_CHANNELS, _OF_BINS, inputs=_OF_BINS)
        self.own, self.shared = (nn.ModuleList(Mixer() for _ in range(_BLOCKS)) for _ in range(2))
        self.bins = nn.Parameter(torch.zeros(_CHANNELS))
        self.waves = Perceptron(_OF_WAVES + _CHANNELS, _WAVE_WIDTHS)

    def tunings(self, like: Tensor, grid: Grid, K: int) -> list[Tuning]:
        """Each layer's and then the weak paths', typed and placed as the real `like`."""
        regime = 2 if grid.simultaneous else int(is_small(K, grid.size))
        *layers, last, link = Tuning.by_layer(self.offsets[regime].exp().to(like))
        stages = [(index / len(layers), 0.0) for index in range(len(layers))]
        *layers, link = (
            tuning._replace(boldness=_BOLDNESS, correction=partial(self._corrected, stage))
            for tuning, stage in zip((*layers, link), (*stages, (0.0, 1.0)), strict=True)
        )
        return [*layers, last._replace(refits=False), link]

    def _corrected(
        self, stage: tuple[float, float], fit: Waves, new: WavePrior, r: Tensor, rules: Rules
    ) -> WavePrior:
        grid, groups = fit.grid, rules.groups
        with torch.no_grad():
            along, across = _footprints(new.frequencies, grid)
            of_bins, of_waves = _features(
                fit, new, r, groups, stage, (along * new.powers[..., None]).mT @ across
            )
        x, shares = self.embedding.to(of_bins) @ of_bins, groups / groups.sum(-1, True).clamp(min=1)
        for own, shared in zip(self.own, self.shared, strict=True):
            active = silu(x)
            pooled = shared((shares @ active.flatten(2)).unflatten(2, x.shape[2:]), grid)
            x = x + own(active, grid) + (groups.mT @ pooled.flatten(2)).view_as(x)
        x = silu(x)
        at_waves = (x.view(*x.shape[:2], -1, across.shape[3]) @ across.mT).unflatten(2, (_CHANNELS, -1))
        at_waves = (at_waves * along.mT[:, :, None]).sum(3).mT
        powers = new.powers * factor_of(self.waves(torch.cat((of_waves, at_waves), 3)))
        spectrum = rules.bounded(new.spectrum * factor_of(self.bins.to(x) @ x))
        return WavePrior(new.frequencies, powers.minimum(rules.ceiling), spectrum)


def _footprints(frequencies: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """(B, V, P, S) and (B, V, P, L): how each wave's power is shared out over the delays and the angles."""
    surface, delays = frequencies.tensor_split([len(grid.surface.extents)], -1)
    along = abs2(Grid(grid.slices).steering(delays)) if delays.shape[3] else torch.ones_like(surface[..., :1])
    return along / grid.slices, abs2(grid.surface.steering(surface)) / grid.surface.size


def _features(
    fit: Waves, new: WavePrior, r: Tensor, groups: Tensor, stage: tuple[float, float], waves: Tensor
) -> tuple[Tensor, Tensor]:
    """(B, V, _OF_BINS, N) and (B, V, P, _OF_WAVES). `waves` (B, V, S, L) is the waves' share of each bin."""
    assert isinstance(fit.base, Diffuse)
    noise, level = fit.noise[..., None], new.spectrum.mean(-1, True) + 1e-20
    snr, is_user = (level / noise).log().clamp(-6, 6) / 3, groups[:, 0, :, None]
    common = [snr, is_user, *(torch.full_like(level, x) for x in (*stage, fit.grid.simultaneous))]
    surprise = (abs2(fit.score(r)[:, :, 0]) / fit.precision).clamp(max=20)
    shape, change = ((new.spectrum + 1e-20) / x for x in (level, fit.base.spectrum + 1e-20))
    strength = (fit.grid.size * waves.flatten(2) / (level + noise)).log1p() / 2
    seen = (abs2(r[:, :, 0]) / (level + noise)).log1p() / 2
    of_bins = [(surprise + 0.3).log(), strength, seen, shape.log().clamp(-4, 4), change.log().clamp(-3, 3)]
    of_bins += [torch.ones_like(level), *common]
    of_waves = [*wave_features(fit, new, level + noise), *common]
    of_bins, of_waves = ([*torch.broadcast_tensors(*x)] for x in (of_bins, of_waves))
    return torch.stack(of_bins, 2).nan_to_num(0), torch.stack(of_waves, 3).nan_to_num(0)
