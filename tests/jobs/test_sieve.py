"""The sieve loses no finding, and saves the work on all other pairs."""

import numpy as np
import oracle
import polars as pl
import pytest
from scipy import stats
from support import assert_same, planted_columns, random_columns

import ctgpu
from ctgpu._engine.devices import find_devices
from ctgpu._engine.workers import Execution, LocalWorkers
from ctgpu._jobs import blocks, sieve, sieve_driver, sieve_guesses, sieve_pilots
from ctgpu._methods.importance import pilot
from ctgpu._methods.stopping import StoppingRules
from ctgpu._settings import SettingsRequest
from ctgpu._tables.tables import Tables

pytestmark = pytest.mark.filterwarnings("ignore:left out")


def guessed(tables):
    return sieve_guesses.guesses(Tables.from_array(np.array(tables)).without_empty_levels())


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ((30, 30), (30, 30)),
        ((2, 198), (3, 197)),
        ((4, 4, 4), (4, 4, 4)),
        ((1, 2, 40), (2, 3, 38)),
        ((9, 9), (3, 3, 3, 3, 3, 3)),
        ((5, 35), (1, 1, 2, 6, 30)),
        ((20, 40), (10, 20, 30)),
        ((31, 34), (56, 1, 1, 1, 1, 1, 1, 1, 1, 1)),
        ((3, 97), (50, 47, 3)),
    ],
)
def test_every_table_passes_the_cutoff_of_its_own_exact_pvalue(rows, columns):
    tables = [np.array(table) for table in oracle.all_tables(rows, columns)]
    chances = np.array([float(oracle.probability(table)) for table in tables])
    found, found_chances = guessed(tables)
    assert found_chances == pytest.approx(chances, rel=1e-9)
    statistics = (
        [float(oracle.usp(table)) for table in tables],
        [stats.chi2_contingency(table, correction=False).statistic for table in tables],
    )
    guess = found.min(axis=1)
    for values in map(np.array, statistics):
        exact = np.array([chances[values >= value - 1e-9].sum() for value in values])
        assert (is_small := exact < 0.01).any()
        assert (guess <= sieve_guesses.cutoff_of(exact))[is_small].all()


def test_a_perfect_link_of_many_small_levels_passes():
    """The χ² law alone puts it at 10⁻⁵."""
    sizes = np.array([4, 3] * 6)
    table = np.array([sizes * (np.arange(12) < 6), sizes * (np.arange(12) >= 6)])
    found, chance = guessed([table])
    assert chance[0] < 1e-11 and found.min() <= sieve_guesses.cutoff_of(chance)[0]


@pytest.mark.parametrize("cutoff", [0.9, 0.25, 0.01, 1e-6, 1e-40])
def test_the_kernels_chords_let_through_whatever_the_cutoff_does(cutoff):
    dof = np.linspace(1, 121, 2000)
    starts, slopes = sieve_guesses.quantile_chords(cutoff)
    assert ((starts + slopes * dof[:, None]).min(axis=1) < stats.chi2.isf(cutoff, dof)).all()


@pytest.mark.slow
@pytest.mark.parametrize("is_accelerated", [False, True])
@pytest.mark.parametrize(
    ("rows", "levels", "gaps"),
    [
        (5, (2, 2), (0, 0.3)),
        (64, (3, 3), (0, 0)),
        (700, (2, 7), (0.1, 0)),
        (90, (4, 3), (0.5, 0.5)),
    ],
)
def test_the_kernel_marks_what_the_hosts_guesses_would(rows, levels, gaps, is_accelerated, request):
    if is_accelerated:
        request.getfixturevalue("as_accelerator")()
    rng, counts = np.random.default_rng(rows), (13, 131)
    sides = [
        np.where(rng.random((count, rows)) < gap, -1, rng.integers(0, level, (count, rows)))
        for count, level, gap in zip(counts, levels, gaps, strict=True)
    ]
    sides[0][3] = 0
    codes, places = np.concatenate(sides).astype(np.int8), np.argwhere(np.ones(counts))
    left, right = map(sieve_driver.Band.of, [codes] * 2, np.split(np.arange(144), [13]), levels)
    marks = [
        side[:, :, None] == np.arange(level) for side, level in zip(sides, levels, strict=True)
    ]
    tables = np.einsum("xni,ynj->xyij", *marks, dtype=int).reshape(-1, *levels)
    assert (sieve_driver.tables_of(left, right, places).counts == tables.ravel()).all()
    found, untestable = sieve_driver.sieve_bands(
        left, right, sieve_guesses.quantile_chords(0.1), find_devices("cpu")[0]
    )
    least, is_marked = guessed(tables)[0].min(axis=1), np.zeros(counts, bool)
    is_marked[tuple(found.T)] = True
    assert untestable == np.isnan(least).sum() >= 131
    assert is_marked.ravel()[least <= 0.1].all() and (least <= 0.1).any()
    # The kernel also marks a pair whose χ² cannot vary, which happens in the tiniest tables.
    assert not is_marked.ravel()[(least > 0.15) & (tables.sum(axis=(1, 2)) > 5)].any()


