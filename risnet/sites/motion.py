"""The prior of N consecutive blocks, which the joint estimator's layer takes in place of its own.

The blocks are on the first axis. A user is steady paths, whose gains turn at a constant rate, plus a part
that is new in each block. A row of the link is a part that stays, plus one that is new in each block.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.algebra import cholesky, diagonal, identity
from risnet.core.power import abs2
from risnet.estimators.joint import adaptation
from risnet.estimators.joint.adaptation import Pace
from risnet.estimators.joint.state import Model
from risnet.estimators.joint.waves import Filter, Prior, Shape, on_grid, positions

# Gains that jump at random put about log N + 1 of N parts of a direction's power at their best Doppler shift.
# A new path must hold log N + `_COHERENT`, or `_NEARLY_ALL` of them. Any two blocks fit some shift.
_COHERENT, _NEARLY_ALL, _FEWEST_BLOCKS = 2.2, 0.95, 3
_NEW_PATHS = 2
# The leading row fixes the elements' factors, which run away if it is set free too soon. Its fleeting and its
# lasting prior have at most these shares of its power until the users' NMSE is `_KNOWN`, and then soon more.
_HELD, _KNOWN = (1e-4, 3e-2), 0.1
# Paths fit the blocks that they were found in better than the next, so the users' background stays higher.
_FLOOR = 1.3


class Motion(NamedTuple):
    """The priors' parameters, with a first axis of length 1.

    Attributes:
        fleeting: of the V vectors' parts that are new in each block.
        lasting: of the R rows' means over the blocks.
        frequencies: (1, K, P, 3) the steady paths' radians per element, across and up, and per block.
        powers: (1, K, P) per element; 0 marks a free place.
        ages: (1, K) the blocks since each user came. It is absent from earlier ones.
    """

    fleeting: Prior
    lasting: Prior
    frequencies: Tensor
    powers: Tensor
    ages: Tensor

    def presence(self, N: int) -> Tensor:
        """(K, N) 1 where a user is in a block."""
        return (torch.arange(N, 0, -1, device=self.ages.device) <= self.ages.mT).to(self.powers.dtype)


def _side_by_side(x: Tensor) -> Tensor:
    """(N, V, n, L) as right-hand sides of one draw: (1, V, n N, L)."""
    return x.permute(1, 2, 0, 3).flatten(1, 2)[None]


def _as_blocks(x: Tensor, N: int) -> Tensor:
    return x[0].unflatten(1, (-1, N)).permute(2, 0, 1, 3)


def _turning(frequencies: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """(..., side) waves along one axis, and their derivatives by their phase from end to end."""
    places = positions(side, frequencies)
    angles = frequencies[..., None] * places
    waves = torch.complex(angles.cos(), angles.sin())
    return waves, waves * (1j / side * places)


def _spectra(across: Tensor, up: Tensor) -> Tensor:
    """(..., L) the spectra of products of waves (..., L1) and (..., L2)."""
    across, up = (torch.fft.fft(x, norm="ortho") for x in (across, up))
    return (up[..., None] * across[..., None, :]).flatten(-2)


class WindowFilter:
    """`Filter` for a `Motion`. `noise` (N, V) is the same in all blocks.

    Attributes:
        gains: (K, P, N) and spectra: (K, P, L), the two factors of each steady path, at its power.
        precision: (1, V, 1) and variance: (1, V), the sums of `Filter`'s, for one block on average.
    """

    def __init__(self, prior: Motion, noise: Tensor, shape: Shape) -> None:
        self.prior, self.noise, self.shape = prior, noise, shape
        N, K = len(noise), prior.powers.shape[1]
        self.fleeting, self.lasting = (
            Filter(prior.fleeting, noise[:1], shape),
            Filter(prior.lasting, noise[:1, K:] / N, shape),
        )
        self.axes = [
            _turning(x, side) for x, side in zip(prior.frequencies[0].unbind(-1), (*shape, N), strict=True)
        ]
        self.presence = prior.presence(N)[:, None]
        self.axes[2] = self.axes[2][0] * self.presence, self.axes[2][1] * self.presence
        self.deviations = prior.powers[0].sqrt()[..., None]
        self.gains, self.spectra = (
            self.axes[2][0] * self.deviations,
            _spectra(self.axes[0][0], self.axes[1][0]),
        )
        self.weighted = self.under_fleeting(self.spectra)
        overlaps = self.gains.conj() @ self.gains.mT
        gram = overlaps * (self.spectra.conj() @ self.weighted.mT)
        loading = 1 + 16 * torch.finfo(noise.dtype).eps * diagonal(gram)
        root = torch.linalg.solve_triangular(
            cholesky(gram + torch.diag_embed(loading)), identity(gram), upper=False
        )
        self.covariance = root.mH @ root
        explained = (self.covariance.mT * overlaps * (self.weighted.conj() @ self.weighted.mT)).real.sum(
            (1, 2)
        ) / N
        explained = explained.clamp(min=0)
        precision, variance = self.fleeting.precision.sum(-1), self.fleeting.variance
        users = (precision[:, :K] - explained).maximum(0.1 * precision[:, :K])
        rows = precision[:, K:] * (N - 1) / N + self.lasting.precision.sum(-1) / N**2
        self.precision = torch.cat((users, rows), 1)[..., None]
        users = variance[:, :K] + noise[:1, :K].square() * explained
        self.variance = torch.cat((users, variance[:, K:] * (N - 1) / N + self.lasting.variance), 1)

    def under_fleeting(self, spectra: Tensor) -> Tensor:
        """The users' `spectra` (K, n, L) times (C + noise I)^-1 of their fleeting parts."""
        return self.fleeting.score(spectra[None], slice(len(spectra)))[0]

    def amplitudes(self, seen: Tensor) -> Tensor:
        """(K, n, P) the steady paths in the users' `seen` (K, n, N, L), in units of their deviations."""
        along = (seen.flatten(1, 2) @ self.weighted.mH).unflatten(1, seen.shape[1:3])
        return (along * self.gains.mH[:, None]).sum(2) @ self.covariance.mT

    def steady(self, amplitudes: Tensor) -> Tensor:
        """(K, n, N, L) the paths of `amplitudes` (K, n, P)."""
        turned = amplitudes[:, :, None] * self.gains.mT[:, None]
        return (turned.flatten(1, 2) @ self.spectra).unflatten(1, turned.shape[1:3])

    def parts(self, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of `seen` (N, V, n, L): amplitudes, the rows' means (1, R, n, L), the rest (1, V, n N, L)."""
        users, rows = seen.permute(1, 2, 0, 3).tensor_split([len(self.gains)])
        amplitudes, means = self.amplitudes(users), rows.mean(2, True)
        rest = torch.cat((users - self.steady(amplitudes), rows - means))
        return amplitudes, means[None, :, :, 0], rest.flatten(1, 2)[None]

    def __call__(self, seen: Tensor) -> tuple[Tensor, Tensor]:
        (_, means, rest), N = self.parts(seen), len(seen)
        score = _as_blocks(self.fleeting.score(rest), N).contiguous()
        score[:, len(self.gains) :] += self.lasting.score(means) / N
        return seen - self.noise[..., None, None] * score, score

    def sample(self, for_waves: Tensor, for_background: Tensor) -> Tensor:
        """(N, V, n, L). The numbers go with their blocks, so a window that moves on draws much the same."""
        (K, P, N), own = self.gains.shape, self.prior.fleeting.powers.shape[2]
        drawn = _as_blocks(
            self.fleeting.sample(*map(_side_by_side, (for_waves[..., :own], for_background))), N
        )
        amplitudes = (for_waves[:, :K, :, -P:] * self.axes[2][0].conj().permute(2, 0, 1)[:, :, None]).sum(0)
        means = self.lasting.sample(
            *(x[:, K:].sum(0, True).sgn() for x in (for_waves[..., :own], for_background))
        )
        users = drawn[:, :K] + self.steady(amplitudes.sgn()).permute(2, 0, 1, 3)
        return torch.cat((users, drawn[:, K:] - drawn[:, K:].mean(0) + means), 1)

    def following(self, seen: Tensor) -> Tensor:
        """(1, V, n, L) what `seen` (N, V, n, L) predicts of the block after its last."""
        amplitudes, means, _ = self.parts(seen)
        gains = self.gains[..., -1] * torch.exp(1j * self.prior.frequencies[0, ..., 2])
        return torch.cat(((amplitudes * gains[:, None] @ self.spectra)[None], self.lasting(means)[0]), 1)

    @property
    def frequency_freedom(self) -> Tensor:
        """(1, V) as in `Filter`, for one block."""
        N, used = len(self.noise), (1 - diagonal(self.covariance)).sum(1)[None]
        axes = sum(side > 1 for side in (*self.shape, N))
        return (
            self.fleeting.frequency_freedom + torch.cat((axes / 2 * used, self.lasting.frequency_freedom), 1)
        ) / N


def _turned(fit: WindowFilter, amplitudes: Tensor, rest: Tensor, turn: Tensor) -> Tensor:
    """The paths' frequencies after a Gauss-Newton step, from `amplitudes` (K, P) and `rest` (K, N, L)."""
    (across, d_across), (up, d_up), (gains, d_gains) = fit.axes
    slopes = torch.cat((_spectra(d_across, up), _spectra(across, d_up)), 1)
    weighted = torch.cat((fit.under_fleeting(slopes), fit.weighted), 1)
    slopes = torch.cat((slopes, fit.spectra), 1)
    gains = torch.cat((gains, gains, d_gains), 1) * (amplitudes[..., None] * fit.deviations).repeat(1, 3, 1)
    crossed = (gains.conj() @ fit.gains.mT) * (weighted.conj() @ fit.spectra.mT)
    curvature = (gains.conj() @ gains.mT) * (
        weighted.conj() @ slopes.mT
    ) - crossed @ fit.covariance @ crossed.mH
    gradient = (gains.conj() * (weighted.conj() @ rest.mT)).real.sum(2)
    steps = adaptation.newton_step(curvature.real, gradient, turn).unflatten(1, (3, -1)).mT
    return fit.prior.frequencies + steps / steps.new_tensor([*fit.shape, rest.shape[1]])


def _candidate(fit: WindowFilter, rest: Tensor) -> tuple[tuple[Tensor, Tensor, Tensor], Tensor]:
    """The most significant new path in `rest` (K, N, L), as in `with_candidate`, and its fit."""
    blocks = fit.presence.sum(2, True)
    (K, N, _), weights = rest.shape, fit.fleeting.weights[0, : len(rest), None]
    points = [*adaptation.finer(fit.shape), 2 * N if N > 1 else 1]
    along = on_grid(rest * weights, fit.shape, points[:2])
    precision = blocks * fit.fleeting.precision_of_waves(points[:2], beside_waves=False)[0, :K, None]
    spectrum = abs2(torch.fft.fft(along, points[2], 1))
    least = (blocks.log() + _COHERENT).minimum(_NEARLY_ALL * blocks)
    steady = (spectrum > least * abs2(along).sum(1, True)) & (blocks >= _FEWEST_BLOCKS)
    significance, best = (spectrum * steady / precision).flatten(1).max(1, True)
    frequency, noise = (
        adaptation.frequency_at(best, points, weights),
        1 / precision[:, 0].gather(1, best % along.shape[2]),
    )
    across, up, gains = (
        _turning(x, side)[0] for x, side in zip(frequency.unbind(-1), (*fit.shape, N), strict=True)
    )
    path = (gains * fit.presence).mT * _spectra(across, up)
    amplitude = (path.conj() * rest * weights).sum((1, 2), True) * noise[..., None]
    return (frequency[None], significance[None], noise[None]), amplitude * path


def refit(prior: Motion, seen: Tensor, noise: Tensor, model: Model, pace: Pace, adapting: Tensor) -> Motion:
    """One update of `prior` toward spectra `seen` (N, V, 1, L), for the `adapting` (N, V) vectors."""
    fit, rules, (N, V, _, _) = WindowFilter(prior, noise, model.shape), model.rules, seen.shape
    (amplitudes, means, rest), K = fit.parts(seen), prior.powers.shape[1]
    stay, enter = adaptation.thresholds(rules.significance + math.log(N))
    powers = adaptation.kept_powers(
        prior.powers, prior.powers * abs2(amplitudes[:, 0]), diagonal(fit.covariance), stay
    )
    users, frequencies = rest[0, :K], _turned(fit, amplitudes[:, 0], rest[0, :K], pace.turn)
    for _ in range(_NEW_PATHS):
        candidate, path = _candidate(fit, users)
        before, (frequencies, powers) = (
            powers,
            adaptation.with_candidate(frequencies, powers, candidate, enter),
        )
        users = users - path * (powers != before).any(2).mT[..., None]

    rules = rules._replace(groups=rules.groups[:1], ceiling=rules.ceiling[:1], floor=_FLOOR * rules.floor)
    # A user's absence, and a row's mean, leave fewer blocks than the update counts.
    users, rows = users * fit.presence.mean(2, True).rsqrt(), rest[0, K:] * (N / max(N - 1, 1)) ** 0.5
    rest = torch.cat((users, rows))[None]
    fleeting = adaptation.refit(prior.fleeting, rest, noise[:1], model.shape, rules, pace, fit.fleeting)
    of_rows = rules._replace(groups=rules.groups[:, 1:, K:], ceiling=rules.ceiling[:, K:], floor=0.0)
    lasting = adaptation.refit(
        prior.lasting, means, noise[:1, K:] / N, model.shape, of_rows, pace, fit.lasting
    )
    changing = adapting[-1:] & ((torch.arange(V, device=seen.device) < K) | (N > 1))
    nmse = (fit.variance / (fit.variance + abs2(fit(seen)[0]).sum((2, 3)).mean(0)))[:, :K].mean()
    most = (_KNOWN / nmse).clamp(1, 1e3) ** 3 * model.data.row_powers[0, 0]
    return Motion(
        _capped(fleeting.where(changing, prior.fleeting), K, _HELD[0] * most),
        _capped(lasting.where(adapting[-1:, K:], prior.lasting), 0, _HELD[1] * most),
        frequencies,
        powers.minimum(rules.ceiling[:, :K]),
        prior.ages,
    )


def _capped(prior: Prior, vector: int, most: Tensor) -> Prior:
    """`prior`, with at `most` that power in each wave and bin of one `vector`."""
    chosen = torch.arange(prior.powers.shape[1], device=most.device)[None] == vector
    return Prior(prior.frequencies, prior.powers.minimum(most), prior.background.minimum(most)).where(
        chosen, prior
    )
