"""Named tuples that gain attributes without changing what they unpack into."""

from typing import Any, Self


class Extended:
    """Mixed into a subclass of a named tuple whose constructor also takes the instance's own attributes.

    They go by name only. `_asdict`, `_replace`, copying and pickling keep them.
    """

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | vars(self)  # type: ignore[misc]

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**(self._asdict() | changes))

    __replace__ = _replace
