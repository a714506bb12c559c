"""What training lowers, and the errors that it charts: against true channels, or on held-out slots."""

import torch
from torch import Tensor

from risnet.checks.fit import reflection
from risnet.checks.scoring import errors_of
from risnet.core.estimate import Estimate
from risnet.core.metrics import score
from risnet.core.power import mean_power
from risnet.core.problem import Problem, Sample
from risnet.core.trees import move
from risnet.estimators.base import Estimator

HELD_OUT = "held_out"
_LINK_WEIGHT, _PREDICTION_WEIGHT = 0.3, 0.15
# Above this NMSE a draw's error counts three times, so that rare failures are felt.
_TAIL = 0.1
# Past this factor a draw has blown up, and its gradient is noise. Below this NMSE an H_bar is exact.
_MOST_RELAPSE, _EXACT = 10.0, 1e-6


def held_out_misfit(means: dict[str, Tensor], slots: dict[str, Tensor]) -> Tensor:
    """(B,) the share of Y's power, noise included, that `means` leave in the held-out `slots`."""
    means, slots = move(means, dtype=torch.complex128), move(slots, dtype=torch.complex128)
    Y, X = slots["Y"], slots["X"]
    Y = Y - means["H_direct"] @ X if "H_direct" in means else Y
    left = Y - reflection(Problem(Y, X, None, (1, 1), None, slots.get("phases")), means)
    return mean_power(left) / mean_power(slots["Y"])


def _misjudgement(estimate: Estimate, errors: dict[str, Tensor]) -> Tensor | float:
    """How far the predicted errors are from the true ones. Without it, training trades them for accuracy."""
    predicted = estimate.predicted_nmse or {}
    gaps = [
        (predicted[name] / x.detach()).log().square().mean()
        for name, x in errors.items()
        if name in predicted
    ]
    return _PREDICTION_WEIGHT * torch.stack(gaps).mean() if gaps else 0.0


def loss_of(estimate: Estimate, truth: dict[str, Tensor], cascade_only: bool = False) -> Tensor:
    """Mean log error of the users' channels, heavier in the tail, plus some of the link's."""
    if "Y" in truth:
        return held_out_misfit(estimate.means, truth).log().mean()
    errors = score(estimate.means, truth, estimate.subcarriers)
    if "G" in errors:
        # Single draws of the prior model can be empty, so errors are pooled before the logarithm.
        return errors["G"].mean().log() + errors["S"].mean().log()
    if cascade_only or estimate.factored:
        return errors["cascade"].log().mean() + _misjudgement(estimate, {"cascade": errors["cascade"]})
    users = errors["H_UR"]
    loss = users.log() + 2 * (users / _TAIL).log1p() + _LINK_WEIGHT * errors["H_RB"].log()
    return loss.mean() + _misjudgement(estimate, errors)


def relapse(estimate: Estimate, truth: dict[str, Tensor]) -> Tensor | float:
    """The log of how much worse H_RB is than after the first layer, summed over the layers of the history.

    That is how a blow-up begins. The last layer's error has no useful gradient toward avoiding one.
    """
    if estimate.history is None or "H_RB" not in estimate.history:
        return 0.0
    errors = score(estimate.history, {"H_RB": truth["H_RB"][:, None]}, estimate.subcarriers)["H_RB"]
    return (errors / (errors[:, :1].detach() + _EXACT)).clamp(1, _MOST_RELAPSE).log().sum(1).mean()


def charted(estimator: Estimator, estimate: Estimate, sample: Sample) -> dict[str, Tensor]:
    """The errors (B,) that are charted."""
    if "Y" in sample.truth:
        return {HELD_OUT: held_out_misfit(estimate.means, sample.truth)}
    alone = estimator.cascade_only(sample.problem) or estimate.factored
    names = {"cascade"} if alone else {"H_RB", "H_UR", "S", "G"}
    return {name: x for name, x in errors_of(estimator, estimate, sample).items() if name in names}


def by_layer(estimate: Estimate, sample: Sample) -> dict[str, Tensor]:
    """The errors (B, layers) of an estimate's history; empty if it has none."""
    history = estimate.history or {}
    if "Y" not in sample.truth or not history:
        return score(history, {name: x[:, None] for name, x in sample.truth.items()}, estimate.subcarriers)
    direct = {name: x for name, x in estimate.means.items() if name == "H_direct"}
    layers = zip(*(x.unbind(1) for x in history.values()), strict=True)
    means = (dict(zip(history, layer, strict=True)) | direct for layer in layers)
    return {HELD_OUT: torch.stack([held_out_misfit(x, sample.truth) for x in means], 1)}
