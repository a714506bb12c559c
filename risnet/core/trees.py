"""Operations on trees of tensors: nested named tuples and dicts, with the draws on the first axis."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from risnet.core.band import repeated
from risnet.core.records import Extended

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the matching tensors of nested named tuples and dicts; keep other leaves."""
    node: Any = tree
    rest: tuple[Any, ...] = others
    if isinstance(node, Tensor):
        node = function(node, *rest)
    elif isinstance(node, dict):
        node = {key: map_tensors(function, node[key], *(other[key] for other in rest)) for key in node}
    elif isinstance(node, Extended):
        node = type(node)(**map_tensors(function, node._asdict(), *(other._asdict() for other in rest)))
    elif hasattr(node, "_fields"):
        node = type(node)(*(map_tensors(function, *fields) for fields in zip(node, *rest, strict=True)))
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


def chunk_by_chunk(work: Callable[[Tree], Result], tree: Tree, size: int) -> Iterator[Result]:
    """`work` on the draws, `size` at a time. That is halved whenever the device runs out of memory."""
    draws, done = max(len(x) for x in leaves(tree)), 0
    while done < draws:
        size = min(size, draws - done)
        try:
            result = work(select(tree, slice(done, done + size)))
        except torch.OutOfMemoryError:
            if size == 1:
                raise
            size //= 2
        else:
            done += size
            yield result


def concatenate(trees: Sequence[Tree]) -> Tree:
    """Join trees along the draws. None of their tensors may be shared by several draws."""
    return map_tensors(lambda *parts: torch.cat(parts), *trees)


def stack_layers(layers: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Each layer's (B, ...) tensors as one (B, layers, ...) history."""
    return map_tensors(lambda *parts: torch.stack(parts, 1), *layers)


def where(mask: Tensor, chosen: Tree, other: Tree) -> Tree:
    """Take the draws of `chosen` where `mask` (B,) holds, and those of `other` elsewhere.

    A tensor may hold several entries for each draw, one after the other.
    """

    def either(a: Tensor, b: Tensor) -> Tensor:
        marks = repeated(mask, len(a)) if len(a) > len(mask) else mask
        return torch.where(marks.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return map_tensors(either, chosen, other)


def move(tree: Tree, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Tree:
    """Move to `device` and to the precision of the complex `dtype`. Real tensors keep their type."""
    return map_tensors(lambda x: x.to(device=device, dtype=dtype if x.is_complex() else None), tree)


def destination(tree: Any, *arguments: Any, **options: Any) -> tuple[torch.device, torch.dtype | None]:
    """The device, and any complex type, that the arguments of `Tensor.to` ask of a tree."""
    probe = leaves(tree)[0].new_empty(0, dtype=torch.bool).to(*arguments, **options)
    return probe.device, None if probe.dtype == torch.bool else torch.promote_types(
        probe.dtype, torch.complex64
    )


def in_precision(tree: Tree, dtype: torch.dtype) -> Tree:
    """The complex and the real tensors alike in the precision of the complex `dtype`, and contiguous."""

    def cast(x: Tensor) -> Tensor:
        return x.to(dtype if x.is_complex() else dtype.to_real() if x.is_floating_point() else x.dtype)

    return map_tensors(lambda x: cast(x).contiguous(), tree)
