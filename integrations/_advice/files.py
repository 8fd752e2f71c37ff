"""What a reader says about a file."""

from ctgpu._support.messages import warn


def remark(label: str, message: str) -> None:
    warn(f"{label}: {message}")


def remark_on_empty_rows(label: str, count: int) -> None:
    if count:
        remark(label, f"passed over {count:,} row(s) in which every field is empty")
