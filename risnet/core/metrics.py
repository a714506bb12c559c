"""Errors of an estimate, per draw and linear. Means over draws are taken before decibels."""

from collections.abc import Collection

import torch
from torch import Tensor

from risnet.core.errors import InputError
from risnet.core.power import abs2

LABELS = {
    "H_RB": "NMSE of H_RB",
    "H_UR": "NMSE of H_UR",
    "cascade": "NMSE of the cascade",
    "H_direct": "NMSE of H_direct",
    "S": "MSE of S",
    "G": "MSE of G",
    "held_out": "misfit of held-out slots",
}


def decibels(x: Tensor) -> Tensor:
    return 10 * torch.log10(x)


def _mean_over_users(error: Tensor, power: Tensor) -> Tensor:
    """Mean of error / power, (..., K) -> (...), over the users that have a channel at all."""
    present = power > 0
    return (error * present / torch.where(present, power, 1)).sum(-1) / present.sum(-1)


def cascade_nmse(H: Tensor, U: Tensor, true_H: Tensor, true_U: Tensor, wideband: bool = False) -> Tensor:
    """NMSE of H diag(u_k), averaged over users, without forming an M x L x K array.

    Each estimated column splits into a multiple of the true one and an orthogonal rest, so the
    error is a sum of non-negative terms and stays exact when it is tiny.
    """
    power = abs2(true_H).sum(-2)
    along = (true_H.conj() * H).sum(-2) / torch.where(power > 0, power, 1)
    rest = abs2(H - along[..., None, :] * true_H).sum(-2)
    error = power[..., None] * abs2(along[..., None] * U - true_U) + rest[..., None] * abs2(U)
    axes = (-3, -2) if wideband else (-2,)
    return _mean_over_users(error.sum(axes), (power[..., None] * abs2(true_U)).sum(axes))


def score(
    means: dict[str, Tensor], truth: dict[str, Tensor], subcarriers: Collection[float] | None = None
) -> dict[str, Tensor]:
    """The errors of estimated channels against the true ones. Extra leading axes broadcast.

    Args:
        means: the estimated channels by name, such as `Estimate.means`.
        truth: the true channels by name. Only those are scored.
        subcarriers: those of a wideband problem, over which errors and powers are then summed. Without them
            that is one more leading axis, and each subcarrier has its own score.

    Returns:
        Linear errors (B,) by name. `S` and `G` have the mean squared error per entry, `H_RB` and `H_direct`
        the NMSE, and `H_UR` each user's NMSE, averaged. `cascade` has that of each user's H_RB diag(h_k), or
        of `means["cascade"]` (B, M, L, K) if there is one. Without H_bar only `cascade` has a meaning.
    """
    means = {name: torch.as_tensor(x) for name, x in means.items()}
    true = {
        name: torch.as_tensor(x).to(means[name].device, torch.complex128)
        for name, x in truth.items()
        if name in means
    }
    found = {name: means[name].to(torch.complex128) for name in true}
    scores, band = {}, () if subcarriers is None else (-3,)
    if subcarriers is not None:
        if any(x.shape[-3:-2] != (len(subcarriers),) for x in found.values()):
            raise InputError(
                f"the estimate has no axis of {len(subcarriers)} subcarriers before its last two"
            )
        true = {name: x.expand(*x.shape[:-3], *found[name].shape[-3:]) for name, x in true.items()}
    for name in true:
        error = abs2(found[name] - true[name])
        if name == "H_UR":
            scores[name] = _mean_over_users(error.sum((*band, -2)), abs2(true[name]).sum((*band, -2)))
        elif name in ("H_RB", "H_direct"):
            scores[name] = error.sum((*band, -2, -1)) / abs2(true[name]).sum((*band, -2, -1))
        else:
            scores[name] = error.mean((-2, -1))
    if "H_RB" in truth and "H_UR" in truth and "cascade" in means:
        H, U = (
            torch.as_tensor(truth[name]).to(means["cascade"].device, torch.complex128)
            for name in ("H_RB", "H_UR")
        )
        cascade = H[..., None] * U[..., None, :, :]
        if means["cascade"].shape[-3:] != cascade.shape[-3:]:
            shapes = (tuple(x.shape[-3:]) for x in (means["cascade"], cascade))
            raise InputError("the estimate's cascade ends in {}, not (M, L, K) = {}".format(*shapes))
        cascade = (
            cascade.expand(*cascade.shape[:-4], len(subcarriers), -1, -1, -1)
            if subcarriers is not None
            else cascade
        )
        axes = (-4, -3, -2) if band else (-3, -2)
        scores["cascade"] = _mean_over_users(
            *(abs2(x).sum(axes) for x in (means["cascade"] - cascade, cascade))
        )
    elif "H_RB" in true and "H_UR" in true:
        scores["cascade"] = cascade_nmse(found["H_RB"], found["H_UR"], true["H_RB"], true["H_UR"], bool(band))
    return scores
