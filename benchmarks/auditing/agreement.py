"""Check p-values against an independent reference, and different routes against each other."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

import ctgpu
from auditing.frames import equal_findings, independent_rows, links_at_the_line, links_with_a_target
from auditing.reference import Range, counted, reference_pvalues
from auditing.trials import Check, Failure, Job, Tally
from ctgpu._statistics.formulas import NAMED
from ctgpu._support.tuning import tuned

_TESTS = (["usp", "chi2"], ["usp", "chi2"], ["g", "cmh", "trend"])
_DRAWS: tuple[dict[str, Any], ...] = ({}, {}, {"n_resamples": 1999}, {"resolution": 1e-12})


def _job(rng: np.random.Generator, kind: str | None = None) -> Job:
    count, most_rows = (12, 400) if kind else (int(rng.integers(3, 9)), 100_000)
    job = independent_rows(rng, count, is_null=False, most_rows=most_rows, kind=kind)
    chosen = {"tests": _TESTS[rng.integers(len(_TESTS))]} | _DRAWS[rng.integers(len(_DRAWS))]
    return replace(job, arguments=job.arguments | chosen)


def _job_by_order(rng: np.random.Generator) -> Job:
    job = _job(rng, [None, "rare levels", "small strata"][rng.integers(3)])
    return replace(job, arguments=job.arguments | {"tests": ["cumulative", "rank"]})


def _small_job(rng: np.random.Generator) -> Job:
    return independent_rows(rng, 4, is_null=False, most_rows=200)


def claimed_range(row: Any) -> Range:
    """Return the range of the true p-value, going by the error that a result's row reports."""
    if row.method == "exact":
        return Range.exactly(row.pvalue)
    if row.at_floor and not row.n_resamples:
        return Range(0, row.pvalue)
    if np.isnan(row.stderr) or (row.at_floor and row.pvalue < 1 / (1 + row.n_resamples)):
        return Range(0, row.pvalue * 10)
    # As many plain draws as would give this standard error.
    draws = row.pvalue * (1 - row.pvalue) / row.stderr**2 if row.stderr else row.n_resamples
    return Range.of_draws(max(round(row.pvalue * (draws + 1)) - 1, 0), draws)


def against_reference(job: Job, tally: Tally) -> None:
    result, rng = job.screen(), np.random.default_rng(0)
    for (x, y), rows in result.groupby(["x", "y"], sort=False):
        counts = counted(job, x, y)
        levels = [counts.any(axis=axis).sum(axis=1) for axis in (2, 1)]
        varying_n = counts.sum(axis=(1, 2))[np.minimum(*levels) > 1]
        tests = [
            test
            for *_, test in rows.index
            if varying_n.max(initial=0) >= (4 if test == "usp" else 1)
        ]
        if [test for *_, test in rows.dropna(subset="pvalue").index] != tests:
            raise Failure(f"{x} × {y} should have p-values by just {tests}", (x, y))
        if not tests:
            continue
        references, how = reference_pvalues(counts, tests, rng)
        for test, row in zip(tests, rows.dropna(subset="pvalue").itertuples(), strict=True):
            tally.compared[how] += 1
            if row.n != counts.sum() or not claimed_range(row).meets(references[test]):
                low, high = references[test]
                raise Failure(
                    f"{x} × {y} has n = {row.n} and p = {row.pvalue:.6g} by {test}, where {how} "
                    f"gives n = {counts.sum()} and from {low:.6g} to {high:.6g}",
                    (x, y),
                )


def _assert_near(result: pd.DataFrame, other: pd.DataFrame, way: str, tally: Tally) -> None:
    for row, twin in zip(result.itertuples(), other.loc[result.index].itertuples(), strict=True):
        tally.compared[way] += 1
        if np.isnan(row.pvalue) and np.isnan(twin.pvalue):
            continue
        if np.isnan(row.pvalue + twin.pvalue) or not claimed_range(row).meets(claimed_range(twin)):
            message = f"{row.Index} has p = {row.pvalue:.6g}, and {twin.pvalue:.6g} with {way}"
            raise Failure(message, row.Index[:2])


def assert_same(result: pd.DataFrame, other: pd.DataFrame, way: str, tally: Tally) -> None:
    tally.compared[way] += len(result)
    figures = ["pvalue", "pvalue_adjusted", "n_resamples"]
    one, two = (frame[figures].fillna(-1) for frame in (result, other))
    one, two = one.align(two.astype(one.dtypes))
    if len(differing := one.index[(one != two).any(axis=1)]):
        key = differing[0]
        message = f"{key} has {one.loc[key].tolist()}, and {two.loc[key].tolist()} with {way}"
        raise Failure(message, key[:2])


