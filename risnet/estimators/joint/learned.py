"""A trained schedule of layers: their numbers, and two small networks that correct the priors' update.

One sees a bin of a vector's diffuse spectrum, and the other one of its waves. Their inputs are ratios, and
none depends on the sizes or on where a spectrum lies.
"""

import math
import re
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from risnet.core.power import abs2
from risnet.estimators.joint.denoisers import Diffuse, Waves
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.priors import WavePrior, places_for
from risnet.estimators.joint.tuning import UNTRAINED, Rules, Tuning

# The networks' hidden layers and their inputs. These, and the features' scales, are part of a checkpoint.
_WIDTHS, _OF_BINS, _OF_WAVES = (24, 16), 19, 8
# The logarithm of the most that a network changes a power by.
_REACH = 2.5
# A network can shrink a doubtful wave, so waves enter and stay at this share of the usual significance.
# Its weights are fitted to that, so it too is part of a checkpoint.
_BOLDNESS = 0.85
# Steps of conjugate gradients in the first layer and the last: early priors do not repay many.
_FIRST_STEPS, _LAST_STEPS = 4, 12


def factor_of(logarithm: Tensor) -> Tensor:
    return (_REACH * (logarithm / _REACH).tanh()).exp()


def is_retired(name: str) -> bool:
    """Whether a weight of that name is only in checkpoints up to version 2.

    `faint` was a third network, which gained under 0.1 dB, and `caution` a factor on the error bars.
    """
    return re.search(r"(^|\.)schedule\.(faint\.|caution$)", name) is not None


class Perceptron(nn.Module):
    """Features (B, V, inputs, n) -> (B, V, *outputs, n), in their type and place. Untrained, it is zero."""

    def __init__(self, inputs: int, widths: tuple[int, ...], outputs: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(nn.Linear(*sizes) for sizes in pairwise((inputs, *widths)))
        self.output, self.direct = (
            nn.Parameter(torch.zeros(size, *outputs)) for size in (widths[-1], inputs)
        )
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, features: Tensor) -> Tensor:
        def added(base: Tensor, weight: Tensor, x: Tensor) -> Tensor:
            return base.to(x).baddbmm(weight.to(x).expand(len(x), -1, -1), x)

        x = inputs = features.flatten(0, 1)
        for layer in self.hidden:
            weight, bias = layer.parameters()
            x = nn.functional.silu(added(bias[:, None], weight, x), inplace=True)
        output, direct = (weight.view(len(weight), -1).T for weight in (self.output, self.direct))
        x = added(added(self.bias.view(-1, 1), output, x), direct, inputs)
        return x.view(*features.shape[:2], *self.bias.shape, -1)


class Schedule(nn.Module):
    """All that is learned.

    Attributes:
        offsets: (layers, 9) the logarithms of factors on `UNTRAINED`.
    """

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.offsets = nn.Parameter(torch.zeros(layers, len(UNTRAINED)))
        self.bins, self.waves = Perceptron(_OF_BINS, _WIDTHS), Perceptron(_OF_WAVES, _WIDTHS)

    def _load_from_state_dict(self, weights: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        kept = {name: x for name, x in weights.items() if not is_retired(name)}
        super()._load_from_state_dict(kept, prefix, *rest)

    def tunings(self, like: Tensor) -> list[Tuning]:
        """Each layer's, typed and placed as the real `like`."""
        layers, rise = len(self.offsets), _LAST_STEPS - _FIRST_STEPS
        return [
            tuning._replace(
                solver_steps=_LAST_STEPS - math.ceil(rise * (layers - 1 - index) / max(layers - 1, 1)),
                boldness=_BOLDNESS,
                correction=partial(self._corrected, 2 * index / layers - 1),
            )
            for index, tuning in enumerate(Tuning.by_layer(self.offsets.exp().to(like)))
        ]

    def _corrected(self, stage: float, fit: Waves, new: WavePrior, r: Tensor, rules: Rules) -> WavePrior:
        with torch.no_grad():
            of_bins, of_waves = _features(fit, new, r, rules.groups, stage)
        powers, spectrum = (
            new.powers * factor_of(self.waves(of_waves)),
            new.spectrum * factor_of(self.bins(of_bins)),
        )
        return WavePrior(new.frequencies, powers.minimum(rules.ceiling), spectrum.minimum(rules.ceiling))


def _surroundings(x: Tensor, grid: Grid) -> Tensor:
    """Powers (n, ..., L) -> (4 n, ..., L): logarithms of each, its neighbours, its row and column."""
    plane = grid.unfolded(x)
    lines = (plane.mean(dim, True).expand_as(plane).flatten(-2) for dim in grid.dims)
    return (torch.cat((x, grid.smooth(x), *lines)) + 0.3).log()


def wave_features(fit: Waves, new: WavePrior, floor: Tensor) -> list[Tensor]:
    """Five of each `new` wave, (B, V, P|1) each. `floor` (B, V, 1) is a bin's diffuse power and noise."""
    strength = (fit.grid.size * new.powers / floor).log1p()
    return [
        strength / 3, (-strength / 2).exp() * 3, (fit.powers == 0).to(floor.dtype), fit.undetermined.sqrt(),
        (new.powers > 0).to(floor.dtype).sum(-1, True) * (2 / places_for(fit.grid)),
    ]  # fmt: skip


def _features(fit: Waves, new: WavePrior, r: Tensor, groups: Tensor, stage: float) -> tuple[Tensor, Tensor]:
    """(B, V, _OF_BINS, L) and (B, V, _OF_WAVES, P), each of about unit size. `stage` runs from -1 to 1."""
    assert isinstance(fit.base, Diffuse)
    noise, level = fit.noise[..., None], new.spectrum.mean(-1, True) + 1e-20
    floor = level + noise
    # What the prior leaves unexplained, and how far its waves stand out: in this vector, and in its group.
    surprise = (abs2(fit.score(r)[:, :, 0]) / fit.precision).clamp(max=20)
    own = torch.stack((surprise, (abs2(fit.atoms).sum(2) / floor).log1p()))
    pooled = groups.mT @ (groups @ own / groups.sum(-1, True).clamp(min=1))
    own, pooled = (_surroundings(x, fit.grid) for x in (own, pooled))
    snr, is_user = (level / noise).log().clamp(-6, 6) / 3, groups[:, 0, :, None]
    common = [snr, is_user, torch.full_like(level, stage)]
    shape, change = ((new.spectrum + 1e-20) / x for x in (level, fit.base.spectrum + 1e-20))
    of_bins = [*own, *pooled[2:], *common, shape.log().clamp(-4, 4), change.log().clamp(-3, 3)]

    of_waves = [*wave_features(fit, new, floor), *common]
    bins, waves = (torch.stack(torch.broadcast_tensors(*x), 2).nan_to_num(0) for x in (of_bins, of_waves))
    return bins, waves
