"""Files and standard input as one source."""

import re
import shutil
import sys
import tempfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import polars as pl

from ctgpu._support.forks import check_threads_of
from ctgpu._support.messages import Argument, Message, subject
from ctgpu._support.text import some_names
from ctgpu._support.threads import one_ahead

from .._columns.joined_columns import JoinedColumns
from .._columns.sources import Column, Order, RowsToDrop, Source
from .delimited import Delimited
from .detection import Format, Typed, detect_format
from .header import NoRowsError
from .level_orders import merged_order
from .options import ReadOptions
from .paths import STANDARD_INPUT, Partition
from .reading_notes import advise_on_file
from .spss_stata_sas import PackageFile
from .transposed import Transposed
from .workbooks import Sheet

_FEW_OBSERVATIONS = 20


@dataclass(frozen=True)
class FilePart:
    path: Path = field(repr=False)
    label: str = field(repr=False)
    format: Format
    options: ReadOptions
    partition: Partition

    @property
    def names(self) -> list[str]:
        # A transposed file has already dropped them, and may have variables of the same names.
        skipped = () if self.options.transpose else self.options.skip_columns or ()
        names = dict.fromkeys([*self.format.names, *self.partition])
        return [name for name in names if name not in skipped]

    def batches(self, names: Sequence[str]) -> Iterator[Sequence[Column]]:
        stored, typed = set(self.format.names), not self.format.is_text
        wanted = [name for name in names if name in stored] or self.format.names[:1]
        with _naming(self.label):
            frames = self.format.frames(self.path, self.label, wanted)
            if self.options.skip_footer and not isinstance(
                self.format, Delimited | Sheet | Transposed
            ):
                frames = _without_last_rows(frames, self.options.skip_footer)
            # Reading and checking text keeps only one core busy.
            for frame in one_ahead(frames) if isinstance(self.format, Delimited) else frames:
                if isinstance(frame, JoinedColumns) and wanted == list(names):
                    yield replace(frame, values=self.options.clean([frame.values], typed)[0])
                    continue
                column = (
                    dict(zip(wanted, frame, strict=True)).__getitem__
                    if isinstance(frame, JoinedColumns)
                    else frame.get_column
                )
                columns = (
                    column(name).alias("")
                    if name in stored
                    else pl.repeat(self.partition[name], frame.height, dtype=pl.String, eager=True)
                    for name in names
                )
                yield self.options.clean(list(columns), typed)


