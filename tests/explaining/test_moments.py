"""The approximations that settle the plain cases of `explain`, against permutation."""

import numpy as np
import pytest
from support import SDS

import ctgpu
from ctgpu._counting.stratum_margins import measure_margins
from ctgpu._tables.codes import Codes
from ctgpu.integrations._explaining import evidence, moments

LEVEL, DRAWS = 0.05 / 3, 4999
EVEN, RARE, TWO_RARE = [0.25] * 4, [0.8, 0.17, 0.02, 0.01], [0.49, 0.49, 0.015, 0.005]


def bracket(test, x, y, z, ordered):
    codes, levels = Codes(np.array([x, y, z], np.int16)), np.array([4, 4, z.max() + 1])

    def measure(_, margins, __):
        if test == "cmh":
            return moments.bracket_of_cmh(margins)
        return moments.bracket_of_cumulative(margins, np.array([[True, ordered == "both"]]))

    return measure_margins(codes, levels, np.array([[0, 1]]), np.array([[2]]), measure, None)[0][1]


def brackets_and_pvalues(test, ordered, shares, strata):
    """Of simulated links from none to plain, within strata that shift both columns."""
    rng, brackets, counts = np.random.default_rng(0), [], np.zeros((60, strata, 4, 4), int)
    for table, link in zip(counts, np.linspace(0, 0.25, len(counts)), strict=True):
        z = rng.integers(0, strata, 500)
        x, y = np.where(rng.random((2, 500)) < 0.3, z % 2, rng.choice(4, (2, 500), p=shares))
        y = np.where(rng.random(500) < link, x, y)
        np.add.at(table, (z, x, y), 1)
        brackets.append(bracket(test, x, y, z, ordered))
    options = {"tests": test, "ordered": ordered, "n_resamples": DRAWS}
    pvalues = ctgpu.independence_test(counts, stratified=True, **options)[test].pvalue
    return *np.array(brackets)[..., 0].T, pvalues


TESTS = [("cmh", "both"), ("cumulative", "both"), ("cumulative", "rows")]


@pytest.mark.slow
@pytest.mark.parametrize(("test", "ordered"), TESTS)
@pytest.mark.parametrize(
    ("shares", "strata"), [(EVEN, 5), (EVEN, 150), (RARE, 5), (RARE, 150), (TWO_RARE, 200)]
)
def test_a_plain_case_lies_on_the_side_that_permutation_gives(test, ordered, shares, strata):
    low, high, pvalues = brackets_and_pvalues(test, ordered, shares, strata)
    error = SDS * np.sqrt(LEVEL / DRAWS)
    is_below = evidence._PLAINLY_BELOW * high <= LEVEL
    is_above = low >= evidence._PLAINLY_ABOVE * LEVEL
    assert (pvalues[is_below] <= LEVEL + error).all() and (pvalues[is_above] >= LEVEL - error).all()
    assert np.mean(is_below | is_above) > (0.8 if shares is EVEN else 0.1)


def test_a_huge_table_is_left_in_doubt():
    x, y = np.random.default_rng(0).integers(0, 60, (2, 5000))
    codes, pairs = Codes(np.array([x, y, x % 2], np.int16)), np.array([[0, 1]])

    def measure(_, margins, __):
        return moments.bracket_of_cumulative(margins, np.ones((1, 2), bool))

    ((_, found),) = measure_margins(
        codes, np.array([60, 60, 2]), pairs, np.array([[2]]), measure, None
    )
    assert (found.low[0], found.high[0]) == (0, 1)
