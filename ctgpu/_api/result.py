"""What `independence_test` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ctgpu._inference.settings import Settings
from ctgpu._report.frames import as_pandas, as_polars
from ctgpu._tables.labels import LabelledTable
from ctgpu._tables.parsing import shaped

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

_BATCH_ROWS_SHOWN = 10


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


class IndependenceResult(Mapping[str, TestOutcome]):
    """Maps the name of each test to its outcome."""

    def __init__(
        self,
        columns: dict[str, np.ndarray],
        batch_shape: tuple[int, ...],
        settings: Settings,
        table: LabelledTable | None,
    ) -> None:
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
            raise KeyError(f"no result for {test!r}; use {', '.join(self)}, or add it to tests=")
        return self._outcomes[test]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outcomes)

    def __len__(self) -> int:
        return len(self._outcomes)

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
        """Draw one table's adjusted residuals beside the null distribution of a test.

        Args:
            test: Which test to show. By default, the first.
            ax: Two matplotlib axes, or one to split in two. By default, a new figure.

        Returns:
            The two axes.
        """
        from ctgpu._report.pair_plot import plot_pair

        if self._table is None:
            raise ValueError("plot shows one table, and this result holds a batch; test one alone")
        name = self._settings.tests[0] if test is None else test
        return plot_pair(self._table, name, self[name], self._settings, ax)

    def __repr__(self) -> str:
        from ctgpu._report.pair_report import pair_report, report_as_text

        if self._table is not None:
            return report_as_text(pair_report(self._table, self._outcomes, self._settings))
        shown = self.to_pandas()[["table", "test", "statistic", "pvalue", "method"]]
        rows = shown.to_string(index=False, max_rows=_BATCH_ROWS_SHOWN)
        return f"{len(self._columns['n']):,} tables\n{rows}"

    def _repr_html_(self) -> str | None:
        from ctgpu._report.pair_report import pair_report, report_as_html

        if self._table is None:
            return None
        return report_as_html(pair_report(self._table, self._outcomes, self._settings))
