"""Channels to configure for, from an estimate, named arrays or a file; and files of configurations."""

import json
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risnet.control.rate import Downlink
from risnet.control.search import Configuration
from risnet.core.cascade import factors_of, with_factors
from risnet.core.errors import InputError, MissingError, ResultWarning
from risnet.core.estimate import Estimate
from risnet.core.faults import ORDERS
from risnet.core.power import abs2, in_units
from risnet.io.assemble import KEYS as PROBLEM_KEYS
from risnet.io.containers import is_matlab, write_arrays
from risnet.io.files import read_versioned, stored, without_stray_band
from risnet.io.layout.matrices import Matrices, as_matrices, stated_axes
from risnet.io.named import as_tensor, as_vector, per_draw
from risnet.io.suspicions import overlooked_direct_path

# Version 2 is that of a wideband configuration. A narrowband one is still marked as 1.
FORMAT_VERSION = 2
_CHANNELS = ("H_RB", "H_UR", "H_direct")
_VARIANCES = tuple(f"{name}_var" for name in _CHANNELS)
_KEYS = (
    *_CHANNELS,
    *_VARIANCES,
    "true_H_direct",
    "noise_var",
    "predicted_nmse_cascade",
    "trusted",
    "subcarriers",
    "element_response",
    "element_states",
)


def arrays_of(source: Estimate | Mapping[str, Any]) -> dict[str, Any]:
    """What is needed of an estimate or of named arrays, under the names of a result file."""
    if isinstance(source, Estimate):
        source = with_factors(source)
        predicted = (source.predicted_nmse or {}).get("cascade")
        variances = {f"{name}_var": channel.var for name, channel in source.channels.items()}
        source = {
            **source.means,
            **variances,
            "noise_var": source.noise_var,
            "predicted_nmse_cascade": predicted,
            "trusted": None if source.verdict is None else source.trusted,
            "subcarriers": source.subcarriers,
            "element_response": source.faults and source.faults.element_response,
            "element_states": source.faults and source.faults.element_states,
        }
    if not isinstance(source, Mapping):
        raise InputError(f"give an Estimate, or a mapping with H_RB and H_UR, not {type(source).__name__}")
    arrays = {key: source[key] for key in _KEYS if source.get(key) is not None}
    if source.get("cascade") is not None and not arrays.keys() & {"H_RB", "H_UR"}:
        arrays |= factors_of(as_tensor("cascade", source["cascade"]))
    if "true_H_direct" in arrays:  # In a problem file it goes with the true H_RB and H_UR.
        arrays["H_direct"] = arrays.pop("true_H_direct")
    return arrays


def _calibrated(link: Downlink, predicted: Tensor) -> Downlink:
    """Scale the variances to the cascade's `predicted` NMSE (B|1,), in which the errors partly cancel."""
    H, H_var = (x.double().sum(-2, True) for x in (abs2(link.H_RB.to(torch.complex128)), link.H_RB_var))
    U, U_var = abs2(link.H_UR.to(torch.complex128)), link.H_UR_var
    error = H @ U_var + H_var @ (U + U_var)
    error, power = (x.flatten(1, -2).sum(1) for x in (error, H @ U))
    implied = (error / (error + power + 1e-300)).mean(1)
    factor = predicted / (implied + 1e-300)
    # A prediction of 1 says that the variances themselves cannot be believed.
    factor = torch.where(predicted < 1, factor.clamp(max=1), factor.clamp(max=1e12))
    return link._replace(H_RB_var=in_units(link.H_RB_var, factor), H_UR_var=in_units(link.H_UR_var, factor))


def _response(values: Tensor, draws: int, draws_last: bool) -> Tensor | None:
    """`Downlink.response`, from one row or column, or from one for each draw."""
    rows = torch.atleast_2d(values)
    rows = rows.mT if rows.shape[0] == len(ORDERS) and (draws_last or rows.shape[1] != len(ORDERS)) else rows
    if rows.shape not in ((1, len(ORDERS)), (draws, len(ORDERS))):
        raise InputError(
            f"element_response must be {len(ORDERS)} numbers for each draw, as a result has them"
        )
    return rows.expand(draws, -1) if bool(rows.any()) else None


def _check_channels(keys: Collection[str]) -> None:
    if missing := [key for key in ("H_RB", "H_UR") if key not in keys]:
        raise MissingError(
            f"missing {', '.join(missing)}: give the result of a physical problem, or H_RB and H_UR"
        )


def _matrices(values: Mapping[str, Tensor], axes: Any, draws_last: bool) -> Matrices:
    """The channels and their variances, which have their channel's axes unless they are given their own."""
    given = {key: values[key] for key in (*_CHANNELS, *_VARIANCES) if key in values}
    axes = stated_axes(axes, given)
    axes = {key: axes[key[:-4]] for key in given.keys() & _VARIANCES if key[:-4] in axes} | axes
    known = {"F": values["subcarriers"].numel()} if "subcarriers" in values else {}
    wideband = bool(known) or any(x.ndim == 4 and x.is_complex() for x in given.values())
    return as_matrices(given, axes, known, draws_last, wideband)


