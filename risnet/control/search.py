"""The surface's phases and the precoder for the highest weighted sum rate.

By uplink-downlink duality, the best precoder has the directions of the MMSE receivers in an uplink with
the same total power. So the search is over the phases and K uplink amplitudes alone, at any SNR.
Inside, the power and the noise are 1, and each of B draws has S starts and F subcarriers, of which a
narrowband one has one. They share the phases, and their powers have the mean 1.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.control.rate import Downlink, rates_of
from risnet.core.algebra import cholesky, diagonal, eigen, identity, inverse
from risnet.core.band import repeated
from risnet.core.devices import on_host
from risnet.core.faults import ORDERS, responded
from risnet.core.power import abs2
from risnet.core.trees import chunk_by_chunk, concatenate

# All starts take the first steps, and the best few take the rest.
_RANDOM_STARTS, _SINGLE_STARTS, _FIRST_STEPS = 32, 8, 40
_KEPT_STARTS, _LAST_STEPS = 6, 80
_PHASE_RATE, _POWER_RATE, _MOMENTUM, _MEMORY = 0.8, 0.04, 0.8, 0.9
_ALIGNMENTS, _SWEEPS, _POWER_STEPS = 4, 3, 40
# The phases are chosen on so many subcarriers: by all starts, and by the kept ones.
_FIRST_SUBCARRIERS, _LAST_SUBCARRIERS = 16, 64
_CHUNK_ENTRIES = {"cpu": 2**18, "other": 2**24}


class Configuration(NamedTuple):
    """What to set, and the rate that it gives, in bit/s/Hz and with any weights.

    Attributes:
        theta: (B, L) the nominal coefficients, of unit modulus.  precoder: (B, M, K) or (B, F, M, K).
        sum_rate: (B,) if the channels are exactly as given; the mean over the subcarriers.
        guarded_rate: (B,) with their errors, where those are known, counted as interference.
    """

    theta: Tensor
    precoder: Tensor
    sum_rate: Tensor
    guarded_rate: Tensor


class _Uplink(NamedTuple):
    """H (B, F, M, L), U (B, F, L, K) and D (B, F, M, K), and the users' weights (B, F, K).

    User k's error has the covariance doubts[k] diag(spectrum), with `doubts` (B, F, K) and `spectrum`
    (B, F, M). Amplitudes are (B, S, F, K). `response` is that of `Downlink`.
    """

    H: Tensor
    U: Tensor
    D: Tensor
    weights: Tensor
    doubts: Tensor
    spectrum: Tensor
    response: Tensor | None = None

    def applied(self, angles: Tensor) -> Tensor:
        """The coefficients of elements that are set to `angles` (B, ...)."""
        return _turns(angles) if self.response is None else responded(_turns(angles), self.response)

    def tangent(self, angles: Tensor) -> Tensor:
        """The derivative of `applied`, over j."""
        if self.response is None:
            return _turns(angles)
        return responded(_turns(angles), self.response * self.response.new_tensor(ORDERS))

    def whitening(self, amplitudes: Tensor) -> Tensor:
        """(B, S, F, M, 1) one over the deviation of the noise and of the other users' errors."""
        powers = amplitudes.square()
        level = (powers * (powers.sum(3, True) - powers) * self.doubts[:, None]).sum(3, True)
        return (1 + level * self.spectrum[:, None]).rsqrt()[..., None]

    def channels(self, theta: Tensor) -> Tensor:
        """(B, S, L) -> (B, S, F, M, K)."""
        reflected = self.H @ (theta.mT[:, None, :, :, None] * self.U[:, :, :, None]).flatten(3)
        return reflected.unflatten(3, (theta.shape[1], -1)).movedim(3, 1) + self.D[:, None]

    def slope(self, residual: Tensor) -> Tensor:
        """The adjoint of the reflection in `channels`: (B, S, F, M, K) -> (B, S, L)."""
        back = (self.H.mH @ residual.movedim(1, 3).flatten(3)).unflatten(3, (residual.shape[1], -1))
        return (back * self.U.conj()[:, :, :, None]).sum((1, 4)).mT

    def rate(self, sent: Tensor) -> tuple[Tensor, Tensor]:
        """For channels times amplitudes (B, S, F, M, K): the rate (B, S) in nats, and the MMSE matrices."""
        gram = sent.mH @ sent
        errors = inverse(gram + identity(gram))
        return -(self.weights[:, None] * diagonal(errors).log()).sum(3).mean(2), errors

    def sampled(self, most: int) -> "_Uplink":
        """On one subcarrier from each of `most` runs of them. Even steps would alias the delays."""
        if (F := self.H.shape[1]) <= most:
            return self
        chosen = ((np.arange(most) + np.random.default_rng(0).random(most)) * F / most).astype(int)
        return _Uplink._make((*(x[:, chosen.tolist()] for x in self[:-1]), self.response))

    def spread(self, amplitudes: Tensor) -> Tensor:
        """The amplitudes of a sample of its subcarriers, as a start for all, with one power on each."""
        if (F := self.H.shape[1]) == amplitudes.shape[2]:
            return amplitudes
        nearest = (
            amplitudes[:, :, torch.arange(F, device=amplitudes.device) * amplitudes.shape[2] // F].abs()
            + 0.05
        )
        return nearest / nearest.norm(dim=3, keepdim=True)


def _turns(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


def _starts(link: _Uplink) -> tuple[Tensor, Tensor]:
    """Angles (B, S, L) and amplitudes (B, S, K): the surface aimed at each strong user, and at random."""
    (B, F, L, K), rng = link.U.shape, np.random.default_rng(0)
    strength = ((abs2(link.H).sum(2, True) @ abs2(link.U))[:, :, 0] + abs2(link.D).sum(2)).mean(1)
    strongest = (link.weights[:, 0] * (L * strength).log1p()).topk(min(K, _SINGLE_STARTS)).indices
    alone = torch.nn.functional.one_hot(strongest, K).double()[:, :, None].expand(-1, -1, F, -1)
    angles = torch.as_tensor(rng.uniform(0, 2 * np.pi, (1, _RANDOM_STARTS + alone.shape[1], L))).to(alone)
    random, aimed = angles.expand(B, -1, -1).tensor_split([_RANDOM_STARTS], 1)
    # With one antenna, lining each element up with the direct path is the optimum.
    beams = link.D[:, None] + 1e-9 * link.channels(_turns(aimed))
    for _ in range(_ALIGNMENTS):
        aimed = link.slope(beams * alone[..., None, :]).angle()
        beams = link.channels(_turns(aimed))
    amplitudes = torch.cat((alone.new_ones(B, _RANDOM_STARTS, F, K), alone + 0.05), 1)
    return torch.cat((random, aimed), 1), amplitudes


def _unit(amplitudes: Tensor) -> Tensor:
    """With a mean power of 1 over the subcarriers."""
    return amplitudes * amplitudes.square().sum(3, True).mean(2, True).rsqrt()


def _ascend(
    link: _Uplink, angles: Tensor, amplitudes: Tensor, steps: int, turn: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Adam on the amplitudes and, if `turn`, the angles. It returns the best of each start, and its rate.

    Adam is written out because `torch.optim` first loads the compiler, which takes longer than all of this.
    """
    sizes, shape = [angles.shape[2], amplitudes[0, 0].numel()], amplitudes.shape
    point = torch.cat((angles, _unit(amplitudes).flatten(2)), 2)
    rates = point.new_tensor([_PHASE_RATE * turn] * sizes[0] + [_POWER_RATE] * sizes[1])
    mean, square = torch.zeros_like(point), torch.zeros_like(point)
    best, highest, doubts = point, torch.full_like(point[..., 0], -torch.inf), link.doubts[:, None]
    for step in range(1, steps + 1):
        angles, amplitudes = point.split(sizes, 2)
        theta, unit = link.applied(angles), _unit(amplitudes.reshape(shape))
        whitening, powers = link.whitening(unit), unit.square()
        channels = link.channels(theta) * whitening
        sent = channels * unit[..., None, :]
        rate, errors = link.rate(sent)
        best, highest = point.where((rate > highest)[..., None], best), rate.fmax(highest)

        slope = sent @ (errors * (link.weights[:, None] / diagonal(errors))[..., None, :] @ errors)
        along = (channels.conj() * slope).real.sum(3)
        harm = (((sent.conj() * slope).real * whitening.square()).sum(4) * link.spectrum[:, None]).sum(
            3, True
        )
        along = along - harm * unit * (
            doubts * (powers.sum(3, True) - 2 * powers) + (doubts * powers).sum(3, True)
        )
        along = along - unit * (along * unit).sum(3, True).mean(2, True)
        turning = (link.slope(slope * whitening * unit[..., None, :]) * link.tangent(angles).conj()).imag
        gradient = torch.cat((turning, along.flatten(2)), 2)
        mean, square = gradient.lerp(mean, _MOMENTUM), gradient.square().lerp(square, _MEMORY)
        pace = (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step) * math.cos(math.pi / 2 * step / steps) ** 2
        point = point + pace * rates * mean * (square + 1e-200).rsqrt()
    angles, amplitudes = best.split(sizes, 2)
    return angles, _unit(amplitudes.reshape(shape)), highest


def _sweep(link: _Uplink, angles: Tensor, amplitudes: Tensor, step: float) -> Tensor:
    """The angles after each element in turn has moved up or down by `step`, if that raises the rate."""
    gains = link.whitening(amplitudes) * amplitudes[..., None, :]
    sent, angles = link.channels(link.applied(angles)) * gains, angles.clone()
    moves, matrices = (
        angles.new_tensor([0, step, -step][: 2 if step == math.pi else 3]),
        (..., None, None, None),
    )
    for element in range(angles.shape[2]):
        cascade = (link.H[..., element, None] * link.U[:, :, None, element])[:, None] * gains
        tried = link.applied(angles[:, :, element, None] + moves)
        options = sent[:, :, None] + (tried - tried[..., :1])[matrices] * cascade[:, :, None]
        chosen = link.rate(options.flatten(1, 2))[0].view(tried.shape).argmax(2)
        sent = options.take_along_dim(chosen[..., None][matrices], 2)[:, :, 0]
        angles[:, :, element] += moves[chosen]
    return angles


def _search(whole: _Uplink, bits: int | None, theta: Tensor | None) -> tuple[Tensor, Tensor]:
    """The best angles (B, L) and uplink powers (B, F, K). A given `theta` stays."""
    few, link = whole.sampled(_FIRST_SUBCARRIERS), whole.sampled(_LAST_SUBCARRIERS)
    angles, first = _starts(few)
    if theta is not None:
        angles = theta.angle()[:, None].expand_as(angles)
    found, amplitudes, rates = _ascend(few, angles, first, _FIRST_STEPS, turn=theta is None)
    kept = rates.topk(_KEPT_STARTS).indices[..., None]
    found, amplitudes = (
        found.take_along_dim(kept, 1),
        link.spread(amplitudes.take_along_dim(kept[..., None], 1)),
    )
    found, amplitudes, rates = _ascend(link, found, amplitudes, _LAST_STEPS, turn=theta is None)
    if bits is not None and theta is None:
        # The kept starts often end alike, so each is rounded from its own offset. The first ones rejoin.
        step = 2 * math.pi / 2**bits
        offsets = torch.linspace(-step / 2, step / 2, _KEPT_STARTS + 1).to(found)[1:, None]
        found = (torch.cat((found + offsets, angles), 1) / step).round() * step
        amplitudes = torch.cat((amplitudes, link.spread(_unit(first))), 1)
        for _ in range(_SWEEPS):
            found = _sweep(link, found, _unit(amplitudes.abs() + 0.05), step)
            found, amplitudes, rates = _ascend(link, found, amplitudes.abs() + 0.05, _POWER_STEPS, turn=False)
    best = rates.argmax(1)[:, None, None]
    found, amplitudes = found.take_along_dim(best, 1), amplitudes.take_along_dim(best[..., None], 1)
    if link is not whole:
        amplitudes = _ascend(whole, found, whole.spread(amplitudes), _LAST_STEPS, turn=False)[1]
    return found[:, 0], amplitudes[:, 0].square()


def _error_covariance(link: Downlink, powers: Tensor) -> Tensor:
    """(B, M, M) of what the channels' errors carry, if the users send with `powers` (B, K)."""
    at_ris, at_bs = ((x @ powers[..., None]).mT for x in (link.H_UR_var, _spread(link)))
    return link.H_RB * at_ris @ link.H_RB.mH + torch.diag_embed(at_bs[:, 0])


def _spread(link: Downlink) -> Tensor:
    """(B, M, K) the part of each user's error that is independent from antenna to antenna."""
    return link.H_RB_var @ (abs2(link.H_UR) + link.H_UR_var) + link.H_direct_var


def _configure(link: Downlink, weights: Tensor, bits: int | None, theta: Tensor | None) -> Configuration:
    """For a power and a noise of 1, and a link with an axis of subcarriers."""
    B, F = link.H_RB.shape[:2]
    link, weights = link.with_matrices(lambda x: x.flatten(0, 1)), repeated(weights, B * F)
    # The search gives all users' errors one shape; the precoder has each user's own.
    spectrum, basis = eigen(_error_covariance(link, torch.ones_like(weights)))
    doubts = (abs2(link.H_RB).sum(1, True) @ link.H_UR_var + _spread(link).sum(1, True))[:, 0]
    doubts = doubts / (doubts.sum(1, True) + 1e-300)
    parts = basis.mH @ link.H_RB, link.H_UR, basis.mH @ link.H_direct, weights, doubts, spectrum
    uplink = _Uplink._make((*(x.unflatten(0, (B, F)) for x in parts), link.response))
    angles, powers = _search(uplink, bits, theta)

    channels = link.H_direct + link.H_RB @ (repeated(uplink.applied(angles), B * F)[..., None] * link.H_UR)
    powers, total = powers.flatten(0, 1), powers.sum(2).view(-1, 1)
    covariance = channels * powers[:, None] @ channels.mH + _error_covariance(link, powers * (total - powers))
    beams = torch.cholesky_solve(channels, cholesky(covariance + identity(covariance))).conj()
    beams = beams / (beams.norm(dim=1, keepdim=True) + 1e-300)
    gains = abs2(channels.mT @ beams)
    errors = link.H_UR_var.mT @ abs2(link.H_RB.mT @ beams) + _spread(link).mT @ abs2(beams)
    # A user measures its own stream as it arrives, so errors harm only through the other streams.
    errors = errors * (1 - identity(errors))
    # The downlink powers that give each user its uplink SINR. Their sum is the same.
    coupling = gains * (1 - identity(gains)) + errors
    disturbance = (powers[:, None] @ coupling)[:, 0] + 1
    shares = torch.linalg.solve_ex(torch.diag_embed(disturbance) - powers[..., None] * coupling, powers)[0]
    shares = (total * shares.clamp(min=0) / (shares.clamp(min=0).sum(1, True) + 1e-300))[:, None]
    noises = torch.ones_like(powers), 1 + (errors * shares).sum(2)
    plain, guarded = (
        (weights * rates_of(gains * shares, noise)).sum(1).view(B, F).mean(1) for noise in noises
    )
    return Configuration(_turns(angles), (beams * shares.sqrt()).unflatten(0, (B, F)), plain, guarded)


@torch.no_grad()
def configuration(
    link: Downlink,
    power: float,
    weights: Tensor | None = None,
    bits: int | None = None,
    theta: Tensor | None = None,
) -> Configuration:
    """The best configuration that the search finds, in the precision and on the device of the channels.

    Args:
        weights: (K,) or None for all ones.
        bits: the phases are multiples of 2 pi / 2^bits. None leaves them free.
        theta: (B, L) phases to keep, so that only the precoder is chosen.
    """
    if link.H_RB.ndim == 3:
        one = configuration(link.with_matrices(lambda x: x[:, None]), power, weights, bits, theta)
        return one._replace(precoder=one.precoder[:, 0])
    (B, F, M, L), K, dtype = link.H_RB.shape, link.H_UR.shape[3], link.H_RB.dtype
    H, U, D = (x.to(torch.complex128) for x in link[:3])
    H_var, U_var, D_var, noise = (x.double() for x in link[3:7])
    snr = (power / noise)[:, None, None, None]
    scaled = H * snr.sqrt(), U, D * snr.sqrt(), H_var * snr, U_var, D_var * snr
    link = Downlink(*scaled, torch.ones_like(noise), None if link.response is None else link.response.to(H))
    weights = (noise.new_ones(K) if weights is None else weights.to(noise)).expand(B, K)
    size = _CHUNK_ENTRIES["cpu" if on_host(H) else "other"] // (
        (_RANDOM_STARTS + _SINGLE_STARTS) * K * (L + M) * F
    )
    tree = {"link": link, "weights": weights, "theta": None if theta is None else theta.to(H)}
    found = concatenate(list(chunk_by_chunk(lambda part: _configure(bits=bits, **part), tree, max(size, 1))))  # type: ignore[arg-type]
    return found._replace(theta=found.theta.to(dtype), precoder=(found.precoder * power**0.5).to(dtype))
