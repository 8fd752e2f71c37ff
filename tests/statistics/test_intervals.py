"""Effects in 2×2 tables, against SciPy, statsmodels and R, and their exact coverage."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats
from statsmodels.stats.contingency_tables import StratifiedTable
from statsmodels.stats.proportion import confint_proportions_2indep

import ctgpu
from ctgpu._statistics.fourfold import odds_ratios, risk_differences, risk_ratios

QUICK = {"tests": "chi2", "method": "asymptotic"}
# Admissions to Berkeley, from Bickel, Hammel and O'Connell (1975).
BERKELEY = [512, 313, 89, 19, 353, 207, 17, 8, 120, 205, 202, 391]
BERKELEY += [138, 279, 131, 244, 53, 138, 94, 299, 22, 351, 24, 317]
Z = stats.norm.isf(0.025)
SIZES = [1, 3, 5, 10, 30, 100]
RISKS = np.array([0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
ODDS = RISKS / (1 - RISKS)
# Counts are discrete, so an approximate interval dips below its level at some risks. It may miss
# twice as often as it should.
LEAST_COVERAGE = 0.9
# A score interval dips further in a small group. Wilson's for 1 of 1 starts at 1 / (1 + z²), and
# so covers a risk just below that with this probability, 0.793.
LEAST_SCORE_COVERAGE = Z**2 / (1 + Z**2)


@given(arrays(np.int64, (2, 2), elements=st.integers(1, 10**6)))
def test_a_table_without_an_empty_cell(table):
    result = ctgpu.independence_test(table, **QUICK)
    odds = stats.contingency.odds_ratio(table, kind="sample")
    assert result.odds_ratio == pytest.approx((odds.statistic, *odds.confidence_interval()))
    groups = table[0, 0], table[0].sum(), table[1, 0], table[1].sum()
    risk = stats.contingency.relative_risk(*groups)
    assert result.risk_ratio.estimate == pytest.approx(risk.relative_risk)
    interval = confint_proportions_2indep(*groups, method="newcomb")
    difference = groups[0] / groups[1] - groups[2] / groups[3]
    assert result.risk_difference == pytest.approx((difference, *interval))


def test_an_empty_cell_leaves_one_end_of_a_ratio():
    result = ctgpu.independence_test([[12, 5], [0, 9]])
    low, _ = confint_proportions_2indep(12, 17, 0, 9, method="logit-adjusted", compare="odds-ratio")
    assert result.odds_ratio == pytest.approx((np.inf, low, np.inf))
    assert result.risk_ratio.high == np.inf and 1 < result.risk_ratio.low < 3
    swapped = ctgpu.independence_test([[0, 9], [12, 5]])
    assert swapped.risk_ratio == pytest.approx((0, 0, 1 / result.risk_ratio.low))


def test_a_risk_of_one_in_a_small_group_leaves_the_ratio_uncertain():
    ratio = ctgpu.independence_test([[3, 0], [50, 50]], **QUICK).risk_ratio
    # uniroot on Pearson's χ², with the likeliest risks from optimize, in R.
    assert ratio == pytest.approx((2, 0.862894, 2.476280), abs=1e-6)


def test_newcombes_difference():
    difference = risk_differences(np.array([[[27, 295 - 27], [52, 307 - 52]]]))
    assert difference[1:] == pytest.approx((-0.131621, -0.023991), abs=5e-7)


@pytest.mark.parametrize(
    "table",
    [[[36, 4], [16, 64]], [[27, 268], [52, 255]], [[1, 9], [2, 98]], [[2.5, 7.25], [4.5, 1.5]]],
)
def test_the_risk_ratio_has_the_score_interval_of_statsmodels(table):
    (a, b), (c, d) = table
    expected = confint_proportions_2indep(
        a, a + b, c, c + d, method="score", compare="ratio", correction=False
    )
    assert risk_ratios(np.array([table]))[1:] == pytest.approx(expected)


@pytest.mark.parametrize("first", [0.25, 1, 3, 10**12])
@pytest.mark.parametrize("second", [0.25, 1, 3, 10**12])
def test_the_risk_ratio_of_two_risks_of_one(first, second):
    # At either end one group's likeliest risk stays 1, which leaves Wilson's bound for the other.
    expected = (1, first / (first + Z**2), (second + Z**2) / second)
    ratio = risk_ratios(np.array([[[first, 0], [second, 0]]]))
    assert ratio == pytest.approx(expected, rel=1e-14, abs=0)


def test_the_risk_ratio_of_rare_events_in_huge_groups():
    # Poisson counts split binomially, so the ends are the odds of Wilson's, up to terms in 1 / n.
    shares = np.array(stats.binomtest(7, 10).proportion_ci(method="wilson"))
    ratio = risk_ratios(np.array([[[7, 10**12 - 7], [3, 10**12 - 3]]]))
    assert ratio[1:] == pytest.approx(shares / (1 - shares), rel=1e-10)


@pytest.mark.slow
def test_the_risk_ratio_excludes_one_where_pearsons_test_rejects():
    for cells in itertools.product([0, 1, 3, 8, 50], repeat=4):
        table = np.reshape(cells, (2, 2))
        if table.any(axis=0).all() and table.any(axis=1).all():
            _, low, high = risk_ratios(table[None])
            pearson = stats.chi2_contingency(table, correction=False).statistic
            assert (low <= 1 <= high) == (pearson <= Z**2), cells


@pytest.mark.slow
@pytest.mark.parametrize("effect", [odds_ratios, risk_ratios, risk_differences])
def test_extreme_counts_give_an_interval_around_the_estimate(effect):
    for cells in itertools.product([0, 1e-9, 0.3, 1, 10**12], repeat=4):
        table = np.reshape(cells, (2, 2))
        if table.any(axis=0).all() and table.any(axis=1).all():
            estimate, low, high = effect(table[None])
            assert low <= estimate <= high, cells


@pytest.mark.parametrize("table", [[[10**12, 1], [1, 10**12]], [[0.1, 0.2], [0.3, 0.1]]])
def test_a_single_stratum_has_woolfs_interval(table):
    expected = odds_ratios(np.array([table]))
    assert odds_ratios(np.array([table, np.zeros((2, 2))])) == pytest.approx(
        expected, rel=1e-12, abs=0
    )


def possible_tables(sizes):
    """The tables [table, 2, 2] and their log probabilities [first risk, second risk, table]."""
    cases = np.array(list(np.ndindex(sizes[0] + 1, sizes[1] + 1)))
    first, second = (stats.binom.logpmf(cases[:, i], sizes[i], RISKS[:, None]) for i in (0, 1))
    return np.stack([cases, sizes - cases], axis=-1), first[:, None] + second


def coverage_of(estimates, probabilities, truths):
    """For each pair of risks, the chance that no interval is given that misses the truth."""
    _, lows, highs = np.transpose(estimates)
    misses = (truths[..., None] < lows) | (truths[..., None] > highs)
    assert probabilities.sum(axis=-1) == pytest.approx(1)
    return 1 - (probabilities * misses).sum(axis=-1)


@pytest.mark.parametrize(
    ("effect", "truths", "least"),
    [
        (odds_ratios, ODDS[:, None] / ODDS, LEAST_COVERAGE),
        (risk_ratios, RISKS[:, None] / RISKS, LEAST_SCORE_COVERAGE),
        (risk_differences, RISKS[:, None] - RISKS, LEAST_SCORE_COVERAGE),
    ],
    ids=["odds ratio", "risk ratio", "risk difference"],
)
def test_exact_coverage(effect, truths, least):
    coverages = {}
    for sizes in itertools.product(SIZES, repeat=2):
        tables, log_probabilities = possible_tables(sizes)
        # A table with an empty column has no effects.
        has_effects = tables.any(axis=1).all(axis=1)
        estimates = np.where(has_effects, effect(np.moveaxis(tables, 0, -1)[None]), np.nan).T
        coverages[sizes] = coverage_of(estimates, np.exp(log_probabilities), truths)
    everywhere = np.array(list(coverages.values()))
    from_ten = np.min([coverage for sizes, coverage in coverages.items() if min(sizes) >= 10])
    print(f"mean {everywhere.mean():.3f}, least {everywhere.min():.3f}, from 10 {from_ten:.3f}")
    assert everywhere.mean() >= 0.95
    assert everywhere.min() >= least
    assert from_ten >= LEAST_COVERAGE


def test_exact_coverage_of_the_common_odds_ratio():
    matched = [((1, 1), 5), ((1, 1), 10), ((1, 1), 30), ((1, 3), 5), ((1, 10), 3)]
    coverages = []
    for sizes, count in [*matched, ((3, 3), 3), ((5, 5), 2), ((3, 30), 2), ((10, 10), 2)]:
        tables, log_probabilities = possible_tables(sizes)
        # The order of the strata does not matter, so a study is a multiset of tables.
        studies = np.array(list(itertools.combinations_with_replacement(range(len(tables)), count)))
        repeats = np.array([np.bincount(study, minlength=len(tables)) for study in studies])
        log_orders = special.gammaln(count + 1) - special.gammaln(repeats + 1).sum(axis=1)
        probabilities = np.exp(log_orders + log_probabilities @ repeats.T)
        estimates = odds_ratios(np.moveaxis(tables[studies], 0, -1)).T
        coverages.append(coverage_of(estimates, probabilities, ODDS[:, None] / ODDS))
    print(f"mean {np.mean(coverages):.3f}, least {np.min(coverages):.3f}")
    assert np.mean(coverages) >= 0.95
    assert np.min(coverages) >= LEAST_COVERAGE


@given(arrays(np.int64, (4, 2, 2), elements=st.integers(1, 50)))
def test_the_common_odds_ratio(strata):
    result = ctgpu.independence_test(strata, stratified=True, **QUICK)
    peer = StratifiedTable(list(strata))
    expected = (peer.oddsratio_pooled, *peer.oddsratio_pooled_confint())
    assert result.odds_ratio == pytest.approx(expected)
    assert result.risk_ratio is None


def test_the_forest_plot_has_the_interval_of_r():
    result = ctgpu.independence_test(np.reshape(BERKELEY, (6, 2, 2)), stratified=True, **QUICK)
    # mantelhaen.test(UCBAdmissions, correct=FALSE) in R 4.2.2.
    assert result.odds_ratio == pytest.approx((0.9046968283, 0.7719073618, 1.0603297644))
    *_, common = result.plot()[1].collections[0].get_segments()
    assert tuple(common[:, 0]) == result.odds_ratio[1:]


@pytest.mark.parametrize("tables", [np.ones((2, 3)), np.ones((3, 2, 3)), [[3, 0], [4, 0]]])
def test_other_tables_have_no_such_effects(tables):
    result = ctgpu.independence_test(tables, **QUICK)
    assert result.odds_ratio is result.risk_ratio is result.risk_difference is None
