"""What an estimator is given, and what it returns.

Every tensor has a leading axis of draws, of length B, or 1 where all draws share it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor


class Problem(NamedTuple):
    """The physical form: Y = H_RB (phases * (H_UR X)) + N. `make_problem` builds and checks one.

    Attributes:
        Y: (B, M, T) received pilots, without the direct path.
        X: (B|1, K, T) transmitted pilots.
        H_bar: (B|1, M, L) known part of H_RB, Rician weight included.
        ris_shape: (L1, L2); L1 runs fastest in the element index.
        noise_var: (B|1,) or None if unknown.
        phases: (B|1, L, T) reflection coefficients, or None for all ones.
    """

    Y: Tensor
    X: Tensor
    H_bar: Tensor
    ris_shape: tuple[int, int]
    noise_var: Tensor | None = None
    phases: Tensor | None = None


class AngularProblem(NamedTuple):
    """The angular form: Y = (H_0 + A_B S R) G X + N.

    Attributes:
        Y: (B, M, T).  X: (B|1, K, T).  H_0: (B|1, M, L').  A_B: (B|1, M, M').  R: (B|1, L', L').
        noise_var, lambda_S, lambda_G, tau_S, tau_G: (B|1,) or None if unknown.
    """

    Y: Tensor
    X: Tensor
    H_0: Tensor
    A_B: Tensor
    R: Tensor
    noise_var: Tensor | None = None
    lambda_S: Tensor | None = None
    lambda_G: Tensor | None = None
    tau_S: Tensor | None = None
    tau_G: Tensor | None = None


AnyProblem = Problem | AngularProblem


class Sample(NamedTuple):
    """A problem and, for scoring only, those of its true channels that are known, by name."""

    problem: AnyProblem
    truth: dict[str, Tensor]


class Gaussian(NamedTuple):
    """A posterior mean (complex) and the variance of each of its entries (real, same shape)."""

    mean: Tensor
    var: Tensor


class Estimate(NamedTuple):
    """An estimator's answer, in the units of the problem.

    Attributes:
        channels: H_RB (B, M, L) and H_UR (B, L, K), or S (B, M', L') and G (B, L', K).
        converged: (B,) whether the stopping rule was met.
        iterations: (B,) layers run.
        diverged: (B,) whether the iteration blew up, so that an earlier iterate is returned.
        noise_var: (B,) the noise variance that was given or estimated.
        predicted_nmse: (B,) per channel, linear, from estimators with calibrated error bars.
        history: the means after each layer, (B, layers, ...) per channel, if asked for.
    """

    channels: dict[str, Gaussian]
    converged: Tensor
    iterations: Tensor
    diverged: Tensor | None = None
    noise_var: Tensor | None = None
    predicted_nmse: dict[str, Tensor] | None = None
    history: dict[str, Tensor] | None = None

    @property
    def means(self) -> dict[str, Tensor]:
        return {name: channel.mean for name, channel in self.channels.items()}

    @property
    def H_RB(self) -> Gaussian:
        return self.channels["H_RB"]

    @property
    def H_UR(self) -> Gaussian:
        return self.channels["H_UR"]

    @property
    def S(self) -> Gaussian:
        return self.channels["S"]

    @property
    def G(self) -> Gaussian:
        return self.channels["G"]


Tree = TypeVar("Tree")


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the matching tensors of nested named tuples and dicts; keep other leaves."""
    node: Any = tree
    rest: tuple[Any, ...] = others
    if isinstance(node, Tensor):
        node = function(node, *rest)
    elif isinstance(node, dict):
        node = {key: map_tensors(function, node[key], *(other[key] for other in rest)) for key in node}
    elif hasattr(node, "_fields"):
        node = type(node)(*[map_tensors(function, *fields) for fields in zip(node, *rest, strict=True)])
    return node


def leaves(tree: Any) -> list[Tensor]:
    """All tensors of a tree."""
    found: list[Tensor] = []

    def note(x: Tensor) -> Tensor:
        found.append(x)
        return x

    map_tensors(note, tree)
    return found


def select(tree: Tree, draws: slice | Tensor) -> Tree:
    """Keep some draws of a problem, sample or estimate. Shared tensors stay shared."""
    return map_tensors(lambda x: x if x.shape[0] == 1 else x[draws], tree)


def chunks(tree: Tree, size: int) -> Iterator[Tree]:
    """The draws, `size` at a time."""
    draws = max(len(x) for x in leaves(tree))
    return (select(tree, slice(start, start + size)) for start in range(0, draws, size))


def concatenate(trees: Sequence[Tree]) -> Tree:
    """Join trees along the draws. None of their tensors may be shared by several draws."""
    return map_tensors(lambda *parts: torch.cat(parts), *trees)


def stack_layers(layers: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Each layer's (B, ...) tensors as one (B, layers, ...) history."""
    return map_tensors(lambda *parts: torch.stack(parts, 1), *layers)


def where(mask: Tensor, chosen: Tree, other: Tree) -> Tree:
    """Take the draws of `chosen` where `mask` (B,) holds, and those of `other` elsewhere."""
    return map_tensors(lambda a, b: torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b), chosen, other)


def move(tree: Tree, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Tree:
    """Move to `device` and to the precision of the complex `dtype`. Real tensors keep their type."""
    return map_tensors(lambda x: x.to(device=device, dtype=dtype if x.is_complex() else None), tree)


def abs2(x: Tensor) -> Tensor:
    """Squared magnitude of a complex tensor, without the square root that `abs` takes."""
    return x.real.square() + x.imag.square()


def mean_power(x: Tensor) -> Tensor:
    """Mean squared magnitude per draw, (B, rows, columns) -> (B,), in double precision.

    The squares of physical units can underflow single precision.
    """
    return abs2(x.to(torch.complex128)).mean((-2, -1))


def known_link(problem: AnyProblem) -> Tensor:
    """H_bar or H_0."""
    return problem.H_bar if isinstance(problem, Problem) else problem.H_0


def phases_of(problem: AnyProblem) -> Tensor | None:
    return problem.phases if isinstance(problem, Problem) else None


def in_units(x: Tensor, unit: Tensor) -> Tensor:
    """x (B|1, ...) times `unit` (B|1,), computed in the unit's double precision."""
    return (x * unit.view(-1, *[1] * (x.ndim - 1))).to(x.dtype)
