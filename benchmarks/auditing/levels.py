"""Check that every test holds its level in frames without any link."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from auditing.frames import independent_rows, null_survey
from auditing.trials import FALSE_ALARM, Check, Failure, Job, Tally

_LEVELS, _ALPHA = (0.05, 0.005), 0.05
# The number of columns for a screen of all pairs, and for a screen of disjoint pairs.
_FEW_COLUMNS, _MANY_COLUMNS = 24, 400


def _apart(names: list[str]) -> list[tuple[str, str]]:
    """Pairs without a column in common, whose p-values are independent."""
    return list(zip(names[::2], names[1::2], strict=False))


def _paired(job: Job) -> Job:
    is_wide = len(job.tested) > _FEW_COLUMNS
    return replace(job, arguments=job.arguments | {"pairs": _apart(job.tested)}) if is_wide else job


def _null_frame(rng: np.random.Generator) -> Job:
    count, most_rows = [(_FEW_COLUMNS, 100_000), (_MANY_COLUMNS, 1000)][rng.integers(2)]
    return _paired(independent_rows(rng, count, is_null=True, most_rows=most_rows))


def _null_survey(rng: np.random.Generator, kind: str | None = None) -> Job:
    job = null_survey(rng, _FEW_COLUMNS if rng.random() < 0.25 else _MANY_COLUMNS, kind)
    return _paired(replace(job, arguments=job.arguments | {"tests": ["usp", "chi2", "trend"]}))


def _by_order(make: Callable[[np.random.Generator], Job], rng: np.random.Generator) -> Job:
    """Half of these frames have measurements, with a heap of ties at one end."""
    job = make(rng)
    df, arguments = job.df.copy(), job.arguments | {"tests": ["cumulative", "rank"]}
    if rng.random() < 0.5 and "weights" not in arguments:
        for name in job.tested[::3]:
            df[name] += (df[name] > 0) * rng.random(len(df))
        arguments["bins"] = "auto"
    return replace(job, df=df, arguments=arguments)


def is_too_many(events: int, chances: int, most: float) -> bool:
    return bool(stats.binom.sf(events - 1, chances, most) < FALSE_ALARM)


def holds_level(job: Job, tally: Tally) -> None:
    for test, result in job.screen(alpha=_ALPHA).groupby("test"):
        tally.add(job.kind, f"{test} finds any", _ALPHA, result["significant"].to_numpy().any())
        pvalues = result["pvalue"].droplevel("test").loc[_apart(job.tested)].dropna()
        for level in _LEVELS:
            is_small = pvalues.to_numpy() <= level
            tally.add(job.kind, f"{test} ≤ {level}", level, is_small)
            if is_too_many(is_small.sum(), len(pvalues), level):
                raise Failure(
                    f"{is_small.sum()} of {len(pvalues)} independent pairs have p ≤ {level} by "
                    f"{test}, and this one has {pvalues.min():.3g}",
                    pvalues.idxmin(),
                    needs_all=True,
                )


def excesses(tally: Tally) -> Iterator[str]:
    """Report rates that are too high over all trials of a kind. One trial may not show that."""
    for (kind, what, most), chances in tally.chances.items():
        if is_too_many(events := tally.events[kind, what, most], chances, most):
            yield f"{kind}: {what} in {events:,} of {chances:,}, where {most} is allowed"


CHECKS = [
    Check("level", _null_frame, holds_level),
    Check("level of surveys", _null_survey, holds_level),
    Check("level by order", partial(_by_order, _null_frame), holds_level),
    Check("level of surveys by order", partial(_by_order, _null_survey), holds_level),
    Check(
        "level of surveys, traits", partial(_null_survey, kind="traits of clusters"), holds_level
    ),
]
