"""The floor: one iteration's matrix products, with nothing between them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from risnet.core.problem import AnyProblem
from risnet.estimators.message_passing.loop import advance
from risnet.estimators.message_passing.module import MessagePassing

_PRODUCTS = {torch.ops.aten.mm.default: torch.mm, torch.ops.aten.bmm.default: torch.bmm}
_ONEDNN = "mkldnn._linear_pointwise"


class Recorder(TorchDispatchMode):
    """Notes the matrix products inside it, so that they can be repeated into ready buffers.

    With `once_each`, products of the same shapes share their operands, which bounds the memory.
    """

    def __init__(self, once_each: bool = False) -> None:
        super().__init__()
        self.once_each = once_each
        self._kinds: dict[Any, Callable[[], Tensor]] = {}
        self._order: list[Any] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in _PRODUCTS or str(func).startswith(_ONEDNN):
            key = (
                tuple((x.shape, x.stride(), x.dtype) for x in args[:2])
                if self.once_each
                else len(self._order)
            )
            if key not in self._kinds:
                self._kinds[key] = (
                    partial(_PRODUCTS[func], *args, out=torch.empty_like(result))
                    if func in _PRODUCTS
                    else partial(func, *args)
                )
            self._order.append(key)
        return result

    def repeat(self) -> None:
        for key in self._order:
            self._kinds[key]()


def products_alone(problem: AnyProblem) -> Callable[[], None]:
    """A function that repeats the products of a real iteration on `problem`, into ready buffers.

    They are recorded from the layer itself, so the floor drops whenever the layer saves a product.
    Where the estimator takes an FFT, the floor has the matrix product that it replaces.
    """
    estimator = MessagePassing()
    scaled, model = estimator.prepare(problem)
    if scaled.grids is not None:
        model = model._replace(bases=scaled.grids.bases(fft=False))
    run, tol = estimator.start(scaled, model), model.Y.new_zeros(())
    for _ in range(3):
        run = advance(model, run, tol, None)
    with Recorder() as recorder:
        advance(model, run, tol, None)
    return recorder.repeat
