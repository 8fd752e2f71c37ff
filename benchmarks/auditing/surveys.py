"""Under a survey's design, controls hold the level, and the guard costs little power."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import ctgpu
from auditing.frames import null_survey
from auditing.levels import holds_level
from auditing.trials import Check, Job, Tally

Rng = np.random.Generator
_PAIRS = 150
# The share of Rao and Scott's findings that may be lost.
_MOST_LOST = 0.1


class Sampling(NamedTuple):
    clusters: int
    size: int
    strata: int
    likeness: float  # the share of a latent variable's variance that lies between clusters
    correlation: float  # of two latent variables, for a power of about 0.7
    shares: tuple[tuple[float, ...], ...] = ((0.5, 0.3, 0.2), (0.4, 0.3, 0.2, 0.1))
    stratum_effect: float = 0
    unevenness: float = 0
    subgroup: float = 1


# Rao and Scott's test holds its level in all of these.
POWER_DESIGNS = {
    "15 clusters": Sampling(15, 60, 1, 0.1, 0.2),
    "16 clusters in pairs": Sampling(16, 60, 8, 0.05, 0.2),
    "30 uneven clusters": Sampling(30, 25, 1, 0.1, 0.18, unevenness=1),
    "effects of strata": Sampling(32, 50, 16, 0.1, 0.28, stratum_effect=0.7),
    "a small subgroup": Sampling(32, 50, 16, 0.1, 0.4, subgroup=0.1),
    "five levels": Sampling(60, 15, 3, 0.1, 0.18, ((0.2,) * 5,) * 2),
    "200 households": Sampling(200, 4, 10, 0.3, 0.18),
}


def linked(rng: Rng, design: Sampling, pairs: int, kind: str = "") -> Job:
    """Pairs of columns, each cut from two correlated normal variables."""
    sizes = np.ceil(design.size * rng.lognormal(0, design.unevenness, design.clusters))
    cluster = np.arange(design.clusters).repeat(sizes.astype(int))
    stratum = cluster % design.strata
    x, noise = (
        design.likeness**0.5 * rng.normal(size=(pairs, design.clusters))[:, cluster]
        + (1 - design.likeness) ** 0.5 * rng.normal(size=(pairs, len(cluster)))
        for _ in range(2)
    )
    y = design.correlation * x + (1 - design.correlation**2) ** 0.5 * noise
    # The strata's effects on x and on y are uncorrelated.
    effects = design.stratum_effect * (2 * np.array([stratum % 2, stratum // 2 % 2]) - 1)
    columns = {}
    for side, values, effect, shares in zip("xy", (x, y), effects, design.shares, strict=True):
        edges = stats.norm.ppf(np.cumsum(shares)[:-1], scale=np.hypot(1, design.stratum_effect))
        columns |= {
            f"{side}{i}": codes for i, codes in enumerate(np.digitize(values + effect, edges))
        }
    tested = [f"{side}{i}" for i in range(pairs) for side in "xy"]
    columns |= {"w": rng.lognormal(0, 0.5, len(cluster)), "psu": cluster, "stratum": stratum}
    columns["chosen"] = rng.random(len(cluster)) < design.subgroup
    arguments = {
        "pairs": list(zip(tested[::2], tested[1::2], strict=True)),
        "survey": ctgpu.Survey("w", "psu", "stratum", "chosen"),
    }
    return Job(f"survey, {kind}", pd.DataFrame(columns), tested, arguments)


def _with_links(rng: Rng) -> Job:
    kind = str(rng.choice(list(POWER_DESIGNS)))
    return linked(rng, POWER_DESIGNS[kind], _PAIRS, kind)


def _without_links(rng: Rng) -> Job:
    kind = str(rng.choice(list(POWER_DESIGNS)))
    job = linked(rng, POWER_DESIGNS[kind]._replace(correlation=0), _PAIRS, kind)
    return replace(job, arguments=job.arguments | {"tests": ["usp", "chi2", "trend"]})


def keeps_power(job: Job, tally: Tally) -> None:
    result = job.screen(tests="chi2")
    of_rao_scott = result["pvalue"][result["pvalue_asymptotic"] <= 0.05].to_numpy()
    tally.add(job.kind, "Rao and Scott's findings lost", _MOST_LOST, of_rao_scott > 0.05)


def _confounded(rng: Rng) -> Job:
    """All columns follow one confounder, and are independent within its levels."""
    job = null_survey(rng, 2 * _PAIRS)
    df, cluster = job.df, job.df["psu"].to_numpy()
    kind, given = [
        ("a trait of rows", rng.integers(0, rng.choice([2, 5, 30]), len(df))),
        ("a trait of clusters", rng.integers(0, rng.choice([2, 5]), len(df))[cluster]),
        ("the sampling strata", df["stratum"].to_numpy()),
        ("matched sets", rng.permutation(len(df)) // rng.choice([2, 5])),
    ][rng.integers(4)]
    values = df[job.tested].to_numpy(float)
    # In some levels of the confounder, many values give way to the first level.
    chances = rng.choice([0, 0.3, 0.8], given.max() + 1)[given, None]
    tested = pd.DataFrame(values * (rng.random(values.shape) >= chances), columns=job.tested)
    df = pd.concat([tested, df.drop(columns=job.tested).assign(z=given)], axis=1)
    pairs = list(zip(job.tested[::2], job.tested[1::2], strict=True))
    arguments = job.arguments | {"given": "z", "pairs": pairs, "tests": ["usp", "chi2", "trend"]}
    return Job(f"{job.kind}, given {kind}", df, job.tested, arguments)


CHECKS = [
    Check("level of surveys, given", _confounded, holds_level),
    Check("level of surveys, designs", _without_links, holds_level),
    Check("power of surveys", _with_links, keeps_power),
]
