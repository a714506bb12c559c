"""A better H_bar from a first one, by the estimators that take it. Each also tells its own error."""

from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.core.conjugate_gradients import conjugate_gradients, inner_over
from risnet.core.power import abs2, mean_power
from risnet.core.problem import Problem
from risnet.core.trees import chunks, concatenate
from risnet.estimators.joint.module import Joint
from risnet.estimators.noise import signal_power
from risnet.estimators.structured import link
from risnet.estimators.structured.layer import EARLY_LAYERS, initial_state, layer
from risnet.estimators.structured.module import Structured, normalise
from risnet.sites.denoising import denoised, mean_by_beams

_LAYERS, _STEPS, _RESAMPLES = 14, 40, 4
_ROUNDS = 3
# Each block's link is drawn toward the last average, so their scatter understates its error by this factor.
_SHRUNK = 2.0
# Paths too weak for any one block go unseen. They are put at this share of the noise of least squares.
_UNSEEN = 0.15
# The users absorb part of H_bar's error, so the blocks' pulls understate its power by this factor.
_ABSORBED = 1.2


class Refined(NamedTuple):
    """H_bar (M, L), its NMSE, and each block's fast part (N, M, L) and noise (N,).

    `fast_power` is that part's power per entry, with what the estimates miss of it.
    """

    H_bar: Tensor
    nmse: Tensor
    fast: Tensor
    fast_power: Tensor
    noise: Tensor


def _apart_from_factors(H_bar: Tensor, errors: Tensor) -> Tensor:
    """`errors` (n, M, L), less what only rescales the columns of H_bar."""
    return errors - H_bar * (H_bar.conj() * errors).sum(1, True) / (abs2(H_bar).sum(0) + 1e-300)


def _least_squares(white: link.Whitening, target: Tensor) -> Tensor:
    """The change E (n, M, L) of H_bar at which the blocks' weighted E P give `target`.

    A block counts only in directions where its own fast part is weak.
    """

    def apply(E: Tensor) -> Tensor:
        return (white.left @ (white.weights * (white.left.mH @ E[:, None] @ white.P) @ white.P.mH)).sum(1)

    solver = conjugate_gradients(apply, target, inner_over(1, 2), least_curvature=1e-100)
    return sum((step for step, *_ in islice(solver, _STEPS)), torch.zeros_like(target))


def by_structured(problem: Problem) -> Refined:
    """Alternate the structured estimator's layers with generalised least squares."""
    module = Structured()
    data, units, noise, _ = normalise(problem)
    routine, tuning = module.routine(problem, data), module.tunings(noise)[0]
    state, size = initial_state(data, noise, module.max_clusters), module.chunk_size(problem)
    for index in range(_LAYERS):
        parts = zip(chunks(data, size), chunks(state, size), strict=True)
        state = concatenate([layer(a, b, routine, tuning, index < EARLY_LAYERS) for a, b in parts])
        doubt = state.unknown.view(-1, 1, 1, 1) * state.covariance
        white = link.whiten(data, state.spectra, state.U, doubt, state.noise)
        rotated = white.rotate(data.Y - data.H_bar @ data.reflected(state.U))
        pulls = white.left @ (white.weights * rotated) @ white.P.mH
        if index > 0:
            data = data._replace(H_bar=data.H_bar + _least_squares(white, pulls.sum(0, True)))

    # Each block's pull, turned at random, gives a change that is as likely as the error.
    N = len(pulls)
    turns = torch.as_tensor(np.exp(2j * np.pi * np.random.default_rng(0).random((_RESAMPLES, N)))).to(pulls)
    errors = (
        _least_squares(white, torch.tensordot(turns, pulls - pulls.mean(0), 1)) * _ABSORBED**0.5 * N / (N - 1)
    )
    fast = white.fast_part(rotated)
    power = (abs2(fast) + white.fast_variance()).mean()
    unit, variance = units.H_RB[0], abs2(_apart_from_factors(data.H_bar[0], errors)).mean() + 1e-30
    H_bar, left = denoised(data.H_bar[0], variance, problem.bs.shape, problem.ris_shape)
    return Refined(
        unit * H_bar,
        left * variance / mean_power(H_bar),
        unit * fast,
        unit**2 * power,
        state.noise * units.Y.square(),
    )


def by_joint(problem: Problem, joint: Joint) -> Refined:
    """Average the joint estimator's links, each given the last average."""
    N = len(problem.Y)
    for _ in range(_ROUNDS):
        estimate = joint(problem)
        H = estimate.H_RB.mean.to(torch.complex128)
        H_bar, pulls = mean_by_beams(H, problem.bs.shape)
        problem = problem._replace(H_bar=H_bar[None].to(problem.Y.dtype))
    assert estimate.noise_var is not None
    fast = H - H_bar
    noise = estimate.noise_var.median()
    snr = signal_power(problem.Y - estimate.H_direct.mean @ problem.X, noise).mean() / noise
    unseen = _UNSEEN * H.shape[2] / (N * problem.Y.shape[2] * snr)
    nmse = (
        _SHRUNK * N**2 / (N - 1) * abs2(_apart_from_factors(H_bar, pulls)).mean() / mean_power(H_bar) + unseen
    )
    return Refined(H_bar, nmse, fast, mean_power(fast).mean() * N / (N - 1), estimate.noise_var)
