"""Files of SPSS, Stata and SAS, read by pyreadstat in batches of rows."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from .._columns.selection import MAX_NUMERIC_LEVELS
from .._sources.frames import batch_rows
from .options import ReadOptions

_BY_MAGIC = {
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*******LIB": "xport",
}
# Old files of Stata, and SPSS's portable ones, have no mark to go by.
_BY_SUFFIX = {".dta": "dta", ".por": "por", ".sav": "sav", ".sas7bdat": "sas7bdat", ".xpt": "xport"}


def package_of(path: Path, head: bytes) -> str | None:
    kinds = (kind for magic, kind in _BY_MAGIC.items() if head.startswith(magic))
    return next(kinds, _BY_SUFFIX.get(path.suffix.lower()))


@dataclass(frozen=True)
class PackageFile:
    kind: str
    encoding: str | None
    names: list[str]
    levels: dict[str, dict[Any, str]]  # column -> code -> label, in the order of the codes
    narrow: list[str]  # stored as float32, which pyreadstat widens
    absent: dict[str, list[Any]]  # the codes whose labels are to be missing

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        for frame in self.codes(path, names):
            yield pl.DataFrame(
                {name: self._labelled(name, frame.get_column(name)) for name in names}
            )

    def codes(self, path: Path, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        # Python objects take about four times the room of polars' cells.
        done, step = 0, batch_rows(4 * len(names))
        while len(
            frame := self.read(path, usecols=list(names), row_offset=done, row_limit=step)[0]
        ):
            yield frame.with_columns(pl.col(pl.String).replace("", None))
            if len(frame) < step:
                return
            done += step

    def _labelled(self, name: str, column: pl.Series) -> pl.Series:
        if name not in self.levels:
            if self.absent.get(name):
                column = column.replace(self.absent[name], None)
            return column.cast(pl.Float32) if name in self.narrow else column
        levels = self.levels[name]
        labels = [levels.get(code) for code in column.to_list()]
        return pl.Series(labels, dtype=pl.Enum(list(levels.values())))

    def read(self, path: Path, **options: Any) -> tuple[pl.DataFrame, Any]:
        try:
            import pyreadstat
        except ImportError as error:
            raise ValueError(
                'needs the stats extra: pip install ".[stats]" in the ctgpu folder'
            ) from error
        if self.kind != "por":
            options["encoding"] = self.encoding
        try:
            return getattr(pyreadstat, f"read_{self.kind}")(
                str(path), output_format="polars", **options
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise ValueError(f"is not a readable {self.kind} file: {error}") from error


def sniff_package(path: Path, kind: str, options: ReadOptions) -> PackageFile:
    file = PackageFile(kind, options.encoding, [], {}, [], {})
    about = file.read(path, metadataonly=True)[1]
    labels, types = _value_labels(path, kind, about), about.readstat_variable_types
    unlabelled: dict[str, set[Any]] = {name: set() for name in labels if labels[name]}
    for frame in file.codes(path, list(unlabelled)) if unlabelled else []:
        for name, codes in unlabelled.items():
            if len(codes) <= MAX_NUMERIC_LEVELS:
                codes |= set(frame.get_column(name).drop_nulls().unique()) - labels[name].keys()
    narrow = [name for name, stored in types.items() if stored == "float"]
    # An age with a label for 99 alone is still a number.
    levels = {
        name: _in_code_order(labels[name], codes, name in narrow, options)
        for name, codes in unlabelled.items()
        if len(codes) <= MAX_NUMERIC_LEVELS
    }
    absent = {
        name: [code for code, text in labels[name].items() if options.is_na(text)]
        for name in unlabelled.keys() - levels.keys()
    }
    return replace(
        file, names=list(about.column_names), levels=levels, narrow=narrow, absent=absent
    )


def _value_labels(path: Path, kind: str, about: Any) -> dict[str, dict[Any, str]]:
    """Leave out the labels of missing codes such as Stata's .a, whose values arrive as null."""
    labels = _catalogued(path, about) if kind == "sas7bdat" else about.variable_value_labels
    texts = {name for name, stored in about.readstat_variable_types.items() if stored == "string"}
    return {
        name: {
            code: text for code, text in own.items() if name in texts or not isinstance(code, str)
        }
        for name, own in labels.items()
    }


def _catalogued(path: Path, about: Any) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a catalogue beside the data."""
    import pyreadstat

    for catalogue in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if catalogue.exists():
            try:
                formats = pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
            except pyreadstat.ReadstatError as error:
                raise ValueError(
                    f"its catalogue {catalogue.name} is unreadable: {error}"
                ) from error
            return {name: formats.get(key, {}) for name, key in about.variable_to_label.items()}
    return {}


def _in_code_order(
    labels: dict[Any, str], unlabelled: set[Any], is_narrow: bool, options: ReadOptions
) -> dict[Any, str]:
    def written(code: Any) -> str:
        return str(np.float32(code) if is_narrow and code % 1 else code).removesuffix(".0")

    codes = sorted([*labels, *unlabelled], key=lambda code: (isinstance(code, str), code))
    texts = {
        code: labels.get(code) or written(code)
        for code in codes
        if not options.is_na(written(code), labels.get(code) or written(code))
    }
    uses = Counter(texts.values())
    return {
        code: text if uses[text] == 1 else f"{text} ({written(code)})"
        for code, text in texts.items()
    }
