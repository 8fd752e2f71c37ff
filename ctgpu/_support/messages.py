"""Warnings and notices, whose argument names can be spelled for Python or the command line."""

import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

# In Python, these are arguments of `scan`, and not of the function that was called.
READING_OPTIONS = frozenset(
    (
        "transpose",
        "na",
        "fold_case",
        "delimiter",
        "encoding",
        "sheet",
        "header",
        "header_rows",
        "skip_rows",
        "skip_footer",
        "skip_columns",
    )
)
# The list that records this thread's warnings, and whether to record them without showing them.
_record: ContextVar[tuple[list[str], bool] | None] = ContextVar("record", default=None)


@dataclass(frozen=True)
class Argument:
    """An argument that a message names. Its `form` says how Python spells it:

    keyword    bins=   or, with a value,   bins="auto"
    subject    bins, as in "bins must be at most 1,000"
    survey     survey=ctgpu.Survey(weights="w"), for a part of a survey with its value
    more of survey   clusters="psu", for a further part of it
    function   inspect_columns, for a function that is also a command
    """

    name: str
    value: Any = None
    form: Literal["keyword", "subject", "survey", "more of survey", "function"] = "keyword"

    def in_python(self) -> str:
        if self.form in ("subject", "function"):
            return self.name
        keyword = f"{self.name}={'' if self.value is None else as_code(self.value)}"
        if self.name in READING_OPTIONS:
            return f"ctgpu.scan(path, {keyword}{'...' * (self.value is None)})"
        return f"survey=ctgpu.Survey({keyword})" if self.form == "survey" else keyword


def subject(name: str) -> Argument:
    return Argument(name, form="subject")


def as_code(value: Any) -> str:
    """A value as Python code, with text in double quotes."""
    if isinstance(value, Mapping):
        entries = (f"{as_code(key)}: {as_code(item)}" for key, item in value.items())
        return f"{{{', '.join(entries)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_code, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


class Message(str):
    """A string in Python's spelling, which remembers where it names arguments.

    It can be the text of any error or warning. `+` and `joined` keep the arguments, but an f-string
    does not.

    >>> advice = Message("for numbers, use ", Argument("bins", "auto"))
    >>> print(advice)
    for numbers, use bins="auto"
    >>> advice.spelled(lambda argument: f"--{argument.name} {argument.value}")
    'for numbers, use --bins auto'
    """

    parts: tuple[str | Argument, ...]

    def __new__(cls, *pieces: str | Argument) -> "Message":
        parts = tuple(
            part
            for piece in pieces
            for part in (piece.parts if isinstance(piece, Message) else [piece])
        )
        message = super().__new__(cls, _spelled(parts, Argument.in_python))
        message.parts = parts
        return message

    @classmethod
    def of(cls, problem: str | BaseException) -> "Message":
        """The text of an error or a warning, with any arguments that it names."""
        if isinstance(problem, BaseException):
            has_message = len(problem.args) == 1 and isinstance(problem.args[0], Message)
            return problem.args[0] if has_message else cls(str(problem))
        return cls(problem)

    @classmethod
    def joined(cls, separator: str, pieces: Iterable[str | Argument]) -> "Message":
        return cls(*[part for piece in pieces for part in (separator, piece)][1:])

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, self.parts

    def spelled(self, spell: Callable[[Argument], str]) -> str:
        return _spelled(self.parts, spell)


def _spelled(parts: Iterable[str | Argument], spell: Callable[[Argument], str]) -> str:
    return "".join(spell(part) if isinstance(part, Argument) else part for part in parts)


def warn(message: str) -> None:
    """Issue a warning that points to the nearest calling line outside ctgpu."""
    recorded, is_quiet = _record.get() or ([], False)
    recorded.append(message)
    if is_quiet:
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ctgpu."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def advise(advice: Iterable[str]) -> None:
    for message in advice:
        warn(message)


@contextmanager
def recording_warnings(*, quietly: bool) -> Iterator[list[str]]:
    """Collect this thread's warnings, for a page to show or for a worker to send back."""
    token = _record.set((recorded := list[str](), quietly))
    try:
        yield recorded
    finally:
        _record.reset(token)


def notify(progress: bool | None, message: str) -> None:
    """Say how a job is going, in logs too, unless the caller wants no progress."""
    if progress is not False and sys.stderr is not None:
        print(f"ctgpu: {message}", file=sys.stderr, flush=True)
