"""The audit passes on fixed seeds, and fails once a known fault is put back."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from audit import CHECKS, audit
from auditing.trials import Tally

import ctgpu
from ctgpu._methods.bound import chernoff
from ctgpu._methods.resampling import rounds
from ctgpu._support.numerics import deviance
from ctgpu._support.streams import scramble
from ctgpu._surveys import design_tests
from ctgpu._tables.margins import standard_margins

pytestmark = pytest.mark.slow
SEEDS = range(8 * len(CHECKS))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def first_failure(*names):
    """A trial catches a fault about three times in ten, so thirty all miss it once in 40,000."""
    trials = range(30 * len(CHECKS))
    seeds = (seed for seed in trials if CHECKS[seed % len(CHECKS)].name.startswith(names))
    return next(audit(seeds, Tally()))


def test_the_seeded_audit_passes():
    tally = Tally()
    assert list(audit(SEEDS, tally)) == []
    assert min(tally.compared.values()) > 0 and tally.chances.total() > 1000


def test_it_catches_margins_that_are_compared_by_a_sum_of_hashes(monkeypatch):
    def by_hash(*arguments):
        margins = standard_margins(*arguments)
        sides = margins.sides
        totals = np.diff(sides.ends, prepend=0).clip(min=0).astype(np.uint64)
        hashes = np.add.reduceat(scramble(totals), sides.firsts)
        return replace(
            margins, sides=replace(sides, kinds=np.unique(hashes, return_inverse=True)[1])
        )

    monkeypatch.setattr(rounds, "standard_margins", by_hash)
    headline, call, table = first_failure("reference").split("\n", 2)
    # The frame that it prints repeats the failure.
    _, is_saved, path = table.partition("more lines, all in ")
    distinct = pd.read_csv(path.strip() if is_saved else io.StringIO(table))
    df = distinct.loc[distinct.index.repeat(distinct.pop("repeats"))]
    result = eval(call.removesuffix(", where df repeats these rows:"), {"ctgpu": ctgpu, "df": df})
    assert len(df.columns) <= 5
    assert any(f"p = {pvalue:.6g} " in headline for pvalue in result["pvalue"])


def test_it_catches_a_bound_that_falls_too_fast(monkeypatch):
    monkeypatch.setattr(chernoff, "deviance", lambda *cell: 3 * deviance(*cell))
    assert "has the bound" in first_failure("bounds")


def test_it_catches_a_guard_that_takes_rows_for_independent(monkeypatch):
    guard_of = design_tests.guard_of

    def without_clustermates(x, y, pairs):
        return guard_of(x, y, pairs._replace(same_cluster=0 * pairs.same_cluster))

    monkeypatch.setattr(design_tests, "guard_of", without_clustermates)
    assert "independent pairs have p ≤" in first_failure("level of surveys")
