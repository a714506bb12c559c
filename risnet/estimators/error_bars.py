"""What a posterior under fitted priors leaves out of its own error. None of it carries a gradient."""

import torch
from torch import Tensor

from risnet.core.algebra import eigen
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import Problem
from risnet.estimators.held_out import LEAST_GAIN, Validation

# Without a test, a posterior under fitted priors was found to understate its error by about this factor.
UNTESTED = 4.0
# The share of H_bar's power that a fast part usually has.
USUAL_FAST = 0.1
# The held-out slots are as good as measured outright if admitting them lowers their error by this factor,
# and this share of them could not be foreseen.
_MEASURED, _UNFORESEEN = 3.0, 0.1
# Of the held-out slots' unexpected error, this share is taken to stay once they are admitted.
_LASTING = 0.25
# An estimate that claims under this share of the cascade can gain little, and may be far off in its scale.
_KNOWN = 0.2


def _odds(nmse: Tensor) -> Tensor:
    """The error over what is known, which unlike an NMSE keeps growing as an estimate comes to nothing."""
    return nmse.clamp(min=0) / (1 - nmse).clamp(min=1e-3)


def _normalised(x: Tensor) -> Tensor:
    x = x.detach().to(torch.complex128)
    return in_units(x, (mean_power(x) * x.shape[1] * x.shape[2] + 1e-300).rsqrt()).nan_to_num(0)


def hidden_factors(problem: Problem, H: Tensor) -> Tensor:
    """(B,) the NMSE of both channels from the part of H_RB - H_bar that only rescales H_bar's columns.

    The cascade does not show that part. It is judged by what the estimate H (B, M, L) holds beside it: on
    each of H_bar's paths and, as far as one of them dominates, along the columns and one beam away.
    One antenna has nothing beside it, so there it is at least the usual fast part.
    """
    assert problem.H_bar is not None
    known = _normalised(problem.H_bar)
    unit = mean_power(problem.H_bar.detach()) * H.shape[1] * H.shape[2]
    fast = in_units((H - problem.H_bar).detach().to(known.dtype), unit.rsqrt())
    gram = known.mH @ known if H.shape[1] > H.shape[2] else known @ known.mH
    powers, vectors = eigen(gram)
    overlap = known.mH @ fast if H.shape[1] > H.shape[2] else fast @ known.mH
    on_paths = abs2((vectors.conj() * (overlap @ vectors)).sum(1)).sum(1)

    def along(columns: Tensor) -> Tensor:
        return (abs2((columns.conj() * fast).sum(1)) / (abs2(columns).sum(1) + 1e-20)).sum(1)

    ramp = torch.arange(H.shape[1], device=H.device)[:, None] % problem.bs.shape[0] * known
    turned = ramp - known * (known.conj() * ramp).sum(1, True) / (abs2(known).sum(1, True) + 1e-300)
    hidden = 0.5 * on_paths + 1.3 * powers.square().sum(1).square() * (along(known) + along(turned))
    return hidden.clamp(min=USUAL_FAST * (H.shape[1] == 1))


def corrected(estimate: Estimate, test: Validation, rough: Tensor, hidden: Tensor | None) -> Estimate:
    """`estimate` as its `test` has found it, and with the errors of `hidden_factors`.

    Where the noise is `rough` (B,), the fit may have taken it for signal, which no further slot would show
    up. So the odds of its error are then at least half of those in the held-out slots.
    """
    assert estimate.predicted_nmse is not None
    own, hidden = estimate.predicted_nmse["cascade"].double(), 0 * test.factor if hidden is None else hidden
    least = (_odds(test.error) / 2).where(rough, _odds(_LASTING * (test.error - test.expected)))
    factor = test.factor.maximum(least * (1 - own.detach()) / (own.detach() + 1e-300))

    # Orthogonal patterns say little of each other. Their estimate can be good though it predicted nothing.
    shrinkage = test.gain.masked_fill(test.expected > (_MEASURED * own).clamp(min=_UNFORESEEN), 1)
    shrinkage = shrinkage.minimum(((1 - own.detach()) / _KNOWN).square().clamp(min=LEAST_GAIN))

    def widened(nmse: Tensor, added: Tensor | float) -> Tensor:
        error = nmse.double() * factor + (1 - nmse.double()) * added
        share = error / (error + 1 - nmse)
        return (share + (1 - share) * (1 - shrinkage).square()).to(nmse.dtype)

    # A variance grows as the prediction does, and so stops at about the channel's power.
    growth, channels = (widened(own, 0) / (own + 1e-300)).nan_to_num(1), dict(estimate.channels)
    for name, gain in ("H_RB", 1 + 0 * shrinkage), ("H_UR", shrinkage):
        mean, var = channels[name]
        channels[name] = Gaussian(in_units(mean, gain), in_units(var, growth) + in_units(abs2(mean), hidden))
    predicted = {
        name: widened(x, 0 if name == "cascade" else hidden) for name, x in estimate.predicted_nmse.items()
    }
    return estimate._replace(channels=channels, predicted_nmse=predicted, held_out_ratio=test.ratio)
