"""Spell the arguments that a message names as flags. All other text stays as it is."""

import csv
import io
import shlex
from collections.abc import Mapping

from ctgpu._support.messages import Argument, Message

_COMMANDS = {"inspect_columns": "`ctgpu columns`"}
_SURVEY_FLAGS = {"weights": "survey-weights", "strata": "survey-strata", "subset": "survey-subset"}


def in_flags(problem: str | BaseException) -> str:
    return Message.of(problem).spelled(_as_flag)


def _as_flag(argument: Argument) -> str:
    """
    >>> _as_flag(Argument("split", {"tools": ";"})), _as_flag(Argument("header", False))
    ("--split tools ';'", '--no-header')
    """
    if argument.form == "function":
        return _COMMANDS[argument.name]
    flag, value = argument.name.replace("_", "-"), argument.value
    if argument.form in ("survey", "more of survey"):
        flag = _SURVEY_FLAGS.get(flag, flag)
    if value is None or isinstance(value, bool):
        return f"--no-{flag}" if value is False else f"--{flag}"
    if argument.name == "skip_columns":
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow(value)
        words = [line.getvalue()]
    elif isinstance(value, Mapping):
        words = [word for entry in value.items() for word in entry]
    else:
        words = list(value) if isinstance(value, list | tuple) else [value]
    return f"--{flag} {shlex.join(map(str, words))}"
