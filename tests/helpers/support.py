"""Assertions with tolerances from the Monte Carlo error, and helpers that many tests share."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from polars.testing import assert_frame_equal
from scipy import stats

from ctgpu._tables.tables import Tables

ROOT = Path(__file__).parents[2]
SURVEY = ROOT / "examples" / "survey.csv"
CTGPU = Path(sys.executable).with_name("ctgpu")
EVERY_TEST = ("all", "partitioned_chi2")
# The chance that one check fails by bad luck. The suite makes a few thousand.
FALSE_ALARM = 1e-6
SDS = stats.norm.isf(FALSE_ALARM / 2)


def assert_near_tail(pvalue, tail, draws, reference_draws=np.inf):
    tail = np.clip(tail, 0, 1)
    error = np.sqrt(tail * (1 - tail) * (1 / draws + 1 / reference_draws))
    assert np.all(np.abs(pvalue - tail) <= SDS * error + 2 / draws), (pvalue, tail)


def assert_at_most_level(pvalues):
    """The p-values must be independent."""
    for level in (0.01, 0.05, 0.2, 0.5):
        assert np.sum(pvalues <= level) <= stats.binom.isf(FALSE_ALARM, len(pvalues), level)


def assert_frequencies(counts, probabilities):
    """Pearson's test of fit, with the rarest outcomes pooled."""
    order = np.argsort(probabilities)
    counts, expected = (
        np.asarray(counts)[order],
        np.asarray(probabilities, float)[order] * np.sum(counts),
    )
    assert np.isclose(expected.sum(), counts.sum(), rtol=1e-6)
    rare = max(np.searchsorted(expected, 20), np.searchsorted(expected.cumsum(), 20) + 1)
    counts, expected = (np.append(x[:rare].sum(), x[rare:]) for x in (counts, expected))
    assert len(counts) > 1
    assert stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), len(counts) - 1) > FALSE_ALARM


def to_polars(result):
    if isinstance(result, pl.DataFrame):
        return result
    lists = {
        name: [None if pd.api.types.is_scalar(v) and pd.isna(v) else v for v in column.tolist()]
        for name, column in result.items()
    }
    return pl.DataFrame(lists)


def assert_same(left, right):
    assert_frame_equal(to_polars(left), to_polars(right), check_exact=True, check_dtypes=False)


def rows(result):
    return to_polars(result).rows(named=True)


def random_columns(n, count, levels=4, seed=0):
    """Simulated independent columns of small integers, with unequal margins."""
    rng = np.random.default_rng(seed)
    return {
        f"c{i}": rng.choice(levels, n, p=rng.dirichlet(np.full(levels, 4.0))) for i in range(count)
    }


def planted_columns(n=200, count=30):
    """Three pairs are copies, and the others independent."""
    columns = random_columns(n, count - 3)
    return columns | {f"copy{i}": columns[f"c{i}"] for i in range(3)}


def save(name, rows, **dialect):
    """Write rows as a workbook or as CSV, by the name's ending."""
    if name.endswith(".xlsx"):
        # Imported here, so that the tests for a GPU need no Excel writer.
        import xlsxwriter

        with xlsxwriter.Workbook(name) as book:
            sheet = book.add_worksheet()
            for place, row in enumerate(rows):
                sheet.write_row(place, 0, row)
    else:
        with Path(name).open("w", newline="") as file:
            csv.writer(file, **dialect).writerows(rows)
    return name


def piped(done):
    """The result that the command wrote to a pipe."""
    assert done.exit_code == 0, done.stderr
    return pl.read_csv(done.stdout.encode())


def run(*command, **options):
    return subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, timeout=300, **options
    )


def run_python(code, **options):
    done = run(sys.executable, "-c", code, **options)
    assert done.returncode == 0, done.stderr
    return done


def as_batch(tables):
    shapes = np.array([table.shape for table in tables], np.int64)
    return Tables(np.concatenate([table.ravel() for table in tables], dtype=np.int64), shapes)
