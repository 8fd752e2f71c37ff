"""Flags that several commands share, and the parsing of their values."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import click

from .._files.options import ReadOptions

Command = TypeVar("Command", bound=Callable[..., Any])

_INPUT_OPTIONS = (
    click.argument("inputs", nargs=-1, required=True, metavar="INPUT..."),
    click.option(
        "--columns",
        multiple=True,
        metavar="NAME",
        help="Use just these columns. Repeat the flag, or use commas.",
    ),
    click.option(
        "--missing",
        type=click.Choice(["drop", "level"]),
        default="drop",
        help="Drop missing values pair by pair, or make them a category.",
    ),
    click.option("--weights", metavar="NAME", help="A column of whole-number counts."),
    click.option(
        "--max-levels", type=int, default=100, help="Leave out unnamed columns with more levels."
    ),
    click.option(
        "--na",
        multiple=True,
        metavar="TEXT",
        help="A value that means missing; repeat for more. Replaces: empty, NA, N/A, NaN, null.",
    ),
    click.option("--fold-case", is_flag=True, help="Merge labels that differ only in case."),
    click.option("--delimiter", metavar="CHAR", help="One character, or 'tab'. Guessed if absent."),
    click.option("--encoding", metavar="NAME", help="Such as utf-8 or cp1252. Guessed if absent."),
    click.option(
        "--header/--no-header",
        default=None,
        help="Whether the first row names the columns. Without one they are column_1, ...",
    ),
    click.option(
        "--skip-rows",
        type=click.IntRange(0),
        metavar="N",
        help="Rows above the header. Guessed if absent.",
    ),
    click.option("--sheet", metavar="NAME", help="The Excel sheet. The first if absent."),
)


def input_options(command: Command) -> Command:
    for option in reversed(_INPUT_OPTIONS):
        command = option(command)
    return command


def read_options(flags: dict[str, Any]) -> ReadOptions:
    return ReadOptions(
        delimiter="\t" if flags["delimiter"] in ("tab", "\\t") else flags["delimiter"],
        encoding=flags["encoding"],
        header=flags["header"],
        skip_rows=flags["skip_rows"],
        sheet=flags["sheet"],
        na=tuple(text.strip() for text in flags["na"]) or None,
        fold_case=flags["fold_case"],
    )


def column_options(flags: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Return the arguments of `make_request` that these flags stand for."""
    return {
        "columns": split_lists(flags["columns"], names),
        "target": split_lists(flags.get("target", ()), names),
        "pairs": list(flags.get("pairs", ())) or None,
        **{name: flags[name] for name in ("missing", "weights", "max_levels")},
    }


def split_lists(values: Sequence[str], whole: Collection[str] = ()) -> list[str] | None:
    """Split values at commas, apart from those that are names as they stand."""
    items = [[value] if value in whole else map(str.strip, value.split(",")) for value in values]
    return [item for listed in items for item in listed] or None


def integer_or_word(text: str) -> int | str:
    """Leave what is not an integer to the library, whose message says what else it takes."""
    try:
        return int(text)
    except ValueError:
        return text