def _without_last_rows(frames: Iterator[Any], count: int) -> Iterator[pl.DataFrame]:
    held: list[pl.DataFrame] = []
    for frame in frames:
        held.append(frame)
        while sum(map(len, held[1:])) >= count:
            yield held.pop(0)
    if held and (rows := sum(map(len, held)) - count) > 0:
        yield held[0].head(rows)


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Turn whatever goes wrong with a file into one line that starts with its name."""
    try:
        yield
    except UnicodeError as error:
        # The error's position counts from the start of a piece of the file, and would mislead.
        cause = re.sub(r" in position [-\d]+", "", str(error))
        problem = Message(f"cannot be decoded ({cause}); name its ", Argument("encoding"))
        raise _file_error(label, problem) from error
    except OSError as error:
        raise _file_error(label, f"cannot be read: {error.strerror or error}") from error
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, EOFError, zlib.error) as error:
        if re.search("(Int|Decimal)256|precision", str(error)):
            raise _file_error(
                label,
                "has decimals of over 38 digits, which polars cannot read; cast them "
                "to text, or pass the table to ctgpu.screen from pyarrow",
            ) from error
        raise _file_error(label, f"is damaged or cut short: {error}") from error
    except ValueError as error:
        raise _file_error(label, Message.of(error)) from error


def _file_error(label: str, problem: str) -> ValueError:
    return ValueError(Message(label, ": ", problem))


@contextmanager
def open_files(files: dict[str, Partition], options: ReadOptions) -> Iterator[Source]:
    check_threads_of("polars")
    streams = [name for name in files if name == STANDARD_INPUT or not Path(name).is_file()]
    with tempfile.TemporaryDirectory(prefix="ctgpu-") if streams else nullcontext("") as spool:
        parts: list[FilePart] = []
        skipped, stored_names = options.skip_columns or (), dict[str, None]()
        for name, partition in files.items():
            label = "standard input" if name == STANDARD_INPUT else name
            with _naming(label):
                path = (
                    _spooled(name, Path(spool, str(len(parts)))) if name in streams else Path(name)
                )
                try:
                    file_format = detect_format(path, label, options)
                    stored_names |= dict.fromkeys(
                        [*file_format.names, *partition] if skipped else []
                    )
                    if options.transpose:
                        file_format = Transposed.of(file_format, path, label, skipped)
                except NoRowsError as error:
                    if not parts and name == next(reversed(files)):
                        raise
                    advise_on_file(label, Message.of(error))
                    continue
            parts.append(FilePart(path.absolute(), label, file_format, options, partition))
            if len(parts) > 1 and (odd := sorted(set(parts[0].names) ^ set(parts[-1].names))):
                raise _file_error(
                    label,
                    f"must have the same columns as {parts[0].label}, "
                    f"but only one of them has {some_names(odd)}",
                )
        if unknown := [name for name in skipped if name not in stored_names]:
            lacking = (
                f" names {some_names(unknown)}, but the columns are {some_names([*stored_names])}"
            )
            raise _file_error(parts[0].label, Message(subject("skip_columns"), lacking))
        names, formats = parts[0].names, [part.format for part in parts]
        observations = tuple(one.observations for one in formats if isinstance(one, Transposed))
        _question_transposing(parts[0].label, len(names), sum(map(len, observations)))
        packages = [one for one in formats if isinstance(one, PackageFile)]
        yield Source(
            names,
            list(parts),
            schema=lambda: dict.fromkeys(names, pl.String),
            is_text=any(part.format.is_text for part in parts),
            is_header_settled=options.header_rows is not None and not options.transpose,
            has_decimal_commas=any(map(_has_decimal_commas, formats)),
            transposed_columns=observations,
            paths=tuple(part.path for part in parts),
            orders=_orders(formats, options),
            questions=packages[0].questions if packages else {},
            declared_weights=next((one.weight for one in packages if one.weight), None),
            part_names=tuple(part.label for part in parts),
            how_to_drop=lambda rows: _how_to_drop(parts[rows.part], rows),
        )


def _question_transposing(label: str, variables: int, observations: int) -> None:
    if 0 < observations < min(_FEW_OBSERVATIONS, variables):
        shape = (
            f"transposed, it has {variables:,} variables but only {observations} observation(s), "
        )
        fix = "which are its columns. If each of its rows is an observation, leave out "
        advise_on_file(label, Message(shape, fix, subject("transpose")))


def _has_decimal_commas(file_format: Format) -> bool:
    stored = file_format.stored if isinstance(file_format, Transposed) else file_format
    return isinstance(stored, Delimited) and stored.has_decimal_commas


def _orders(formats: list[Format], options: ReadOptions) -> dict[str, Order]:
    """One order for each column's levels, whatever the order of the files."""
    codes: dict[str, set[tuple[bool, Any, str]]] = defaultdict(set)
    listed: dict[str, set[tuple[str, ...]]] = defaultdict(set)
    for one in formats:
        for name, levels in one.levels.items() if isinstance(one, PackageFile) else []:
            codes[name] |= {(isinstance(code, str), code, text) for code, text in levels.items()}
        for name, orders in one.orders.items() if isinstance(one, Typed) else []:
            listed[name].update(map(tuple, orders))
    # With a single file, the batches already list the levels in the order of their codes.
    for name, coded_levels in codes.items() if len(formats) > 1 else []:
        listed[name].add(tuple(text for *_, text in sorted(coded_levels)))
    return {
        name: merged_order([options.clean_levels(list(order)) for order in orders])
        for name, orders in listed.items()
    }


def _how_to_drop(part: FilePart, rows: RowsToDrop) -> Message:
    if isinstance(part.format, Transposed):
        columns = [part.format.observations[row] for row in rows.rows]
        skipping = Argument("skip_columns", [*(part.options.skip_columns or ()), *columns])
        return Message(
            "use ", skipping, ". If its values mean missing, list them with ", Argument("na")
        )
    header_rows = part.format.header_rows if isinstance(part.format, Delimited | Sheet) else 0
    at_top, fixes = rows.at_top if header_rows else 0, []
    if at_top:
        fixes.append(Message("use ", Argument("header_rows", header_rows + at_top)))
    if rows.at_end:
        fixes.append(
            Message("use ", Argument("skip_footer", part.options.skip_footer + rows.at_end))
        )
    if at_top + rows.at_end < len(rows.rows):
        fixes.append(
            Message("delete such rows from the file, or list their values with ", Argument("na"))
        )
    return Message.joined(" and ", fixes)


def _spooled(name: str, path: Path) -> Path:
    """Copy a stream to disk, because it is read twice."""
    with (
        nullcontext(sys.stdin.buffer)
        if name == STANDARD_INPUT
        else Path(name).open("rb") as stream,
        path.open("wb") as copy,
    ):
        shutil.copyfileobj(stream, copy)
    return path
