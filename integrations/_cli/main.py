"""The commands."""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import polars as pl

from ctgpu._display.canvas import check_matplotlib
from ctgpu._support.messages import recording_warnings
from ctgpu._support.text import aligned, printable
from ctgpu._version import __version__

from .._columns.selection import DataRequest
from .._columns.sources import Source
from .._comparing.comparison import COMPARISON_SUFFIXES, Comparison
from .._comparing.layout import Layout
from .._comparing.notes import verdict
from .._comparing.run import run_compare
from .._comparing.table_files import check_workbook_writer
from .._explaining.findings import Explanation
from .._explaining.run import run_explain
from .._files.inputs import open_files
from .._files.paths import STANDARD_INPUT, Partition, find_files
from .._files.result_files import RESULT_SUFFIXES, write_result
from .._report.heatmap import plot_screen
from .._report.page import render_page, save_page
from .._screening.request import ScreenRequest, record_of_data, record_of_testing, request_from
from .._screening.run import describe_columns, run_screen, test_pair
from . import output, top_pairs
from .device_check import check_devices
from .device_jobs import listed_devices
from .environment import as_command, cluster_client, keep_compiled_kernels, say
from .findings import findings_summary, print_findings
from .flags import (
    CHOOSING,
    COMPARE,
    EXPLAIN,
    ONE_PAIR,
    PATH,
    READING,
    RESULTS,
    SCREEN,
    as_arguments,
    compare_request,
    in_flags,
    layout_arguments,
    read_controls,
    read_options,
    screen_request,
    with_flags,
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="ctgpu", message="%(prog)s %(version)s")
def main() -> None:
    """Find which categorical columns depend on each other."""


@main.command()
@with_flags(*RESULTS, *SCREEN, *CHOOSING, *READING)
def screen(**flags: Any) -> None:
    """Test pairs of categorical columns for independence.

    INPUT is a CSV, TSV, Parquet, Arrow, JSON Lines, Excel, SPSS, Stata or SAS file, a glob, a
    folder of Parquet files, or - for standard input. Several inputs form one table.

    Without -o, a terminal shows the top pairs and a pipe gets every result as CSV.
    """
    with as_command():
        # Bad settings are refused before any file is read.
        screen_request(flags).settings()
        if flags["by"] and flags["plot"]:
            raise ValueError("--plot draws the pairs of one group; leave out --by or --plot")
        with _job(flags, RESULT_SUFFIXES) as (source, client):
            request = screen_request(flags, source.names, client)
            screened = run_screen(source, request)
            # The table may need the rows again, so it is made while the inputs are open.
            table = (
                top_pairs.of_screen(screened, source, flags["top"])
                if _is_for_terminal(flags)
                else ""
            )
        ranked = screened.ranked
        record = record_of_testing(ranked.settings) | {"effects": request.effects}
        record |= record_of_data(request.data, screened.selection)
        _deliver(screened.frame(is_pandas=False), record, source, flags)
        if table:
            click.echo(table)
        say(
            output.summary(ranked.totals, ranked.settings)
            + top_pairs.caveat(ranked.settings.by_design)
        )


@main.command()
@click.option("--all-links", is_flag=True, help="In a terminal, also list the links within themes.")
@with_flags(*RESULTS, *EXPLAIN, *CHOOSING, *READING)
def explain(**flags: Any) -> None:
    """Rank the significant pairs, tell direct links from explained ones, and put them in words.

    Inputs and outputs are as for screen.
    """
    with as_command():
        source, explanation = _explained(flags, RESULT_SUFFIXES)
        _deliver(explanation.frame(is_pandas=False), explanation.overview.record, source, flags)
        if _is_for_terminal(flags):
            print_findings(explanation, flags["top"], all_links=flags["all_links"])
        say(findings_summary(explanation))


@main.command()
@click.option("-o", "--output", type=PATH, required=True, help="The .html file to write.")
@click.option("--title", help="The page's heading.")
@with_flags(*EXPLAIN, *CHOOSING, *READING)
def report(**flags: Any) -> None:
    """Write the findings of explain as one page, which works offline and holds no rows."""
    with as_command(), recording_warnings(quietly=False) as warnings:
        _, explanation = _explained(flags, output.PAGE_SUFFIXES)
        files = ", ".join(Path(name).name for name in flags["inputs"] if name != STANDARD_INPUT)
        advice = [output.without_folders(text, flags["files"]) for text in warnings]
        reading = asdict(read_options(flags))
        page = render_page(explanation, advice, files, in_flags, reading, flags["title"])
        save_page(page, flags["output"])
        say(findings_summary(explanation))


@main.command()
@with_flags(*COMPARE, *CHOOSING, *READING)
def compare(**flags: Any) -> None:
    """Compare groups in one table: those of the columns --by, or else the inputs.

    A single input without --by is described as a whole.

    Without -o, a terminal shows the table and a pipe gets its figures as CSV.
    """
    with as_command(), recording_warnings(quietly=False) as warnings, ExitStack() as stack:
        # A bad layout is refused before any file is read.
        Layout.checked(**layout_arguments(flags))
        reading, files = read_options(flags), _checked_files(flags, COMPARISON_SUFFIXES)
        if flags["output"] and flags["output"].suffix.lower() == ".xlsx":
            check_workbook_writer()
        sources: Source | dict[str, Source]
        if not flags["by"] and len(flags["inputs"]) > 1:
            opened = (open_files(find_files([one]), reading) for one in flags["inputs"])
            each = list(map(stack.enter_context, opened))
            sources = dict(zip(output.group_names(flags["inputs"]), each, strict=True))
        else:
            each = [sources := stack.enter_context(open_files(files, reading))]
        names = {name for source in each for name in source.names}
        request = compare_request(flags, names)
        figures = run_compare(sources, request, flags["reference"], flags["tests"])
        advice = [in_flags(output.without_folders(text, files)) for text in warnings]
        inputs = {"reading": asdict(reading), "inputs": list(files)}
        table = Comparison(figures, flags["title"], advice, inputs)
        table = table.layout(**layout_arguments(flags))
        if flags["output"]:
            table.save(flags["output"])
        elif sys.stdout.isatty():
            click.echo(repr(table))
        else:
            output.print_csv(table.frame)
        if not _is_for_terminal(flags):
            say(verdict(figures))


