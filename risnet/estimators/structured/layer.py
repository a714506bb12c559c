"""One layer of the structured estimator, as a pure function."""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.algebra import identity
from risnet.core.power import abs2
from risnet.estimators.rank import slots_in
from risnet.estimators.structured import link
from risnet.estimators.structured.link import Data, Spectra
from risnet.estimators.structured.mixture import Beliefs, Dictionary, denoise, restrained
from risnet.estimators.structured.users import Probes, System


def least_noise(X: Tensor, L: int) -> float:
    """Normalised noise below this makes the users' problem too ill-conditioned for the precision of X."""
    return 1e-7 if X.dtype == torch.complex128 else 1e-4 * X.shape[1] * L


class State(NamedTuple):
    """U (B, L, K) with its posterior and prior covariances (B, K, L, L), and what adapts to a draw.

    `unknown` (B,) is the share of D's power that multiplies the users' error, and so counts as noise.
    """

    U: Tensor
    covariance: Tensor
    prior: Tensor
    beliefs: Beliefs
    spectra: Spectra
    noise: Tensor
    unknown: Tensor


class Tuning(NamedTuple):
    """A layer's learnable numbers.

    Attributes:
        steps: (2,) damping of the users' means and of their prior covariances.
        pace, floor: (2,) exponents and floors of the update of D's two spectra.
        pooling: (2,) how far the users share their background and their power.
        doubt: (1,) factor on the users' covariance where it hides D.
        absorbed: (1,) weight, in the spectra, of the part of D that the users could explain.
        caution: (1,) above 1, it keeps noise from raising the spectrum of D.
    """

    steps: Tensor
    pace: Tensor
    floor: Tensor
    pooling: Tensor
    doubt: Tensor
    absorbed: Tensor
    caution: Tensor


class Routine(NamedTuple):
    """What each layer does alike.

    Attributes:
        probes: one sample's worth, for the users' error in the spectra.
        sweeps: updates of the spectra.  steps, patient: as in `System.posterior`.
    """

    dictionary: Dictionary
    probes: Probes
    learn_noise: bool
    sweeps: int
    steps: int
    patient: bool


UNTRAINED = {
    "steps": (1.0, 0.7),
    "pace": (1.0, 1.0),
    "floor": (1e-3, 1e-3),
    "pooling": (2.0, 1.0),
    "doubt": (1.0,),
    "absorbed": (1.0,),
    "caution": (1.5,),
}
_LEAST_UNKNOWN = 0.01
# The first layers set the scale of U exactly; later ones leave room for a D that overlaps H_bar.
EARLY_LAYERS, _SCALE_SLACK = 3, 0.1


def initial_state(data: Data, noise: Tensor, hypotheses: int) -> State:
    """Nothing known: white users of unit power, and a white D with a quarter of H_bar's power."""
    B, K, L = data.Y.shape[0], data.X.shape[1], data.H_bar.shape[2]
    white = identity(data.Y.new_empty(L)).repeat(B, K, 1, 1)
    beliefs = Beliefs.first(noise, K, hypotheses)
    M_grid, L_grid = data.A_B.shape[2], data.A_R.shape[2]
    spectra = Spectra(noise.new_full((B, M_grid), 0.25 / M_grid), noise.new_full((B, L_grid), 1 / L_grid))
    return State(data.Y.new_zeros(B, L, K), white, white, beliefs, spectra, noise, noise.new_ones(B))


def linearise(data: Data, state: State, covariance: Tensor) -> tuple[System, Tensor, Tensor]:
    """The users' Gaussian problem around the current U, with D integrated out.

    With P = P(U) and D's estimate given U: Y + D_hat P = (H_bar + D_hat) P(U') + D P + N. Where the
    anchor is loose, D_hat is left out of that, and D P is only noise.

    Returns:
        The system, its observation in the eigenbases (B, M, T), and D_hat (B, M, L).
    """
    white = link.whiten(
        data, state.spectra, state.U, state.unknown.view(-1, 1, 1, 1) * covariance, state.noise
    )
    P = data.reflected(state.U)
    D = white.fast_part(white.rotate(data.Y - data.H_bar @ P))
    used = D * data.anchor.hold[:, None, None]
    return (
        System(data, white, data.H_bar + used, state.prior, state.unknown),
        white.rotate(data.Y + used @ P),
        D,
    )