def downlink(
    arrays: Mapping[str, Any], prefer_last: bool = False, bits: int | None = None, axes: Any = None
) -> tuple[Downlink, Matrices]:
    """Check what `arrays_of` returns, and say how it was read."""
    _check_channels(arrays)
    if "noise_var" not in arrays:
        raise InputError("missing noise_var: give the variance of the users' noise")
    values = {key: as_tensor(key, value, allow_nan=key in _VARIANCES) for key, value in arrays.items()}
    values = {key: value.detach().to(values["H_RB"].device) for key, value in values.items()}
    laid = _matrices(values, axes, prefer_last)
    matrices, band = dict(laid.values), () if laid.subcarriers is None else (laid.subcarriers,)
    draws, H, U = max(map(len, matrices.values())), matrices["H_RB"], matrices["H_UR"]
    noise = per_draw("noise_var", values["noise_var"], draws)
    if bool((noise == 0).any()):
        raise InputError("noise_var is 0, so every rate is infinite: give the variance of the users' noise")

    dtype = torch.complex64 if H.dtype in (torch.float32, torch.complex64) else torch.complex128
    matrices.setdefault("H_direct", H.new_zeros(H.shape[-2], U.shape[-1]))
    means = [matrices[name].to(dtype).expand(draws, *band, -1, -1) for name in _CHANNELS]
    variances = [
        matrices.get(name, x.real * 0).real.double().nan_to_num(0).expand_as(x)
        for name, x in zip(_VARIANCES, means, strict=True)
    ]
    if negative := [name for name, x in zip(_VARIANCES, variances, strict=True) if bool((x < 0).any())]:
        raise InputError(f"{negative[0]} is negative: it is a linear variance, not decibels")
    link = Downlink._make((*means, *variances, noise.expand(draws), None))
    if "element_response" in values:
        link = link._replace(response=_response(values["element_response"], draws, prefer_last))
    if "predicted_nmse_cascade" in values:
        link = _calibrated(link, per_draw("predicted_nmse_cascade", values["predicted_nmse_cascade"], draws))
    doubts = list(laid.doubts)
    if untrusted := int((values.get("trusted", torch.ones(1)) == 0).sum()):
        doubts.append(
            f"{untrusted} of {draws} draws of the estimate are not trusted, and so neither are their rates"
        )
    states = int(values.get("element_states", torch.zeros(1)).abs().max())
    if link.response is not None and states and (bits is None or 2**bits > states):
        doubts.append(
            f"the elements' response was measured at {states} phases, and is a guess between them, as is "
            f"the rate there: give bits={max(states.bit_length() - 1, 1)}"
        )
    for doubt in doubts:
        warnings.warn(doubt, ResultWarning, stacklevel=3)
    return link, laid


def check_weights(weights: Any, K: int) -> Tensor | None:
    """The users' weights as (K,), or None."""
    if weights is None:
        return None
    values = as_vector("weights", as_tensor("weights", weights))
    if len(values) != K or bool((values < 0).any()) or not bool(values.any()):
        raise InputError(f"weights must be {K} numbers, one for each user, none negative and not all 0")
    return values


def read_downlink(
    path: Path, noise_var: float | None, names: Mapping[str, Any] | None, bits: int | None, axes: Any
) -> tuple[Downlink, Matrices, list[str]]:
    """`downlink` of a file, and the variables that it did not use. A `noise_var` replaces the file's."""

    def choose(present: set[str]) -> set[str]:
        _check_channels(present)
        return present - {"true_H_direct"} if "H_direct" in (names or {}) else present

    contents = read_versioned(path, _KEYS, "H_RB", choose, names)
    contents = without_stray_band(
        contents, max(_CHANNELS[:2], key=lambda key: np.ndim(contents.arrays.get(key, ()))), axes
    )
    given = {} if noise_var is None else {"noise_var": noise_var}
    try:
        found = downlink(arrays_of(contents.arrays) | given, contents.draws_last, bits, axes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not contents.arrays.keys() & {"H_direct", "true_H_direct"}:
        (B, *_, M, K), others = (
            found[0].H_direct.shape,
            {name: contents.shapes[name] for name in contents.others},
        )
        for doubt in overlooked_direct_path(
            M, K, B, {k: x for k, x in others.items() if k not in PROBLEM_KEYS}
        ):
            warnings.warn(doubt, ResultWarning, stacklevel=2)
    return *found, contents.others


def save_configuration(path: Path, found: Configuration, settings: dict[str, Any], draws_axis: bool) -> None:
    """Write a configuration, with `settings` as JSON text."""
    wideband = found.precoder.ndim == 4
    arrays = {key: stored(x, is_matlab(path), not draws_axis, wideband) for key, x in found._asdict().items()}
    if is_matlab(path) and not draws_axis:
        arrays["theta"] = arrays["theta"][:, None]
    write_arrays(
        path,
        {**arrays, "settings": json.dumps(settings), "format_version": FORMAT_VERSION if wideband else 1},
    )
