"""Exact tests against brute force and SciPy."""

import math
import tracemalloc
from fractions import Fraction

import numpy as np
import oracle
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from support import EVERY_TEST

import ctgpu
from ctgpu._inference import enumeration
from ctgpu._tables.margins import standard_margins
from ctgpu._tables.ragged import Tables

small_tables = arrays(
    np.int64, st.sampled_from([(2, 2), (2, 3), (3, 2), (3, 3), (4, 2)]), elements=st.integers(0, 3)
)


@given(small_tables)
def test_every_exact_pvalue_matches_brute_force(table):
    assume(min(oracle.compact(table).shape) > 1 and 4 <= table.sum() <= 16)
    found = ctgpu.independence_test(table, tests=EVERY_TEST, method="exact")
    for name, expected in oracle.exact_pvalues(table).items():
        assert found[name].pvalue == pytest.approx(expected, rel=1e-10), name


@given(small_tables)
def test_the_bound_on_outcomes_holds(table):
    table = oracle.compact(table)
    assume(min(table.shape) > 1)
    margins = standard_margins(Tables.from_array(table[None]), np.zeros(1, int), "both")
    assert enumeration.most_outcomes(margins) >= len(oracle.all_tables(table.sum(1), table.sum(0)))


def test_chunks_and_batches_do_not_change_exact_pvalues(monkeypatch):
    tables = np.random.default_rng(0).integers(1, 5, (30, 3, 3))
    alone = [ctgpu.independence_test(table, method="exact")["usp"].pvalue for table in tables]
    monkeypatch.setattr(enumeration, "_VALUES_PER_CHUNK", 1)
    assert ctgpu.independence_test(tables, method="exact")["usp"].pvalue == pytest.approx(
        alone, rel=1e-12
    )


@given(
    arrays(np.int64, (2, 2), elements=st.integers(1, 60_000)),
    st.sampled_from(["two-sided", "greater", "less"]),
)
def test_fisher_matches_scipy(table, alternative):
    found = ctgpu.independence_test(table, tests="fisher", alternative=alternative)["fisher"]
    assert found.method == "exact" and found.pvalue > 0
    assert found.pvalue == pytest.approx(
        stats.fisher_exact(table, alternative).pvalue, rel=1e-8, abs=1e-290
    )


def test_auto_is_exact_for_a_huge_2x2_table():
    table = np.array([[250_020_000, 249_980_000], [249_980_000, 250_020_000]])
    found = ctgpu.independence_test(table, tests=("usp", "chi2", "g", "fisher"))
    # At this n the corrected normal tail is right to about 1 / n.
    expected = stats.chi2_contingency(table).pvalue
    for outcome in found.values():
        assert (outcome.method, outcome.pvalue) == ("exact", pytest.approx(expected, rel=1e-6))


def test_ties_are_told_from_near_misses_at_large_n():
    table = np.array([[3, 1, 2], [400_001, 400_000, 400_002]])
    n, rows, columns = int(table.sum()), table.sum(axis=1), table.sum(axis=0)

    def integer_usp(o):
        o = o.astype(object)
        return (n - 2) * np.sum(o * o) - 2 * np.sum(o * np.outer(rows, columns))

    extreme = [o for o in oracle.all_tables(rows, columns) if integer_usp(o) >= integer_usp(table)]
    ways = sum(math.prod(map(math.comb, columns, o[0])) for o in extreme)
    found = ctgpu.independence_test(table, tests="usp", method="exact")["usp"].pvalue
    assert found == pytest.approx(float(Fraction(ways, math.comb(n, 6))), rel=1e-10)


LONG_AND_SKEWED = np.column_stack([np.tile([[1], [0]], 45), np.tile([[0], [1]], 45), [200, 760]])


@pytest.mark.parametrize("table", [np.full((6, 6), 50), LONG_AND_SKEWED])
def test_too_large_a_problem_is_refused_before_allocating(table):
    tracemalloc.start()
    with pytest.raises(ValueError, match='too large for an exact test.*method="resample"'):
        ctgpu.independence_test(table, method="exact")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert ctgpu.independence_test(table, n_resamples=99)["usp"].method == "resample"


def test_random_ties_lie_between_the_strict_and_the_counted_tail():
    found = ctgpu.independence_test([[[3, 1], [1, 3]]] * 2000, tests="chi2", ties="random")[
        "chi2"
    ].pvalue
    assert stats.kstest(found, stats.uniform(2 / 70, 32 / 70).cdf).pvalue > 1e-6
