"""The test of a state on the slots that its layers have not seen."""

import torch
from torch import Tensor

from risnet.core.power import abs2
from risnet.estimators.held_out import Validation, held_slots, validation
from risnet.estimators.structured.layer import Routine, State, linearise
from risnet.estimators.structured.link import Data
from risnet.estimators.structured.users import Probes

_SAMPLES = 2
# A problem with fewer to hold out is so short that the layers would not recover from their absence.
_LEAST_SLOTS = 3


def slots_to_test(data: Data) -> Tensor:
    """(B, T) those to hold out. Constant phases have none."""
    heard = data.Y.any(1)
    return torch.zeros_like(heard) if data.phases is None else held_slots(data.phases, heard, _LEAST_SLOTS)


def without(data: Data, slots: Tensor) -> Data:
    """`data` with no X and no Y in those `slots` (B, T)."""
    return (
        data if data.phases is None else data._replace(Y=data.Y * ~slots[:, None], X=data.X * ~slots[:, None])
    )


@torch.no_grad()
def validated(
    data: Data, fitted: Data, held: Tensor, state: State, routine: Routine, rough: Tensor
) -> Validation:
    """The test in the slots `held` (B, T) of `data`, for a state that has seen only `fitted`.

    Samples of the joint posterior say how far off it may be there.
    """
    system, observed, D = linearise(fitted, state, state.covariance)
    (_, L, K), H = state.U.shape, data.H_bar + D
    errors = system.posterior(
        observed, state.U, Probes.of(data.Y, K, L, _SAMPLES), routine.steps, routine.patient
    )[1]
    reflected, reflected_errors = data.reflected(state.U), data.reflected(errors)
    moved = H @ reflected_errors - system.white.fast_part(system.predict(errors)) @ reflected
    expected = abs2(moved).mean(0) + system.white.fast_variance() @ (
        abs2(reflected) + abs2(reflected_errors).mean(0)
    )
    return validation(
        data.Y, H @ reflected, state.noise[:, None, None].expand_as(expected), expected, held, rough
    )
