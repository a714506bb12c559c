"""Ways to execute a layer: compiled, recomputed in the backward pass, or committed row by row.

All of them run the same `propose`, and give what `advance` gives.
"""

import functools
import logging
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from risnet.core.trees import Tree, map_tensors
from risnet.estimators.message_passing.loop import Advance, Proposal, Run, advance, propose
from risnet.estimators.message_passing.state import Model

# A sweep compiles one graph per problem size, more than Dynamo's default of 8.
_MAX_GRAPHS = 256


class Compiled:
    """`function` as one graph per problem size. Falls back to eager, with a warning."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.available = function, True
        # On a CPU a chunk is small, and launching its kernels from Python would be a tenth of the time.
        options: dict[str, Any] = {
            "size_asserts": False,
            "inplace_buffers": False,
            "cpp_wrapper": function is propose,
        }
        self._graph = torch.compile(function, fullgraph=True, dynamic=False, options=options)
        self._marked: Callable[[], Tensor | None] = lambda: None
        torch._dynamo.config.cache_size_limit = max(torch._dynamo.config.cache_size_limit, _MAX_GRAPHS)
        torch._dynamo.config.enable_cpp_symbolic_shape_guards = True
        # The FFTs of large arrays are complex, and are meant to run outside the generated code.
        logging.getLogger("torch._inductor.ir").addFilter(lambda record: "c-shim" not in str(record.msg))
        warnings.filterwarnings("ignore", "Torchinductor does not support code generation for complex")

    def __call__(self, model: Model, run: Run, tol: Tensor, offsets: Tensor | None) -> Any:
        if self.available and model.Y.shape[0] > 1:
            # Inference drops finished draws, so its graph takes any number. Outputs inherit the mark.
            if self._marked() is not model.Y and not torch.is_grad_enabled():
                map_tensors(_mark_draws, {"model": model, "run": run, "offsets": offsets})
                self._marked = weakref.ref(model.Y)
            try:
                return self._graph(model, run, tol, offsets)
            except torch._dynamo.exc.BackendCompilerFailed as error:
                reason = str(error.inner_exception).strip().partition("\n")[0]
                warnings.warn(f"torch.compile failed, so risnet runs in eager mode: {reason}", stacklevel=2)
                self.available = False
        return self.function(model, run, tol, offsets)


def _mark_draws(x: Tensor) -> Tensor:
    if x.shape[0] > 1:
        torch._dynamo.maybe_mark_dynamic(x, 0)
    return x


compiled = functools.cache(Compiled)


def _recomputed(model: Model, run: Run, tol: Tensor, offsets: Tensor | None) -> Run:
    return checkpoint(advance, model, run, tol, offsets, use_reentrant=False, preserve_rng_state=False)


def _overwrite(rows: Tensor, source: Tree, target: Tree) -> Tree:
    """`where(rows, source, target)`, in place on `target`, touching those rows alone."""
    index = rows.nonzero()[:, 0]
    if len(index) in (0, len(rows)):
        return source if len(index) else target
    return map_tensors(lambda new, old: old.index_copy_(0, index, new.index_select(0, index)), source, target)


def _commit_by_rows(
    proposing: Callable[..., Proposal], model: Model, run: Run, tol: Tensor, offsets: Tensor | None
) -> Run:
    """Most proposals pass, so on a CPU, where reading a mask is free, this saves a pass over the state."""
    proposed, accepted, improved = proposing(model, run, tol, offsets)
    if not bool(accepted.any()):  # The old output lives on, so the best iterate needs its own copy.
        best = _overwrite(improved, map_tensors(torch.clone, run.state.output), run.best)
        return proposed._replace(state=run.state, best=best)
    state = _overwrite(~accepted, run.state, proposed.state)
    return proposed._replace(state=state, best=_overwrite(improved, run.state.output, run.best))


def executor(compile: bool, on_cpu: bool, with_gradients: bool) -> Advance:
    """The best way to run `advance` in this situation."""
    if on_cpu and not with_gradients:
        return functools.partial(_commit_by_rows, compiled(propose) if compile else propose)
    if compile:
        return compiled(advance)
    return _recomputed if with_gradients else advance


def compiler_works(on_cpu: bool) -> bool:
    """False once compiling for inference has failed."""
    return compiled(propose if on_cpu else advance).available
