"""The verdict on each draw of an estimate, from that estimate and the data alone."""

from typing import Any

import torch
from torch import Tensor

from risnet.checks import fit as fits
from risnet.checks.fit import Fit
from risnet.checks.identifiability import (
    confuses_elements,
    dark_share,
    gains,
    unidentifiable,
    unknowns,
    white_error,
)
from risnet.checks.readings import better_reading, real_reading
from risnet.core.devices import on_host
from risnet.core.errors import InputError
from risnet.core.estimate import Estimate
from risnet.core.power import abs2, mean_power
from risnet.core.problem import (
    AngularProblem,
    AnyProblem,
    Problem,
    band_of,
    lacks_link,
    phases_of,
    phases_vary,
    sizes_of,
    subcarriers_in,
)
from risnet.core.reasons import Reason
from risnet.core.trees import chunk_by_chunk, move
from risnet.estimators.anchor import anchor
from risnet.estimators.base import Estimator
from risnet.estimators.each_subcarrier import apart, scattered, sounded
from risnet.estimators.error_bars import USUAL_FAST

_CHUNK_ENTRIES = 2**19
# An estimate is of use below this NMSE.
_OF_USE = 0.2
# That without a test, on a small surface or where constant phases leave part of a user to its prior.
_OF_USE_UNTESTED = 0.03
# From so many elements on, a prior resolves directions.
_RESOLVING = 16
# An estimator that predicts no error may beat its own variances, and white-prior LMMSE, by this factor.
_MOST_GAIN = 3.0
# An error is far worse than its prediction beyond this factor, which is 6 dB.
_FAR_WORSE = 4.0
# With a fast part of this share of H_bar's power, a wrong cascade can explain Y as well as the true one.
_FAR = 0.5
# Below so many entries of Y the lower limit always holds. Without a test, a fault would show only if the
# noise is given or measured, and the measurements are so many times the users' unknowns.
_FEW_ENTRIES, _SPARE = 128, 2
# Random patterns leave no more than this share of the directions dark, unless they are very few.
_MOST_DARK = 0.03
# Of subcarriers that are judged alone, one in so many may fail by chance.
_BY_CHANCE = 10
# A draw gets the first of these that applies. Those between the first and UNIDENTIFIABLE say that the input
# is not what the estimator took it for, so that its prediction is void.
_ORDER = (
    Reason.DIVERGED, Reason.NOISE, Reason.H_BAR, Reason.DIRECT_PATH, Reason.MISFIT, Reason.PATTERNS,
    Reason.DARK, Reason.UNIDENTIFIABLE, Reason.UNSUITED, Reason.REFUTED, Reason.WEAK, Reason.FACTORS,
    Reason.FEW_USERS, Reason.UNSETTLED,
)  # fmt: skip
_VOID_PREDICTION = (*_ORDER[1 : _ORDER.index(Reason.UNIDENTIFIABLE)], *(x for x in Reason if x > Reason.DARK))
# With these, another reading of the input may fit.
_PUZZLING = (
    Reason.H_BAR,
    Reason.DIRECT_PATH,
    Reason.MISFIT,
    Reason.UNIDENTIFIABLE,
    Reason.REFUTED,
    Reason.WEAK,
)


def _by_variances(estimate: Estimate, name: str) -> Tensor:
    """(B,) the NMSE that a channel's own variances imply; 0 if it has none."""
    mean, var = estimate.channels[name]
    axes = (1,) if name == "H_UR" else (1, 2)
    error = var.double().sum(axes, True)
    return (error / (error + abs2(mean).sum(axes, True) + 1e-300)).mean((1, 2)).nan_to_num(0)


def _by_white_prior(problem: Problem, estimate: Estimate, fit: Fit, own_factors: bool) -> Tensor:
    """(B,) the NMSE that LMMSE with no knowledge of directions would have."""
    (M, L, K, T), (H, U) = sizes_of(problem), (estimate.H_RB.mean, estimate.H_UR.mean)
    noise, energy = fit.noise + fit.excess + 1e-12 * fit.signal, fit.signal * M * T
    phases = 1 if problem.phases is None else problem.phases
    if "cascade" in estimate.channels:
        sent = (problem.X[:, :, None] * (H.new_ones(1, L, T) * phases)[:, None]).flatten(1, 2)
        return white_error(gains(H.new_ones(1, 1, 1), sent, None), K * L, energy / M, noise)
    if own_factors or problem.H_bar is None:
        link = white_error(gains(H.new_ones(1, 1, 1), phases * (U @ problem.X), None), L, energy / M, noise)
        unmeasured = max(0, 1 - M * T / ((M + K - 1) * L))
        return link + white_error(gains(H, problem.X, problem.phases), K * L, energy, noise) + unmeasured
    fast = mean_power((H - problem.H_bar) @ (phases * (U @ problem.X)))
    # A prior takes out most of D. The rest stays from slot to slot, so more slots do not average it away.
    noise = noise + fast / (2 * L) * max(1, T / K / (1 if problem.phases is None else L))
    return white_error(gains(problem.H_bar, problem.X, problem.phases), K * L, energy, noise)


