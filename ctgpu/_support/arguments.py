"""The defaults of public functions."""

import inspect
from collections.abc import Callable
from typing import Any


class Default(int):
    """A default integer that can be told apart from the same number passed by a caller."""


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {one.name: one.default for one in parameters if one.default is not one.empty}
