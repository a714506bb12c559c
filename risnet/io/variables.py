"""A file's variables as a tree of names, whatever its format. Nothing is read until it is asked for."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from risnet.core.errors import InputError

_DEEPEST = 4
_MOST_LISTED = 20
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


class Variable(NamedTuple):
    """`shape` is None unless it is numeric. A struct has `fields`, which may have to read all of it."""

    shape: tuple[int, ...] | None
    read: Callable[[], Any]
    fields: "Callable[[], Scope] | None" = None

    @property
    def entries(self) -> int:
        return 0 if self.shape is None else math.prod(self.shape)


Scope = dict[str, Variable]


def _raise(error: Exception) -> Any:
    raise error


def unreadable(message: str, fields: Callable[[], Scope] | None = None) -> Variable:
    """A variable that does no harm unless it is asked for."""
    return Variable(None, partial(_raise, InputError(message)), fields)


def struct(name: str, fields: Callable[[], Scope]) -> Variable:
    return unreadable(f"{name} must be a full numeric array, not a struct or a sparse matrix", fields)


def parts_among(names: Iterable[str] | None) -> tuple[str, str] | None:
    """The real and the imaginary part, if these are all the `names`, in any order and letter case."""
    lower = {name.lower(): name for name in names or ()}
    return next(((lower[real], lower[imag]) for real, imag in _PARTS if lower.keys() == {real, imag}), None)


def as_complex(real: Any, imaginary: Any) -> np.ndarray:
    return np.asarray(real) + 1j * np.asarray(imaginary)


def joined(name: str, real: Variable, imaginary: Variable) -> Variable:
    """The complex variable with these parts."""
    if real.shape is None or real.shape != imaginary.shape:
        return unreadable(f"the parts of {name} must be numeric arrays of one shape")
    return Variable(real.shape, lambda: as_complex(real.read(), imaginary.read()))


def of_records(name: str, dtype: np.dtype, shape: tuple[int, ...], read: Callable[[], Any]) -> Variable:
    """An array of records: of complex numbers if its fields are their parts, and else a struct."""
    parts = parts_among(dtype.names)
    if parts is None or any(dtype[part].kind not in "biuf" or dtype[part].shape for part in parts):
        return struct(name, lambda: record_fields(read()))
    return Variable(shape, lambda: as_complex(*map(read().__getitem__, parts)))


def loaded(name: str, value: Any) -> Variable:
    """The variable of an array, of a sparse matrix, or of a record, which is a struct."""
    if scipy.sparse.issparse(value):
        return Variable(value.shape, value.toarray)
    if np.asarray(value).dtype.names:
        return of_records(name, value.dtype, value.shape, lambda: value)
    return Variable(np.shape(value) if np.asarray(value).dtype.kind in "biufc" else None, lambda: value)


def record_fields(record: np.ndarray) -> Scope:
    names = record.dtype.names or ()
    if record.size != 1:
        message = "the variables are in an array of structs: save one struct, with the draws along an axis"
        return dict.fromkeys(names, unreadable(message))
    return {name: loaded(name, record.ravel()[0][name]) for name in names}


def flattened(scope: Scope, prefix: str = "") -> Iterator[tuple[str, Variable]]:
    """Every variable by its dotted name, with each struct before its fields.

    A struct that cannot be read has no `fields` left, and refuses the file only if it is asked for.
    One of just a real and an imaginary part reads as a complex array.
    """
    for name, variable in scope.items():
        try:
            fields = variable.fields() if variable.fields and prefix.count(".") < _DEEPEST else {}
        except Exception as error:
            fields, variable = {}, Variable(None, partial(_raise, error))
        if parts := parts_among(fields):
            variable = joined(name, *map(fields.__getitem__, parts))._replace(fields=variable.fields)
        yield prefix + name, variable if fields else variable._replace(fields=None)
        yield from flattened(fields, f"{prefix}{name}.")


def dotted(name: str) -> str:
    """An HDF5 path in the spelling of `flattened`."""
    return re.sub("/+", ".", name.strip("/"))


def described(name: str, shape: tuple[int, ...] | None) -> str:
    return name if shape is None else f"{name} ({'x'.join(map(str, shape)) or 'scalar'})"


def listing(shapes: dict[str, tuple[int, ...] | None]) -> str:
    """The variables with their shapes. If they are many, the largest."""
    largest = sorted(shapes, key=lambda name: -math.prod(shapes[name] or (0,)))[:_MOST_LISTED]
    more = f", and {len(shapes) - len(largest)} more" * (len(shapes) > len(largest))
    return (
        ", ".join(described(name, shape) for name, shape in shapes.items() if name in largest) + more
        or "nothing"
    )
