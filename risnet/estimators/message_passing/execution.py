"""Ways to execute a layer: compiled, recomputed in the backward pass, or committed row by row.

All of them run the same `propose`, and give what `advance` gives.
"""

import functools
import logging
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from risnet.core.trees import Tree, map_tensors
from risnet.estimators.message_passing.loop import Advance, Proposal, Run, advance, propose
from risnet.estimators.message_passing.state import Model

CUDA_GRAPHS = "cuda_graphs"
# A sweep compiles one graph per problem size, more than Dynamo's default of 8.
_MAX_GRAPHS = 256
# Compiling uses private settings of Dynamo and Inductor, which 2.6 lacks. Releases between are untried.
OLDEST_COMPILER = "2.13"


@contextmanager
def _compiling() -> Iterator[None]:
    """The settings under which a layer may compile. They belong to the process, and are put back."""

    def is_news(record: logging.LogRecord) -> bool:
        return "c-shim" not in str(record.msg)

    with warnings.catch_warnings(), ExitStack() as stack:
        from torch._dynamo import config as dynamo
        from torch._functorch import config as autograd

        # The FFTs of large arrays are complex, and are meant to run outside the generated code.
        warnings.filterwarnings("ignore", "Torchinductor does not support code generation for complex")
        (logger := logging.getLogger("torch._inductor.ir")).addFilter(is_news)
        stack.callback(logger.removeFilter, is_news)
        limit = max(dynamo.recompile_limit, _MAX_GRAPHS)
        stack.enter_context(dynamo.patch(recompile_limit=limit, enable_cpp_symbolic_shape_guards=True))
        # Left to the backward pass, its compiling could neither have these settings nor fall back.
        stack.enter_context(autograd.patch(force_non_lazy_backward_lowering=True))
        yield


class Compiled:
    """`function` as one graph per problem size, and `replayed` as a CUDA graph. It falls back to eager."""

    def __init__(self, function: Callable[..., Any], replayed: bool = False) -> None:
        self.function, self.replayed, self.available = function, replayed, True
        # On a CPU a chunk is small, and launching its kernels from Python would be a tenth of the time.
        options: dict[str, Any] = {
            "size_asserts": False,
            "inplace_buffers": False,
            "cpp_wrapper": function is propose,
            "triton.cudagraphs": replayed,
        }
        self._graph = torch.compile(function, fullgraph=True, dynamic=False, options=options)
        self._marked: Callable[[], Tensor | None] = lambda: None

    def __call__(self, model: Model, run: Run, tol: Tensor, offsets: Tensor | None) -> Any:
        if self.available and (model.Y.shape[0] > 1 or self.replayed):
            # Inference drops finished draws, so its graph takes any number. Outputs inherit the mark.
            if self._marked() is not model.Y and not torch.is_grad_enabled() and not self.replayed:
                map_tensors(_mark_draws, {"model": model, "run": run, "offsets": offsets})
                self._marked = weakref.ref(model.Y)
            try:
                return self._graph(model, run, tol, offsets)
            except (
                torch._dynamo.exc.TorchDynamoException,
                torch._dynamo.exc.FailOnRecompileLimitHit,
            ) as error:
                cause = getattr(error, "inner_exception", error)
                if isinstance(cause, torch.OutOfMemoryError):  # A smaller chunk may well compile.
                    raise cause from None
                reason = str(cause).strip().partition("\n")[0] or type(cause).__name__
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
    # The old output is done with, so either it or the best iterate can take the other's few rows.
    if 2 * int(improved.sum()) > len(improved):
        return proposed._replace(state=state, best=_overwrite(~improved, run.best, run.state.output))
    return proposed._replace(state=state, best=_overwrite(improved, run.state.output, run.best))


def _for_inference(compile: bool | str, on_cpu: bool) -> Compiled:
    return compiled(propose, False) if on_cpu else compiled(advance, compile == CUDA_GRAPHS)


def executor(compile: bool | str, on_cpu: bool, with_gradients: bool) -> Advance:
    """The best way to run `advance` in this situation."""
    if with_gradients:
        return compiled(advance, False) if compile else _recomputed
    if on_cpu:
        return functools.partial(_commit_by_rows, _for_inference(compile, on_cpu) if compile else propose)
    return _for_inference(compile, on_cpu) if compile else advance


def execute(compile: bool | str, on_cpu: bool, with_gradients: bool, loop: Callable[[Advance], Tree]) -> Tree:
    """What `loop` returns when it is handed the `executor`."""
    if compile and torch.__version__ < OLDEST_COMPILER:
        warnings.warn(f"compile needs PyTorch {OLDEST_COMPILER}, so risnet runs in eager mode", stacklevel=2)
        compile = False
    with torch.set_grad_enabled(with_gradients), _compiling() if compile else nullcontext():
        step = executor(compile, on_cpu, with_gradients)
        if not (isinstance(step, Compiled) and step.replayed):
            return loop(step)
        # The layers of one step hand their outputs on in place, and the next step overwrites them all.
        torch.compiler.cudagraph_mark_step_begin()
        return map_tensors(torch.clone, loop(step))


def compiler_works(on_cpu: bool) -> bool:
    """False once compiling for inference has failed."""
    return torch.__version__ >= OLDEST_COMPILER and _for_inference(True, on_cpu).available
