"""Whether the stated noise, H_bar and an estimate agree with the received pilots. Each answer is (B,)."""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.algebra import eigen
from risnet.core.band import side_by_side
from risnet.core.devices import cheapest
from risnet.core.estimate import Estimate
from risnet.core.faults import Faults, responded, slot_angles, turned
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import (
    IMPLAUSIBLE_FAST_POWER,
    AngularProblem,
    AnyProblem,
    Problem,
    band_of,
    each_subcarrier,
)
from risnet.estimators import direct
from risnet.estimators.noise import has_silent_slots, measure_noise, signal_power
from risnet.estimators.rank import top_of_noise

_NOISE_FACTOR, _FEW_CASCADES = 3.0, 4
# Shares of Y's power: what is rounding in the data, and what no estimator here resolves.
_ROUNDING, _UNRESOLVED = 1e-10, 1e-6
# The share of the signal that an estimate without error bars may leave unexplained.
_UNEXPLAINED = 0.15
# The share of the signal that may arrive where H_bar sends nothing; and where its conjugate does better.
_MOST_OUTSIDE, _SUSPECT_OUTSIDE = 0.8, 0.2


class Fit(NamedTuple):
    """An estimate beside the data.

    Attributes:
        reflected: (B, M, T) Y, less any direct path and faults that were found.  residual: what the estimate
            leaves of that. The slots of all subcarriers stand side by side.
        noise: (B,) given, measured, or else the estimator's.  known: (B,) whether it is one of the first two.
        wrong_noise: (B,) whether the noise that was given is far from that seen in Y.
    """

    reflected: Tensor
    residual: Tensor
    noise: Tensor
    known: Tensor
    wrong_noise: Tensor

    @property
    def signal(self) -> Tensor:
        return signal_power(self.reflected, self.noise)

    @property
    def excess(self) -> Tensor:
        """The residual's power beyond what the noise may have."""
        entries = self.residual.shape[1] * self.residual.shape[2]
        return (mean_power(self.residual) - self.noise * (1.1 + 5 / entries**0.5)).clamp(min=0)


def _under(cascade: Tensor, phases: Tensor | None) -> Tensor:
    """`cascade` (..., M, L) times `phases`, without a copy of those for each subcarrier."""
    if phases is None:
        return cascade.sum(-1, True)
    return torch.einsum("...ml,...lt->...mt", cascade, phases)


def reflection(problem: AnyProblem, means: dict[str, Tensor]) -> Tensor:
    """(B, M, T) what the channels `means` send through the surface under the problem's pilots."""
    if isinstance(problem, AngularProblem):
        return (problem.H_0 + problem.A_B @ means["S"] @ problem.R) @ means["G"] @ problem.X
    phases = 1 if problem.phases is None else problem.phases
    H, U, cascade = means["H_RB"], means["H_UR"], means.get("cascade")
    # With few antennas and users, their cascades are far smaller than all that leaves the surface.
    if cascade is None and H.shape[-2] * U.shape[-1] > _FEW_CASCADES:
        return H @ (phases * (U @ problem.X))
    cascade = H[..., None] * U[..., None, :, :] if cascade is None else cascade
    users = zip(cascade.unbind(-1), problem.X[..., None, :].unbind(-3), strict=True)
    return torch.stack([_under(C, problem.phases) * x for C, x in users]).sum(0)


def _mended(problem: Problem, faults: Faults) -> Problem:
    """`problem` as the `faults` say that it was, apart from interferers."""
    kept, phases = ~(faults.lost_slots | faults.bursts)[..., None, :], problem.phases
    angles = faults.frequency_offsets[..., None] * slot_angles(problem.Y) + faults.phase_track[:, None]
    X = turned(problem.X, angles[:, None] if problem.subcarriers else angles) * kept
    if phases is not None and bool(faults.element_response.any()):
        phases = responded(phases, faults.element_response)
    return problem._replace(Y=(problem.Y - faults.dc_offset[..., None]) * kept, X=X, phases=phases)


def _strongest(residual: Tensor, count: Tensor) -> Tensor:
    """The part of `residual` (B, M, T) in its `count` (B,) strongest directions."""
    vectors = eigen(residual @ residual.mH)[1].flip(2)
    vectors = vectors * (torch.arange(vectors.shape[2], device=count.device) < count[:, None, None])
    return vectors @ (vectors.mH @ residual)


