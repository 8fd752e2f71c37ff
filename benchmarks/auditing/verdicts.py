"""`explain` gives the right verdict often enough, in simulated cases whose truth is known."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import ctgpu
from auditing.trials import Check, Job, Tally

Rng = np.random.Generator


def within_sites(rng: Rng, odds_ratio: float, n: int = 2000, base: float = 0) -> pd.DataFrame:
    """Fifty sites raise the chances of x and y together."""
    site = rng.integers(0, 50, n)
    effect = rng.normal(size=50)[site]
    x = rng.random(n) < expit(effect)
    y = rng.random(n) < expit(base + effect + np.log(odds_ratio) * x)
    return pd.DataFrame({"x": x, "y": y, "site": pd.Categorical(site)})


def confounder_with_gaps(rng: Rng) -> pd.DataFrame:
    cause = rng.integers(0, 3, 1000)
    x, y = np.where(rng.random((2, 1000)) < 0.7, cause, rng.integers(0, 3, (2, 1000)))
    return pd.DataFrame({"x": x, "y": y, "cause": np.where(rng.random(1000) < 0.1, np.nan, cause)})


def binned_confounder(rng: Rng) -> pd.DataFrame:
    cause = rng.normal(size=100_000)
    x, y = rng.random((2, len(cause))) < expit(1.5 * cause)
    return pd.DataFrame({"x": x, "y": y, "cause": pd.qcut(cause, 10, labels=False)})


def items_of_one_factor(rng: Rng) -> pd.DataFrame:
    scores = 0.7 * rng.normal(size=(500, 1)) + 0.71 * rng.normal(size=(500, 8))
    return pd.DataFrame(np.digitize(scores, [-1.3, -0.5, 0.5, 1.3]), columns=list("xyabcdef"))


class Case(NamedTuple):
    make: Callable[[Rng], pd.DataFrame]
    right: str  # the verdict on x and y
    most_wrong: float


CASES = {
    "odds ratio 1.5 within sites": Case(partial(within_sites, odds_ratio=1.5), "direct", 0.075),
    "odds ratio 2, rare outcome": Case(
        partial(within_sites, odds_ratio=2, n=5000, base=-4), "direct", 0.15
    ),
    "odds ratio 1 within sites": Case(partial(within_sites, odds_ratio=1), "explained", 0.05),
    "a confounder with gaps": Case(confounder_with_gaps, "explained", 0.05),
    "a confounder in ten bins": Case(binned_confounder, "explained", 0.05),
    "items of one factor": Case(items_of_one_factor, "direct", 0.12),
}


def _job(rng: Rng) -> Job:
    kind = str(rng.choice(list(CASES)))
    df = CASES[kind].make(rng)
    return Job(kind, df, list(df), {"seed": int(rng.integers(2**31))})


def right_verdict(job: Job, tally: Tally) -> None:
    found, case = ctgpu.explain(job.df, **job.call, progress=False), CASES[job.kind]
    verdict = found.query("x == 'x' and y == 'y'")["link"].to_numpy()
    tally.add(job.kind, f"not {case.right}", case.most_wrong, verdict != case.right)


CHECKS = [Check("verdicts", _job, right_verdict)]
