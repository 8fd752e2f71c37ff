"""The flags that stand for arguments: their values, and their spelling in messages."""

import csv
import io
import shlex
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

from ctgpu._settings import CHOICES
from ctgpu._support.checks import Default, defaults_of
from ctgpu._support.messages import READING_OPTIONS, Argument, Message

from .._accessors import Accessor
from .._columns.selection import MISSING
from .._columns.survey import SINGLE_CLUSTER, Survey
from .._comparing.comparison import Comparison
from .._comparing.layout import PERCENTS, SHOWN, SUMMARIES
from .._files.options import ReadOptions
from .._functions import compare, explain, screen
from .._screening.request import ScreenRequest

PATH = click.Path(path_type=Path)
Command = TypeVar("Command", bound=Callable[..., Any])

_COMMANDS = {"inspect_columns": "`ctgpu columns`"}
_SURVEY_FLAGS = {"weights": "survey-weights", "strata": "survey-strata", "subset": "survey-subset"}


def _argument(
    name: str, help: str, function: Callable[..., Any] = screen, **style: Any
) -> Callable[[Command], Command]:
    """Make the flag for an argument of a function, with its name, default and choices."""
    flag, default = name.replace("_", "-"), defaults_of(function)[name]
    if name in CHOICES:
        style["type"] = click.Choice(CHOICES[name])
    if style.get("multiple"):
        default = [",".join(default)] if default else []
    spelling = f"--{flag}/--no-{flag}" if style.get("is_flag") else f"--{flag}"
    return click.option(spelling, default=default, help=help, **style)


_NAMES: dict[str, Any] = {"multiple": True, "metavar": "NAME"}
_TWO: dict[str, Any] = {"multiple": True, "nargs": 2}
RESULTS = (
    click.option(
        "-o", "--output", type=PATH, help="Write all results to a .parquet, .csv or .jsonl file."
    ),
    click.option("--plot", type=PATH, help="Draw a heatmap to a .png, .svg or .pdf file."),
    click.option("--top", type=click.IntRange(1), default=20, help="Pairs to show in a terminal."),
)
_FOR_ANY_TEST = (
    _argument("given", "Test within the strata of these columns.", **_NAMES),
    _argument(
        "order",
        "A column's levels in order; quote any with a comma.",
        metavar="COLUMN A,B,C",
        **_TWO,
    ),
    click.option("--survey-weights", metavar="NAME", help="A column of sampling weights."),
    click.option("--clusters", metavar="NAME", help="A column of clusters, such as households."),
    click.option("--survey-strata", metavar="NAME", help="A column of sampling strata."),
    click.option("--survey-subset", metavar="NAME", help="A yes/no column of the rows to analyse."),
    click.option(
        "--single-cluster",
        type=click.Choice(SINGLE_CLUSTER),
        default=Survey.single_cluster,
        help="What to do with a sampling stratum that has just one cluster.",
    ),
    _argument("seed", "An integer, or 'none' for fresh entropy.", type=str, metavar="N"),
    _argument("device", "If absent, a GPU for large jobs.", type=click.Choice(["cpu", "gpu"])),
    _argument("progress", "If absent, shown for long runs.", is_flag=True),
)
_HOW_TO_TEST = (
    _argument("tests", "Statistics, or 'all'.", **_NAMES),
    _argument("fixed", "What the study held fixed."),
    _argument("method", "How p-values are found."),
    _argument("resolution", "The (adjusted) p-value that 'auto' draws reach for.", type=float),
    *_FOR_ANY_TEST,
)
_FOR_A_FAMILY = (
    _argument("adjust", "Multiplicity adjustment."),
    _argument("alpha", "The level for 'significant'."),
)
_FOR_MANY_PAIRS = (
    _argument("target", "Test these columns against the rest.", **_NAMES),
    _argument("pairs", "Test this pair; repeat for more.", metavar="X Y", **_TWO),
    *_FOR_A_FAMILY,
    _argument("checkpoint", "A folder to save progress in and continue from.", type=PATH),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)