def _limit(problem: AnyProblem, tested: Tensor) -> Tensor:
    """(B,) the NMSE below which an estimate is of use."""
    (_, L, K, _), limit = sizes_of(problem), torch.full_like(tested, _OF_USE, dtype=torch.float64)
    by_prior = torch.full_like(tested, L < _RESOLVING and isinstance(problem, Problem))
    if isinstance(problem, Problem) and problem.H_bar is not None and not problem.subcarriers:
        firmness = anchor(problem.H_bar, problem.phases, K)
        by_prior |= firmness.cover + firmness.varying < 0.5
    return limit.masked_fill(by_prior & ~tested | (problem.Y[0].numel() < _FEW_ENTRIES), _OF_USE_UNTESTED)


def _too_small(problem: AnyProblem, fit: Fit) -> Tensor:
    """(B,) whether a fault could pass for the channels, unless there is a test.

    Antennas beyond the link's rank hear the same, and an unknown link may have only one row. A slot with all
    elements off measures nothing.
    """
    (M, L, _, T), phases = sizes_of(problem), phases_of(problem)
    lit = T if phases is None else T * phases.any(-2).flatten(1).double().mean(1)
    slots, few = subcarriers_in(problem) * lit, problem.Y[0].numel() < _FEW_ENTRIES
    small = slots * min(M, L) < _FEW_ENTRIES
    measured = slots * (1 if lacks_link(problem) else min(M, L))
    return (~fit.known & few) | (small & (measured <= _SPARE * unknowns(problem)))


def _expected_error(problem: AnyProblem, estimate: Estimate, fit: Fit, own_factors: bool) -> Tensor:
    """(B,) the predicted NMSE. Unless a test or enough elements bear it out, white-prior LMMSE must."""
    if isinstance(problem, AngularProblem):  # Its priors are given, so its variances have a meaning.
        return _by_variances(estimate, "G")
    predicted, resolving = estimate.predicted_nmse or {}, problem.ris.size >= _RESOLVING
    own = predicted.get("cascade", predicted.get("H_UR"))
    if own is not None and (resolving or problem.subcarriers or bool(estimate.tested.all())):
        return own
    white = _by_white_prior(problem, estimate, fit, own_factors)
    if own is not None:
        return own.where(estimate.tested, own.maximum(white))
    bare = estimate.H_UR.var.isnan().flatten(1).any(1)
    return white.where(bare, _by_variances(estimate, "H_UR").maximum(white) / _MOST_GAIN)


def _leaves_dark(problem: Problem, estimate: Estimate, fit: Fit) -> Tensor:
    """(B|1,) whether a path could go unseen. With H_bar, each of the link's paths lights the users anew."""
    assert problem.phases is not None
    dark = phases_vary(problem.phases) & (dark_share(problem) > _MOST_DARK)
    if problem.H_bar is None or problem.subcarriers or not bool(dark.any()):
        return dark
    return dark & (_by_white_prior(problem, estimate, fit, False) > _OF_USE / 2)


def _may_hide_fast_part(problem: Problem, estimate: Estimate, predicted: Tensor) -> Tensor:
    """(B,) whether a usual fast part could lie where no user shines, and dwarf the `predicted` NMSE."""
    assert problem.H_bar is not None
    (_, L, K, _), (H, var) = sizes_of(problem), estimate.H_RB
    found = (mean_power(H - problem.H_bar) + var.double().mean((1, 2))) / mean_power(problem.H_bar)
    return (USUAL_FAST - found) * max(0, 1 - K / L) ** 2 > _FAR_WORSE * predicted


def _is_of_whole_band(problem: Problem, estimate: Estimate, by: Estimator | None) -> bool:
    """Whether it has error bars for the whole band. If not, each subcarrier is judged alone."""
    return (
        problem.phases is not None
        and (by is None or by.wideband)
        and "cascade" in (estimate.predicted_nmse or {})
    )


