"""From named arrays, as a user has them, to a checked problem."""

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risnet.core.errors import InputError, MissingError, ResultWarning, check_choice
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.problem import (
    BAND,
    GEOMETRY,
    AngularProblem,
    AnyProblem,
    Problem,
    Sample,
    check_geometry,
    check_link_or_phases,
)
from risnet.io.missing import at_live_antennas, without_missing
from risnet.io.named import (
    AXES,
    as_tensor,
    as_vector,
    band_from,
    draws_first,
    per_draw,
    subcarriers_second,
    without_diagonals,
)
from risnet.io.suspicions import doubtful_values


class _Form(NamedTuple):
    required: tuple[str, ...]
    optional: tuple[str, ...]
    truth: tuple[str, ...]


_PHYSICAL = _Form(
    ("Y", "X", "ris_shape"),
    ("H_bar", "noise_var", "H_direct", "phases", *GEOMETRY, *BAND),
    ("H_RB", "H_UR", "true_H_direct"),
)
_ANGULAR = _Form(("Y", "X", "H_0", "A_B", "R"), (*AngularProblem._fields[5:], "H_direct"), ("S", "G"))
KEYS = tuple(dict.fromkeys(itertools.chain(*_PHYSICAL, *_ANGULAR)))
TRUTH = (*_PHYSICAL.truth, *_ANGULAR.truth)


# The faults that show when a direct path has turned away from the one that was given.
_TURNING = {"frequency_offsets", "phase_track", "interferers"}


class Assembled(NamedTuple):
    """The sample, whether the arrays had an axis of draws, and the keys that were used.

    `H_direct` (B|1, M, K) is the direct path that was given, and so taken out of the problem's Y.
    """

    sample: Sample
    batched: bool
    used: tuple[str, ...]
    H_direct: Tensor | None

    def whole(self, estimate: Estimate, always: bool = False) -> Estimate:
        """`estimate`, with the direct path that was given added to any that it found.

        With `always`, an estimate of H_RB and H_UR that has no direct path gets the given one.
        """
        channels = estimate.channels
        if self.H_direct is None or not ("H_direct" in channels or (always and "H_UR" in channels)):
            return estimate
        found_faults = estimate.faults.found() if estimate.faults else {}
        if any(bool(found_faults[name].any()) for name in found_faults.keys() & _TURNING):
            warnings.warn(
                "H_direct was subtracted as given. If an oscillator drifts, what that leaves passes for "
                "interferers and costs accuracy: leave H_direct out, and it is fitted with the drift",
                ResultWarning,
                stacklevel=3,
            )
        like = next(iter(estimate.means.values()))
        nothing = like.new_zeros(*like.shape[: self.H_direct.ndim - 2], *self.H_direct.shape[-2:])
        found = channels.get("H_direct", Gaussian(nothing, nothing.real))
        total = found._replace(mean=found.mean + self.H_direct.to(found.mean))
        return estimate._replace(channels=estimate.channels | {"H_direct": total})


def _form(keys: set[str]) -> _Form:
    if keys >= {*_ANGULAR.required, "H_bar", "ris_shape"}:
        raise InputError(
            "ambiguous form: there is both a physical (H_bar) and an angular (H_0) problem; keep one"
        )
    angular = keys >= set(_ANGULAR.required) or (
        bool(keys & {"H_0", "A_B"}) and not keys & {"H_bar", "phases"}
    )
    form = _ANGULAR if angular else _PHYSICAL
    missing, needs = [key for key in form.required if key not in keys], ", ".join(form.required)
    if form is _ANGULAR and missing:
        raise MissingError(f"missing {', '.join(missing)}: an angular problem needs {needs}")
    if missing:
        missing += ["H_bar"] * (not keys & {"H_bar", "phases"})
        raise MissingError(
            f"missing {', '.join(missing)}: a physical problem needs {needs}, and H_bar or phases that vary"
        )
    if form is _ANGULAR and "phases" in keys:
        raise InputError("`phases` need the physical form (ris_shape), and estimator=joint or structured")
    return form


def keys_needed(present: set[str]) -> list[str]:
    """Those of the `present` keys that belong to the form which they make up."""
    present = present if "subcarriers" in present else present - {"carrier"}
    return [key for key in itertools.chain(*_form(present)) if key in present]


def shape_of(key: str, value: Tensor) -> tuple[int, int]:
    sides = as_vector(key, value).tolist()
    if len(sides) != 2 or any(side < 1 or side != int(side) for side in sides):
        axes = "L1, L2" if key == "ris_shape" else "M1, M2"
        raise InputError(f"{key} must be two positive whole numbers ({axes}), not {sides[:4]}")
    return int(sides[0]), int(sides[1])


def geometry_of(values: Mapping[str, Tensor], M: int) -> dict[str, Any]:
    """The checked entries of `GEOMETRY` among `values`."""
    given = {
        key: shape_of(key, value) if key == "bs_shape" else as_vector(key, value).tolist()
        for key, value in values.items()
        if key in GEOMETRY
    }
    return check_geometry(M, given)


