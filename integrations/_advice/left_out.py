"""Say which columns were left out, and what would bring them in."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from ctgpu._support.messages import Argument, Message
from ctgpu._support.text import some_names

from .._columns.usage import Usage


def left_out(usages: dict[Any, Usage], *, everything: bool = False) -> Message:
    """List the columns that are not used, by reason."""
    by_reason = defaultdict(list)
    for name, usage in usages.items():
        if not usage.used and (everything or not usage.expected):
            by_reason[usage.message].append(name)
    return Message.joined(
        "; ",
        (Message(f"{some_names(names)} (", reason, ")") for reason, names in by_reason.items()),
    )


def advice_on_left_out(usages: dict[Any, Usage]) -> Iterator[str]:
    if reasons := left_out(usages):
        inspect = Argument("inspect_columns", form="function")
        yield Message("left out ", reasons, ". ", inspect, " lists every column")