def awkward_codes(rng, rows, levels, count):
    """Columns with singletons, tiny levels and exactly even groups, in a few related row orders."""
    orders, codes = [rng.permutation(rows) for _ in range(3)], np.empty((count, rows), np.int8)
    for column in codes:
        rare = rng.integers(1, rng.choice([2, 4, 9]), rng.integers(levels))
        common = len(rare) + np.arange(rows) % rng.integers(1, levels - len(rare) + 1)
        values = np.append(np.arange(len(rare)).repeat(rare), np.sort(common[rare.sum() :]))[:rows]
        is_shuffled = rng.random(rows) < rng.choice([0.5, 0.9, 1])
        values[is_shuffled] = rng.permutation(values[is_shuffled])
        column[orders[rng.integers(3)]] = values
    return codes


@pytest.mark.slow
@pytest.mark.parametrize("is_accelerated", [False, True])
@pytest.mark.parametrize("gaps", [0, 0.02])
@pytest.mark.parametrize(("rows", "levels"), [(24, 3), (400, 12), (4096, 3), (4097, 3)])
def test_single_precision_loses_no_pair_that_the_host_would_pass(
    rows, levels, gaps, is_accelerated, as_accelerator
):
    if is_accelerated:
        as_accelerator()
    rng, count = np.random.default_rng(rows), 120
    codes = awkward_codes(rng, rows, levels, count)
    codes[rng.random(codes.shape) < gaps] = -1
    band, pairs = sieve_driver.Band.of(codes, np.arange(count), levels), np.triu_indices(count, 1)
    tables = sieve_driver.tables_of(band, band, np.column_stack(pairs)).without_empty_levels()
    least = sieve_guesses.guesses(tables)[0].min(axis=1)
    # Cutoffs that some pair only just passes.
    for cutoff in np.quantile(least[(least < 0.2) & (least > 0)], [0.1, 0.5, 0.9], method="lower"):
        chords = sieve_guesses.quantile_chords(cutoff)
        found, untestable = sieve_driver.sieve_bands(band, band, chords, "cpu")
        is_marked = np.zeros((count, count), bool)
        is_marked[tuple(found.T)] = True
        assert is_marked[pairs][least <= cutoff].all() and untestable == np.isnan(least).sum()
        assert len(found) == is_marked[pairs].sum() < np.isfinite(least).sum()


@pytest.mark.slow
@pytest.mark.parametrize("is_accelerated", [False, True])
def test_a_wide_band_lists_each_pair_once_however_many_pass(is_accelerated, as_accelerator):
    """A call lists 65,536 pairs at most, and takes only a part of this band."""
    if is_accelerated:
        as_accelerator()
    codes = np.tile(np.arange(8, dtype=np.int8) % 2, (1100, 1))
    band = sieve_driver.Band.of(codes, np.arange(1100), 2, widest=2048)
    found, _ = sieve_driver.sieve_bands(band, band, sieve_guesses.quantile_chords(0.1), "cpu")
    assert sorted(found.tolist()) == np.column_stack(np.triu_indices(1100, 1)).tolist()


def mixed_columns(n=150):
    """Of 1 to 20 levels, with gaps. Links of every strength join neighbours."""
    rng, columns, last = np.random.default_rng(1), {}, np.zeros(n, int)
    for place, levels in enumerate([2, 3, 5, 2, 8, 20, 3, 1, 4] * 4):
        is_copied = rng.random(n) < place / 60
        last = np.where(is_copied, last % levels, rng.integers(0, levels, n))
        columns[f"c{place}"] = np.where(rng.random(n) < 0.1 * (place % 2), np.nan, last)
    return columns


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"adjust": "holm", "tests": "chi2"},
        {"weights": "count"},
        pytest.param({"adjust": "by", "alpha": 0.4}, marks=pytest.mark.slow),
        pytest.param({"pairs": [(f"c{x}", f"c{y}") for x in range(36) for y in range(x)][::2]}),
    ],
)
def test_it_keeps_the_significant_rows_of_the_whole_screen(options, small_blocks):
    columns = mixed_columns() | ({"count": np.arange(150) % 3} if "weights" in options else {})
    uncut = ctgpu.screen(columns, **options)
    small_blocks()
    whole, kept = (ctgpu.screen(columns, keep=keep, **options) for keep in ("all", "significant"))
    assert kept["significant"].sum() > 5 and len(whole) == len(uncut)
    assert whole["pvalue"].is_not_nan().sum() == uncut["pvalue"].is_not_nan().sum()
    assert_same(kept.filter("significant"), whole.filter("significant"))
    clear = uncut.filter(pl.col("pvalue_adjusted") < 0.005)
    assert clear.join(kept.filter("significant"), ["x", "y", "test"], "anti").is_empty()


