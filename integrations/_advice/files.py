"""What a reader says about a file."""

from ctgpu._support.messages import warn


def advise_on_file(label: str, message: str) -> None:
    warn(f"{label}: {message}")


def advise_on_empty_rows(label: str, count: int) -> None:
    if count:
        advise_on_file(label, f"passed over {count:,} row(s) in which every field is empty")
