"""The tests that use order, for tables of counts."""

from itertools import product

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import stats

import ctgpu

TESTS = ("cumulative", "rank")
SIDES = ("rows", "columns", "both")
# Balanced margins make many ties, and a rare end level makes large weights.
SMALL = [
    [[3, 1, 0], [1, 2, 1], [0, 1, 3]],
    [[2, 2, 1, 0], [0, 0, 1, 2]],
    [[1, 0, 0], [2, 3, 1], [1, 2, 3], [0, 0, 1]],
    [[5, 1], [2, 4]],
    [[2, 2, 2], [2, 2, 2]],
]
TABLES = arrays(int, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.integers(0, 30))


def within_error(found, exact, draws):
    return abs(found - exact) <= 5 * np.sqrt(exact * (1 - exact) / draws + 1e-18) + 1 / draws


def observations(table):
    return np.indices(np.shape(table)).reshape(2, -1).repeat(np.ravel(table), axis=1)


@given(TABLES)
def test_rank_is_kruskal_and_wallis_or_spearman(table):
    if min(oracle.compact(table).shape) < 2:
        return
    x, y = observations(table)
    kruskal = stats.kruskal(*(y[x == group] for group in set(x)))
    for counts, side in ((table, "columns"), (table.T, "rows")):
        found = ctgpu.independence_test(counts, tests="rank", method="asymptotic", ordered=side)
        assert found["rank"].statistic == pytest.approx(kruskal.statistic, abs=1e-9)
        assert found["rank"].pvalue == pytest.approx(kruskal.pvalue, abs=1e-6)
    both = ctgpu.independence_test(table, tests="rank", method="asymptotic")["rank"]
    assert both.statistic == pytest.approx((len(x) - 1) * stats.spearmanr(x, y)[0] ** 2, abs=1e-9)
    assert both.dof == 1


@pytest.mark.parametrize("ordered", SIDES)
def test_exact_pvalues_equal_enumeration(ordered):
    found = ctgpu.independence_test(SMALL, tests=TESTS, method="exact", ordered=ordered)
    for test in TESTS:
        assert found[test].statistic == pytest.approx(
            [oracle.by_order(table, test, ordered) for table in SMALL]
        )
        assert found[test].pvalue == pytest.approx(
            [oracle.exact_pvalue_by_order(table, test, ordered) for table in SMALL]
        )


def test_the_exact_rank_test_is_wilcoxons():
    first, second = [1, 2, 4, 5, 7, 10], [3, 6, 8, 9, 11, 12, 13]
    table = [np.bincount(group, minlength=14) for group in (first, second)]
    found = ctgpu.independence_test(table, tests="rank", method="exact")["rank"]
    assert found.pvalue == pytest.approx(stats.mannwhitneyu(first, second, method="exact").pvalue)


def test_the_kernel_of_fourfold_tables_gives_the_pvalues_of_chi2(tune):
    tune(fourfold_compile_seconds=-1e9)
    tables = [[[30, 20], [20, 30]], [[7, 1], [90, 200]], [[5, 5], [5, 5]]]
    found = ctgpu.independence_test(tables, tests=("chi2", *TESTS), method="exact")
    for test in TESTS:
        assert found[test].pvalue == pytest.approx(found["chi2"].pvalue, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["urn", "cellwise"])
def test_draws_agree_with_enumeration_on_any_device(sampler, force_sampler, as_accelerator):
    force_sampler(sampler)
    tables = SMALL + [np.transpose(table) for table in SMALL]

    def run():
        options = {"tests": TESTS, "method": "resample", "n_resamples": 20_000}
        return [ctgpu.independence_test(tables, ordered=side, **options) for side in SIDES]

    on_cpu = run()
    for (ordered, found), test in product(zip(SIDES, on_cpu, strict=True), TESTS):
        exact = np.array([oracle.exact_pvalue_by_order(one, test, ordered) for one in tables])
        assert within_error(found[test].pvalue, exact.clip(max=1), 20_000).all()
    as_accelerator()
    for found, expected in zip(run(), on_cpu, strict=True):
        assert found.to_polars().equals(expected.to_polars())


@pytest.mark.slow
@pytest.mark.parametrize("fixed", ["columns", pytest.param("total", marks=pytest.mark.slow)])
def test_null_tables_of_other_designs_drop_their_empty_levels(fixed, as_accelerator):
    table, rng = np.array([[2, 1, 0], [0, 1, 0], [1, 1, 2], [0, 0, 1]]), np.random.default_rng(0)
    shares = np.outer(table.sum(axis=1), table.sum(axis=0)) / 81
    if fixed == "total":
        nulls = rng.multinomial(9, shares.ravel(), 3000).reshape(-1, 4, 3)
    else:
        nulls = rng.multinomial(3, shares.sum(axis=1), (3000, 3)).mT

    def run():
        return ctgpu.independence_test(table, tests=TESTS, fixed=fixed, ordered="rows")

    found = run()
    for test in TESTS:
        own = oracle.by_order(table, test, "rows")
        share = np.mean([oracle.by_order(null, test, "rows") >= own - 1e-9 for null in nulls])
        assert within_error(found[test].pvalue, share, 1 / (1 / 3000 + 1 / 9999))
    as_accelerator()
    assert run().to_polars().equals(found.to_polars())


