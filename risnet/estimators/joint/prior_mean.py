"""A network that gives a fitted prior a mean: its guess at the faint paths that the prior leaves out.

A `WavePrior` keeps a wave or drops it, and ties all else to the DFT's bins. The network weighs the evidence
for a path at each point of a finer grid. It sees ratios alone, and commutes with shifts of the spectra and
with a reordering of the vectors, so the same weights serve any surface, band and number of users.
"""

import torch
from torch import Tensor

from risnet.core.power import abs2
from risnet.estimators.joint.denoisers import Diffuse, Waves
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.learned import Perceptron
from risnet.estimators.joint.tuning import Rules

# The network's sizes. These, and the scales of its features, are part of a checkpoint.
_FEATURES, _WIDTHS, _OVERSAMPLING = 29, (48, 24), 2
# It judges at most so many points of each vector, which bounds its work on large grids.
_POINTS = 1024


def context(stage: float, fit: Waves, floor: Tensor, rules: Rules) -> list[Tensor]:
    """Four features (B, V, 1) of each vector. `floor` is a bin's diffuse power and noise."""
    flags = (torch.full_like(floor, x) for x in (stage, fit.grid.simultaneous))
    return [(floor / fit.noise[..., None]).log().clamp(max=6) / 2, rules.groups[:, 0, :, None], *flags]


class PriorMean(Perceptron):
    """(46). Untrained, it gives zero."""

    def __init__(self) -> None:
        super().__init__(_FEATURES, _WIDTHS, outputs=(2,))

    def spectra(self, stage: float, fit: Waves, r: Tensor, rules: Rules) -> Tensor:
        """(B, V, 1, N) the mean for the prior `fit`, from the extrinsic spectra r of that shape."""
        assert isinstance(fit.base, Diffuse)
        grid, noise, points = fit.grid, fit.noise[..., None], fit.grid.search_points(_OVERSAMPLING)
        waves = fit.synthesised(fit.amplitudes(r))
        both = torch.cat((fit.base.score(r - waves), waves), 2) * grid.size**-0.5
        score, waves = grid.correlate(both, points).unbind(2)
        with torch.no_grad():
            precision, diffuse = (
                grid.weighted_norms(x / grid.size, points) for x in (fit.precision, fit.base.spectrum)
            )
            level, usual = diffuse + noise, fit.base.spectrum.mean(2, True) + noise
            surprise = (abs2(score) / precision).clamp(max=20)
            power = ((abs2(waves) + surprise * diffuse) / usual).log1p()
            chosen = None
            if power.shape[2] > _POINTS:
                chosen = (surprise * diffuse / level).topk(_POINTS, sorted=False).indices
            around = _surroundings(torch.stack((surprise, power), 2), Grid(*points), rules.groups, chosen)
        shape = score.shape
        score, waves, surprise, precision, diffuse, level = (
            x if chosen is None else x.gather(2, chosen)
            for x in (score, waves, surprise, precision, diffuse, level)
        )
        score, waves = score * level.sqrt(), waves * (8 * level + abs2(waves)).rsqrt()
        with torch.no_grad():
            own = [surprise / 4, abs2(waves), (score * waves.conj()).real, (precision * level).log()]
            own += [(diffuse / noise).log().clamp(-6, 6) / 2, *context(stage, fit, usual, rules)]
            features = torch.cat([*around, *(x[:, :, None] for x in torch.broadcast_tensors(*own))], 2)
        gains = (
            self(features.nan_to_num_(0, 0, 0)) * (0.3 * level.sqrt() * rules.adapting[..., None])[:, :, None]
        )
        paths = gains[:, :, 0] * score + gains[:, :, 1] * waves
        paths = paths if chosen is None else paths.new_zeros(shape).scatter(2, chosen, paths)
        mean = grid.superposed(paths, points) * (grid.size**0.5 / shape[2])
        if rules.delays is not None:
            mean = (mean.unflatten(2, (grid.slices, -1)) * rules.delays[..., None]).flatten(2)
        return mean[:, :, None]


def _surroundings(maps: Tensor, fine: Grid, groups: Tensor, chosen: Tensor | None) -> list[Tensor]:
    """Ten (B, V, C, points): the logs of `maps` (B, V, C, all points) and of their means around a point.

    The means are over its neighbours, its delay, its angle, its row and its column, and the last three also
    over the vector's group. The points are those `chosen` (B, V, points), or else all.
    """
    shape = (fine.slices, *fine.shape[1::-1])
    own, near = (x.unflatten(3, shape) for x in (maps, fine.smooth(maps)))
    angles, shares = own.mean(3, True), groups / groups.sum(2, True).clamp(min=1)
    shared = (groups.mT @ (shares @ angles.flatten(2))).view_as(angles)
    means = [own, near, own.mean((4, 5), True), fine.surface.smooth(shared.flatten(3)).view_as(shared)]
    means += [y for x in (angles, shared) for y in (x, x.mean(4, True), x.mean(5, True))]
    if chosen is None:
        return [(x + 0.3).log_().expand_as(own).flatten(3) for x in means]
    places = torch.arange(fine.size, device=maps.device)
    found = []
    for x in means:
        index = places[: x.shape[3:].numel()].view(x.shape[3:]).expand(shape).flatten()[chosen]
        found.append(x.flatten(3).gather(3, index[:, :, None].expand(-1, -1, x.shape[2], -1)))
    return [(x + 0.3).log_() for x in found]
