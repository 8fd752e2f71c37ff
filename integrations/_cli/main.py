"""The commands."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from ctgpu._engine.devices import find_devices
from ctgpu._engine.workers import choose_workers
from ctgpu._inference.analysis import Execution
from ctgpu._inference.settings import DESIGNS, METHODS, Settings, make_settings
from ctgpu._report.canvas import check_matplotlib
from ctgpu._report.frames import as_polars
from ctgpu._statistics.adjustment import ADJUSTMENTS
from ctgpu._support.text import aligned
from ctgpu._version import __version__

from .._columns.request import make_request
from .._files.finding import find_files
from .._files.inputs import open_files
from .._report.heatmap import PLOT_SUFFIXES, save_heatmap
from .._screening.inspection import describe_columns
from .._screening.run import run_screen
from . import output
from .environment import as_command, cluster_client, in_flags, keep_compiled_kernels, say
from .flags import column_options, input_options, integer_or_word, read_options, split_lists

_PATH = click.Path(path_type=Path)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="ctgpu", message="%(prog)s %(version)s")
def main() -> None:
    """Find which categorical columns depend on each other."""


@main.command()
@click.option(
    "-o", "--output", type=_PATH, help="Write all results to a .parquet, .csv or .jsonl file."
)
@click.option("--plot", type=_PATH, help="Draw a heatmap to a .png, .svg or .pdf file.")
@click.option("--top", type=click.IntRange(1), default=20, help="Pairs to show in a terminal.")
@click.option(
    "--target", multiple=True, metavar="NAME", help="Test these columns against the rest."
)
@click.option(
    "--pairs", nargs=2, multiple=True, metavar="X Y", help="Test this pair; repeat for more."
)
@click.option(
    "--tests", multiple=True, default=["usp,chi2"], metavar="NAME", help="Statistics, or 'all'."
)
@click.option(
    "--fixed", type=click.Choice(DESIGNS), default="both", help="What the study held fixed."
)
@click.option(
    "--method", type=click.Choice(METHODS), default="auto", help="How p-values are found."
)
@click.option("--n-resamples", default="auto", metavar="N", help="Draws per pair, or 'auto'.")
@click.option("--resolution", type=float, help="The adjusted p-value that 'auto' draws reach for.")
@click.option(
    "--adjust", type=click.Choice(ADJUSTMENTS), default="bh", help="Multiplicity adjustment."
)
@click.option("--alpha", type=float, default=0.05, help="The level for 'significant'.")
@click.option("--share-draws/--no-share-draws", default=True, help="Let pairs share permutations.")
@click.option("--seed", default="0", metavar="N", help="An integer, or 'none' for fresh entropy.")
@click.option("--device", type=click.Choice(["cpu", "gpu"]), help="The best available if absent.")
@click.option(
    "--progress/--no-progress", default=None, help="If absent, shown for long runs in a terminal."
)
@click.option("--checkpoint", type=_PATH, help="A folder to save progress in and continue from.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@input_options
def screen(**flags: Any) -> None:
    """Test pairs of categorical columns for independence.

    INPUT is a CSV, TSV, Parquet, Arrow, JSON Lines or Excel file, a glob, a folder of Parquet
    files, or - for standard input. Several inputs are read as one table.

    Without -o, a terminal shows the top pairs and a pipe gets every result as CSV.
    """
    with as_command():
        keep_compiled_kernels()
        settings, reading = _settings(flags), read_options(flags)
        files = find_files(flags["inputs"])
        if flags["output"]:
            output.check_destination(
                flags["output"], output.RESULT_SUFFIXES, flags["inputs"], files
            )
        if flags["plot"]:
            output.check_destination(flags["plot"], PLOT_SUFFIXES, flags["inputs"], files)
            check_matplotlib()
        with open_files(files, reading) as source, cluster_client(flags["scheduler"]) as client:
            chosen = column_options(flags, source.names)
            execution = Execution(choose_workers(flags["device"], client), flags["progress"])
            request, any_seed = make_request(source, **chosen), _wants_fresh_seed(flags)
            screened = run_screen(
                source, request, settings, execution, flags["checkpoint"], any_seed
            )
        result = as_polars(screened.columns)
        if flags["output"]:
            used = screened.settings.as_arguments() | chosen
            del used["alternative"], used["ties"]  # a screen has neither
            record = {"version": __version__, "settings": used, "reading": asdict(reading)}
            output.write_result(result, flags["output"], record | {"inputs": list(files)})
        if flags["plot"]:
            save_heatmap(result, flags["plot"])
        if not flags["output"] and sys.stdout.isatty():
            output.print_top_pairs(result, flags["top"])
        elif not flags["output"]:
            output.write_csv(result, sys.stdout.buffer)
        say(output.summary(result, settings.adjust, settings.alpha))


def _wants_fresh_seed(flags: dict[str, Any]) -> bool:
    return bool(flags["seed"].lower() == "none")


def _settings(flags: dict[str, Any]) -> Settings:
    as_given = ("fixed", "method", "resolution", "adjust", "alpha", "share_draws")
    seed: Any = None if _wants_fresh_seed(flags) else integer_or_word(flags["seed"])
    return make_settings(
        tests=split_lists(flags["tests"]) or (),
        n_resamples=integer_or_word(flags["n_resamples"]),
        seed=seed,
        **{name: flags[name] for name in as_given},
    )


@main.command()
@input_options
def columns(**flags: Any) -> None:
    """Show which columns a screen would use, and why."""
    with as_command(), open_files(find_files(flags["inputs"]), read_options(flags)) as source:
        described = describe_columns(
            source, make_request(source, **column_options(flags, source.names))
        )
        reasons = described["reason"].map_elements(in_flags, described["reason"].dtype)
        output.print_columns(described.with_columns(reasons))


@main.command()
def devices() -> None:
    """List the devices that JAX can use."""
    with as_command():
        default = find_devices(None)
        others = [device for device in find_devices("cpu") if device not in default]
        rows = [
            [
                f"{device.platform}:{device.id}",
                device.device_kind,
                "default" if device in default else "",
            ]
            for device in default + others
        ]
        click.echo(aligned(rows, text_columns=3))
