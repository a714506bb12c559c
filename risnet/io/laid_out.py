"""From a user's arrays and reading options to matrices, with all that is wrong with them said at once."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from risnet.core.errors import Complaints, InputError
from risnet.io.layout.axes import MATRICES
from risnet.io.layout.matrices import Matrices, as_matrices, stated_axes
from risnet.io.named import (
    as_tensor,
    as_vector,
    band_from,
    coefficients,
    counted_from_one,
    shape_of,
    without_diagonals,
)

# They say how to read the arrays, and are never taken from a file.
OPTIONS = ("axes", "states")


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


def _check_phases(phases: Tensor) -> None:
    if (phases.is_complex() and phases.imag.any()) or phases.abs().max() <= 1.001:
        return
    if bool((phases == phases.real.round().abs()).all()):
        numbers = phases.real.unique().long().tolist()
        if numbers == list(range(count := len(numbers))):
            remedy = f"states={count} for so many even steps"
        elif numbers == list(range(1, count + 1)):
            remedy = f"{counted_from_one(count)} for {count} even steps"
        else:
            remedy = "states=360 for degrees, or states=n for n even steps that count from 0"
        raise InputError(
            "phases holds whole numbers above 1, like angles or the numbers of states: give the coefficients "
            f"exp(1j * angle), or {remedy}, or each state's as in states=[1,1j,-1]"
        )
    raise InputError("phases is real and exceeds 1, like angles: give the coefficients exp(1j * angle)")


def laid_out(
    arrays: Mapping[str, Any], keys: Iterable[str], draws_last: bool, complaints: Complaints
) -> tuple[dict[str, Tensor], Matrices, dict[str, Any]]:
    """The `keys` among `arrays` as tensors; the matrices of those; and `ris_shape` and any band.

    Args:
        arrays: may have `OPTIONS`.  keys: the first is the main array.
        complaints: earlier ones. They are raised together with all that is found here.
    """
    values: dict[str, Tensor] = {}
    fields: dict[str, Any] = {}
    main, *_ = keys = [key for key in keys if key in arrays]
    for key in keys:
        with complaints:
            values[key] = as_tensor(key, arrays[key], key == "Y")
    if len(values) < len(keys):
        complaints.raise_any()
    values = {key: value.to(values[main].device) for key, value in values.items()}
    known: dict[str, int] = {}
    with complaints:
        if "ris_shape" in values:
            fields["ris_shape"] = across, up = shape_of("ris_shape", values["ris_shape"])
            known = {"L": across * up, "H": across, "V": up}
    with complaints:
        fields |= _band(values)
    known |= {"F": values["subcarriers"].numel()} if "subcarriers" in values else {}
    given, axes = {key: value for key, value in values.items() if key in MATRICES}, arrays.get("axes")
    with complaints:
        if "states" in arrays and "phases" not in given:
            raise InputError("states says what the numbers in `phases` mean, and there are none")
        if "states" in arrays:
            values["phases"] = given["phases"] = coefficients(given["phases"], arrays["states"])
    with complaints:
        # Beside subcarriers, pages of L x L could also be patterns of one element a slot.
        L, axes = known.get("L", 1), stated_axes(axes, given)
        unnamed = "phases" in given.keys() - axes.keys() and not ("F" in known and L in given[main].shape)
        if unnamed or "LL" in str(axes.get("phases")).upper():
            given["phases"] = without_diagonals(given["phases"], given[main], L)
            axes |= {"phases": None} if given["phases"].ndim < values["phases"].ndim else {}
        laid = as_matrices(given, axes, known, draws_last, "F" in known)
        given = laid.values
    with complaints:
        if "phases" in given and "states" not in arrays:
            _check_phases(given["phases"])
    complaints.raise_any()
    if laid.subcarriers is not None and "subcarriers" not in fields:
        fields["subcarriers"] = tuple(float(x - laid.subcarriers // 2) for x in range(laid.subcarriers))
        laid.notes.append("Taking the subcarriers as evenly spaced")
    return values, laid, fields
