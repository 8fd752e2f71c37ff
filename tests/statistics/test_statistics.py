"""Statistics and effect sizes against independent definitions."""

from fractions import Fraction
from itertools import permutations

import numpy as np
import oracle
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from statsmodels.stats.contingency_tables import Table
from statsmodels.stats.multitest import multipletests

import ctgpu
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import HostView

tables = arrays(
    np.int64, st.tuples(st.integers(2, 4), st.integers(2, 4)), elements=st.integers(0, 30)
)


def value(name, table, fixed="both"):
    return lookup(name).evaluate(HostView(np.asarray(table)[..., None], fixed))[0]


@given(tables, st.sampled_from(["both", "rows", "columns", "total", "none"]))
def test_every_statistic_follows_its_definition(table, fixed):
    assume(table.sum() >= 4)
    for name, expected in oracle.statistics(table, fixed).items():
        assert value(name, table, fixed) == pytest.approx(expected, rel=1e-9, abs=1e-9), name


@given(tables, st.sampled_from([-3, -2, -1, -0.5, 0, 0.25, 2 / 3, 1, 4.5]))
def test_power_divergence_matches_scipy(table, power):
    name = ctgpu.power_divergence(power)
    found = ctgpu.independence_test(table + 1, tests=name, method="asymptotic")[name]
    expected = stats.chi2_contingency(table + 1, correction=False, lambda_=power)
    assert found.statistic == pytest.approx(expected.statistic, rel=1e-9, abs=1e-9)
    assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-6)


@pytest.mark.parametrize("table", [[[2, 1], [0, 2]], [[1, 0, 2], [2, 1, 1]], [[1, 1], [1, 1]]])
def test_d_hat_is_the_fourth_order_u_statistic(table):
    sample = [cell for cell, count in np.ndenumerate(table) for _ in range(count)]
    kernel = [
        (a == b) - 2 * (a[0] == b[0] and a[1] == c[1]) + (a[0] == c[0] and b[1] == d[1])
        for a, b, c, d in permutations(sample, 4)
    ]
    assert ctgpu.effect_sizes(table)["d_hat"] == pytest.approx(np.mean(kernel), abs=1e-14)


def test_chi2_keeps_its_digits_at_the_largest_n():
    a, b, c, d = 250_000_000_001, 249_999_999_998, 249_999_999_999, 250_000_000_002
    exact = Fraction((a + b + c + d) * (a * d - b * c) ** 2, (a + b) * (c + d) * (a + c) * (b + d))
    for name in ("chi2", "g", "cressie_read", "freeman_tukey"):
        assert value(name, [[a, b], [c, d]]) == pytest.approx(float(exact), rel=1e-9, abs=0)


@given(tables)
def test_effect_sizes_and_residuals_match_scipy_and_statsmodels(table):
    table = table + 1
    found = ctgpu.effect_sizes(table)
    for ours, theirs in (
        ("cramers_v", "cramer"),
        ("tschuprow_t", "tschuprow"),
        ("contingency_c", "pearson"),
    ):
        assert found[ours] == pytest.approx(stats.contingency.association(table, theirs), abs=1e-9)
    (r, c), n = table.shape, table.sum()
    phi2 = max(oracle.statistics(table)["chi2"] / n - (r - 1) * (c - 1) / (n - 1), 0)
    smaller = min(r - (r - 1) ** 2 / (n - 1), c - (c - 1) ** 2 / (n - 1))
    assert found["cramers_v_corrected"] == pytest.approx((phi2 / (smaller - 1)) ** 0.5, abs=1e-7)
    cells, reference = ctgpu.residuals(table), Table(table)
    np.testing.assert_allclose(cells.expected, reference.fittedvalues)
    np.testing.assert_allclose(cells.pearson, reference.resid_pearson, atol=1e-9)
    np.testing.assert_allclose(cells.adjusted, reference.standardized_resids, atol=1e-9)


def test_effect_sizes_of_a_batch_mark_what_is_undefined():
    found = ctgpu.effect_sizes(
        [[[5, 0], [0, 5]], [[3, 4], [0, 0]], [[1, 0], [0, 1]], [[0, 0], [0, 0]]]
    )
    np.testing.assert_array_equal(found["cramers_v"], [1, np.nan, 1, np.nan])
    assert np.isnan(found["d_hat"]).tolist() == [False, True, True, True]


@given(tables)
def test_the_partition_adds_up(table):
    assume(min(oracle.compact(table).shape) > 1)
    parts, whole = ctgpu.partition(table), oracle.statistics(table)
    assert parts.g.sum() == pytest.approx(whole["g"], abs=1e-9)
    assert parts.chi2.sum() == pytest.approx(whole["partitioned_chi2"], abs=1e-9)
    assert np.array_equal(parts.tables[:, 1, 1], table[parts.row, parts.column])


def test_each_component_has_its_own_exact_pvalue():
    parts = ctgpu.partition([[2, 0, 2], [2, 2, 1]])
    assert parts.tables.tolist() == [[[2, 0], [2, 2]], [[2, 2], [4, 1]]]
    assert parts.pvalue == pytest.approx(
        [oracle.exact_pvalues(part)["chi2"] for part in parts.tables]
    )


@given(
    st.lists(st.floats(0, 1) | st.sampled_from([np.nan, 0.01]), max_size=30),
    st.sampled_from(
        [("bh", "fdr_bh"), ("by", "fdr_by"), ("holm", "holm"), ("bonferroni", "bonferroni")]
    ),
)
def test_adjustments_match_statsmodels(pvalues, methods):
    pvalues = np.array([*pvalues, 0.5])
    expected, tested = pvalues.copy(), ~np.isnan(pvalues)
    expected[tested] = multipletests(pvalues[tested], method=methods[1])[1]
    np.testing.assert_allclose(ctgpu.adjust_pvalues(pvalues, methods[0]), expected, atol=1e-300)
    np.testing.assert_array_equal(ctgpu.adjust_pvalues(pvalues, "none"), pvalues)


def test_adjustment_refuses_what_is_no_pvalue():
    with pytest.raises(ValueError, match="between 0 and 1, got 1.5"):
        ctgpu.adjust_pvalues([0.1, 1.5])
    with pytest.raises(ValueError, match='"bh", "by"'):
        ctgpu.adjust_pvalues([0.1], "fdr")


def test_a_masked_pvalue_is_no_test():
    adjusted = ctgpu.adjust_pvalues(np.ma.masked_greater([0.01, 0.02, 0.9], 0.5))
    np.testing.assert_array_equal(adjusted, [0.02, 0.02, np.nan])
