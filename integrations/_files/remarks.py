"""What a reader says about a file."""

import warnings


def remark(label: str, message: str) -> None:
    warnings.warn(f"{label}: {message}", stacklevel=2)


def remark_on_empty_rows(label: str, count: int) -> None:
    if count:
        remark(label, f"passed over {count:,} row(s) in which every field is empty")
