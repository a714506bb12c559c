"""Arrays as a user names them: their types and their values."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risnet.core.band import Band, places_of
from risnet.core.errors import InputError, check_count
from risnet.core.problem import GEOMETRY, check_geometry
from risnet.io.layout.axes import shown


def as_tensor(key: str, value: Any, allow_nan: bool = False) -> Tensor:
    """A floating-point tensor that is not empty, and finite but for NaN where that is allowed."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except ValueError:
            raise InputError(f"{key} must be a numeric array, but its rows differ in length") from None
        if array.dtype.kind not in "biufc":
            raise InputError(f"{key} must be a numeric array, not text, cells or objects")
        single = array.dtype.kind in "fc" and array.real.itemsize <= 4
        kinds = (np.complex128, np.complex64) if array.dtype.kind == "c" else (np.float64, np.float32)
        value = torch.from_numpy(
            np.require(array.astype(kinds[single], order="C", copy=False), requirements="W")
        )
    if not (value.is_floating_point() or value.is_complex()):
        value = value.double()
    elif value.real.itemsize < 4:
        value = value.to(torch.complex64 if value.is_complex() else torch.float32)
    if value.numel() == 0:
        raise InputError(f"{key} is empty")
    if not bool((value.isfinite() | (value.isnan() & allow_nan)).all()):
        raise InputError(f"{key} holds {'Inf' if allow_nan else 'NaN or Inf'}")
    return value


def as_vector(key: str, value: Tensor) -> Tensor:
    """A row, a column or a scalar as a flat double vector."""
    if value.is_complex() and bool(value.imag.any()):
        raise InputError(f"{key} must be real")
    if value.numel() != max(value.shape, default=1):
        raise InputError(f"{key} must be a scalar or a vector, not {shown(value.shape)}")
    return value.real.double().flatten()


def shape_of(key: str, value: Tensor) -> tuple[int, int]:
    """An array's two sides. One number is a line."""
    sides = as_vector(key, value).tolist()
    if len(sides) > 2 or any(side < 1 or side != int(side) for side in sides):
        axes = "L1, L2" if key == "ris_shape" else "M1, M2"
        raise InputError(
            f"{key} must be two positive whole numbers ({axes}), or one for a line, not {sides[:4]}"
        )
    return int(sides[0]), int(math.prod(sides[1:]))


def geometry_of(values: Mapping[str, Tensor], M: int) -> dict[str, Any]:
    """The checked entries of `GEOMETRY` among `values`."""
    given = {
        key: shape_of(key, value) if key == "bs_shape" else as_vector(key, value).tolist()
        for key, value in values.items()
        if key in GEOMETRY
    }
    return check_geometry(M, given)


def without_diagonals(phases: Tensor, Y: Tensor, L: int) -> Tensor:
    """`phases`, or their diagonals if they are pages diag(theta): L x L x T or T x L x L, with any draws."""
    # With T = L, pages could also be draws of one element a slot.
    could_be_draws = Y.ndim == 3 and phases.shape in ((len(Y), L, Y.shape[2]), (L, *Y.shape[1:]))
    for axes in ((0, 1), (-2, -1)) if phases.ndim in (3, 4) and not could_be_draws and L > 1 else ():
        if all(phases.shape[axis] == L for axis in axes):
            found = phases.diagonal(0, *axes)
            if int(found.count_nonzero()) == int(phases.count_nonzero()):
                return found.movedim(-1, 0 if axes == (0, 1) else -2)
    return phases


def counted_from_one(count: int) -> str:
    """What to give for so many even states whose numbers begin at 1."""
    lists = {2: "[0,1,-1]", 4: "[0,1,1j,-1,-1j]"}
    return f"states={lists[count]}" if count in lists else f"the numbers less 1, with states={count}"


def coefficients(numbers: Tensor, states: Any) -> Tensor:
    """What the elements apply in the states of these `numbers`, which count from 0.

    Args:
        states: each state's coefficient, or how many are spread evenly around the circle.
    """
    if isinstance(states, Real):
        count, table = check_count("states", states, least=2), None
    else:
        try:
            listed = states.flatten() if isinstance(states, Tensor | np.ndarray) else states
            table = as_tensor(
                "states", [complex(re.sub("i$", "j", x) if isinstance(x, str) else x) for x in listed]
            )
        except (TypeError, ValueError):
            table = None
        if table is None or isinstance(states, str | Mapping):
            raise InputError(f"states must be their number, or a list such as [1,1j,-1,-1j], not {states!r}")
        if (count := len(table)) < 2 or (not table.imag.any() and table.abs().max() > 1.001):
            raise InputError("states must list two or more coefficients exp(1j * angle), and not angles")
    index = numbers.real.long()
    if bool(((index != numbers) | (index < 0) | (index >= count)).any()):
        remedy = f"give {counted_from_one(count)}" if table is None else "start the list with a 0"
        hint = f". If they count from 1, {remedy}" * bool(((numbers == index) & (index > 0)).all())
        raise InputError(f"with {count} states, phases must hold whole numbers from 0 to {count - 1}{hint}")
    if table is None:
        return torch.exp(2j * torch.pi * index.double() / count)
    return table.to(index.device)[index]


def band_from(value: Tensor) -> Band:
    """Checked `subcarriers`."""
    band = tuple(as_vector("subcarriers", value).tolist())
    places_of(band)
    return band


def per_draw(key: str, value: Tensor, draws: int) -> Tensor:
    """A parameter with one value, or one for each draw: (1,) or (draws,)."""
    value = as_vector(key, value)
    if len(value) not in (1, draws):
        raise InputError(f"{key} has {len(value)} values: give one, or one for each of the {draws} draws")
    if key == "noise_var":
        if bool((value < 0).any()):
            raise InputError("noise_var is negative: it is a linear variance, not decibels")
    elif bool((value <= 0).any()) or (key.startswith("lambda") and bool((value > 1).any())):
        raise InputError(f"{key} must be {'in (0, 1]' if key.startswith('lambda') else 'positive'}")
    return value
