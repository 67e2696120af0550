"""How the host refuses input, and warns about it."""

import difflib
import numbers
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause."""


class InputWarning(UserWarning):
    """The input can be used, but a person should look at it."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def check_range(name: str, value: object, bounds: tuple[float, float], hint: str = "") -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {quoted(value)}")
    if not (value >= bounds[0] and value <= bounds[1]):  # type: ignore[operator]
        raise InputError(f"{name} must be from {bounds[0]:.10g} to {bounds[1]:.10g}, not {value!s:.20}{hint}")
    return float(value)


def check_whole(name: str, value: object, bounds: tuple[float, float]) -> int:
    number = check_range(name, value, bounds)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {number:g}")
    return int(number)


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {quoted(value)}")
    return value


def quoted(value: object) -> str:
    """A user's value, short and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= 70 else text[:66] + "..." + text[-1]


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word[:100], list(known), n=1)
    return f" (did you mean {close[0]}?)" if close else ""
