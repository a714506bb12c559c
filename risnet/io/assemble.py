"""From named arrays, as a user has them, to a checked problem."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risnet.core.errors import Complaints, InputError, MissingError, ResultWarning, check_choice
from risnet.core.estimate import Estimate, Gaussian
from risnet.core.problem import (
    BAND,
    GEOMETRY,
    AngularProblem,
    AnyProblem,
    Problem,
    Sample,
    check_link_or_phases,
)
from risnet.io.laid_out import OPTIONS, laid_out
from risnet.io.layout.axes import MATRICES
from risnet.io.missing import at_live_antennas, without_missing
from risnet.io.named import (
    geometry_of,
    per_draw,
)
from risnet.io.suspicions import doubtful_phases, doubtful_spacing, doubtful_y


class _Form(NamedTuple):
    required: tuple[str, ...]
    optional: tuple[str, ...]
    truth: tuple[str, ...]


_PHYSICAL = _Form(
    ("Y", "ris_shape"),
    ("X", "H_bar", "noise_var", "H_direct", "phases", *GEOMETRY, *BAND),
    ("H_RB", "H_UR", "true_H_direct"),
)
_ANGULAR = _Form(("Y", "X", "H_0", "A_B", "R"), (*AngularProblem._fields[5:], "H_direct"), ("S", "G"))
KEYS = tuple(dict.fromkeys(itertools.chain(*_PHYSICAL, *_ANGULAR)))
TRUTH = (*_PHYSICAL.truth, *_ANGULAR.truth)

# The faults that show when a direct path has turned away from the one that was given.
_TURNING = {"frequency_offsets", "phase_track", "interferers"}


class Assembled(NamedTuple):
    """The sample, whether the arrays had an axis of draws, and the keys that were used.

    `H_direct` (B|1, M, K) is the direct path that was given, and so taken out of the problem's Y. `notes`
    say how the arrays were read.
    """

    sample: Sample
    batched: bool
    used: tuple[str, ...]
    H_direct: Tensor | None
    notes: tuple[str, ...]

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
    if angular and "phases" in keys:
        raise InputError("`phases` need the physical form (ris_shape), and estimator=joint or structured")
    return _ANGULAR if angular else _PHYSICAL


def _check_keys(keys: set[str]) -> None:
    form = _form(keys)
    missing, needs = [key for key in form.required if key not in keys], ", ".join(form.required)
    if form is _ANGULAR and missing:
        raise MissingError(f"missing {', '.join(missing)}: an angular problem needs {needs}")
    if missing:
        missing += ["phases"] * (not keys & {"H_bar", "phases"})
        raise MissingError(
            f"missing {', '.join(missing)}: a physical problem needs {needs}, phases that vary or H_bar, "
            "and X if there are several users"
        )


def keys_needed(present: set[str]) -> list[str]:
    """Those of the `present` keys that belong to the form which they make up. Y must be among them."""
    if "Y" not in present:
        _check_keys(present)
    present = present if "subcarriers" in present else present - {"carrier"}
    return [key for key in itertools.chain(*_form(present)) if key in present]


def check_values(matrices: dict[str, Tensor]) -> None:
    """Refuse a draw in which an array is all zero."""
    needed = {"X": "the pilots X are"} | {key: f"{key} is" for key in ("H_bar", "H_0", "A_B", "R", "phases")}
    if "H_0" not in matrices:
        needed |= {key: f"{key} is" for key in ("Y", "H_RB", "H_UR")}
    for key in needed.keys() & matrices.keys():
        empty = (matrices[key] == 0).flatten(1).all(1)
        if bool(empty.any()):
            where = f" in draw {int(empty.nonzero()[0]) + 1} (counting from 1)" if len(empty) > 1 else ""
            raise InputError(f"{needed[key]} all zero{where}")


def _cast(key: str, value: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype == torch.complex64:
        peak = float(torch.view_as_real(value.detach().resolve_conj().to(torch.complex128)).abs().max())
        if peak > 0 and not 1e-16 < peak < 1e16:
            raise InputError(f"{key} is of order {peak:.0e}, beyond single precision: use dtype=complex128")
    return value.to(dtype).contiguous()


def assemble(
    arrays: Mapping[str, Any],
    prefer_last: bool = False,
    dtype: torch.dtype | None = None,
    any_phases: bool = False,
) -> Assembled:
    """Check `arrays`, named by `KEYS` and `OPTIONS`, and build the problem with its draws first.

    Args:
        prefer_last: where both readings fit, the draws are on the last axis.
        dtype: complex64 or complex128. None follows the precision of Y.
        any_phases: take constant ones without H_bar too, since the link is known otherwise.
    """
    check_choice("dtype", dtype, (torch.complex64, torch.complex128, None))
    form, complaints = _form(set(arrays)), Complaints()
    with complaints:
        _check_keys(set(arrays))
    if "Y" not in arrays:
        complaints.raise_any()
    values, laid, fields = laid_out(arrays, itertools.chain(*form), prefer_last, complaints)
    if form is _ANGULAR and laid.subcarriers is not None:
        raise InputError("subcarriers need the physical form (ris_shape), and this problem is angular")
    dtype = dtype or (
        torch.complex64 if values["Y"].dtype in (torch.float32, torch.complex64) else torch.complex128
    )
    matrices = dict(laid.values)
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
    check_values(matrices)

    fields |= {key: _cast(key, value, dtype) for key, value in matrices.items()}
    fields |= {
        key: per_draw(key, value, draws)
        for key, value in values.items()
        if key not in (*MATRICES, "ris_shape", *GEOMETRY, *BAND)
    }
    if "noise_var" in fields:
        fields["noise_var"] = fields["noise_var"] * laid.noise_gain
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
    for doubt in (
        *laid.doubts,
        *doubtful_phases(laid.values.get("phases")),
        *doubtful_y(laid.values["Y"], problem),
        *doubtful_spacing(problem),
    ):
        warnings.warn(doubt, ResultWarning, stacklevel=4)
    return Assembled(Sample(problem, truth), laid.batched, tuple(values), direct, tuple(laid.notes))


def from_arguments(arrays: Mapping[str, Any], any_phases: bool = False) -> Assembled:
    """`assemble` for a Python call, in which None is absent and nothing may go unused."""
    given = {key: value for key, value in arrays.items() if value is not None}
    known = [key for key in (*KEYS, *OPTIONS) if key not in TRUTH]
    if unknown := [key for key in given if key not in known]:
        raise InputError(f"unknown argument {unknown[0]}: a problem has {', '.join(known)}")
    assembled = assemble(given, any_phases=any_phases)
    if unused := [key for key in given if key not in (*assembled.used, *OPTIONS)]:
        if isinstance(assembled.sample.problem, AngularProblem):
            raise InputError(f"{unused[0]} belongs to the physical form, and this problem is angular")
        raise InputError(
            f"{unused[0]} belongs to the angular form; for a physical problem, set priors on the estimator"
        )
    return assembled
