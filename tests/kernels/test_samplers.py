"""Drawn tables against their exact probabilities."""

import math
from collections import Counter
from fractions import Fraction
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import stats
from support import SDS, assert_frequencies

from ctgpu._engine.compiling import kernel_settings
from ctgpu._kernels import laws
from ctgpu._methods.resampling import cellwise
from ctgpu._methods.resampling.running import multinomial_tables, null_tables
from ctgpu._support.numerics import SMALL_N
from ctgpu._support.streams import seed_key
from ctgpu._tables.tables import Tables

# `tests/engine/test_numpy.py` shows that NumPy draws the very same tables.
pytestmark = pytest.mark.usefixtures("in_kernels")

DRAWS = 200_000
SMALL_TABLES = [
    [[2, 1, 1], [2, 1, 2]],
    [[1, 0, 0], [0, 1, 1], [1, 2, 30]],
    [[3, 1, 0, 2, 1, 1], [0, 1, 1, 20, 1, 0]],
]


def draw(table, fixed="both", draws=DRAWS):
    """Return null tables [draw, row, column]."""
    drawn = null_tables(
        Tables.from_array(np.array([table])), fixed, seed_key(1), range(draws), "cpu"
    )
    return drawn.T.reshape(draws, *np.shape(table)).astype(np.int64)


def series_of(law):
    return partial(laws.by_series, law, [1 / expected for expected in law.expected])


def assert_tables_fit(drawn, outcomes, probabilities):
    seen = Counter(map(bytes, drawn.reshape(len(drawn), -1).astype(np.int64)))
    found = [seen.pop(np.asarray(outcome, np.int64).tobytes(), 0) for outcome in outcomes]
    assert not seen
    assert_frequencies(found, probabilities)


def assert_permutation_law(drawn, table):
    outcomes = oracle.all_tables(np.sum(table, axis=1), np.sum(table, axis=0))
    assert_tables_fit(drawn, outcomes, [float(oracle.probability(o)) for o in outcomes])


def assert_counts_fit(drawn, law):
    low = max(law.mean() - 12 * law.std() - 12, law.support()[0])
    high = law.mean() + 12 * law.std() + 12
    values = np.arange(int(low), int(min(high, law.support()[1])) + 1)
    # SciPy's log-probabilities lose a constant at large n, which normalising removes.
    pmf = np.exp(law.logpmf(values))
    found = np.bincount(drawn - values[0], minlength=len(values))
    if law.std() < 1000:
        assert_frequencies(found, pmf / pmf.sum())
    # Wide bins see a shift or a skew that thousands of single values would hide.
    edges = np.unique(np.searchsorted(pmf.cumsum() / pmf.sum(), np.arange(40) / 40))
    if len(edges) > 1:
        assert_frequencies(np.add.reduceat(found, edges), np.add.reduceat(pmf, edges) / pmf.sum())


@pytest.mark.parametrize("sampler", ["cellwise", "urn"])
@pytest.mark.parametrize("table", SMALL_TABLES)
def test_permutation_tables_have_their_exact_probabilities(table, sampler, force_sampler):
    force_sampler(sampler)
    assert_permutation_law(draw(table), table)


@pytest.mark.parametrize(
    ("row", "column", "n"),
    [
        (1152, 1151, 2303),  # variance just below and just above the switch to rejection
        (1153, 1153, 2306),
        (170, 29_000, 30_000),
        (9000, 9000, SMALL_N),
        (9000, 9000, SMALL_N + 1),
        (300, 300, SMALL_N + 1),
        (143_000, 10**6, 10**9),
        (146_000, 10**6, 10**9),
        (3, 4 * 10**8, 10**9),
        (10**9 - 40, 10**9 - 10**8, 10**9),
        (5 * 10**8, 3 * 10**8, 10**9),
    ],
)
@pytest.mark.slow
def test_single_cells_are_hypergeometric(row, column, n):
    corner = min(row, column)
    drawn = draw([[corner, row - corner], [column - corner, n - row - column + corner]])
    assert_counts_fit(drawn[:, 0, 0], stats.hypergeom(n, row, column))


@pytest.mark.parametrize("fixed", ["both", "rows", "total", "none"])
@pytest.mark.parametrize("rare", [1, 10**7, 4 * 10**11])
@pytest.mark.slow
def test_draws_stay_sound_at_the_largest_n(fixed, rare):
    n = 10**12
    drawn = draw([[0, rare], [rare, n - 2 * rare]], fixed, 20_000)
    assert drawn.min() >= 0
    # No design has more variance than the Poisson law's.
    expected = stats.contingency.expected_freq(np.array([[0, rare], [rare, n - 2 * rare]], float))
    assert np.all(abs(drawn.mean(axis=0) - expected) <= SDS * np.sqrt(expected / 20_000) + 1e-3)


