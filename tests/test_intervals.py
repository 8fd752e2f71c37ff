"""Effects in 2×2 tables, against SciPy, statsmodels and R."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from statsmodels.stats.contingency_tables import StratifiedTable
from statsmodels.stats.proportion import confint_proportions_2indep
from support import FALSE_ALARM

import ctgpu
from ctgpu._statistics.intervals import odds_ratio_of, risk_difference_of, risk_ratio_of

QUICK = {"tests": "chi2", "method": "asymptotic"}
# Admissions to Berkeley, from Bickel, Hammel and O'Connell (1975).
BERKELEY = [512, 313, 89, 19, 353, 207, 17, 8, 120, 205, 202, 391]
BERKELEY += [138, 279, 131, 244, 53, 138, 94, 299, 22, 351, 24, 317]


@given(arrays(np.int64, (2, 2), elements=st.integers(1, 10**6)))
def test_a_table_without_an_empty_cell(table):
    result = ctgpu.independence_test(table, **QUICK)
    odds = stats.contingency.odds_ratio(table, kind="sample")
    assert result.odds_ratio == pytest.approx((odds.statistic, *odds.confidence_interval()))
    groups = table[0, 0], table[0].sum(), table[1, 0], table[1].sum()
    risk = stats.contingency.relative_risk(*groups)
    assert result.risk_ratio == pytest.approx((risk.relative_risk, *risk.confidence_interval()))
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


@pytest.mark.parametrize(
    ("effect", "truth"),
    [(odds_ratio_of, 0.3 / 0.7 / (0.05 / 0.95)), (risk_ratio_of, 6), (risk_difference_of, 0.25)],
)
def test_intervals_cover_the_truth_where_empty_cells_are_common(effect, truth):
    cases = np.random.default_rng(0).binomial(30, [0.3, 0.05], (2000, 2))
    found = [effect(np.column_stack([own, 30 - own])) for own in cases if own.any()]
    misses = sum(not one.low <= truth <= one.high for one in found)
    assert misses <= stats.binom.isf(FALSE_ALARM, len(found), 0.05)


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


@pytest.mark.parametrize("tables", [np.ones((2, 3)), np.ones((3, 2, 2)), [[3, 0], [4, 0]]])
def test_other_tables_have_no_such_effects(tables):
    result = ctgpu.independence_test(tables, **QUICK)
    assert result.odds_ratio is result.risk_ratio is result.risk_difference is None
