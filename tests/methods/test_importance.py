"""Far tails by importance sampling: against exact ones, under the null, and on every device."""

from dataclasses import replace

import jax
import numpy as np
import oracle
import pytest
from scipy import stats
from support import FALSE_ALARM, SDS, as_batch, assert_frequencies, assert_same

import ctgpu
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods import stopping
from ctgpu._methods.forecast import late_cost
from ctgpu._methods.importance import driver, proposals
from ctgpu._methods.importance.driver import laid_out, weight_sums
from ctgpu._methods.importance.proposals import importance_draws
from ctgpu._settings import Settings
from ctgpu._support.streams import seed_key, substream

pytestmark = pytest.mark.usefixtures("without_bounds")

TESTS = ("usp", "chi2", "g")
EVEN = np.array([[20, 5, 5], [5, 20, 5], [5, 5, 20]])
RARE = np.array([[340, 20, 1], [18, 12, 2], [2, 2, 3]])
WIDE = np.array([[40, 30, 22, 20, 9, 8], [10, 18, 25, 31, 35, 36]])
LARGE_N = np.array([[251_500, 248_500], [248_500, 251_500]])
RARE_IN_MILLIONS = np.array([[10**6, 1, 0], [1000, 2, 1]])


def all_draws(table):
    """The plain draws, and the weighed ones beside the observed table."""
    return 8191 + importance_draws(*table.shape) - 1


def far_tails(tables, resolution=1e-13, tests=TESTS):
    return ctgpu.independence_test(
        tables, tests=tests, method="resample", n_resamples="auto", resolution=resolution
    )


def keys(count):
    return substream(seed_key(0), np.arange(count))


def mean_weights(table, copies, slack):
    """Of the draws whose χ² is within `slack` of the table's, or above it."""
    spec = KernelSpec("both", int(table.sum()), proposals.MOST_CELLS, ("chi2",))
    counts, slacks = np.array([table] * copies), np.full((copies, 1), slack)
    draws = int(importance_draws(*table.shape))
    sums = weight_sums(spec, counts, keys(copies), slacks, 1e-9, draws, jax.devices("cpu")[0])
    return sums[:, 0, 0] / draws


@pytest.mark.parametrize("table", [EVEN, RARE, WIDE, LARGE_N, RARE_IN_MILLIONS])
@pytest.mark.slow
def test_estimates_centre_on_the_exact_pvalue_and_know_their_error(table):
    copies, exact = 64, ctgpu.independence_test(table, tests=TESTS, method="exact")
    for name, result in far_tails([table] * copies).items():
        assert (result.n_resamples == all_draws(table)).all() and not result.at_floor.any()
        error, claimed = result.pvalue - exact[name].pvalue, np.sqrt(np.mean(result.stderr**2))
        # The observed table's weight is a bias, which `stderr` includes once.
        assert -SDS / np.sqrt(copies) < error.mean() / claimed < 1 + SDS / np.sqrt(copies), name
        assert np.sum(error**2) / claimed**2 < stats.chi2.isf(FALSE_ALARM, copies), name
        assert claimed < exact[name].pvalue / 2, name


@pytest.mark.parametrize("test", ["fisher", "chi2_yates", "freeman_tukey", "t3", "cmh"])
@pytest.mark.slow
def test_other_sums_over_cells(test):
    for table in (EVEN, np.array([[30, 5], [6, 28]])):
        exact = ctgpu.independence_test(table, tests=test, method="exact")[test].pvalue
        result = far_tails(table, tests=test)[test]
        assert result.n_resamples == all_draws(table)
        assert abs(result.pvalue - exact) < SDS * result.stderr < SDS * exact / 2


@pytest.mark.slow
@pytest.mark.parametrize("table", [EVEN, RARE, WIDE, LARGE_N, 30 + 20 * np.eye(5, dtype=int)])
def test_the_weights_of_all_tables_average_one(table):
    means = mean_weights(table, 256, np.inf)
    # The observed table weighs next to nothing.
    expected = 1 - 1 / importance_draws(*table.shape)
    assert abs(means.mean() - expected) < SDS * means.std() / np.sqrt(len(means))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.6, 0.05], ids=["as released", "far too narrow"])
