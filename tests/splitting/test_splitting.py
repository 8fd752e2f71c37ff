"""Small p-values against exact ones, and their level under independence."""

import jax
import numpy as np
import oracle
import pytest
from scipy import stats
from support import (
    FALSE_ALARM,
    SDS,
    as_batch,
    assert_frequencies,
    assert_same,
    random_columns,
    rows,
)

import ctgpu
from ctgpu._engine.compiling import Runner
from ctgpu._kernels.inputs import KernelSpec
from ctgpu._methods.splitting import block_moves, multilevel, permutation_moves
from ctgpu._methods.splitting.particles import Level
from ctgpu._methods.splitting.permutation_moves import exchange
from ctgpu._statistics.names import lookup
from ctgpu._support.streams import seed_key, substream
from ctgpu._support.tuning import tuned

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("only_splitting", "without_bounds")]

MAY_STALL = pytest.mark.filterwarnings("ignore:splitting stalled")
EVEN = [[20, 5, 5], [5, 20, 5], [5, 5, 20]]
SPARSE = [[30, 2, 0, 0], [3, 12, 1, 0], [0, 1, 3, 2]]
SKEWED = [[90, 10, 4, 1, 0], [20, 40, 12, 5, 2]]
DEEP = [[40, 3, 2], [2, 35, 4], [1, 5, 38]]
# Nearly all null tables tie, and each higher score is far less likely than the last.
RARE = [[10_000, 10, 5], [10, 3, 1], [5, 1, 3]]
RARE_IN_MILLIONS = [[10**6, 1, 0], [1000, 2, 3]]


def split(tables, resolution=1e-12, **options):
    return ctgpu.independence_test(
        tables, method="resample", n_resamples="auto", resolution=resolution, **options
    )


@pytest.mark.parametrize("table", [EVEN, SPARSE, SKEWED, DEEP, RARE, RARE_IN_MILLIONS])
def test_estimates_centre_on_the_exact_pvalue_and_know_their_error(table):
    tests, copies = ("usp", "chi2", "g"), 16
    exact = ctgpu.independence_test(table, tests=tests, method="exact")
    for name, found in split([table] * copies, 1e-40, tests=tests).items():
        errors = np.log10(found.pvalue / exact[name].pvalue)
        assert abs(errors.mean()) < 0.3 and errors.std() < 0.5, name
        assert not found.at_floor.any() and set(found.method) == {"resample"}
        claimed = np.mean((found.stderr / found.pvalue / np.log(10)) ** 2)
        low, high = stats.chi2.ppf([FALSE_ALARM, 1 - FALSE_ALARM], copies - 1)
        assert low < copies * errors.var() / claimed < high, name


@pytest.mark.parametrize("test", ["fisher", "chi2_yates", "lms", "bp", "partitioned_chi2"])
def test_statistics_of_every_kind(test, tune):
    tune(draws_before_splitting=255)
    table = np.array(EVEN)[::-1] + np.eye(3, dtype=int)
    exact = ctgpu.independence_test(table, tests=test, method="exact")[test].pvalue
    found = split(table, tests=test)[test]
    assert abs(np.log(found.pvalue / exact)) / SDS < found.stderr / found.pvalue < 0.6


def test_a_large_n_and_one_side():
    table = [[251_500, 248_500], [248_500, 251_500]]
    found = split(table, tests="chi2", alternative="greater")["chi2"]
    exact = stats.fisher_exact(table, "greater").pvalue
    assert abs(np.log(found.pvalue / exact)) / SDS < found.stderr / found.pvalue < 0.6


