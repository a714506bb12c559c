"""The contract of every estimator, and the loop over chunks of draws that they share."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from risnet.core import devices
from risnet.core.cascade import with_factors
from risnet.core.errors import InputError, ResultWarning
from risnet.core.estimate import Estimate
from risnet.core.limits import check_size
from risnet.core.problem import (
    AnyProblem,
    Design,
    Problem,
    band_of,
    known_link,
    lacks_link,
    sizes_of,
    subcarriers_in,
)
from risnet.core.trees import (
    Tree,
    chunk_by_chunk,
    chunks,
    concatenate,
    in_precision,
    map_tensors,
    move,
    select,
)
from risnet.estimators.domain import Domain
from risnet.estimators.each_subcarrier import over_band, sounded

Progress = Callable[[float], Any]
# Of a GPU's free memory, a chunk is planned to take this much. The allocator wastes some.
_SHARE_OF_MEMORY = 0.5
# Subcarriers that are taken alone are handed over about so many at a time, in whole draws.
_SUBCARRIERS = 1024
# Every estimator class that has been imported, by its `kind`.
KINDS: dict[str, type["Estimator"]] = {}


def no_progress(draws: float) -> None:
    """The progress callback that ignores its news."""


class Estimator(nn.Module):
    """Maps a problem to an estimate, a chunk of draws at a time, on the device of the problem.

    A subclass implements `solve`, and passes its own arguments on to this constructor as plain values.
    If it has parameters it can be trained, and a checkpoint rebuilds it as `type(self)(**settings)`.

    Attributes:
        kind: names the class in checkpoints. It is `module.Class` unless the class sets it.
        oracle: it is meant to be handed the true H_RB in place of H_bar, and is labelled so.
        ambiguous_scale: it finds each RIS element's two channels only up to a common factor.
        fixed_depth: it runs a set number of layers, so `converged` says little.
        may_blow_up: its layers can become unstable, so at a fixed depth training watches their history.
        wideband: `solve` takes wideband problems too. If not, it is given each subcarrier as a draw.
        casts_weights: `solve` casts its weights to the problem's precision. If not, a module with layers
            from `torch.nn` is given the problem in theirs.
        chunk: draws solved together. None leaves that to `chunk_size` and the free memory.
        settings: the constructor's arguments, for results and checkpoints.
        trained_on: what the weights were fitted to, if they come from a checkpoint.
    """

    kind: ClassVar[str]
    oracle: bool = False
    ambiguous_scale: bool = False
    fixed_depth: bool = False
    may_blow_up: bool = False
    wideband: bool = False
    casts_weights: bool = False
    chunk: int | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind = vars(cls).get("kind", f"{cls.__module__}.{cls.__qualname__}")
        KINDS[cls.kind] = cls

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings
        self.trained_on: Domain | None = None

    def forward(
        self, problem: AnyProblem, history: bool = False, progress: Progress = no_progress
    ) -> Estimate:
        """Estimate the channels of every draw.

        Args:
            problem: from `make_problem`, `load_problem` or a scenario.
            history: also return each layer's means, if the estimator has layers.
            progress: called with the number of draws, possibly fractional, done since the last call.

        Inside a module under `torch.compile` it runs eagerly, as one graph break: its loops read their data.
        """
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._whole)(problem, history, progress)
        return self._whole(problem, history, progress)

    def _whole(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        parts = self.by_chunks(problem, history, progress)
        first = next(parts)
        draws, done = len(problem.Y), len(first.converged) if first.converged.ndim else len(problem.Y)
        if done >= draws:
            return first
        if any(mean.requires_grad for mean in first.means.values()):
            return concatenate([first, *parts])
        # Filling the result in place holds one copy of it, where concatenation holds two.
        whole, done = map_tensors(lambda x: x.new_empty(draws, *x.shape[1:]), first), 0
        for part in itertools.chain([first], parts):
            map_tensors(lambda out, x, done=done: out[done : done + len(x)].copy_(x), whole, part)
            done += len(part.converged)
        return whole

    def by_chunks(
        self, problem: AnyProblem, history: bool = False, progress: Progress = no_progress
    ) -> Iterator[Estimate]:
        """What `forward` returns, a chunk of draws at a time."""
        band = band_of(problem)
        if (
            not isinstance(problem, AnyProblem)
            or not torch.is_tensor(problem.Y)
            or problem.Y.ndim != 3 + bool(band)
        ):
            raise InputError("an estimator takes a batched problem: build one with risnet.make_problem")
        whole = self.wideband or band is None
        parts = (self._by_draws if whole else self._by_subcarriers)(problem, history, progress)
        yield from (part if band is None else part._replace(subcarriers=band) for part in parts)

    def _by_subcarriers(self, problem: AnyProblem, history: bool, progress: Progress) -> Iterator[Estimate]:
        assert isinstance(problem, Problem)
        self.check(sounded(select(problem, slice(1)))[0])
        message = "this estimator takes each subcarrier alone. estimator=joint uses the whole band"
        warnings.warn(message, ResultWarning, 7)
        F = subcarriers_in(problem)
        for part in chunks(problem, max(1, _SUBCARRIERS // F)):
            flat, index = sounded(part)
            found = concatenate([*self._by_draws(flat, history, lambda done: progress(done / F))])
            yield over_band(found, index, part)

    def _by_draws(self, problem: AnyProblem, history: bool, progress: Progress) -> Iterator[Estimate]:
        self.check(problem)
        sizes = ", ".join(f"{name} = {size}" for name, size in sizes_of(problem)._asdict().items())
        sizes += f", F = {subcarriers_in(problem)}" * (band_of(problem) is not None)
        remedy = "use smaller sizes" + " or estimator=joint" * (self.kind != "joint")
        check_size(
            f"one draw of {type(self).__name__} with {sizes}",
            self.work_bytes(problem),
            remedy,
            problem.Y.device,
        )
        fitting = _SHARE_OF_MEMORY * devices.free_bytes(problem.Y.device) / max(self.work_bytes(problem), 1)
        if (size := self.chunk or self.chunk_size(problem)) > fitting and self.chunk is None:
            size = 2 ** int(math.log2(max(fitting, 1)))  # Few sizes, since a CUDA graph serves only one.
        domain = self.trained_on

        def solved(part: AnyProblem) -> Estimate:
            nonlocal domain
            estimate = self._solve_exactly(part, history, progress)
            if domain is not None and (departures := domain.departures(part, estimate.noise_var)):
                message = f"these weights are used far from their training data: {'; '.join(departures)}"
                advice, domain = "Train on your scenario, or use an untrained estimator", None
                warnings.warn(f"{message}. {advice}", ResultWarning, 8)
            return estimate

        yield from chunk_by_chunk(solved, problem, size)

    def _solve_exactly(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        with self._exact_products(problem.Y) as dtype:
            own = self._precision_of_weights()
            given = move(problem, dtype=dtype) if own is None else in_precision(problem, own)
            estimate = self.solve(given, history, progress)
        if not isinstance(estimate, Estimate):
            raise InputError(
                f"{self._get_name()} must return a risnet.Estimate, not {type(estimate).__name__}"
            )
        estimate = estimate if given.Y.dtype == problem.Y.dtype else estimate.in_precision(problem.Y.dtype)
        return map_tensors(Tensor.resolve_conj, with_factors(estimate, problem))

    def _exact_products(self, Y: Tensor) -> AbstractContextManager[torch.dtype]:
        return devices.exact_products(Y)

    def _precision_of_weights(self) -> torch.dtype | None:
        """The complex type that its layers from `torch.nn` need, if all its state has one precision.

        Bare parameters, such as steps, go with either precision, and must not cost a problem its own.
        """
        stock = (x for x in self.modules() if type(x).__module__.startswith("torch.nn."))
        if self.casts_weights or not any(hasattr(x, "reset_parameters") for x in stock):
            return None
        state = itertools.chain(self.parameters(), self.buffers())
        kinds = {x.dtype.to_real() for x in state if x.is_floating_point() or x.is_complex()}
        return kinds.pop().to_complex() if kinds in ({torch.float32}, {torch.float64}) else None

    def solve(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        """The estimate of one chunk of draws. `history` and `progress`, as in `forward`, may be ignored."""
        raise NotImplementedError

    def check(self, problem: AnyProblem) -> None:
        """Raise `InputError`, with the remedy, if this estimator cannot take `problem`.

        Unless a subclass says otherwise, it needs H_bar.
        """
        known_link(problem, type(self).__name__)

    def suits(self, problem: AnyProblem) -> Tensor | bool:
        """Whether its error bars can hold on `problem`; one answer, or (B,). If not, no draw is trusted."""
        return True

    def work_bytes(self, problem: AnyProblem) -> float:
        """About how much memory one draw takes, so that too large a problem is refused before any work."""
        return 0

    def chunk_size(self, problem: AnyProblem) -> int:
        """How many draws of `problem` to solve together, if memory allows."""
        return 32

    def cascade_only(self, problem: AnyProblem) -> bool:
        """Whether its H_RB and H_UR of `problem` mean nothing apart, so that only the cascade is scored."""
        return lacks_link(problem)

    def design(self, M: int, L: int, K: int, T: int) -> Design | None:
        """The pilots and RIS patterns that it needs for T slots. None takes any."""
        return None

    def use_compile(self, how: bool | str = True) -> None:
        """Run under `torch.compile` from now on, as `MessagePassing` does with `compile=how`."""
        raise InputError(f"compile applies to message passing, and not to {type(self).__name__}")

    def prepare_training(self) -> None:
        """Called once, before the first step of training."""
        self.trained_on = None
        self.requires_grad_().train()

    def untrained(self) -> "Estimator":
        """What training compares the weights with: by default, a new module with the same settings."""
        return type(self)(**self.settings)

    def as_oracle(self, layers: int) -> "Estimator | None":
        """Its counterpart that is given the true H_RB and runs at most `layers`, if it has one."""
        return None

    def damping_steps(self, problem: AnyProblem) -> dict[str, list[float]]:
        """Each layer's damping step by stage, averaged over the draws, for training to plot."""
        return {}


