"""The public functions for frames."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, Literal

from ctgpu._support.heap import releasing_memory
from ctgpu._support.messages import READING_OPTIONS, recording_warnings

from ._columns.frames import is_column
from ._columns.selection import DataRequest
from ._columns.sources import Source
from ._columns.survey import Survey
from ._comparing.comparison import Comparison
from ._comparing.run import run_compare
from ._explaining.run import run_explain
from ._files.file_scan import FileScan, source_of
from ._files.options import ReadOptions
from ._report.page import Report, render_page
from ._screening.request import ScreenRequest, request_from
from ._screening.run import describe_columns, run_screen


@releasing_memory
def screen(
    df: Any,
    columns: Any = None,
    *,
    target: Any = None,
    pairs: Iterable[tuple[Any, Any]] | None = None,
    exclude: Any = None,
    given: Any = None,
    bins: Any = None,
    split: Mapping[Any, str] | None = None,
    tests: str | Iterable[str] = ("usp", "chi2"),
    fixed: str = "both",
    method: str = "auto",
    n_resamples: int | Literal["auto"] = "auto",
    resolution: float | None = None,
    adjust: str = "bh",
    alpha: float = 0.05,
    keep: str = "all",
    missing: str = "drop",
    weights: Any = None,
    max_levels: int = 100,
    share_draws: bool = True,
    seed: int | None = 0,
    device: Any = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    client: Any = None,
    order: Mapping[Any, Iterable[Any]] | None = None,
    survey: Survey | None = None,
    items: tuple[Any, Any] | None = None,
    by: Any = None,
    alternative: str = "two-sided",
    effects: bool = False,
) -> Any:
    """Test pairs of categorical columns for independence.

    Args:
        df: A frame of pandas, polars, Dask, DuckDB or Ibis, an Arrow table or dataset, a dict of
            columns, a dense or sparse matrix, a path or a `scan`. It is never changed.
        columns: Names or polars selectors; all of these are used. By default, the columns that
            look categorical, as `inspect_columns` shows them.
        target: One or more columns, each tested against the columns that are not targets.
        pairs: The pairs (x, y) to test, in place of `columns` and `target`.
        exclude: Names or polars selectors to leave out, without a warning.
        given: One or more columns to control for. Pairs are tested within each combination of
            their levels.
        bins: Include numbers, dates and times as ordered quantile bins. Give the number of bins,
            "auto", or a mapping from each column to a number, "auto" or bin edges.
        split: A mapping from multi-select columns to their separators. Each option becomes a
            yes/no column, named "column: option".
        tests: One name or several, or "all". The first one orders the result.
        fixed: What the study held fixed: "both", "rows" (x), "columns" (y), "total" or "none".
        method: "resample", "exact", "asymptotic", or "auto" for exact where that is cheaper.
        n_resamples: Draws per pair, or "auto" to spend them on the pairs that need them.
        resolution: With "auto", draw until the strongest pairs can reach this adjusted p-value,
            down to 1e-100. By default alpha / 50, or alpha / 2 for "holm", "bonferroni" and
            "dbh".
        adjust: "bh", "by", "holm", "bonferroni" or "none", applied within each test. "dbh" finds
            more than "bh" among the 2×2 tables of rare events.
        alpha: A pair is `significant` where its adjusted p-value is at most this.
        keep: "all", or "significant" for just the pairs that some test finds significant, which
            takes far less memory. Adjustment is over all pairs either way.
        missing: "drop" leaves out missing values pair by pair; "level" makes them a category.
            "unticked" is "drop", but a blank tick box is "not ticked" unless the row skipped its
            whole question.
        weights: The name of a column of whole-number counts.
        max_levels: Leave out columns with more levels than this, unless they are named.
        share_draws: Let pairs with equal n use the same permutations. This is faster, but makes
            their Monte Carlo errors dependent.
        seed: Equal seeds give equal results. None takes fresh entropy.
        device: "cpu", "gpu" or a JAX device. By default, a GPU for jobs large enough to gain.
        progress: Show a bar. By default, only for long runs in terminals and notebooks.
        checkpoint: A folder to save progress in. The same call continues from it.
        client: A `dask.distributed.Client` whose workers do the work.
        order: A mapping from columns to their levels in order.
        survey: A `ctgpu.Survey`, for a sample with weights, clusters or sampling strata. Its
            p-values are approximate.
        items: For long data, the columns (id, item). All rows with one id become one observation,
            with a yes/no column for each item. Other columns stay if each id has one value.
        by: One or more columns whose levels form groups. Each pair is tested in each group, and
            all are adjusted as one family. The result gains a last column `group`.
        alternative: "two-sided" or, for pairs of two-level columns, "greater" if the later levels
            go together, as True does with True, or "less". Other pairs then get a `note`.
        effects: Add the columns `rank_correlation`, `odds_ratio`, `odds_ratio_low` and
            `odds_ratio_high`, which are null where they do not apply.

    Returns:
        A row per pair and test, strongest significant pairs first: a pandas frame for a pandas
        frame, else a polars frame. `docs/results.md` explains its columns.

    >>> result = screen({"a": list("xy") * 20, "b": list("uv") * 20}, tests="chi2")
    >>> result.select("x", "y", "statistic", "significant").row(0)
    ('a', 'b', 40.0, True)
    """
    request = ScreenRequest.of(locals())
    source = source_of(df)
    return run_screen(source, request).frame(source.is_pandas)


@releasing_memory
def explain(
    df: Any,
    columns: Any = None,
    *,
    target: Any = None,
    controls: int | Iterable[Any] = 2,
    pairs: Iterable[tuple[Any, Any]] | None = None,
    exclude: Any = None,
    given: Any = None,
    bins: Any = None,
    split: Mapping[Any, str] | None = None,
    order: Mapping[Any, Iterable[Any]] | None = None,
    missing: str = "drop",
    weights: Any = None,
    survey: Survey | None = None,
    max_levels: int = 100,
    adjust: str = "bh",
    alpha: float = 0.05,
    seed: int | None = 0,
    device: Any = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    client: Any = None,
    items: tuple[Any, Any] | None = None,
    labels: Mapping[Any, str] | None = None,
) -> Any:
    """Rank the significant pairs, tell direct links from explained ones, and put them in words.

    A pair counts if χ² or a second test finds it, each at half of `alpha`. That test is
    `cumulative` where a column has an order or with `given`, and otherwise USP. A 2×2 table has
    one test, at `alpha`.

    "Explained" is no proof of independence, and "direct" is no proof of cause.

    Args:
        controls: The most columns to control for at once, or a list of the only columns that may
            explain a link, two at a time. With 0, pairs are only ranked, and copies marked.
        labels: A mapping from columns to the titles that sentences use. `x`, `y` and `controls`
            keep the names. The other arguments are as in `screen`.

    Returns:
        A row per pair, the most telling first: `x`, `y`, `n`, `link` ("direct", "explained" or
        "copy"), `strength`, `controls`, `strength_left`, `pvalue_adjusted`, `pvalue_controlled`,
        `summary`, `share_explained`, `firm`, `rank_correlation` and `controlled_at_floor`. A
        finding that repeats through a copy is given once, for the original.

    >>> sun, hat = ["no"] * 50 + ["yes"] * 50, ["no"] * 45 + ["yes"] * 45 + ["no"] * 10
    >>> explain({"hat": hat, "sun": sun}, target="hat")["summary"][0]
    'hat is “yes” for 80% of those whose sun is “yes”, against 10% for “no”'
    """
    request = ScreenRequest.of(locals(), "explain")
    source = source_of(df)
    return run_explain(source, request, controls).frame(source.is_pandas)


@releasing_memory
def report(
    df: Any,
    columns: Any = None,
    *,
    target: Any = None,
    controls: int | Iterable[Any] = 2,
    pairs: Iterable[tuple[Any, Any]] | None = None,
    exclude: Any = None,
    given: Any = None,
    bins: Any = None,
    split: Mapping[Any, str] | None = None,
    order: Mapping[Any, Iterable[Any]] | None = None,
    missing: str = "drop",
    weights: Any = None,
    survey: Survey | None = None,
    max_levels: int = 100,
    adjust: str = "bh",
    alpha: float = 0.05,
    seed: int | None = 0,
    device: Any = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    client: Any = None,
    items: tuple[Any, Any] | None = None,
    title: str | None = None,
    labels: Mapping[Any, str] | None = None,
) -> Report:
    """Make a page of the findings of `explain`, which takes the same arguments.

    Args:
        title: The page's heading, in place of "What goes with what".

    Returns:
        A report that shows itself in a notebook. `.save(path)` writes it as one HTML file, which
        works offline and holds counts but no rows. `.findings` is the frame of `explain`.

    >>> page = report({"hat": list("yn") * 20, "sun": list("yn") * 18 + list("nyny")})
    >>> page.findings["link"].to_list()
    ['direct']
    """
    request = ScreenRequest.of(locals(), "explain")
    with recording_warnings(quietly=False) as warnings:
        source = source_of(df)
        explanation = run_explain(source, request, controls)
    page = render_page(explanation, warnings, title=title)
    return Report(explanation.frame(source.is_pandas), page)


@releasing_memory
def compare(
    df: Any,
    by: Any = None,
    columns: Any = None,
    *,
    reference: Any = None,
    exclude: Any = None,
    given: Any = None,
    bins: Any = "auto",
    split: Mapping[Any, str] | None = None,
    order: Mapping[Any, Iterable[Any]] | None = None,
    missing: str = "drop",
    weights: Any = None,
    survey: Survey | None = None,
    max_levels: int = 100,
    adjust: str = "bh",
    alpha: float = 0.05,
    seed: int | None = 0,
    device: Any = None,
    progress: bool | None = None,
    items: tuple[Any, Any] | None = None,
    tests: Literal["usual"] | None = None,
    labels: Mapping[Any, str] | None = None,
    title: str | None = None,
) -> Comparison:
    """Compare groups in one table, such as the arms of a trial or training and test data.

    Args:
        df: As in `screen`. Or, without `by`, a mapping from each group's name to its frame.
        by: The column that holds the groups, or several whose combinations form them. Without
            it, a single frame is described as a whole.
        reference: The group that the others are set against. By default, the first.
        tests: "usual" gives each column the one test that journals expect: Fisher's for yes/no,
            `rank` for an ordered column or a measurement, and χ² otherwise. By default, most
            columns get two tests that share `alpha`, which find more kinds of difference.
        labels: A mapping from columns to the titles in the table. The frame keeps the names.
        title: The table's caption, in place of the number of columns that differ.
        bins: As in `screen`, but a mapping leaves the other measurements at "auto". The other
            arguments are as in `screen`.

    Returns:
        A table that shows itself in a notebook or a terminal. `.layout(...)` shows it another way.
        `.frame` has its figures, with a row for each column, level and group. `.save(path)` writes
        .html, .xlsx, .parquet, .csv or .jsonl. `docs/comparing.md` explains the figures.

    >>> before, after = {"smokes": list("yn") * 50}, {"smokes": list("ynnn") * 25}
    >>> compare({"before": before, "after": after}).frame["difference"].to_list()
    [None, 0.25, None, -0.25]
    """
    request = ScreenRequest.of(locals() | {"target": by, "by": None}, "compare")
    with recording_warnings(quietly=False) as warnings:
        sources = _sources_of_groups(df) if by is None and _holds_frames(df) else source_of(df)
        figures = run_compare(sources, request, reference, tests)
    return Comparison(figures, title, warnings, {})


def _holds_frames(df: Any) -> bool:
    """Tell a mapping of frames from a dict of columns, whose values have one dimension."""
    return isinstance(df, Mapping) and not all(map(is_column, df.values()))


def _sources_of_groups(frames: Mapping[Any, Any]) -> dict[Any, Source]:
    try:
        return {group: source_of(frame) for group, frame in frames.items()}
    except TypeError as error:
        raise TypeError(
            "name the column of groups in by, or else pass a mapping from each group's name to its "
            f'frame, such as {{"train": train, "test": test}} ({error})'
        ) from error


def inspect_columns(
    df: Any,
    columns: Any = None,
    *,
    exclude: Any = None,
    bins: Any = None,
    split: Mapping[Any, str] | None = None,
    missing: str = "drop",
    weights: Any = None,
    max_levels: int = 100,
    items: tuple[Any, Any] | None = None,
) -> Any:
    """Show which columns `screen` would use with these arguments, and why.

    Returns a row per column: `column`, `levels` (null if too many to count), `n_missing`, `used`
    and `reason`.

    >>> inspect_columns({"answer": ["yes", "no", None], "size": [1.7, 1.8, 1.6]})["used"].to_list()
    [True, False]
    """
    request = request_from(DataRequest, locals())
    return describe_columns(source_of(df), request)


def scan(
    path: str | PathLike[str] | Iterable[str | PathLike[str]],
    *,
    transpose: bool = False,
    na: Any = None,
    fold_case: bool = False,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    header_rows: int | None = None,
    skip_rows: int | None = None,
    skip_footer: int = 0,
    sheet: str | None = None,
    skip_columns: str | Iterable[str] | None = None,
) -> FileScan:
    """Name files for any function that takes a frame, with the ways to read them.

    They are read when they are used, in batches of rows. What is not given is guessed, with a
    warning that says so. `docs/inputs.md` has the formats and the rules.

    Args:
        path: A file, a glob or a folder of Parquet files, or several that form one table.
        transpose: The file has a variable in each row, named by its first field.
        na: The values that mean missing. In text they replace "", "NA", "N/A", "NaN" and "null".
        fold_case: Merge labels that differ only in case.
        delimiter: One character, or "tab".
        encoding: Such as "utf-8" or "cp1252".
        header: Whether the first row names the columns.
        header_rows: The rows that the header takes up.
        skip_rows: The rows above the header.
        skip_footer: The rows to leave out at the end of each file, such as totals.
        sheet: The name of a workbook's sheet.
        skip_columns: Columns of the file to drop before anything else, such as the annotations of
            a transposed file.
    """
    arguments = locals()
    options = ReadOptions.checked(**{name: arguments[name] for name in READING_OPTIONS})
    return FileScan.of(path, options)
