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
from support import EVERY_TEST, assert_near_tail

import ctgpu
from ctgpu._methods import exact
from ctgpu._methods.exact import enumeration, network
from ctgpu._statistics.formulas import NAMED
from ctgpu._statistics.names import lookup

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
    rows, columns = table.sum(1), table.sum(0)
    bound = enumeration.most_outcomes(rows[:, None], columns[:, None])
    assert bound >= len(oracle.all_tables(rows, columns))


def test_chunks_and_batches_do_not_change_exact_pvalues():
    # Together these tables have several blocks of outcomes.
    tables = np.random.default_rng(0).integers(1, 8, (60, 3, 3))
    alone = [ctgpu.independence_test(table, method="exact")["usp"].pvalue for table in tables]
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


@pytest.fixture
def by_kernel(monkeypatch, tune):
    def switch():
        tune(fourfold_compile_seconds=-np.inf)
        monkeypatch.delattr(exact, "outcome_blocks")

    return switch


def fourfold_tables(largest):
    """From empty cells to the largest, tied and lopsided ones, and tails beyond a float."""
    rng = np.random.default_rng(0)
    drawn = np.floor(largest ** rng.random((300, 2, 2))).astype(int) - 1
    independent = [rng.multinomial(n, [0.1, 0.3, 0.15, 0.45]) for n in rng.integers(4, largest, 99)]
    even = [[[k, 500 - k], [500 - k, k]] for k in range(0, 501, 20)]
    return np.concatenate([drawn, np.reshape(independent, (-1, 2, 2)), even])


@pytest.mark.parametrize(
    ("largest", "options"),
    [
        (3000, {"tests": (*EVERY_TEST, "trend", "cmh"), "ties": "random"}),
        (3000, {"alternative": "greater"}),
        (3000, {"alternative": "less"}),
        (10**8, {"tests": ("usp", "fisher")}),
    ],
)
@pytest.mark.slow
def test_the_kernel_for_2x2_tables_agrees_with_the_list(largest, options, by_kernel):
    tables = fourfold_tables(largest)[:: 1 if largest < 10**6 else 9]
    listed = ctgpu.independence_test(tables, method="exact", **options)
    by_kernel()
    for name, found in ctgpu.independence_test(tables, method="exact", **options).items():
        np.testing.assert_allclose(found.pvalue, listed[name].pvalue, rtol=1e-9, err_msg=name)


def test_the_kernel_matches_integer_arithmetic_down_to_1e_300(by_kernel):
    by_kernel()
    firsts = np.arange(251, 501)
    tables = [[[k, 500 - k], [500 - k, k]] for k in firsts]
    ways = np.cumsum([math.comb(500, k) ** 2 for k in firsts[::-1].tolist()], dtype=object)[::-1]
    expected = np.array([float(Fraction(2 * count, math.comb(1000, 500))) for count in ways])
    assert expected.min() < 1e-299
    for found in ctgpu.independence_test(tables).values():
        np.testing.assert_allclose(found.pvalue, expected, rtol=1e-12)


@pytest.mark.slow
def test_the_kernel_rounds_alike_on_any_device_and_in_any_order(by_kernel, as_accelerator):
    def pvalues(tables):
        return ctgpu.independence_test(tables).to_polars()["pvalue"].to_numpy()

    by_kernel()
    tables = fourfold_tables(3000)
    expected = pvalues(tables)
    np.testing.assert_array_equal(pvalues(tables[:, ::-1].swapaxes(1, 2)), expected)
    np.testing.assert_array_equal(pvalues(tables[:7]), expected[:14])
    as_accelerator()
    np.testing.assert_array_equal(pvalues(tables), expected)


@pytest.mark.slow
def test_auto_resamples_where_many_exact_tests_would_take_long():
    tables = np.full((5000, 2, 2), 25 * 10**8)
    methods = [
        set(ctgpu.independence_test(some, tests="chi2", n_resamples=99)["chi2"].method)
        for some in (tables[:1], tables)
    ]
    assert methods == [{"exact"}, {"resample"}]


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


@pytest.mark.parametrize(("table", "test"), [(np.full((6, 6), 50), "usp"), (LONG_AND_SKEWED, "bp")])
def test_too_large_a_problem_is_refused_before_allocating(table, test):
    tracemalloc.start()
    with pytest.raises(ValueError, match='too large for an exact test.*method="resample"'):
        ctgpu.independence_test(table, tests=test, method="exact")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert ctgpu.independence_test(table, n_resamples=99)["usp"].method == "resample"


def test_random_ties_lie_between_the_strict_and_the_counted_tail():
    found = ctgpu.independence_test([[[3, 1], [1, 3]]] * 2000, tests="chi2", ties="random")[
        "chi2"
    ].pvalue
    assert stats.kstest(found, stats.uniform(2 / 70, 32 / 70).cdf).pvalue > 1e-6


@given(small_tables)
def test_the_network_matches_brute_force_for_every_additive_statistic(table):
    table = oracle.compact(table)
    assume(min(table.shape) > 1 and 4 <= table.sum() <= 16)
    for name, expected in oracle.exact_pvalues(table).items():
        if NAMED[name].additive:
            found = sum(network.network_tails(table, NAMED[name]))
            assert found == pytest.approx(expected, rel=1e-10), name


@pytest.mark.parametrize(
    "table", [[[20, 5, 5], [5, 20, 5], [5, 5, 20]], [[90, 10, 4, 1, 0], [20, 40, 12, 5, 2]]]
)
def test_the_network_and_the_list_agree_on_far_tails_and_their_ties(table, tune):
    tests = ("usp", "chi2", "g", "fisher", ctgpu.power_divergence(2))
    found = []
    for cells in (0, np.inf):
        tune(network_from_cells=cells)
        results = [
            ctgpu.independence_test(table, tests=t, method="exact", ties="random") for t in tests
        ]
        found.append([result[test].pvalue for result, test in zip(results, tests, strict=True)])
    np.testing.assert_allclose(*found, rtol=1e-9)


@pytest.mark.parametrize(
    ("table", "from_r"),
    [
        ([[5, 3, 2, 1], [2, 4, 3, 1], [1, 2, 4, 3], [1, 1, 3, 4]], 0.464029828352),
        ([[20, 12, 9, 4], [11, 18, 14, 7], [6, 9, 15, 12]], 0.0126021636215),
    ],
)
def test_fishers_test_of_larger_tables_matches_r(table, from_r):
    found = ctgpu.independence_test(table, tests="fisher", method="exact")["fisher"]
    assert found.pvalue == pytest.approx(from_r, rel=1e-10)


def test_a_long_table_with_countless_outcomes_is_exact():
    exactly, drawn = (
        ctgpu.independence_test(LONG_AND_SKEWED, method=method)["chi2"].pvalue
        for method in ("exact", "resample")
    )
    assert_near_tail(drawn, exactly, 9999)


def test_the_network_declines_where_rounding_would_hide_real_differences():
    with pytest.raises(network.TooMuchWork):
        network.network_tails(
            np.array([[9, 6, 7], [5, 8, 6], [7, 5, 9]]), lookup("power_divergence(20)")
        )
