"""A file reader's notes on what it guessed, and on what it passed over."""

from ctgpu._support.messages import Argument, Message, warn


def advise_on_file(label: str, message: str) -> None:
    warn(Message(label, ": ", message))


def advise_on_guess(label: str, guess: str, option: str) -> None:
    """`option` is the field of `ReadOptions` that settles what was guessed."""
    advise_on_file(label, Message(guess, "; ", Argument(option), " overrides this"))


def advise_on_empty_rows(label: str, count: int) -> None:
    if count:
        advise_on_file(label, f"passed over {count:,} row(s) in which every field is empty")
