"""Advice that is given at once, as an input is read: what was guessed, and what was passed over."""

from typing import Any

from ctgpu._support.messages import Argument, Message, warn


def advise_on_file(label: str, message: str) -> None:
    warn(Message(label, ": ", message))


def advise_on_guess(label: str, guess: str, option: str) -> None:
    """`option` is the field of `ReadOptions` that settles what was guessed."""
    advise_on_file(label, Message(guess, "; ", Argument(option), " overrides this"))


def advise_on_empty_rows(label: str, count: int) -> None:
    if count:
        advise_on_file(label, f"passed over {count:,} row(s) in which every field is empty")


def advise_on_bins_spelling(name: Any, taken: str | None, other: str | None) -> None:
    warn(
        f"column {name!r} was binned as {taken}, but could be {other}, which orders it "
        "differently; if so, convert it to numbers or dates first"
    )


def advise_on_thousands(name: Any) -> None:
    warn(
        f"the points in column {name!r} were read as thousands marks, because the file has decimal "
        "commas; if they are decimal points, convert the column to numbers first"
    )


def advise_on_weights_spelling(name: Any, taken: str) -> None:
    warn(
        f"the survey weights in {name!r} were read as {taken}; if they have decimal commas, "
        "convert them to numbers first"
    )
