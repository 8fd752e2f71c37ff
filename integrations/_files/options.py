"""How to read files, where the user overrides a guess."""

import codecs
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import polars as pl

from ctgpu._support.checks import check_flag, check_integer
from ctgpu._support.messages import Argument, Message, subject

from .._columns.sources import in_stacks

DEFAULT_NA = ("", "NA", "N/A", "NaN", "null")


@dataclass(frozen=True)
class ReadOptions:
    delimiter: str | None = None
    encoding: str | None = None
    header: bool | None = None  # None expects a header, and warns if it looks like data
    header_rows: int | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    na: tuple[str, ...] | None = None
    fold_case: bool = False
    skip_footer: int = 0
    transpose: bool = field(default=False, repr=False)  # the format's repr shows this
    skip_columns: tuple[str, ...] | None = field(
        default=None, repr=False
    )  # and the selection's this

    @classmethod
    def checked(cls, **given: Any) -> "ReadOptions":
        """Check and build options from the arguments of `scan`, or from flags of the same names."""
        for name in ("header_rows", "skip_rows", "skip_footer"):
            if given[name] is not None:
                given[name] = check_integer(name, given[name], 0)
        for name in ("transpose", "fold_case", "header"):
            if given[name] is not None:
                given[name] = check_flag(name, given[name])
        if given["header"] is False and given["header_rows"]:
            both = Message(Argument("header", False), " and ", Argument("header_rows"))
            raise ValueError(Message(both, " contradict each other; give one"))
        if given["header_rows"] is not None:
            given["header"] = given["header_rows"] > 0
        if given["delimiter"] in ("tab", "\\t"):
            given["delimiter"] = "\t"
        for name in ("na", "skip_columns"):
            if (texts := given[name]) is not None:
                is_list = isinstance(texts, Iterable) and not isinstance(texts, str)
                given[name] = tuple(str(text).strip() for text in (texts if is_list else [texts]))
        return cls(**given)

    def __post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(
                Message(
                    subject("delimiter"), f" must be one character or 'tab', got {self.delimiter!r}"
                )
            )
        if self.encoding is not None:
            try:
                b"a".decode(codecs.lookup(self.encoding).name, "ignore")
            except LookupError:
                raise ValueError(
                    Message(
                        "unknown ",
                        subject("encoding"),
                        f" {self.encoding!r}; try utf-8, utf-16 or cp1252",
                    )
                ) from None

    def clean(self, columns: list[pl.Series], typed: bool) -> list[pl.Series]:
        """Tidy the labels. A `typed` format has real nulls, so its text is left alone."""
        if typed and self.na is None and not self.fold_case:
            return columns
        kinds = (pl.String, pl.Categorical)
        is_text = [isinstance(one.dtype, kinds) for one in columns]
        tidied = self._tidy_texts(list(compress(columns, is_text)), typed)
        return [
            next(tidied) if text else self._clean_typed(column)
            for column, text in zip(columns, is_text, strict=True)
        ]

    def clean_levels(self, levels: list[str]) -> list[str]:
        """What `clean` makes of the levels of a typed column."""
        tidy = self._tidy(pl.Series(levels, dtype=pl.String), typed=True)
        return tidy.drop_nulls().unique(maintain_order=True).to_list()

    def is_na(self, *texts: str) -> bool:
        return bool(self.na) and self._tidy(pl.Series(texts), typed=True).has_nulls()

    def _clean_typed(self, column: pl.Series) -> pl.Series:
        if isinstance(column.dtype, pl.Enum):
            levels = self._tidy(column.dtype.categories, typed=True)
            in_order = pl.Enum(levels.drop_nulls().unique(maintain_order=True))
            return levels.cast(in_order).gather(column.to_physical())
        if self.na and column.dtype.is_numeric():
            # A code such as 99.9 rounds to different numbers in float32 and float64.
            width = column.dtype if column.dtype.is_float() else pl.Float64
            codes = pl.Series(self.na).cast(pl.Float64, strict=False).drop_nulls().cast(width)
            return _without(column, column.cast(pl.Float64).is_in(codes.to_list()))
        return column

    def _tidy_texts(self, texts: list[pl.Series], typed: bool) -> Iterator[pl.Series]:
        """Hash each value once, and tidy the labels of all columns in one go."""
        rows = len(texts[0])
        groups = in_stacks(texts, rows)
        as_codes = (_as_codes(group, typed) for group in groups)
        stacks = [frame.to_series() for frame in pl.collect_all(as_codes)]
        labels, start = list(map(_categories, stacks)), 0
        tidy = self._tidy(pl.concat(labels, rechunk=True), typed)
        for group, stack, old in zip(groups, stacks, labels, strict=True):
            new, start = tidy.slice(start, len(old)), start + len(old)
            stack = stack if new.equals(old) else new.cast(stack.dtype).gather(stack.to_physical())
            yield from (stack.slice(place * rows, rows) for place in range(len(group)))

    def _tidy(self, tidy: pl.Series, typed: bool) -> pl.Series:
        na = self.na if self.na is not None else () if typed else DEFAULT_NA
        if not typed:
            tidy = tidy.str.strip_chars()
            if tidy.str.contains(r"[^\x00-\x7f]").any():
                tidy = tidy.str.normalize("NFC")
        if self.fold_case:
            tidy, na = tidy.str.to_lowercase(), tuple(text.lower() for text in na)
        return _without(tidy, tidy.is_in(_spellings(na))) if na else tidy


def _as_codes(group: list[pl.Series], typed: bool) -> pl.LazyFrame:
    """Put the columns end to end, with categories of their own, as a text reader gives them."""
    if len(group) == 1 and isinstance(group[0].dtype, pl.Categorical) and not typed:
        return group[0].to_frame().lazy()
    texts = pl.concat([one if one.dtype == pl.String else one.cast(pl.String) for one in group])
    return texts.to_frame().lazy().cast(pl.Categorical(pl.Categories.random()))


def _categories(column: Any) -> pl.Series:
    """Return a column's categories. No single call does so in both polars 1 and polars 2."""
    if not hasattr(column.cat, "to"):
        return pl.Series(column.cat.get_categories())
    # Polars 2 lists categories one by one in Python, which is slow for a column of IDs.
    count = column.to_physical().max() + 1 if column.count() else 0
    return pl.int_range(count, dtype=pl.UInt32, eager=True).cat.to(column.dtype).cast(pl.String)


def _spellings(na: tuple[str, ...]) -> list[str]:
    """Return `na` with spellings such as 99.0 added, as 99 is saved so in a column with gaps."""
    codes = [text for text in na if re.fullmatch(r"-?\d+", text)]
    return [*na, *(code + zeros for code in codes for zeros in (".0", ",0", ".00", ",00"))]


def _without(column: pl.Series, unwanted: pl.Series) -> pl.Series:
    return pl.select(pl.when(~unwanted).then(column)).to_series().alias(column.name)