@pytest.mark.parametrize("share", [1.0, 0.05])
@pytest.mark.parametrize("small", [True, False])
def test_moves_keep_the_null_law_of_a_level(small, share):
    table, count = np.array([[4, 1, 0], [2, 3, 1], [1, 2, 5]]), 64 * 600
    level = Level(*np.array([[3.0], [7.0], [share]]))
    outcomes = oracle.all_tables(table.sum(1), table.sum(0))
    outcomes = [o for o in outcomes if stats.chi2_contingency(o).statistic > level.low]
    chances = np.array([float(oracle.probability(o)) for o in outcomes])
    chances *= [1 if stats.chi2_contingency(o).statistic > level.high else share for o in outcomes]
    flat, chances = np.reshape(outcomes, (-1, 9)), chances / chances.sum()
    spec = KernelSpec("both", 100 if small else 10**6, 9, ("chi2",))
    counts = np.zeros((1, count, 9), spec.count_type)
    counts[0, :, :9] = start = np.random.default_rng(0).choice(flat, count, p=chances)
    expected = np.outer(table.sum(1), table.sum(0)).ravel() / table.sum()
    particles = (counts, ((start - expected) ** 2 / expected).sum(axis=1)[None, :, None])
    strata = as_batch([table])
    mover = block_moves.Mover(spec, strata, [], seed_key(0), Runner(jax.devices("cpu")[0]))
    moved = mover.move(np.zeros(1, int), particles, 20, level, seed_key(1))[0][0, :, :9]
    assert (moved != start).any(axis=1).mean() > 0.9
    found = (moved[:, None] == flat).all(axis=2).sum(axis=0)
    assert found.sum() == count
    assert_frequencies(found, chances)


@pytest.mark.parametrize("crippled", [False, pytest.param(True, marks=MAY_STALL)])
def test_the_level_holds_however_the_chains_mix(crippled, monkeypatch, tune):
    """Plain draws hand over early here, so that many null tables reach splitting."""
    tune(draws_before_splitting=255)
    tune(enough_exceedances=10)
    if crippled:
        monkeypatch.setattr(block_moves, "_FEWEST_MOVES", (1, 1))
        monkeypatch.setattr(block_moves, "_MOST_MOVES", 1)
    null = stats.random_table([90, 50, 10], [80, 40, 25, 5], seed=1).rvs(30_000)
    found = split(null, tests="chi2")["chi2"]
    assert np.count_nonzero(found.n_resamples > 255) > 1000
    for level in (0.1, 0.03, 0.01, 0.003, 0.001, 1e-4, 1e-5):
        assert np.sum(found.pvalue <= level) <= stats.binom.isf(FALSE_ALARM, len(null), level)


@pytest.mark.parametrize("crippled", [False, pytest.param(True, marks=MAY_STALL)])
def test_the_level_holds_far_out_where_ties_are_thinned(crippled, monkeypatch, tune):
    """Every table with these margins is tested, and weighted by its null probability."""
    tune(draws_before_splitting=255)
    if crippled:
        monkeypatch.setattr(block_moves, "_FEWEST_MOVES", (1, 1))
        monkeypatch.setattr(block_moves, "_MOST_MOVES", 1)
    law, copies = stats.random_table([3000, 3], [2995, 6, 2]), 100
    rare = [(a, b) for a in range(4) for b in range(3) if a + b <= 3]
    tables = np.array([[[2992 + a + b, 6 - a, 2 - b], [3 - a - b, a, b]] for a, b in rare])
    chances = law.pmf(tables)
    assert chances.sum() == pytest.approx(1)
    pvalues = split(tables.repeat(copies, axis=0), tests="chi2")["chi2"].pvalue.reshape(-1, copies)
    for level in np.logspace(-10, -2, 65):
        # The least that each table's chance of rejection can be, given its copies.
        rejected = (pvalues <= level).sum(axis=1)
        least = np.nan_to_num(stats.beta.ppf(FALSE_ALARM, rejected, copies - rejected + 1))
        assert chances @ least <= level


@pytest.mark.parametrize("totals", [[2000, 3, 3, 3, 3], [5000, 5, 5, 5], [10**6, 4]])
def test_a_strong_pair_of_rare_levels_is_not_lost(totals):
    for found in split([np.diag(totals)] * 8).values():
        assert found.at_floor.all()


