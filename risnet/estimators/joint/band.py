"""The subcarriers of an OFDM band as the slices of a draw, so that a wave's third frequency is its delay.

The slices are all points of the band's uniform grid. Those in a gap are silent, with X and Y zero.
"""

import torch
from torch import Tensor

from risnet.core.band import Band, places_of
from risnet.core.estimate import Estimate
from risnet.core.faults import Faults
from risnet.core.problem import Problem, each_subcarrier
from risnet.core.trees import map_tensors
from risnet.estimators.combs import comb_periods
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.surface import Surface

# The delays, as shares of a comb's span, that a user who is timed and within it should not have.
_FAR = (0.5, 0.95)


class BandGrid(Grid):
    """An array's two axes and the `subcarriers`. A delay τ is the frequency -2π τ times their spacing.

    It is a wave's last parameter, after all those of the `surface`.
    """

    simultaneous = True

    def __init__(self, surface: Grid, subcarriers: Band) -> None:
        self._surface, self.subcarriers, self.places = surface, subcarriers, places_of(subcarriers)
        super().__init__(*surface.axes, max(self.places) + 1)
        self.extents, self.freedom = (*surface.extents, self.slices), surface.freedom + (self.slices > 1)
        self.support = None if surface.support is None else surface.support.repeat(1, 1, self.slices)

    @property
    def surface(self) -> Grid:
        return self._surface

    def steering(self, frequencies: Tensor) -> Tensor:
        across, along = (
            self.surface.steering(frequencies[..., :-1]),
            Grid(self.slices).steering(frequencies[..., -1:]),
        )
        return (along[..., None] * across[..., None, :]).flatten(-2)

    def pooled(self, x: Tensor) -> Tensor:
        return self.per_slice(self.listed(x).sum(1))

    def listed(self, x: Tensor) -> Tensor:
        """(B S, ...) -> (B, F, ...): the problem's own subcarriers, in its order."""
        return x.unflatten(0, (-1, self.slices))[:, self.places]

    def gathered(self, estimate: Estimate, Y: Tensor) -> Estimate:
        """The estimate of the wideband Y, from that of all slices. What has no pilots is not lost."""

        def of_draws(x: Tensor) -> Tensor:
            x = self.listed(x)
            return x.movedim(1, -3) if x.ndim > 2 else x.mean(1) if x.is_floating_point() else x[:, 0]

        faults, estimate = estimate.faults, map_tensors(of_draws, estimate._replace(faults=None))
        assert faults is not None
        each = [self.listed(x) for x in faults]
        return estimate._replace(faults=Faults(each[0] & ~Y.any(2), *each[1:3], *(x[:, 0] for x in each[3:])))

    def sent(self, X: Tensor) -> Tensor:
        """(B, K, S) where each user has any of the pilots X (B S, K, T)."""
        return (X != 0).any(2).unflatten(0, (-1, self.slices)).mT

    def between_pilots(self, X: Tensor, spectrum: Tensor) -> Tensor:
        """(B S, K) each user's error that its prior does not know of, on the subcarriers without its pilots.

        The diffuse `spectrum` (B, V, N) takes the band for a circle, but is unknown beyond the last pilot. On
        a comb, its power at delays far from zero stands for what has aliased, and counts twice.
        """
        sent, S = self.sent(X), self.slices
        beyond = (sent.cumsum(2) == 0) | (sent.flip(2).cumsum(2).flip(2) == 0)
        period, profile = (
            comb_periods(sent)[..., None],
            spectrum[:, : X.shape[1]].unflatten(2, (S, -1)).mean(3) / S,
        )
        delays = -period * torch.arange(S, device=X.device) % S / S
        aliased = 2 * (profile * (delays >= _FAR[0]) * (delays < _FAR[1]) * (period > 1)).sum(2, True)
        return (beyond * profile.sum(2, True) + ~sent * aliased).mT.flatten(0, 1)


def on_grid(problem: Problem) -> tuple[Problem, Grid]:
    """The narrowband problem of all B S slices, and their grid. A narrowband one has S = 1."""
    surface = Surface(problem.ris, problem.Y.real, problem.H_bar is None)
    if problem.subcarriers is None:
        return problem, surface
    grid, device = BandGrid(surface, problem.subcarriers), problem.Y.device
    distance, nearest = (torch.arange(grid.slices)[:, None] - torch.tensor(grid.places)).abs().min(1)
    full = map_tensors(lambda x: x[:, nearest.to(device)] if x.ndim == 4 and x.shape[1] > 1 else x, problem)
    X = full.X * (distance == 0).to(device)[:, None, None]
    return each_subcarrier(full._replace(X=X, Y=full.Y * (X != 0).flatten(2).any(2)[..., None, None])), grid
