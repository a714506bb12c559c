"""H_bar from blocks of pilots alone."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from risnet.checks.identifiability import confuses_elements
from risnet.checks.trust import judged
from risnet.core.algebra import eigen
from risnet.core.devices import exact_products
from risnet.core.errors import ConstantPhasesError, InputError, check_flags
from risnet.core.limits import check_size
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import GEOMETRY, Problem, sizes_of
from risnet.core.reasons import Reason
from risnet.core.trees import move, select
from risnet.estimators import direct
from risnet.estimators.joint.engine import Grid
from risnet.estimators.joint.module import Joint
from risnet.estimators.noise import measure_noise
from risnet.estimators.rank import by_peeling
from risnet.sites import factors, first_link, refinement
from risnet.sites.site import Site

# Above so many elements the structured estimator is slow, and the joint one as good.
_STRUCTURED_ELEMENTS = 36
# White priors will do if a block measures this share of the users' unknowns, in directions with
# this share of the strongest one's power.
_MEASURED, _STRONG = 0.9, 0.01
# A direct path shows as this many times more power along the pilots than the reflection puts there.
_DIRECT = 1.3
ENOUGH_BLOCKS, _CHECKED_BLOCKS = 8, 4
# H_bar is of use below this NMSE.
_OF_USE = 0.05
_MOST_NOISE = 1.5
_AT_ODDS = (Reason.NOISE, Reason.MISFIT, Reason.REFUTED)


def _has_direct_path(problem: Problem) -> bool:
    assert problem.phases is not None
    Y, X, phases = (
        in_units(x, mean_power(x).rsqrt()).to(torch.complex128)
        for x in (problem.Y, problem.X, problem.phases)
    )
    T, X = Y.shape[2], X.expand(len(Y), -1, -1)
    span, inside = direct.span_of(X, phases)
    usual = inside.sum((1, 2)) / (abs2(X) * abs2(phases).sum(1, True)).sum((1, 2))
    along = abs2(Y @ span).sum((1, 2)) / abs2(Y).sum((1, 2))
    odds = along / (1 - along + 1e-12) * (1 - usual) / usual.maximum(abs2(span).sum((1, 2)) / T)
    return float(odds.median()) > _DIRECT


def _well_measured(problem: Problem) -> bool:
    """Whether the link's strong directions take about as many measurements as the users have unknowns."""
    (_, L, K, T), Y = sizes_of(problem), problem.Y.to(torch.complex128).transpose(0, 1).flatten(1)[None]
    Y = in_units(Y, mean_power(Y).rsqrt())
    values, rank = eigen(Y @ Y.mH)[0], by_peeling(Y, (Y != 0).any(1).sum(1), L, (Y != 0).any(2).sum(1)).rank
    return min(int(rank), int((values > _STRONG * values.max()).sum()), L) * T >= _MEASURED * K * L


@contextmanager
def needing_phases() -> Iterator[None]:
    """Around the reading of blocks, whose usual refusal would ask for H_bar."""
    try:
        yield
    except ConstantPhasesError as error:
        where = "".join(re.findall(r" in draw \d+", str(error)))
        raise InputError(
            f"the phases are constant{where}, so nothing tells the link from the users: calibration needs "
            "`phases` (L x T) that vary within each block"
        ) from None


def doubts(site: Site) -> list[str]:
    """What to warn of."""
    if site.blocks >= ENOUGH_BLOCKS and site.predicted_nmse < _OF_USE and site.kappa > 1:
        return []
    if site.predicted_nmse == 1:
        return [
            "the site does not explain its own blocks. Check that they are from one site, the phases' "
            "conjugation and order, and noise_var"
        ]
    if site.kappa <= 1:
        return ["the link changes between blocks by more than it stays the same. Are they from one site?"]
    error, fast = (10 * math.log10(x + 1e-30) for x in (site.predicted_nmse, 1 / site.kappa))
    return [
        f"{site.blocks} blocks are too few: H_bar's NMSE is about {error:.0f} dB, beside a fast part of "
        f"{fast:.0f} dB. Give at least {max(ENOUGH_BLOCKS, 2 * site.blocks)}, or longer or stronger pilots"
    ]


