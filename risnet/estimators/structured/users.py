"""The linear Gaussian problem for all users at once, solved by conjugate gradients."""

from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.core.algebra import cholesky, inverse
from risnet.core.conjugate_gradients import conjugate_gradients, inner_over
from risnet.core.power import abs2
from risnet.core.sampling import complex_normal
from risnet.estimators.structured.link import Data, Whitening

# Phases that barely determine the users need many steps. The solver then goes on, up to this many,
# while a round of them gains this share of the posterior's variance. With fewer measurements than
# unknowns, going on would only follow the fitted priors further.
_MOST_STEPS, _ROUND, _GAIN = 160, 10, 0.004


class Message(NamedTuple):
    """What the data and the other users say of each user's channel h.

    It is the likelihood exp(2 Re(weighted^H h) - h^H precision h), with weighted (B, K, L, 1) and
    precision (B, K, L, L).
    """

    weighted: Tensor
    precision: Tensor


class Probes(NamedTuple):
    """Fixed white numbers, which all draws share: (1, T, n, M), (1, K, n, L) and (1, T, n, L)."""

    data: Tensor
    prior: Tensor
    penalty: Tensor

    @staticmethod
    def of(Y: Tensor, K: int, L: int, n: int) -> "Probes":
        rng, (_, M, T) = np.random.default_rng(0), Y.shape
        drawn = (complex_normal(rng, n, 1, *shape) for shape in ((M, T), (L, K), (L, T)))
        return Probes(*(_as_rows(torch.as_tensor(x).to(Y)) for x in drawn))


def _as_rows(U: Tensor) -> Tensor:
    """(n, B, L, C) as (B, C, n, L), in which each step of the solver is one plain product."""
    return U.permute(1, 3, 0, 2).contiguous()


def _as_columns(rows: Tensor) -> Tensor:
    """The inverse of `_as_rows`."""
    return rows.permute(2, 0, 3, 1)


def _mixed(matrix: Tensor, rows: Tensor) -> Tensor:
    """`matrix` (B|1, C', C) applied along the second axis of `rows` (B, C, n, L)."""
    return (matrix @ rows.flatten(2)).unflatten(2, rows.shape[2:])


