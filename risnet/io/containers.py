"""Named arrays in and out of .npz and .mat files. Nothing is unpickled."""

import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from risnet.core.errors import InputError
from risnet.core.limits import check_size
from risnet.io.atomic import atomic_write

SUFFIXES = (".npz", ".mat")
_BYTES_PER_ENTRY = 16


class _Variable(NamedTuple):
    """A variable that has not been read yet. A struct has `fields` in place of a value."""

    entries: int
    read: Callable[[], Any]
    fields: "Callable[[], _Scope] | None" = None


_Scope = dict[str, _Variable]


class Contents(NamedTuple):
    """The wanted arrays by their proper key, every name beside them, and whether it is a .mat file."""

    arrays: dict[str, Any]
    names: list[str]
    matlab: bool


def _refuse(message: str) -> Any:
    raise InputError(message)


def _loaded(value: Any) -> _Variable:
    if scipy.sparse.issparse(value):
        return _Variable(math.prod(value.shape), value.toarray)
    return _Variable(np.size(value), lambda: value)


def _record_fields(record: np.ndarray) -> _Scope:
    names = record.dtype.names or ()
    if record.size != 1:
        message = "the variables are in an array of structs: save one struct, with the draws along an axis"
        return dict.fromkeys(names, _Variable(0, partial(_refuse, message)))
    return {name: _loaded(record.ravel()[0][name]) for name in names}


@contextmanager
def _open_npz(path: Path) -> Iterator[_Scope]:
    def read(member: str, size: int) -> np.ndarray:
        check_size(member, size)
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def fields(member: str, size: int) -> _Scope:
        return _record_fields(read(member, size))

    with zipfile.ZipFile(path) as archive:
        scope: _Scope = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(file)
            name, entries = member.removesuffix(".npy"), math.prod(shape)
            size = entries * dtype.itemsize
            if dtype.hasobject:
                message = f"{name} holds pickled Python objects, which risnet never loads: save plain arrays"
                scope[name] = _Variable(0, partial(_refuse, message))
            else:
                inner = partial(fields, member, size) if dtype.names else None
                scope[name] = _Variable(entries, partial(read, member, size), inner)
        yield scope


def _stored_sizes(path: Path) -> list[int]:
    """The uncompressed bytes of each variable of a v5 to v7 file, from the tags alone."""
    sizes, end = [], path.stat().st_size
    with open(path, "rb") as file:
        layout = "<II" if file.read(128)[126:] == b"IM" else ">II"
        while (start := file.tell()) < end:
            kind, stored = struct.unpack(layout, file.read(8))
            if start + 8 + stored > end:
                raise EOFError("it ends in the middle of a variable")
            compressed = kind == 15
            tag = zlib.decompressobj().decompress(file.read(min(stored, 4096)), 8) if compressed else b""
            sizes.append(struct.unpack(layout, tag)[1] if compressed else stored)
            file.seek(start + 8 + stored)
    return sizes


@contextmanager
def _open_mat(path: Path) -> Iterator[_Scope]:
    def read(name: str, size: int) -> Any:
        check_size(name, size)
        file.seek(0)
        return _loaded(scipy.io.loadmat(file, variable_names=[name])[name]).read()

    def fields(name: str, size: int) -> _Scope:
        return _record_fields(read(name, size))

    sizes = _stored_sizes(path)
    with open(path, "rb") as file:
        # The reader is asked one name at a time, so that a class object beside the data does no harm.
        reader = scipy.io.matlab._mio5.MatFile5Reader(file)
        scope: _Scope = {}
        reader.initialize_read()
        reader.read_file_header()
        for size in sizes:
            header, following = reader.read_var_header()
            file.seek(following)
            if header.name:
                name, is_struct = header.name.decode("latin1"), header.mclass == 2
                inner = partial(fields, name, size) if is_struct else None
                scope[name] = _Variable(math.prod(header.dims), partial(read, name, size), inner)
        yield scope


