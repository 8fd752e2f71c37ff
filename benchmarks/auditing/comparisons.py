"""Check that, for like groups, `compare` holds its level and its intervals cover 0."""

from dataclasses import replace

import numpy as np
import pandas as pd

import ctgpu
from auditing.frames import independent_rows, null_survey
from auditing.trials import Check, Job, Tally

_LEVELS, _COLUMNS = (0.05, 0.005), 60
# The intervals are approximate, and miss a little more often than once in 20 in small groups.
_MOST_MISSED = 0.07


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


CHECKS = [Check("level of compare", _like_groups, holds_level)]
