"""What an estimator found wrong with the radio, and allowed for. Each tensor has a first axis of B draws."""

from typing import NamedTuple

import torch
from torch import Tensor

# The harmonics of the nominal phase that make up a response. Eight hold any table of up to three bits.
ORDERS = range(-3, 5)
_LISTED = 12
# The fields that only say more of the one before.
_DETAILS = ("interference", "element_states")


class Faults(NamedTuple):
    """The hardware faults that an estimator found. All is zero where it found none.

    Over a band, the first three have an axis F after the draws.

    Attributes:
        lost_slots: (B, T) those in which Y was zero or NaN.
        bursts: (B, T) the slots that were far too loud.
        dc_offset: (B, M) the constant that each antenna adds.
        dead_antennas: (B, M) those whose row of Y was zero or NaN. H_RB is zero there.
        interferers: (B,) how many.
        interference: (B,) their power in Y over the reflection's.
        frequency_offsets: (B, K) each user's, in cycles per slot. The channels hold in the block's middle.
        phase_track: (B, T) the receiver's phase beside those, in radians. Its mean is zero.
        element_response: (B, 8) the c_n, n = -3 ... 4, for which an element that is set to the coefficient p
            applies p + sum of c_n abs(p) exp(j n arg p).
        element_states: (B,) the nominal phases on which that was measured, if they were fewer than eight.
    """

    lost_slots: Tensor
    bursts: Tensor
    dc_offset: Tensor
    dead_antennas: Tensor
    interferers: Tensor
    interference: Tensor
    frequency_offsets: Tensor
    phase_track: Tensor
    element_response: Tensor
    element_states: Tensor

    def found(self) -> dict[str, Tensor]:
        """(B,) by name, whether a draw has that fault."""
        draws = self.interferers.shape
        kinds = {name: x for name, x in self._asdict().items() if name not in _DETAILS}
        return {name: (x != 0).reshape(*draws, -1).any(-1) for name, x in kinds.items()}

    def anywhere(self) -> Tensor:
        """(B,) whether a draw has any."""
        return torch.stack([*self.found().values()]).any(0)


def no_faults(Y: Tensor, K: int) -> Faults:
    """Those of a sound radio, beside a narrowband Y (B, M, T) of K users."""
    slots, antennas, draws = (
        torch.zeros_like(Y.real[:, 0]),
        torch.zeros_like(Y[..., 0]),
        Y.real.new_zeros(len(Y)),
    )
    rest = draws.long(), draws, draws.new_zeros(len(Y), K), slots, Y.new_zeros(len(Y), len(ORDERS))
    return Faults(slots.bool(), slots.bool(), antennas, antennas.bool(), *rest, draws.long())


def listed(kind: str, marks: Tensor) -> str:
    """The places of `marks` (n,) for a message, counted from 1, as in "slots 3, 4"."""
    places = (marks.nonzero()[:, 0] + 1).tolist()
    more = f" and {len(places) - _LISTED} more" * (len(places) > _LISTED)
    return f"{kind}{'s' * (len(places) > 1)} {', '.join(map(str, places[:_LISTED]))}{more}"


def slot_angles(like: Tensor) -> Tensor:
    """(T,) 2π times each slot of `like` (..., T), counted from the middle."""
    T = like.shape[-1]
    return 2 * torch.pi * (torch.arange(T, dtype=like.real.dtype, device=like.device) - (T - 1) / 2)


def turned(x: Tensor, angles: Tensor) -> Tensor:
    return x * torch.complex(angles.cos(), angles.sin())


def harmonics(phases: Tensor, weights: Tensor | None = None) -> list[Tensor]:
    """|phases| exp(j n angle), times any `weights`, for each n of `ORDERS`."""
    unit, found = phases.sgn(), [phases if weights is None else weights * phases]
    for _ in range(ORDERS[-1] - 1):
        found.append(found[-1] * unit)
    unit = unit.conj().resolve_conj()
    for _ in range(1 - ORDERS[0]):
        found.insert(0, found[0] * unit)
    return found


def responded(phases: Tensor, response: Tensor) -> Tensor:
    """What elements apply when set to `phases` (B|1, ...): those, plus Σ_n response_n `harmonics`_n."""
    weights = response.to(torch.promote_types(phases.dtype, response.dtype)).mT
    shape = (-1, *[1] * (phases.ndim - 1))
    return sum((weight.view(shape) * x for weight, x in zip(weights, harmonics(phases), strict=True)), phases)