def _scale(data: Data, U: Tensor, fitted_noise: Tensor, slack: Tensor) -> Tensor:
    """(B,) the factor on U with which H_bar best explains Y, or 1 if that is within `slack` of 1.

    Otherwise D can learn to be a copy of H_bar that makes up for a U which is too small.
    """
    known = data.H_bar @ data.reflected(U)
    overlap = (known.conj() * (data.Y - known)).sum((1, 2)) - fitted_noise
    excess = overlap / (abs2(known).sum((1, 2)) + fitted_noise)
    return 1 + excess * (1 - slack * (abs2(excess) + 1e-30).rsqrt()).clamp(min=0)


def layer(data: Data, old: State, routine: Routine, tuning: Tuning, early: bool) -> State:
    """Solve for the users, weigh their clusters, and refit D's spectra and the noise."""
    system, observed, D = linearise(data, old, tuning.doubt * old.covariance)
    white = system.white
    joint, errors = system.posterior(observed, old.U, routine.probes, routine.steps, routine.patient)
    message = system.message(joint)
    posterior, beliefs = denoise(message, routine.dictionary, old.beliefs, tuning.pooling)
    U = old.U + tuning.steps[0] * (posterior.mean[..., 0].mT - old.U)
    used = (message.precision * system.covariance.mT).real.sum((1, 2, 3))
    factor = _scale(data, U, used * old.noise, _SCALE_SLACK * data.anchor.firm * (not early))
    # Where D can take up the scale, priors that did not follow it would shrink U further in each layer.
    U, gain = U * factor[:, None, None], (abs2(factor) + 1e-30) ** (1 - data.anchor.firm)
    beliefs = restrained(beliefs._replace(power=beliefs.power * gain[:, None]), data.anchor.hold)
    posterior = posterior._replace(prior=posterior.prior * gain.view(-1, 1, 1, 1))
    prior = old.prior + tuning.steps[1].clamp(max=1) * (posterior.prior - old.prior)

    noise = old.noise
    if routine.learn_noise:
        shares = white.weights * noise[:, None, None]
        available = shares.sum((1, 2)) - data.Y.shape[1] * (data.Y.shape[2] - slots_in(data.Y, data.X))
        energy = abs2(shares * (observed - system.predict(joint[None])[0])).sum((1, 2))
        noise = (energy / (available - used).maximum(0.1 * available)).clamp(
            min=least_noise(data.X, U.shape[1])
        )

    spectra = old.spectra
    # What the users' freedom can absorb of D is missing from the residual; samples put it back.
    absorbed = (data.H_bar + D) @ data.reflected(errors) * tuning.absorbed.sqrt()
    residual = torch.cat(((data.Y - data.H_bar @ data.reflected(U))[None], absorbed))
    doubt = tuning.doubt * old.unknown.view(-1, 1, 1, 1) * posterior.covariance
    for sweep in range(routine.sweeps):
        white = link.whiten(data, spectra, U, doubt, noise, like=None if sweep else white)
        spectra = link.refit(
            data, spectra, white, white.rotate(residual), tuning.pace, tuning.floor, tuning.caution
        )
    unknown = old.unknown
    if data.phases is not None:
        # With constant phases only D U is seen, so D is in as much doubt as U, however well that fits.
        share = white.fast_variance().mean((1, 2)) / (white.left_values.mean(1) + 1e-30)
        unknown = (share + 1 - data.anchor.cover * data.anchor.varying).clamp(_LEAST_UNKNOWN, 1)
    return State(U, posterior.covariance, prior, beliefs, spectra, noise, unknown)
