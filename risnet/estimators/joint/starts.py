"""The starts of the layers: one without parts for faults, and more for a draw that shows some.

The rows, the noise and the priors of a start have all been shaped by a fault that it did not allow for.
So such a draw starts again, with what was found as the parts' first values.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.estimate import Estimate
from risnet.core.problem import Problem
from risnet.core.trees import leaves, map_tensors, stack_layers, where
from risnet.estimators.base import advanced
from risnet.estimators.joint.conclusion import conclude, in_problem_units, with_test
from risnet.estimators.joint.diagnosis import Diagnosis, diagnosed
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.iteration import Course, Run, iterated
from risnet.estimators.joint.patterns import Patterns
from risnet.estimators.joint.reduction import reduce
from risnet.estimators.joint.state import Model, State, start
from risnet.estimators.joint.validation import hides_noise

# Beside the first, one may go to what Y shows by itself, and up to three to interferers.
_MOST_STARTS = 5
# A later start that predicts more than this NMSE has found nothing.
_OF_USE = 0.4
# By this factor an error is far worse: than the held-out slots should have, or than that of the best start.
_FAR_WORSE = 3.0
# A start that has not settled is followed by another only if it has lowered the error to this share.
_GAINING = 0.8


class Outcome(NamedTuple):
    """What a start has come to.

    Attributes:
        estimate: that of all slices.
        diagnosis: what the next start should allow for, and (B,) whether that is `news`.
        unsettled: (B,) whether it has distortions, and its layers ran out.
        sound: (B,) whether it took no row of the link for an interferer, and so left none of it out.
    """

    estimate: Estimate
    diagnosis: Diagnosis
    news: Tensor
    unsettled: Tensor
    sound: Tensor


def _solved(
    problem: Problem, known: Diagnosis | None, grid: Grid, course: Course, history: bool
) -> tuple[Estimate, Model, Run]:
    """Reduce the problem as it is `known` to be, and run the layers. None allows for no fault."""
    data, units = reduce(problem, grid.slices) if known is None else known.reduced(problem, grid)
    parts = {} if known is None else known.distortions
    (model, state), means = start(data, grid), []
    model = model._replace(patterns=Patterns.of(data.phases, search=True))

    def record(state: State) -> None:
        means.append(in_problem_units(problem, units, state.link(model), state.channels[0])[0])

    run = iterated(model, state._replace(distortions=parts), course, record if history else None)
    _, _, strayed, test, *status = map_tensors(grid.per_slice, run._replace(state=None, closed=None))  # type: ignore[arg-type]
    tuning = course.conclusion
    if course.guarded:
        tuning = tuning._replace(caution=torch.where(strayed[:, None, None], 1.0, tuning.caution))
    estimate = conclude(problem, model, run.closed, units, tuning)
    estimate = with_test(problem, estimate, test, hides_noise(model, run.state))
    if history:
        means[-1] = {name: estimate.means[name] for name in means[-1]}
    seen = (run.state.noise_var * units.Y.square()).masked_fill(data.rough, -1)
    estimate = estimate._replace(
        **dict(zip(Run._fields[4:], status, strict=True)),
        history=stack_layers(means) if history else None,
        noise_seen=seen if problem.noise_var is None else None,
    )
    return estimate, model, run


def _outcome(problem: Problem, known: Diagnosis, grid: Grid, course: Course, history: bool) -> Outcome:
    estimate, model, run = _solved(problem, known, grid, course, history)
    found, tested = diagnosed(model, run.state, run.test, known), run.test.ratio > 0
    assert estimate.faults is not None
    # A part that the layers took up on the way is reported only if it is still significant.
    parts = {name: x * bool(known.distortions) for name, (x,) in found.distortions.items()}
    states = estimate.faults.element_states * parts["element_response"].any(1)
    faults = estimate.faults._replace(**parts, element_states=states)

    def anywhere(*marks: Tensor) -> Tensor:
        return torch.cat([x.reshape(len(tested), -1) for x in marks], 1).any(1) & tested

    shown = anywhere(*leaves(found.distortions))
    news = anywhere(
        *(getattr(found, name) != getattr(known, name) for name in ("interferers", "offset", "bursts"))
    )
    if not known.distortions:
        # A fit that has gone far wrong has absorbed what the scores would show, but the first layers see it.
        news |= shown | (run.test.ratio > _FAR_WORSE)
    elif grid.simultaneous:  # There a response seldom shows before the layers are over.
        news |= anywhere(parts["element_response"]) & ~anywhere(*run.state.distortions["element_response"])
    unsettled, sound = shown & ~run.converged & (course.tol > 0), found.interferers >= known.interferers
    return Outcome(estimate._replace(faults=faults), found, news, unsettled, sound)


def mended(problem: Problem, grid: Grid, course: Course, history: bool, mend: bool) -> Estimate:
    """The estimate of all slices, from the sound start that predicts the least error. It reads the device."""
    if not mend:
        return _solved(problem, None, grid, course, history)[0]

    def again(problem: Problem, old: Outcome) -> Outcome:
        return _outcome(problem, old.diagnosis, grid, course.patient(), history)

    outcome = _outcome(problem, Diagnosis.sound(problem.Y, grid.slices), grid, course, history)
    best = outcome.estimate
    for _ in range(_MOST_STARTS - 1):
        old, outcome = outcome, advanced(again, problem, outcome, outcome.news)
        if outcome is old:
            break
        new, ran = outcome.estimate, grid.per_slice(old.news)
        assert new.predicted_nmse and best.predicted_nmse
        assert new.noise_var is not None and best.noise_var is not None
        error, least = new.predicted_nmse["cascade"], best.predicted_nmse["cascade"]
        better, share = error < least.clamp(max=_OF_USE), (error / least)[:: grid.slices]
        news = outcome.news & (share < _FAR_WORSE) | outcome.unsettled & (share < _GAINING)
        # A start that needs far more noise has lost its way, whatever it predicts.
        ran = ran & (new.noise_var <= _FAR_WORSE * best.noise_var)
        outcome = outcome._replace(news=news & ran[:: grid.slices])
        chosen = where(better & ran & grid.per_slice(outcome.sound), new, best)
        best = chosen._replace(iterations=best.iterations + grid.per_slice(old.news) * new.iterations)
    return best