def _checked_files(flags: dict[str, Any], suffixes: Sequence[str]) -> dict[str, Partition]:
    """Find the inputs, and check where the results are to go before any work is done."""
    keep_compiled_kernels()
    files = find_files(flags["inputs"])
    if flags.get("output"):
        output.check_destination(flags["output"], suffixes, flags["inputs"], files)
    if flags.get("plot"):
        output.check_destination(flags["plot"], output.PLOT_SUFFIXES, flags["inputs"], files)
        check_matplotlib()
    return files


@contextmanager
def _job(flags: dict[str, Any], suffixes: Sequence[str]) -> Iterator[tuple[Source, Any]]:
    """Open the inputs and the cluster."""
    reading, files = read_options(flags), _checked_files(flags, suffixes)
    flags["files"] = list(files)
    with open_files(files, reading) as source, cluster_client(flags["scheduler"]) as client:
        yield source, client


def _explained(flags: dict[str, Any], suffixes: Sequence[str]) -> tuple[Source, Explanation]:
    with _job(flags, suffixes) as (source, client):
        request = ScreenRequest.of(as_arguments(flags, source.names, client), "explain")
        return source, run_explain(source, request, read_controls(flags["controls"], source.names))


def _deliver(
    result: pl.DataFrame, settings: dict[str, Any], source: Source, flags: dict[str, Any]
) -> None:
    """Write and draw a result as the flags say."""
    if flags["output"]:
        reading = asdict(read_options(flags))
        record = {"version": __version__, "settings": settings, "reading": reading}
        write_result(result, flags["output"], record | {"inputs": flags["files"]})
    if flags["plot"] and result.is_empty():
        say(f"ctgpu: no pair is significant, so {flags['plot']} was not drawn")
    elif flags["plot"]:
        titles = {name: source.title(name) for name in source.questions}
        titles |= dict(flags.get("labels", ()))
        titled = result.with_columns(pl.col("x", "y").replace(titles)) if titles else result
        output.save_plot(lambda: plot_screen(titled), flags["plot"])
    if not flags["output"] and not sys.stdout.isatty():
        output.print_csv(result)


def _is_for_terminal(flags: dict[str, Any]) -> bool:
    return not flags["output"] and sys.stdout.isatty()


@main.command()
@click.option("--plot", type=PATH, help="Draw the pair to a .png, .svg or .pdf file.")
@with_flags(*ONE_PAIR, *READING)
def test(**flags: Any) -> None:
    """Test the columns X and Y of FILE, and show their table and where it departs."""
    with as_command():
        with open_files(_checked_files(flags, ()), read_options(flags)) as source:
            result = test_pair(source, screen_request(flags, source.names))
        click.echo(repr(result))
        if flags["plot"]:
            output.save_plot(lambda: result.plot()[0], flags["plot"])


@main.command()
@with_flags(*CHOOSING, *READING)
def columns(**flags: Any) -> None:
    """Show which columns a screen would use, and why."""
    with as_command(), open_files(find_files(flags["inputs"]), read_options(flags)) as source:
        request = request_from(DataRequest, as_arguments(flags, source.names))
        output.print_columns(describe_columns(source, request, in_flags), source.title)


@main.command()
@click.option("--check", is_flag=True, help="Compare a GPU's results and speed with the CPU's.")
@click.option("--json", "as_json", is_flag=True, help="With --check, print a record to send us.")
def devices(check: bool, as_json: bool) -> None:
    """List the devices that JAX can use."""
    if as_json and not check:
        raise click.UsageError("--json prints the record of a check, so add --check")
    with as_command():
        if check:
            _check(as_json)
        else:
            click.echo(aligned(listed_devices(), text_columns=3))


def _check(as_json: bool) -> None:
    def show(line: str) -> None:
        click.echo(printable(line), err=as_json)

    def on_machine(machine: dict[str, Any]) -> None:
        click.echo(aligned(machine["devices"], text_columns=3) + "\n", err=as_json)
        if machine["checked"].startswith("cpu"):
            say("ctgpu: JAX finds no GPU, so this compares the CPU with itself")

    record = check_devices(show, on_machine)
    if as_json:
        click.echo(json.dumps(record, indent=1))
    verdicts = [job["verdict"] for job in record["jobs"]]
    if "differ" in verdicts:
        raise ValueError(
            f"{record['checked']} does not give the results of the CPU; use --device cpu"
        )
    if unchecked := len(verdicts) - verdicts.count("agree"):
        fix = "send us the record" if as_json else "add --json for a record to send us"
        raise ValueError(f"{unchecked} of the {len(verdicts)} jobs did not finish; {fix}")