@pytest.mark.parametrize("margins", [([3000, 3], [2995, 6, 2]), ([4, 4, 4], [4, 4, 4])])
def test_the_level_holds_with_any_proposal(margins, scale, monkeypatch):
    """Every table with these margins is tested, and weighted by its null probability."""
    monkeypatch.setattr(proposals, "_LOGISTIC_SCALE", scale)
    if sum(margins[0]) < 100:
        tables = np.array(list(oracle.all_tables(*map(np.array, margins))))
    else:
        rare = [(a, b) for a in range(4) for b in range(3) if a + b <= 3]
        tables = np.array([[[2992 + a + b, 6 - a, 2 - b], [3 - a - b, a, b]] for a, b in rare])
    chances, copies = stats.random_table(*margins).pmf(tables), 64
    assert chances.sum() == pytest.approx(1)
    pvalues = np.array([mean_weights(table, copies, 1e-9) for table in tables])
    for level in np.logspace(-10, -1, 73):
        # The least that each table's chance of rejection can be, given its copies.
        rejected = (pvalues <= level).sum(axis=1)
        least = np.nan_to_num(stats.beta.ppf(FALSE_ALARM, rejected, copies - rejected + 1))
        assert chances @ least <= level


def test_the_level_holds_where_plain_draws_hand_over(tune):
    tune(draws_before_importance=255)
    tune(enough_exceedances=10)
    null = stats.random_table([90, 50, 10], [80, 45, 25], seed=1).rvs(30_000)
    result = far_tails(null, tests="chi2")["chi2"]
    assert np.count_nonzero(result.n_resamples == 255 + importance_draws(3, 3) - 1) > 1000
    for level in (0.1, 0.03, 0.01, 0.003, 0.001, 1e-4, 1e-5):
        assert np.sum(result.pvalue <= level) <= stats.binom.isf(FALSE_ALARM, len(null), level)


@pytest.mark.parametrize("resolution", [1e-12, 1e-16], ids=["importance", "splitting"])
def test_a_pvalue_that_plain_draws_cap_has_their_error(resolution, tune):
    """The exact p-value is a little above the smallest at which plain draws stop."""
    tune(draws_before_splitting=8191)
    table = [[94, 16], [12, 10]]
    options = {"tests": "g", "n_resamples": "auto", "resolution": resolution, "share_draws": False}
    found = ctgpu.independence_test([table] * 200, method="resample", **options)["g"]
    exact = stats.hypergeom.pmf([0, *range(10, 23)], 132, 22, 26).sum()
    handed_over = found.n_resamples > 8191
    cap = found.pvalue[handed_over].max()
    is_capped = handed_over & (found.pvalue == cap)
    assert is_capped.sum() > 1 and cap < exact
    assert found.stderr[is_capped].min() > np.sqrt(cap / 8191) / 2
    assert (exact - cap < SDS * found.stderr[is_capped]).all()


def test_a_null_table_is_still_a_null_table_once_it_is_laid_out():
    """Without the shuffle of tied levels, the layout would favour some of these tables."""
    law, count = stats.random_table([2, 2, 2], [2, 2, 2], seed=0), 5000
    outcomes = np.array(list(oracle.all_tables(np.full(3, 2), np.full(3, 2))))
    tables = laid_out(law.rvs(count), keys(count))
    assert_frequencies(
        (tables[:, None] == outcomes).all(axis=(2, 3)).sum(axis=0), law.pmf(outcomes)
    )


@pytest.mark.parametrize(
    "table", [np.diag([2000, 3, 3]), np.diag([10**9] * 3), 200 * np.eye(5, dtype=int) + 1]
)
@pytest.mark.slow
def test_an_overwhelming_table_reaches_the_floor(table):
    for result in far_tails(table, 1e-12).values():
        assert (
            result.at_floor and result.pvalue == 2.0**-40 and result.n_resamples == all_draws(table)
        )


