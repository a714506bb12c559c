"""Refitting a prior's plane waves: sparse Bayesian learning, with frequencies off the grid."""

import torch
from torch import Tensor

from risnet.core.algebra import diagonal
from risnet.core.power import abs2
from risnet.estimators.joint.denoisers import Waves
from risnet.estimators.joint.new_waves import candidate
from risnet.estimators.joint.tuning import Rules, Tuning

# A wave stays while it has this share of the significance that a new one needs, or the two would alternate.
_HYSTERESIS = 0.6
# A mean over n vectors exceeds 1 + (x - 1) / n^this about as rarely as one vector's noise exceeds x.
_AVERAGING = 0.7
# The data determine no less than this share of a wave that stays.
_LEAST_DETERMINED = 1e-3
# The Levenberg-Marquardt damping, for waves that all but coincide.
_DAMPING = 0.01


def _threshold(significance: float, n: int) -> float:
    return 1 + (max(significance, 1) - 1) / n**_AVERAGING


def powers_of(fit: Waves, amplitudes: Tensor, threshold: float) -> Tensor:
    """(14): (B, V, P) the power that maximises each wave's evidence, or 0 if that is not significant."""
    determined = (1 - fit.undetermined).clamp(min=_LEAST_DETERMINED)
    # Each wave as it would be measured if it were left out of the prior, and the noise of that.
    measured = abs2(amplitudes).mean(2) / determined.square()
    noise = fit.powers * fit.undetermined / determined
    stays = (determined > _LEAST_DETERMINED) & (measured > threshold * noise)
    return torch.where(stays, measured - noise, 0)


def frequencies_of(fit: Waves, r: Tensor, amplitudes: Tensor, share: Tensor) -> Tensor:
    """(15): the frequencies after that `share` of a Gauss-Newton step, for all waves together.

    No wave turns by more than a radian from end to end of an axis, where the linearisation ends.
    """
    (seen, gram), amplitudes = fit.along_slopes(r), amplitudes.repeat_interleave(len(fit.grid.extents), -1)
    curvature, gradient = (gram * (amplitudes.mH @ amplitudes)).real, (amplitudes.conj() * seen).real.sum(2)
    curvature = curvature + torch.diag_embed(1 + _DAMPING * diagonal(curvature).abs())
    steps = (share * torch.linalg.solve_ex(curvature, gradient[..., None])[0]).clamp(-1, 1)
    along = zip(steps.view(fit.frequencies.shape).unbind(-1), fit.grid.extents, strict=True)
    return fit.frequencies + torch.stack([step / size for step, size in along], -1)


def refit_waves(fit: Waves, r: Tensor, weights: Tensor, rules: Rules, tuning: Tuning) -> tuple[Tensor, ...]:
    """One update toward r (B, V, n, N), with at most one new wave a vector.

    `weights` (B, V, N) is the diffuse precision, under which that is sought.

    Returns:
        The frequencies, the powers, and what all waves leave of r, the new one included.
    """
    amplitudes, n, needed = fit.amplitudes(r), r.shape[2], tuning.boldness * rules.significance
    powers = powers_of(fit, amplitudes, _threshold(_HYSTERESIS * needed, n))
    frequencies = frequencies_of(fit, r, amplitudes, tuning.frequency_step)
    rest, free = r - fit.synthesised(amplitudes), powers == 0
    score = rest * weights[:, :, None]
    frequency, significance, noise, odds = candidate(fit, score, weights, rules.delays)
    new = free & (free.cumsum(-1) == 1) & (significance + odds > _threshold(needed, n))
    powers, wave = (
        tuning.wave_gain * torch.where(new, (significance - 1) * noise, powers),
        fit.grid.steering(frequency),
    )
    rest = rest - score @ wave.mH @ wave * (noise * new.any(-1, True))[..., None]
    return torch.where(new[..., None], frequency, frequencies), powers.minimum(rules.ceiling), rest