@pytest.mark.parametrize("ordered", SIDES)
def test_strata_are_pooled(ordered):
    # The third stratum does not vary, and alone has the last column. It still counts in the shares.
    strata = [
        [[2, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 0]],
        [[1, 0, 0, 0], [0, 0, 0, 0], [0, 1, 2, 0]],
        [[0, 0, 0, 0], [1, 0, 2, 3], [0, 0, 0, 0]],
    ]
    constant = np.zeros_like(strata)
    constant[:, 0] = 1
    found = ctgpu.independence_test(
        [constant, strata], stratified=True, tests=TESTS, ordered=ordered
    )
    for test in TESTS:
        assert np.isnan(found[test].pvalue[0]) and np.isnan(found[test].pvalue_asymptotic).all()
        assert found[test].statistic[1] == pytest.approx(oracle.by_order(strata, test, ordered))
        exact = oracle.exact_pvalue_by_order(strata, test, ordered)
        assert within_error(found[test].pvalue[1], exact, 9999)


@pytest.mark.slow
@pytest.mark.parametrize(("test", "ordered"), [("cumulative", "both"), ("rank", "columns")])
def test_far_tails_agree_with_exact_tests_on_any_device(test, ordered, as_accelerator):
    table = [[22, 8, 2], [9, 14, 8], [2, 9, 21]]
    options = {"tests": test, "ordered": ordered}
    exact = ctgpu.independence_test(table, method="exact", **options)[test].pvalue
    options |= {"method": "resample", "n_resamples": "auto", "resolution": 1e-20}
    found = ctgpu.independence_test([table] * 12, **options)[test]
    errors = np.log(found.pvalue / exact) / (found.stderr / found.pvalue)
    assert exact < 1e-8 and abs(errors).max() < 5 and abs(errors.mean()) < 5 / 12**0.5
    as_accelerator()
    assert ctgpu.independence_test(table, **options)[test].pvalue == found.pvalue[0]


@pytest.mark.slow
def test_far_tails_within_strata_agree_with_the_exact_convolution():
    # With two rows, `rank` is the square of a sum over the strata, whose laws can be listed.
    stratum, count = np.array([[5, 2, 1], [1, 2, 5]]), 8
    outcomes = oracle.all_tables(stratum.sum(axis=1), stratum.sum(axis=0))
    sums = [6 + one[0, 0] - one[0, 2] for one in outcomes]
    law = np.bincount(sums, [float(oracle.probability(one)) for one in outcomes])
    exact = 2 * (np.polynomial.Polynomial(law) ** count).coef[10 * count :].sum()
    options = {"stratified": True, "tests": "rank", "n_resamples": "auto", "resolution": 1e-20}
    found = ctgpu.independence_test([[stratum] * count] * 12, **options)["rank"]
    errors = np.log(found.pvalue / exact) / (found.stderr / found.pvalue)
    assert exact < 1e-8 and abs(errors).max() < 5 and abs(errors.mean()) < 5 / 12**0.5


def test_the_null_distribution_uses_the_order():
    table = SMALL[2]
    for ordered in SIDES:
        null = ctgpu.null_distribution(table, "cumulative", method="exact", ordered=ordered)
        is_extreme = null.values >= oracle.by_order(table, "cumulative", ordered) - 1e-9
        exact = oracle.exact_pvalue_by_order(table, "cumulative", ordered)
        assert null.probabilities[is_extreme].sum() == pytest.approx(exact)


def test_power_studies_use_the_order():
    # The middle row differs, which only a test of unordered rows can see.
    cells = np.array([[3, 2, 1], [1, 2, 3], [3, 2, 1]]) / 18
    options = {"tests": "rank", "n_simulations": 1000}
    assert ctgpu.power(cells, 200, ordered="columns", **options)["rank"].power > 0.95
    assert ctgpu.power(cells, 200, **options)["rank"].power < 0.05 + 5 * 0.007
    uniform = np.full((3, 3), 1 / 9)
    for ordered, dof in (("both", 1), ("rows", 2)):
        found = ctgpu.critical_values(uniform, 5000, tests="rank", ordered=ordered)["rank"]
        assert abs(found.critical_value - stats.chi2.isf(0.05, dof)) < 5 * found.stderr


def test_all_does_not_include_them_and_bad_requests_are_refused():
    assert not set(TESTS) & set(ctgpu.independence_test(SMALL[3], tests="all", method="exact"))
    with pytest.raises(ValueError, match="ordered must be"):
        ctgpu.independence_test(SMALL[0], tests="rank", ordered="row")
    with pytest.raises(ValueError, match="none for rank within strata"):
        ctgpu.independence_test([SMALL[0]], stratified=True, tests="rank", method="asymptotic")
