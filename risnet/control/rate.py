"""The downlink's rate, by reciprocity."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risnet.core.errors import InputError, ResultWarning
from risnet.core.power import abs2

_MOST_SNR = 1e14


class Downlink(NamedTuple):
    """Channels to configure for, in the uplink's layout, with the variances of their errors (0 if unknown).

    Attributes:
        H_RB: (B, M, L).  H_UR: (B, L, K).  H_direct: (B, M, K).  noise_var: (B,).
            In a wideband one, all but the last have an axis F after the draws.
        response: (B, 8) `Faults.element_response`, or None for elements that apply what they are set to.
    """

    H_RB: Tensor
    H_UR: Tensor
    H_direct: Tensor
    H_RB_var: Tensor
    H_UR_var: Tensor
    H_direct_var: Tensor
    noise_var: Tensor
    response: Tensor | None = None

    def with_matrices(self, change: Callable[[Tensor], Tensor]) -> "Downlink":
        """With that change to the channels and their variances."""
        return Downlink._make((*map(change, self[:6]), *self[6:]))


def check_snr(link: Downlink, power: float) -> None:
    """Refuse an SNR at which the search for a configuration would return rounding."""
    H, U, D = (abs2(x.to(torch.complex128)) for x in link[:3])
    snr = float(((H.sum(-2, True) @ U + D.sum(-2, True)).flatten(1).amax(1) * power / link.noise_var).max())
    if snr > _MOST_SNR:
        raise InputError(
            f"power and noise_var give a user an SNR of {10 * math.log10(snr):.0f} dB, which double "
            "precision cannot resolve: give the variance of the users' noise, and a linear power"
        )


def rates_of(received: Tensor, noise: Tensor) -> Tensor:
    """(..., K) bit/s/Hz, if user k receives stream j with the power `received`[..., k, j], and `noise`."""
    others = 1 - torch.eye(received.shape[-1], dtype=received.dtype, device=received.device)
    return (received.diagonal(dim1=-2, dim2=-1) / ((received * others).sum(-1) + noise)).log1p() / math.log(2)


def _is_wideband(precoder: Tensor, theta: Tensor, subcarriers: Any) -> bool:
    if subcarriers is not None:
        if precoder.ndim < 3 or precoder.shape[-3] not in (1, torch.as_tensor(subcarriers).numel()):
            raise RuntimeError
        return True
    if precoder.ndim != 4 or theta.shape[:-1] != precoder.shape[:1]:
        return False
    if unclear := precoder.shape[1] in (1, len(theta)):
        message = "theta was matched with the precoder's second axis"
        warnings.warn(f"{message}. If that holds subcarriers, give subcarriers=", ResultWarning, stacklevel=3)
    return not unclear


def _coefficients(theta: Tensor, L: int, batched: bool) -> Tensor:
    """(..., L) from that, from columns, or from diagonal matrices unless the channels are so `batched`."""
    if L > 1 and theta.shape[-2:] == (L, 1):
        return theta[..., 0]
    if L > 1 and theta.shape[-2:] == (L, L) and not batched:
        diagonal = theta.diagonal(dim1=-2, dim2=-1)
        if int(theta.count_nonzero()) == int(diagonal.count_nonzero()):
            if bool((diagonal == 1).all()):
                message = "theta is the identity, and is read as diag(theta), not as L on/off patterns"
                warnings.warn(
                    f"{message}. For those, give it the shape (L, 1, L)", ResultWarning, stacklevel=3
                )
            return diagonal
    return theta


def sum_rate(
    H_RB: Any,
    H_UR: Any,
    theta: Any,
    precoder: Any,
    noise_var: Any,
    H_direct: Any = None,
    weights: Any = None,
    *,
    subcarriers: Any = None,
) -> Tensor:
    """The sum rate (...) in bit/s/Hz. It is differentiable, and leading axes broadcast.

    User k receives (H_direct + H_RB diag(theta) H_UR)[:, k]^T precoder s plus noise, where s has unit
    power. It decodes its own stream, and takes the others for noise.

    Args:
        H_RB: RIS to base station, (..., M, L).
        H_UR: users to RIS, (..., L, K).
        theta: (..., L) coefficients; or columns (..., L, 1), or the diagonal matrices (..., L, L).
        precoder: (..., M, K).
        noise_var: at each user; a number or (...).
        H_direct: users to base station, (..., M, K) or None.
        weights: (K,) or (..., K) factors on the users' rates.
        subcarriers: says that the matrices are (..., F, rows, columns). The rate is then the mean over the
            band, which has one theta. That also holds for (B, F, rows, columns) beside a theta of (B, L),
            as `configure` returns them, unless F is B or 1. Three axes beside those are one for each draw.
    """
    given = [torch.as_tensor(x) for x in (H_RB, H_UR, theta, precoder, 0 if H_direct is None else H_direct)]
    device = next((x.device for x in given if not x.is_cpu), given[0].device)
    # Squares of physical units can underflow single precision.
    H, U, turns, W, direct = (x.to(device, torch.complex128) for x in given)
    noise, factors = (
        torch.as_tensor(x, dtype=torch.float64).to(device)
        for x in (noise_var, 1 if weights is None else weights)
    )
    if not bool(turns.imag.any()) and bool((turns.abs() > 1.001).any()):
        raise InputError("theta is real and exceeds 1, like angles: give the coefficients exp(1j * angle)")
    if bool((noise < 0).any()):
        raise InputError("noise_var is negative: it is a linear variance, not decibels")
    try:
        M, (L, K) = H.shape[-2], U.shape[-2:]
        factors = factors[:, 0] if factors.shape == (K, 1) else factors  # A column, as from MATLAB.
        leading = -2 if subcarriers is None else -3
        turns = _coefficients(turns, L, any(x.shape[:leading] == turns.shape[:-1] for x in (H, U, W)))
        matrices = (W,) if H_direct is None else (W, direct)
        if turns.shape[-1] != L or any(x.shape[-2:] != (M, K) for x in matrices):
            raise RuntimeError
        if weights is not None and factors.shape[-1:] != (K,):
            raise RuntimeError
        if wideband := _is_wideband(W, turns, subcarriers):
            turns, factors = turns[..., None, :], torch.atleast_1d(factors)[..., None, :]
            H, U, direct = (
                x[:, None] if W.ndim == 4 and x.shape[:-2] == W.shape[:1] else x for x in (H, U, direct)
            )
        received = abs2((direct + H @ (turns[..., None] * U)).mT @ W)
        total = (factors * rates_of(received, noise[(..., *[None] * (1 + wideband))])).sum(-1)
    except (RuntimeError, IndexError, ValueError):
        shapes = ", ".join(str(tuple(x.shape)) for x in (H, U, turns, W, noise, direct, factors))
        raise InputError(
            "sum_rate takes H_RB (M, L), H_UR (L, K), theta (L), precoder (M, K), noise_var (), H_direct "
            f"(M, K) and weights (K), after leading axes that broadcast; with subcarriers, the matrices have "
            f"an axis of those first. They are {shapes}"
        ) from None
    return total.mean(-1) if wideband else total
