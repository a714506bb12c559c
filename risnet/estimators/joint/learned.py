"""A trained schedule of layers: their numbers, and three small networks.

Two correct the priors' update: one sees a bin of a vector's background, and the other one of its waves. The
third is `FaintPaths`. Their inputs are ratios, and none depends on the sizes or on where a spectrum lies.
"""

import math
from functools import partial

import torch
from torch import Tensor, nn

from risnet.core.power import abs2
from risnet.estimators.joint.adaptation import Pace, refit
from risnet.estimators.joint.faint import FaintPaths
from risnet.estimators.joint.layer import UNTRAINED, Family
from risnet.estimators.joint.networks import Perceptron, surroundings
from risnet.estimators.joint.state import Model
from risnet.estimators.joint.waves import Filter, Prior

_WIDTHS = (24, 16)
_OF_BINS, _OF_WAVES = 19, 8
# The logarithm of the most that a network changes a power by.
_REACH = 2.5
# A network can shrink a doubtful wave, so waves enter and stay at this share of the usual significance.
_BOLDNESS = 0.85
# Steps of conjugate gradients in the first layer and the last: early priors do not repay many.
_FIRST_STEPS, _LAST_STEPS = 4, 12


def _factor(logarithm: Tensor) -> Tensor:
    return (_REACH * (logarithm / _REACH).tanh()).exp()


class Schedule(nn.Module):
    """All that is learned.

    Attributes:
        offsets: (layers, knobs) the logarithms of factors on `UNTRAINED`.
        caution: (2,) the logarithm of `widening` at L = 64, and its growth with that of L.
    """

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.offsets = nn.Parameter(torch.zeros(layers, len(UNTRAINED)))
        self.bins, self.waves = Perceptron(_OF_BINS, _WIDTHS), Perceptron(_OF_WAVES, _WIDTHS)
        self.faint, self.caution = FaintPaths(), nn.Parameter(torch.zeros(2))

    def steps(self, index: int) -> int:
        """Of conjugate gradients, in the layer of that index."""
        later = len(self.offsets) - 1 - index
        return _LAST_STEPS - math.ceil((_LAST_STEPS - _FIRST_STEPS) * later / max(len(self.offsets) - 1, 1))

    def widening(self, L: int) -> Tensor:
        """() the factor on the errors that the probes find, which know nothing of the networks' shrinking."""
        return (self.caution[0] + self.caution[1] * math.log(min(L, 1024) / 64) / 2).exp()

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
        powers = new.powers * _factor(self.waves(of_waves))
        background = new.background * _factor(self.bins(of_bins))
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
    own, pooled = ((surroundings(x, model.shape) + 0.3).log().flatten(0, 1) for x in (own, pooled))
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