def fit_of(problem: AnyProblem, estimate: Estimate) -> Fit:
    """Both are in complex128."""
    means, own, B, faults = estimate.means, estimate.noise_var, len(problem.Y), estimate.faults
    faulty = torch.zeros_like(estimate.converged) if faults is None else faults.anywhere()
    real = _mended(problem, faults) if faults and isinstance(problem, Problem) and faulty.any() else problem
    reflected = real.Y - means["H_direct"] @ real.X if "H_direct" in means else real.Y
    residual = reflected - reflection(real, means)
    if band := band_of(problem):
        reflected, residual = (side_by_side(x.flatten(0, 1), len(band)) for x in (reflected, residual))
    if faults and bool(faults.interferers.any()):
        strangers = _strongest(residual, faults.interferers)
        reflected, residual = reflected - strangers, residual - strangers
    yes = torch.ones(B, dtype=torch.bool, device=residual.device)
    if problem.noise_var is None and own is not None and has_silent_slots(problem):
        return Fit(reflected, residual, own.double().expand(B), yes, ~yes)
    if problem.noise_var is None and own is not None and (looked := estimate.noise_seen) is not None:
        return Fit(reflected, residual, looked.where(looked >= 0, own).double(), looked >= 0, ~yes)
    seen, measured = measure_noise(real)
    if problem.noise_var is None:
        noise = seen if own is None else torch.where(measured, seen, own.double())
        return Fit(reflected, residual, noise, measured, ~yes)
    given, rounding = problem.noise_var.double().expand(B), _ROUNDING * mean_power(problem.Y)
    ratio = (given + rounding) / (seen + rounding)
    # A guess from a few singular values can be far too low by chance.
    too_high = measured | ((ratio > 10 * _NOISE_FACTOR) & (problem.Y[0].numel() >= 64))
    # Interferers may show in Y as more noise, which the residual has lost.
    too_low = measured & (~faulty | (mean_power(residual) > _NOISE_FACTOR * (given + rounding)))
    wrong = (too_high & (ratio > _NOISE_FACTOR)) | (too_low & (ratio < 1 / _NOISE_FACTOR))
    return Fit(reflected, residual, given, yes, wrong)


def misfit(fit: Fit, predicted: Tensor | None) -> Tensor:
    """Whether more of Y is left than the noise and the cascade's `predicted` NMSE account for."""
    allowed = _UNEXPLAINED if predicted is None else 2 * predicted + _UNRESOLVED
    return fit.excess > allowed * fit.signal


def has_structure(fit: Fit) -> Tensor:
    """Whether the residual arrives from a few directions, as no noise does."""
    _, M, T = fit.residual.shape
    residual = in_units(fit.residual, (mean_power(fit.residual) + 1e-300).rsqrt())
    top = eigen(residual @ residual.mH if M < T else residual.mH @ residual)[0][:, -1]
    return top > 2 * top_of_noise(M, torch.full_like(top, T))


def lacks_direct_path(problem: AnyProblem, fit: Fit) -> Tensor:
    """Whether the residual follows the pilots, whatever the phases."""
    if not isinstance(problem, Problem) or problem.phases is None:
        return torch.zeros_like(fit.known)
    (B, M, T), flat = fit.residual.shape, each_subcarrier(problem)
    assert flat.phases is not None
    X, phases = (in_units(x, (mean_power(x) + 1e-300).rsqrt()) for x in (flat.X, flat.phases))
    span = direct.span_of(X.expand(len(flat.Y), -1, -1), phases.to(cheapest(phases)))[0].unflatten(0, (B, -1))
    slots = abs2(span).sum((1, 2, 3))

    def inside_and_outside(x: Tensor) -> tuple[Tensor, Tensor]:
        inside = abs2(x.unflatten(2, span.shape[1:3]).transpose(1, 2) @ span).sum((1, 2, 3))
        return inside / slots.clamp(min=1), (abs2(x).sum((1, 2)) - inside) / (T - slots).clamp(min=1)

    # An estimate that was shrunk toward zero has left its own signal in the residual.
    own = fit.reflected - fit.residual
    gain = ((own.conj() * fit.reflected).real.mean((1, 2)) / (mean_power(own) + 1e-300)).clamp(min=1)
    (inside, outside), fitted = map(inside_and_outside, (fit.reflected - in_units(own, gain), own))
    # Patterns with a mean put more of the reflection, and so of its error, along the pilots.
    usual = outside.maximum(M * fit.noise) * (fitted[0] / (fitted[1] + 1e-300)).clamp(min=1)
    return inside > (1.3 + 6 * (M * slots).rsqrt()) * usual + _UNRESOLVED * M * fit.signal


def _outside(H: Tensor, fit: Fit) -> Tensor:
    """The share of the signal that arrives outside the strong directions of H, less its chance part."""
    (_, M, T), H = fit.reflected.shape, in_units(H, mean_power(H).rsqrt())
    values, vectors = eigen(H @ H.mH)
    weak = 1 / (1 + 1e3 * values / values.sum(1, True))
    energy, count = (weak * abs2(vectors.mH @ fit.reflected).sum(2)).sum(1), weak.sum(1) * T
    return (energy - fit.noise * (count + 4 * count.sqrt())) / (fit.signal * M * T)


def outside_H_bar(problem: Problem, fit: Fit) -> Tensor:
    """Whether the signal arrives where H_bar sends none."""
    assert problem.H_bar is not None
    columns = problem.H_bar.movedim(-2, 1).flatten(2)
    plain, conjugate = _outside(columns, fit), _outside(columns.conj(), fit)
    return (plain > _MOST_OUTSIDE) | ((plain > _SUSPECT_OUTSIDE) & (conjugate < plain / 2))


def far_from_H_bar(problem: Problem, H: Tensor, share: float = IMPLAUSIBLE_FAST_POWER) -> Tensor:
    """Whether the estimate H (B, M, L) has a fast part of more than that `share` of H_bar's power."""
    assert problem.H_bar is not None
    return mean_power(H - problem.H_bar) > share * mean_power(problem.H_bar)
