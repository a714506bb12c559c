"""A trained schedule of layers: their numbers, and two small networks that correct the priors' update.

One network sees a bin of a vector's background, and the other one of its waves. Their inputs are ratios,
and none depends on the sizes or on where a spectrum lies. Their outputs start at zero.
"""

from functools import partial

import torch
from torch import Tensor, nn

from risnet.core.power import abs2
from risnet.estimators.joint.adaptation import Pace, refit, smooth
from risnet.estimators.joint.layer import UNTRAINED, Family
from risnet.estimators.joint.state import Model
from risnet.estimators.joint.waves import Filter, Prior, Shape

_WIDTH = 24
_OF_BINS, _OF_WAVES = 19, 8
# The logarithm of the most that a network changes a power by.
_REACH = 2.5
# A network can shrink a doubtful wave, so waves enter and stay at this share of the usual significance.
_BOLDNESS = 0.85


class _Factor(nn.Module):
    """Features (..., inputs) -> a positive factor (...), typed and placed as the features."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(inputs, _WIDTH), nn.Linear(_WIDTH, 1)
        self.direct = nn.Parameter(torch.zeros(inputs))
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, features: Tensor) -> Tensor:
        def applied(layer: nn.Linear, x: Tensor) -> Tensor:
            return nn.functional.linear(x, layer.weight.to(x), layer.bias.to(x))

        hidden = nn.functional.silu(applied(self.hidden, features))
        logarithm = applied(self.output, hidden)[..., 0] + features @ self.direct.to(features)
        return (_REACH * (logarithm / _REACH).tanh()).exp()


def _surroundings(x: Tensor, shape: Shape) -> Tensor:
    """Spectra (..., L) -> (4, ..., L): each bin, its neighbourhood, its row and its column."""
    grid = x.unflatten(-1, shape[::-1])
    lines = (grid.mean(axis, True).expand_as(grid).flatten(-2) for axis in (-1, -2))
    return torch.stack((x, smooth(x, shape), *lines))


class Schedule(nn.Module):
    """`offsets` (layers, knobs) are the logarithms of factors on `UNTRAINED`."""

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.offsets = nn.Parameter(torch.zeros(layers, len(UNTRAINED)))
        self.bins, self.waves = _Factor(_OF_BINS), _Factor(_OF_WAVES)

    def family(self, index: int) -> Family:
        """The priors of the layer of that index."""
        return Family(Filter, partial(self._refit, 2 * index / len(self.offsets) - 1))

    def _refit(
        self,
        stage: float,
        prior: Prior,
        seen: Tensor,
        noise: Tensor,
        model: Model,
        pace: Pace,
        adapting: Tensor,
    ) -> Prior:
        rules = model.rules._replace(significance=_BOLDNESS * model.rules.significance)
        fit = Filter(prior, noise, model.shape)
        new = refit(prior, seen, noise, model.shape, rules, pace, fit)
        with torch.no_grad():
            of_bins, of_waves = _features(fit, new, seen, model, stage)
        powers, background = new.powers * self.waves(of_waves), new.background * self.bins(of_bins)
        corrected = Prior(new.frequencies, powers.minimum(rules.ceiling), background.minimum(rules.ceiling))
        return corrected.where(adapting, prior)


def _features(fit: Filter, new: Prior, seen: Tensor, model: Model, stage: float) -> tuple[Tensor, Tensor]:
    """(B, V, L, _OF_BINS) and (B, V, P, _OF_WAVES), each of about unit size. `stage` runs from -1 to 1."""
    groups, L, noise = model.rules.groups, seen.shape[3], fit.noise[..., None]
    level = new.background.mean(-1, True) + 1e-20
    floor = level + noise
    # What the prior leaves unexplained, and how far its waves stand out: in this vector, and in its group.
    surprise = (abs2(fit.score(seen)[:, :, 0]) / fit.precision).clamp(max=20)
    own = torch.stack((surprise, (abs2(fit.waves).sum(2) / floor).log1p()))
    pooled = groups.mT @ (groups @ own / groups.sum(-1, True).clamp(min=1))
    own, pooled = ((_surroundings(x, model.shape) + 0.3).log().flatten(0, 1) for x in (own, pooled))
    clarity, is_user = (level / noise).log().clamp(-6, 6) / 3, groups[:, 0, :, None]
    common = [clarity, is_user, torch.full_like(level, stage)]
    colour, change = ((new.background + 1e-20) / x for x in (level, fit.prior.background + 1e-20))
    of_bins = [*own, *pooled[2:], *common, colour.log().clamp(-4, 4), change.log().clamp(-3, 3)]

    strength = (L * new.powers / floor).log1p()
    of_waves = [
        strength / 3, (-strength / 2).exp() * 3, (fit.prior.powers == 0).to(noise.dtype), fit.doubt.sqrt(),
        (new.powers > 0).to(noise.dtype).mean(-1, True) * 2, *common,
    ]  # fmt: skip
    bins, waves = (torch.stack(torch.broadcast_tensors(*x), -1).nan_to_num(0) for x in (of_bins, of_waves))
    return bins, waves