def _band(values: Mapping[str, Tensor]) -> dict[str, Any]:
    """The checked entries of `BAND` among `values`."""
    if "subcarriers" not in values:
        if "carrier" in values:
            raise InputError("carrier goes with `subcarriers`, the offsets from it: give both or neither")
        return {}
    band = band_from(values["subcarriers"])
    if "carrier" not in values:
        return {"subcarriers": band}
    if len(carrier := as_vector("carrier", values["carrier"])) > 1 or carrier.item() <= max(map(abs, band)):
        raise InputError(
            "carrier must be one frequency, above all `subcarriers`, which are offsets from it in its unit"
        )
    return {"subcarriers": band, "carrier": carrier.item()}


def _check_values(matrices: dict[str, Tensor]) -> None:
    needed = {"X": "the pilots X are"} | {key: f"{key} is" for key in ("H_bar", "H_0", "A_B", "R", "phases")}
    if "H_0" not in matrices:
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
    arrays: Mapping[str, Any],
    prefer_last: bool = False,
    dtype: torch.dtype | None = None,
    any_phases: bool = False,
) -> Assembled:
    """Check `arrays`, named by `KEYS`, and build the problem with its draws first.

    Args:
        prefer_last: where both readings fit, the draws are on the last axis.
        dtype: complex64 or complex128. None follows the precision of Y.
        any_phases: take constant ones without H_bar too, since the link is known otherwise.
    """
    check_choice("dtype", dtype, (torch.complex64, torch.complex128, None))
    form = _form(set(arrays))
    values = {key: as_tensor(key, arrays[key], key == "Y") for key in itertools.chain(*form) if key in arrays}
    values = {key: value.to(values["Y"].device) for key, value in values.items()}
    dtype = dtype or (
        torch.complex64 if values["Y"].dtype in (torch.float32, torch.complex64) else torch.complex128
    )
    fields: dict[str, Any] = (
        {"ris_shape": shape_of("ris_shape", values["ris_shape"])} if form is _PHYSICAL else {}
    )
    known = {"L": math.prod(fields["ris_shape"])} if fields else {}
    # Beside subcarriers, pages of L x L could also be patterns of one element a slot.
    if "phases" in values and not ("subcarriers" in values and known["L"] in values["Y"].shape):
        values["phases"] = without_diagonals(values["phases"], values["Y"], known["L"])
    given = {key: value for key, value in values.items() if key in AXES}
    fields |= _band(values)
    if band := fields.get("subcarriers"):
        matrices = subcarriers_second(given, known, len(band), prefer_last)
    else:
        matrices = draws_first(given, known, prefer_last)
    draws = max(len(value) for value in matrices.values())
    matrices["Y"], matrices["X"] = without_missing(matrices["Y"], matrices["X"])
    for key in matrices.keys() & {"H_bar", "H_0", "A_B"}:
        matrices[key] = at_live_antennas(matrices[key], matrices["Y"])
    direct = matrices.pop("H_direct", None)
    if direct is not None:
        Y, sent = matrices["Y"], direct.to(torch.complex128) @ matrices["X"].to(torch.complex128)
        matrices["Y"] = Y - sent * (Y.any(-1, True) & Y.any(-2, True))  # What was not heard stays zero.
        if "true_H_direct" in matrices:
            matrices["true_H_direct"] = matrices["true_H_direct"] - direct
    _check_values(matrices)

    fields |= {key: _cast(key, value, dtype) for key, value in matrices.items()}
    fields |= {
        key: per_draw(key, value, draws)
        for key, value in values.items()
        if key not in (*AXES, "ris_shape", *GEOMETRY, *BAND)
    }
    fields["Y"] = fields["Y"].expand(draws, *fields["Y"].shape[1:])
    truth = {key.removeprefix("true_"): fields.pop(key) for key in form.truth if key in fields}
    if "H_direct" in truth and not bool(truth["H_direct"].flatten(1).any(1).all()):
        del truth["H_direct"]  # No error is relative to nothing.
    problem: AnyProblem
    if form is _PHYSICAL:
        fields.setdefault("H_bar", None)
        problem = Problem(**fields, **geometry_of(values, fields["Y"].shape[-2]))
        if not any_phases:
            check_link_or_phases(problem.H_bar, problem.phases)
    else:
        problem = AngularProblem(**fields)
    batched = any(value.ndim == 3 + bool(band) for value in given.values())
    for doubt in doubtful_values(given, draws):
        warnings.warn(doubt, ResultWarning, stacklevel=4)
    return Assembled(Sample(problem, truth), batched, tuple(values), direct)


def from_arguments(arrays: Mapping[str, Any], any_phases: bool = False) -> Assembled:
    """`assemble` for a Python call, in which None is absent and nothing may go unused."""
    given = {key: value for key, value in arrays.items() if value is not None}
    if unknown := [key for key in given if key not in KEYS or key in TRUTH]:
        raise InputError(
            f"unknown argument {unknown[0]}: a problem has {', '.join(k for k in KEYS if k not in TRUTH)}"
        )
    assembled = assemble(given, any_phases=any_phases)
    if unused := [key for key in given if key not in assembled.used]:
        if isinstance(assembled.sample.problem, AngularProblem):
            raise InputError(f"{unused[0]} belongs to the physical form, and this problem is angular")
        raise InputError(
            f"{unused[0]} belongs to the angular form; for a physical problem, set priors on the estimator"
        )
    return assembled
