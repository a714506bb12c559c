"""Arrays in whatever layout, as matrices with their draws and subcarriers first."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risnet.core.errors import Complaints, InputError
from risnet.io.layout import advice
from risnet.io.layout.axes import Axes, Sizes, arranged, parsed
from risnet.io.layout.search import OTHER, Array, Question, Reading, is_far_fetched, orders_of, readings


class Matrices(NamedTuple):
    """What `as_matrices` returns.

    Attributes:
        values: (B|1, rows, columns), or (B|1, F|1, rows, columns) if there are `subcarriers`, their number.
        batched: whether any array had an axis of draws.  notes: on how they were read.  doubts: warnings.
        noise_gain: the factor by which the noise variance of Y has grown.
    """

    values: dict[str, Tensor]
    subcarriers: int | None
    batched: bool
    notes: list[str]
    doubts: list[str]
    noise_gain: int


def stated_axes(axes: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
    """The user's `axes`, under the proper spelling of their `keys`."""
    if not isinstance(axes, Mapping | None):
        raise InputError(f"axes must map arrays to letters, as in axes.Y=MTQ, not {axes!r}")
    proper, given = {key.lower(): key for key in keys}, axes or {}
    if unknown := [f"axes.{key}" for key in given if str(key).lower() not in proper]:
        raise InputError(f"there is no array for {', '.join(unknown)}: the arrays are {', '.join(keys)}")
    return {proper[key.lower()]: text for key, text in given.items() if text is not None}


def _stated(values: Mapping[str, Tensor], axes: Any, draws_last: bool) -> dict[str, Axes]:
    """Each of the user's `axes`, checked against its array."""
    stated, complaints = {}, Complaints()
    for key, text in stated_axes(axes, values).items():
        with complaints:
            stated[key] = parsed(key, text, tuple(values[key].shape), draws_last)
            if "2" in "".join(stated[key]) and values[key].is_complex():
                raise InputError(f"axes.{key}={text} has real and imaginary parts, but {key} is complex")
    complaints.raise_any()
    if "Q" in "".join(map("".join, stated.values())) and "Q" not in "".join(stated.get("Y", "Q")):
        stated["Y"] = tuple(group.replace("T", "QT") for group in stated["Y"])  # Its slots are all of them.
    return stated


def _question(
    values: Mapping[str, Tensor], stated: dict[str, Axes], known: Sizes, draws_last: bool, wideband: bool
) -> Question:
    main, X = next(iter(values)), values.get("X")
    arrays = [Array(key, tuple(x.shape), not x.is_complex(), stated.get(key)) for key, x in values.items()]
    if main in stated and "B" in stated[main]:  # The others are likeliest in its order.
        draws_last ^= orders_of(main, stated[main], draws_last) == {OTHER}
    constant = X is None or (X.numel() == max(X.shape, default=1) and bool((X.flatten()[0] == X).all()))
    return Question(
        tuple(array for array in arrays if array.key != "X" or values["X"].numel() > 1),
        tuple(known.items()),
        draws_last,
        wideband or any("F" in "".join(axes) for axes in stated.values()),
        main == "Y" and constant and (X is None or X.shape[-1:] != (1,) or X.numel() == 1),
    )


def _differing(values: Mapping[str, Tensor], found: list[Reading]) -> list[Reading]:
    """`found`, less those that only transpose a symmetric matrix of the first, such as the DFT."""
    first, *others = found
    square = {key: x for key, x in values.items() if x.ndim == 2 and x.shape[0] == x.shape[1]}
    symmetric = {key for key, x in square.items() if key in first.labels and torch.allclose(x, x.T, atol=0)}

    def is_the_same(other: Reading) -> bool:
        changed = {key for key, x in first.labels.items() if other.labels.get(key) != x}
        return all(key in symmetric and other.labels.get(key) == first.labels[key][::-1] for key in changed)

    return [first, *(other for other in others if not is_the_same(other))]


def as_matrices(
    values: Mapping[str, Tensor], axes: Any, known: Sizes, draws_last: bool, wideband: bool
) -> Matrices:
    """Arrange `values` as the user's `axes` say, and the others as their shapes and the format suggest.

    A Y with patterns becomes M x Q T. A despread Y is Y_q Xᴴ / K, for K orthogonal pilots of unit power. It
    becomes the Y of users who send √K in turn, which has the same noise per slot as Y_q. That X is made here,
    as is the X of a lone user who has none.

    Args:
        values: by the keys of `MATRICES`, the main one first.
        known: sizes, by their letters.  draws_last: is the format's habit.
        wideband: there are subcarriers, even if no `axes` say so.
    """
    question = _question(values, _stated(values, axes, draws_last), known, draws_last, wideband)
    found = readings(question)
    if not found or is_far_fetched(question, found):
        raise InputError(advice.refusal(question))
    found = _differing(values, found)
    if len(tied := [other for other in found if other.cost == found[0].cost]) > 1:
        raise InputError(advice.ambiguity(question, tied))
    reading, notes = found[0], advice.described(question, found)
    sizes, despread = reading.sizes, "K" in "".join(reading.axes.get("Y", ""))
    users = sizes["K"] if despread else 1
    matrices = {key: arranged(key, values[key], x, sizes, users) for key, x in reading.axes.items()}
    if "Y" in matrices and "X" not in matrices:
        Y, X = matrices["Y"], None if despread else values.get("X")
        pilots = torch.eye(users, dtype=Y.dtype, device=Y.device) if X is None else X.reshape(1, 1)
        matrices["X"] = pilots.repeat(1, 1, 1, Y.shape[-1] // users)
        if despread:
            matrices |= {key: matrices[key] * users**0.5 for key in "YX"}
            notes.append(
                f"Taking Y as despread, the mean over {users} slots of orthogonal pilots: the noise variance "
                f"of a slot is {users} times that of Y" + ". X is not used" * ("X" in values)
            )
        else:
            notes.append(f"Taking one user, with a pilot of {1 if X is None else X.item():g} in every slot")
    return Matrices(
        matrices if question.wideband else {key: x[:, 0] for key, x in matrices.items()},
        sizes["F"] if question.wideband else None,
        any("B" in "".join(x) for x in reading.axes.values()),
        notes,
        advice.doubts(question, found),
        users,
    )
