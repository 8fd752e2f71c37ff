"""`explain` finds the factors of simulated questionnaires, and no themes where there are none."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import ctgpu
from auditing.trials import Check, Job, Tally

Rng = np.random.Generator
_LEAST_AGREEMENT, _MOST_WRONG = 0.85, 0.05
_CUTS = [-1.3, -0.5, 0.5, 1.3]


def questionnaire(rng: Rng, factors: int, rows: int, items: int | None = None) -> pd.DataFrame:
    """Five-point items of correlated factors, a third of them reversed, and two of pure noise.

    A name such as "q07 f2" gives the item's factor after a shuffled number.
    """
    shared = rng.uniform(0.1, 0.5)
    common, own = rng.normal(size=(rows, 1)), rng.normal(size=(rows, factors))
    scores = np.sqrt(shared) * common + np.sqrt(1 - shared) * own
    factor = np.repeat(np.arange(factors), items or rng.integers(3, 8, factors))
    loadings = rng.uniform(0.5, 0.8, len(factor)) * rng.choice([1, 1, -1], len(factor))
    noise = rng.normal(size=(rows, len(factor) + 2))
    noise[:, :-2] = scores[:, factor] * loadings + noise[:, :-2] * np.sqrt(1 - loadings**2)
    traits = zip(rng.permutation(noise.shape[1]), [*factor, "x", "y"], strict=True)
    answers = np.digitize(noise + rng.normal(0, 0.3, noise.shape[1]), _CUTS)
    return pd.DataFrame(answers, columns=[f"q{number:02} f{own}" for number, own in traits])


def themes_of(findings: pd.DataFrame) -> dict[str, int]:
    """The theme of each column that is in one."""
    ends = (findings.set_index(end)[f"{end}_theme"] for end in "xy")
    return pd.concat(ends).dropna().to_dict()


def agreement(findings: pd.DataFrame, truth: dict[str, str]) -> float:
    """The adjusted Rand index, with each lone column as a set of its own."""
    found = themes_of(findings)
    return adjusted_rand_score(list(truth.values()), [str(found.get(name, name)) for name in truth])


def _copying(rng: Rng, rows: int, parents: list[int | None]) -> pd.DataFrame:
    """Each column repeats its parent in about half of the rows."""
    codes = rng.integers(0, 4, (len(parents), rows))
    for column, parent in enumerate(parents):
        if parent is not None:
            is_kept = rng.random(rows) < rng.uniform(0.4, 0.6)
            codes[column] = np.where(is_kept, codes[parent], codes[column])
    return pd.DataFrame(codes.T).add_prefix("c")


WITHOUT_THEMES: dict[str, Callable[[Rng, int], pd.DataFrame]] = {
    "unrelated columns": lambda rng, rows: _copying(rng, rows, [None] * 30),
    "separate pairs": lambda rng, rows: _copying(
        rng, rows, [column - 1 if column % 2 else None for column in range(20)]
    ),
    "a chain": lambda rng, rows: _copying(rng, rows, [None, *range(15)]),
    "a single factor": lambda rng, rows: questionnaire(rng, 1, rows, 14).iloc[:, :-2],
}


def _job(rng: Rng) -> Job:
    rows, kind = int(rng.choice([500, 500, 2000])), "a questionnaire"
    if rng.random() < 0.5:
        df = questionnaire(rng, int(rng.integers(3, 11)), rows)
    else:
        kind = str(rng.choice(list(WITHOUT_THEMES)))
        df = WITHOUT_THEMES[kind](rng, rows)
    return Job(kind, df, list(df), {"seed": int(rng.integers(2**31))})


def right_themes(job: Job, tally: Tally) -> None:
    found = ctgpu.explain(job.df, **job.call, progress=False)
    if job.kind in WITHOUT_THEMES:
        tally.add(job.kind, "has a theme", _MOST_WRONG, np.array([bool(themes_of(found))]))
        return
    index = agreement(found, {name: name.split()[1] for name in job.tested})
    is_poor = np.array([index < _LEAST_AGREEMENT])
    tally.add(job.kind, f"adjusted Rand index < {_LEAST_AGREEMENT}", _MOST_WRONG, is_poor)


CHECKS = [Check("themes", _job, right_themes)]
