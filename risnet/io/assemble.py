"""From named arrays, as a user has them, to a checked problem."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.core.errors import InputError, check_choice
from risnet.core.problem import AngularProblem, AnyProblem, Problem, Sample

_AXES = {
    "Y": ("M", "T"), "X": ("K", "T"), "H_direct": ("M", "K"), "phases": ("L", "T"),
    "H_bar": ("M", "L"), "H_RB": ("M", "L"), "H_UR": ("L", "K"),
    "H_0": ("M", "L'"), "A_B": ("M", "M'"), "R": ("L'", "L'"), "S": ("M'", "L'"), "G": ("L'", "K"),
}  # fmt: skip


class _Form(NamedTuple):
    required: tuple[str, ...]
    optional: tuple[str, ...]
    truth: tuple[str, ...]


_PHYSICAL = _Form(("Y", "X", "H_bar", "ris_shape"), ("noise_var", "H_direct", "phases"), ("H_RB", "H_UR"))
_ANGULAR = _Form(("Y", "X", "H_0", "A_B", "R"), (*AngularProblem._fields[5:], "H_direct"), ("S", "G"))
KEYS = tuple(dict.fromkeys(itertools.chain(*_PHYSICAL, *_ANGULAR)))
TRUTH = (*_PHYSICAL.truth, *_ANGULAR.truth)


class Assembled(NamedTuple):
    """The sample, whether the arrays had an axis of draws, and the keys that were used."""

    sample: Sample
    batched: bool
    used: tuple[str, ...]


def _form(keys: set[str]) -> _Form:
    complete = [form for form in (_PHYSICAL, _ANGULAR) if keys >= set(form.required)]
    if len(complete) == 2:
        raise InputError(
            "ambiguous form: there is both a physical (H_bar) and an angular (H_0) problem; keep one"
        )
    if not complete:
        form = _ANGULAR if keys & {"H_0", "A_B"} and "H_bar" not in keys else _PHYSICAL
        missing = ", ".join(key for key in form.required if key not in keys)
        name = "an angular" if form is _ANGULAR else "a physical"
        raise InputError(f"missing {missing}: {name} problem needs {', '.join(form.required)}")
    if complete[0] is _ANGULAR and "phases" in keys:
        raise InputError("`phases` need the physical form (H_bar and ris_shape) and estimator=structured")
    return complete[0]


def keys_needed(present: set[str]) -> list[str]:
    """Those of the `present` keys that belong to the form which they make up."""
    return [key for key in itertools.chain(*_form(present)) if key in present]


def _tensor(key: str, value: Any) -> Tensor:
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
    if value.numel() == 0:
        raise InputError(f"{key} is empty")
    if not bool(value.isfinite().all()):
        raise InputError(f"{key} holds NaN or Inf")
    return value


def _real(key: str, value: Tensor) -> Tensor:
    """A row, a column or a scalar as a flat double vector."""
    if value.is_complex() and bool(value.imag.any()):
        raise InputError(f"{key} must be real")
    if value.numel() != max(value.shape, default=1):
        raise InputError(f"{key} must be a scalar or a vector, not {_show(value)}")
    return value.real.double().flatten()


def _show(value: Tensor) -> str:
    return "x".join(map(str, value.shape)) or "a scalar"


def _clash(matrices: Mapping[str, Tensor], last: Mapping[str, bool], known: Mapping[str, int]) -> str | None:
    """The first contradiction, if the keys marked in `last` have their draws on the last axis."""
    sizes = {axis: (size, "ris_shape") for axis, size in known.items()}
    for key, value in matrices.items():
        shape = list(value.shape)
        draws = shape.pop(-1 if last[key] else 0) if value.ndim == 3 else 1
        for axis, size in [*zip(_AXES[key], shape, strict=True), *[("draws", draws)] * (draws > 1)]:
            expected, source = sizes.setdefault(axis, (size, f"{key} ({_show(value)})"))
            if size != expected:
                return (
                    f"{key} ({_show(value)}, read as {' x '.join(_AXES[key])}) has {axis} = {size}, "
                    f"but {source} has {axis} = {expected}"
                )
    return None


def _draws_first(matrices: dict[str, Tensor], known: dict[str, int], prefer_last: bool) -> dict[str, Tensor]:
    """Find each array's axis of draws: by the convention, or else by the only reading that fits."""
    for key, value in matrices.items():
        if value.ndim not in (2, 3):
            axes = " x ".join(_AXES[key])
            raise InputError(f"{key} must be {axes}, with an optional axis of draws, not {_show(value)}")
    uniform = [dict.fromkeys(matrices, last) for last in (prefer_last, not prefer_last)]
    fitting = [last for last in uniform if _clash(matrices, last, known) is None][:1]
    if not fitting:
        choices = [(False, True) if value.ndim == 3 else (False,) for value in matrices.values()]
        mixed = (dict(zip(matrices, choice, strict=True)) for choice in itertools.product(*choices))
        fitting = [last for last in mixed if _clash(matrices, last, known) is None]
    if not fitting:
        raise InputError(f"clashing shapes: {_clash(matrices, uniform[0], known)}")
    if len(fitting) > 1:
        unclear = ", ".join(key for key in matrices if len({last[key] for last in fitting}) > 1)
        raise InputError(
            f"ambiguous shapes: the draws of {unclear} could be first or last; use one order throughout"
        )
    return {
        key: value[None] if value.ndim == 2 else value.movedim(-1, 0) if fitting[0][key] else value
        for key, value in matrices.items()
    }


