"""The defaults of public functions."""

import inspect
from collections.abc import Callable
from typing import Any


class Default(int):
    """A default that can be told from the same number given on purpose."""


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {one.name: one.default for one in parameters if one.default is not one.empty}
