"""How to read files, where the user overrides a guess."""

import codecs
import re
from dataclasses import dataclass

import polars as pl

DEFAULT_NA = ("", "NA", "N/A", "NaN", "null")


@dataclass(frozen=True)
class ReadOptions:
    delimiter: str | None = None
    encoding: str | None = None
    header: bool | None = None  # None expects one, and says so if that looks wrong
    header_rows: int | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    na: tuple[str, ...] | None = None
    fold_case: bool = False

    def __post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"--delimiter must be one character or 'tab', got {self.delimiter!r}")
        if self.encoding is not None:
            try:
                b"a".decode(codecs.lookup(self.encoding).name, "ignore")
            except LookupError:
                raise ValueError(
                    f"unknown --encoding {self.encoding!r}; try utf-8, utf-16 or cp1252"
                ) from None

    def clean(self, column: pl.Series, typed: bool) -> pl.Series:
        """Tidy a column's labels. A `typed` format has real nulls, so its text is left alone."""
        if typed and self.na is None and not self.fold_case:
            return column
        if isinstance(column.dtype, pl.Enum) and self.na and not self.fold_case:
            return _without(column, column.cast(pl.String).is_in(_spellings(self.na)))
        if column.dtype in (pl.Categorical, pl.Enum):
            column = column.cast(pl.String)
        if column.dtype.is_numeric() and self.na:
            codes = pl.Series(self.na).cast(pl.Float64, strict=False).drop_nulls()
            return _without(column, column.cast(pl.Float64).is_in(codes.to_list()))
        if column.dtype != pl.String:
            return column
        na = self.na if self.na is not None else () if typed else DEFAULT_NA
        # Each label is tidied once, however often it occurs.
        tidy = labels = column.unique().drop_nulls()
        if not typed:
            tidy = tidy.str.strip_chars().str.normalize("NFC")
        if self.fold_case:
            tidy, na = tidy.str.to_lowercase(), tuple(text.lower() for text in na)
        tidy = _without(tidy, tidy.is_in(_spellings(na))) if na else tidy
        changed = tidy.ne_missing(labels)
        return (
            column.replace(labels.filter(changed), tidy.filter(changed))
            if changed.any()
            else column
        )


def _spellings(na: tuple[str, ...]) -> list[str]:
    """A code such as 99 is saved as 99.0 where its column has gaps."""
    codes = [text for text in na if re.fullmatch(r"-?\d+", text)]
    return [*na, *(code + zeros for code in codes for zeros in (".0", ",0", ".00", ",00"))]


def _without(column: pl.Series, unwanted: pl.Series) -> pl.Series:
    return pl.select(pl.when(~unwanted).then(column)).to_series().alias(column.name)
