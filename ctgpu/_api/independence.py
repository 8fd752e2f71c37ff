"""The public entry point for tables of counts."""

from collections.abc import Iterable
from typing import Any, Literal

from ctgpu._api.result import IndependenceResult
from ctgpu._engine.workers import Execution, LocalWorkers
from ctgpu._methods.stages import analyse_given
from ctgpu._settings import SettingsRequest, check_ordered
from ctgpu._support.heap import releasing_memory
from ctgpu._tables.labels import label_strata, label_table
from ctgpu._tables.parsing import parse_tables, stack_strata
from ctgpu._tables.tables import Tables


@releasing_memory
def independence_test(
    tables: Any,
    *,
    stratified: bool = False,
    tests: str | Iterable[str] = ("usp", "chi2"),
    fixed: str = "both",
    method: str = "auto",
    n_resamples: int | Literal["auto"] = 9999,
    resolution: float | None = None,
    alternative: str = "two-sided",
    ties: str = "count",
    share_draws: bool = False,
    seed: int | None = 0,
    device: Any = None,
    progress: bool | None = None,
    ordered: str = "both",
) -> IndependenceResult:
    """Test one contingency table, or many at once, for independence of rows and columns.

    Args:
        tables: One table of counts (nested lists, NumPy, JAX, `pd.crosstab`), an array
            (..., rows, columns), or a list of tables of different shapes.
        stratified: The axis before the rows holds strata, (..., strata, rows, columns), and the
            test is of independence within them.
        tests: One name or several, or "all". All are computed from the same draws.
        fixed: What the study held fixed: "both", "rows", "columns", "total" or "none". "both" is
            the permutation test, which is valid for any study with independent observations.
        method: "resample", "exact", "asymptotic", or "auto" for exact where that is cheaper.
        n_resamples: Draws per table, or "auto" to stop early on tables that are plainly null.
        resolution: With "auto", the smallest p-value to resolve, down to 1e-100. By default
            1/16,384.
        alternative: "two-sided", or for 2×2 tables "greater" or "less" in the top-left cell.
        ties: "count" takes a tie as an exceedance; "random" breaks ties at random, and then each
            call needs a seed of its own.
        share_draws: Let tables with equal n use the same permutations. This is faster, but makes
            their Monte Carlo errors dependent.
        seed: Equal seeds give equal results. None takes fresh entropy.
        device: "cpu", "gpu" or a JAX device. By default, a GPU for jobs large enough to gain.
        progress: Show a bar. By default, only for long runs in terminals and notebooks.
        ordered: Which sides of a table have an order, for `cumulative` and `rank`: "rows",
            "columns" or "both".

    Returns:
        A mapping from each test's name to its `statistic`, `pvalue` and more: Python scalars for
        one table, else arrays in the batch's shape. An untestable table has NaN and a `note`.

    >>> result = independence_test([[3, 1], [1, 3]], tests="fisher", alternative="greater")
    >>> round(result["fisher"].pvalue, 4), result["fisher"].method
    (0.2429, 'exact')
    """
    settings = SettingsRequest(
        tests=tests,
        fixed=fixed,
        method=method,
        n_resamples=n_resamples,
        resolution=resolution,
        alternative=alternative,
        ties=ties,
        share_draws=share_draws,
        seed=seed,
    ).checked(stratified=stratified)
    execution = Execution(LocalWorkers(device, progress), progress)
    parsed, batch_shape = parse_tables(tables)
    if stratified:
        counts = stack_strata(parsed, batch_shape)
        parsed, batch_shape = Tables.from_strata(counts), batch_shape[:-1]
        table = None if batch_shape else label_strata(tables, counts[0])
    else:
        table = None if batch_shape else label_table(tables, parsed[0])
    parsed = parsed.with_order(check_ordered(ordered))
    results = analyse_given(parsed, settings, execution)
    tested = dict.fromkeys(settings.tests, parsed)
    return IndependenceResult(results, batch_shape, settings, table, tested)
