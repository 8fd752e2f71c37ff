"""Defaults and checks of single arguments, with messages that name the argument."""

import inspect
from collections.abc import Callable, Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from ctgpu._support.messages import Message, subject


class Default(int):
    """A default integer that can be told apart from the same number passed by a caller."""


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {one.name: one.default for one in parameters if one.default is not one.empty}


def suggestion(given: object, known: Iterable[object]) -> str:
    by_text = {str(name).lower(): name for name in known}
    close = get_close_matches(str(given).lower(), by_text, n=1)
    return f" Did you mean {by_text[close[0]]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Collection[str], alternative: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        either = f"{alternative} or " if alternative else ""
        raise _refusal(name, f"{either}one of {listed}", value)


def check_integer(name: str, value: Any, minimum: int = 1, alternative: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        wanted = "a positive integer" if minimum == 1 else f"an integer of at least {minimum}"
        either = f"{alternative} or " if alternative else ""
        raise _refusal(name, either + wanted, value)
    return int(value)


def check_fraction(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise _refusal(name, "a number between 0 and 1", value)
    return float(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise _refusal(name, "True or False", value)
    return bool(value)


def _refusal(name: str, wanted: str, value: object) -> ValueError:
    return ValueError(Message(subject(name), f" must be {wanted}, got {value!r}"))
