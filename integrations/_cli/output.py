"""Write results: to a file, as CSV to a pipe, or as a table for a person."""

import os
import sys
import tempfile
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import click
import polars as pl

from ctgpu._jobs.screen import FamilyCounts
from ctgpu._settings import Settings
from ctgpu._support.atomic import replacing
from ctgpu._support.messages import Message
from ctgpu._support.text import DIRECTION_CONTROLS, aligned, shorten_apart

from .._files.paths import PARQUET_SUFFIXES, STANDARD_INPUT
from .._files.result_files import without_lists, write_csv

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
PAGE_SUFFIXES = (".html", ".htm")
_CONTROLS = r"[\x00-\x08\x0b-\x1f\x7f-\x9f]"


def check_destination(
    path: Path, suffixes: Sequence[str], inputs: Sequence[str], files: Collection[str]
) -> None:
    """Refuse a destination before the work is done rather than after."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    if path.is_dir():
        raise ValueError(f"{path}: is a folder; name a file")
    if path.exists() and any(os.path.samestat(path.stat(), _status(file)) for file in files):
        raise ValueError(f"{path}: is an input, and would be overwritten; choose another name")
    folders = [Path(given).resolve() for given in inputs if Path(given).is_dir()]
    if path.suffix.lower() in PARQUET_SUFFIXES and any(map(path.resolve().is_relative_to, folders)):
        raise ValueError(f"{path}: lies in an input folder, and would be read as data next time")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(f"{path}: cannot write in {path.parent}: {error.strerror}") from error


def _status(file: str) -> os.stat_result:
    return os.fstat(0) if file == STANDARD_INPUT else Path(file).stat()


def without_folders(message: str, files: Collection[str]) -> str:
    """Remove the folders from the file name that starts a message.

    A page may be passed on, so it should not show where its inputs were kept.
    """
    label, *rest = Message.of(message).parts
    if isinstance(label, str) and label in files:
        return Message(Path(label).name, *rest)
    return message


def group_names(inputs: Sequence[str]) -> list[str]:
    """The files' names without their folders and endings, unless that makes two of them alike."""
    stems = [Path(name).name.split(".")[0] for name in inputs]
    return stems if len(set(stems)) == len(stems) else list(inputs)


def save_plot(draw: Callable[[], Any], path: Path) -> None:
    """`draw` returns matplotlib axes."""
    from matplotlib import pyplot

    # Another backend might reach for a display.
    pyplot.switch_backend("agg")
    try:
        figure = draw().figure
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=130, bbox_inches="tight")
    except (OSError, ValueError, RuntimeError) as error:
        raise OSError(Message(str(path), ": could not be drawn: ", Message.of(error))) from error
    finally:
        pyplot.close("all")


def summary(totals: FamilyCounts, settings: Settings) -> str:
    """Summarise a screen in one line, starting with the first test that could test any pair."""
    lead = next((place for place, tested in enumerate(totals.tested) if tested), None)
    if lead is None:
        return f"none of the {totals.pairs:,} pair(s) could be tested; the note column says why"
    test, tested = settings.tests[lead], totals.tested[lead]
    parts = [
        f"{totals.significant[lead]:,} of {tested:,} pairs are significant "
        f"({test}, adjust {settings.adjust}, alpha {settings.alpha:g})"
    ]
    for place, name in enumerate(settings.tests):
        if not totals.tested[place]:
            parts.append(f"{name} could test none")
        elif place != lead:
            besides = totals.besides[place]
            more = f", {besides:,} of them not by {test}" if besides and not lead else ""
            parts.append(f"{totals.significant[place]:,} by {name}{more}")
    if tested < totals.pairs:
        parts.append(f"{totals.pairs - tested:,} could not be tested")
    return "; ".join(parts)


def print_csv(frame: pl.DataFrame) -> None:
    """Print CSV without control codes, which could act on a terminal at the end of the pipe."""
    texts = (
        pl.col(pl.String).str.replace_all(_CONTROLS, " ").str.replace_all(DIRECTION_CONTROLS, "")
    )
    write_csv(without_lists(frame).with_columns(texts), sys.stdout.buffer)


def print_columns(columns: pl.DataFrame, title: Callable[[str], str]) -> None:
    if not sys.stdout.isatty():
        print_csv(columns)
        return
    rows = [["column", "levels", "missing", "used"]]
    names = shorten_apart(list(map(title, columns["column"])), 40)
    for name, (_, levels, n_missing, used, _) in zip(names, columns.rows(), strict=True):
        counted = "–" if levels is None else f"{levels:,}"
        rows.append([name, counted, f"{n_missing:,}", "yes" if used else "no"])
    for line, reason in zip(aligned(rows).split("\n"), ["reason", *columns["reason"]], strict=True):
        click.echo(f"{line}  {reason}")
