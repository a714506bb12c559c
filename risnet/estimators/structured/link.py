"""The fast part D = H_RB - H_bar: its matrix-normal prior, integrated out, and its spectra."""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.algebra import diagonal, eigen, toeplitz_eigen
from risnet.core.power import abs2
from risnet.estimators.anchor import Anchor

# The most power of D's prior, relative to H_bar. Unchecked, D can grow to absorb all of Y.
_MOST_POWER = 4.0
# One antenna cannot tell D from factors on the users' channels, so nothing would hold its power back.
_MOST_AT_ONE_ANTENNA = 0.125


class Data(NamedTuple):
    """A normalised problem, in the precision of the layers.

    Attributes:
        Y: (B, M, T).  X: (B|1, K, T).  H_bar: (B|1, M, L).  phases: (B|1, L, T) or None.
        A_B: (1, M, M') and A_R: (1, L, L'), steering vectors with unit-modulus entries.
        clear: (B,) from 0 to 1, how far the signal stands above the noise.
        alive: (B, M, 1) the antennas that work, and so have a fast part; None if all are known to.
    """

    Y: Tensor
    X: Tensor
    H_bar: Tensor
    phases: Tensor | None
    A_B: Tensor
    A_R: Tensor
    anchor: Anchor
    clear: Tensor
    alive: Tensor | None = None

    def reflected(self, U: Tensor) -> Tensor:
        """P = phases * (U X), what leaves the RIS: (..., B, L, K) -> (..., B, L, T)."""
        return U @ self.X if self.phases is None else self.phases * (U @ self.X)

    def correlated(self, P: Tensor) -> Tensor:
        """The adjoint of `reflected`."""
        return (P if self.phases is None else self.phases.conj() * P) @ self.X.mH


class Spectra(NamedTuple):
    """D has row covariance A_B diag(bs) A_B^H and column covariance A_R diag(ris) A_R^H.

    `ris` (B, L') sums to 1, so the sum of `bs` (B, M') is D's power per entry.
    """

    bs: Tensor
    ris: Tensor


class Whitening(NamedTuple):
    """The eigenbases in which D P + N has independent entries.

    Attributes:
        left: (B, M, M) and left_values: (B, M), of D's row covariance.
        right: (B, T, T) and right_values: (B, T), of E[P^H C_R P].
        weights: (B, M, T) the inverse variance of each entry.
        C_R: (B, L, L).  P: (B, L, T) the estimate of P, in the right eigenbasis.
    """

    left: Tensor
    left_values: Tensor
    right: Tensor
    right_values: Tensor
    weights: Tensor
    C_R: Tensor
    P: Tensor

    def rotate(self, residual: Tensor) -> Tensor:
        """(..., B, M, T) into the eigenbases."""
        return torch.einsum("bmi,...bmt->...bit", self.left.conj(), residual @ self.right)

    def fast_part(self, rotated: Tensor) -> Tensor:
        """Posterior mean of D (..., B, M, L) if `rotated` is D P + N."""
        gains = self.left_values[:, :, None] * self.weights
        inner = torch.einsum("...bmt,blt->...bml", gains * rotated, (self.C_R @ self.P).conj())
        return torch.einsum("bmi,...bil->...bml", self.left, inner)

    def fast_variance(self) -> Tensor:
        """(B, M, L) posterior variance of D's entries, if the users' channels were known."""
        explained = self.left_values[:, :, None] * self.weights @ abs2(self.C_R @ self.P).mT
        rest = (diagonal(self.C_R)[:, None, :] - explained).clamp(min=0)
        return abs2(self.left) @ (self.left_values[:, :, None] * rest)


def whiten(
    data: Data, spectra: Spectra, U: Tensor, U_cov: Tensor, noise: Tensor, like: Whitening | None = None
) -> Whitening:
    """Diagonalise D P + N, for users with means U (B, L, K) and covariances (B, K, L, L).

    `like` is an earlier result under the same spectra, whose left side still holds.
    """
    C_R = data.A_R * spectra.ris[:, None, :] @ data.A_R.mH
    P = data.reflected(U)
    unknown = C_R[:, None] * U_cov.mT
    if data.phases is None:
        spread = data.X.mH @ (unknown.sum((2, 3)).real[:, :, None] * data.X)
    else:
        per_user = data.phases[:, None] * data.X[:, :, None, :]
        spread = per_user.flatten(1, 2).mH @ (unknown @ per_user).flatten(1, 2)
    right_values, right = eigen(P.mH @ C_R @ P + spread)
    if like is None:
        C_B = data.A_B * spectra.bs[:, None, :] @ data.A_B.mH
        left_values, left = (
            toeplitz_eigen(C_B) if data.alive is None else eigen(C_B * data.alive * data.alive.mT)
        )
    else:
        left_values, left = like.left_values, like.left
    weights = 1 / (noise[:, None, None] + left_values[:, :, None] * right_values[:, None, :])
    return Whitening(left, left_values, right, right_values, weights, C_R, P @ right)


def _reweighted(spectrum: Tensor, seen: Tensor, expected: Tensor, pace: Tensor, floor: Tensor) -> Tensor:
    """The multiplicative sparse-Bayesian update, with a floor from which a direction can return."""
    spectrum = spectrum * ((seen + 1e-30) / (expected + 1e-30)) ** pace
    return spectrum + floor * spectrum.mean(1, keepdim=True)


def refit(
    data: Data,
    spectra: Spectra,
    white: Whitening,
    rotated: Tensor,
    pace: Tensor,
    floor: Tensor,
    caution: Tensor,
) -> Spectra:
    """Move both spectra toward the energy of `rotated` = D P + N along each steering vector.

    `rotated` is (n, B, M, T), and the energies of its n parts add.
    `pace` and `floor` are (2,): for the base station's side, then the RIS's. A direction at the base
    station grows only if its energy exceeds what is expected by the factor `caution`.
    """
    innovation = white.weights * rotated
    at_bs = ((white.left if data.alive is None else white.left * data.alive).mT @ data.A_B[0].conj()).mT
    seen = (
        abs2(at_bs @ innovation.permute(1, 2, 0, 3).flatten(2))
        @ white.right_values.repeat(1, len(rotated))[..., None]
    )
    expected = abs2(at_bs) @ (white.weights @ white.right_values[:, :, None])
    bs = _reweighted(spectra.bs, seen[..., 0], caution * expected[..., 0], pace[0], floor[0])

    at_ris = data.A_R.mH @ white.P
    seen = white.left_values[:, None, :] @ abs2(innovation @ at_ris.mH).sum(0)
    expected = white.left_values[:, None, :] @ white.weights @ abs2(at_ris).mT
    ris = _reweighted(spectra.ris, seen[:, 0], expected[:, 0], pace[1], floor[1])
    most = min(_MOST_POWER, _MOST_AT_ONE_ANTENNA * data.Y.shape[1] ** 2)
    bs = bs.clamp(min=1e-12) * (most / bs.sum(1, keepdim=True)).clamp(max=1)
    return Spectra(bs, ris / torch.sum(ris, 1, keepdim=True))
