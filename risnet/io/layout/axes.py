"""An array's axes by letters, as in einops: "MTQ", or "M(QT)" where one axis holds both, the last fastest."""

import math
import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from risnet.core.errors import InputError

# The letters of each axis.
Axes = tuple[str, ...]
Shape = tuple[int, ...]
Sizes = dict[str, int]

MEANINGS = {
    "B": "draws", "F": "subcarriers", "M": "antennas", "K": "users", "L": "elements", "T": "slots",
    "Q": "patterns", "H": "elements across", "V": "elements up", "N": "beams",
    "2": "real and imaginary parts",
}  # fmt: skip
# Rows and columns. In the angular form N is M' and L is L'. J is the second L of R.
MATRICES = {
    "Y": "MT", "X": "KT", "phases": "LT", "H_bar": "ML", "H_RB": "ML", "H_UR": "LK", "H_direct": "MK",
    "true_H_direct": "MK", "H_RB_var": "ML", "H_UR_var": "LK", "H_direct_var": "MK",
    "H_0": "ML", "A_B": "MN", "R": "LJ", "S": "NL", "G": "LK",
}  # fmt: skip
ANGULAR = ("H_0", "A_B", "R", "S", "G")


def spelled(axes: Axes) -> str:
    """As a user writes it."""
    return "".join(f"({group})" if len(group) > 1 else group for group in axes).replace("J", "L")


def shown(shape: Shape) -> str:
    return "x".join(map(str, shape)) or "a scalar"


def letters_of(key: str) -> str:
    """All that an array may have. A Y with K is despread."""
    matrix = MATRICES[key]
    surface = "HV" * ("L" in matrix and key not in ANGULAR)
    return "BF" + matrix + "K" * (key == "Y") + "Q" * ("T" in matrix) + surface + "2"


def names_a_band(axes: Any) -> bool:
    """Whether a user's `axes`, which are not yet checked, have subcarriers."""
    return isinstance(axes, Mapping) and "F" in "".join(map(str, axes.values())).upper()


def parsed(key: str, text: Any, shape: Shape, drops_last: bool) -> Axes:
    """What the user's `text` says of each axis. One of length 1 may go unnamed.

    Args:
        drops_last: the format leaves out last axes of length 1, as MATLAB does.
    """
    allowed = letters_of(key)
    letters = re.sub(r"[\s,X\[\]]", "", text.upper()) if isinstance(text, str) else "?"
    letters = letters.replace("LL", "LJ" if key == "R" else "HV")
    groups = [group.strip("()") for group in re.findall(r"\(\w+\)|.", letters)]
    used = "".join(groups)
    if not all(groups) or not set(used) <= set(allowed) or len(set(used)) < len(used):
        meanings = ", ".join(f"{letter} {MEANINGS[letter]}" for letter in allowed if letter in MEANINGS)
        raise InputError(f"axes.{key}={text} must name each axis once, by these letters: {meanings}")
    if len(groups) == len(shape) + 1 > 1 and "2" in groups:  # The parts alternate along their neighbour.
        at = max(groups.index("2") - 1, 0)
        groups[at : at + 2] = [groups[at] + groups[at + 1]]
    if len(groups) == sum(length > 1 for length in shape):
        return tuple(groups.pop(0) if length > 1 else "" for length in shape)
    if len(groups) < len(shape) or (len(groups) > len(shape) and not drops_last):
        raise InputError(
            f"axes.{key}={text} names {len(groups)} axes, but {key} is {shown(shape)}. Put letters that "
            "share an axis in brackets, the fastest last, as in M(QT)"
        )
    return tuple(groups[: len(shape)])


def claimed(sizes: Sizes, key: str, group: str, length: int) -> Sizes | None:
    """`sizes`, with what an axis of that `length` adds to them. None if they clash, or cannot tell."""
    if length == 1 and (group == "B" or (group == "F" and key != "Y")):  # All draws or subcarriers share it.
        return sizes
    group = group.replace("J", "L")
    unknown = [letter for letter in group if letter not in sizes]
    size, left = divmod(length, math.prod(sizes.get(letter, 1) for letter in group))
    if left or len(unknown) > 1 or (size > 1 and not unknown):
        return None
    return sizes | dict.fromkeys(unknown, size)


def absent(key: str, axes: Axes) -> str:
    """The rows or columns that the array has no axis for, and of which there is thus one."""
    letters = set("".join(axes))
    letters |= {"L"} if letters & {"H", "V"} else set()
    letters |= {"T"} if key != "Y" else set()  # Pilots and phases may be the same in all slots of a round.
    return "".join(letter for letter in MATRICES[key] if letter not in letters)


def arranged(key: str, value: Tensor, axes: Axes, sizes: Mapping[str, int], despread: int) -> Tensor:
    """(B|1, F|1, rows, columns). The slots run over Q, then T, and fastest over the `despread` users."""
    letters = "".join(axes)
    value = value.reshape(
        [
            length if len(group) == 1 else sizes[x]
            for group, length in zip(axes, value.shape, strict=True)
            for x in group
        ]
    )
    if "2" in letters:
        value, letters = torch.complex(*value.unbind(letters.index("2"))), letters.replace("2", "")
    letters = letters.replace("K", "k") if key == "Y" else letters
    rows, columns = (letter.replace("L", "LVH").replace("T", "QTk") for letter in MATRICES[key])
    order, lengths = "BF" + rows + columns, dict(zip(letters, value.shape, strict=True))
    value = value.permute([letters.index(letter) for letter in order if letter in letters])
    value = value.reshape([lengths.get(letter, 1) for letter in order])
    if "T" in columns:
        value = value.expand(*value.shape[:-3], sizes.get("Q", 1), sizes["T"], despread)
    return value.flatten(-len(columns)).flatten(2, -2)
