"""The linear Gaussian problem for all users at once, solved by conjugate gradients."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.core.algebra import cholesky, inverse
from risnet.core.power import abs2
from risnet.core.sampling import complex_normal
from risnet.estimators.structured.link import Data, Whitening

# With fewer pilots than users only the priors tell the users apart, and the solver needs longer.
_STEPS, _STEPS_WITH_FEW_PILOTS = 20, 40


class Message(NamedTuple):
    """What the data and the other users say of each user's channel h.

    It is the likelihood exp(2 Re(weighted^H h) - h^H precision h), with weighted (B, K, L, 1) and
    precision (B, K, L, L).
    """

    weighted: Tensor
    precision: Tensor


def _per_column(blocks: Tensor, U: Tensor) -> Tensor:
    """Multiply each of the C columns of U (n, B, L, C) by its own block (B, C, L, L)."""
    rows = U.permute(1, 3, 0, 2).contiguous()
    return (rows @ blocks.mT).permute(2, 0, 3, 1)


class System:
    """Y' = H P(U) + white noise of known weights, with a zero-mean Gaussian prior on each user.

    The KL x KL precision matrix is never formed. Its diagonal blocks precondition the solver.

    Attributes:
        covariance: (B, K, L, L) each user's posterior covariance if the others were known.
    """

    def __init__(self, data: Data, white: Whitening, H: Tensor, prior: Tensor) -> None:
        self.data, self.white = data, white
        self.H = white.left.mH @ H
        self.prior_precision = inverse(prior)
        # H^H W H in each rotated slot: (B, T, L, L).
        self.grams = torch.stack([self.H.mH @ (w[:, :, None] * self.H) for w in white.weights.unbind(2)], 1)
        # The likelihood's log-determinant grows with P. Without that term, D and U fit the noise together.
        # It is kept where noise dominates; elsewhere it would only trade U's scale for D's.
        gains = white.left_values[:, :, None] * white.weights
        self.penalty = (gains * (1 - gains * white.right_values[:, None]).clamp(min=0)).sum(1) + 1e-30
        self.grams = self.grams + self.penalty[:, :, None, None] * white.C_R[:, None]
        if data.phases is None:
            self.pilots = data.X @ white.right
            self.precision = (abs2(self.pilots).to(H.dtype) @ self.grams.flatten(2)).view(prior.shape)
        else:
            pilots = ((data.X[:, :, None, :] * data.phases[:, None]) @ white.right[:, None]).mT
            own = [(x.conj()[..., None] * self.grams * x[..., None, :]).sum(1) for x in pilots.unbind(1)]
            self.precision = torch.stack(own, 1)
        self.covariance = inverse(self.precision + self.prior_precision)

    def _to_slots(self, U: Tensor) -> Tensor:
        return U @ self.pilots if self.data.phases is None else self.data.reflected(U) @ self.white.right

    def _from_slots(self, P: Tensor) -> Tensor:
        return (
            P @ self.pilots.mH if self.data.phases is None else self.data.correlated(P @ self.white.right.mH)
        )

    def predict(self, U: Tensor) -> Tensor:
        """H P(U) in the eigenbases: (..., B, L, K) -> (..., B, M, T)."""
        return self.H @ self._to_slots(U)

    def _solve(self, target: Tensor, start: Tensor) -> Tensor:
        """The joint posterior covariance times `target` (n, B, L, K). `start` is a guess."""

        def apply(U: Tensor) -> Tensor:
            return self._from_slots(_per_column(self.grams, self._to_slots(U))) + _per_column(
                self.prior_precision, U
            )

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return (a.conj() * b).real.sum((-2, -1), keepdim=True) + 1e-100

        U, residual = start, target - apply(start)
        direction = _per_column(self.covariance, residual)
        energy = dot(residual, direction)
        for _ in range(_STEPS_WITH_FEW_PILOTS if self.data.X.shape[2] < self.data.X.shape[1] else _STEPS):
            image = apply(direction)
            length = energy / dot(direction, image)
            U, residual = U + length * direction, residual - length * image
            preconditioned = _per_column(self.covariance, residual)
            energy, last = dot(residual, preconditioned), energy
            direction = preconditioned + energy / last * direction
        return U

    def posterior(self, observed: Tensor, guess: Tensor, samples: int) -> tuple[Tensor, Tensor]:
        """The joint mean (B, L, K) given `observed` (B, M, T), and samples (samples, B, L, K) of its error.

        A sample is the solution for noise drawn as the model has it. All draws use one fixed seed.
        """
        rng, (B, L, K) = np.random.default_rng(0), guess.shape
        in_data, in_prior, in_penalty = (
            torch.as_tensor(complex_normal(rng, samples, 1, *shape), device=guess.device)
            for shape in (observed.shape[1:], (L, K), (L, observed.shape[2]))
        )
        root = self.white.weights.sqrt()
        weighted = root * torch.cat(((root * observed)[None], self.white.rotate(in_data)))
        from_prior = _per_column(cholesky(self.prior_precision), in_prior.expand(-1, B, -1, -1))
        from_penalty = cholesky(self.white.C_R) @ in_penalty @ self.white.right * self.penalty.sqrt()[:, None]
        from_prior = from_prior + self._from_slots(from_penalty)
        target = self._from_slots(self.H.mH @ weighted) + torch.cat(
            (torch.zeros_like(guess)[None], from_prior)
        )
        solved = self._solve(target, torch.cat((guess[None], torch.zeros_like(from_prior))))
        return solved[0], solved[1:]

    def message(self, U: Tensor) -> Message:
        """Each user's extrinsic likelihood: its posterior around the joint mean U, over its prior."""
        return Message((self.precision + self.prior_precision) @ U.mT[..., None], self.precision)
