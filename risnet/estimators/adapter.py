"""A plain `nn.Module` as an `Estimator`. Nothing else asks what a module has."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from risnet.core.errors import InputError
from risnet.core.estimate import Estimate
from risnet.core.problem import AnyProblem, Design
from risnet.estimators.base import Estimator, Progress

# For each part that is being evaluated: its own mode, and by how many calls. Threads may share a module.
_HELD: dict[nn.Module, tuple[bool, int]] = {}
_HOLDING = threading.Lock()


class _Adapted(Estimator):
    """It takes all draws in one call, and lends whichever of an estimator's attributes it has."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__(**getattr(module, "settings", {}))
        self.module = module
        for flag in ("oracle", "ambiguous_scale", "fixed_depth", "wideband", "casts_weights"):
            setattr(self, flag, getattr(module, flag, False) is True)

    def check(self, problem: AnyProblem) -> None:
        """The module decides what it takes."""

    def chunk_size(self, problem: AnyProblem) -> int:
        return len(problem.Y)

    def design(self, M: int, L: int, K: int, T: int) -> Design | None:
        own = getattr(self.module, "design", None)
        return None if own is None else own(M, L, K, T)

    def _get_name(self) -> str:
        return type(self.module).__name__

    def _exact_products(self, Y: Tensor) -> AbstractContextManager[torch.dtype]:
        """Autocast and TF32 are the module's own affair."""
        return nullcontext(Y.dtype)

    def solve(self, problem: AnyProblem, history: bool, progress: Progress) -> Estimate:
        return self.module(problem)


def uncompiled(module: nn.Module) -> nn.Module:
    """What `torch.compile` has wrapped, or else `module`."""
    return getattr(module, "_orig_mod", module)


def as_estimator(module: Any, name: str = "the estimator") -> Estimator:
    """`module` itself if it is an `Estimator`, and else a wrapper. `name` is for the refusal."""
    if not isinstance(module, nn.Module):
        raise InputError(f"{name} must be an nn.Module, not {type(module).__name__}")
    inner = uncompiled(module)
    return inner if isinstance(inner, Estimator) else _Adapted(module)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """A block without gradients and in eval mode. Each of the module's parts then has its own mode back."""
    with _HOLDING:
        for part in (parts := [*module.modules()]):
            mode, calls = _HELD.get(part, (part.training, 0))
            _HELD[part], part.training = (mode, calls + 1), False
    try:
        with torch.no_grad():
            yield
    finally:
        with _HOLDING:
            for part in parts:
                mode, calls = _HELD.pop(part)
                if calls > 1:
                    _HELD[part] = mode, calls - 1
                else:
                    part.training = mode
