"""Problem files and result files. docs/files.md describes both."""

import json
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.checks.readings import has_complex_input, has_one_sign
from risnet.core.cascade import with_factors
from risnet.core.errors import ConstantPhasesError, InputError, MissingError, ResultWarning
from risnet.core.estimate import Estimate
from risnet.core.problem import BAND, GEOMETRY, AnyProblem, Problem, Sample, lacks_link, sizes_of
from risnet.core.trees import map_tensors
from risnet.io.assemble import KEYS, Assembled, assemble, keys_needed
from risnet.io.atomic import check_writable
from risnet.io.containers import Contents, is_matlab, naming_advice, read_arrays, write_arrays
from risnet.io.laid_out import OPTIONS
from risnet.io.layout.axes import names_a_band
from risnet.io.suspicions import imaginary_part, overlooked
from risnet.io.variables import listing

FORMAT_VERSION = 3
# A file is marked with the oldest version that holds it, so that older releases open it. 3 is wideband, or
# has a fitted response, without which it would be configured wrongly.
_SINCE_VERSION_2 = {*GEOMETRY, "true_H_direct", "H_direct", "cascade", "trusted"}
_MAT_VARIABLE_BYTES = 2**31
# What is small enough to be given beside a file.
SETTINGS = ("ris_shape", "noise_var", *GEOMETRY, *BAND, *OPTIONS)


def read_versioned(
    path: Path,
    keys: Collection[str],
    anchor: str,
    choose: Callable[[set[str]], Collection[str]],
    names: Mapping[str, Any] | None = None,
) -> Contents:
    """`read_arrays` of a problem or a result, less the unset arrays. A newer format is refused."""

    def with_version(present: set[str]) -> list[str]:
        return [*choose(present - {"format_version"}), *present & {"format_version"}]

    if not isinstance(names, Mapping | None):
        raise InputError(f"names must map keys to variables, as in names.Y=rx, not {names!r}")
    contents = read_arrays(path, (*keys, "format_version"), anchor, with_version, names)
    version = np.asarray(contents.arrays.pop("format_version", FORMAT_VERSION))
    if version.dtype.kind in "iuf" and (version > FORMAT_VERSION).any():
        raise InputError(
            f"{path} has format version {version.max():g}, newer than {FORMAT_VERSION}: upgrade risnet"
        )
    # MATLAB's [] is the usual way to leave a field unset.
    arrays = {key: x for key, x in contents.arrays.items() if 0 not in np.shape(x) or key in ("Y", "X")}
    return contents._replace(arrays=arrays)


def without_stray_band(contents: Contents, anchor: str, axes: Any = None) -> Contents:
    """A narrowband file may have a variable of its own that is named `subcarriers`, such as their number.

    It holds their offsets if `axes` name an F, or if the `anchor` has an axis of them that is no matrix's M.
    """
    shapes = {key: np.shape(x) for key, x in contents.arrays.items()}
    shape, count = shapes.get(anchor, ()), math.prod(shapes.get("subcarriers", ()))
    links = (shapes.get(key, ()) for key in ("H_bar", "H_RB") if key != anchor)
    spare = anchor == "Y" and count in shape and not any(count in x for x in links)
    if (
        "subcarriers" not in shapes
        or len(shape) > 3
        or (count > 1 and (names_a_band(axes) or spare or (len(shape) == 3 and count in shape[::2])))
    ):
        return contents
    message = (
        f"subcarriers was ignored: it must hold the F offsets from the carrier, and {anchor} an axis of "
        f"them, which axes.{anchor} can name"
    )
    warnings.warn(message, ResultWarning, stacklevel=4)
    arrays, sources = ({key: x for key, x in old.items() if key not in BAND} for old in contents[:2])
    return contents._replace(arrays=arrays, sources=sources)


class Read(NamedTuple):
    """A file's problem; the variables that it does not use, likely inputs first; and keys found elsewhere."""

    assembled: Assembled
    ignored: list[str]
    renamed: dict[str, str]


