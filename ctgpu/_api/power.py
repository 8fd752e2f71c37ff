"""Power studies: how often would each test reject tables simulated from given probabilities?"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ctgpu._engine.workers import Execution, LocalWorkers, Task
from ctgpu._kernels.inputs import BLOCK
from ctgpu._methods.forecast import Size, choose_device
from ctgpu._methods.resampling.running import multinomial_tables
from ctgpu._methods.stages import analyse
from ctgpu._settings import Family, Settings, SettingsRequest, check_ordered, check_seed
from ctgpu._statistics.names import lookup, test_names
from ctgpu._statistics.view import HostView
from ctgpu._support.checks import check_flag, check_fraction, check_integer
from ctgpu._support.heap import releasing_memory
from ctgpu._support.messages import Argument, Message
from ctgpu._support.numerics import MAX_CELLS, MAX_N
from ctgpu._support.progress import progress_bar
from ctgpu._support.streams import CRITICAL_VALUE_TABLES, SIMULATED_TABLES, seed_key, substream
from ctgpu._tables.parsing import shaped
from ctgpu._tables.tables import Tables

_CELLS_PER_TASK = 2**17
# `exclude_empty` gives up if it keeps fewer than one table in this many.
_MAX_TRIES_PER_TABLE = 1000
_TRIES_BEFORE_GIVING_UP = 100_000


def parse_probabilities(name: str, probabilities: Any) -> np.ndarray:
    wanted = f"{name} must be one table of cell probabilities"
    try:
        table = np.ma.asarray(probabilities, np.float64).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}, with rows of equal length") from error
    if table.ndim != 2 or min(table.shape) < 2 or table.size > MAX_CELLS:
        raise ValueError(f"{wanted}, from 2×2 up to {MAX_CELLS:,} cells, got shape {table.shape}")
    if not np.isfinite(table).all() or (table < 0).any():
        raise ValueError(f"{wanted}, none of them negative or missing")
    if abs(table.sum() - 1) > 1e-6:
        raise ValueError(f"{wanted} that add up to 1, got {table.sum():g}; divide by the sum")
    return table


def parse_sizes(n: Any) -> tuple[list[int], tuple[int, ...]]:
    """Return the sample sizes and the shape that they came in."""
    # NumPy would take a generator or a set for one value.
    is_plain_iterable = isinstance(n, Iterable) and not (isinstance(n, str) or hasattr(n, "ndim"))
    given = np.asarray(list(n) if is_plain_iterable else n, dtype=object)
    sizes = [check_integer("n", size) for size in given.ravel()]
    if not sizes or max(sizes) > MAX_N:
        raise ValueError(f"n must be one or more sample sizes of at most {MAX_N:,}, got {n!r}")
    return sizes, given.shape


@dataclass(frozen=True)
class Simulator:
    count: int
    exclude_empty: bool
    seed: int
    workers: LocalWorkers
    ordered: np.ndarray  # whether the rows, and the columns, have an order

    def __post_init__(self) -> None:
        check_integer("n_simulations", self.count)
        check_flag("exclude_empty", self.exclude_empty)

    def key(self, purpose: int, n: int) -> np.ndarray:
        return np.asarray(substream(substream(seed_key(self.seed), purpose), n))

    def tables(self, probabilities: np.ndarray, n: int, purpose: int) -> Iterator[np.ndarray]:
        """Yield `count` tables in blocks [row, column, table]."""
        draw = partial(multinomial_tables, probabilities, n, self.key(purpose, n))
        step = max(_CELLS_PER_TASK // (probabilities.size * BLOCK), 1) * BLOCK
        kept = tried = 0
        while kept < self.count:
            if tried > max(_TRIES_BEFORE_GIVING_UP, _MAX_TRIES_PER_TABLE * kept):
                raise ValueError(
                    f"with n = {n}, only {kept} of {tried:,} simulated tables have no empty cell; "
                    "raise n or use exclude_empty=False"
                )
            stop = tried + max(self.count - kept, min(tried, 16 * step))
            spans = [range(start, min(start + step, stop)) for start in range(tried, stop, step)]
            for _, counts in self.workers.run(Task(span, partial(draw, span)) for span in spans):
                if self.exclude_empty:
                    counts = counts[..., counts.all(axis=(0, 1))][..., : self.count - kept]
                kept += counts.shape[-1]
                if counts.size:
                    yield counts
            tried = stop


@dataclass(frozen=True, eq=False)
class Power:
    """Floats for one sample size, else arrays in the shape of `n`."""

    power: Any
    stderr: Any


@dataclass(frozen=True, eq=False)
class CriticalValue:
    """Floats for one sample size, else arrays in the shape of `n`."""

    critical_value: Any
    stderr: Any


@releasing_memory
def power(
    probabilities: Any,
    n: int | Iterable[int],
    *,
    tests: str | Iterable[str] = ("usp", "chi2"),
    alpha: float = 0.05,
    n_simulations: int = 10_000,
    null: Any = None,
    exclude_empty: bool = False,
    fixed: str = "both",
    method: str = "auto",
    n_resamples: int = 999,
    ties: str = "count",
    seed: int | None = 0,
    device: Any = None,
    progress: bool | None = None,
    ordered: str = "both",
) -> dict[str, Power]:
    """Estimate how often each test rejects tables drawn from given cell probabilities.

    Each simulated table is tested as `independence_test` would test it, with `fixed`, `method`,
    `n_resamples`, `ties` and `ordered`. A table that cannot be tested counts as not rejected.

    Args:
        probabilities: A table of cell probabilities that add up to 1.
        n: One sample size or several.
        tests: One name or several, or "all".
        alpha: Reject where p <= alpha.
        n_simulations: Tables per sample size.
        null: Cell probabilities under the null. If given, a table is rejected when its statistic
            exceeds `critical_values(null, n)` instead. Then `fixed`, `method`, `n_resamples` and
            `ties` do not apply.
        exclude_empty: Replace every simulated table that has an empty cell by a new one.

    Returns:
        For each test's name, its `power` and that estimate's standard error, `stderr`.

    >>> study = power([[0.35, 0.15], [0.15, 0.35]], n=[20, 100], tests="chi2", n_simulations=2000)
    >>> study["chi2"].power.round(1).tolist()
    [0.3, 1.0]
    """
    check_integer("n_resamples", n_resamples)
    settings = SettingsRequest(
        tests=tests,
        fixed=fixed,
        method=method,
        n_resamples=n_resamples,
        ties=ties,
        seed=seed,
        family=Family(alpha),
    ).checked()
    cells = parse_probabilities("probabilities", probabilities)
    sizes, shape = parse_sizes(n)
    workers, sides = LocalWorkers(device, progress), check_ordered(ordered)
    simulator = Simulator(n_simulations, exclude_empty, settings.seed, workers, sides)
    if null is not None:
        null = parse_probabilities("null", null)
        if null.shape != cells.shape:
            raise ValueError(
                f"null must have the shape of probabilities, {cells.shape}, got {null.shape}"
            )
        if (fixed, method, n_resamples, ties) != ("both", "auto", 999, "count"):
            raise ValueError(
                "with null=, tables are compared with a critical value; "
                "leave out fixed, method, n_resamples and ties"
            )
    else:
        count = n_simulations * len(sizes)
        job = Size(count, count * cells.size, rows=0, n=float(np.mean(sizes)))
        choose_device(job, settings, Execution(simulator.workers, progress))
    rates, cutoff_errors = np.zeros((2, len(sizes), len(settings.tests)))
    with progress_bar(progress, "simulating", "tables", n_simulations * len(sizes)) as bar:
        for index, size in enumerate(sizes):
            if null is None:
                rejections = _by_pvalue(simulator, cells, size, settings)
            else:
                rejections = _by_critical_value(simulator, cells, null, size, settings)
            counts = np.zeros((3, len(settings.tests)))
            for rejected in rejections:
                counts += rejected.sum(axis=1)
                bar.update(rejected.shape[1])
            liberal, rates[index], strict = counts / n_simulations
            cutoff_errors[index] = (liberal - strict) / 2
    errors = np.sqrt(rates * (1 - rates) / n_simulations + cutoff_errors**2)
    return {
        name: Power(shaped(rates[:, test], shape), shaped(errors[:, test], shape))
        for test, name in enumerate(settings.tests)
    }


@releasing_memory
def critical_values(
    probabilities: Any,
    n: int | Iterable[int],
    *,
    tests: str | Iterable[str] = ("usp", "chi2"),
    alpha: float = 0.05,
    n_simulations: int = 100_000,
    exclude_empty: bool = False,
    seed: int | None = 0,
    device: Any = None,
    ordered: str = "both",
) -> dict[str, CriticalValue]:
    """Simulate the value that each statistic exceeds with probability at most `alpha`.

    Tables of n observations are drawn from `probabilities`, the null. Their margins vary, so the
    statistics are those of `fixed="total"`. Other arguments are as in `power`.

    Returns:
        For each test's name, its `critical_value` and that estimate's standard error, `stderr`.

    >>> uniform = [[0.25, 0.25], [0.25, 0.25]]
    >>> round(critical_values(uniform, n=5000, tests="chi2")["chi2"].critical_value)
    4
    """
    names, alpha = test_names(tests), check_fraction("alpha", alpha)
    cells = parse_probabilities("probabilities", probabilities)
    sizes, shape = parse_sizes(n)
    workers, sides = LocalWorkers(device), check_ordered(ordered)
    simulator = Simulator(n_simulations, exclude_empty, check_seed(seed), workers, sides)
    below, values, above = np.stack([_cutoffs(simulator, cells, n, names, alpha) for n in sizes], 1)
    errors = np.subtract(above, below, out=np.zeros_like(above), where=above > below) / 2
    return {
        name: CriticalValue(shaped(values[:, test], shape), shaped(errors[:, test], shape))
        for test, name in enumerate(names)
    }


def _cutoffs(
    simulator: Simulator, null: np.ndarray, n: int, names: tuple[str, ...], alpha: float
) -> np.ndarray:
    """Return cutoffs [3, test]: one standard error below, at and above the critical value."""
    if simulator.count * alpha < 1:
        raise ValueError(f"n_simulations must be at least 1 / alpha, got {simulator.count}")
    blocks = []
    for counts in simulator.tables(null, n, CRITICAL_VALUE_TABLES):
        view = HostView(counts, "total", simulator.ordered[None])
        blocks.append(np.column_stack([lookup(name).evaluate(view) for name in names]))
    spread = np.sqrt(alpha * (1 - alpha) / simulator.count)
    levels = (1 - alpha + spread * np.array([-1, 0, 1])).clip(0, 1)
    return np.asarray(np.quantile(np.concatenate(blocks), levels, axis=0, method="inverted_cdf"))


def _by_critical_value(
    simulator: Simulator, cells: np.ndarray, null: np.ndarray, n: int, settings: Settings
) -> Iterator[np.ndarray]:
    """Yield rejections [3, table, test], for each of the three cutoffs."""
    cutoffs = _cutoffs(simulator, null, n, settings.tests, settings.alpha)
    for counts in simulator.tables(cells, n, SIMULATED_TABLES):
        view = HostView(counts, "total", simulator.ordered[None])
        lowest = np.column_stack([lookup(name).tie_band(view)[0] for name in settings.tests])
        yield lowest > cutoffs[:, None]


def _by_pvalue(
    simulator: Simulator, cells: np.ndarray, n: int, settings: Settings
) -> Iterator[np.ndarray]:
    """Yield rejections [1, table, test]."""
    done, execution = 0, Execution(simulator.workers, progress=False)
    for counts in simulator.tables(cells, n, SIMULATED_TABLES):
        tables = Tables.from_array(np.moveaxis(counts, -1, 0)).with_order(simulator.ordered)
        tables = tables.without_empty_levels()
        identities = substream(simulator.key(SIMULATED_TABLES, n), done + np.arange(len(tables)))
        results = analyse(tables, identities, settings, execution, lambda _: "a simulated table")
        draws = results.pvalues.n_resamples.max()
        if draws and 1 / (1 + draws) > settings.alpha:
            raise ValueError(
                Message(
                    "with ",
                    Argument("n_resamples", int(draws)),
                    ", no p-value can reach ",
                    Argument("alpha", float(f"{settings.alpha:g}")),
                    f"; use at least {round(50 / settings.alpha) - 1} to keep the test's power",
                )
            )
        done += len(tables)
        yield (results.pvalues.pvalue <= settings.alpha)[None]
