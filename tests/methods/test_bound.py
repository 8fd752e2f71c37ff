"""The upper bound on a p-value: never below the truth, and used in place of draws."""

import math
from itertools import product

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import as_batch, random_columns

import ctgpu
from ctgpu._methods.bound.chernoff import inverse_sums
from ctgpu._methods.bound.statistics import log_bounds
from ctgpu._settings import SettingsRequest
from ctgpu._statistics.formulas import NAMED
from ctgpu._statistics.observation import score
from ctgpu._tables.tables import Tables

BOUNDED = [name for name, statistic in NAMED.items() if statistic.bounded_by]
STRONG = np.array([[90, 10, 20], [15, 80, 10], [10, 20, 70]])
EXTREME = [
    [[25, 0], [0, 25]],
    [[40, 0, 0], [0, 20, 20]],
    [[200, 0, 0], [0, 5, 0], [0, 0, 5]],
    [[300, 1, 0], [1, 9, 10]],
    [[0, 30, 30], [30, 0, 0]],
    [[8, 0, 0], [0, 8, 0], [0, 0, 8]],
]


def bounds(tables, tests=BOUNDED, *, stratified=False):
    """Each bound [table, test], whether or not it is small enough to be reported."""
    settings = SettingsRequest(tests=tests).checked(stratified=stratified)
    batch = Tables.from_strata(np.array(tables)) if stratified else as_batch(tables)
    batch = batch.without_empty_levels()
    return np.exp(log_bounds(batch, score(batch, settings, describe=False).low, settings))


def adaptive(tables, **options):
    return ctgpu.independence_test(tables, method="resample", n_resamples="auto", **options)


@pytest.mark.parametrize("table", EXTREME)
def test_no_bound_is_below_the_pvalue_by_enumeration(table):
    exact = oracle.exact_pvalues(np.array(table))
    exact |= {test: oracle.exact_pvalue_by_order(table, test) for test in ("cumulative", "rank")}
    tests = [test for test in BOUNDED if test in exact]
    found = bounds([np.array(table)], tests)[0]
    assert (found >= [exact[test] for test in tests]).all() and found.min() < 1e-3


def test_no_bound_is_below_the_exact_pvalue_of_random_tables():
    rng, tables = np.random.default_rng(0), []
    for height, width, most in [(2, 2, 3000), (2, 3, 200), (3, 3, 40)] * 60:
        chances = rng.dirichlet(np.full(height * width, rng.choice([0.1, 0.3, 1])))
        tables.append(rng.multinomial(rng.integers(8, most), chances).reshape(height, width))
    tables = [table for table in map(oracle.compact, tables) if min(table.shape) > 1]
    exact = ctgpu.independence_test(tables, tests=BOUNDED, method="exact")
    for test, found in zip(BOUNDED, bounds(tables).T, strict=True):
        assert (found.clip(min=np.finfo(float).tiny) >= exact[test].pvalue).all(), test
        assert np.count_nonzero(found < 1e-3) > 20, test


@pytest.mark.parametrize(
    "strata",
    [
        [[[20, 0], [0, 20]], [[15, 1], [0, 14]]],
        [[[20, 0], [0, 20]], [[0, 15], [15, 0]]],
        [[[30, 1], [1, 30]], [[1, 0], [0, 1]], [[2, 0], [0, 1]]],
    ],
)
def test_no_bound_within_strata_is_below_the_pvalue_by_enumeration(strata):
    def terms(table):
        plain = oracle.statistics(table)
        return [table.sum() * oracle.d_hat(table), plain["chi2"], plain["g"], plain["fisher"]]

    def cmh(tables):
        return abs(sum(t[0, 0] - t[0].sum() * t[:, 0].sum() / t.sum() for t in tables))

    strata = np.array(strata)
    each = [
        [(t, terms(t), float(oracle.probability(t))) for t in oracle.all_tables(o.sum(1), o.sum(0))]
        for o in strata
    ]
    own, exact = np.array([*np.sum(list(map(terms, strata)), axis=0), cmh(strata)]), 0
    for outcome in product(*each):
        tables, values, chances = zip(*outcome, strict=True)
        exact += math.prod(chances) * ([*np.sum(values, axis=0), cmh(tables)] >= own - 1e-9)
    found = bounds([strata], ["usp", "chi2", "g", "fisher", "cmh"], stratified=True)[0]
    assert (found >= exact).all() and found[:4].max() < 1 and found.min() < 1e-10


