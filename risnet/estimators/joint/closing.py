"""Trained layers that close a run of untrained ones, with networks for the waves' powers and a prior mean.

They move the channels alone. The noise, the faults and the error bars stay those of the tested layers, since
probes would believe a prior that was trained for its mean. So they have no probes, and cost less.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from risnet.core.trees import where
from risnet.estimators.joint import layer, solvers
from risnet.estimators.joint.denoisers import Waves
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.learned import Perceptron, factor_of, wave_features
from risnet.estimators.joint.measurement import Operator
from risnet.estimators.joint.prior_mean import PriorMean, context
from risnet.estimators.joint.priors import WavePrior
from risnet.estimators.joint.state import Model, State, is_small
from risnet.estimators.joint.tuning import UNTRAINED, Rules, Tuning

# The sizes of the waves' network, which are part of a checkpoint.
_OF_WAVES, _WIDTHS = 9, (16, 16)
# It can shrink a doubtful wave, so waves enter and stay at this share of the usual significance.
_BOLDNESS = 0.85
# Narrowband layers by gradients, those by factors, and those over a band have numbers of their own.
_REGIMES = 3
# In each, they leave about this share of the predicted error on ray-traced sites. They gain more on the
# simulated families that they are trained on, so outside training the error bars shrink no further.
_LEAST_LEFT = (0.55, 0.47, 0.75)


class Closing(nn.Module):
    """All that is learned. The last row of each regime is for the conclusion.

    Attributes:
        offsets: (3, layers + 1, 9) the logarithms of factors on `UNTRAINED`.
        caution: (3, layers + 1) those of `Tuning.caution`.
    """

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.offsets = nn.Parameter(torch.zeros(_REGIMES, layers + 1, len(UNTRAINED)))
        self.caution = nn.Parameter(torch.zeros(_REGIMES, layers + 1))
        self.waves, self.mean = Perceptron(_OF_WAVES, _WIDTHS), PriorMean()

    def tunings(self, like: Tensor, grid: Grid, K: int) -> list[Tuning]:
        """Each layer's and then the conclusion's, typed and placed as the real `like`."""
        regime = 2 if grid.simultaneous else int(is_small(K, grid.size))
        factors, cautions = (x[regime].exp().to(like) for x in (self.offsets, self.caution))
        stages = [*(index / (len(factors) - 2) for index in range(len(factors) - 1)), -1.0]
        if not self.training:
            cautions = torch.cat((cautions[:-1], cautions[-1:].clamp(min=_LEAST_LEFT[regime])))
        return [
            tuning._replace(
                boldness=_BOLDNESS,
                correction=partial(self._corrected, stage),
                mean=partial(self.mean.spectra, stage),
                caution=caution,
            )
            for tuning, caution, stage in zip(Tuning.by_layer(factors), cautions, stages, strict=True)
        ]

    def _corrected(self, stage: float, fit: Waves, new: WavePrior, r: Tensor, rules: Rules) -> WavePrior:
        with torch.no_grad():
            floor = new.spectrum.mean(-1, True) + fit.noise[..., None]
            features = [*wave_features(fit, new, floor), *context(stage, fit, floor, rules)]
        powers = new.powers * factor_of(self.waves(torch.stack(torch.broadcast_tensors(*features), 2)))
        return new._replace(powers=powers.minimum(rules.ceiling))


def closed(model: Model, state: State, tunings: Sequence[Tuning]) -> Iterator[State]:
    """`state` with the channels after each closing layer. A draw skips one that would not be finite."""
    model, prior, r = state.distorted(model), state.prior, state.extrinsic[:, :, :1]
    grid, rules, spread = model.grid, model.rules, state.extrinsic_var
    tilt = layer.tilt_of(model, state, *layer.guessed(model, state, prior.denoiser(spread, grid))[1:])
    for tuning, following in zip(tunings, [*tunings[1:], tunings[-1]], strict=True):
        prior = prior.refit(r, tuning.caution * spread, grid, rules, tuning)
        fit = prior.denoiser(tuning.caution * spread, grid)
        assert tuning.mean is not None
        mean, noise = tuning.mean(fit, r, rules), layer.noise_of(model, state, tuning)
        equations = solvers.Equations(
            Operator(model.data, state.mean, model.patterns, model.strong),
            noise,
            fit,
            grid,
            model.data.Z[:, :, None],
            grid.to_spectrum(state.mean - model.centre)[:, :, None] - mean,
            tuning.log_det_gain * tilt[:, :, None],
        )
        guess, score = fit(r - mean)
        x, score, _ = layer.mode(model, equations, guess, score, tuning)
        move = layer.at_fixed_scale(model, state, grid.to_elements(x[:, :, 0]))
        r = layer.extrinsic_of(model, state.mean + move, x[:, :, 1:], score, following.caution * spread)
        channels = layer.moved(model, state, tuning.step * move, rules)
        finite = channels.detach().reshape(len(r), -1).sum(1).isfinite()
        yield (state := state._replace(mean=where(finite, channels, state.mean)))
