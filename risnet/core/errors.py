"""The error and the warning that risnet addresses to its user."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A file, array or option cannot be used. The message names the cause."""


class MissingError(InputError):
    """An array that is needed is absent."""


class UnknownOptionError(InputError):
    """A config has an `option` that its target does not take."""

    option = ""


class ConstantPhasesError(InputError):
    """There is neither H_bar nor phases that vary."""


class Complaints(list[InputError]):
    """Keeps the `InputError` of each block that it is entered for, so that one refusal can name them all."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> bool:
        if isinstance(error, InputError):
            self.append(error)
        return isinstance(error, InputError)

    def raise_any(self) -> None:
        """Raise them as one, of the first one's type."""
        if self:
            raise type(self[0])(". Also, ".join(map(str, self))) from None


class ResultWarning(UserWarning):
    """A result was produced, but there is a reason to distrust it."""


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`. 1e3 is one."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_number(name: str, value: Any, low: float = 0, high: float = math.inf, ends: str = "[)") -> float:
    """Return `value` if it lies between `low` and `high`; `ends` are the interval's brackets."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (number == low and ends[0] == "[") or (number == high and ends[1] == "]"):
            return number
    raise InputError(f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse `value` unless it is one of `choices`."""
    if value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")


def check_flags(**flags: Any) -> None:
    """Refuse anything but a boolean: the text "no" would otherwise count as true."""
    for name, value in flags.items():
        if not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {value!r}")


def check_shape(name: str, value: Any) -> tuple[int, int]:
    """`check_pair` for an array's sides, where one number is a line."""
    return check_pair(name, (value, 1) if isinstance(value, Real) else value)


def check_pair(name: str, value: Any) -> tuple[int, int]:
    """Return `value` as two positive whole numbers."""
    if isinstance(value, str) or not isinstance(value, Collection) or len(value) != 2:
        raise InputError(f"{name} must be two whole numbers, such as [4,4], not {value!r}")
    first, second = (check_count(name, side) for side in value)
    return first, second