class System:
    """Y' = H P(U) + white noise of known weights, with a zero-mean Gaussian prior on each user.

    The KL x KL precision matrix is never formed. Its diagonal blocks precondition the solver.


    Args:
        H: (B, M, L).  prior: (B, K, L, L).  unknown: (B,) as in `State`.

    Attributes:
        covariance: (B, K, L, L) each user's posterior covariance if the others were known.
    """

    def __init__(self, data: Data, white: Whitening, H: Tensor, prior: Tensor, unknown: Tensor) -> None:
        self.data, self.white = data, white
        self.H = white.left.mH @ H
        self.prior_precision = inverse(prior)
        # H^H W H in each rotated slot: (B, T, L, L).
        weighted = white.weights.mT[:, :, None] * self.H.mH[:, None]
        self.grams = (weighted.flatten(1, 2) @ self.H).unflatten(1, weighted.shape[1:3])
        # The likelihood's log-determinant grows with P. Without that term, D and U fit the noise together.
        # If all of U is seen clearly, only the noisy entries' part stays: the rest trades U's scale for D's.
        hold, cover = (x[:, None, None] for x in data.anchor[:2])
        cover = cover * data.clear[:, None, None]
        gains = white.left_values[:, :, None] * white.weights
        kept = (1 - cover * gains * white.right_values[:, None]).clamp(min=0)
        self.penalty = unknown[:, None] * (hold.square() * gains * kept).sum(1) + 1e-30
        self.grams = self.grams + self.penalty[:, :, None, None] * white.C_R[:, None]
        if data.phases is None:
            pilots = data.X @ white.right
            self.precision = (abs2(pilots).to(H.dtype) @ self.grams.flatten(2)).view(prior.shape)
        else:
            sent = (data.X[:, :, None, :] * data.phases[:, None]).flatten(1, 2) @ white.right
            slots = sent.unflatten(1, prior.shape[1:3]).mT.unbind(1)
            own = [(x.conj()[..., None] * self.grams * x[..., None, :]).sum(1) for x in slots]
            self.precision, pilots = torch.stack(own, 1), data.X
        self.covariance = inverse(self.precision + self.prior_precision)
        self._pilots, self._conjugate_pilots = pilots.mT, pilots.conj().resolve_conj()
        self._conjugate_right = white.right.conj().resolve_conj()

    def _to_slots(self, users: Tensor) -> Tensor:
        """P(U) in the right eigenbasis: (B, K, n, L) -> (B, T, n, L)."""
        sent, phases = _mixed(self._pilots, users), self.data.phases
        return sent if phases is None else _mixed(self.white.right.mT, sent * phases.mT[:, :, None])

    def _from_slots(self, slots: Tensor) -> Tensor:
        """The adjoint of `_to_slots`."""
        if self.data.phases is not None:
            slots = _mixed(self._conjugate_right, slots) * self.data.phases.mH[:, :, None]
        return _mixed(self._conjugate_pilots, slots)

    def predict(self, U: Tensor) -> Tensor:
        """H P(U) in the eigenbases: (n, B, L, K) -> (n, B, M, T)."""
        slots = self._to_slots(_as_rows(U))
        return _as_columns((slots.flatten(1, 2) @ self.H.mT).unflatten(1, slots.shape[1:3]))

    def _solve(self, target: Tensor, start: Tensor, steps: int, patient: bool) -> Tensor:
        """The joint posterior covariance times `target` (B, K, n, L). `start` is a guess."""

        def apply(U: Tensor) -> Tensor:
            return self._from_slots(self._to_slots(U) @ self.grams.mT) + U @ self.prior_precision.mT

        (_, K, T), L, U = self.data.X.shape, target.shape[3], start
        solver = conjugate_gradients(
            apply,
            target - apply(start),
            inner_over(1, 3),
            least_curvature=torch.finfo(target.dtype).tiny ** (1 / 3),
            precondition=lambda residual: residual @ self.covariance.mT,
        )
        # With fewer pilots than users only the priors tell the users apart, and the solver needs longer.
        least = 2 * steps if T < K else steps
        if not patient or self.data.phases is None:
            return sum((step for step, *_ in islice(solver, least)), start)
        running = torch.ones_like(target.real[:, :1, :, :1])
        for done in range(_ROUND, _MOST_STEPS + 1, _ROUND):
            moves, _, gains = zip(*islice(solver, _ROUND), strict=True)
            U = U + running * sum(moves)
            if done >= least:
                running = running * (sum(gains) * self.data.anchor.measured.view(-1, 1, 1, 1) > _GAIN * K * L)
                if not bool(running.any()):
                    break
        return U

    def posterior(
        self, observed: Tensor, guess: Tensor, probes: Probes, steps: int, patient: bool
    ) -> tuple[Tensor, Tensor]:
        """The joint mean (B, L, K) given `observed` (B, M, T), and samples (n, B, L, K) of its error.

        A sample is the solution for `probes`, coloured as the model has its noise.
        A `patient` solver goes on after its `steps` while it gains, which the host has to ask the device.
        """
        white, (in_data, in_prior, in_penalty) = self.white, probes

        def across(rows: Tensor, matrix: Tensor) -> Tensor:
            return (rows.flatten(1, 2) @ matrix).unflatten(1, rows.shape[1:3])

        root = white.weights.sqrt().mT[:, :, None]
        in_data = across(_mixed(white.right.mT, in_data), white.left.conj())
        slots = across(root * torch.cat((root * observed.mT[:, :, None], in_data), 2), self.H.conj())
        in_penalty = across(_mixed(white.right.mT, in_penalty), cholesky(white.C_R).mT)
        added = self._from_slots(in_penalty * self.penalty.sqrt()[:, :, None, None])
        added, first = added + in_prior @ cholesky(self.prior_precision).mT, guess.mT[:, :, None]
        target = self._from_slots(slots) + torch.cat((torch.zeros_like(first), added), 2)
        solved = _as_columns(
            self._solve(target, torch.cat((first, torch.zeros_like(added)), 2), steps, patient)
        )
        return solved[0], solved[1:]

    def message(self, U: Tensor) -> Message:
        """Each user's extrinsic likelihood: its posterior around the joint mean U, over its prior."""
        return Message((self.precision + self.prior_precision) @ U.mT[..., None], self.precision)