@torch.no_grad()
def calibrated(problem: Problem, mend: bool = True) -> Site:
    """The site whose blocks are the draws of `problem`, which has no H_bar."""
    check_flags(mend=mend)
    (M, L, K, T), N = sizes_of(problem), len(problem.Y)
    if N < 2:
        raise InputError(
            f"too few blocks: one cannot tell the slow part of the link from the fast. Give {ENOUGH_BLOCKS} "
            "or more, as the draws"
        )
    assert problem.phases is not None
    if bool(confuses_elements(problem.phases.transpose(0, 1).flatten(1)[None], K)):
        raise InputError(
            "these phases cannot tell all elements apart: use more patterns. With one antenna or one user, "
            "elements that switch together can be given as one"
        )
    check_size(
        f"calibration on {N} blocks with L = {L}, T = {T}",
        16.0 * N * 24 * (L + M) * T,
        "use fewer blocks",
        problem.Y.device,
    )
    few = select(problem, slice(_CHECKED_BLOCKS))
    # Short blocks fail their test, and would start again in each round, so faults are sought once.
    joint = Joint(mend=mend and bool(Joint()(few).faults.anywhere().any()))
    with exact_products(problem.Y) as dtype:
        site = _site(problem, _refined(move(problem, dtype=dtype), joint))
    return site if _explains(site, few, joint) else site._replace(predicted_nmse=1.0)


def _explains(site: Site, problem: Problem, joint: Joint) -> bool:
    """Whether most blocks agree with the site, with their phases and with any noise that was given."""
    known = problem._replace(H_bar=site.H_bar[None])
    verdict = judged(known, joint(known)).verdict
    assert verdict is not None
    # At a low SNR wrong phases fit too, but leave more for noise than Y holds.
    excess = site.noise_var > _MOST_NOISE * measure_noise(problem)[0] + 0.01 * mean_power(problem.Y)
    excess &= min(problem.Y.shape[1:]) > problem.ris.size + 4  # Else no part of Y is noise alone.
    wrong = excess | (verdict > Reason.DARK) | torch.isin(verdict, verdict.new_tensor(_AT_ODDS))
    return bool(wrong.float().mean() < 0.5)


def _first_link(problem: Problem, joint: Joint, small: bool, white_will_do: bool) -> tuple[Tensor, Tensor]:
    """From each block's own estimate, unless white priors on all blocks together serve better."""
    if not (small and white_will_do):
        alone = joint(problem)
        if not white_will_do or (alone.predicted_nmse or {})["cascade"].median() < _OF_USE:
            return first_link.from_estimates(alone.H_RB.mean, alone.H_UR.mean, problem.bs.shape)
    return first_link.by_alternation(problem)


def _refined(problem: Problem, joint: Joint) -> refinement.Refined:
    """Only the joint estimator allows for a direct path, or for the faults that it is to mend."""
    small, plain = problem.ris.size <= _STRUCTURED_ELEMENTS, not (joint.mend or _has_direct_path(problem))
    H, U = _first_link(problem, joint, small, plain and _well_measured(problem))
    phases = factors.even_steps(U, problem.ris_shape)
    if small:  # The other estimators' priors do not care where a spectrum lies.
        phases = phases * factors.visible_ramp(U / phases[:, None], problem.ris)
    H = H * phases
    known = problem._replace(H_bar=in_units(H[None], mean_power(H).rsqrt()).to(problem.Y.dtype))
    return refinement.by_structured(known) if small and plain else refinement.by_joint(known, joint)


def _site(problem: Problem, found: refinement.Refined) -> Site:
    power = mean_power(found.H_bar)
    beams = Grid(*problem.bs.shape).to_spectrum(Grid(*problem.ris_shape).to_spectrum(found.fast).mT).mT
    spectrum = abs2(beams).mean(0) + (found.fast_power - abs2(beams).mean()).clamp(min=0)
    return Site(
        H_bar=(found.H_bar / power.sqrt()).to(problem.Y.dtype),
        kappa=float(power / (found.fast_power + 1e-12 * power)),
        fast_spectrum=(spectrum / power).to(problem.Y.real.dtype),
        noise_var=float(found.noise.median()),
        predicted_nmse=float(found.nmse.clamp(max=1)),
        blocks=len(problem.Y),
        ris_shape=problem.ris_shape,
        **{name: getattr(problem, name) for name in GEOMETRY},
    )
