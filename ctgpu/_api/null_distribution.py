"""The whole null distribution of one statistic for one table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ctgpu._engine.workers import LocalWorkers, Task
from ctgpu._kernels.inputs import BLOCK
from ctgpu._methods.exact import outcome_blocks, surprise_of, too_large
from ctgpu._methods.exact.choice import can_list, choose_exact, listing_costs
from ctgpu._methods.exact.enumeration import reach
from ctgpu._methods.resampling.running import null_tables
from ctgpu._methods.tally import own_keys
from ctgpu._settings import Settings, SettingsRequest, check_ordered
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import HostView
from ctgpu._support.checks import check_choice, check_integer
from ctgpu._support.heap import releasing_memory
from ctgpu._tables.margins import standard_margins
from ctgpu._tables.parsing import parse_table
from ctgpu._tables.tables import Tables

_ONLY = np.zeros(1, np.int64)
_CELLS_PER_TASK = 2**19


@dataclass(frozen=True, eq=False)
class NullDistribution:
    values: np.ndarray  # distinct and rising
    probabilities: np.ndarray
    method: str  # "exact" or "resample"


@releasing_memory
def null_distribution(
    table: Any,
    test: str = "usp",
    *,
    fixed: str = "both",
    method: str = "auto",
    n_resamples: int = 9999,
    seed: int | None = 0,
    device: Any = None,
    ordered: str = "both",
) -> NullDistribution:
    """Return the distribution of a statistic under independence, for one table's margins.

    The result has the distinct `values`, their `probabilities`, and the `method` used. Arguments
    are those of `independence_test`. With the same seed, both functions make the same draws.

    >>> null = null_distribution([[3, 1], [1, 3]], "chi2")
    >>> null.values.tolist(), (null.probabilities * 70).round().tolist()
    ([0.0, 2.0, 8.0], [36.0, 32.0, 2.0])
    """
    check_choice("method", method, ("auto", "resample", "exact"))
    draws = check_integer("n_resamples", n_resamples)
    settings = SettingsRequest(
        tests=test, fixed=fixed, method=method, n_resamples=draws, seed=seed
    ).checked()
    if len(settings.tests) > 1:
        raise ValueError(f"test must name one test, got {test!r}")
    tables = Tables.from_array(parse_table(table)[None]).with_order(check_ordered(ordered))
    return null_of(tables, settings, LocalWorkers(device))


def null_of(tables: Tables, settings: Settings, workers: LocalWorkers) -> NullDistribution:
    """For one table, one test and a fixed number of draws."""
    (test,), tables = settings.tests, tables.without_empty_levels()
    statistic = lookup(test)
    if tables.shapes.min() < 2 or tables.totals[0] < statistic.min_n:
        raise ValueError(
            f"{test} has no null distribution for this table: it needs two non-empty rows, two "
            f"non-empty columns and n of at least {max(statistic.min_n, 2)}"
        )
    exact = len(choose_exact(tables, _ONLY, settings, job_size=1)) > 0
    if exact and not can_list(tables, _ONLY, listing_costs(tables, _ONLY)).all():
        raise too_large("the table")
    outcomes = _listed(tables) if exact else _drawn(tables, settings, workers)
    blocks = [
        _merge_ties(np.stack([*statistic.tie_band(view), statistic.evaluate(view), weights]))
        for view, weights in outcomes
    ]
    _, _, values, weights = _merge_ties(np.concatenate(blocks, axis=1))
    possible = weights > 0
    # Scores can tell apart tables whose reported statistics round to one number.
    values, same = np.unique(values[possible], return_inverse=True)
    probabilities = np.bincount(same, weights[possible]) / weights.sum()
    return NullDistribution(values, probabilities, "exact" if exact else "resample")


def _listed(tables: Tables) -> Iterator[tuple[HostView, np.ndarray]]:
    margins = standard_margins(tables, _ONLY, "both")
    row, column = (margins.sides.smallest[side] for side in (margins.rows, margins.columns))
    for _, view in outcome_blocks(margins, reach(row, column, margins.n)):
        yield view, np.exp(-surprise_of(view))


def _drawn(
    tables: Tables, settings: Settings, workers: LocalWorkers
) -> Iterator[tuple[HostView, np.ndarray]]:
    def draw(span: range, device: Any) -> np.ndarray:
        return null_tables(tables, settings.fixed, own_keys(settings, _ONLY), span, device)

    draws = settings.n_resamples or 0
    step = max(_CELLS_PER_TASK // (len(tables.counts) * BLOCK), 1) * BLOCK
    spans = (range(start, min(start + step, draws)) for start in range(0, draws, step))
    for span, counts in workers.run(Task(span, partial(draw, span)) for span in spans):
        view = HostView(counts.reshape(*tables.shapes[0], -1), settings.fixed, tables.ordered_sides)
        yield view, np.ones(len(span))


def _merge_ties(outcomes: np.ndarray) -> np.ndarray:
    """Merge columns (low, high, value, weight) whose tie bands overlap."""
    low, high, value, weight = outcomes[:, np.argsort(outcomes[0])]
    firsts = np.flatnonzero(np.append(True, low[1:] > high[:-1]))
    return np.stack([low[firsts], high[firsts], value[firsts], np.add.reduceat(weight, firsts)])
