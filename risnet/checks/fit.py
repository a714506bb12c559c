"""Whether the stated noise and an estimate agree with the received pilots."""

import math

from risnet.core.estimate import Estimate
from risnet.core.power import mean_power
from risnet.core.problem import IMPLAUSIBLE_FAST_POWER, AnyProblem, Problem, phases_of, sizes_of
from risnet.core.trees import chunks, select
from risnet.estimators.noise import measure_noise, noise_of

_NOISE_FACTOR = 3.0
_CHUNK = 8
# The share of the signal that an estimate may leave unexplained, beyond twice the noise.
_UNEXPLAINED = 0.25
_USELESS = 0.25


def noise_mismatch(problem: AnyProblem) -> list[str]:
    if problem.noise_var is None:
        return []
    first = select(problem, slice(0, 64))
    measured, exact = measure_noise(first.Y, first.X, sizes_of(first).L, phases_of(first) is None)
    rounding = 1e-10 * mean_power(first.Y)
    ratio = float(((noise_of(first)[0] + rounding) / (measured + rounding)).median())
    if ratio > _NOISE_FACTOR * (1 if exact else 10) or (exact and ratio < 1 / _NOISE_FACTOR):
        return [
            f"noise_var is {ratio:.2g} times the noise seen in Y. It should be the variance of one complex "
            "entry, in the units of Y squared; leave it out to have it estimated"
        ]
    return []


def misfit(problem: AnyProblem, estimate: Estimate) -> list[str]:
    if not isinstance(problem, Problem) or not {"H_RB", "H_UR"} <= estimate.channels.keys():
        return []
    count = 0
    for part, found in zip(chunks(problem, _CHUNK), chunks(estimate.means, _CHUNK), strict=True):
        H, P = found["H_RB"], found["H_UR"] @ part.X
        fitted = H @ (P if part.phases is None else part.phases * P)
        reflected = part.Y - found["H_direct"] @ part.X if "H_direct" in found else part.Y
        wrong = mean_power(reflected - fitted) > 2 * noise_of(part)[0] + _UNEXPLAINED * mean_power(reflected)
        if part.H_bar is not None:
            wrong |= mean_power(H - part.H_bar) > IMPLAUSIBLE_FAST_POWER * mean_power(part.H_bar)
        count += int(wrong.sum())
    if count == 0:
        return []
    if problem.H_bar is None:
        return [
            f"in {count} of {len(problem.Y)} draws the estimate does not explain Y. Do not trust those "
            "draws. If they are many, check the conjugation and the slot order of X and phases"
        ]
    return [
        f"in {count} of {len(problem.Y)} draws the estimate does not explain Y, or does so only with a fast "
        "part far stronger than H_bar. Do not trust those draws. If they are many, check the conjugation "
        "and the element order of H_bar and phases, and whether Y holds a direct path (H_direct)"
    ]


def divergence(estimate: Estimate) -> list[str]:
    if estimate.diverged is None or not bool(estimate.diverged.any()):
        return []
    count, draws = int(estimate.diverged.sum()), len(estimate.diverged)
    return [f"{count} of {draws} draws diverged, and hold an earlier iterate: see `diverged` in the result"]


def poor_prediction(estimate: Estimate) -> list[str]:
    """Without H_bar no rank can be counted beforehand, and the estimator's own error bar stands in."""
    predicted = (estimate.predicted_nmse or {}).get("cascade")
    if predicted is None or not (count := int((predicted > _USELESS).sum())):
        return []
    return [
        f"in {count} of {len(predicted)} draws the pilots say little of the cascade: its predicted NMSE is "
        f"above {10 * math.log10(_USELESS):.0f} dB. Send more or stronger pilots, under more RIS patterns"
    ]
