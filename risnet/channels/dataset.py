"""A scenario's draws as a PyTorch dataset, and how a `DataLoader` collates them."""

from collections.abc import Callable, Sequence
from typing import Any

from torch.utils.data import Dataset
from torch.utils.data._utils.collate import default_collate_fn_map

from risnet.core.errors import InputError
from risnet.core.problem import AngularProblem, Problem, Sample
from risnet.core.trees import concatenate, leaves, map_tensors


class Draws(Dataset[Sample]):
    """Item n is `draw(n)`, a sample of one draw."""

    def __init__(self, draw: Callable[[int], Sample], count: int) -> None:
        self._draw, self._numbers = draw, range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: int) -> Sample:
        return self._draw(self._numbers[index])


def _form(item: Any) -> Any:
    """All that must be alike in the items of a batch."""
    problem, truth = item if isinstance(item, Sample) else (item, {})
    return map_tensors(lambda x: x.shape[1:], problem._asdict() | {"truth": truth})


def collated(items: Sequence[Any], **_: Any) -> Any:
    """Samples or problems as one. Their draws are joined along the first axis, which each already has."""
    first, parts = _form(items[0]), []
    for item in items:
        form, draws = _form(item), max(map(len, leaves(item)))
        if names := sorted(name for name in first | form if first.get(name) != form.get(name)):
            raise InputError(f"the items of a batch differ in {', '.join(names)}: collate only like problems")
        parts.append(map_tensors(lambda x, draws=draws: x.expand(draws, *x.shape[1:]), item))
    return concatenate(parts)


# The documentation of `default_collate` offers this table for other types.
default_collate_fn_map.update(dict.fromkeys((Sample, Problem, AngularProblem), collated))