def _scalar(key: str, value: Tensor, draws: int) -> Tensor:
    value = _real(key, value)
    if len(value) not in (1, draws):
        raise InputError(f"{key} has {len(value)} values: give one, or one for each of the {draws} draws")
    if key == "noise_var":
        if bool((value < 0).any()):
            raise InputError("noise_var is negative: it is a linear variance, not decibels")
    elif bool((value <= 0).any()) or (key.startswith("lambda") and bool((value > 1).any())):
        raise InputError(f"{key} must be {'in (0, 1]' if key.startswith('lambda') else 'positive'}")
    return value


def _ris_shape(value: Tensor) -> tuple[int, int]:
    sides = _real("ris_shape", value).tolist()
    if len(sides) != 2 or any(side < 1 or side != int(side) for side in sides):
        raise InputError(f"ris_shape must be two positive whole numbers (L1, L2), not {sides[:4]}")
    return int(sides[0]), int(sides[1])


def _check_values(matrices: dict[str, Tensor]) -> None:
    needed = {"X": "the pilots X are"} | {key: f"{key} is" for key in ("H_bar", "H_0", "A_B", "R", "phases")}
    if "H_bar" in matrices:
        needed |= {key: f"{key} is" for key in ("Y", "H_RB", "H_UR")}
    for key in needed.keys() & matrices.keys():
        empty = (matrices[key] == 0).flatten(1).all(1)
        if bool(empty.any()):
            where = f" in draw {int(empty.nonzero()[0]) + 1} (counting from 1)" if len(empty) > 1 else ""
            raise InputError(f"{needed[key]} all zero{where}")
    phases = matrices.get("phases")
    if phases is not None and not (phases.is_complex() and phases.imag.any()) and phases.abs().max() > 1.001:
        raise InputError("phases is real and exceeds 1, like angles: give the coefficients exp(1j * angle)")


def _cast(key: str, value: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype == torch.complex64:
        peak = float(value.detach().abs().max())
        if peak > 0 and not 1e-16 < peak < 1e16:
            raise InputError(f"{key} is of order {peak:.0e}, beyond single precision: use dtype=complex128")
    return value.to(dtype).contiguous()


def assemble(
    arrays: Mapping[str, Any], prefer_last: bool = False, dtype: torch.dtype | None = None
) -> Assembled:
    """Check `arrays`, named by `KEYS`, and build the problem with its draws first.

    Args:
        prefer_last: where both readings fit, the draws are on the last axis.
        dtype: complex64 or complex128. None follows the precision of Y.
    """
    check_choice("dtype", dtype, (torch.complex64, torch.complex128, None))
    form = _form(set(arrays))
    values = {key: _tensor(key, arrays[key]) for key in itertools.chain(*form) if key in arrays}
    values = {key: value.to(values["Y"].device) for key, value in values.items()}
    dtype = dtype or (
        torch.complex64 if values["Y"].dtype in (torch.float32, torch.complex64) else torch.complex128
    )
    fields: dict[str, Any] = {"ris_shape": _ris_shape(values["ris_shape"])} if form is _PHYSICAL else {}
    known = {"L": math.prod(fields["ris_shape"])} if fields else {}
    given = {key: value for key, value in values.items() if key in _AXES}
    matrices = _draws_first(given, known, prefer_last)
    draws = max(len(value) for value in matrices.values())
    if "H_direct" in matrices:
        direct = matrices.pop("H_direct").to(torch.complex128) @ matrices["X"].to(torch.complex128)
        matrices["Y"] = matrices["Y"] - direct
    _check_values(matrices)

    fields |= {key: _cast(key, value, dtype) for key, value in matrices.items()}
    fields |= {
        key: _scalar(key, value, draws) for key, value in values.items() if key not in (*_AXES, "ris_shape")
    }
    fields["Y"] = fields["Y"].expand(draws, -1, -1)
    truth = {key: fields.pop(key) for key in form.truth if key in fields}
    problem: AnyProblem = Problem(**fields) if form is _PHYSICAL else AngularProblem(**fields)
    return Assembled(Sample(problem, truth), any(value.ndim == 3 for value in given.values()), tuple(values))