@pytest.mark.parametrize(
    ("shape", "n", "resolution"),
    [((2, 3), 100, 1e-20), ((5, 5), 1000, 1e-100), ((2, 3), 10**6, 1e-12), ((30, 30), 100, 1e-9)],
)
def test_an_overwhelming_table_reaches_the_depth_asked_for(shape, n, resolution):
    table, places = np.zeros(shape, int), np.arange(n) % shape[1]
    np.add.at(table, (places % shape[0], places), 1)
    for found in split(table, resolution).values():
        assert found.at_floor and resolution / 2 < found.pvalue <= resolution


def test_results_depend_on_no_task_level_order_or_device(as_accelerator, tune):
    def found(tables):
        return split(tables, 1e-9, tests="chi2").to_polars()["pvalue", "stderr", "n_resamples"]

    tune(draws_before_splitting=255)
    tables = [np.array(EVEN), np.array(SPARSE)]
    expected = found(tables)
    assert_same(found([table[::-1, ::-1].T for table in tables]), expected)
    tune(task_seconds=(1e-3, 1e-3))
    assert_same(found(tables), expected)
    as_accelerator()
    assert_same(found(tables), expected)


def test_a_screen_and_one_pair_reach_a_deep_resolution(frame):
    df = frame(random_columns(300, 4) | {"copy": random_columns(300, 1)["c0"]})
    result = df.ctgpu.screen(adjust="holm", resolution=1e-30)
    assert 0 < max(result["pvalue_adjusted"][:2]) <= 1e-30 and all(result["at_floor"][:2])
    assert df.ctgpu.test("c0", "copy", n_resamples="auto", resolution=1e-20)["usp"].pvalue <= 1e-20


def test_a_resolution_that_cannot_apply_is_pointed_out():
    with pytest.raises(ValueError, match='would take 1e.12 draws.*use fixed="both"'):
        split(EVEN, fixed="rows")
    with pytest.warns(UserWarning, match="no effect with a fixed number"):
        assert ctgpu.independence_test(EVEN, resolution=1e-9)["usp"].n_resamples == 9999


def half_copy(levels, rows_per_level):
    rng, x = np.random.default_rng(0), np.arange(levels).repeat(rows_per_level)
    y, shuffled = x.copy(), rng.random(len(x)) < 0.5
    y[shuffled] = rng.permutation(y[shuffled])
    return np.bincount(x * levels + y, minlength=levels**2).reshape(levels, levels)


@pytest.mark.parametrize(
    "table",
    [
        50 * np.eye(100, dtype=int),
        5 * np.eye(60, dtype=int),
        half_copy(100, 3),
        np.tile(3 * np.eye(2, dtype=int), (2000, 1, 1)),
    ],
)
def test_large_overwhelming_tables_reach_the_depth_asked_for(table):
    for found in split(table, 1e-7, stratified=table.ndim == 3).values():
        assert found.at_floor and found.pvalue <= 1e-7 and found.note is None


def test_a_stalled_pvalue_says_so(monkeypatch, tune):
    tune(draws_before_splitting=255)
    monkeypatch.setattr(multilevel, "_FEW_DOF", np.inf)
    df = {"x": np.arange(60).repeat(5), "y": np.arange(60).repeat(5).astype(str)}
    with pytest.warns(UserWarning, match="splitting stalled for chi2 in 1 pair"):
        (row,) = rows(ctgpu.screen(df, ["x", "y"], tests="chi2", resolution=1e-9))
    assert row["pvalue"] > 1e-9 and not row["at_floor"]
    assert row["stderr"] is None and "stalled" in row["note"]