def physical(problem: AnyProblem, estimator: str) -> Problem:
    """Refuse the angular form on behalf of an estimator that needs the array geometry."""
    if not isinstance(problem, Problem):
        raise InputError(f"{estimator} needs a physical problem (with ris_shape), not the angular form")
    return problem


def narrowband(problem: AnyProblem, user: str) -> Problem:
    """Refuse the angular and the wideband form on behalf of `user`."""
    if band_of(problem) is not None:
        raise InputError(f"{user} takes narrowband blocks, and these have subcarriers: use `risnet estimate`")
    return physical(problem, user)


def advanced(layer: Callable[[Any, Tree], Tree], fixed: Any, state: Tree, running: Tensor | None) -> Tree:
    """`layer(fixed, state)` for the draws that are `running` (B,), and `state` itself if none is.

    That reads the device. None runs all draws, and reads nothing.
    """
    if running is None or len(kept := running.nonzero()[:, 0]) == len(running):
        return layer(fixed, state)
    if len(kept) == 0:
        return state

    def entries(x: Tensor) -> Tensor:
        """Those of the running draws. A tensor may hold several for each draw, one after the other."""
        each = len(x) // len(running)
        return kept if each == 1 else (each * kept[:, None] + torch.arange(each, device=x.device)).flatten()

    part = layer(
        *(map_tensors(lambda x: x if len(x) == 1 else x[entries(x)], tree) for tree in (fixed, state))
    )
    return map_tensors(lambda x, new: x.index_copy(0, entries(x), new), state, part)