def other_ways(job: Job, tally: Tally) -> None:
    result = job.screen()
    _assert_near(result, job.screen(share_draws=False), "separate draws", tally)
    is_found = result["significant"].groupby(["x", "y"]).transform("any")
    assert_same(result[is_found], job.screen(keep="significant"), 'keep="significant"', tally)
    shuffled = pl.from_pandas(job.df.sample(frac=1, random_state=0))
    from_polars = ctgpu.screen(shuffled, **job.call, progress=False).to_pandas()
    assert_same(result, from_polars.set_index(["x", "y", "test"]), "shuffled rows in polars", tally)


def nothing_sieved_out(job: Job, tally: Tally) -> None:
    """Check that the sieve loses no finding. Tiny blocks make it run on these few columns."""
    with tuned(block_side=24):
        kept = (job.screen(keep=keep).query("significant") for keep in ("all", "significant"))
        assert_same(*kept, "the sieve", tally)


def exact_and_resampled(job: Job, tally: Tally) -> None:
    """Compare exact and resampled p-values, for pairs small enough for an exact test."""
    job = replace(job, arguments={k: v for k, v in job.arguments.items() if k != "given"})
    drawn = job.screen(method="resample")
    pairs = drawn.query("test == 'chi2' and dof * log(n) <= 20").index.droplevel("test").tolist()
    if pairs:
        exact = job.screen(method="exact", columns=None, pairs=pairs)
        _assert_near(exact, drawn, "resampling in place of an exact test", tally)


def _linked_job(rng: np.random.Generator) -> Job:
    """Noisy copies of a column, with few enough rows and levels for enumeration."""
    n, levels = int(rng.integers(25, 200)), int(rng.integers(2, 4))
    shares = np.ones(levels) if rng.random() < 0.3 else rng.uniform(0.15, 1) ** np.arange(levels)
    first, *others = rng.choice(levels, (4, n), p=shares / shares.sum())
    kept = np.sqrt(rng.uniform(15, 60) / (n * (levels - 1)))
    copies = [np.where(rng.random(n) < kept, first, other) for other in others]
    df = pd.DataFrame({f"c{place}": column for place, column in enumerate([first, *copies])})
    # Importance sampling serves the first resolution, and splitting most tables at the second.
    resolution = float(rng.choice([1e-12, 1e-16], p=[0.8, 0.2]))
    arguments = {"tests": ["usp", "chi2", "g"], "method": "resample", "resolution": resolution}
    return Job("noisy copies", df, list(df), arguments)


def far_tails(job: Job, tally: Tally) -> None:
    with tuned(bound_share=0):
        exact, drawn = job.screen(method="exact"), job.screen()
    _assert_near(exact, drawn, "far tails in place of an exact test", tally)


def _strongly_linked_job(rng: np.random.Generator) -> Job:
    """Links from plain to perfect. The coarse resolution lets large bounds be reported too."""
    job = _linked_job(rng)
    kept = rng.random(job.df.shape) < rng.random(len(job.tested))
    tests = rng.choice([name for name, one in NAMED.items() if one.bounded_by], 4, replace=False)
    arguments = {
        "tests": tests.tolist(),
        "method": "resample",
        "adjust": "none",
        "resolution": 0.04,
    }
    return replace(job, df=job.df.mask(kept, job.df["c0"], axis=0).head(90), arguments=arguments)


def bounds_hold(job: Job, tally: Tally) -> None:
    """No upper bound is below the exact p-value, by however little."""
    drawn = job.screen()
    bounds = drawn.query("at_floor and pvalue < 1 / (1 + n_resamples)")
    exact = job.screen(method="exact").loc[bounds.index, "pvalue"]
    tally.compared["an exact p-value, as its upper bound"] += len(bounds)
    for key in bounds.index[bounds["pvalue"] < exact]:
        raise Failure(
            f"{key} has the bound {bounds['pvalue'][key]:.6g}, and p = {exact[key]:.6g}", key[:2]
        )


def gpu_form(job: Job, tally: Tally) -> None:
    options = {"method": "resample", "n_resamples": 127}
    with tuned(simulated_accelerator_bytes=2**26, first_class_cells=2**9):
        accelerated = job.screen(**options)
    for way, seconds in (("the CPU's kernel", 0), ("NumPy", np.inf)):
        with tuned(compile_seconds=seconds):
            assert_same(accelerated, job.screen(**options), f"the GPU's form and {way}", tally)


CHECKS = [
    Check("reference, by order", _job_by_order, against_reference),
    Check("other ways, by order", _job_by_order, other_ways),
    Check("reference", _job, against_reference),
    Check("reference, round totals", partial(_job, kind="round totals"), against_reference),
    Check("other ways", _job, other_ways),
    Check("sieve", links_at_the_line, nothing_sieved_out),
    Check("sieve, equal findings", equal_findings, nothing_sieved_out),
    Check("sieve, with a target", links_with_a_target, nothing_sieved_out),
    Check("exact", _small_job, exact_and_resampled),
    Check("far tails", _linked_job, far_tails),
    Check("bounds", _strongly_linked_job, bounds_hold),
    Check("GPU's form", _small_job, gpu_form),
]
