"""The floor: one iteration's matrix products, with nothing between them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from risnet.core.problem import AnyProblem
from risnet.estimators.message_passing.loop import advance
from risnet.estimators.message_passing.module import MessagePassing

_PRODUCTS = {torch.ops.aten.mm.default: torch.mm, torch.ops.aten.bmm.default: torch.bmm}


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.products: list[tuple[Callable[..., Tensor], tuple[Tensor, ...], Tensor]] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in _PRODUCTS:
            self.products.append((_PRODUCTS[func], args, torch.empty_like(result)))
        return result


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
    with _Recorder() as recorder:
        advance(model, run, tol, None)

    def repeat() -> None:
        for product, operands, out in recorder.products:
            product(*operands, out=out)

    return repeat