def test_many_weak_links_that_are_significant_only_together_are_found(small_blocks):
    rng = np.random.default_rng(0)
    common = rng.integers(0, 3, 600)
    columns = {
        f"c{i}": np.where(rng.random(600) < 0.26, common, rng.integers(0, 3, 600))
        for i in range(40)
    }
    small_blocks()
    whole, kept = (ctgpu.screen(columns, keep=keep) for keep in ("all", "significant"))
    assert whole.filter("significant")["pvalue"].max() > 0.005
    assert_same(kept.filter("significant"), whole.filter("significant"))


def test_guesses_that_are_all_too_large_only_widen_the_cutoff(small_blocks, monkeypatch):
    small_blocks()
    whole = ctgpu.screen(mixed_columns()).filter("significant")
    monkeypatch.setattr(
        sieve_guesses.Candidates, "guessed_discoveries", lambda *_: np.zeros(2, int)
    )
    kept = ctgpu.screen(mixed_columns(), keep="significant").filter("significant")
    clear = whole.filter(pl.col("pvalue_adjusted") < 0.02)
    assert len(clear) and clear.join(kept, ["x", "y", "test"], "anti").is_empty()


@pytest.mark.slow
def test_few_pairs_are_tested_and_small_jobs_skip_the_sieve(small_blocks, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(sieve.Sieve, "__init__")
        ctgpu.screen(planted_columns(count=100), keep="significant")
    small_blocks()
    tested, begin = [], blocks.begin

    def counting(tables, *arguments, **options):
        tested.append(len(tables))
        return begin(tables, *arguments, **options)

    monkeypatch.setattr(blocks, "begin", counting)
    found = ctgpu.screen(planted_columns(count=100), keep="significant")
    assert {f"copy{i}" for i in range(3)} <= set(found["y"]) and sum(tested) < 4950 / 50


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "test"),
    [
        ([[300, *[3, 0] * 5, 3], [303, *[0, 3] * 5, 0]], "chi2"),
        ([[500, 497, 0], [0, 0, 3]], "usp"),
    ],
)
def test_a_link_of_small_levels_with_even_groups_is_kept(table, test, small_blocks):
    small_blocks()
    x, y = (
        np.repeat(levels, np.ravel(table)) for levels in np.indices(np.shape(table)).reshape(2, -1)
    )
    found = ctgpu.screen(
        random_columns(len(x), 28) | {"x": x, "y": y}, tests=test, keep="significant"
    )
    assert ("x", "y") in found.select("x", "y").rows()


def test_a_wide_frame_without_rows_has_untested_pairs(small_blocks):
    small_blocks()
    df = pl.DataFrame(schema={f"c{place}": pl.Enum(["a", "b"]) for place in range(40)})
    assert len(ctgpu.screen(df, df.columns)) == 40 * 39


def test_a_constant_target_leaves_nothing_to_adjust(small_blocks):
    columns = random_columns(40, 300) | {"case": np.ones(40, int)}
    assert not len(ctgpu.screen(columns, target="case", keep="significant", adjust="by"))


def test_a_screen_without_a_promising_pair_is_empty(small_blocks):
    small_blocks()
    bits = np.indices([2] * 6).reshape(6, -1)
    # Every two columns of this design are exactly balanced.
    design = {f"c{i}": bits[:, i] @ bits % 2 for i in range(1, 40)}
    assert len(ctgpu.screen(design, keep="significant")) == 0


def test_the_order_of_the_columns_changes_no_figure(small_blocks):
    small_blocks()
    columns = random_columns(100, 30) | planted_columns(100, 6)
    forwards, backwards = (
        ctgpu.screen(dict(order), keep="significant")["pvalue_adjusted"].sort()
        for order in (columns.items(), reversed(columns.items()))
    )
    assert len(forwards) and forwards.equals(backwards)


