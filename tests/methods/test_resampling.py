"""Resampled p-values: right on average, valid under the null, and with ties kept."""

from itertools import product

import numpy as np
import oracle
import pytest
from scipy import stats
from support import EVERY_TEST, FALSE_ALARM, SDS, assert_at_most_level, assert_near_tail

import ctgpu

SAMPLERS = ["cellwise", "urn", "shared"]
DRAWS = 100_000


def resample(tables, sampler, tests=EVERY_TEST, n_resamples=DRAWS, **options):
    return ctgpu.independence_test(
        tables,
        tests=tests,
        method="resample",
        n_resamples=n_resamples,
        share_draws=sampler == "shared",
        **options,
    )


def sparse_null_tables(count, sizes):
    cells = np.outer([0.7, 0.2, 0.07, 0.03], [0.6, 0.25, 0.1, 0.04, 0.01])
    return (
        np.random.default_rng(0)
        .multinomial(np.resize(sizes, count), cells.ravel())
        .reshape(-1, 4, 5)
    )


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_resampling_agrees_with_the_exact_test_for_every_statistic(
    sampler, force_sampler, samplers_used
):
    force_sampler(sampler)
    tables = [
        [[3, 1, 2], [1, 4, 1], [2, 1, 3]],
        [[5, 1], [1, 2], [4, 5]],
        [[7, 2], [3, 6]],
        [[1, 3, 0, 1, 2, 0], [2, 0, 1, 1, 0, 7]],
        [[2, 2], [2, 2]],
    ]
    exact = ctgpu.independence_test(tables, tests=EVERY_TEST, method="exact")
    for name, found in resample(tables, sampler).items():
        assert_near_tail(found.pvalue, exact[name].pvalue, DRAWS)
    assert samplers_used == {sampler.replace("shared", "urn")}


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_every_statistic_keeps_its_level_on_sparse_skewed_tables(
    sampler, force_sampler, samplers_used
):
    force_sampler(sampler)
    tables = sparse_null_tables(3000, [12, 30, 80])
    # Tables that share draws have dependent p-values, so each small batch gets a seed of its own.
    results = [
        resample(batch, sampler, n_resamples=599, seed=seed)
        for seed, batch in enumerate(np.split(tables, 30))
    ]
    for name in results[0]:
        assert_at_most_level(np.concatenate([result[name].pvalue for result in results]))
    assert samplers_used == {sampler.replace("shared", "urn")}


@pytest.mark.parametrize("share_draws", [False, True])
@pytest.mark.slow
def test_adaptive_pvalues_keep_their_level(share_draws):
    batches = np.split(sparse_null_tables(10_000, [25, 200]), 50)
    results = [
        resample(batch, "shared" if share_draws else "own", ("usp", "chi2"), "auto", seed=seed)
        for seed, batch in enumerate(batches)
    ]
    for name in ("usp", "chi2"):
        assert_at_most_level(np.concatenate([result[name].pvalue for result in results]))


@pytest.mark.parametrize("method", ["resample", "exact"])
@pytest.mark.slow
def test_random_ties_make_the_size_exact(method):
    tables = np.random.default_rng(0).multinomial(12, np.full(6, 1 / 6), 20_000).reshape(-1, 2, 3)
    found = ctgpu.independence_test(tables, method=method, n_resamples=19, ties="random")[
        "usp"
    ].pvalue
    found = found[~np.isnan(found)]
    assert_near_tail(np.mean(found <= 0.05), 0.05, len(found))


def test_ties_survive_rounding():
    table = [[4, 2, 2, 1, 1], [1, 4, 2, 2, 1], [2, 1, 3, 2, 2], [2, 2, 1, 2, 3], [1, 1, 2, 3, 3]]
    null = stats.random_table([10] * 5, [10] * 5, seed=0).rvs(DRAWS)
    # With equal margins, both statistics order tables as the integer Σo² does.
    tail = np.mean(np.sum(null**2, axis=(1, 2)) >= np.sum(np.square(table)))
    found = resample(table, "own", ("usp", "chi2"))
    assert found["usp"].pvalue == found["chi2"].pvalue
    assert_near_tail(found["usp"].pvalue, tail, DRAWS, DRAWS)


@pytest.mark.parametrize("sampler", ["cellwise", "shared"])
@pytest.mark.slow
def test_large_n_agrees_with_the_exact_test(sampler, force_sampler, samplers_used):
    force_sampler(sampler)
    tables = [[[3, 1, 2], [13_001, 13_000, 13_002]], [[10_100, 9900], [9900, 10_100]]]
    exact = ctgpu.independence_test(tables, method="exact")
    for name, found in resample(tables, sampler, ("usp", "chi2"), 10_000).items():
        assert_near_tail(found.pvalue, exact[name].pvalue, 10_000)
    assert samplers_used == {sampler.replace("shared", "urn")}


