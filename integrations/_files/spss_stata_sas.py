"""Files of SPSS, Stata and SAS, read by pyreadstat in batches of rows."""

import codecs
import math
import mmap
import re
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ctgpu._support.messages import Argument, Message

from .._columns.sources import batch_rows
from .._columns.usage import MAX_NUMERIC_LEVELS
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
# Of the layouts of .sav and XPT files, for what pyreadstat does not tell.
_WEIGHT_PLACE, _FIRST_VARIABLE, _VARIABLE_BYTES = 76, 176, 32
_RECORD = 80


def package_of(path: Path, head: bytes) -> str | None:
    kinds = (kind for magic, kind in _BY_MAGIC.items() if head.startswith(magic))
    return next(kinds, _BY_SUFFIX.get(path.suffix.lower()))


@dataclass(frozen=True)
class PackageFile:
    is_text = False
    kind: str
    encoding: str | None
    names: list[str]
    levels: dict[str, dict[Any, str]]  # column -> code -> label, in the order of the codes
    narrow: list[str]  # stored as float32, which pyreadstat widens
    absent: dict[str, list[Any]]  # the codes whose labels are to be missing
    questions: dict[str, str] = field(default_factory=dict)
    weight: str | None = None

    def frames(self, path: Path, label: str, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        for frame in self.codes(path, names):
            yield pl.DataFrame(
                {name: self._labelled(name, frame.get_column(name)) for name in names}
            )

    def codes(self, path: Path, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        # Python objects take about four times the room of polars' cells.
        done, step = 0, batch_rows(4 * len(names))
        while True:
            rows = {"row_offset": done, "row_limit": step}
            if len(frame := self.read(path, usecols=list(names), **rows)[0]):
                frame = self._with_true_times(frame, path, rows)
                yield frame.with_columns(pl.col(pl.String).replace("", None))
            if len(frame) < step:
                return
            done += step

    def _with_true_times(
        self, frame: pl.DataFrame, path: Path, rows: dict[str, int]
    ) -> pl.DataFrame:
        """Read times of day as durations, and make times with an `absent` code missing.

        Both steps need the stored numbers. Only those tell a duration from a time of day, and value
        labels refer to them.
        """
        names = [
            name
            for name, dtype in frame.schema.items()
            if dtype == pl.Time or (dtype.is_temporal() and self.absent.get(name))
        ]
        if not names:
            return frame
        stored = self.read(path, usecols=names, disable_datetime_conversion=True, **rows)[0]
        for name in names:
            column, numbers = frame.get_column(name), stored.get_column(name).cast(pl.Float64)
            if column.dtype == pl.Time:
                microseconds = numbers * (10**3 if self.kind == "dta" else 10**6)
                column = microseconds.round().cast(pl.Int64).cast(pl.Duration("us"))
            absent = np.flatnonzero(np.isin(numbers.to_numpy(), self.absent.get(name, [])))
            frame = frame.with_columns(column.clone().scatter(absent, None).alias(name))
        return frame

    def _labelled(self, name: str, column: pl.Series) -> pl.Series:
        if name not in self.levels:
            if self.absent.get(name) and not column.dtype.is_temporal():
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
            options["encoding"] = self.encoding and _for_iconv(self.encoding)
        try:
            return getattr(pyreadstat, f"read_{self.kind}")(
                str(path), output_format="polars", **options
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            if re.search("encoding|character set|convert string", str(error)):
                problem = Message(f"cannot be decoded ({error}); name its ", Argument("encoding"))
                raise ValueError(problem) from error
            raise ValueError(f"is not a readable {self.kind} file: {error}") from error


def sniff_package(path: Path, kind: str, options: ReadOptions) -> PackageFile:
    file = PackageFile(kind, options.encoding, [], {}, [], {})
    about, times = file.read(path, metadataonly=True)[1], set()
    if kind == "xport":
        check_transport_file(path, sum(about.variable_storage_width.values()))
    labels, types = _value_labels(path, kind, about), about.readstat_variable_types
    unlabelled: dict[str, set[Any]] = {name: set() for name in labels if labels[name]}
    for frame in file.codes(path, list(unlabelled)) if unlabelled else []:
        for name, codes in unlabelled.items():
            if frame.get_column(name).dtype.is_temporal():
                times.add(name)
            elif len(codes) <= MAX_NUMERIC_LEVELS:
                codes |= set(frame.get_column(name).drop_nulls().unique()) - labels[name].keys()
    narrow = [name for name, stored in types.items() if stored == "float"]
    # An age with a label for 99 alone stays a number, and a date with labels stays a date.
    levels = {
        name: _in_code_order(labels[name], codes, name in narrow, options)
        for name, codes in unlabelled.items()
        if len(codes) <= MAX_NUMERIC_LEVELS and name not in times
    }
    absent = {
        name: [code for code, text in labels[name].items() if options.is_na(text)]
        for name in unlabelled.keys() - levels.keys()
    }
    names = list(about.column_names)
    return replace(
        file,
        names=names,
        levels=levels,
        narrow=narrow,
        absent=absent,
        questions={name: text for name, text in about.column_names_to_labels.items() if text},
        weight=declared_weight(path, names) if kind == "sav" else None,
    )


def _value_labels(path: Path, kind: str, about: Any) -> dict[str, dict[Any, str]]:
    """Leave out the labels of missing codes such as Stata's .a, whose values arrive as null."""
    labels = (
        _catalogued(path, about) if kind in ("sas7bdat", "xport") else about.variable_value_labels
    )
    texts = {name for name, stored in about.readstat_variable_types.items() if stored == "string"}
    return {
        name: {code: text for code, text in by_code.items() if name in texts or _is_number(code)}
        for name, by_code in labels.items()
    }


def _is_number(code: Any) -> bool:
    """SAS gives its missing code, a full stop, as NaN."""
    return isinstance(code, int | float) and not math.isnan(code)


def _for_iconv(encoding: str) -> str:
    """pyreadstat's decoder knows fewer spellings than Python's."""
    name = codecs.lookup(encoding).name.removesuffix("-sig")
    others = {"mac-roman": "macintosh", "shift_jis": "shift_jis"}
    return others.get(name, name.replace("_", "-").replace("iso8859", "iso-8859"))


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
            # A format's name never ends in a digit, so trailing digits give its width.
            by_name = {key.upper(): labels for key, labels in formats.items()}
            used = about.original_variable_types | about.variable_to_label
            return {
                name: by_name.get(key.upper().rstrip("0123456789."), {})
                for name, key in used.items()
                if key
            }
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


def declared_weight(path: Path, names: list[str]) -> str | None:
    """Return the name of the weight variable that a .sav file declares, if any.

    The file's header gives the weight as a position among the records of the variables.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        order = "<" if data[64] else ">"

        def integers(place: int, count: int) -> tuple[int, ...]:
            return struct.unpack_from(f"{order}{count}i", data, place)

        (number,), place = integers(_WEIGHT_PLACE, 1), _FIRST_VARIABLE
        if number < 1:
            return None
        for _ in range(number - 1):
            kind, _, has_label, missing_codes = integers(place, 4)
            if kind != 2:
                return None
            place += _VARIABLE_BYTES
            if has_label:
                place += 4 + -(-integers(place, 1)[0] // 4) * 4
            place += 8 * abs(missing_codes)
        short = data[place + 24 : place + 32].rstrip()
        # A later record lists the long names, as SHORT=Long.
        start = max(data.find(edge + short + b"=", place) for edge in (b"\0", b"\t"))
        entry = data[start + len(short) + 2 :][:256] if start >= 0 else short
    text = entry.decode(errors="replace").casefold()
    return max((name for name in names if text.startswith(name.casefold())), key=len, default=None)


def check_transport_file(path: Path, row_bytes: int) -> None:
    """Refuse an XPT file that is cut short or holds several data sets.

    The file does not say how many rows it has. It consists of 80-byte records, and the last record
    is padded with blanks.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.find(b"HEADER RECORD*******OBS") + _RECORD
        if data.find(b"HEADER RECORD*******MEMB", start) >= 0:
            raise ValueError("holds more than one data set; export each to a file of its own")
        leftover = (len(data) - start) % max(row_bytes, 1)
        if len(data) % _RECORD or leftover >= _RECORD or data[len(data) - leftover :].strip(b" \0"):
            raise ValueError("is cut short within a row; copy or export it again")
