"""What a posterior under fitted priors leaves out of its own error. None of it carries a gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.algebra import eigen
from risnet.core.estimate import Gaussian
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import Problem, sizes_of
from risnet.estimators.anchor import patterns, variety

# A direction of the link measures a user once it is this far above the noise in a slot.
_CLEAR = 10.0


class Optimism(NamedTuple):
    """By how many decibels an estimator understates its error, as found on ray-traced and 3GPP channels.

    Attributes:
        unmeasured: per dB of SNR, at L = 1, when the pilots measure next to none of the unknowns.
        crowded: when there are as many users as slots.
        constant: under constant phases, in place of those two.
    """

    unmeasured: float
    crowded: float
    constant: float


def _normalised(x: Tensor) -> Tensor:
    x = x.detach().to(torch.complex128)
    return in_units(x, (mean_power(x) * x.shape[1] * x.shape[2] + 1e-300).rsqrt()).nan_to_num(0)


def overfit(problem: Problem, channels: dict[str, Gaussian], noise: Tensor, optimism: Optimism) -> Tensor:
    """(B,) the factor on the errors. `noise` is (B,).

    With fewer measurements than unknowns, a prior that was fitted to them explains paths that it does not
    hold, and takes the fit for knowledge. Few elements hide that best.
    """
    (_, L, K, T), H, (U, U_var) = sizes_of(problem), channels["H_RB"].mean.detach(), channels["H_UR"]
    if problem.phases is None:
        return torch.full_like(noise, 10 ** (optimism.constant / 10))
    users = mean_power(U.detach()) + U_var.detach().double().mean((1, 2))
    sent = K * users * mean_power(problem.X.detach()) * mean_power(problem.phases.detach())
    snr, unit = sent * mean_power(H) * H.shape[1] * L / noise.detach(), _normalised(H)
    gains = snr[:, None] * eigen(unit.mH @ unit if H.shape[1] > L else unit @ unit.mH)[0]
    unmeasured = torch.exp(-2 * T / (K * L) * (gains / (gains + _CLEAR)).sum(1))
    decibels = optimism.unmeasured * unmeasured * 10 * (1 + snr).log10() / L**0.5
    decibels, varying = decibels + optimism.crowded * min(K / T, 1), variety(patterns(problem.phases))
    return 10 ** ((varying * decibels.clamp(max=100) + (1 - varying) * optimism.constant) / 10)


def hidden_factors(problem: Problem, H: Tensor) -> Tensor:
    """(B,) the NMSE of both channels from the part of H_RB - H_bar that only rescales H_bar's columns.

    The cascade does not show that part. It is judged by what the estimate H (B, M, L) holds beside it: on
    each of H_bar's paths and, as far as one of them dominates, along the columns and one beam away.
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
    return 0.5 * on_paths + 1.3 * powers.square().sum(1).square() * (along(known) + along(turned))


def corrected(
    channels: dict[str, Gaussian], predicted: dict[str, Tensor], factor: Tensor, hidden: Tensor | None
) -> tuple[dict[str, Gaussian], dict[str, Tensor]]:
    """The variances and the predicted NMSE with the `factor` of `overfit`, and with `hidden_factors`."""
    hidden = torch.zeros_like(factor) if hidden is None else hidden

    def widened(nmse: Tensor, added: Tensor | float) -> Tensor:
        odds = nmse.double() * factor + (1 - nmse.double()) * added
        return (odds / (odds + 1 - nmse)).to(nmse.dtype)

    # A variance grows as the prediction does, and so stops at about the channel's power.
    growth = (widened(predicted["cascade"], 0) / (predicted["cascade"] + 1e-300)).nan_to_num(1)
    channels = channels | {
        name: Gaussian(mean, in_units(var, growth) + in_units(abs2(mean), hidden))
        for name, (mean, var) in channels.items()
        if name != "H_direct"
    }
    return channels, {name: widened(x, 0 if name == "cascade" else hidden) for name, x in predicted.items()}
