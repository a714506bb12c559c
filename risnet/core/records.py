"""Named tuples that gain attributes without changing what they unpack into."""

from functools import lru_cache
from typing import Any, ClassVar, Self


class Extended:
    """Mixed into a subclass of a named tuple whose constructor also takes attributes that go by name only.

    `_asdict`, `_replace`, copying and pickling keep them. PyTorch and Lightning rebuild a named tuple as
    `type(old)(*items)`, which keeps only those that its type is `holding`, and not the instance's own.
    """

    _held: ClassVar[dict[str, Any]] = {}

    def _named(self) -> dict[str, Any]:
        """Those that are not at their defaults."""
        return self._held | vars(self)

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | self._named()  # type: ignore[misc]

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**(self._asdict() | changes))

    __replace__ = _replace

    def __setstate__(self, named: dict[str, Any]) -> None:
        whole = self._replace(**named)
        self.__class__ = type(whole)
        vars(self).update(vars(whole))


def holding(base: Any, **named: Any) -> Any:
    """The subclass of an `Extended` class whose instances all have these plain values, if there are any."""
    values = tuple((name, tuple(x) if isinstance(x, list) else x) for name, x in named.items())
    return _subclass(base, values) if values else base


@lru_cache(256)
def _subclass(base: Any, values: tuple[tuple[str, Any], ...]) -> Any:
    held = dict(values)
    members: dict[str, Any] = {
        "_held": held,
        "__new__": lambda _, *items, **changes: base(*items, **held | changes),
        "__reduce__": lambda self: (base, tuple(self), self._named()),
    }
    return type(base.__name__, (base,), held | members)
