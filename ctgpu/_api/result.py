"""What `independence_test` returns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ctgpu._api.null_distribution import null_of
from ctgpu._display.canvas import check_matplotlib
from ctgpu._display.frames import as_pandas, as_polars
from ctgpu._display.pair_effects import FourfoldEffects, fourfold_effects, table_homogeneity
from ctgpu._display.pair_plot import plot_pair
from ctgpu._display.pair_report import pair_report
from ctgpu._display.result_columns import result_columns
from ctgpu._display.sections import Section, report_as_html, report_as_text
from ctgpu._engine.workers import LocalWorkers
from ctgpu._settings import Settings
from ctgpu._statistics.fourfold import (
    Estimate,
    fourfolds,
    odds_ratios,
    risk_differences,
    risk_ratios,
)
from ctgpu._statistics.homogeneity import Homogeneity
from ctgpu._statistics.results import Results
from ctgpu._support.text import plain_label
from ctgpu._tables.labels import LabelledTable
from ctgpu._tables.parsing import shaped
from ctgpu._tables.tables import Tables

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

_BATCH_ROWS_SHOWN = 10
_PLOTTED_DRAWS = 9999


@dataclass(frozen=True, eq=False)
class TestOutcome:
    """One test's result: Python scalars for one table, else arrays in the batch's shape."""

    statistic: Any
    pvalue: Any
    cramers_v: Any
    cramers_v_corrected: Any
    n: Any
    dof: Any
    min_expected: Any
    pvalue_asymptotic: Any
    method: Any
    n_resamples: Any
    stderr: Any
    at_floor: Any
    note: Any
    n_strata: Any = None


class IndependenceResult(Mapping[str, TestOutcome]):
    """Maps the name of each test to its outcome."""

    def __init__(
        self,
        results: Results,
        batch_shape: tuple[int, ...],
        settings: Settings,
        table: LabelledTable | None,
        tested: Mapping[str, Tables],
    ) -> None:
        """`tested` has the counts that a test used, if they are not just those of `table`."""
        self._tested, self._batch_shape = tested, batch_shape
        shape = results.pvalues.pvalue.shape
        columns = {
            name: np.asarray(values).reshape(shape)
            for name, values in result_columns(results, settings).items()
        }
        self._columns, self._settings, self._table = columns, settings, table
        self._outcomes = {
            name: TestOutcome(
                **{
                    key: shaped(values[:, test].copy(), batch_shape)
                    for key, values in columns.items()
                }
            )
            for test, name in enumerate(settings.tests)
        }

    def __getitem__(self, test: str) -> TestOutcome:
        if test not in self._outcomes:
            raise KeyError(f"no result for {test!r}; use {', '.join(self)}, or add it to tests")
        return self._outcomes[test]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outcomes)

    def __len__(self) -> int:
        return len(self._outcomes)

    def __getattr__(self, name: str) -> Any:
        if name in TestOutcome.__dataclass_fields__:
            raise AttributeError(
                f'a result has a {name} for each test; use result["{next(iter(self))}"].{name}'
            )
        return object.__getattribute__(self, name)

    @property
    def table(self) -> "pd.DataFrame":
        """The counts of a single table, with its labels."""
        if self._table is None:
            raise AttributeError("table is for one table, and this result holds a batch")
        return self._table.to_pandas()

    @cached_property
    def odds_ratio(self) -> Estimate | None:
        """The odds ratio of a 2×2 table, or else None. With strata, it is Mantel and Haenszel's.

        For a batch with any 2×2 table, each field is an array, with NaN for the other tables.
        """
        return self._effects().odds_ratio if self._table else self._of_batch(odds_ratios)

    @cached_property
    def risk_ratio(self) -> Estimate | None:
        """The first row's share in the first column, divided by the second row's share.

        None with strata.
        """
        return self._effects().risk_ratio if self._table else self._of_batch(risk_ratios)

    @cached_property
    def risk_difference(self) -> Estimate | None:
        """The first row's share in the first column, minus the second row's share.

        None with strata.
        """
        return self._effects().risk_difference if self._table else self._of_batch(risk_differences)

    def _of_batch(self, effect: Callable[[np.ndarray], np.ndarray]) -> Estimate | None:
        tables = next(iter(self._tested.values()))
        is_fourfold = (tables.pooled_shapes == 2).all(axis=1)
        if not is_fourfold.any() or (tables.strata and effect is not odds_ratios):
            return None
        ids, figures = np.flatnonzero(is_fourfold), np.full((3, len(tables)), np.nan)
        for places, counts in tables.take(ids).stacks():
            is_full, cells = fourfolds(counts)
            figures[:, ids[places[is_full]]] = effect(np.moveaxis(cells, 0, -1))
        return Estimate(*(shaped(values, self._batch_shape) for values in figures))

    @property
    def homogeneity(self) -> Homogeneity | None:
        """For one table with strata, an approximate test that its link is the same in all of them.

        It has a `statistic`, `dof` and `pvalue`. None for a survey, and where strata are too thin.
        """
        return None if self._table is None else table_homogeneity(self._table)

    def _effects(self) -> FourfoldEffects:
        assert self._table is not None
        effects = fourfold_effects(self._table, (0, 0))
        return FourfoldEffects(effects.odds_ratio) if self._table.strata else effects

    def to_pandas(self) -> "pd.DataFrame":
        """Return a row per table and test. `table` numbers the batch in reading order."""
        return as_pandas(self._tidy())

    def to_polars(self) -> "pl.DataFrame":
        """Return a row per table and test. `table` numbers the batch in reading order."""
        return as_polars(self._tidy())

    def _tidy(self) -> dict[str, np.ndarray]:
        count = len(self._columns["n"])
        return {
            "table": np.arange(count).repeat(len(self)),
            "test": np.tile(np.array(list(self), object), count),
            **{name: values.flatten() for name, values in self._columns.items()},
        }

    def plot(self, test: str | None = None, *, ax: Any = None) -> Any:
        """Draw one table's percentages, above its residuals and the null distribution of a test.

        With strata, the effect in each stratum takes the place of the null distribution.

        Args:
            test: Which test to show. By default, the first.
            ax: Two matplotlib axes, or one subplot to divide. By default, a new figure.

        Returns:
            The axes of the residuals and of the null distribution.
        """
        if self._table is None:
            raise ValueError("plot shows one table, and this result holds a batch; test one alone")
        name = self._settings.tests[0] if test is None else test
        outcome, counts = self[name], self._table.counts
        check_matplotlib()
        if np.isnan(outcome.statistic):
            raise ValueError(f"there is nothing to plot: {outcome.note}")
        if self._table.strata or self._table.is_weighted:
            return plot_pair(self._table, name, outcome, None, ax)
        settings = replace(
            self._settings,
            tests=(name,),
            alternative="two-sided",
            # An exact test may have been done without listing its tables.
            method="auto" if outcome.method == "exact" else "resample",
            n_resamples=min(outcome.n_resamples or _PLOTTED_DRAWS, 10 * _PLOTTED_DRAWS),
        )
        tables = self._tested.get(name, Tables.from_array(counts[None]))
        null = null_of(tables, settings, LocalWorkers(None))
        return plot_pair(self._table, name, outcome, null, ax)

    def _report(self, table: LabelledTable) -> list[Section]:
        side = self._settings.alternative
        if side != "two-sided":
            row, column = plain_label(table.row_labels[0]), plain_label(table.column_labels[0])
            cell = f"{table.row_name} = {row} and {table.column_name} = {column}"
            side += f": {'more' if side == 'greater' else 'fewer'} with {cell} than expected"
        design = f"{side}, fixed: {self._settings.fixed}"
        design = "approximate, for the survey's design" if table.is_weighted else design
        return pair_report(table, self._outcomes, design)

    def __repr__(self) -> str:
        if self._table is not None:
            return report_as_text(self._report(self._table))
        shown = self.to_pandas()[["table", "test", "statistic", "pvalue", "method"]]
        rows = shown.to_string(index=False, max_rows=_BATCH_ROWS_SHOWN)
        return f"{len(self._columns['n']):,} tables\n{rows}"

    def _repr_html_(self) -> str | None:
        if self._table is None:
            return None
        return report_as_html(self._report(self._table))
