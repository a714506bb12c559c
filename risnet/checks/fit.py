"""Whether the stated noise and an estimate agree with the received pilots."""

from risnet.core.estimate import Estimate
from risnet.core.power import mean_power
from risnet.core.problem import IMPLAUSIBLE_FAST_POWER, AnyProblem, Problem, known_link, phases_of
from risnet.core.trees import chunks, select
from risnet.estimators.noise import measure_noise, noise_of

_NOISE_FACTOR = 3.0
_CHUNK = 8
# The share of the signal that an estimate may leave unexplained, beyond twice the noise.
_UNEXPLAINED = 0.25


def noise_mismatch(problem: AnyProblem) -> list[str]:
    if problem.noise_var is None:
        return []
    first = select(problem, slice(0, 64))
    measured, exact = measure_noise(first.Y, first.X, known_link(first).shape[2], phases_of(first) is None)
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
        left = mean_power(part.Y - H @ (P if part.phases is None else part.phases * P))
        unexplained = left > 2 * noise_of(part)[0] + _UNEXPLAINED * mean_power(part.Y)
        count += int(
            (
                unexplained | (mean_power(H - part.H_bar) > IMPLAUSIBLE_FAST_POWER * mean_power(part.H_bar))
            ).sum()
        )
    if count == 0:
        return []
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
