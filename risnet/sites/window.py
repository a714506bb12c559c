"""The engine's state as the window of blocks moves on."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.core.trees import concatenate, map_tensors, select
from risnet.estimators.joint.engine import Block, Grid, Model, State, no_distortions


def _over(fresh: Tensor, known: Tensor) -> Tensor:
    """`fresh`, with its first entries along each axis taken from `known`."""
    shared, result = tuple(map(slice, map(min, fresh.shape, known.shape))), fresh.clone()
    result[shared] = known[shared]
    return result


def moved_on(model: Model, fresh: State, old: State) -> State:
    """The `old` state, with a prediction of the newest block, in place of the `fresh` one of `gathered`."""
    grid, before = model.grid, Grid(*model.grid.shape[:2], len(old.mean))
    predicted = old.prior.denoiser(old.extrinsic_var, before).following(old.extrinsic[:, :, :1])
    blocks = old._replace(prior=None, extrinsic=before.to_elements(old.extrinsic), extrinsic_var=None)  # type: ignore[arg-type]
    last, own = select(blocks, slice(-1, None)), select(fresh.noise, slice(-1, None))
    # Noise that the block does not show by itself is taken to be that of the one before.
    thermal = (last.noise if bool(model.data.rough[-1]) else own)["thermal"]
    newest = last._replace(
        mean=predicted[:, :, 0] + _over(torch.zeros_like(last.mean), model.centre[-1:]),
        extrinsic=pad(predicted, (0, 0, 0, 1)),
        noise=map_tensors(torch.maximum, last.noise, own) | {"thermal": thermal},
        distortions={
            name: x._replace(track=0 * x.track) if name == "phase_track" else x
            for name, x in last.distortions.items()
        },
    )
    kept = select(concatenate([blocks, newest]), slice(-grid.slices, None))
    kept = kept._replace(
        prior=old.prior._replace(ages=old.prior.ages + 1),
        extrinsic=grid.to_spectrum(kept.extrinsic),
        extrinsic_var=old.extrinsic_var,
    )
    return map_tensors(
        _over, fresh._replace(distortions=old.distortions and no_distortions(model.data.X)), kept
    )


def with_pilots(blocks: list[Block], model: Model) -> list[Block]:
    """`blocks` with the pilots of `model`."""
    return [
        Block(data._replace(X=X[None, :, : data.X.shape[2]]), covariance)
        for (data, covariance), X in zip(blocks, model.data.X, strict=True)
    ]


def without_users(
    blocks: list[Block], model: Model, fresh: State, state: State, gone: Tensor
) -> tuple[list[Block], State]:
    """Take the users that are `gone` (K,) out of all blocks but the newest, and forget them."""
    cleaned = []
    for (data, covariance), H, U in zip(blocks[:-1], state.link(model), state.channels[0], strict=False):
        Y = data.Y - H @ (data.phases * (U.mT * gone @ data.X))
        cleaned.append(Block(data._replace(Y=Y, X=data.X * ~gone[:, None]), covariance))

    def anew(new: Tensor, old: Tensor) -> Tensor:
        marks = pad(gone, (0, old.shape[1] - len(gone)))
        return torch.where(marks.view(-1, *[1] * (old.ndim - 2)), new, old)

    names = ("mean", "extrinsic", "extrinsic_var", "errors", "variances", "U_var")
    changed: dict[str, Any] = {name: anew(getattr(fresh, name), getattr(state, name)) for name in names}
    prior = map_tensors(anew, *(x.prior._replace(lasting=None) for x in (fresh, state)))
    return [*cleaned, blocks[-1]], state._replace(
        prior=prior._replace(lasting=state.prior.lasting), **changed
    )


def with_blind_probes(model: Model, state: State) -> State:
    """`state`, with probes that know as little of the newest block as the data do."""
    grid, fit = model.grid, state.prior.denoiser(state.extrinsic_var, model.grid)
    simulated, extrinsic = (
        fit.sample(model.probes.waves, model.probes.bins),
        grid.to_elements(state.extrinsic),
    )
    extrinsic[-1, :, 1:] = grid.to_elements(fit.coherent(simulated) - simulated)[-1]
    return state._replace(extrinsic=grid.to_spectrum(extrinsic))
