"""The downlink's rate, by reciprocity."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risnet.core.errors import InputError
from risnet.core.power import abs2


class Downlink(NamedTuple):
    """Channels to configure for, in the uplink's layout, with the variances of their errors (0 if unknown).

    Attributes:
        H_RB: (B, M, L).  H_UR: (B, L, K).  H_direct: (B, M, K).  noise_var: (B,).
    """

    H_RB: Tensor
    H_UR: Tensor
    H_direct: Tensor
    H_RB_var: Tensor
    H_UR_var: Tensor
    H_direct_var: Tensor
    noise_var: Tensor


def rates_of(received: Tensor, noise: Tensor) -> Tensor:
    """(..., K) bit/s/Hz, if user k receives stream j with the power `received`[..., k, j], and `noise`."""
    others = 1 - torch.eye(received.shape[-1], dtype=received.dtype, device=received.device)
    return (received.diagonal(dim1=-2, dim2=-1) / ((received * others).sum(-1) + noise)).log1p() / math.log(2)


def sum_rate(
    H_RB: Any, H_UR: Any, theta: Any, precoder: Any, noise_var: Any, H_direct: Any = None, weights: Any = None
) -> Tensor:
    """The sum rate (...) in bit/s/Hz. It is differentiable, and leading axes broadcast.

    User k receives (H_direct + H_RB diag(theta) H_UR)[:, k]^T precoder s plus noise, where s has unit
    power. It decodes its own stream, and takes the others for noise.

    Args:
        H_RB: (..., M, L).  H_UR: (..., L, K).  theta: (..., L) coefficients.  precoder: (..., M, K).
        noise_var: a number or (...).  H_direct: (..., M, K) or None.
        weights: (K,) or (..., K) factors on the users' rates.
    """
    given = [torch.as_tensor(x) for x in (H_RB, H_UR, theta, precoder, 0 if H_direct is None else H_direct)]
    device = next((x.device for x in given if not x.is_cpu), given[0].device)
    # Squares of physical units can underflow single precision.
    H, U, turns, W, direct = (x.to(device, torch.complex128) for x in given)
    noise, factors = (
        torch.as_tensor(x, dtype=torch.float64).to(device)
        for x in (noise_var, 1 if weights is None else weights)
    )
    try:
        if turns.shape[-1] != U.shape[-2] or W.shape[-2:] != (H.shape[-2], U.shape[-1]):
            raise RuntimeError
        received = abs2((direct + H @ (turns[..., None] * U)).mT @ W)
        total = (factors * rates_of(received, noise[..., None])).sum(-1)
    except (RuntimeError, IndexError):
        shapes = ", ".join(str(tuple(x.shape)) for x in (H, U, turns, W, noise))
        raise InputError(
            "sum_rate takes H_RB (M, L), H_UR (L, K), theta (L), precoder (M, K), noise_var (), H_direct "
            f"(M, K) and weights (K), after leading axes that broadcast. The first five are {shapes}"
        ) from None
    return total
