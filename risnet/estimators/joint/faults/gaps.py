"""Bursts: slots in which something else drowns the pilots, and which are left out as lost ones are."""

import torch
from torch import Tensor

from risnet.core.algebra import eigen
from risnet.core.band import side_by_side
from risnet.core.power import abs2
from risnet.core.significance import by_chance

_LOUD = 3.0


def _median(x: Tensor) -> Tensor:
    """Along the last axis, without the zeros, which are slots that were not heard."""
    return x.where(x > 0, torch.nan).nanmedian(-1, keepdim=True).values


def _beyond_usual(x: Tensor, terms: Tensor) -> Tensor:
    """(B, slots) where x (B, slots), a sum of `terms` (B, 1) squares, is far above its median.

    The terms differ in size, so only half of them are counted.
    """
    count = (terms / 2).clamp(min=1)
    return x > _median(x) * by_chance(count, x.shape[1]) / (count - 1 / 3)


@torch.no_grad()
def loud_outside(Y: Tensor, slices: int) -> Tensor:
    """(B S, T) the slots of Y (B S, M, T) that are far too loud where the others have no signal.

    That is the weaker half of the directions, as the even slots show them to the odd ones and the reverse.
    A slot in which only the signal is strong has no larger share of its energy there than the others.
    """
    T, Y = Y.shape[2], side_by_side(Y, slices).to(torch.complex128)
    energy, dead = abs2(Y).sum(1), (Y == 0).all(2).sum(1, True)
    unit, share = Y * (energy + 1e-300).rsqrt()[:, None], torch.empty_like(energy)
    index = torch.arange(Y.shape[1], device=Y.device)
    weak = (index >= dead) & (2 * index + 1 < dead + len(index))
    for half in 0, 1:
        vectors = eigen(unit[..., 1 - half :: 2] @ unit[..., 1 - half :: 2].mH)[1] * weak[:, None]
        share[:, half::2] = abs2(vectors.mH @ unit[..., half::2]).sum(1)
    share, terms = (share + 1e-7) * (energy > 0), weak.sum(1, True)
    return (_beyond_usual(share, terms) & _beyond_usual(share * energy, terms)).view(-1, T)


def loud(Y: Tensor, slices: int) -> Tensor:
    """(B S, T) the slots of Y (B S, rows, T) that are well above the median."""
    energy = abs2(side_by_side(Y, slices)).sum(1)
    return (energy > _LOUD * _median(energy)).view(len(Y), -1)


def unexplained(Z: Tensor, innovations: Tensor, slices: int) -> Tensor:
    """(B S, T) the slots in which Z is `loud`, and its `innovations` (B S, R, T) are far above their median.

    This serves few antennas and a low SNR, where no direction is quiet enough for `loud_outside`.
    """
    powers = abs2(side_by_side(innovations, slices))
    usual = _median(powers)
    return loud(Z, slices) & _beyond_usual((powers / usual).nansum(1), usual.isfinite().sum(1)).view(
        len(Z), -1
    )
