"""The prior of S consecutive blocks of one site, on a grid whose third axis is time.

A user is steady waves, each with a Doppler shift, over a part that is new in each block. A row of the link
is a part that lasts, in Doppler bin 0, and one that is new in each block. There is one draw: B = 1.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.estimators.joint.denoisers import Denoiser, Waves
from risnet.estimators.joint.grid import Axis, Grid
from risnet.estimators.joint.priors import WavePrior
from risnet.estimators.joint.tuning import Rules, Tuning
from risnet.estimators.joint.waves import refit_waves

# Gains that jump at random put about log S + 1 of S parts of a direction's power at their best Doppler shift.
# A steady wave must hold log S + `_COHERENT`, or `_NEARLY_ALL` of them. Any two blocks fit some shift.
_COHERENT, _NEARLY_ALL, _FEWEST_BLOCKS = 2.2, 0.95, 3
MOST_STEADY = 24


class Time(Axis):
    """Consecutive blocks, of which each user is in the last `ages` (1, K).

    Attributes:
        presence: (1, K, 1, S) 1 where a user is in a block.
    """

    oversampling = 2

    def __init__(self, size: int, ages: Tensor, dtype: torch.dtype) -> None:
        super().__init__(size)
        self.presence = (torch.arange(size, 0, -1, device=ages.device) <= ages[..., None, None]).to(dtype)
        self.coverage: Tensor = self.presence.mean(-1)

    def response(self, frequency: Tensor) -> Tensor:
        return super().response(frequency) * self.presence

    def admitted(self, significance: Tensor, dim: int) -> Tensor:
        blocks = self.presence.sum(-1, True)[..., None]
        least = (blocks.log() + _COHERENT).minimum(_NEARLY_ALL * blocks)
        return (
            significance * (significance > least * significance.mean(dim, True)) * (blocks >= _FEWEST_BLOCKS)
        )


class EachBlock(Denoiser):
    """Independent blocks under one `block` prior. That is white in time, so all Doppler bins are alike."""

    def __init__(self, block: Waves, S: int) -> None:
        self.block, self.S, self.noise, self.fitted = block, S, block.noise, block.fitted
        self.precision, self.variance = block.precision.repeat(1, 1, S), S * block.variance

    def side_by_side(self, x: Tensor) -> Tensor:
        """(1, V, n, S any) as n S right-hand sides of the one block."""
        return x.unflatten(3, (self.S, -1)).flatten(2, 3)

    def score(self, r: Tensor) -> Tensor:
        return self.block.score(self.side_by_side(r)).view(r.shape)

    def sample(self, for_waves: Tensor, for_bins: Tensor) -> Tensor:
        """The numbers go with their blocks, so a window that moves on draws much the same."""
        blocks = self.block.sample(self.side_by_side(for_waves), self.side_by_side(for_bins))
        return torch.fft.fft(blocks.unflatten(2, (-1, self.S)), dim=3, norm="ortho").flatten(3)


class Window(Denoiser):
    """(30): the denoiser of a `Motion`. Doppler bin 0 of a row is sqrt(S) times its mean over the blocks."""

    def __init__(self, prior: "Motion", noise: Tensor, grid: Grid) -> None:
        surface, S, K = grid.surface, grid.slices, prior.ages.shape[1]
        self.noise, self.surface, self.K, self.L = noise, surface, K, surface.size
        self.time = Time(S, prior.ages, noise.dtype)
        users, self.rows = (
            EachBlock(prior.fleeting.of(part).denoiser(noise[:, part], surface), S)
            for part in (slice(K), slice(K, None))
        )
        self.users = Waves(prior.frequencies, prior.powers, Grid(*surface.axes, self.time), users)
        self.weights = users.block.base.precision.repeat(1, 1, S)
        self.lasting = prior.lasting.denoiser(noise[:, K:] / S, surface)
        self.precision = self._joined(self.users.precision, self.lasting.precision / S, self.rows.precision)
        of_rows = S * self.lasting.variance + (S - 1) * self.rows.block.variance
        self.variance = torch.cat((self.users.variance, of_rows), 1)
        self.fitted = torch.cat((self.users.fitted, self.rows.fitted + self.lasting.fitted), 1)

    def _joined(self, users: Tensor, lasting: Tensor, rows: Tensor) -> Tensor:
        return torch.cat((users, torch.cat((lasting, rows[..., self.L :]), -1)), 1)

    def score(self, r: Tensor) -> Tensor:
        users, rows = r.tensor_split([self.K], 1)
        lasting = self.lasting.score(rows[..., : self.L]) / self.time.size
        return self._joined(self.users.score(users), lasting, self.rows.score(rows))

    def sample(self, for_waves: Tensor, for_bins: Tensor) -> Tensor:
        """A steady amplitude's number is the sum of its blocks', which changes little as the window moves."""
        S, K, P = self.time.size, self.K, self.users.powers.shape[2]
        waves, bins = (x.unflatten(3, (S, -1)) for x in (for_waves, for_bins))
        turning = self.time.response(self.users.frequencies[..., 2]).mH[:, :, None]
        steady = (waves[:, :K, ..., -P:] * turning).sum(3).sgn()
        own = [(x[:, :K] * self.time.presence[..., None]).flatten(3) for x in (waves, bins)]
        lasting = S**0.5 * self.lasting.sample(waves[:, K:].sum(3).sgn(), bins[:, K:].sum(3).sgn())
        users = self.users.sample(torch.cat((steady, own[0]), 3), own[1])
        return self._joined(users, lasting, self.rows.sample(for_waves[:, K:], for_bins[:, K:]))

    def coherent(self, r: Tensor) -> Tensor:
        """What ties the blocks of r together: the users' steady waves, and the rows' means."""
        users, rows = r.tensor_split([self.K], 1)
        return self._joined(self.users.amplitudes(users) @ self.users.steering, rows[..., : self.L], 0 * rows)

    def following(self, r: Tensor) -> Tensor:
        """(31): (1, V, n, L) what r predicts of the block after its last, by element."""
        (users, rows), S, surface = r.tensor_split([self.K], 1), self.time.size, self.surface
        directions, doppler = self.users.frequencies.tensor_split([2], -1)
        amplitudes = self.users.amplitudes(users) * torch.exp(0.5j * (S + 1) * doppler.mT)
        link = self.lasting(rows[..., : self.L] / S**0.5)[0]
        return surface.to_elements(torch.cat((amplitudes @ surface.steering(directions), link), 1))


class Motion(NamedTuple):
    """The parameters of that prior.

    Attributes:
        fleeting: of the V vectors' parts that are new in each block.
        lasting: of the R rows' means over the blocks.
        frequencies: (1, K, P, 3) and powers: (1, K, P) of the users' steady waves.
        ages: (1, K) the blocks since each user came. It is absent from earlier ones.
    """

    fleeting: WavePrior
    lasting: WavePrior
    frequencies: Tensor
    powers: Tensor
    ages: Tensor

    @staticmethod
    def first_guess(one: WavePrior, K: int) -> "Motion":
        """From that of `one` block."""
        powers = one.powers.new_zeros(1, K, min(MOST_STEADY, 2 * one.spectrum.shape[2]))
        steady, ages = (powers.new_zeros(*powers.shape, 3), powers), torch.ones_like(powers[..., 0]).long()
        return Motion(one._replace(powers=0 * one.powers), one.of(slice(K, None)), *steady, ages)

    def denoiser(self, noise: Tensor, grid: Grid) -> Window:
        return Window(self, noise, grid)

    def refit(self, r: Tensor, noise: Tensor, grid: Grid, rules: Rules, tuning: Tuning) -> "Motion":
        fit, surface, S, K = Window(self, noise, grid), grid.surface, grid.slices, self.ages.shape[1]
        frequencies, powers, users = refit_waves(fit.users, r[:, :K], fit.weights, rules.of(slice(K)), tuning)
        rules = rules._replace(significance=rules.significance - math.log(S))
        means, rows = r[:, K:, :, : fit.L] / S**0.5, (r - fit.coherent(r))[:, K:]
        lasting = self.lasting.refit(means, noise[:, K:] / S, surface, rules.of(slice(K, None)), tuning)

        # A user's absence, and a row's mean, leave fewer blocks than the update counts.
        rest = torch.cat((users * fit.time.coverage[..., None].rsqrt(), rows * (S / max(S - 1, 1)) ** 0.5), 1)
        rules = rules._replace(adapting=rules.adapting & ((rules.groups[:, 0] > 0) | (S > 1)))
        fleeting = self.fleeting.refit(fit.rows.side_by_side(rest), noise, surface, rules, tuning)
        return Motion(fleeting, lasting, frequencies, powers, self.ages)
