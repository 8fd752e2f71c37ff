"""The commands."""

import sys
from dataclasses import asdict
from typing import Any

import click

from ctgpu._engine.devices import cpus_if_any, find_devices
from ctgpu._inference.device_check import compare_with_cpu
from ctgpu._report.canvas import check_matplotlib
from ctgpu._report.frames import as_polars
from ctgpu._support.text import aligned
from ctgpu._version import __version__

from .._api.accessors import test_pair
from .._files.finding import find_files
from .._files.inputs import open_files
from .._report.heatmap import plot_screen
from .._screening.inspection import describe_columns
from .._screening.run import run_screen, screen_settings
from . import output
from .environment import as_command, cluster_client, in_flags, keep_compiled_kernels, say
from .flags import CHOOSING, ONE_PAIR, PATH, READING, SCREEN, as_arguments, read_options, with_flags


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="ctgpu", message="%(prog)s %(version)s")
def main() -> None:
    """Find which categorical columns depend on each other."""


@main.command()
@click.option(
    "-o", "--output", type=PATH, help="Write all results to a .parquet, .csv or .jsonl file."
)
@click.option("--plot", type=PATH, help="Draw a heatmap to a .png, .svg or .pdf file.")
@click.option("--top", type=click.IntRange(1), default=20, help="Pairs to show in a terminal.")
@with_flags(*SCREEN, *CHOOSING, *READING)
def screen(**flags: Any) -> None:
    """Test pairs of categorical columns for independence.

    INPUT is a CSV, TSV, Parquet, Arrow, JSON Lines, Excel, SPSS, Stata or SAS file, a glob, a
    folder of Parquet files, or - for standard input. Several inputs form one table.

    Without -o, a terminal shows the top pairs and a pipe gets every result as CSV.
    """
    with as_command():
        keep_compiled_kernels()
        # Bad settings are refused before any file is read.
        settings, reading = screen_settings(as_arguments(flags)), read_options(flags)
        files = find_files(flags["inputs"])
        if flags["output"]:
            output.check_destination(
                flags["output"], output.RESULT_SUFFIXES, flags["inputs"], files
            )
        if flags["plot"]:
            output.check_destination(flags["plot"], output.PLOT_SUFFIXES, flags["inputs"], files)
            check_matplotlib()
        with open_files(files, reading) as source, cluster_client(flags["scheduler"]) as client:
            screened = run_screen(source, as_arguments(flags, source.names) | {"client": client})
        result = as_polars(screened.columns)
        if flags["output"]:
            record = {
                "version": __version__,
                "settings": screened.record,
                "reading": asdict(reading),
                "inputs": list(files),
            }
            output.write_result(result, flags["output"], record)
        if flags["plot"] and result.is_empty():
            say(f"ctgpu: no pair is significant, so {flags['plot']} was not drawn")
        elif flags["plot"]:
            output.save_plot(lambda: plot_screen(result), flags["plot"])
        if not flags["output"] and sys.stdout.isatty():
            output.print_top_pairs(result, settings.tests, flags["top"])
        elif not flags["output"]:
            output.print_csv(result)
        say(output.summary(screened.totals, settings))


@main.command()
@click.option("--plot", type=PATH, help="Draw the pair to a .png, .svg or .pdf file.")
@with_flags(*ONE_PAIR, *READING)
def test(**flags: Any) -> None:
    """Test the columns X and Y of FILE, and show their table and where it departs."""
    with as_command():
        keep_compiled_kernels()
        files = find_files(flags["inputs"])
        if flags["plot"]:
            output.check_destination(flags["plot"], output.PLOT_SUFFIXES, flags["inputs"], files)
            check_matplotlib()
        with open_files(files, read_options(flags)) as source:
            result = test_pair(source, as_arguments(flags, source.names))
        click.echo(repr(result))
        if flags["plot"]:
            output.save_plot(lambda: result.plot()[0], flags["plot"])


@main.command()
@with_flags(*CHOOSING, *READING)
def columns(**flags: Any) -> None:
    """Show which columns a screen would use, and why."""
    with as_command(), open_files(find_files(flags["inputs"]), read_options(flags)) as source:
        described = describe_columns(source, as_arguments(flags, source.names))
        reasons = described["reason"].map_elements(in_flags, described["reason"].dtype)
        output.print_columns(described.with_columns(reasons))


@main.command()
@click.option("--check", is_flag=True, help="Compare a GPU's results and speed with the CPU's.")
def devices(check: bool) -> None:
    """List the devices that JAX can use."""
    with as_command():
        default = find_devices(None)
        others = [device for device in cpus_if_any() if device not in default]
        rows = [
            [
                f"{device.platform}:{device.id}",
                device.device_kind,
                "for large jobs" if others and device in default else "",
            ]
            for device in default + others
        ]
        click.echo(aligned(rows, text_columns=3))
        if check:
            _check(default[0])


def _check(device: Any) -> None:
    if device.platform == "cpu":
        say("ctgpu: JAX finds no GPU, so this compares the CPU with itself")
    found = list(compare_with_cpu(device))
    rows = [["job", "results", "cpu", f"{device.platform}:{device.id}"]] + [
        [job, f"{wrong:,} differ" if wrong else "agree", *(f"{rate / 1e6:,.1f}" for rate in rates)]
        for job, wrong, *rates in found
    ]
    click.echo(f"\nMeasured, in million null tables a second:\n{aligned(rows, text_columns=2)}")
    if any(comparison.differing for comparison in found):
        raise ValueError(f'{device} does not give the results of the CPU; use device="cpu"')
