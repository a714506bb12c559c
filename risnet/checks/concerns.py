"""What to tell the user of the draws that are not trusted."""

import torch

from risnet.checks.identifiability import effective_rank, unknowns
from risnet.core.estimate import Estimate
from risnet.core.faults import listed
from risnet.core.problem import AnyProblem, Problem
from risnet.core.reasons import Reason
from risnet.core.trees import move, select
from risnet.estimators.each_subcarrier import sounded
from risnet.estimators.noise import measure_noise

_REMEDIES = {
    Reason.DIVERGED: "Such draws hold an earlier iterate",
    Reason.NOISE: "It is the variance of a complex entry, in Y's units squared. Left out, it is estimated",
    Reason.H_BAR: "If they are many, check its conjugation and element order, and look for a direct path",
    Reason.DIRECT_PATH: "Give it as H_direct, or use estimator=joint, which finds it",
    Reason.MISFIT: "If they are many, check that the RIS phases are given, and their conjugation and order",
    Reason.UNIDENTIFIABLE: "Send more pilots, under phases that vary (with estimator=joint or structured)",
    Reason.UNSUITED: "With constant phases, use estimator=structured",
    Reason.WEAK: "Send more or stronger pilots. In a very small problem, give noise_var",
    Reason.FACTORS: "Their cascades are of use, but H_RB and H_UR apart are not",
    Reason.CHANGED: "That takes at most as many blocks as its window holds",
    Reason.PATTERNS: "Use more patterns. If elements switch in groups, sum over each (docs/trust.md)",
    Reason.FEW_USERS: "H_RB and the cascade may be far worse than predicted. Vary the phases",
    Reason.UNSETTLED: "Allow more layers. If the phases vary, a poor H_bar is better left out",
    Reason.REFUTED: "Check the order of the axes. Else the model lacks something, or the pilots are too few",
    Reason.DARK: "A path from there goes unseen. Use the whole codebook, or random patterns",
    Reason.CONJUGATE_X: "Give the pilots as they were sent, with no conjugate: Y = H_RB (phases * (H_UR X))",
    Reason.CONJUGATE_PHASES: "Give the coefficients that the elements apply, without a conjugate",
    Reason.CONJUGATE_Y: "Conjugate Y, or both X and the phases. A transpose with ' in MATLAB conjugates",
    Reason.LATE_PHASES: "Drop the first pattern, and the last slot of Y and X",
    Reason.EARLY_PHASES: "Drop the last pattern, and the first slot of Y and X",
    Reason.REAL_Y: "Give complex numbers, or name the axis of their two parts, as in axes.Y=MT2",
    Reason.MAGNITUDES: "The channels cannot be found from those: give the complex samples",
    Reason.RAMP: "One user needs no X: drop it, with names.X=null. A true ramp can go into the phases",
}


def _detail(reason: Reason, draw: AnyProblem) -> str:
    """A figure of the first such draw."""
    draw = move(draw, dtype=torch.complex128)
    if reason == Reason.NOISE and draw.noise_var is not None:
        return f" ({float(draw.noise_var[0]):.2g}, against {float(measure_noise(draw)[0]):.2g})"
    if reason == Reason.UNIDENTIFIABLE:
        draw = select(sounded(draw)[0], slice(1)) if isinstance(draw, Problem) else draw
        return f": the effective rank is {int(effective_rank(draw))}, for {unknowns(draw)} unknowns"
    return ""


@torch.no_grad()
def concerns(problem: AnyProblem, estimate: Estimate) -> dict[Reason, str]:
    """One message for each reason that a draw of a judged `estimate` has."""
    assert estimate.verdict is not None
    codes, found = estimate.verdict.tolist(), {}
    for reason in map(Reason, sorted(set(codes) - {Reason.NONE})):
        first, marks = codes.index(reason), estimate.verdict == reason
        cause = reason.text + _detail(reason, select(problem, slice(first, first + 1)))
        which = "" if marks.all() else f". See {listed('draw', marks)}, counting from 1"
        found[reason] = f"in {codes.count(reason)} of {len(codes)} draws {cause}. {_REMEDIES[reason]}{which}"
    return found
