"""`explain` gives the right verdict often enough, in simulated cases whose truth is known."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import ctgpu
from auditing.trials import Check, Failure, Job, Tally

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


def strong_confounder(rng: Rng, odds_ratio: float, levels: int | None = None) -> pd.DataFrame:
    """A cause of 2 to 10 levels makes nearly all of the link, whatever the odds ratio within it."""
    cause = rng.integers(0, levels or rng.choice([2, 3, 5, 10]), 30_000)
    effect = 2 * (cause - cause.mean()) / cause.std()
    x = rng.random(len(cause)) < expit(effect)
    y = rng.random(len(cause)) < expit(effect + np.log(odds_ratio) * x)
    return pd.DataFrame({"x": x, "y": y, "cause": cause})


def items_of_one_factor(rng: Rng) -> pd.DataFrame:
    scores = 0.7 * rng.normal(size=(500, 1)) + 0.71 * rng.normal(size=(500, 8))
    return pd.DataFrame(np.digitize(scores, [-1.3, -0.5, 0.5, 1.3]), columns=list("xyabcdef"))


def sampled(rng: Rng, odds_ratio: float) -> pd.DataFrame:
    """Simulate a weighted sample of 60 clusters, where a confounder raises both x and y."""
    cluster, cause = np.arange(3000) // 50, rng.integers(0, 3, 3000)
    of_x, of_y = 1.5 * (cause - 1) + 0.5 * rng.normal(size=(2, 60))[:, cluster]
    x = rng.random(3000) < expit(of_x)
    y = rng.random(3000) < expit(of_y + np.log(odds_ratio) * x)
    design = {"w": rng.lognormal(0, 0.5, 3000), "psu": cluster}
    return pd.DataFrame({"x": x, "y": y, "cause": cause} | design)


class Case(NamedTuple):
    make: Callable[[Rng], pd.DataFrame]
    right: str  # the verdict on x and y
    most_wrong: float
    survey: ctgpu.Survey | None = None


_DESIGN = ctgpu.Survey("w", "psu")
CASES = {
    "odds ratio 1.5 within sites": Case(partial(within_sites, odds_ratio=1.5), "direct", 0.075),
    "odds ratio 2, rare outcome": Case(
        partial(within_sites, odds_ratio=2, n=5000, base=-4), "direct", 0.15
    ),
    "odds ratio 1 within sites": Case(partial(within_sites, odds_ratio=1), "explained", 0.05),
    "a confounder with gaps": Case(confounder_with_gaps, "explained", 0.05),
    "a confounder in ten bins": Case(binned_confounder, "explained", 0.05),
    "a strong confounder": Case(partial(strong_confounder, odds_ratio=1), "explained", 0.05),
    "a strong confounder, reversed": Case(
        partial(strong_confounder, odds_ratio=0.6), "direct", 0.01
    ),
    "a strong confounder, odds ratio 1.5": Case(
        partial(strong_confounder, odds_ratio=1.5), "direct", 0.01
    ),
    "items of one factor": Case(items_of_one_factor, "direct", 0.12),
    "a survey with a confounder": Case(partial(sampled, odds_ratio=1), "explained", 0.05, _DESIGN),
    "a survey with odds ratio 1.7": Case(partial(sampled, odds_ratio=1.7), "direct", 0.1, _DESIGN),
}


def _job(rng: Rng) -> Job:
    kind = str(rng.choice(list(CASES)))
    df = CASES[kind].make(rng)
    arguments = {"seed": int(rng.integers(2**31)), "survey": CASES[kind].survey}
    return Job(kind, df, [name for name in df if name not in ("w", "psu")], arguments)


def right_verdict(job: Job, tally: Tally) -> None:
    found, case = ctgpu.explain(job.df, **job.call, progress=False), CASES[job.kind]
    verdict = found.query("x == 'x' and y == 'y'")["link"].to_numpy()
    tally.add(job.kind, f"not {case.right}", case.most_wrong, verdict != case.right)


def _many_groups(rng: Rng) -> Job:
    """Groups of very uneven size, whose numbers are codes, with a rare or a common outcome."""
    groups, n = int(rng.integers(3, 20)), int(rng.choice([300, 1000]))
    x = rng.choice(groups, n, p=rng.dirichlet(np.ones(groups)))
    y = rng.random(n) < expit(rng.choice([-3, 0]) + rng.normal(size=groups)[x])
    return Job("uneven groups", pd.DataFrame({"x": x.astype(str), "y": y}), ["x", "y"], {})


def true_sentence(job: Job, tally: Tally) -> None:
    """The share that a sentence gives for one group is the share in the table."""
    shown = 100 * job.df.groupby("x")["y"].mean()
    for text in ctgpu.explain(job.df, target="y", progress=False)["summary"]:
        for share, group in re.findall(
            r"([\d.]+)% (?:of those whose x is|for) “(\d+)”(?! or| to)", text
        ):
            tally.compared["the table's percentages"] += 1
            if abs(float(share) - shown[group]) > 0.5 + 1e-9:
                raise Failure(f"“{text}”, where the table shows {shown[group]:.1f}%", ("x", "y"))


CHECKS = [Check("verdicts", _job, right_verdict), Check("sentences", _many_groups, true_sentence)]
