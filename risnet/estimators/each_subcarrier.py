"""A wideband problem for what knows only narrowband ones: its subcarriers as draws, and back."""

import torch
from torch import Tensor

from risnet.core.band import repeated
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.problem import Problem, each_subcarrier
from risnet.core.trees import map_tensors, select


def sounded(problem: Problem) -> tuple[Problem, Tensor]:
    """The subcarriers that carry pilots, as draws, and their indices among all B F. It reads the device."""
    flat = each_subcarrier(problem)
    index = (flat.X != 0).flatten(1).any(1).expand(len(flat.Y)).nonzero()[:, 0]
    return select(flat, index), index


def scattered(x: Tensor, index: Tensor, problem: Problem, silent: float) -> Tensor:
    """(B, F, ...) with x at the `index` of `sounded`, and the value `silent` elsewhere."""
    (B, F), shape = problem.Y.shape[:2], x.shape[1:]
    return (
        x.new_full((B * F, *shape), silent)
        .index_copy(0, index, x.expand(len(index), *shape))
        .view(B, F, *shape)
    )


def over_band(estimate: Estimate, index: Tensor, problem: Problem) -> Estimate:
    """The wideband estimate that those of the `sounded` subcarriers make up. Silent ones are zero."""

    def placed(x: Tensor, silent: float = 0) -> Tensor:
        return scattered(x, index, problem, silent)

    channels = {
        name: Gaussian(placed(x), placed(var, torch.nan)) for name, (x, var) in estimate.channels.items()
    }
    return Estimate(
        channels,
        placed(estimate.converged, True).all(1),
        placed(estimate.iterations).amax(1),
        map_tensors(lambda x: placed(x).any(1), estimate.diverged),
        map_tensors(lambda x: placed(x, torch.nan).nanmean(1), estimate.noise_var),
        map_tensors(lambda x: placed(x, 1).mean(1), estimate.predicted_nmse),
        map_tensors(lambda x: placed(x).transpose(1, 2), estimate.history),
        held_out_ratio=map_tensors(
            lambda x: placed(x, torch.nan).nanmedian(1).values, estimate.held_out_ratio
        ),
        factored=estimate.factored,
    )


def apart(estimate: Estimate, index: Tensor) -> Estimate:
    """The reverse of `over_band`, in which each subcarrier has its draw's figures."""
    count = estimate.H_UR.mean.shape[:2].numel()
    flat = estimate._replace(history=None, subcarriers=None, faults=None)
    return map_tensors(lambda x: (x.flatten(0, 1) if x.ndim > 1 else repeated(x, count))[index], flat)