def test_a_checkpoint_resumes_the_sieve_and_holds_only_promising_pairs(
    small_blocks, interrupt_after, tmp_path, capsys
):
    small_blocks()
    columns, options = mixed_columns(), {"keep": "significant", "checkpoint": tmp_path}
    interrupt_after(4)
    with pytest.raises(KeyboardInterrupt):
        ctgpu.screen(columns, **options)
    assert_same(ctgpu.screen(columns, **options), ctgpu.screen(columns, keep="significant"))
    assert "pairs had been sieved" in capsys.readouterr().err
    saved = [np.load(path)["number"] for path in tmp_path.glob("sieve1-*")]
    assert 0 < sum(map(len, saved)) < 630 / 2


def equal_carriers(count, linked=60):
    """A linked column has its 17 carriers among the cases. χ² puts its p-value twice too high."""
    rng, case = np.random.default_rng(0), np.arange(2000) % 2
    columns = {f"c{place}": np.zeros(2000, np.int8) for place in range(count)}
    for place, column in enumerate(columns.values()):
        column[rng.choice(np.flatnonzero(case) if place < linked else 2000, 17, replace=False)] = 1
    return {"case": case} | columns


def test_equal_findings_just_under_the_threshold_are_all_kept():
    columns = equal_carriers(500)
    whole, kept = (ctgpu.screen(columns, keep=keep) for keep in ("all", "significant"))
    assert {f"c{place}" for place in range(60)} <= set(kept.filter(x="case")["y"])
    assert_same(kept.filter("significant"), whole.filter("significant"))


def test_equal_findings_far_more_than_the_columns_are_kept(small_blocks):
    """Each of 30 copies of the cases has the same table with each of 100 linked columns."""
    carriers = list(equal_carriers(200, linked=100).values())
    case, clique = carriers[0], {f"case{place}": carriers[0] for place in range(30)}
    columns = {f"c{place}": column for place, column in enumerate(carriers[1:])} | clique
    pvalue, findings = 2 * stats.hypergeom.pmf(17, 2000, case.sum(), 17), 30 * 100 + 30 * 29 // 2
    small_blocks()
    alpha = 1.02 * pvalue * (230 * 229 // 2) / findings
    kept = ctgpu.screen(columns, tests="chi2", alpha=alpha, keep="significant")
    assert len(kept.filter(pl.col("y").is_in(list(clique)))) == findings


@pytest.mark.slow
def test_a_pilots_lower_limit_is_near_the_exact_pvalue_and_well_within_the_sieves_margin():
    rng, settings = np.random.default_rng(0), SettingsRequest().checked(stratified=False)
    margins = rng.dirichlet(np.full(3, 2.0), 300)
    margins[:50] = 1 / 3
    cells = 0.75 * margins[:, :, None] * margins[:, None] + 0.25 * margins[:, None] * np.eye(3)
    counts = rng.multinomial(150, cells.reshape(-1, 9)).reshape(-1, 3, 3)
    results = ctgpu.independence_test(counts, tests=settings.tests, method="exact")
    exact = np.column_stack([results[test].pvalue for test in settings.tests])
    rules = StoppingRules(settings, 10**8)
    tables, execution = Tables.from_array(counts), Execution(LocalWorkers("cpu"), progress=False)
    rough = pilot.rough_pvalues(tables.without_empty_levels(), pilot.fewest_draws, rules, execution)
    ratios = (rough.lower_limit / exact)[(exact > rules.deepest_floor) & (exact < 1e-3)]
    assert len(ratios) > 200 and np.median(ratios) > 1 / 4
    assert ratios.max() < sieve_guesses._MONTE_CARLO_MARGIN / 2


def test_pilots_spare_tests_and_lose_no_finding(monkeypatch):
    rng = np.random.default_rng(0)
    codes = rng.choice(3, (2000, 200), p=[0.6, 0.3, 0.1])
    # Links of every strength, from far below the threshold to far above it.
    is_copied = rng.random((40, 200)) < np.linspace(0.2, 0.5, 40)[:, None]
    codes[1:80:2] = np.where(is_copied, codes[:80:2], codes[1:80:2])
    df, tested, begin = pl.DataFrame(codes.T), [], blocks.begin

    def counting(tables, *arguments, **options):
        tested.append(len(tables))
        return begin(tables, *arguments, **options)

    monkeypatch.setattr(blocks, "begin", counting)
    piloted, with_pilots = ctgpu.screen(df, keep="significant", adjust="holm"), sum(tested)
    monkeypatch.setattr(sieve_pilots, "_LARGEST_GUESS", -1)
    plain = ctgpu.screen(df, keep="significant", adjust="holm")
    assert with_pilots < sum(tested) - with_pilots
    keys = ["x", "y", "test", "pvalue"]
    assert_same(piloted.filter("significant")[keys], plain.filter("significant")[keys])
    assert 10 < piloted["significant"].sum() < 80
