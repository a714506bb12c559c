"""The structured estimator as an unrolled module."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from risnet.core.algebra import diagonal
from risnet.core.devices import cheapest, on_host
from risnet.core.errors import check_count, check_flags, check_number
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.power import abs2, in_units, mean_power
from risnet.core.problem import IMPLAUSIBLE_FAST_POWER, AnyProblem, Problem, known_link, phases_of, sizes_of
from risnet.core.trees import in_precision, move, stack_layers, where
from risnet.estimators import error_bars
from risnet.estimators.anchor import anchor
from risnet.estimators.base import Estimator, Progress, advanced, physical
from risnet.estimators.held_out import Validation
from risnet.estimators.noise import has_silent_slots, measure_noise, signal_power
from risnet.estimators.structured import link
from risnet.estimators.structured.clusters import BANDS, SECTORS, clusters
from risnet.estimators.structured.layer import (
    EARLY_LAYERS,
    UNTRAINED,
    Routine,
    State,
    Tuning,
    initial_state,
    layer,
    least_noise,
    linearise,
)
from risnet.estimators.structured.link import Data
from risnet.estimators.structured.mixture import Dictionary
from risnet.estimators.structured.users import Probes
from risnet.estimators.structured.validation import slots_to_test, validated, without

_GRID_RATIO = 2
_LEAST_CLUSTERS = 170
_MOST_ADDED_STEPS = 30
# The signal begins to stand clear of the noise at this SNR per entry, and does so wholly at twice that.
_CLEAR_SNR = 4.0
# Below this, H_UR would gain little more, and H_RB would lose.
_LEAST_CLEAR = 0.7
# The held-out slots are admitted once the stopping rule holds for this many times tol, or after a third of
# the layers, which can crawl. At a fixed depth the last layers have them. Fewer layers than so many before
# those are not worth a test.
_NEARLY, _ADMITTED, _TESTED = 2.0, 2, 3
_CHUNK_ENTRIES = {"cpu": 2**19, "other": 2**25}


class Effort(NamedTuple):
    """A layer's precision, its counts as in `Routine` and `Dictionary`, and the error bars' samples.

    Under constant phases and a stopping rule, each layer takes `more_steps` than the one before. The draws
    still running are the ill-conditioned ones, and a solver that stalls would pass for convergence.
    """

    dtype: torch.dtype
    sweeps: int
    steps: int
    more_steps: int
    candidates: int
    samples: int


_FULL, _LEAN = Effort(torch.complex128, 2, 20, 2, 8, 16), Effort(torch.complex64, 1, 12, 3, 4, 6)


class Units(NamedTuple):
    """(B|1,) what 1 stands for in H_RB, H_UR and Y."""

    H_RB: Tensor
    H_UR: Tensor
    Y: Tensor


class Structured(Estimator):
    """Cluster priors on the users, with the fast part of H_RB integrated out.

    It answers in the precision of the problem.

    Args:
        layers: the most layers.
        tol: stop a draw once a layer moves H_UR by less than this share of its own predicted error.
        max_clusters: the most clusters of paths told apart in one user's channel.
        learnable: make each layer's damping and update rules, and the prior over directions, learnable.
        oracle: take H_bar to be all of H_RB. Sweeps and the command then pass the true H_RB.
        chunk: draws processed together. None suits the size and the device.
        lean: make a layer cheap, for training to make up for. It computes in complex64 and not complex128,
            which caps the SNR at 40 dB, and takes fewer steps of each kind.
    """

    kind, casts_weights = "structured", True

    def __init__(
        self,
        layers: int = 20,
        tol: float = 0.15,
        max_clusters: int = 3,
        learnable: bool = False,
        oracle: bool = False,
        chunk: int | None = None,
        lean: bool = False,
    ) -> None:
        super().__init__(
            layers=layers, tol=tol, max_clusters=max_clusters, learnable=learnable, oracle=oracle, lean=lean
        )
        check_flags(learnable=learnable, oracle=oracle, lean=lean)
        self.layers, self.tol = check_count("layers", layers), check_number("tol", tol)
        self.max_clusters = check_count("max_clusters", max_clusters)
        self.chunk = None if chunk is None else check_count("chunk", chunk)
        self.oracle, self.effort, self.fixed_depth = oracle, _LEAN if lean else _FULL, self.tol == 0
        knobs = sum(map(len, UNTRAINED.values()))
        self.tuning_offsets = nn.Parameter(torch.zeros(self.layers, knobs)) if learnable else None
        self.direction_offsets = nn.Parameter(torch.zeros(BANDS * SECTORS)) if learnable else None

    def untrained(self) -> Estimator:
        return Structured(**{**self.settings, "learnable": False})

    def as_oracle(self, layers: int) -> Estimator:
        return Structured(oracle=True)

    def work_bytes(self, problem: AnyProblem) -> float:
        M, L, K, T = sizes_of(problem)
        if phases_of(problem) is None and not learns_noise(problem):
            T = min(T, K)
        # On a small surface the clusters and the samples of the errors outweigh all else.
        few = K * (_LEAST_CLUSTERS * (L + 3) + 200 * L) + 100 * M * T
        return 16.0 * (few + (42 * K + 4 * T) * L**2 + 8 * (T**2 + M**2) + (4 * K * L + 60 * (L + M)) * T)

    def chunk_size(self, problem: AnyProblem) -> int:
        problem = physical(problem, "the structured estimator")
        M, L, K, T = sizes_of(problem)
        entries = (4 * K + T) * L**2 + M**2 + T**2
        # A lean layer is so short that launching it for the last few draws of each chunk would show.
        on_cpu = _CHUNK_ENTRIES["cpu"] * (4 if self.effort == _LEAN else 1)
        return max(1, (on_cpu if on_host(problem.Y) else _CHUNK_ENTRIES["other"]) // entries)

    def routine(self, problem: Problem, data: Data) -> Routine:
        """What the layers need beside `data`, on its device and in its precision."""
        factors, log_weights, regions = (
            torch.as_tensor(x, device=data.Y.device) for x in clusters(problem.ris)
        )
        if self.direction_offsets is not None:
            log_weights = (log_weights + self.direction_offsets.to(log_weights)[regions]).log_softmax(0)
        dictionary = in_precision(Dictionary(factors, log_weights, self.effort.candidates), data.Y.dtype)
        probes = Probes.of(data.Y, data.X.shape[1], problem.ris.size, 1)
        return Routine(
            dictionary.tabulated(),
            probes,
            learns_noise(problem),
            self.effort.sweeps,
            self.effort.steps,
            not self.fixed_depth,
        )

    def tunings(self, like: Tensor) -> list[Tuning]:
        """Each layer's numbers, typed and placed as the real `like`."""
        values = like.new_tensor([value for name in Tuning._fields for value in UNTRAINED[name]])
        rows = (
            [values] * self.layers
            if self.tuning_offsets is None
            else values * self.tuning_offsets.to(like).exp()
        )
        return [Tuning(*row.split([len(UNTRAINED[name]) for name in Tuning._fields])) for row in rows]

    def damping_steps(self, problem: AnyProblem) -> dict[str, list[float]]:
        steps = torch.stack([tuning.steps for tuning in self.tunings(problem.Y.real)])
        return {"means": steps[:, 0].tolist(), "covariances": steps[:, 1].clamp(max=1).tolist()}

    def solve(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        problem = physical(problem, "the structured estimator")
        data, units, noise, seen = normalise(
            problem, torch.promote_types(self.effort.dtype, cheapest(problem.Y))
        )
        routine = self.routine(problem, data)
        state = initial_state(data, noise, self.max_clusters)

        def certain(state: State) -> State:
            """For the oracle, a fast part without power."""
            spectra = state.spectra._replace(bs=torch.zeros_like(state.spectra.bs))
            return state._replace(spectra=spectra) if self.oracle else state

        state = certain(state)
        converged = torch.zeros_like(noise, dtype=torch.bool)
        diverged, iterations = converged.clone(), torch.zeros_like(noise, dtype=torch.int64)
        means, more_steps = [], self.effort.more_steps * (data.phases is None and not self.fixed_depth)
        last, held = self.layers - _ADMITTED if self.fixed_depth else self.layers // 3, slots_to_test(data)
        rough = torch.zeros_like(converged) if seen is None else seen < 0
        waits, nearly = held.any(1) & (last >= _TESTED), converged
        test = Validation.untested(
            1 + (error_bars.UNTESTED - 1) * data.anchor.varying.double().expand(len(noise))
        )
        for index, tuning in enumerate(self.tunings(noise)):
            running, fitted = ~(converged | diverged), without(data, held & waits[:, None])
            due = waits & (nearly | (index == last))
            if data.phases is not None and (index == last or not self.fixed_depth) and bool(due.any()):
                test, waits = (
                    where(due, validated(data, fitted, held, state, routine, rough), test),
                    waits & ~due,
                )
                fitted = without(data, held & waits[:, None])
            own = routine._replace(steps=routine.steps + min(index * more_steps, _MOST_ADDED_STEPS))
            step = partial(layer, routine=own, tuning=tuning, early=index < EARLY_LAYERS)
            proposal = advanced(step, fitted, state, None if self.fixed_depth else running)
            if proposal is state and not history:
                break
            proposal = certain(proposal)
            change = abs2(proposal.U - state.U).sum((1, 2))
            doubt = diagonal(proposal.covariance).sum((1, 2))
            finite = (change + doubt + proposal.spectra.bs.sum(1) + proposal.spectra.ris.sum(1)).isfinite()
            nearly = change < (_NEARLY * self.tol) ** 2 * doubt
            converged = converged | (running & finite & ~waits & (change < self.tol**2 * doubt))
            diverged, iterations = diverged | (running & ~finite), iterations + running
            state = where(running & finite, proposal, state)
            if history:
                means.append(_restore(data, units, state.U, _fast_part(data, state)))

        channels, predicted = _conclude(data, units, state, routine, self.effort.samples)
        noise = state.noise * units.Y.square()
        hidden = error_bars.hidden_factors(problem, channels["H_RB"].mean) * (1 - data.anchor.paper_like)
        # The layers' noise has a floor, which is no part of the answer.
        if (known := seen if problem.noise_var is None else problem.noise_var.double()) is not None:
            at_floor = state.noise < 1.001 * least_noise(data.X, problem.ris.size)
            noise = torch.where(at_floor & (known >= 0), known.minimum(noise), noise)
        progress(len(noise))
        estimate = Estimate(channels, converged, iterations, diverged, noise, predicted, noise_seen=seen)
        if not self.fixed_depth:  # The posterior knows nothing of layers that crawl.
            test = test._replace(factor=test.factor.where(converged | (test.ratio > 0), test.factor.square()))
        estimate = error_bars.corrected(estimate, test, rough, hidden)
        if history:
            means[-1] = {name: estimate.means[name] for name in means[-1]}
        return estimate._replace(history=stack_layers(means) if history else None).in_precision(
            problem.Y.dtype
        )


def _first_noise(problem: Problem) -> tuple[Tensor, Tensor | None]:
    """The noise (B|1,) to start from, and `Estimate.noise_seen`."""
    if problem.noise_var is not None:
        return problem.noise_var.double(), None
    noise, measured = measure_noise(problem)
    # With few singular values a guess may be all signal. The layers soon raise one that is too low.
    most = max(0.1, 1 - 2 / min(problem.Y.shape[1:])) * mean_power(problem.Y)
    return torch.where(measured, noise, noise.minimum(most)), noise.masked_fill(~measured, -1)


def learns_noise(problem: AnyProblem) -> bool:
    """Whether the layers refine the noise, since it is neither given nor measured exactly."""
    return problem.noise_var is None and not has_silent_slots(problem)


def normalise(
    problem: Problem, dtype: torch.dtype = torch.complex128
) -> tuple[Data, Units, Tensor, Tensor | None]:
    """Unit-power X, phases, H_bar and users; the noise (B,); and `Estimate.noise_seen`."""
    problem = move(problem, dtype=torch.complex128)
    Y, X, H_bar, phases = problem.Y, problem.X, known_link(problem), problem.phases
    (B, _, T), K, L = Y.shape, X.shape[1], H_bar.shape[2]
    noise, seen = _first_noise(problem)
    H_unit, X_unit = mean_power(H_bar).sqrt(), mean_power(X).sqrt()
    X, H_bar = in_units(X, 1 / X_unit), in_units(H_bar, 1 / H_unit)
    Y_unit = (signal_power(Y, noise) / (K * L)).sqrt()
    U_unit = Y_unit / (H_unit * X_unit)
    if phases is not None:
        phase_unit = mean_power(phases).sqrt()
        phases, U_unit = in_units(phases, 1 / phase_unit), U_unit / phase_unit
    elif T > K and not learns_noise(problem):
        # Outside the row space of X there is only noise.
        rows = torch.linalg.qr(X.mH).Q
        Y, X = Y @ rows, X @ rows
    steering = (x.basis(x.grid_shape(_GRID_RATIO)) * np.sqrt(x.size) for x in (problem.bs, problem.ris))
    A_B, A_R = (torch.as_tensor(array[None], device=Y.device) for array in steering)
    noise = (noise / Y_unit.square()).clamp(min=least_noise(X.to(dtype), L)).expand(B)
    clear = (K * L / noise.detach() / _CLEAR_SNR - 1).clamp(_LEAST_CLEAR, 1)
    data = Data(in_units(Y, 1 / Y_unit), X, H_bar, phases, A_B, A_R, anchor(H_bar, phases, K), clear)
    alive = Y.any(2, True)
    if not (on_host(Y) and bool(alive.all())):
        data = data._replace(H_bar=H_bar * alive, alive=alive)
    return in_precision(data, dtype), Units(H_unit, U_unit, Y_unit), noise.to(dtype.to_real()), seen


def _fast_part(data: Data, state: State) -> Tensor:
    white = link.whiten(
        data, state.spectra, state.U, state.unknown.view(-1, 1, 1, 1) * state.covariance, state.noise
    )
    return white.fast_part(white.rotate(data.Y - data.H_bar @ data.reflected(state.U)))


def _restore(data: Data, units: Units, U: Tensor, D: Tensor) -> dict[str, Tensor]:
    return {"H_RB": in_units(data.H_bar + D, units.H_RB), "H_UR": in_units(U, units.H_UR)}


def _conclude(
    data: Data, units: Units, state: State, routine: Routine, samples: int
) -> tuple[dict[str, Gaussian], dict[str, Tensor]]:
    """Both channels with their variances, and the NMSE that those predict.

    Errors in U pull D's estimate along. Samples of the joint posterior measure by how much.
    """
    system, observed, D = linearise(data, state, state.covariance)
    H, U = data.H_bar + D, state.U
    _, U_errors = system.posterior(
        observed, U, Probes.of(data.Y, U.shape[2], U.shape[1], samples), routine.steps, routine.patient
    )
    H_errors = -system.white.fast_part(system.predict(U_errors))

    U_var = diagonal(state.covariance).mT.clamp(min=0)
    # The covariances took the other users as known; the samples tell what that left out.
    U_var = U_var * (abs2(U_errors).mean(0).sum(1) / diagonal(system.covariance).sum(-1))[:, None, :]
    own_var = system.white.fast_variance()
    H_var = own_var + abs2(H_errors).mean(0)

    # E|h dU + dH u|^2 per element and user: the two errors largely cancel in the cascade.
    H_power = abs2(H).sum(1)[:, :, None]
    crossed = 2 * ((H.conj() * H_errors).sum(2)[..., None] * U * U_errors.conj()).real
    moved = H_power * abs2(U_errors) + crossed + abs2(H_errors).sum(2)[..., None] * abs2(U)
    cascade_var = (moved.mean(0) + own_var.sum(1)[:, :, None] * (abs2(U) + U_var)).sum(1)

    implausible = mean_power(D) > IMPLAUSIBLE_FAST_POWER

    def share(error: Tensor, power: Tensor) -> Tensor:
        """An NMSE from the posterior; 1 where that posterior cannot be believed."""
        return torch.where(implausible.view(-1, *[1] * (error.ndim - 1)), 1, error / (error + power))

    predicted = {
        "H_RB": share(H_var.sum((1, 2)), H_power.sum((1, 2))),
        "H_UR": share(U_var.sum(1), abs2(U).sum(1)).mean(1),
        "cascade": share(cascade_var, (H_power * abs2(U)).sum(1)).mean(1),
    }
    means = _restore(data, units, U, D)
    variances = in_units(H_var, units.H_RB.square()), in_units(U_var, units.H_UR.square())
    return {name: Gaussian(means[name], var) for name, var in zip(means, variances, strict=True)}, predicted
