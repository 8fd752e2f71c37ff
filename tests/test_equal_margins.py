"""Tables share work only if their margins are equal, which no hash may decide."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_near_tail

import ctgpu
from ctgpu._tables.margins import standard_margins
from ctgpu._tables.ragged import Tables


def test_sides_are_of_one_kind_exactly_if_their_totals_are_equal():
    round_totals = (1, 2, 4, 5, 10, 20, 40, 50, 100, 256)
    sides = [t for size in (2, 3, 4) for t in combinations_with_replacement(round_totals, size)]
    # Each table has the same totals twice, in opposite orders.
    tables = Tables.from_list([np.diag(totals)[::-1] for totals in sides])
    margins = standard_margins(tables, np.arange(len(tables)), "both")
    kinds = margins.sides.kinds
    assert (kinds[margins.rows] == kinds[margins.columns]).all()
    assert (np.diff(kinds[margins.rows]) > 0).all()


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
