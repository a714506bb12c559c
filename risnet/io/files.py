"""Problem files and result files. docs/files.md describes both."""

import json
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risnet.core.errors import InputError
from risnet.core.estimate import Estimate
from risnet.core.problem import GEOMETRY, Sample, lacks_link
from risnet.core.trees import map_tensors
from risnet.io.assemble import KEYS, Assembled, assemble, keys_needed
from risnet.io.atomic import check_writable
from risnet.io.containers import Contents, is_matlab, read_arrays, write_arrays

FORMAT_VERSION = 2
# A file that needs nothing of version 2 is marked as version 1, so that older releases open it.
_SINCE_VERSION_2 = {*GEOMETRY, "true_H_direct", "H_direct", "cascade", "trusted"}
_MAT_VARIABLE_BYTES = 2**31


def read_versioned(
    path: Path, keys: Collection[str], anchor: str, choose: Callable[[set[str]], Collection[str]]
) -> Contents:
    """`read_arrays` of a problem or a result, less the unset arrays. A newer format is refused."""

    def with_version(present: set[str]) -> list[str]:
        return [*choose(present - {"format_version"}), *present & {"format_version"}]

    arrays, names, matlab = read_arrays(path, (*keys, "format_version"), anchor, with_version)
    version = np.asarray(arrays.pop("format_version", FORMAT_VERSION))
    if version.dtype.kind in "iuf" and (version > FORMAT_VERSION).any():
        raise InputError(
            f"{path} has format version {version.max():g}, newer than {FORMAT_VERSION}: upgrade risnet"
        )
    # MATLAB's [] is the usual way to leave a field unset.
    return Contents(
        {key: x for key, x in arrays.items() if np.size(x) > 0 or key in ("Y", "X")}, names, matlab
    )


def read_problem(
    path: Path,
    dtype: torch.dtype | None = None,
    supplied: Collection[str] = (),
    adapt: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> tuple[Assembled, list[str]]:
    """The problem in a file, and the names of the variables that were not used.

    `adapt` changes the file's arrays, and adds any of the keys `supplied` that it lacks.
    """

    def choose(present: set[str]) -> list[str]:
        return [key for key in keys_needed({*present, *supplied}) if key in present]

    given, names, matlab = read_versioned(path, KEYS, "Y", choose)
    try:
        assembled = assemble(adapt(given), prefer_last=matlab, dtype=dtype)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    used = {key.lower() for key in (*assembled.used, "format_version")}
    return assembled, [name for name in names if name.lower() not in used]


def load_problem(path: str | Path, dtype: torch.dtype | None = None) -> Sample:
    """Read a .npz or .mat problem file, with the true channels if it holds them.

    `dtype` is complex64 or complex128; None keeps the precision of the file's Y.
    """
    return read_problem(Path(path), dtype)[0].sample


def default_output(source: Path, kind: str) -> str:
    """NAME_kind in the current folder, in the format of `source`."""
    return f"{source.stem}_{kind}{'.mat' if source.suffix.lower() == '.mat' else '.npz'}"


def check_output(path: Path, largest_variable: int, *inputs: Path, size: int = 0) -> None:
    """Refuse, before any work, an output of `size` bytes that cannot be written or would replace an input."""
    target = path.resolve()
    if target.exists() and any(target.samefile(source) for source in inputs):
        raise InputError(f"the output {path} is the input: choose another name")
    if is_matlab(path) and largest_variable >= _MAT_VARIABLE_BYTES:
        raise InputError(f"a variable in {path} would exceed the 2 GiB that a .mat file holds: write .npz")
    check_writable(path, max(size, largest_variable))


def stored(value: Tensor, matlab: bool, drop_draws: bool) -> np.ndarray:
    """`value` (B, ...) with its draws where the file's format has them, or its only draw."""
    array = value.detach().resolve_conj().cpu().numpy()
    if drop_draws:
        return array[0]
    return np.moveaxis(array, 0, -1) if matlab else array


def _version(arrays: dict[str, Any]) -> int:
    return 2 if _SINCE_VERSION_2 & arrays.keys() else 1


def save_problem(path: str | Path, sample: Sample) -> None:
    """Write a problem and its true channels. What all draws share is stored once."""
    path, draws = Path(path), len(sample.problem.Y)
    arrays: dict[str, Any] = {}
    truth = {"true_H_direct" if name == "H_direct" else name: x for name, x in sample.truth.items()}
    for key, value in {**sample.problem._asdict(), **truth}.items():
        if isinstance(value, Tensor):
            shared = len(value) < draws or (value.ndim == 1 and bool((value == value[0]).all()))
            arrays[key] = stored(value, is_matlab(path), drop_draws=shared)
        elif value is not None:
            arrays[key] = np.array(value)
    version = 2 if lacks_link(sample.problem) else _version(arrays)
    write_arrays(path, {"format_version": version, **arrays})


def save_result(
    path: str | Path, estimate: Estimate, settings: dict[str, Any] | None = None, draws_axis: bool = True
) -> None:
    """Write an estimate, with `settings` as JSON text. A lone draw may go without its `draws_axis`."""
    path = Path(path)
    if estimate.converged.ndim == 0:
        estimate, draws_axis = map_tensors(lambda x: x[None], estimate), False
    tensors: dict[str, Tensor | None] = {}
    for name, channel in estimate.channels.items():
        tensors |= {name: channel.mean, f"{name}_var": channel.var}
    tensors |= {
        name: getattr(estimate, name) for name in ("converged", "iterations", "diverged", "noise_var")
    }
    tensors |= {f"predicted_nmse_{name}": value for name, value in (estimate.predicted_nmse or {}).items()}
    drop = not draws_axis and len(estimate.converged) == 1
    arrays = {
        key: stored(value, is_matlab(path), drop) for key, value in tensors.items() if value is not None
    }
    if estimate.verdict is not None:
        arrays["trusted"] = stored(estimate.trusted, is_matlab(path), drop)
        # In MATLAB a list of texts is a cell array.
        reasons = np.array(estimate.reason, dtype=object if is_matlab(path) else str)
        arrays["reason"] = reasons[0] if drop else reasons
    write_arrays(path, {**arrays, "settings": json.dumps(settings or {}), "format_version": _version(arrays)})
