"""No hash may decide that two margins, tables or strata are equal."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import as_batch, assert_near_tail

import ctgpu
from ctgpu._jobs.checkpoint_formats import differ_only_in_order
from ctgpu._tables.margins import standard_margins
from ctgpu._tables.tables import Tables


def test_sides_are_of_one_kind_exactly_if_their_totals_are_equal():
    round_totals = (1, 2, 4, 5, 10, 20, 40, 50, 100, 256)
    sides = [t for size in (2, 3, 4) for t in combinations_with_replacement(round_totals, size)]
    # Each table has the same totals twice, in opposite orders.
    tables = as_batch([np.diag(totals)[::-1] for totals in sides])
    margins = standard_margins(tables, np.arange(len(tables)), "both")
    kinds = margins.sides.kinds
    assert (kinds[margins.rows] == kinds[margins.columns]).all()
    assert (np.diff(kinds[margins.rows]) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("on_accelerator", [False, True])
def test_a_side_with_one_level_split_in_halves_gets_its_own_walk(on_accelerator, as_accelerator):
    if on_accelerator:
        as_accelerator()
    y = np.repeat([0, 1], 55)
    # The totals are 10, 20, 80 and 10, 10, 10, 80, and so on.
    columns = {"y": y}
    for half in (5, 10, 20, 25):
        columns[f"whole{half}"] = np.repeat([0, 1, 2], [10, 2 * half, 100 - 2 * half])
        columns[f"split{half}"] = np.repeat([0, 1, 3, 2], [10, half, half, 100 - 2 * half])
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {name: own if name == "y" else rng.permutation(own) for name, own in columns.items()}
    )
    result = ctgpu.screen(df, target="y", tests="chi2", method="resample", n_resamples=1999)
    for name, pvalue in zip(result["y"], result["pvalue"], strict=True):
        table = pd.crosstab(df["y"], df[name]).to_numpy()
        expected = stats.contingency.expected_freq(table)
        nulls = stats.random_table(table.sum(1), table.sum(0), seed=rng).rvs(20_000)
        observed, null = (((t - expected) ** 2 / expected).sum((-1, -2)) for t in (table, nulls))
        assert_near_tail(pvalue, np.mean(null >= observed - 1e-9), 1999, 20_000)


def test_tables_with_one_key_and_different_n_do_not_share_their_ranks(monkeypatch):
    monkeypatch.setattr(Tables, "fingerprints", property(lambda t: np.zeros(len(t), np.uint64)))
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.integers(0, 3, (60, 3)), columns=list("abc"), dtype=float)
    df.loc[:29, "c"] = np.nan
    drawn = ctgpu.screen(df, method="resample", n_resamples=1999, share_draws=False)
    exact = ctgpu.screen(df, method="exact")
    both = drawn.merge(exact, on=["x", "y", "test"])
    assert_near_tail(both["pvalue_x"], both["pvalue_y"], 1999)


def test_tables_that_differ_only_in_order_are_told_from_those_with_like_rows_and_columns():
    # Two cycles of three and one of six have the same rows and columns, but no order joins them.
    six, three = (np.eye(k, dtype=int) + np.roll(np.eye(k, dtype=int), 1, 1) for k in (6, 3))
    shuffled, split = six[[3, 0, 4, 1, 5, 2]][:, ::-1], np.kron(np.eye(2, dtype=int), three)

    def match(other, *may_move):
        tables = (as_batch([table]) for table in (six, other))
        return differ_only_in_order(*tables, np.array([may_move]))

    assert match(shuffled, True, True) and not match(split, True, True)
    assert match(six[::-1], True, False) and not match(six[::-1], False, False)
    assert match(six[:, [1, 0, 2, 3, 4, 5]], False, True)
    assert not match(six[:, [1, 0, 2, 3, 4, 5]], True, False)


@pytest.mark.parametrize("count", [3, 70])
def test_strata_are_the_combinations_that_occur_even_if_their_number_would_overflow(count):
    rng = np.random.default_rng(0)
    group, patterns = rng.integers(0, 6, 300), rng.integers(0, 2, (6, count))
    patterns[:, :3] = [[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1], [1, 0, 0], [1, 0, 1]]
    patterns[1, 3:] = 1 - patterns[0, 3:]
    df = pd.DataFrame(patterns[group]).add_prefix("z")
    given = list(df)
    df = df.assign(group=group, x=rng.integers(0, 3, 300), y=rng.integers(0, 2, 300))
    by_group, by_pattern = (df.ctgpu.test("x", "y", given=z) for z in ("group", given))
    assert by_pattern["usp"].pvalue == by_group["usp"].pvalue
    assert (by_pattern.table.to_numpy() == by_group.table.to_numpy()).all()
    assert by_pattern.table.index[0][0] == ", ".join(map(str, patterns[0]))
