"""Screens that are cut into blocks, and that keep only their significant pairs."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests
from support import assert_near_tail, assert_same, planted_columns

import ctgpu
from ctgpu._jobs import screen
from ctgpu._statistics.adjustment import adjust_among
from ctgpu._tables.pairing import Pairing
from ctgpu.integrations._columns import reader

COLUMNS = planted_columns()
KEYS = ["x", "y", "test"]
ASYMPTOTIC = {"tests": ("chi2", "g"), "method": "asymptotic"}


@given(st.lists(st.integers(1, 400), min_size=2, max_size=60), st.booleans())
def test_blocks_hold_each_pair_once(levels, listed):
    levels = np.array(levels)
    every = np.column_stack(np.triu_indices(len(levels), 1))
    pairing = Pairing(levels, every if listed else None).in_blocks(levels, np.argsort(levels))
    assert np.array_equal(pairing.columns(np.sort(np.concatenate(list(pairing.blocks())))), every)
    assert pairing.total(levels) == levels[every].prod(axis=1).sum()


@given(st.lists(st.sampled_from([1e-4, 0.002, 0.01, 0.03, 0.2, 0.7, 1.0]), min_size=2, max_size=30))
@pytest.mark.slow
def test_pvalues_that_are_left_out_still_count(values):
    kept, (others, repeats) = np.array(values[:2]), np.unique(values[2:], return_counts=True)
    for ours, theirs in {"bh": "fdr_bh", "by": "fdr_by", "holm": "holm"}.items():
        expected = multipletests(values, method=theirs)[1][:2]
        np.testing.assert_allclose(adjust_among(kept, others, repeats, ours), expected)


@pytest.mark.parametrize("options", [ASYMPTOTIC, {"n_resamples": 4999, "share_draws": False}])
def test_blocks_change_nothing_but_shared_draws(options, small_blocks):
    whole = ctgpu.screen(COLUMNS, **options)
    small_blocks()
    assert_same(ctgpu.screen(COLUMNS, **options), whole)


def test_the_default_screen_agrees_in_blocks_for_any_threads_batches_and_order(small_blocks, tune):
    whole = ctgpu.screen(COLUMNS).sort(KEYS)
    small_blocks()
    found = ctgpu.screen(COLUMNS)
    draws = [
        result.sort(KEYS)["n_resamples"].to_numpy().clip(1, 32767) for result in (found, whole)
    ]
    assert_near_tail(found.sort(KEYS)["pvalue"].to_numpy(), whole["pvalue"].to_numpy(), *draws)
    assert found["pvalue_adjusted"][:6].max() <= 0.002
    tune(threads=5)
    tune(batch_rows=70)
    assert_same(ctgpu.screen(pl.LazyFrame(COLUMNS).reverse()), found)
    mirrored = ctgpu.screen(dict(reversed(COLUMNS.items()))).rename({"x": "y", "y": "x"})
    assert_same(mirrored.sort(KEYS)[[*KEYS, "pvalue"]], found.sort(KEYS)[[*KEYS, "pvalue"]])


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("options", [{}, {"adjust": "holm"}, ASYMPTOTIC])
def test_keep_returns_exactly_the_rows_of_the_significant_pairs(cut, options, small_blocks):
    if cut:
        small_blocks()
    expected = ctgpu.screen(COLUMNS, **options).filter(pl.col("significant").any().over("x", "y"))
    assert 6 <= len(expected) < 30
    assert_same(ctgpu.screen(COLUMNS, keep="significant", **options), expected)


def test_nothing_significant_gives_an_empty_result_and_a_true_summary(frame, cli):
    data = dict(zip("abc", np.indices((2, 2, 2)).reshape(3, -1), strict=True))
    assert frame(data).ctgpu.screen(keep="significant").shape == (0, 18)
    pl.DataFrame(data).write_csv("data.csv")
    done = cli("screen", "data.csv", "--keep", "significant", "--plot", "out.png")
    assert done.stdout.startswith("x,y,test,") and "was not drawn" in done.stderr
    assert "0 of 3 pairs are significant" in done.stderr and "could not" not in done.stderr


def test_the_heatmap_tells_omitted_pairs_from_untestable_ones():
    title = ctgpu.plot_screen(
        ctgpu.screen(COLUMNS | {"again": COLUMNS["c0"]}, keep="significant")
    ).get_title()
    assert "left out of this result" in title and "could not be tested" not in title


def test_the_limit_on_cells_applies_only_where_all_tables_are_held(small_blocks, monkeypatch):
    small_blocks()
    monkeypatch.setattr(screen, "_MAX_HELD_CELLS", 100)
    assert len(ctgpu.screen(COLUMNS, **ASYMPTOTIC)) == 30 * 29
    tall = {name: np.tile(values, 20) for name, values in COLUMNS.items()}
    with pytest.raises(ValueError, match="all tables are held at once"):
        ctgpu.screen(tall, **ASYMPTOTIC)


def test_a_tall_input_is_read_twice_whatever_the_blocks(small_blocks, monkeypatch, tune):
    tall = pl.DataFrame({name: np.tile(values, 20) for name, values in COLUMNS.items()})
    expected, passes, read = ctgpu.screen(tall, **ASYMPTOTIC), [], reader.read_batches
    small_blocks()
    tune(batch_rows=1000)
    tune(held_bytes=0)
    monkeypatch.setattr(reader, "read_batches", lambda *a: passes.append(a) or read(*a))
    assert_same(ctgpu.screen(tall.lazy(), **ASYMPTOTIC), expected)
    assert len(passes) == 2
