"""A trained last step for the users: paths too faint to have entered the prior as waves.

A wave is either in the prior or out of it, where a posterior mean would weigh each doubtful one. A small
network gives every point of a finer grid a share of the amplitude that the residual shows there.
"""

import torch
from torch import Tensor, nn

from risnet.core.power import abs2
from risnet.estimators.joint.networks import Perceptron, surroundings
from risnet.estimators.joint.state import State
from risnet.estimators.joint.waves import Filter, Prior, Shape, on_grid, to_elements, to_spectrum

_OVERSAMPLING, _FEATURES, _WIDTHS = 2, 20, (32, 32)


def _features(fit: Filter, mean: Tensor, overlaps: Tensor, precision: Tensor, fine: Shape) -> Tensor:
    """(B, K, all points, _FEATURES), from the users' `mean` spectra and the residual's `overlaps`."""
    L, noise, level = mean.shape[3], fit.noise[..., None], fit.prior.background.mean(-1, True) + 1e-20
    beside = fit.precision_of_waves(fine)
    surprise = (abs2(overlaps) / beside).clamp(max=20)
    own = torch.stack(
        (surprise, (abs2(on_grid(mean, fit.shape, fine)[:, :, 0]) / L / (noise + level)).log1p())
    )
    own, pooled = ((surroundings(x, fine, 3) + 0.3).log().flatten(0, 1) for x in (own, own.mean(2, True)))
    features = [
        *own, *pooled, surprise / 4, beside / precision, (precision * noise / L).log().clamp(min=-4),
        (level / noise).log().clamp(-6, 6) / 3,
    ]  # fmt: skip
    return torch.stack(torch.broadcast_tensors(*features), -1).nan_to_num(0)


class FaintPaths(nn.Module):
    """Adds them to the users of the last layer's state. Untrained, it adds nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.shares = Perceptron(_FEATURES, _WIDTHS)

    def forward(self, state: State, shape: Shape) -> State:
        K, (across, up) = state.U_var.shape[1], shape
        fine = (across * _OVERSAMPLING if across > 1 else 1, up * _OVERSAMPLING if up > 1 else 1)
        fit = Filter(Prior(*(x[:, :K] for x in state.prior)), state.seen_var[:, :K], shape)
        mean, score = fit(state.seen[:, :K, :1])
        overlaps, precision = on_grid(score, shape, fine)[:, :, 0], fit.precision_of_waves(fine, False)
        with torch.no_grad():
            features = _features(fit, mean, overlaps, precision, fine)
        amplitudes = (self.shares(features).tanh() * overlaps / precision).unflatten(-1, fine[::-1])
        paths = torch.fft.ifft2(amplitudes)[..., :up, :across].flatten(-2) * across * up
        # The prior has already taken up part of each path. This is the rest.
        added = fit.noise[..., None] * fit.score(to_spectrum(paths, shape)[:, :, None])[:, :, 0]
        users = state.point[:, :K] + to_elements(added, shape)
        return state._replace(point=torch.cat((users, state.point[:, K:]), 1))
