"""The flags that stand for arguments of `screen` or say how to read, and their values."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

from ctgpu._inference.settings import CHOICES
from ctgpu._support.arguments import defaults_of

from .._api.functions import screen
from .._files.options import ReadOptions
from .._screening.run import KEEP

PATH = click.Path(path_type=Path)
Command = TypeVar("Command", bound=Callable[..., Any])

_DEFAULTS = defaults_of(screen)


def _argument(name: str, help: str, **style: Any) -> Callable[[Command], Command]:
    """Make the flag for an argument of `screen`, with its name, default and choices."""
    flag, default = name.replace("_", "-"), _DEFAULTS[name]
    if name in CHOICES:
        style["type"] = click.Choice(CHOICES[name])
    if style.get("multiple"):
        default = [",".join(default)] if default else []
    spelling = f"--{flag}/--no-{flag}" if style.get("is_flag") else f"--{flag}"
    return click.option(spelling, default=default, help=help, **style)


_NAMES: dict[str, Any] = {"multiple": True, "metavar": "NAME"}
_SCREEN_OPTIONS = (
    _argument("target", "Test these columns against the rest.", **_NAMES),
    _argument("pairs", "Test this pair; repeat for more.", nargs=2, multiple=True, metavar="X Y"),
    _argument("tests", "Statistics, or 'all'.", **_NAMES),
    _argument("fixed", "What the study held fixed."),
    _argument("method", "How p-values are found."),
    _argument("n_resamples", "Draws per pair, or 'auto'.", metavar="N"),
    _argument("resolution", "The adjusted p-value that 'auto' draws reach for.", type=float),
    _argument("adjust", "Multiplicity adjustment."),
    _argument("alpha", "The level for 'significant'."),
    _argument("keep", "Which pairs the result holds.", type=click.Choice(KEEP)),
    _argument("share_draws", "Let pairs share permutations.", is_flag=True),
    _argument("seed", "An integer, or 'none' for fresh entropy.", type=str, metavar="N"),
    _argument("device", "If absent, a GPU for large jobs.", type=click.Choice(["cpu", "gpu"])),
    _argument("progress", "If absent, shown for long runs in a terminal.", is_flag=True),
    _argument("checkpoint", "A folder to save progress in and continue from.", type=PATH),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)
_INPUT_OPTIONS = (
    click.argument("inputs", nargs=-1, required=True, metavar="INPUT..."),
    _argument("columns", "Use just these columns. Repeat the flag, or use commas.", **_NAMES),
    _argument(
        "missing",
        "Drop missing values pair by pair, or make them a category.",
        type=click.Choice(["drop", "level"]),
    ),
    _argument("weights", "A column of whole-number counts.", metavar="NAME"),
    _argument("max_levels", "Leave out unnamed columns with more levels."),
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


def screen_options(command: Command) -> Command:
    return _with(_SCREEN_OPTIONS, command)


def input_options(command: Command) -> Command:
    return _with(_INPUT_OPTIONS, command)


def _with(options: Sequence[Callable[[Command], Command]], command: Command) -> Command:
    for option in reversed(options):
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


def as_arguments(flags: dict[str, Any], names: Collection[str] = ()) -> dict[str, Any]:
    """Return the arguments of `screen` that these flags stand for, given the input's `names`."""
    parsers: dict[str, Callable[[Any], Any]] = {
        "columns": partial(_split_lists, whole=names),
        "target": partial(_split_lists, whole=names),
        "pairs": lambda pairs: list(pairs) or None,
        "tests": _split_lists,
        "n_resamples": _integer_or_word,
        "seed": lambda text: None if text.lower() == "none" else _integer_or_word(text),
    }
    return {
        name: parsers[name](value) if name in parsers else value
        for name, value in flags.items()
        if name in _DEFAULTS
    }


def _split_lists(values: Sequence[str], whole: Collection[str] = ()) -> list[str] | None:
    """Split values at commas, apart from those that are names as they stand."""
    items = [[value] if value in whole else map(str.strip, value.split(",")) for value in values]
    return [item for listed in items for item in listed] or None


def _integer_or_word(text: str) -> int | str:
    """Leave what is not an integer to the library, whose message says what else it takes."""
    try:
        return int(text)
    except ValueError:
        return text
