"""The results of the papers."""

import numpy as np
import published
import pytest
import recomputed
from published import TABLES
from support import SDS, assert_near_tail

import ctgpu
from ctgpu._statistics.names import lookup
from ctgpu._statistics.view import HostView

pytestmark = pytest.mark.slow

DRAWS = 200_000


def quantities(table):
    view = HostView(np.array(table)[..., None])
    tests = set(recomputed.QUANTITIES) - {"d_hat", "mou"}
    return ctgpu.effect_sizes(table) | {name: lookup(name).evaluate(view)[0] for name in tests}


def assert_rounds_to(found, printed):
    assert found == pytest.approx(printed, abs=0.5 * 10 ** -len(str(printed).partition(".")[2]))


@pytest.mark.parametrize("name", TABLES)
def test_statistics(name):
    found = quantities(TABLES[name])
    expected = dict(zip(recomputed.QUANTITIES, recomputed.VALUES[name], strict=True))
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-9, abs=0)
    for key, printed in published.STATISTICS.get(name, {}).items():
        assert_rounds_to(found[key], printed)
    for test, printed in published.ASYMPTOTIC_PVALUES.get(name, {}).items():
        assert_rounds_to(
            ctgpu.independence_test(TABLES[name], tests=test, method="asymptotic")[test].pvalue,
            printed,
        )


@pytest.mark.parametrize(("name", "fixed"), recomputed.TAILS)
def test_pvalues(name, fixed):
    tails = recomputed.TAILS[name, fixed]
    found = ctgpu.independence_test(
        TABLES[name], tests=list(tails), fixed=fixed, method="resample", n_resamples=DRAWS
    )
    for test, tail in tails.items():
        assert_near_tail(found[test].pvalue, tail, DRAWS, recomputed.DRAWS)
        if test in published.USP_PVALUES.get(name, {}):
            assert_near_tail(published.USP_PVALUES[name][test], found[test].pvalue, 999, DRAWS)
    if name in published.TYGERT:
        for test, printed in zip(published.TYGERT_TESTS, published.TYGERT[name], strict=True):
            # His figures have three digits.
            assert found[test].pvalue == pytest.approx(
                printed, abs=SDS * found[test].stderr + 0.0005
            )


def test_tea_tasting():
    found = ctgpu.independence_test(TABLES["tea_tasting"], tests="all", alternative="greater")
    assert [outcome.pvalue for outcome in found.values()] == pytest.approx(
        [17 / 70] * 17, rel=1e-13
    )


@pytest.mark.parametrize(("test", "place"), [("chi2", 1), ("partitioned_chi2", 2)])
def test_robson(test, place):
    tables = [[row, np.subtract([4, 2, 3], row)] for row in published.ROBSON]
    chances, values = (
        np.array([fields[i] for fields in published.ROBSON.values()]) for i in (0, place)
    )
    found = ctgpu.independence_test(tables, tests=(test, "fisher"))
    assert found[test].statistic == pytest.approx(values, rel=1e-13)
    assert found[test].pvalue * 630 == pytest.approx(
        [chances[values >= v].sum() for v in values], rel=1e-13
    )
    assert np.exp(-found["fisher"].statistic) * 630 == pytest.approx(chances, rel=1e-13)
    null = ctgpu.null_distribution(tables[0], test)
    assert null.values == pytest.approx(np.unique(values), rel=1e-13)
    assert null.probabilities * 630 == pytest.approx(
        [chances[values == v].sum() for v in np.unique(values)]
    )


@pytest.mark.parametrize("n", published.SULEWSKI_CRITICAL_VALUES)
def test_sulewski_critical_values(n):
    printed = published.SULEWSKI_CRITICAL_VALUES[n]
    found = ctgpu.critical_values(
        np.full((2, 3), 1 / 6), n, tests=list(printed), exclude_empty=True, n_simulations=400_000
    )
    assert {test: found[test].critical_value for test in printed} == pytest.approx(
        printed, rel=0.03
    )


@pytest.mark.parametrize("scenario", published.SULEWSKI)
def test_sulewski_powers(scenario):
    pattern, n, mou, printed = published.SULEWSKI[scenario]
    cells = published.sulewski_cells(pattern)
    assert_rounds_to(ctgpu.effect_sizes(np.round(cells * 36_000))["mou"], mou)
    found = ctgpu.power(
        cells,
        n,
        tests=published.SULEWSKI_TESTS,
        null=np.full(cells.shape, 1 / cells.size),
        exclude_empty=True,
        n_simulations=200_000,
    )
    assert [estimate.power for estimate in found.values()] == pytest.approx(printed, abs=0.03)


def test_usp_sparse_power():
    found = ctgpu.power(
        published.sparse_cells(0.06), 100, tests=published.USP_TESTS, n_simulations=40_000
    )
    assert [estimate.power for estimate in found.values()] == pytest.approx(
        published.SPARSE_POWER, abs=0.02
    )


def test_usp_eye_colour_power():
    found = ctgpu.power(
        np.divide(TABLES["eye_colour"], 167), 167, tests=published.USP_TESTS, n_simulations=4000
    )
    assert_near_tail(
        np.array([estimate.power for estimate in found.values()]),
        published.EYE_COLOUR_POWER,
        4000,
        1000,
    )
