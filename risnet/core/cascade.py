"""An estimate of each user's cascade, as the two channels that everything else takes."""

import torch
from torch import Tensor

from risnet.core.errors import InputError
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.power import abs2
from risnet.core.problem import AnyProblem, sizes_of


def without_variances(means: dict[str, Tensor]) -> dict[str, Gaussian]:
    return {name: Gaussian(x, torch.full_like(x.real, torch.nan)) for name, x in means.items()}


def factors_of(cascade: Tensor) -> dict[str, Tensor]:
    """H_RB (..., M, L) and H_UR (..., L, K): each element's best rank-one factors of (..., M, L, K).

    A column of H_RB has a mean power of 1 and a real, non-negative first entry.
    """
    if cascade.ndim < 3 or not cascade.is_complex():
        raise InputError(
            f"a cascade is complex and (M, L, K), not {cascade.dtype} and {tuple(cascade.shape)}"
        )
    finite = cascade.isfinite()
    elements = cascade.where(finite, 0).to(torch.complex128).transpose(-3, -2)
    (left, values, right), gain = torch.linalg.svd(elements, full_matrices=False), cascade.shape[-3] ** 0.5
    H, U = left[..., 0].mT * gain, right[..., 0, :] * values[..., :1] / gain
    turn, U = torch.where(abs2(H[..., :1, :]) > 0, H[..., :1, :].sgn(), 1), U.where(finite.all(-3), torch.nan)
    return {"H_RB": (H / turn).to(cascade.dtype), "H_UR": (U * turn.mT).to(cascade.dtype)}


def with_factors(estimate: Estimate, problem: AnyProblem | None = None) -> Estimate:
    """`estimate`, with `factors_of` its cascade if that is all it has of the reflection."""
    if problem is not None and "cascade" in estimate.channels:
        shape, wanted = (
            tuple(estimate.means["cascade"].shape),
            (*problem.Y.shape[:-2], *sizes_of(problem)[:3]),
        )
        if shape != wanted:
            axes = "(B, M, L, K)" if len(wanted) == 4 else "(B, subcarriers, M, L, K)"
            raise InputError(f"the estimate's cascade is {shape}, not {axes} = {wanted}")
    if "cascade" not in estimate.channels or estimate.channels.keys() & {"H_RB", "H_UR"}:
        return estimate
    factors = without_variances(factors_of(estimate.means["cascade"]))
    return estimate._replace(channels=factors | estimate.channels, factored=True)