def test_later_cells_keep_their_law_when_draws_fall_on_both_sides_of_the_switch():
    table = np.array([[300, 380, 400], [390, 410, 500], [420, 700, 720]])
    drawn = draw(table)
    for i, j in product(range(3), repeat=2):
        assert_counts_fit(
            drawn[:, i, j], stats.hypergeom(table.sum(), table[i].sum(), table[:, j].sum())
        )


@pytest.mark.parametrize("fixed", ["rows", "total", "none"])
@pytest.mark.slow
def test_other_designs_have_their_exact_probabilities(fixed):
    table = np.array([[2, 0], [1, 2]])
    drawn = draw(table, fixed)
    if fixed == "none":
        for cell, mean in zip(
            drawn.reshape(-1, 4).T, stats.contingency.expected_freq(table).ravel(), strict=True
        ):
            assert_counts_fit(cell, stats.poisson(mean))
        assert_counts_fit(drawn.sum(axis=(1, 2)), stats.poisson(5))
        return
    outcomes = [np.reshape(o, (2, 2)) for o in product(range(6), repeat=4) if sum(o) == 5]
    outcomes = [o for o in outcomes if fixed == "total" or o[0].sum() == 2]
    assert_tables_fit(
        drawn, outcomes, [oracle.design_probability(o, table, fixed) for o in outcomes]
    )


@pytest.mark.parametrize(
    ("n", "p"),
    [(575, 0.5), (577, 0.5), (30_000, 0.999), (10**9, 1e-8), (10**9, 1.5e-7), (10**9, 0.3)],
)
@pytest.mark.slow
def test_single_cells_are_binomial(n, p):
    weights = np.array([[p, 0], [0, 1 - p]])
    drawn = multinomial_tables(weights, n, seed_key(3), range(DRAWS), jax.devices("cpu")[0]).astype(
        int
    )
    assert not drawn[0, 1].any() and not drawn[1, 0].any()
    assert_counts_fit(drawn[0, 0], stats.binom(n, p))


@pytest.mark.parametrize("mean", [143, 145, 8000, 10**8])
@pytest.mark.slow
def test_single_cells_are_poisson(mean):
    assert_counts_fit(draw(np.full((2, 2), mean), "none")[:, 0, 0], stats.poisson(mean))


def exact_masses(row, column, n, values):
    ways = (math.comb(row, k) * math.comb(n - row, column - k) for k in values.tolist())
    return np.array([Fraction(count, math.comb(n, column)) for count in ways], float)


@pytest.mark.parametrize("mass", [laws.by_look_up, laws.by_saddle_point])
def test_masses_match_integer_arithmetic(mass):
    margins, values = (9000, 2000, 30_000), np.arange(420, 781, 30)
    with kernel_settings():
        found = mass(laws.hypergeometric(*jnp.array(margins, float)), jnp.array(values, float))
    # Nine log-factorials of up to 3e5 each carry a rounding error of 3e-11. A uniform number
    # cannot tell probabilities apart below 2⁻⁵³.
    np.testing.assert_allclose(found, exact_masses(*margins, values), rtol=5e-10, atol=2**-53)


@pytest.mark.slow
@pytest.mark.parametrize(
    "margins", [(9000, 2000, 30_000), (2000, 2400, 28_000), (1153, 1153, 2306)]
)
def test_the_series_is_proportional_to_the_mass(margins):
    with kernel_settings():
        law = laws.hypergeometric(*jnp.array(margins, float))
        assert law.variance >= laws.WIDE_VARIANCE
        reach = int(laws.CENTRAL_SDS * law.variance**0.5)
        values = int(law.mean) + np.arange(-reach, reach + 1)
        found = np.exp(series_of(law)(jnp.array(values, float)))
    # In all, less than the 2⁻³² that the sampler's uniform numbers can tell.
    assert np.abs(found / found.sum() - exact_masses(*margins, values)).sum() < 2**-32


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "parameters"),
    [
        *((laws.poisson, [mean]) for mean in (144, 144.2, 144.5, 144.8, 1e6, 1e10)),
        *((laws.poisson, [mean]) for mean in np.geomspace(150, 10**5, 12)),
        (laws.binomial, [576, 1, 1]),
        (laws.binomial, [10**5, 99_855, 145]),
        (laws.hypergeometric, [1153, 1153, 2306]),
        (laws.hypergeometric, [12_200, 12_200, 10**6]),
        (laws.hypergeometric, [2000, 2400, 28_000]),
    ],
)
def test_the_rejection_envelope_covers_the_law(law, parameters):
    z, slope = cellwise.proposal(np.linspace(-1, 1, 400_001)[1:-1])
    with kernel_settings():
        law = law(*jnp.array(parameters, float))
        mean, sd = float(law.mean), float(law.variance) ** 0.5
        scale, height = cellwise.envelope(sd)
        values = np.floor(mean + scale * z + 0.5)
        central = abs(values - mean) < laws.CENTRAL_SDS * sd
        mass = np.exp(series_of(law)(values[central])) / (sd * math.sqrt(2 * math.pi))
    assert (2 * scale * slope[central] * mass).max() <= height