def _verdict(problem: AnyProblem, estimate: Estimate, by: Estimator | None) -> Tensor:
    """(B,) codes of `Reason` for a chunk in complex128."""
    if isinstance(problem, Problem) and problem.subcarriers and not _is_of_whole_band(problem, estimate, by):
        flat, index = sounded(problem)
        each = scattered(_verdicts(flat, apart(estimate, index), by), index, problem, Reason.WEAK)
        return each.sort(1, descending=True)[0][:, each.shape[1] // _BY_CHANCE]
    fit = fits.fit_of(problem, estimate)
    own_factors = "cascade" in estimate.channels or (by is not None and by.ambiguous_scale)
    limit, predicted, phases = (
        _limit(problem, estimate.tested),
        estimate.predicted_nmse or {},
        phases_of(problem),
    )
    weak = ~(_expected_error(problem, estimate, fit, own_factors) < limit)
    weak |= ~estimate.tested & _too_small(problem, fit)
    broken = ~mean_power(fit.residual).isfinite()
    found = {
        Reason.DIVERGED: broken if estimate.diverged is None else broken | estimate.diverged,
        Reason.NOISE: fit.wrong_noise,
        Reason.DIRECT_PATH: fits.lacks_direct_path(problem, fit),
        Reason.MISFIT: fits.misfit(fit, predicted.get("cascade")),
        Reason.UNSUITED: ~torch.as_tensor(by is None or by.suits(problem), device=weak.device),
        Reason.WEAK: weak,
    }
    if estimate.held_out_ratio is not None:
        found[Reason.REFUTED] = weak & (estimate.held_out_ratio > _FAR_WORSE)
    if "H_UR" in predicted:  # No slot tests the factors.
        found[Reason.FACTORS] = ~(predicted["H_UR"] < _limit(problem, torch.zeros_like(weak)))
    if phases is None:  # Phases that were left out pass for noise, but for their directions.
        found[Reason.MISFIT] |= (mean_power(fit.residual) > fit.signal) & fits.has_structure(fit)
    elif isinstance(problem, Problem):
        found[Reason.DARK] = _leaves_dark(problem, estimate, fit)
        if problem.H_bar is None:
            found[Reason.PATTERNS] = confuses_elements(phases.movedim(-2, 1).flatten(2), problem.X.shape[-2])
    if isinstance(problem, Problem) and problem.H_bar is not None and not own_factors:
        H = estimate.H_RB.mean
        found[Reason.H_BAR] = fits.far_from_H_bar(problem, H) | fits.outside_H_bar(problem, fit)
        if phases is None and "cascade" in predicted and not (by is not None and by.oracle):
            found[Reason.FEW_USERS] = _may_hide_fast_part(problem, estimate, predicted["cascade"])
        if "cascade" in predicted and not (by is not None and by.fixed_depth):
            found[Reason.UNSETTLED] = fits.far_from_H_bar(problem, H, _FAR) & ~estimate.converged
    if not lacks_link(problem) and band_of(problem) is None and bool(weak.any()):
        found[Reason.UNIDENTIFIABLE] = weak & unidentifiable(problem)
    verdict = torch.zeros_like(weak, dtype=torch.int8)
    for reason in filter(found.__contains__, reversed(_ORDER)):
        verdict = verdict.masked_fill(found[reason], reason)
    if isinstance(problem, Problem) and phases is not None:
        puzzling = torch.stack([verdict == reason for reason in _PUZZLING]).any(0)
        if bool(puzzling.any()):
            reading = better_reading(problem)
            verdict = reading.where(puzzling & (reading > 0), verdict)
    return verdict


@torch.no_grad()
def _verdicts(problem: AnyProblem, estimate: Estimate, by: Estimator | None) -> Tensor:
    """`_verdict`, a chunk at a time."""
    M, L, K, T = sizes_of(problem)
    entries = ((M + L) * (T + L) + min(K * L, 512) ** 2) * subcarriers_in(problem)
    size = max(1, (1 if on_host(problem.Y) else 32) * _CHUNK_ENTRIES // entries)

    def of(part: dict[str, Any]) -> Tensor:
        return _verdict(**move(part, problem.Y.device, torch.complex128), by=by)

    return torch.cat(
        [*chunk_by_chunk(of, {"problem": problem, "estimate": estimate._replace(history=None)}, size)]
    )


def judged(problem: AnyProblem, estimate: Estimate, by: Estimator | None = None) -> Estimate:
    """`estimate` with its verdict. Where the input is at odds with Y, its predicted NMSE becomes 1."""
    needed = ("S", "G") if isinstance(problem, AngularProblem) else ("H_RB", "H_UR")
    leading = {x.shape[:-2] for name, x in estimate.means.items() if name in needed}
    if estimate.converged.shape != problem.Y.shape[:1] or any(len(x) != problem.Y.ndim - 2 for x in leading):
        raise InputError(
            "the estimate must be that of this problem, with its axis of draws and any of subcarriers"
        )
    if not estimate.channels.keys() >= set(needed):  # Half an estimate cannot be held against Y.
        return estimate._replace(verdict=torch.full_like(estimate.converged, Reason.MISFIT, dtype=torch.int8))
    real = real_reading(problem)
    verdict = real.where(real > 0, _verdicts(problem, estimate, by))
    void = torch.isin(verdict, verdict.new_tensor(_VOID_PREDICTION))
    predicted = estimate.predicted_nmse and {
        name: x.masked_fill(void, 1) for name, x in estimate.predicted_nmse.items()
    }
    return estimate._replace(predicted_nmse=predicted, verdict=verdict)