@given(st.floats(-4, 3), st.floats(-2, 3), st.floats(0.01, 0.999))
def test_a_free_cell_sums_to_no_more_than_its_factor(log_expected, log_reach, share):
    """The step of the proof that bounds E exp(rate × the capped square) for a Poisson count."""
    expected, reach = np.array([10**log_expected]), np.array([10**log_reach])
    gain = share * special.kl_div(expected + reach, expected)
    counts = np.arange(int(expected[0] + 40 * expected[0] ** 0.5 + 2 * reach[0]) + 50)
    squares = np.minimum(((counts - expected) / reach) ** 2, 1)
    log_mean = special.logsumexp(stats.poisson.logpmf(counts, expected) + gain * squares)
    assert log_mean <= -np.log(inverse_sums(expected, reach, gain, 1 - share)) + 1e-9


def test_with_a_huge_n_the_bound_lies_above_the_chi2_tail_and_falls_as_fast():
    shift = np.kron(np.eye(3, dtype=int), [[1, -1], [-1, 1]])
    tables = [10**10 + size * shift for size in (400_000, 800_000)]
    tails = stats.chi2.logsf([12 * size**2 / 10**10 for size in (400_000, 800_000)], 25)
    for looseness in np.log(bounds(tables, ["chi2", "usp"])).T - tails:
        assert (looseness > 0).all() and (looseness < 20).all()


@pytest.mark.slow
def test_a_strong_link_gets_its_bound_and_no_draws():
    exact = ctgpu.independence_test(STRONG, method="exact")
    for test, outcome in adaptive(STRONG).items():
        assert outcome.at_floor and outcome.n_resamples == 0 and outcome.method == "resample"
        assert exact[test].pvalue < outcome.pvalue == outcome.stderr < 1e-20
    assert "upper bound" in repr(adaptive(STRONG))
    for same in (STRONG.T, STRONG[::-1, [1, 2, 0]]):
        assert adaptive(same)["usp"].pvalue == adaptive(STRONG)["usp"].pvalue


def test_a_link_beyond_floats_gets_a_positive_bound():
    assert 0 < adaptive(STRONG * 10**8)["chi2"].pvalue < 1e-300


@pytest.mark.parametrize(
    ("options", "draws"),
    [
        ({"n_resamples": 999}, 999),
        ({"n_resamples": "auto", "fixed": "total"}, 16_767),
        ({"n_resamples": "auto", "tests": "lms"}, 16_767),
    ],
)
def test_fixed_draws_other_designs_and_other_statistics_keep_their_floor(options, draws):
    for outcome in ctgpu.independence_test(STRONG, method="resample", **options).values():
        assert (outcome.n_resamples, outcome.pvalue) == (draws, 1 / (draws + 1))


def test_drawn_pvalues_allow_for_the_tests_that_had_no_draws():
    outcome = adaptive([[9, 7, 5], [5, 7, 9]], resolution=1e-3)["chi2"]
    fixed = ctgpu.independence_test([[9, 7, 5], [5, 7, 9]], method="resample", n_resamples=255)
    assert outcome.n_resamples == 255
    assert outcome.pvalue == fixed["chi2"].pvalue + 2**-10 / 128


def test_a_floor_falls_to_a_bound_that_was_too_large_to_skip_the_draws():
    tables = [5 + size * np.eye(3, dtype=int) for size in range(10, 40)]
    found = adaptive(tables, tests="g", resolution=1e-3)["g"]
    is_lowered = (found.n_resamples > 0) & (found.pvalue < 1 / (1 + found.n_resamples))
    assert is_lowered.any() and found.at_floor[is_lowered].all()
    assert (found.pvalue >= bounds(tables, ["g"])[:, 0])[is_lowered].all()
    assert (found.pvalue[found.at_floor] <= 1e-3).all()


def test_bounded_links_count_towards_the_resolution_of_the_others():
    rng, columns = np.random.default_rng(0), random_columns(2000, 2)
    columns |= {f"copy{i}": columns["c0"] for i in range(8)}
    columns["weak"] = np.where(rng.random(2000) < 0.1, columns["c1"], rng.integers(0, 4, 2000))
    result = ctgpu.screen(columns, tests="chi2").filter("at_floor")
    assert result["n_resamples"].to_list().count(0) == 36 == len(result) - 1
    # Alone among 55 pairs, the weak link would need 55,000 draws.
    assert result["n_resamples"].max() < 2000 and result["pvalue_adjusted"].max() <= 0.001


def test_a_strong_link_of_one_screen_survives_adjusting_over_many():
    columns = random_columns(500, 3)
    pvalues = ctgpu.screen(columns | {"copy": columns["c0"]}, tests="chi2")["pvalue"]
    assert ctgpu.adjust_pvalues([*pvalues, *[1] * 10**5])[0] < 1e-50


def test_a_screen_within_strata_uses_bounds():
    columns = random_columns(3000, 3)
    tests = ["usp", "chi2", "cmh"]
    top = ctgpu.screen(columns | {"copy": columns["c0"]}, given="c1", tests=tests).head(3)
    assert top["pvalue"].max() < 1e-100 and top["n_resamples"].max() == 0
