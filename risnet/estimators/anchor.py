"""How firmly H_bar and the phases hold the two channels apart."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# A direction counts if its gain is within 30 dB of the mean gain.
_WEAKEST = 1e-3
# The shares of a user's channel, seen through H_bar, over which `hold` and `cover` rise from 0 to 1.
_HOLD, _COVER = (0.3, 0.6), (0.75, 0.85)
# The ranks of H_bar over which `firm` does.
_FIRM = (2.0, 4.0)
# So many views of a user tell its paths apart, however large the surface.
_ENOUGH_VIEWS = 16
_ENOUGH_SLOTS = 0.95
# The patterns are counted on at most so many elements and slots.
_SAMPLE = 128


class Anchor(NamedTuple):
    """Numbers from 0 to 1, (B|1,) each. They carry no gradient.

    Attributes:
        hold: how far the estimate of the fast part may be used to learn of the users. Where H_bar shows
            little of a user, the fast part and the priors can be fitted to each other in many ways.
        cover: 1 if the pilots see all of a user through H_bar. Below that it could grow where they are blind.
        varying: 1 if the phases change from slot to slot.
        firm: `cover`, but 0 where only the phases give it: there the fast part can pass for H_bar itself.
        measured: 1 if there are phases, and about as many measurements through H_bar as unknowns.
    """

    hold: Tensor
    cover: Tensor
    varying: Tensor
    firm: Tensor
    measured: Tensor

    @property
    def paper_like(self) -> Tensor:
        """1 for constant phases and an H_bar of about full rank."""
        return self.cover * (1 - self.varying)


def soft_rank(x: Tensor) -> Tensor:
    """(B,) how many directions of x (B, rows, columns) count."""
    x = x.detach().to(torch.complex128).nan_to_num(0, 0, 0)
    gains = torch.linalg.eigvalsh(x.mH @ x if x.shape[1] > x.shape[2] else x @ x.mH).clamp(min=0)
    return (gains / (gains + _WEAKEST * gains.mean(1, True) + 1e-300)).sum(1)


def _ramp(x: Tensor, low: float, high: float) -> Tensor:
    return ((x - low) / (high - low)).clamp(0, 1)


def patterns(phases: Tensor) -> Tensor:
    """(B|1,) about how many independent patterns `phases` (B|1, L, T) has."""
    slots = np.random.default_rng(0).permutation(phases.shape[2])[:_SAMPLE]
    found = soft_rank(phases[:, :_SAMPLE, torch.as_tensor(slots, device=phases.device)])
    return torch.where(found > _SAMPLE / 3, min(phases.shape[1:]), found)


def variety(count: Tensor) -> Tensor:
    """`Anchor.varying`, from the `count` of patterns."""
    return _ramp(count, 1.2, 1.8)


def anchor(H_bar: Tensor, phases: Tensor | None, K: int) -> Anchor:
    """The anchor of K users under H_bar (B|1, M, L) and `phases` (B|1, L, T)."""
    views, L = soft_rank(H_bar), H_bar.shape[2]
    varying, spread = torch.zeros_like(views), _ramp(views, *_FIRM)
    measured = (views * (0 if phases is None else phases.shape[2]) >= _ENOUGH_SLOTS * K * L).double()
    if phases is not None:
        count = patterns(phases)
        # Each of a user's slots shows a new view, and the fast part about as much again.
        views, varying = views * count.clamp(max=max(1, 2 * phases.shape[2] / K)), variety(count)
    seen = views / min(L, _ENOUGH_VIEWS)
    cover = _ramp(varying * seen + (1 - varying) * views / L, *_COVER)
    return Anchor(
        *torch.broadcast_tensors(
            _ramp(seen, *_HOLD), cover, varying, cover * spread.maximum(1 - varying), measured
        )
    )
