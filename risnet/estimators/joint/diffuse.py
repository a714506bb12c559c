"""Refitting a prior's diffuse part: its power spectrum, from one or a few periodograms.

A periodogram is far too noisy to be believed bin by bin. So each estimate here is a ratio of energy to
degrees of freedom, with pseudo-counts that shrink it toward an estimate that rests on more data.
"""

import torch
from torch import Tensor

from risnet.core import power
from risnet.estimators.joint.denoisers import Diffuse, Waves
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.tuning import Rules, Tuning

# The most that a bin rises above what it is shrunk toward. A higher peak would hide a wave as diffuse.
_PEAK = 1.5
# The most that one update changes a bin by: MacKay's update is a fixed-point rule, and can overshoot.
_GROWTH = 3.0
# The least power of a bin, as a share of the noise. From zero it could never grow again.
_FLOOR = 1e-4
# The pseudo-count of a flat spectrum in each factor of the Kronecker one, in units of a mean bin.
_FLAT = 0.3
# Further pseudo-counts for a vector that is alone in its group, and so has one periodogram.
_ALONE = 10.0
# The pseudo-counts of a flat delay profile in a vector's own: in units of a mean delay's, and outright.
_FLAT_DELAYS = (0.05, 0.1)
_TINY = 1e-9


def kronecker_spectrum(energy: Tensor, count: Tensor, grid: Grid, pseudo: Tensor) -> Tensor:
    """(18): the product of one spectrum along each axis that fits `energy` / `count`, all (B, G, N)."""
    product, both = torch.ones_like(energy), grid.unfolded(torch.stack((energy, count)))
    if grid.free_axes < 2:
        return product
    for dim in grid.dims:
        sums = both.sum([other for other in grid.dims if other != dim], True)
        seen, counted = sums.expand_as(both).flatten(3) + pseudo
        product = product * seen / counted
    return product * (energy.sum(-1, True) + _TINY) / ((product * count).sum(-1, True) + _TINY)


def group_shape(energy: Tensor, count: Tensor, grid: Grid, groups: Tensor, tuning: Tuning) -> Tensor:
    """(18): (B, V, N) the spectrum that each vector's group has in common, shrunk toward a Kronecker one.

    Users, like scatterers, tend to lie in one band of elevation.
    """
    energy, count, periodograms = groups @ energy, groups @ count, groups.sum(-1, True) * grid.slices
    grid = grid.surface
    alone, bin_count = _ALONE * (periodograms == 1).to(count.dtype), count.mean(-1, True)
    target = kronecker_spectrum(energy, count, grid, (_FLAT + alone) * bin_count + _TINY)
    pseudo = (tuning.kronecker_shrinkage + alone) * bin_count + _TINY
    energy, count = (x + tuning.smoothing * grid.smooth(x) + pseudo for x in (energy / target, count))
    return (groups.mT @ (target * (energy / count).clamp(max=_PEAK))).clamp(min=1e-6)


def own_shape(energy: Tensor, count: Tensor, grid: Grid, tuning: Tuning) -> Tensor:
    """(18): (B, V, N) how each vector departs from its group's shape, in units of which `energy` is."""
    pseudo = tuning.group_shrinkage * (count.mean(-1, True) + 1)
    return ((grid.smooth(energy) + pseudo) / (grid.smooth(count) + pseudo)).clamp(max=_PEAK)


def delay_profile(energy: Tensor, count: Tensor) -> Tensor:
    """(37): (B, V, S, 1) each vector's own delay profile, from (B, V, S, L) in units of its level."""
    energy, count = energy.sum(3, True), count.sum(3, True)
    pseudo = _FLAT_DELAYS[0] * count.mean(2, True) + _FLAT_DELAYS[1]
    return (energy + pseudo) / (count + pseudo)


def refit_diffuse(fit: Waves, r: Tensor, rules: Rules, tuning: Tuning) -> Tensor:
    """(17) and (18): the spectrum (B, V, N) after one update toward r (B, V, n, N)."""
    assert isinstance(fit.base, Diffuse)
    old, grid = fit.base.spectrum, fit.grid
    energy = power.energy(fit.score(r), 2) * old.square()
    count = fit.precision * old * (r.shape[2] - fit.fitted / grid.size)[..., None]
    support = old.new_ones(1) if grid.support is None else grid.support
    energy = energy / support
    level = (energy.sum(-1, True) / count.sum(-1, True)).maximum(1e-3 * (old / support).mean(-1, True))
    energy, count, surface = *(x.unflatten(2, (grid.slices, -1)) for x in (energy, count)), grid.surface
    level = level[..., None] * delay_profile(energy / level[..., None], count)
    energy, count = (energy / level).sum(2), count.sum(2)
    shape = group_shape(energy, count, grid, rules.groups, tuning)
    own = own_shape(energy / shape, count, surface, tuning)
    new = (tuning.diffuse_gain * level * (shape * own)[:, :, None]).flatten(2) * support
    # Where the pilots say nothing the noise is boundless, so the floor stops at the first guess.
    floor = (fit.noise[..., None] * (rules.floor + _FLOOR)).minimum(rules.guess) * support.clamp(max=1)
    return rules.bounded(new.clamp(old / _GROWTH, old * _GROWTH).maximum(floor))