@pytest.mark.parametrize("fixed", ["rows", "columns", "total", "none"])
@pytest.mark.slow
def test_other_designs_match_enumeration_with_degenerate_null_tables(fixed):
    table = np.array([[2, 1], [0, 2]])
    totals = range(17) if fixed == "none" else [5]
    # Beyond 16 observations, Poisson tables have a chance of 2e-5.
    outcomes = (
        np.reshape(o, (2, 2)) for o in product(range(totals[-1] + 1), repeat=4) if sum(o) in totals
    )
    if fixed in ("rows", "columns"):
        axis = int(fixed == "rows")
        outcomes = (o for o in outcomes if np.array_equal(o.sum(axis), table.sum(axis)))
    tails = oracle.tails(
        table, ((o, oracle.design_probability(o, table, fixed)) for o in outcomes), fixed
    )
    for name, found in resample(table, "own", fixed=fixed).items():
        assert_near_tail(found.pvalue, tails[name], DRAWS)


@pytest.mark.parametrize("alternative", ["greater", "less"])
@pytest.mark.slow
def test_one_sided_resampling_follows_the_top_left_cell(alternative):
    tables = [[[7, 2], [3, 6]], [[2, 17], [4, 6]], [[9, 8], [1, 3]]]
    found = resample(tables, "own", ("usp", "chi2"), alternative=alternative)
    for outcome in found.values():
        assert_near_tail(
            outcome.pvalue, [stats.fisher_exact(t, alternative).pvalue for t in tables], DRAWS
        )
    z = np.sqrt(found["chi2"].statistic) * [1, -1, 1] * (1 if alternative == "greater" else -1)
    assert found["chi2"].pvalue_asymptotic == pytest.approx(stats.norm.sf(z))


@pytest.mark.slow
def test_fisher_works_where_probabilities_underflow():
    strong = np.full((30, 30), 5) + 150 * np.eye(30, dtype=int)
    wide = [[20_100, 19_900, 20_000], [19_900, 20_100, 20_000]]
    found = ctgpu.independence_test([strong, wide], tests="fisher", n_resamples=1999)["fisher"]
    assert found.n.tolist() == [9000, 120_000]
    assert (found.pvalue[0], found.at_floor[0]) == (1 / 2000, True)
    assert_near_tail(found.pvalue[1], stats.chi2_contingency(wide).pvalue, 1999)


@pytest.mark.slow
def test_adding_a_test_leaves_the_others_unchanged():
    tables = sparse_null_tables(50, [3, 40, 3000])
    few, many = (
        ctgpu.independence_test(tables, tests=tests) for tests in (("usp", "chi2"), EVERY_TEST)
    )
    for name in few:
        np.testing.assert_array_equal(few[name].pvalue, many[name].pvalue)


def test_copies_of_a_table_get_independent_draws_with_the_stated_error():
    found = resample([[[9, 4, 6], [5, 8, 7]]] * 2000, "own", ("usp", "chi2"), 999)["usp"]
    assert np.std(found.pvalue) == pytest.approx(found.stderr.mean(), rel=SDS / np.sqrt(2 * 2000))


@pytest.mark.parametrize("fixed", ["both", "columns"])
@pytest.mark.slow
def test_the_null_distribution_holds_the_draws_behind_the_pvalue(fixed):
    table = [[9, 4], [5, 8], [7, 0]]
    for name in ("usp", "partitioned_chi2", "neyman"):
        found = resample(table, "own", n_resamples=9999, fixed=fixed)[name]
        null = ctgpu.null_distribution(table, name, method="resample", fixed=fixed)
        tail = null.probabilities[null.values >= found.statistic - 1e-12].sum()
        assert (1 + round(tail * 9999)) / 10_000 == found.pvalue


def test_shared_draws_err_afresh_on_other_data_with_the_same_seed(force_sampler):
    force_sampler("shared")
    table, draws, studies = [[9, 4, 7], [5, 10, 5]], 255, 60
    tail = ctgpu.independence_test(table, tests="chi2", method="exact")["chi2"].pvalue
    batches = (
        [table, [[1 + k % 8, 1 + k // 8, 0], [0, 5, 33 - k % 8 - k // 8]]] for k in range(studies)
    )
    found = [resample(batch, "shared", ("chi2",), draws)["chi2"].pvalue[0] for batch in batches]
    spread = np.sum((np.array(found) * (draws + 1) - 1 - draws * tail) ** 2) / (
        draws * tail * (1 - tail)
    )
    assert stats.chi2.ppf(FALSE_ALARM, studies) < spread < stats.chi2.isf(FALSE_ALARM, studies)