def _check_real_y(contents: Contents, problem: AnyProblem) -> str | None:
    """Refuse a Y that was stored as real beside complex pilots or phases. Name an unused part, and warn."""
    Y, source = contents.arrays["Y"], contents.sources["Y"]
    if (Y.is_complex() if isinstance(Y, Tensor) else np.iscomplexobj(Y)) or bool(problem.Y.imag.any()):
        return None
    other = imaginary_part(source, contents.shapes)
    remedy = f"If {other} is its imaginary part, join them with names.Y={source},{other}"
    if bool(has_complex_input(problem).any()):
        either = "Join two parts with names.Y=RE,IM, or name their axis 2, as in axes.Y=MT2"
        like = "magnitudes" if bool(has_one_sign(problem.Y).all()) else "a real part alone"
        raise InputError(
            f"Y is real under complex pilots or phases, and looks like {like}. {remedy if other else either}"
        )
    if other:
        warnings.warn(f"Y is real. {remedy}", ResultWarning, stacklevel=4)
    return other


def read_problem(
    path: Path,
    dtype: torch.dtype | None = None,
    names: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    supplied: Collection[str] = (),
    adapt: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> Read:
    """The problem in a file. It warns of ignored variables that look like inputs.

    Args:
        names: the file's variables, by the keys that they stand for.
        settings: values of `SETTINGS` that replace the file's. None does not.
        adapt: changes the arrays, and adds any of the keys `supplied` that they lack.
    """
    if unknown := (settings or {}).keys() - set(SETTINGS):
        raise InputError(f"unknown argument {unknown.pop()}: the settings are {', '.join(SETTINGS)}")
    given = {key: value for key, value in (settings or {}).items() if value is not None}
    given = {key: value for key, value in given.items() if not (isinstance(value, Mapping) and not value)}

    def choose(present: set[str]) -> list[str]:
        return [key for key in keys_needed({*present, *supplied, *given}) if key in present - given.keys()]

    contents = without_stray_band(read_versioned(path, KEYS, "Y", choose, names), "Y", given.get("axes"))
    try:
        assembled = assemble(adapt(contents.arrays | given), contents.draws_last, dtype)
        part = _check_real_y(contents, assembled.sample.problem)
    except MissingError as error:
        raise InputError(f"{path}: {error}. It {naming_advice(contents.shapes, KEYS, 'Y')}") from None
    except ConstantPhasesError as error:
        others = listing({name: contents.shapes[name] for name in contents.others})
        hint = f". If they are among {others}, say which, as in names.phases=Theta" * bool(contents.others)
        raise ConstantPhasesError(f"{path}: {error}{hint}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if unused := given.keys() - {*assembled.used, *OPTIONS}:
        raise InputError(f"{unused.pop()} does not apply to {path}, which holds an angular problem")

    problem, doubts = assembled.sample.problem, {}
    if isinstance(problem, Problem):
        known = (*assembled.used, *contents.arrays)
        doubts = overlooked(
            sizes_of(problem),
            len(problem.Y),
            known,
            {name: contents.shapes[name] for name in contents.others if name != part},
        )
    for doubt in doubts.values():
        warnings.warn(doubt, ResultWarning, stacklevel=3)
    holder = contents.sources["Y"].removesuffix(contents.sources["Y"].rpartition(".")[2])
    renamed = {key: name for key, name in contents.sources.items() if name not in (key, holder + key)}
    ignored = sorted(
        (name for name in contents.others if name not in given),
        key=lambda name: (name not in doubts, -math.prod(contents.shapes[name] or (0,))),
    )
    return Read(assembled, ignored, renamed)


def load_problem(
    path: str | Path,
    dtype: torch.dtype | None = None,
    *,
    names: Mapping[str, str] | None = None,
    **settings: Any,
) -> Sample:
    """Read a .npz, .mat, HDF5 or .pt problem file, with the true channels if it holds them.

    Args:
        path: the file.
        dtype: complex64 or complex128; None keeps the precision of the file's Y.
        names: your variables by the keys that they stand for, such as `{"Y": "rx", "phases": "cfg.Theta"}`.
        **settings: `ris_shape`, `noise_var`, `bs_shape`, `bs_spacing`, `ris_spacing`, `subcarriers` or
            `carrier`, in place of the file's; and `axes` and `states`, as in `make_problem`.

    Returns:
        A `Sample`, which unpacks into the problem and the truth.
    """
    return read_problem(Path(path), dtype, names, settings).assembled.sample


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


def stored(value: Tensor, matlab: bool, drop_draws: bool, wideband: bool = False) -> np.ndarray:
    """`value` (B, ...) with its draws and subcarriers where the format has them; or its only draw."""
    array = value.detach().resolve_conj().cpu().numpy()
    if matlab and wideband and array.ndim >= 4:
        array = np.moveaxis(array, 1, -1)
    if drop_draws:
        return array[0]
    return np.moveaxis(array, 0, -1) if matlab else array


def _version(arrays: dict[str, Any]) -> int:
    if "subcarriers" in arrays or np.any(arrays.get("element_response", 0)):
        return 3
    return 2 if _SINCE_VERSION_2 & arrays.keys() else 1


def save_problem(path: str | Path, sample: Sample) -> None:
    """Write the problem and the true channels of `sample` to `path`, a .npz or .mat file."""
    path, draws = Path(path), len(sample.problem.Y)
    arrays: dict[str, Any] = {}
    truth = {"true_H_direct" if name == "H_direct" else name: x for name, x in sample.truth.items()}
    for key, value in {**sample.problem._asdict(), **truth}.items():
        if isinstance(value, Tensor):
            shared = len(value) < draws or (value.ndim == 1 and bool((value == value[0]).all()))
            if value.ndim == 4:  # Three axes could be read in two ways, so all four stay, or a matrix.
                shared = key != "Y" and value.shape[:2] == (1, 1)
                value = value[0] if shared else value
            arrays[key] = stored(value, is_matlab(path), shared, wideband=True)
        elif value is not None:
            arrays[key] = np.array(value)
    version = max(_version(arrays), 1 + lacks_link(sample.problem))
    write_arrays(path, {"format_version": version, **arrays})


def save_result(
    path: str | Path, estimate: Estimate, settings: dict[str, Any] | None = None, draws_axis: bool = True
) -> None:
    """Write an estimate as `risnet estimate` does.

    Args:
        path: a .npz or .mat file.
        estimate: what to write.
        settings: plain values that say how it was made, which are stored as JSON text.
        draws_axis: false leaves the axis of draws out of a lone draw.
    """
    path, estimate = Path(path), with_factors(estimate)
    if estimate.converged.ndim == 0:
        estimate, draws_axis = map_tensors(lambda x: x[None], estimate), False
    tensors: dict[str, Tensor | None] = {}
    for name, channel in estimate.channels.items():
        tensors |= {name: channel.mean, f"{name}_var": channel.var}
    tensors |= {
        name: getattr(estimate, name) for name in ("converged", "iterations", "diverged", "noise_var")
    }
    tensors |= {f"predicted_nmse_{name}": value for name, value in (estimate.predicted_nmse or {}).items()}
    tensors["held_out_ratio"] = estimate.held_out_ratio
    for name, x in estimate.faults._asdict().items() if estimate.faults else ():
        tensors[name] = x.mT if x.ndim == 3 and is_matlab(path) else x  # There subcarriers come last.
    drop = not draws_axis and len(estimate.converged) == 1
    arrays = {
        key: stored(value, is_matlab(path), drop, estimate.subcarriers is not None)
        for key, value in tensors.items()
        if value is not None
    }
    if estimate.subcarriers is not None:
        arrays["subcarriers"] = np.array(estimate.subcarriers)
    if estimate.verdict is not None:
        arrays["trusted"] = stored(estimate.trusted, is_matlab(path), drop)
        arrays["tested"] = stored(estimate.tested, is_matlab(path), drop)
        # In MATLAB a list of texts is a cell array.
        reasons = np.array(estimate.reason, dtype=object if is_matlab(path) else str)
        arrays["reason"] = reasons[0] if drop else reasons
    write_arrays(path, {**arrays, "settings": json.dumps(settings or {}), "format_version": _version(arrays)})
