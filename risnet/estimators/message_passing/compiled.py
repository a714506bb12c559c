"""`advance` under `torch.compile`, or with its activations recomputed when it is trained eagerly."""

import functools
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from risnet.estimators.message_passing.layer import Model
from risnet.estimators.message_passing.loop import Advance, Run, advance
from risnet.problem import map_tensors

# A sweep compiles one graph per problem size, more than Dynamo's default of 8.
_MAX_GRAPHS = 256
_OPTIONS: dict[str, Any] = {"size_asserts": False}


def recomputed(model: Model, run: Run, tol: Tensor, offsets: Tensor | None) -> Run:
    """`advance`, keeping only its inputs for the backward pass."""
    return checkpoint(advance, model, run, tol, offsets, use_reentrant=False, preserve_rng_state=False)


class Compiled:
    """One graph per problem size, for any number of draws. Falls back to eager, with a warning."""

    def __init__(self) -> None:
        self.graph: Advance | None = torch.compile(advance, fullgraph=True, dynamic=False, options=_OPTIONS)
        warnings.filterwarnings(
            "ignore", "Torchinductor does not support code generation for complex"
        )  # The FFTs.
        self.marked: Callable[[], Tensor | None] = lambda: None

    @property
    def available(self) -> bool:
        return self.graph is not None

    def __call__(self, model: Model, run: Run, tol: Tensor, offsets: Tensor | None) -> Run:
        if self.graph is None or model.Y.shape[0] == 1:
            return advance(model, run, tol, offsets)
        if self.marked() is not model.Y:  # A graph's outputs carry the marks of its inputs.
            map_tensors(_mark_draws, {"model": model, "run": run, "offsets": offsets})
            self.marked = weakref.ref(model.Y)
        try:
            with torch._dynamo.config.patch(cache_size_limit=_MAX_GRAPHS):
                return self.graph(model, run, tol, offsets)
        except torch._dynamo.exc.BackendCompilerFailed as error:
            reason = str(error.inner_exception).strip().partition("\n")[0]
            warnings.warn(f"torch.compile failed, so risnet runs in eager mode: {reason}", stacklevel=2)
            self.graph = None
            return advance(model, run, tol, offsets)


def _mark_draws(x: Tensor) -> Tensor:
    if x.shape[0] > 1 and not torch.is_grad_enabled():
        torch._dynamo.maybe_mark_dynamic(x, 0)
    return x


@functools.cache
def compiled() -> Compiled:
    """The process's one compiled `advance`."""
    return Compiled()