SCREEN = (
    *_FOR_MANY_PAIRS,
    _argument("n_resamples", "Draws per pair, or 'auto'.", metavar="N"),
    *_HOW_TO_TEST,
    _argument("by", "Test each pair in each group of these columns.", **_NAMES),
    _argument("alternative", "For yes/no pairs, whether the later levels go together."),
    click.option("--effects", is_flag=True, help="Add rank correlations and odds ratios."),
    _argument("keep", "Which pairs the result holds."),
    _argument("share_draws", "Let pairs share permutations.", is_flag=True),
)
_LABELS = _argument(
    "labels", "The title that people see for a column.", explain, metavar="COLUMN TITLE", **_TWO
)
EXPLAIN = (
    _LABELS,
    click.option(
        "--controls",
        multiple=True,
        default=[str(defaults_of(explain)["controls"])],
        metavar="N|NAME",
        help="The most columns to control for at once, or the only ones that may explain a link.",
    ),
    *_FOR_MANY_PAIRS,
    *_FOR_ANY_TEST,
)
COMPARE = (
    _argument("by", "The columns of groups. If absent, each input is one.", compare, **_NAMES),
    click.option("--reference", metavar="GROUP", help="If absent, the first group."),
    click.option("--tests", type=click.Choice(["usual"]), help="The tests that journals expect."),
    click.option(
        "-o", "--output", type=PATH, help="Write a .html, .xlsx, .parquet, .csv or .jsonl file."
    ),
    _LABELS,
    click.option("--title", help="The table's caption."),
    click.option("--overall", is_flag=True, help="Add a column for all groups together."),
    _argument(
        "summary", "What a measurement shows.", Comparison.layout, type=click.Choice(SUMMARIES)
    ),
    _argument(
        "percent", "What percentages are of.", Comparison.layout, type=click.Choice(PERCENTS)
    ),
    _argument(
        "show",
        f"Figures, from {', '.join(SHOWN)}. If absent, p and smd.",
        Comparison.layout,
        **_NAMES,
    ),
    click.option("--all-levels", is_flag=True, help="Also show bins, and each 'no'."),
    *_FOR_A_FAMILY,
    *_FOR_ANY_TEST,
)
ONE_PAIR = (
    click.argument("inputs", metavar="FILE", callback=lambda _, __, name: (name,)),
    click.argument("x"),
    click.argument("y"),
    _argument("n_resamples", "Draws, or 'auto'.", Accessor.test, type=str, metavar="N"),
    _argument("alternative", "For a 2×2 table, the side of its top-left cell.", Accessor.test),
    *_HOW_TO_TEST,
)
CHOOSING = (
    click.argument("inputs", nargs=-1, required=True, metavar="INPUT..."),
    _argument("columns", "Use just these columns. Repeat the flag, or use commas.", **_NAMES),
    _argument("exclude", "Leave out these columns.", **_NAMES),
    _argument(
        "items",
        "Make a row of each ID, and a yes/no column of each item.",
        nargs=2,
        metavar="ID ITEM",
    ),
    _argument("max_levels", "Leave out unnamed columns with more levels."),
)
READING = (
    _argument(
        "bins",
        "Bin numbers, dates and times: N or 'auto' for all, or COLUMN=N or COLUMN=EDGE,EDGE,...",
        multiple=True,
        metavar="BINS",
    ),
    _argument("split", "Make a yes/no column of each option.", metavar="COLUMN SEPARATOR", **_TWO),
    _argument(
        "missing",
        "Drop missing values pair by pair, make them a category, or fill in tick boxes.",
        type=click.Choice(MISSING),
    ),
    _argument("weights", "A column of whole-number counts.", metavar="NAME"),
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
        "--header-rows",
        type=click.IntRange(0),
        metavar="N",
        help="Rows that the header takes up. Guessed if absent.",
    ),
    click.option(
        "--skip-rows",
        type=click.IntRange(0),
        metavar="N",
        help="Rows above the header. Guessed if absent.",
    ),
    click.option(
        "--skip-footer",
        type=click.IntRange(0),
        default=0,
        metavar="N",
        help="Rows to leave out at the end of each file, such as totals.",
    ),
    click.option(
        "--transpose", is_flag=True, help="Each row is a variable, named by its first field."
    ),
    click.option(
        "--skip-columns",
        multiple=True,
        metavar="A,B",
        help="Columns of the file to drop first, such as annotations; quote any with a comma.",
    ),
    click.option("--sheet", metavar="NAME", help="If absent, the first visible one with data."),
)