@pytest.mark.slow
def test_results_depend_on_no_task_level_order_other_test_or_device(
    monkeypatch, as_accelerator, tune
):
    def figures(tables, tests=TESTS):
        frame = far_tails(tables, tests=tests).to_polars().filter(test="chi2")
        return frame["pvalue", "stderr", "n_resamples"]

    tables = [EVEN, RARE, WIDE, EVEN + np.eye(3, k=1, dtype=int), 40 + 25 * np.eye(5, dtype=int)]
    expected, with_large_n = figures(tables), figures([LARGE_N, RARE])
    assert expected["n_resamples"].to_list() == list(map(all_draws, tables))
    assert_same(figures([np.roll(table, 1, axis=0)[:, ::-1].T for table in tables]), expected)
    assert_same(figures(tables, "chi2"), expected)
    tune(task_seconds=(1e-5, 1e-5))
    assert_same(figures(tables), expected)
    as_accelerator()
    tune(task_seconds=(1, 1))
    monkeypatch.setattr(driver, "_BLOCKS_PER_CALL", 100)
    assert_same(figures(tables), expected)
    assert_same(figures([LARGE_N, RARE]), with_large_n)


@pytest.mark.parametrize(
    ("table", "halvings", "expected"),
    [
        (RARE, 44, True),
        (RARE, 45, False),
        (np.full((5, 5), 8), 40, True),
        (np.full((5, 5), 7), 40, False),
        (np.full((2, 17), 300), 133, True),
        (np.full((2, 2), 10**6), 134, False),
        (np.full((5, 6), 10**6), 20, False),
    ],
)
def test_the_rule_for_margins_and_floors(table, halvings, expected):
    settings, tables = Settings(tests=("usp", "bp"), seed=0), as_batch([table])
    assert proposals.suit_importance(tables, settings, 2.0**-halvings).tolist() == [
        [expected, False]
    ]
    assert not proposals.suit_importance(
        tables, replace(settings, stratified=True), 2.0**-halvings
    ).any()


def test_each_test_of_a_batch_takes_its_way():
    results = far_tails([EVEN, 2 + 12 * np.eye(6, dtype=int)], 1e-7, ("chi2", "neyman"))
    assert (results["chi2"].n_resamples == all_draws(EVEN)).tolist() == [True, False]
    assert results["neyman"].n_resamples[0] > 32_767


@pytest.mark.parametrize(("needed", "draws"), [(2000, 2047), (2700, 2815), (90_000, 91_903)])
def test_plain_draws_that_suffice_end_soon_after(needed, draws):
    assert far_tails(EVEN, 1 / needed)["chi2"].n_resamples == draws


def test_rounds_join_up_and_their_stopping_pvalues_fall():
    rules = stopping.StoppingRules(Settings(tests=TESTS, adjust="bh", seed=0), 10**6)
    ends = [0]
    for _ in range(20):
        ends.append(rules.round_end(ends[-1]))
        assert rules.round_end(ends[-1] - 1) == ends[-1]
    assert ends[5:10] == [2047, 3071, 4095, 6143, 8191]
    assert [rules.round_length(end) for end in ends[2:]] == np.diff(ends[1:]).tolist()
    draws = np.array(ends[1:])
    assert (np.diff((1 + rules.enough(draws)) / (1 + draws)) < 0).all()


def test_late_work_costs_far_less_where_the_margins_suit_importance():
    rules = stopping.StoppingRules(Settings(tests=TESTS[:2], adjust="bh", seed=0), 4 * 10**7)
    tables = as_batch([RARE, np.eye(4, dtype=int)])
    weighed, split = (sum(late_cost(tables, np.array([one]), rules, 1)) for one in (0, 1))
    assert 0 < 10 * weighed < split
