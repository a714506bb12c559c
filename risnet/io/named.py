"""Arrays as a user names them: their types, their axes, and where their draws are."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risnet.core.band import Band, places_of
from risnet.core.errors import InputError, ResultWarning

AXES = {
    "Y": ("M", "T"), "X": ("K", "T"), "H_direct": ("M", "K"), "phases": ("L", "T"),
    "true_H_direct": ("M", "K"), "H_RB_var": ("M", "L"), "H_UR_var": ("L", "K"), "H_direct_var": ("M", "K"),
    "H_bar": ("M", "L"), "H_RB": ("M", "L"), "H_UR": ("L", "K"),
    "H_0": ("M", "L'"), "A_B": ("M", "M'"), "R": ("L'", "L'"), "S": ("M'", "L'"), "G": ("L'", "K"),
}  # fmt: skip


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
        raise InputError(f"{key} must be a scalar or a vector, not {_show(value)}")
    return value.real.double().flatten()


def _show(value: Tensor) -> str:
    return "x".join(map(str, value.shape)) or "a scalar"


def _clash(
    matrices: Mapping[str, Tensor],
    last: Mapping[str, bool],
    known: Mapping[str, int],
    given: Mapping[str, Tensor] | None = None,
) -> str | None:
    """The first contradiction, if the keys marked in `last` have their draws on the last axis.

    It quotes the shapes of the arrays as they were `given`.
    """
    sizes = {axis: (size, "ris_shape") for axis, size in known.items()}
    for key, value in matrices.items():
        shape, shown = list(value.shape), _show((given or matrices)[key])
        draws = shape.pop(-1 if last[key] else 0) if value.ndim == 3 else 1
        for axis, size in [*zip(AXES[key], shape, strict=True), *[("draws", draws)] * (draws > 1)]:
            expected, source = sizes.setdefault(axis, (size, f"{key} ({shown})"))
            if size != expected:
                return (
                    f"{key} ({shown}, read as {' x '.join(AXES[key])}) has {axis} = {size}, "
                    f"but {source} has {axis} = {expected}"
                )
    return None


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


def _cause(matrices: dict[str, Tensor], known: dict[str, int]) -> str:
    """A slip in one array that would explain a clash."""

    def fits(key: str, shape: Sequence[int]) -> bool:
        changed = matrices | {key: torch.empty(shape, device="meta")}
        return any(_clash(changed, dict.fromkeys(changed, last), known) is None for last in (False, True))

    for key, value in matrices.items():
        shape = list(value.shape)
        for axis in range(value.ndim - 1):
            before, (rows, columns), after = shape[:axis], shape[axis : axis + 2], shape[axis + 2 :]
            if fits(key, [*before, columns, rows, *after]):
                return f". {key} looks transposed: give it as {' x '.join(AXES[key])}, with .' or .T"
            if key == "phases" and fits(key, [*before, rows - 1, columns, *after]):
                return ". If a row of phases stands for the direct path, drop it: joint finds that path"
    return ""


def draws_first(matrices: dict[str, Tensor], known: dict[str, int], prefer_last: bool) -> dict[str, Tensor]:
    """Find each array's axis of draws: by the convention, or else by the only reading that fits."""
    for key, value in matrices.items():
        if value.ndim not in (2, 3):
            axes, split = (
                " x ".join(AXES[key]),
                value.ndim == 4 and 2 in value.shape and not value.is_complex(),
            )
            hint = ". If an axis holds real and imaginary parts, join them as complex numbers" * split
            hint += ". If one holds subcarriers, give their offsets as `subcarriers`" * (value.ndim == 4)
            raise InputError(
                f"{key} must be {axes}, with an optional axis of draws, not {_show(value)}{hint}"
            )
    uniform = [dict.fromkeys(matrices, last) for last in (prefer_last, not prefer_last)]
    fitting = [last for last in uniform if _clash(matrices, last, known) is None][:1]
    if not fitting:
        choices = [(False, True) if value.ndim == 3 else (False,) for value in matrices.values()]
        mixed = (dict(zip(matrices, choice, strict=True)) for choice in itertools.product(*choices))
        fitting = [last for last in mixed if _clash(matrices, last, known) is None]
    if not fitting:
        raise InputError(f"clashing shapes: {_clash(matrices, uniform[0], known)}{_cause(matrices, known)}")
    if len(fitting) > 1:
        unclear = ", ".join(key for key in matrices if len({last[key] for last in fitting}) > 1)
        raise InputError(
            f"ambiguous shapes: the draws of {unclear} could be first or last; use one order throughout"
        )
    return {
        key: value[None] if value.ndim == 2 else value.movedim(-1, 0) if fitting[0][key] else value
        for key, value in matrices.items()
    }


def band_from(value: Tensor) -> Band:
    """Checked `subcarriers`."""
    band = tuple(as_vector("subcarriers", value).tolist())
    places_of(band)
    return band


def _leading(value: Tensor, last: bool, draws: int) -> Tensor:
    """(B|1, F|1, rows, columns). A third axis counts the `draws` if it has that length."""
    if last:
        value = value.permute(*range(value.ndim - 1, 1, -1), 0, 1)
    return value[:, None] if value.ndim == 3 and len(value) == draws else value[(None,) * (4 - value.ndim)]


def subcarriers_second(
    matrices: dict[str, Tensor], known: dict[str, int], F: int, prefer_last: bool
) -> dict[str, Tensor]:
    """`draws_first` for F subcarriers, which follow the draws in Python and precede them in MATLAB."""
    for key, value in matrices.items():
        if value.ndim not in (2, 3, 4):
            axes = " x ".join(AXES[key])
            raise InputError(
                f"{key} must be {axes}, with optional axes of subcarriers and draws, not {_show(value)}"
            )
    main, clashes = "Y" if "Y" in matrices else max(("H_UR", "H_RB"), key=lambda key: matrices[key].ndim), []
    for last in (prefer_last, not prefer_last):
        draws = matrices[main].shape[-1 if last else 0] if matrices[main].ndim == 4 else 0
        found = {key: _leading(value, last, draws) for key, value in matrices.items()}
        first = {key: x[:, 0] for key, x in found.items()}
        wrong = [key for key, x in found.items() if x.shape[1] not in ((F,) if key == "Y" else (1, F))]
        if wrong:
            order = [*AXES[wrong[0]], "F", "draws"] if last else ["draws", "F", *AXES[wrong[0]]]
            clashes.append(
                f"there are F = {F} subcarriers, but {wrong[0]} is {_show(matrices[wrong[0]])}: "
                f"give it as {' x '.join(order)}, with or without the draws"
                + ". `subcarriers` holds their offsets, not their number"
                * (F == 1)
            )
        elif (clash := _clash(first, dict.fromkeys(first, False), known, matrices)) is not None:
            clashes.insert(0, clash + _cause(first, known))
        else:
            if draws == F > 1 and (unclear := [key for key, x in matrices.items() if x.ndim == 3]):
                message = (
                    f"there are as many draws as subcarriers, and {', '.join(unclear)} was read as per draw"
                )
                warnings.warn(f"{message}. Four axes leave no doubt", ResultWarning, stacklevel=5)
            return found
    raise InputError(f"clashing shapes: {clashes[0]}")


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