def with_flags(*flags: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def read_options(flags: dict[str, Any]) -> ReadOptions:
    given = {name: flags[name] for name in READING_OPTIONS}
    skipped = [name for text in flags["skip_columns"] for name in _quoted_list(text)]
    return ReadOptions.checked(
        **given | {"na": flags["na"] or None, "skip_columns": skipped or None}
    )


def as_arguments(
    flags: dict[str, Any], names: Collection[str] = (), client: Any = None
) -> dict[str, Any]:
    """Turn a command's flags into a function's arguments. `names` are the input's columns."""
    columns_in = partial(_split_lists, whole=names)
    readers: dict[str, Callable[[Any], Any]] = {
        **dict.fromkeys(("columns", "target", "exclude", "given", "by"), columns_in),
        "pairs": lambda pairs: list(pairs) or None,
        "bins": _bins,
        "split": lambda entries: dict(entries) or None,
        "labels": lambda entries: dict(entries) or None,
        "order": lambda entries: {name: _quoted_list(text) for name, text in entries} or None,
        "n_resamples": _draws,
        "seed": lambda text: None if text.lower() == "none" else _integer_or_word(text),
    }
    read = {name: reader(flags[name]) for name, reader in readers.items() if name in flags}
    return flags | read | {"survey": _survey(flags), "client": client}


def _survey(flags: dict[str, Any]) -> Survey | None:
    weights, clusters, strata, subset = parts = [
        flags.get(name) for name in ("survey_weights", "clusters", "survey_strata", "survey_subset")
    ]
    return (
        Survey(weights, clusters, strata, subset, flags["single_cluster"]) if any(parts) else None
    )


def screen_request(
    flags: dict[str, Any], names: Collection[str] = (), client: Any = None
) -> ScreenRequest:
    """Build the request for `screen`, or for `test` with its single pair."""
    arguments = as_arguments(flags, names, client) | {"tests": _split_lists(flags["tests"]) or ()}
    if "x" in flags:
        arguments["pairs"] = [(flags["x"], flags["y"])]
    return ScreenRequest.of(arguments)


def read_controls(words: tuple[str, ...], names: Collection[str]) -> int | list[str]:
    """Read `--controls`. A number is a count of controls, even if a column has that name."""
    numbers = [number for number in map(_integer_or_word, words) if isinstance(number, int)]
    return numbers[-1] if len(numbers) == len(words) else _split_lists(words, whole=names) or []


def compare_request(flags: dict[str, Any], names: Collection[str]) -> ScreenRequest:
    arguments = as_arguments(flags, names)
    by, bins = arguments["by"], arguments["bins"] or defaults_of(compare)["bins"]
    # A result file records a single column by its name.
    target = by[0] if by and len(by) == 1 else by
    return ScreenRequest.of(arguments | {"target": target, "by": None, "bins": bins}, "compare")


def layout_arguments(flags: dict[str, Any]) -> dict[str, Any]:
    given = {name: flags[name] for name in defaults_of(Comparison.layout)}
    # An empty name leaves just the groups.
    return given | {
        "show": [*filter(None, _split_lists(flags["show"]) or [])] if flags["show"] else None
    }


def _draws(text: str) -> int | str:
    draws = _integer_or_word(text)
    origin = click.get_current_context().get_parameter_source("n_resamples")
    is_default = origin is click.core.ParameterSource.DEFAULT
    return Default(draws) if is_default and isinstance(draws, int) else draws


def _split_lists(values: Sequence[str], whole: Collection[str] = ()) -> list[str] | None:
    """Split values at commas, except for a value that is itself a name in `whole`."""
    items = [[value] if value in whole else map(str.strip, value.split(",")) for value in values]
    return [item for listed in items for item in listed] or None


def _quoted_list(text: str) -> list[str]:
    fields = csv.reader([text.replace("\n", " ")], skipinitialspace=True)
    return [field.strip() for field in next(fields, [])]


def _bins(values: Sequence[str]) -> Any:
    if len(values) == 1 and "=" not in values[0]:
        return _integer_or_word(values[0])
    if not all("=" in value for value in values):
        raise ValueError("--bins takes one number or 'auto' for all, or else COLUMN=... each time")
    specs = (value.rsplit("=", 1) for value in values)
    return {
        name: [edge.strip() for edge in spec.split(",") if edge]
        if "," in spec
        else _integer_or_word(spec)
        for name, spec in specs
    } or None


def _integer_or_word(text: str) -> int | str:
    """Parse an integer. Other text is returned unchanged, for the library to accept or refuse."""
    try:
        return int(text)
    except ValueError:
        return text


def in_flags(problem: str | BaseException) -> str:
    return Message.of(problem).spelled(_as_flag)


def _as_flag(argument: Argument) -> str:
    """
    >>> _as_flag(Argument("split", {"tools": ";"})), _as_flag(Argument("header", False))
    ("--split tools ';'", '--no-header')
    """
    if argument.form == "function":
        return _COMMANDS[argument.name]
    flag, value = argument.name.replace("_", "-"), argument.value
    if argument.form in ("survey", "more of survey"):
        flag = _SURVEY_FLAGS.get(flag, flag)
    if value is None or isinstance(value, bool):
        return f"--no-{flag}" if value is False else f"--{flag}"
    if argument.name == "skip_columns":
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow(value)
        words = [line.getvalue()]
    elif isinstance(value, Mapping):
        words = [word for entry in value.items() for word in entry]
    else:
        words = list(value) if isinstance(value, list | tuple) else [value]
    return f"--{flag} {shlex.join(map(str, words))}"
