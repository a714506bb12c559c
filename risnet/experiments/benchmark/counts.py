"""What a layer asks of a GPU, which can be counted on any device: launches, and waits for the host."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from risnet.baselines import ConcatenatedLR, Oracle, Parafac, SimultaneousOMP
from risnet.channels.prior import PriorScenario
from risnet.channels.rician import RicianScenario
from risnet.channels.scenario import Scenario
from risnet.checks.scoring import problem_for
from risnet.core.devices import as_if_on_a_gpu
from risnet.core.trees import move
from risnet.estimators.base import Estimator
from risnet.estimators.joint.module import Joint
from risnet.estimators.message_passing.module import MessagePassing
from risnet.estimators.structured.module import Structured

# The host needs a value, or a size that depends on values; or it hands over data of its own.
_READS = {
    "_local_scalar_dense", "is_nonzero", "nonzero", "equal", "masked_select", "_unique2", "unique_dim",
    "unique_consecutive", "bincount", "_linalg_check_errors", "lift_fresh",
}  # fmt: skip
# These leave for the host without an operator.
_EXPORTS = {"tolist", "numpy", "cpu", "__array__"}
_FACTORISATIONS = {
    "_linalg_eigh": "eigh", "_linalg_svd": "svd", "linalg_qr": "qr", "linalg_pinv": "svd",
    "linalg_cholesky_ex": "cholesky", "linalg_lu_factor_ex": "lu", "_linalg_solve_ex": "lu",
}  # fmt: skip
_DEPTHS = (10, 20)

_SMALL = RicianScenario(M=16, K=4, T=48, inverse_noise_db=100)
_PHASES = replace(_SMALL, phases="random", give_H_bar=False)
_LARGE = replace(_PHASES, ris_shape=(9, 9))
# Each iterative estimator at a given, fixed depth, and what it is counted on. Mending could add starts.
CASES: dict[str, tuple[Callable[[int], Estimator], Scenario]] = {
    "algorithm1": (partial(MessagePassing, tol=0), _SMALL),
    "algorithm1, prior model": (partial(MessagePassing, tol=0), PriorScenario()),
    "unfolded": (partial(MessagePassing, tol=0, damping=0.25, learnable=True), _SMALL),
    "structured": (partial(Structured, tol=0), _SMALL),
    "structured, with phases": (partial(Structured, tol=0), replace(_SMALL, phases="random")),
    "rician_structured": (partial(Structured, tol=0, learnable=True, lean=True), _SMALL),
    "joint": (partial(Joint, tol=0, mend=False), _LARGE),
    "joint, on a small surface": (partial(Joint, tol=0, mend=False), _PHASES),
    "general": (lambda layers: Joint(layers + 1, 0, mend=False, closing=layers), _LARGE),
    "concatenated_lr, both stages": (partial(ConcatenatedLR, tol=0), _SMALL),
    "oracle": (partial(Oracle, tol=0), _SMALL),
    "parafac": (partial(Parafac, tol=0), _SMALL),
    "somp": (SimultaneousOMP, replace(_PHASES, inverse_noise_db=200)),
}


class Counts(NamedTuple):
    """Operators that are no views; waits for the host; and factorisations by kind."""

    operations: float
    reads: float
    factorisations: dict[str, float]


class _Operators(TorchDispatchMode):
    def __init__(self, tally: Counter[str]) -> None:
        super().__init__()
        self.tally = tally

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        by_mask = name in ("index", "index_put", "index_put_") and any(
            isinstance(x, Tensor) and x.dtype == torch.bool for x in args[1]
        )
        self.tally["operations"] += not (func.is_view or name == "_unsafe_view")
        self.tally["reads"] += name in _READS or by_mask
        if name in _FACTORISATIONS:
            self.tally[_FACTORISATIONS[name]] += 1
        return func(*args, **(kwargs or {}))


class _Exports(TorchFunctionMode):
    def __init__(self, tally: Counter[str]) -> None:
        super().__init__()
        self.tally = tally

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.tally["reads"] += getattr(func, "__name__", "") in _EXPORTS
        return func(*args, **(kwargs or {}))


def tally_of(work: Callable[[], Any]) -> Counter[str]:
    """The "operations", the "reads" and each kind of factorisation in `work`, on a GPU's code paths."""
    tally: Counter[str] = Counter()
    with torch.no_grad(), as_if_on_a_gpu(), _Exports(tally), _Operators(tally):
        work()
    return tally


def per_layer(name: str, device: torch.device) -> Counts:
    """The difference between two depths of one of the `CASES`, which leaves the set-up out."""
    (build, scenario), tallies = CASES[name], []
    for estimator in (build(depth).to(device) for depth in _DEPTHS):
        design = estimator.design(scenario.M, scenario.L, scenario.K, scenario.T)
        sample = move(scenario.sample(2, design=design), device, torch.complex64)
        tallies.append(tally_of(partial(estimator, problem_for(estimator, sample))))
    found = {key: count / (_DEPTHS[1] - _DEPTHS[0]) for key, count in (tallies[1] - tallies[0]).items()}
    return Counts(found.pop("operations"), found.pop("reads", 0), found)
