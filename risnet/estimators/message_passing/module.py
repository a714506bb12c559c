"""Algorithm 1 of Liu, Yuan and Zhang (2020) as an unrolled module."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from risnet.core.devices import on_host
from risnet.core.errors import InputError, check_count, check_flags, check_number
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.power import abs2
from risnet.core.problem import AnyProblem, Problem
from risnet.core.sampling import complex_normal
from risnet.core.trees import leaves, stack_layers, where
from risnet.estimators.base import Estimator, Progress, no_progress
from risnet.estimators.baselines.regression import Oracle
from risnet.estimators.message_passing import planes
from risnet.estimators.message_passing.execution import CUDA_GRAPHS, execute
from risnet.estimators.message_passing.learned import LearnedOffsets
from risnet.estimators.message_passing.loop import Outcome, Run, advance, choose_steps, unroll
from risnet.estimators.message_passing.scaling import (
    Normalised,
    PriorSettings,
    normalise,
    restore,
    restore_means,
    without_phases,
)
from risnet.estimators.message_passing.state import Model, Output, Steps, initial_state

# Entries of S, W, Z and Y in a chunk: what suits a core's share of the cache, and what fills a GPU.
_CPU_ENTRIES, _GPU_ENTRIES = 480_000, 16_000_000
# A last iterate has diverged if it leaves more than this share of Y, and twice what an earlier one left.
_POOR_FIT = 0.25
_ORACLE_LAYERS = 500


class MessagePassing(Estimator):
    """The message passing of Liu, Yuan and Zhang (2020), unrolled. Untrained, it is their Algorithm 1.

    Args:
        layers: the most iterations.
        tol: stop a draw once S and G change by less than this share in an iteration; 0 never stops.
        damping: "adaptive", or a constant step in (0, 1].
        restarts: random starts, of which each draw keeps the one with the lowest cost.
        seed: of the random starts, which all draws share.
        lambda_S, lambda_G, tau_S, tau_G: the priors. None takes the problem's, or else the paper's.
            For a physical problem the taus are relative to each link's power.
        learn_priors: refine the priors of each draw by EM.
        grid_ratio: oversampling of the angular grids of a physical problem (the paper's eta).
        learnable: give each layer learnable factors on its three damping steps.
        learn_gains: with `learnable`, also on the priors and eleven terms of the iteration.
        compile: run the layer under `torch.compile`. At a fixed depth, "cuda_graphs" also replays a
            GPU's launches in inference.
        chunk: draws iterated together. None suits the size and the device.
        kappa: the Rician factor of a physical problem, which gives H_RB's power from H_bar's. None is 9.
    """

    kind, casts_weights = "message_passing", True
    may_blow_up = True

    def __init__(
        self,
        layers: int = 2000,
        tol: float = 1e-4,
        damping: float | str = "adaptive",
        restarts: int = 1,
        seed: int = 0,
        lambda_S: float | None = None,
        lambda_G: float | None = None,
        tau_S: float | None = None,
        tau_G: float | None = None,
        learn_priors: bool = False,
        grid_ratio: float = 2.0,
        learnable: bool = False,
        learn_gains: bool = True,
        compile: bool | str = False,
        chunk: int | None = None,
        kappa: float | None = None,
    ) -> None:
        priors = PriorSettings(lambda_S, lambda_G, tau_S, tau_G, kappa)
        flags = {"learn_priors": learn_priors, "learnable": learnable, "learn_gains": learn_gains}
        super().__init__(
            layers=layers, tol=tol, damping=damping, restarts=restarts, seed=seed, grid_ratio=grid_ratio,
            **priors._asdict(), **flags,
        )  # fmt: skip
        check_flags(**flags)
        for name, value in priors._asdict().items():
            if value is not None:
                check_number(name, value, 0, *((1, "(]") if name.startswith("lambda") else (np.inf, "()")))
        if isinstance(damping, str) and damping != "adaptive":
            raise InputError(f"damping must be adaptive or a step in (0, 1], not {damping!r}")
        self.damping = damping if damping == "adaptive" else check_number("damping", damping, 0, 1, "(]")
        self.layers, self.tol = check_count("layers", layers), check_number("tol", tol)
        self.restarts, self.seed = check_count("restarts", restarts), check_count("seed", seed, least=0)
        self.grid_ratio = check_number("grid_ratio", grid_ratio, 1, 16, "[]")
        self.chunk = None if chunk is None else check_count("chunk", chunk)
        self.priors, self.learn_priors, self.fixed_depth = priors, learn_priors, self.tol == 0
        self.use_compile(compile)

        self.offsets = LearnedOffsets(self.layers, learn_gains) if learnable else None

    def use_compile(self, how: bool | str = True) -> None:
        if not isinstance(how, bool) and how != CUDA_GRAPHS:
            raise InputError(f"compile must be true or false, or {CUDA_GRAPHS}, not {how!r}")
        if how == CUDA_GRAPHS and not self.fixed_depth:
            raise InputError(f"compile={CUDA_GRAPHS} needs a fixed depth: set tol=0, or use compile=true")
        self.compiles = how

    def prepare_training(self) -> None:
        super().prepare_training()
        if self.offsets is not None:
            self.offsets.clips_draws = True

    def untrained(self) -> Estimator:
        return MessagePassing(layers=self.layers, tol=0)

    def as_oracle(self, layers: int) -> Estimator:
        return Oracle(min(layers, _ORACLE_LAYERS))

    def _entries(self, problem: AnyProblem) -> int:
        (M, T), K = problem.Y.shape[1:], problem.X.shape[1]
        if isinstance(problem, Problem):
            M_grid, L_grid = (math.prod(x.grid_shape(self.grid_ratio)) for x in (problem.bs, problem.ris))
        else:
            M_grid, L_grid = problem.A_B.shape[2], problem.R.shape[1]
        return (M_grid + M) * L_grid + M * (K + T)

    def work_bytes(self, problem: AnyProblem) -> float:
        return 28.0 * problem.Y.itemsize * self._entries(problem)

    def chunk_size(self, problem: AnyProblem) -> int:
        entries = self._entries(problem)
        if not on_host(problem.Y):
            return max(2, _GPU_ENTRIES // entries)
        return max(2, torch.get_num_threads() * _CPU_ENTRIES // entries)

    def prepare(self, problem: AnyProblem) -> tuple[Normalised, Model]:
        """The normalised problem, and the constants of its iteration."""
        if isinstance(problem, Problem):
            problem = without_phases(problem, "Algorithm 1")
        scaled = normalise(problem, self.priors, self.grid_ratio)
        X = planes.right_block(planes.split(scaled.X))
        model = Model(
            planes.split(scaled.Y), X, abs2(scaled.X).contiguous(), planes.split(scaled.H_0), scaled.bases,
            scaled.least_noise, scaled.noise_is_rough, self.learn_priors,
        )  # fmt: skip
        return scaled, model

    def start(self, scaled: Normalised, model: Model, restart: int = 0) -> Run:
        """A run from a draw of S's prior. The draw depends on the seed and the sizes alone."""
        shape = model.bases.A_B_power.shape[2], model.H_0.shape[3]
        rng = np.random.default_rng([self.seed, restart])
        slab = planes.split(torch.from_numpy(complex_normal(rng, 1, *shape))).to(model.Y)
        uniform = torch.from_numpy(rng.random((1, shape[0], 1, shape[1]))).to(model.Y)
        s = slab * scaled.prior_S.tau.sqrt() * (uniform < scaled.prior_S.log_odds.sigmoid())
        return Run.start(initial_state(model, s, scaled.noise, scaled.prior_S, scaled.prior_G), self.damping)

    def damping_steps(self, problem: AnyProblem) -> dict[str, list[float]]:
        taken = []

        def noting(model: Model, run: Run, tol: Tensor, offsets: Tensor | None) -> Run:
            taken.append([float(step.mean()) for step in choose_steps(run, offsets)[0]])
            return advance(model, run, tol, offsets)

        scaled, model = self.prepare(problem)
        offsets = None if self.offsets is None else self.offsets(scaled)
        unroll(noting, model, self.start(scaled, model), self.layers, 0, offsets, None, no_progress)
        return dict(zip(Steps._fields, map(list, zip(*taken, strict=True)), strict=True))

    def solve(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        scaled, model = self.prepare(problem)
        offsets = None if self.offsets is None else self.offsets(scaled)
        with_gradients = torch.is_grad_enabled() and any(
            x.requires_grad for x in leaves({"model": model, "offsets": offsets, "scaled": scaled})
        )

        layers: list[dict[str, Tensor]] = []

        def watch(output: Output) -> None:
            layers.append(restore_means(problem, scaled, planes.join(output.s), planes.join(output.g)))

        def report(draws: float) -> None:
            progress(draws / self.restarts)

        kept: tuple[Estimate, Tensor] | None = None
        for restart in range(self.restarts):
            run = self.start(scaled, model, restart)
            loop = partial(
                unroll, model=model, run=run, layers=self.layers, tol=self.tol, offsets=offsets,
                watch=watch if history else None, progress=report,
            )  # fmt: skip
            outcome = execute(self.compiles, on_host(model.Y), with_gradients, loop)
            estimate, cost = _conclude(problem, scaled, model, outcome)
            if history:
                estimate = estimate._replace(history=stack_layers(layers))
                layers.clear()
            if kept is not None:
                estimate, cost = where(cost < kept[1], estimate, kept[0]), cost.minimum(kept[1])
            kept = estimate, cost
        assert kept is not None
        return kept[0]


@torch.no_grad()
def _unexplained(model: Model, output: Output) -> Tensor:
    """(B,) the share of Y's energy that an iterate leaves unexplained."""
    W = model.H_0 + model.bases.apply(output.s)
    residual = model.Y - planes.times(planes.times(W, planes.right_block(output.g)), model.X)
    return planes.total(residual.square()) / planes.total(model.Y.square())


def _conclude(
    problem: AnyProblem, scaled: Normalised, model: Model, outcome: Outcome
) -> tuple[Estimate, Tensor]:
    """The estimate in the problem's units, and its cost (B,)."""
    last, best, status, noise = outcome
    left = _unexplained(model, last)
    hopeless = (left > _POOR_FIT) & (left > 2 * _unexplained(model, best).clamp(max=1))
    diverged = status.diverged | hopeless
    s, v_s, g, v_g = where(diverged, best, last)
    S, G = Gaussian(planes.join(s), v_s[:, :, 0]), Gaussian(planes.join(g), v_g[:, :, 0])
    estimate = Estimate(
        restore(problem, scaled, S, G),
        converged=status.converged & ~diverged,
        iterations=status.iterations,
        diverged=diverged,
        noise_var=noise.flatten() * scaled.Y_unit.square(),
    )
    return estimate, torch.where(diverged, torch.inf, status.cost)
