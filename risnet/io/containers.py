"""Named arrays in and out of files."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from risnet.core.errors import InputError, MissingError
from risnet.core.limits import check_size
from risnet.io.atomic import atomic_write
from risnet.io.formats import opened
from risnet.io.variables import Scope, dotted, flattened, joined, listing

SUFFIXES = (".npz", ".mat")
_BYTES_PER_ENTRY = 16
# Without these there is no right answer, so they are also looked for outside the struct that holds the rest.
_VITAL = ("X", "ris_shape")


class Contents(NamedTuple):
    """What was read of a file.

    Attributes:
        arrays: by their proper keys.  sources: the dotted name of the variable behind each.
        shapes: of all variables, by dotted name; None unless numeric.
        draws_last: as in `Opened`.
    """

    arrays: dict[str, Any]
    sources: dict[str, str]
    shapes: dict[str, tuple[int, ...] | None]
    draws_last: bool

    @property
    def others(self) -> list[str]:
        """The variables that were not read."""
        read = [part for name in self.sources.values() for part in (name, *name.split(","))]
        return [name for name in self.shapes if name not in read and name.rpartition(".")[0] not in read]


def _find(variables: Scope, name: str) -> str | None:
    """The variable of that dotted name, in that letter case if there is one, or else in any."""
    if name in variables:
        return name
    matches = [other for other in variables if other.lower() == name.lower()]
    if len(matches) > 1:
        raise InputError(f"ambiguous keys: {' and '.join(matches)} could each be {name}")
    return matches[0] if matches else None


def _anywhere(variables: Scope, key: str) -> list[str]:
    """The variables named `key`, at most one for each struct."""
    holders = dict.fromkeys(name[: name.rfind(".") + 1] for name in variables)
    return [name for holder in holders if (name := _find(variables, holder + key))]


def _source(variables: Scope, name: Any) -> str | None:
    """The variable that a user means. Two, as in "re,im", are its parts, and join `variables` as one."""

    def one(text: str) -> str | None:
        return _find(variables, text) or _find(variables, dotted(text))

    text = ",".join(map(str, name)) if isinstance(name, list | tuple) else str(name)
    if (whole := one(text)) or text.count(",") != 1:
        return whole
    real, imaginary = (one(part.strip("[] ")) for part in text.split(","))
    if real is None or imaginary is None:
        return None
    variables[f"{real},{imaginary}"] = joined(text, variables[real], variables[imaginary])
    return f"{real},{imaginary}"


def _named(variables: Scope, keys: Collection[str], names: Mapping[str, Any]) -> dict[str, str]:
    """The variables that the user's `names` give to keys."""
    proper, found = {key.lower(): key for key in keys}, {}
    for key, name in names.items():
        if str(key).lower() not in proper:
            raise InputError(
                f"unknown names.{key}: write names.KEY=VARIABLE, with a KEY from {', '.join(keys)}"
            )
        source = "" if name is None else _source(variables, name)
        if source is None:
            shapes = {other: x.shape for other, x in variables.items() if x.fields is None}
            raise InputError(
                f"names.{key}={name}, but there is no such array. The file holds {listing(shapes)}"
            )
        found[proper[str(key).lower()]] = source
    return found


def _holder(variables: Scope, anchor: str) -> str:
    """The prefix of the struct that holds `anchor`: by its exact case if any has, and then the outermost."""

    def rank(name: str) -> tuple[bool, int]:
        return name.rpartition(".")[2] != anchor, name.count(".")

    found = _anywhere(variables, anchor)
    best = [name for name in found if rank(name) == min(map(rank, found))]
    if len(best) > 1:
        structs = " and ".join(name.rpartition(".")[0] for name in best)
        raise InputError(
            f"ambiguous structs: {structs} each hold a {anchor}; choose, as in names.{anchor}={best[0]}"
        )
    return best[0] if best else ""


def _sources(
    variables: Scope, keys: Collection[str], anchor: str, names: Mapping[str, Any]
) -> dict[str, str]:
    """The variable of each key that has one: as named, or else beside the `anchor`. None names none."""
    found = _named(variables, keys, names)
    variables = {name: x for name, x in variables.items() if name not in found.values()}
    holder = (found.get(anchor) or _holder(variables, anchor)).rpartition(".")[0]
    for key in (key for key in keys if key not in found):
        elsewhere = _anywhere(variables, key) if key in _VITAL else []
        name = _find(variables, f"{holder}.{key}" if holder else key)
        name = name or (_find(variables, key) if anchor in map(str, names) else None)
        found[key] = name or (elsewhere[0] if len(elsewhere) == 1 else "")
    return {key: name for key, name in found.items() if name}


def naming_advice(shapes: dict[str, tuple[int, ...] | None], keys: Collection[str], anchor: str) -> str:
    """What a file holds, and the options that would say what that is."""
    text = f"holds {listing(shapes)}. Say which is which, as in names.{anchor}=mine"
    if "ris_shape" in keys:
        text += ", or give a small value itself, as in ris_shape=[8,8]"
    if "phases" in keys and anchor == "Y":
        text += ". axes.Y=TF would say that Y is slots x subcarriers, and states=2 that phases holds bits"
    return text


def read_arrays(
    path: Path,
    keys: Collection[str],
    anchor: str,
    choose: Callable[[set[str]], Collection[str]],
    names: Mapping[str, Any] | None = None,
) -> Contents:
    """Read those of `keys` that stand beside the variable `anchor`, or that `names` maps to variables.

    `choose` narrows the keys that are present to those worth reading, or raises `MissingError`.
    """
    try:
        with opened(path) as (scope, draws_last):
            variables = dict(flattened(scope))
            shapes = {name: variable.shape for name, variable in variables.items() if variable.fields is None}
            sources = _sources(variables, keys, anchor, names or {})
            if anchor not in sources and list(shapes.values()) == [None]:
                variables[next(iter(shapes))].read()  # A lone pickled or damaged struct explains itself.
            try:
                sources = {key: sources[key] for key in choose(set(sources))}
            except MissingError as error:
                raise MissingError(f"{error}. {path} {naming_advice(shapes, keys, anchor)}") from None
            check_size(
                str(path), _BYTES_PER_ENTRY * sum(variables[name].entries for name in sources.values())
            )
            return Contents(
                {key: variables[name].read() for key, name in sources.items()}, sources, shapes, draws_last
            )
    except InputError:
        raise
    except Exception as error:  # Four libraries, each with its own errors for a damaged file.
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
