"""The variables of .npz, .mat, HDF5 and .pt files. Nothing is unpickled but plain tensors."""

import io
import math
import struct as binary
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np
import scipy.io
import torch

from risnet.core.errors import InputError
from risnet.core.limits import check_size
from risnet.io.variables import (
    Scope,
    Variable,
    as_complex,
    loaded,
    of_records,
    parts_among,
    struct,
    unreadable,
)

_MAT_HEADER, _COMPRESSED = 128, 15
# MATLAB's array classes: a struct, an object such as a string or a table, and sparse and numeric arrays.
_STRUCT, _OPAQUE, _NUMERIC = 2, 17, range(5, 16)


class Opened(NamedTuple):
    """A file's variables, and whether its writer puts the draws last, as MATLAB does."""

    scope: Scope
    draws_last: bool


@contextmanager
def _open_npz(path: Path) -> Iterator[Opened]:
    def read(member: str, size: int) -> np.ndarray:
        check_size(member, size)
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def variable(member: str) -> Variable:
        with archive.open(member) as file:
            old = np.lib.format.read_magic(file) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            shape, _, dtype = header(file)
        name, value = member.removesuffix(".npy"), partial(read, member, math.prod(shape) * dtype.itemsize)
        if dtype.hasobject:
            hint = ", and leave the key out in place of None" * (shape == ())
            return unreadable(
                f"{name} holds pickled Python objects, which risnet never loads: save plain arrays{hint}"
            )
        if dtype.names:
            return of_records(name, dtype, shape, value)
        return Variable(shape if dtype.kind in "biufc" else None, value)

    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        yield Opened({member.removesuffix(".npy"): variable(member) for member in members}, False)


def _element(data: BinaryIO, order: str) -> bytes:
    """The next data element of a variable's header. One of up to four bytes shares eight with its tag."""
    tag = data.read(8)
    kind, size = binary.unpack(f"{order}II", tag)
    return tag[4 : 4 + (kind >> 16)] if kind >> 16 else data.read(-size % 8 + size)[:size]


def _mat_variable(file: BinaryIO, header: bytes) -> tuple[str, Variable]:
    """The variable at the position of a v5 to v7 file, from its tags alone. The position moves past it."""
    order, start = "<" if header[126:] == b"IM" else ">", file.tell()
    kind, stored = binary.unpack(f"{order}II", tag := file.read(8))
    first = file.read(min(stored, 4096))
    data = io.BytesIO(zlib.decompressobj().decompress(first, 4096) if kind == _COMPRESSED else tag + first)
    if file.seek(0, io.SEEK_END) < file.seek(start + 8 + stored):
        raise EOFError("it ends in the middle of a variable")
    size = binary.unpack(f"{order}II", data.read(8))[1]
    kind = binary.unpack(f"{order}II", _element(data, order))[0] & 0xFF
    shape = () if kind == _OPAQUE else tuple(np.frombuffer(_element(data, order), f"{order}i4").tolist())
    name = _element(data, order).decode("latin1")

    def read() -> Variable:
        check_size(name, size)
        file.seek(start)
        # SciPy sees this variable alone, so that an object beside it can do no harm.
        return loaded(name, scipy.io.loadmat(io.BytesIO(header + file.read(8 + stored)))[name])

    if kind == _STRUCT:
        return name, struct(name, lambda: (read().fields or dict)())
    if kind not in _NUMERIC:
        return name, unreadable(f"{name} must be a numeric array, not text, cells or objects")
    return name, Variable(shape, lambda: read().read())


@contextmanager
def _open_mat(path: Path) -> Iterator[Opened]:
    with open(path, "rb") as file:
        header, end, scope = file.read(_MAT_HEADER), path.stat().st_size, {}
        while file.tell() < end:
            name, variable = _mat_variable(file, header)
            scope[name] = variable
        scope.pop("", None)  # MATLAB's own store of objects.
        yield Opened(scope, True)


def _dataset(name: str, dataset: h5py.Dataset, by_columns: bool) -> Variable:
    def read() -> np.ndarray:
        value = np.asarray(dataset[()])
        if parts:
            value = as_complex(value[parts[0]], value[parts[1]])
        return value.T if by_columns else value

    kind, parts = dataset.attrs.get("MATLAB_class", b""), parts_among(dataset.dtype.names)
    if dataset.is_virtual or dataset.external:
        return unreadable(f"{name} points to data outside the file")
    if dataset.attrs.get("MATLAB_empty", 0) or dataset.shape is None:
        return Variable((0,), partial(np.empty, 0))
    if (
        not (parts or dataset.dtype.kind in "biufc")
        or kind in (b"char", "char")
        or "MATLAB_object_decode" in dataset.attrs
        or kind in (b"string", "string")
    ):
        return unreadable(f"{name} must be a numeric array, not text, cells or objects")
    return Variable(dataset.shape[::-1] if by_columns else dataset.shape, read)