@pytest.mark.parametrize("move", ["listed", "by rows", "exchanges"])
def test_the_moves_for_large_tables_keep_the_null_law_of_a_level(move, monkeypatch):
    table, count, rng = np.array([[3, 1, 0], [1, 2, 1], [0, 1, 3]]), 3000, np.random.default_rng(0)
    expected = np.outer(table.sum(1), table.sum(0)).ravel() / table.sum()

    def chi2(flat):
        return ((flat - expected) ** 2 / expected).sum(axis=-1)

    outcomes = [o for o in oracle.all_tables(table.sum(1), table.sum(0)) if chi2(np.ravel(o)) > 4]
    chances = np.array([float(oracle.probability(o)) for o in outcomes])
    flat, chances = np.reshape(outcomes, (-1, 9)), chances / chances.sum()
    start = rng.choice(flat, count, p=chances)
    if move == "exchanges":
        moved, streams = start.copy(), substream(seed_key(0), np.arange(20 * count))
        facts = np.tile([4.0, 4, 12, 3, 3], (9, 1))
        particles, level = (moved, chi2(start)), Level(4.0, 4.0, 1.0)
        parts = as_batch([table])
        exchange(lookup("chi2"), parts, facts, particles, level, streams.reshape(20, -1))
    else:
        monkeypatch.setattr(permutation_moves, "_CHANCES", (0.9, 0.5, 0.5))
        monkeypatch.setattr(permutation_moves, "_LISTED_PER_CELL", 16 * (move == "listed"))
        each = (as_batch([one.reshape(3, 3)]) for one in start)
        moved = np.array(
            [permutation_moves.reshuffled(one, lambda _, o: chi2(o) > 4, rng) for one in each]
        )
    assert (moved != start).any(axis=1).mean() > 0.5
    found = (moved[:, None] == flat).all(axis=2).sum(axis=0)
    assert found.sum() == count
    assert_frequencies(found, chances)


def test_estimates_for_a_large_sparse_table_centre_on_plain_draws(tune):
    table = stats.random_table([4] * 20, [4] * 20, seed=0).rvs()
    table[:3, :3] += 3 * np.eye(3, dtype=int)
    plain = ctgpu.independence_test(table, tests="chi2", n_resamples=4 * 10**5)["chi2"]
    tune(draws_before_splitting=255)
    found = split([table] * 12, tests="chi2")["chi2"]
    errors = np.log(found.pvalue / plain.pvalue)
    spread = np.hypot(
        np.mean(found.stderr / found.pvalue) / np.sqrt(12), plain.stderr / plain.pvalue
    )
    assert plain.pvalue < 0.02 and abs(errors.mean()) < SDS * spread < 1


@pytest.mark.slow
def test_cmh_with_many_degrees_of_freedom_can_be_split():
    tables = np.array([8 * np.ones((6, 6), int) + 8 * np.eye(6, dtype=int)] * 2)
    options = {"tests": "cmh", "stratified": True, "n_resamples": "auto", "resolution": 1e-12}
    result = ctgpu.independence_test(tables, **options)["cmh"]
    # With 9 expected in each cell, the χ² tail is right within a factor of a few at this depth.
    assert 1e-7 < result.pvalue_asymptotic < 1e-4
    assert abs(np.log(result.pvalue / result.pvalue_asymptotic)) < np.log(10)


@pytest.mark.parametrize("test", ["usp", "bp", "cumulative"])
def test_an_accelerators_crowded_calls_give_the_cpus_result(test, as_accelerator, monkeypatch):
    tables = [np.array(EVEN) + shift * np.eye(3, k=1, dtype=int) for shift in range(5)] + [SKEWED]
    expected = split(tables, 1e-7, tests=test).to_polars()
    lanes, call = set(), block_moves.Mover._call

    def recording(mover, particles, chains, *plans):
        lanes.add(len(chains.keys))
        return call(mover, particles, chains, *plans)

    as_accelerator()
    monkeypatch.setattr(block_moves, "_LANES", 2)
    monkeypatch.setattr(block_moves.Mover, "_call", recording)
    with tuned(task_seconds=(100, 100)):
        assert_same(split(tables, 1e-7, tests=test).to_polars(), expected)
    assert lanes == {2, 32}