def _read_dataset(name: str, dataset: h5py.Dataset) -> np.ndarray:
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{name} points to data outside the file")
    if dataset.attrs.get("MATLAB_empty", 0):
        return np.empty(0)
    if dataset.attrs.get("MATLAB_class") in (b"char", b"cell", b"string", "char", "cell", "string"):
        raise InputError(f"{name} must be a numeric array, not text or cells")
    value = np.asarray(dataset[()])
    if value.dtype.names == ("real", "imag"):
        value = value["real"] + 1j * value["imag"]
    return value.T  # MATLAB writes column-major.


def _group_scope(group: h5py.Group) -> _Scope:
    scope: _Scope = {}
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        if isinstance(node, h5py.Dataset):
            scope[name] = _Variable(math.prod(node.shape or ()), partial(_read_dataset, name, node))
        else:
            message = f"{name} must be a full numeric array, not a struct or a sparse matrix"
            scope[name] = _Variable(0, partial(_refuse, message), partial(_group_scope, node))
    return scope


@contextmanager
def _open_hdf5(path: Path) -> Iterator[_Scope]:
    with h5py.File(path, "r") as file:
        yield _group_scope(file)


def _find(scope: _Scope, key: str) -> str | None:
    """The variable named `key`, in that letter case if there is one, or else in any."""
    if key in scope:
        return key
    matches = [name for name in scope if name.lower() == key.lower()]
    if len(matches) > 1:
        raise InputError(f"ambiguous keys: {' and '.join(matches)} could each be {key}")
    return matches[0] if matches else None


def _holder_of(top: _Scope, anchor: str) -> _Scope:
    """The top level, or else the one struct, that holds the variable `anchor`."""
    if anchor in top:
        return top
    structs = {name: variable.fields() for name, variable in top.items() if variable.fields is not None}
    holders = [name for name, scope in structs.items() if _find(scope, anchor)]
    if len(holders) > 1:
        raise InputError(f"ambiguous structs: {' and '.join(holders)} each hold a {anchor}; save one of them")
    if not holders and len(top) == 1 and (only := next(iter(top.values()))).entries == 0:
        only.read()  # A lone pickled dictionary explains itself.
    return structs[holders[0]] if holders else top


def _opener(path: Path) -> Callable[[Path], AbstractContextManager[_Scope]]:
    try:
        with open(path, "rb") as file:
            head = file.read(128)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if head.startswith(b"PK"):
        return _open_npz
    if head[124:] in (b"\x00\x02IM", b"\x02\x00MI") or head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return _open_hdf5
    if head[126:] in (b"IM", b"MI"):
        return _open_mat
    raise InputError(
        f"{path} is truncated, or is not a .npz or .mat (v5 to v7.3) file; in Octave, use save -v7"
    )


def read_arrays(
    path: Path, keys: Collection[str], anchor: str, choose: Callable[[set[str]], Collection[str]]
) -> Contents:
    """Read those of `keys` that stand beside the variable `anchor`. The content decides the format.

    `choose` narrows the keys that are present to those worth reading.
    """
    opener = _opener(path)
    try:
        with opener(path) as top:
            scope = _holder_of(top, anchor)
            found = {key: scope[name] for key in keys if (name := _find(scope, key))}
            found = {key: found[key] for key in choose(set(found))}
            check_size(str(path), _BYTES_PER_ENTRY * sum(variable.entries for variable in found.values()))
            arrays = {key: variable.read() for key, variable in found.items()}
            return Contents(
                arrays,
                list(dict.fromkeys([*scope, *(name for name in top if not top[name].fields)])),
                opener is not _open_npz,
            )
    except InputError:
        raise
    except Exception as error:  # Three libraries, each with its own errors for a damaged file.
        raise InputError(f"{path} is truncated or damaged: {error or type(error).__name__}") from None


def is_matlab(path: Path) -> bool:
    """Whether `path` names a .mat file. Any suffix but the two known ones is refused."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"the output must end in .npz or .mat, not {path.name!r}")
    return path.suffix.lower() == ".mat"


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write atomically, as .npz or as a v5 .mat file, by the suffix."""
    matlab = is_matlab(path)
    with atomic_write(path) as file:
        if matlab:
            scipy.io.savemat(file, arrays, oned_as="row")
        else:
            np.savez(file, **arrays)
