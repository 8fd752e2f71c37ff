"""Pass a public function's arguments on by name, so that only its signature lists them all."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any


class Default(int):
    """A default that can be told from the same number given on purpose."""


def taken_by(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of `arguments` that `function` takes by keyword alone."""
    parameters = inspect.signature(function).parameters.values()
    names = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]
    return {name: arguments[name] for name in names if name in arguments}


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {one.name: one.default for one in parameters if one.default is not one.empty}
