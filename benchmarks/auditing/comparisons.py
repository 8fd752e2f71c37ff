"""Check that, for like groups, `compare` holds its level and its intervals cover 0."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import ctgpu
from auditing.frames import independent_rows, null_survey
from auditing.trials import Check, Failure, Job, Tally

_LEVELS, _COLUMNS = (0.05, 0.005), 60
# The intervals are approximate, and miss a little more often than once in 20 in small groups.
_MOST_MISSED = 0.07
# Fifty exceedances make a p-value twice too large less than once in 10,000 times.
_OUTCOMES, _PLAINLY_SIGNIFICANT = 20, 0.025


def _like_groups(rng: np.random.Generator) -> Job:
    if rng.random() < 0.3:
        job = null_survey(rng, _COLUMNS)
    else:
        # Two kinds are left out: "gaps" has shared gaps, and "counts" makes columns dependent.
        kind = str(rng.choice(["round totals", "balanced design", "rare levels", "small strata"]))
        job = independent_rows(rng, _COLUMNS, is_null=True, most_rows=6000, kind=kind)
    has_gap = rng.random((len(job.df), _COLUMNS)) < rng.choice([0, 0.1], _COLUMNS)
    groups = rng.permutation(len(job.df)) % rng.choice([2, 2, 4])
    others = job.df.drop(columns=job.tested).assign(arm=groups)
    df = pd.concat([job.df[job.tested].mask(has_gap), others], axis=1)
    return replace(job, kind=f"compare, {job.kind}", df=df)


def holds_level(job: Job, tally: Tally) -> None:
    found = ctgpu.compare(job.df, "arm", **job.call, progress=False).frame
    tally.add(job.kind, "finds any", 0.05, (found["pvalue_adjusted"] <= 0.05).to_numpy().any())
    for what, rows in found.groupby(np.where(found["level"].isna(), "gaps", "column")):
        least = rows.groupby("column")[["pvalue", "pvalue_level"]].min()
        if what == "gaps" and job.kind.endswith("subgroup"):
            # All columns lack the same rows, so their gaps are one chance of a false alarm.
            least = least.head(1)
        for level in _LEVELS:
            for name, pvalues in (
                (what, least["pvalue"]),
                (f"level of {what}", least["pvalue_level"]),
            ):
                tally.add(
                    job.kind, f"{name} ≤ {level}", level, pvalues.dropna().to_numpy() <= level
                )
    if "survey" in job.arguments:
        # A survey's intervals follow R's, and the test suite compares the two.
        return
    first = found.dropna(subset="difference_low").groupby("column").first()
    is_missed = (first["difference_low"] > 0) | (first["difference_high"] < 0)
    tally.add(job.kind, "interval misses", _MOST_MISSED, is_missed.to_numpy())


def _trial_in_sites(rng: np.random.Generator) -> Job:
    """Two arms within 1 to 50 sites, and yes/no outcomes that the arm changes a little."""
    sites, n = int(rng.choice([1, 5, 20, 50])), 400
    site, arm = np.arange(n) // 2 % sites, np.arange(n) % 2
    chances = rng.uniform(0.2, 0.6, (sites, _OUTCOMES))[site] + 0.12 * arm[:, None]
    df = pd.DataFrame(rng.random(chances.shape) < chances).add_prefix("c")
    arguments = {"seed": int(rng.integers(2**31))} | ({"given": "site"} if sites > 1 else {})
    return Job("compare, sites", df.assign(arm=arm, site=site), list(df), arguments)


def keeps_power(job: Job, tally: Tally) -> None:
    """A yes/no column has Fisher's p-value, and within sites the findings of the CMH test."""
    found = ctgpu.compare(job.df, "arm", **job.call, progress=False).frame
    for name, pvalue in found.groupby("column")["pvalue"].first().items():
        counts = np.zeros((job.df["site"].max() + 1, 2, 2))
        np.add.at(counts, tuple(job.df[["site", "arm", name]].to_numpy(int).T), 1)
        if "given" in job.arguments:
            is_plain = _cmh_pvalue(counts) <= _PLAINLY_SIGNIFICANT
            tally.add(
                job.kind, "loses a finding of CMH", 0.01, np.array([pvalue > 0.05])[[is_plain]]
            )
            continue
        tally.compared["SciPy's Fisher test"] += 1
        if not np.isclose(pvalue, fisher := stats.fisher_exact(counts[0]).pvalue, rtol=1e-6):
            raise Failure(
                f"{name} has p = {pvalue:.6g}, and {fisher:.6g} by Fisher's test",
                (name,),
                needs_all=True,
            )


def _cmh_pvalue(counts: np.ndarray) -> float:
    """With the continuity correction, which brings it near the permutation p-value."""
    n, rows, columns = counts.sum(axis=(1, 2)), counts.sum(axis=2), counts.sum(axis=1)
    departure = (counts[:, 0, 0] - rows[:, 0] * columns[:, 0] / n).sum()
    variance = (rows.prod(axis=1) * columns.prod(axis=1) / (n**2 * (n - 1))).sum()
    return float(stats.chi2.sf((abs(departure) - 0.5) ** 2 / variance, 1))


CHECKS = [
    Check("level of compare", _like_groups, holds_level),
    Check("power of compare", _trial_in_sites, keeps_power),
]
