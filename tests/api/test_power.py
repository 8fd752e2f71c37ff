"""Power studies against exact sums."""

from itertools import product

import numpy as np
import oracle
import published
import pytest
from scipy import stats
from support import SDS, assert_near_tail

import ctgpu

CELLS = np.array([[0.4, 0.1], [0.15, 0.35]])
UNIFORM = np.full((2, 2), 0.25)


@pytest.mark.parametrize("exclude_empty", [False, True])
@pytest.mark.slow
def test_power_is_the_chance_of_the_rejected_tables(exclude_empty):
    tables = np.array([o for o in product(range(exclude_empty, 15), repeat=4) if sum(o) == 14])
    chances = stats.multinomial.pmf(tables, 14, CELLS.ravel())
    rejected = [stats.fisher_exact(table.reshape(2, 2)).pvalue <= 0.1 for table in tables]
    found = ctgpu.power(CELLS, 14, tests="fisher", alpha=0.1, exclude_empty=exclude_empty)["fisher"]
    assert_near_tail(found.power, chances[rejected].sum() / chances.sum(), 10_000)
    assert found.stderr == pytest.approx(np.sqrt(found.power * (1 - found.power) / 10_000))


def test_a_sample_size_gives_the_same_power_alone_or_among_others():
    several = ctgpu.power(CELLS, [10, 30], n_simulations=500)["usp"]
    assert several.power.shape == (2,)
    assert several.power[1] == ctgpu.power(CELLS, 30, n_simulations=500)["usp"].power


def test_asymptotic_tests_miss_their_level_with_rare_levels_and_exact_ones_do_not():
    cells, margin = published.rare_level_cells(1.5, 10_000), SDS * np.sqrt(0.05 * 0.95 / 10_000)
    assert ctgpu.power(cells, 10_000, tests="g", method="asymptotic")["g"].power > 0.05 + margin
    assert ctgpu.power(cells, 10_000, tests="g")["g"].power < 0.05 + margin


def test_critical_values_and_their_errors_follow_the_limit():
    found = ctgpu.critical_values(UNIFORM, 30_000, tests="chi2")["chi2"]
    limit = stats.chi2(1).isf(0.05)
    error = np.sqrt(0.05 * 0.95 / 100_000) / stats.chi2(1).pdf(limit)
    assert found.critical_value == pytest.approx(limit, abs=SDS * error)
    # The error is read off the gaps between 138 order statistics.
    assert found.stderr == pytest.approx(error, rel=SDS / np.sqrt(138))


def test_a_table_that_ties_with_the_critical_value_is_not_rejected():
    tables = np.array([o for o in product(range(7), repeat=4) if sum(o) == 6])
    values = np.array([oracle.statistics(table.reshape(2, 2))["chi2"] for table in tables])
    cutoff = ctgpu.critical_values(UNIFORM, 6, tests="chi2", alpha=0.15)["chi2"].critical_value
    found = ctgpu.power(CELLS, 6, tests="chi2", alpha=0.15, null=UNIFORM, n_simulations=100_000)[
        "chi2"
    ]
    assert_near_tail(
        found.power,
        stats.multinomial.pmf(tables, 6, CELLS.ravel())[values > cutoff + 1e-9].sum(),
        100_000,
    )


def test_sample_sizes_may_be_any_iterable():
    def study(n):
        return ctgpu.power(CELLS, n, n_simulations=200)["chi2"].power

    expected = study([20, 40]).tolist()
    assert study(iter([20, 40])).tolist() == study(np.array([20, 40])).tolist() == expected
    assert study(np.array(20)) == expected[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"probabilities": [[1, 2], [3, 4]]}, "add up to 1, got 10; divide"),
        ({"probabilities": [0.5, 0.5]}, "got shape"),
        ({"probabilities": [[1.5, -0.5], [0, 0]]}, "negative"),
        ({"probabilities": np.ma.masked_equal([[0.1, 0.2], [0.3, 0.4]], 0.1)}, "missing"),
        ({"alpha": 0.0005, "method": "resample", "n_simulations": 10}, "no p-value can reach"),
        ({"n": 2.5}, "n must be a positive integer"),
        ({"n_simulations": 0}, "n_simulations must be"),
        ({"null": np.full((2, 3), 1 / 6)}, "shape of probabilities"),
        ({"null": UNIFORM, "method": "exact"}, "leave out"),
        ({"n": 3, "exclude_empty": True}, "raise n"),
    ],
)
def test_bad_studies_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ctgpu.power(**{"probabilities": CELLS, "n": 20} | arguments)