def _is_own(group: h5py.Group, name: str) -> bool:
    return isinstance(group.get(name, getlink=True), h5py.HardLink)


def _is_octaves(node: Any) -> bool:
    """Octave wraps each variable in a group, with its type beside its value."""
    if not isinstance(node, h5py.Group) or set(node) != {"type", "value"} or not _is_own(node, "type"):
        return False
    kind = node["type"]
    return (
        isinstance(kind, h5py.Dataset)
        and kind.dtype.kind == "S"
        and kind.shape == ()
        and _is_own(node, "value")
    )


def _group(group: h5py.Group, by_columns: bool) -> Scope:
    scope: Scope = {}
    if not by_columns:  # Small settings are often attributes.
        scope = {
            name: x for name, value in group.attrs.items() if (x := loaded(name, value)).shape is not None
        }
    for name in (name for name in group if not name.startswith("#")):
        if not _is_own(group, name):
            scope[name] = unreadable(
                f"{name} is a link, which risnet does not follow: store the array itself"
            )
            continue
        node = group[name]
        if "MATLAB_sparse" in node.attrs:
            scope[name] = unreadable(f"{name} must be a full numeric array, not a sparse matrix")
            continue
        if _is_octaves(node):
            if b"string" in bytes(node["type"][()]):
                scope[name] = unreadable(f"{name} must be a numeric array, not text")
                continue
            if "OCTAVE_EMPTY_MATRIX" in node.attrs or "OCTAVE_EMPTY_MATRIX" in node["value"].attrs:
                scope[name] = Variable((0,), partial(np.empty, 0))
                continue
            node = node["value"]
        is_array = isinstance(node, h5py.Dataset)
        scope[name] = (
            _dataset(name, node, by_columns) if is_array else struct(name, partial(_group, node, by_columns))
        )
    return scope


@contextmanager
def _open_hdf5(path: Path) -> Iterator[Opened]:
    def marks(_: str, node: Any) -> bool | None:
        return "MATLAB_class" in node.attrs or _is_octaves(node) or None

    with h5py.File(path, "r") as file, open(path, "rb") as raw:
        by_columns = raw.read(6) == b"MATLAB" or bool(file.visititems(marks))
        yield Opened(_group(file, by_columns), by_columns)


def _is_flat(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(map(np.isscalar, value))


def _tensors(content: Mapping[Any, Any]) -> Scope:
    def variable(name: str, value: Any) -> Variable:
        if isinstance(value, Mapping):
            return struct(name, partial(_tensors, value))
        if isinstance(value, list | tuple) and value and all(map(torch.is_tensor, value)):
            return unreadable(f"{name} is a list of tensors: stack them, with the draws first")
        if not torch.is_tensor(value):
            return (
                loaded(name, value)
                if np.isscalar(value) or _is_flat(value)
                else unreadable(f"{name} must be a tensor")
            )
        return Variable(tuple(value.shape), lambda: value.detach().to_dense().resolve_conj())

    return {str(name): variable(str(name), value) for name, value in content.items() if value is not None}


@contextmanager
def _open_torch(path: Path) -> Iterator[Opened]:
    with zipfile.ZipFile(path) as archive:
        check_size(str(path), sum(member.file_size for member in archive.infolist()))
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # Pickle and runtime errors, whose texts suggest an unsafe reload.
        raise InputError(
            f"{path} is damaged, or holds more than tensors and plain values, which risnet never loads: "
            "save a dict of tensors, with no NumPy arrays"
        ) from None
    if not isinstance(content, Mapping):
        raise InputError(f"{path} holds a {type(content).__name__}: save a dict of tensors, by their names")
    yield Opened(_tensors(content), False)


def opened(path: Path) -> AbstractContextManager[Opened]:
    """The file, in the format that its content shows."""
    try:
        with open(path, "rb") as file:
            head = file.read(_MAT_HEADER)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            is_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
        return _open_torch(path) if is_torch else _open_npz(path)
    if head[124:] in (b"\x00\x02IM", b"\x02\x00MI") or head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return _open_hdf5(path)
    if head[126:] in (b"IM", b"MI"):
        return _open_mat(path)
    if len(head) > 20 and head[1:4] == head[13:16] == bytes(3) and head[12] < 2 and head[20:21].isalpha():
        raise InputError(f"{path} is a MATLAB v4 file, which cannot hold draws: save it with -v7")
    if head.startswith(b"\x93NUMPY"):
        raise InputError(f"{path} holds one array with no name: save all of them together, with numpy.savez")
    raise InputError(
        f"{path} is truncated, or is not a .npz, .mat (v5 to v7.3), HDF5 or .pt file; in Octave, use save -v7"
    )
