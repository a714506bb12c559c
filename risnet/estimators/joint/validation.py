"""The test of a state on the slots that its layers have not seen."""

import torch
from torch import Tensor

from risnet.core.power import abs2
from risnet.estimators.held_out import Validation, shows_signal, validation
from risnet.estimators.joint.conclusion import fitting_of, rough_nmse
from risnet.estimators.joint.layer import product_of_errors
from risnet.estimators.joint.noise import Covariance, Thermal
from risnet.estimators.joint.state import Model, State

# A fit that leaves less than this share of the noise in its residual cannot measure it.
_LEFT_OVER = 0.25


@torch.no_grad()
def validated(model: Model, state: State) -> Validation:
    """(38): in the slots that are not `model.kept`, the probes' errors say how far off the fit may be."""
    model = state.distorted(model)
    data, operator = model.data, model.operator(state.mean)
    second_order = product_of_errors(model, state, state.G_var)
    noise = Covariance(data, state.noise, second_order, model.kept)
    errors = operator.jacobian(state.errors * fitting_of(model, state).sqrt()[..., None])
    errors = errors + noise.sample(model.probes.slots * model.kept[:, None, None], model.probes.signatures)
    expected = abs2(errors - noise.along_signatures(errors)).mean(2) + second_order
    predicted, active = operator.output, data.active[..., None]
    known = noise.along_signatures((data.Z - predicted)[:, :, None])[:, :, 0]
    white = sum((term.white(data) for term in state.noise.values()), torch.zeros_like(expected))
    held, grid, Z = data.heard & ~model.kept, model.grid, data.Z - known
    if (
        grid.simultaneous and state.distortions
    ):  # A track cannot foresee a symbol's phase, but the band shows it.
        turns = grid.pooled((predicted.conj() * Z).sum(1, True)).sgn()
        predicted = predicted * turns.where(state.distortions["phase_track"].track.any(1)[:, None, None], 1)
    return validation(Z, predicted, white * active, expected * active, held, data.rough[:: grid.slices])


@torch.no_grad()
def hides_noise(model: Model, state: State) -> Tensor:
    """(B S,) whether neither Y's eigenvalues nor the residual of the leading row show the noise."""
    left = abs2(state.innovations[:, 0, 1:]).mean((1, 2)) * state.noise_var
    grid, heard = model.grid, model.data.heard.to(left).mean(1)
    return model.data.rough & grid.per_slice(grid.per_draw(left) < _LEFT_OVER * grid.per_draw(heard))


@torch.no_grad()
def concluded(model: Model, state: State, test: Validation) -> Validation:
    """`test`, with what the last `state` says of the draws that had none."""
    data, step = model.data, model.grid.slices
    noise = (state.noise_var[:, None] * data.active)[..., None].expand_as(data.Z)
    return test.or_shrunk(
        shows_signal(data.Z, noise, data.rough[::step]), rough_nmse(state, model.grid)[::step]
    )


def with_noise(model: Model, state: State, added: Tensor) -> State:
    """`state` with the noise that a test has `added` (B,), where Y's eigenvalues could not give it."""
    more = (model.grid.per_slice(added) * model.data.rough).to(state.noise_var)
    return state._replace(noise=state.noise | {"thermal": Thermal(state.noise_var + more)})
