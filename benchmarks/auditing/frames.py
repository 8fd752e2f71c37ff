"""Simulated frames of the kinds that people have, with independent rows or from a survey."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import ctgpu
from auditing.trials import Job

Rng = np.random.Generator
KINDS = ("round totals", "balanced design", "rare levels", "gaps", "small strata", "counts")
SURVEYS = (
    "weights",
    "wild weights",
    "clusters",
    "traits of clusters",
    "uneven clusters",
    "subgroup",
)
_ROWS = (20, 40, 60, 100, 120, 200, 400, 1000, 6000, 40_000, 100_000)


def independent_rows(
    rng: Rng, count: int, *, is_null: bool, most_rows: int = 100_000, kind: str | None = None
) -> Job:
    """Simulate `count` columns. Unless `is_null`, some depend on the column before them."""
    kind = kind or str(rng.choice(KINDS))
    n = int(rng.choice([rows for rows in _ROWS if rows <= most_rows]))
    design: dict[str, np.ndarray] = {}
    arguments: dict[str, Any] = {"seed": int(rng.integers(2**31))}
    if kind == "small strata":
        n = min(n, 400)
        design["stratum"] = np.arange(n) // rng.choice([2, 4, 5, 10, 20])
        arguments["given"] = "stratum"
    elif kind != "counts" and n <= 6000 and rng.random() < 0.25:
        design["stratum"], arguments["given"] = np.arange(n) % rng.choice([2, 4, 5]), "stratum"
    strata = design.get("stratum", np.zeros(n, int))
    columns: list[np.ndarray] = []
    for _ in range(count):
        values = _column(rng, kind, n, columns)
        if is_null or not columns or rng.random() < 0.5:
            columns.append(_shuffled_within(rng, values, strata))
        else:
            columns.append(_following(rng, values, columns[-1]))
    if kind == "gaps":
        shared_gaps = rng.random(n) < 0.3
        gaps = (rng.random(n) < rng.choice([0, 0.02, 0.4]) for _ in columns)
        columns = [
            np.where(shared_gaps if rng.random() < 0.3 else gap, np.nan, values)
            for values, gap in zip(columns, gaps, strict=True)
        ]
    df = pd.DataFrame({f"c{place}": values for place, values in enumerate(columns)} | design)
    tested = list(df)[:count]
    if kind == "counts":
        distinct, counts = np.unique(df.to_numpy(), axis=0, return_counts=True)
        df, arguments["weights"] = (
            pd.DataFrame(distinct, columns=tested).assign(count=counts),
            "count",
        )
    return Job(kind, df, tested, arguments)


def _column(rng: Rng, kind: str, n: int, earlier: list[np.ndarray]) -> np.ndarray:
    """Simulate a column's codes. The caller rearranges the rows."""
    if kind == "balanced design":
        return np.arange(n) % rng.choice([2, 2, 4, 5, 10])
    if kind == "round totals":
        if earlier and earlier[-1].max() < 7 and rng.random() < 0.6:
            # A finer version of the column before: one level is split in halves.
            values = earlier[-1].copy()
            halved = np.flatnonzero(values == rng.choice(values))
            values[halved[::2]] = values.max() + 1
            return values
        cuts = rng.choice(np.arange(1, 10), rng.integers(1, 4), replace=False) * n // 10
        return np.searchsorted(np.sort(cuts), np.arange(n), "right")
    levels = rng.integers(2, 9 if kind == "rare levels" else 5)
    shares = rng.dirichlet(np.full(levels, 0.3 if kind == "rare levels" else 3.0))
    return rng.choice(levels, n, p=shares)


def _shuffled_within(rng: Rng, values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Shuffle values within each stratum. The strata's margins may still differ."""
    values = values if rng.random() < 0.5 else rng.permutation(values)
    shuffled = np.empty_like(values)
    shuffled[np.argsort(strata, kind="stable")] = values[
        np.lexsort((rng.random(len(values)), strata))
    ]
    return shuffled


def _following(rng: Rng, values: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Rearrange values to rise with another column: barely, plainly or almost perfectly."""
    noise = rng.choice([0.01, 0.1, 0.2, 0.5]) * len(values) ** 0.5 * other.std()
    arranged = np.empty_like(values)
    arranged[np.argsort(other + noise * rng.normal(size=len(values)))] = np.sort(values)
    return arranged


def links_at_the_line(rng: Rng) -> Job:
    """Pairs of columns whose links are about as strong as significance needs, and some without."""
    n, count = int(rng.choice([6, 10, 16, 25, 40, 100, 400, 3000])), int(rng.choice([24, 40]))
    most_levels, evenness = rng.choice([2, 3, 5, 8, 14]), rng.choice([0.2, 1.0, 30.0])
    linked, gaps = rng.choice([0.1, 0.5, 0.9]), rng.choice([0, 0, 0.1])
    columns: list[np.ndarray] = []
    for _ in range(count):
        levels = rng.integers(2, most_levels + 1)
        values = rng.choice(levels, n, p=rng.dirichlet(np.full(levels, evenness)))
        if columns and rng.random() < linked:
            # A χ² of about this many standard deviations, from all cells or just the rarest.
            other = columns[-rng.integers(1, min(len(columns), 3) + 1)]
            share = (rng.uniform(2, 10) * 1.5 / n) ** 0.5
            is_copied = rng.random(n) < share
            if rng.random() < 0.3:
                is_copied = np.bincount(other)[other] <= np.bincount(other)[other].min()
            values = np.where(is_copied, other % levels, values)
        elif columns and n >= 100 and rng.random() < 0.3:
            values = _small_levels_within(rng, columns[-1])
        elif rng.random() < 0.2:
            values = rng.permutation(n) % levels
        columns.append(values)
    df = pd.DataFrame({f"c{place}": values for place, values in enumerate(columns)})
    arguments = {
        "tests": [["usp", "chi2"], ["usp"], ["chi2"]][rng.integers(3)],
        "seed": int(rng.integers(2**31)),
        "adjust": str(rng.choice(["bh", "bh", "by", "holm", "bonferroni"])),
        "alpha": float(rng.choice([0.01, 0.05, 0.05, 0.3])),
    }
    return Job("links at the line", df.mask(rng.random(df.shape) < gaps), list(df), arguments)


def equal_findings(rng: Rng) -> Job:
    """Many columns have one and the same table with the first, and are significant only together.

    The level is chosen so that their p-value lies just under the line.
    """
    levels, rare = int(rng.choice([2, 2, 3])), int(rng.integers(1, 3))
    n, carriers = 120 * levels, int(rng.integers(9, 16)) // rare
    has_target = rng.random() < 0.5
    count = int(rng.choice([400, 3000] if has_target else [60, 120]))
    linked, group = int(rng.integers(30, 58)), np.arange(n) % levels
    columns = np.zeros((count, n), np.int8)
    for place, column in enumerate(columns):
        rows = rng.permutation(np.flatnonzero(group == 0) if place < linked else n)
        column[rows[: rare * carriers]] = 1 + np.arange(rare * carriers) % rare
    df = pd.DataFrame(columns.T, columns=[f"c{place}" for place in range(count)])
    df.insert(0, "case", group)
    test = str(rng.choice(["usp", "chi2"]))
    table = pd.crosstab(df["case"], df["c0"]).to_numpy()
    pvalue = float(ctgpu.independence_test(table, tests=test, method="exact")[test].pvalue)
    pairs = count if has_target else count * (count + 1) // 2
    alpha = min(rng.uniform(1.02, 1.5) * pvalue * pairs / linked, 0.3)
    arguments = {"tests": test, "alpha": alpha, "seed": int(rng.integers(2**31))}
    return Job(
        "equal findings", df, list(df), arguments | ({"target": "case"} if has_target else {})
    )


def links_with_a_target(rng: Rng) -> Job:
    """Features whose links with a target are about as strong as significance needs."""
    job = links_at_the_line(rng)
    target, n = job.df["c0"].fillna(0).to_numpy(int), len(job.df)
    shares = np.sqrt(rng.uniform(0, 20, 300) / n) * (rng.random(300) < rng.choice([0.05, 0.5]))
    levels = rng.integers(2, 5, (300, 1))
    is_copied = rng.random((300, n)) < shares[:, None]
    features = np.where(is_copied, target, rng.integers(0, 12, (300, n))) % levels
    df = pd.DataFrame(features.T, columns=[f"c{place}" for place in range(300)]).assign(case=target)
    return Job("links with a target", df, list(df), job.arguments | {"target": "case"})


def _small_levels_within(rng: Rng, groups: np.ndarray) -> np.ndarray:
    """Make one common level and some rare levels. Each rare level lies in a single group."""
    values, size = np.zeros(len(groups), int), rng.integers(1, 5)
    for level in range(1, rng.integers(2, 13)):
        values[rng.choice(np.flatnonzero(groups == rng.choice(groups)), size)] = level
    return values


def null_survey(rng: Rng, count: int, kind: str | None = None) -> Job:
    """Columns that are independent of each other, though alike within a cluster."""
    kind = kind or str(rng.choice(SURVEYS))
    has_clusters = "weights" not in kind
    if has_clusters:
        clusters = int(rng.choice([15, 30, 60, 200, 200, 500]))
        sizes = np.full(clusters, rng.choice([2, 10, 40]))
        if kind == "uneven clusters":
            sizes = np.ceil(sizes * rng.lognormal(0, rng.choice([1, 2]), clusters)).clip(max=3000)
    else:
        sizes = np.ones(rng.choice([20, 100, 500, 2000, 10_000]))
    cluster = np.arange(len(sizes)).repeat(sizes.astype(int))
    stratum = cluster % rng.choice([1, 3, len(sizes) // 2 if has_clusters else 5])
    design = {"w": _weights(rng, kind, len(cluster)), "psu": cluster, "stratum": stratum}
    likeness = 1.0 if kind == "traits of clusters" else rng.choice([0, 0.1, 0.4, 0.9])
    shares = _margins(rng, are_rare=kind == "traits of clusters")

    def column() -> np.ndarray:
        margin = shares()
        of_row, of_cluster = (
            rng.choice(len(margin), len(one), p=margin) for one in (cluster, sizes)
        )
        return np.where(rng.random(len(cluster)) < likeness, of_cluster[cluster], of_row)

    df = pd.DataFrame({f"c{place}": column() for place in range(count)})
    if kind == "subgroup":
        in_few_clusters = np.isin(cluster, np.unique(cluster[stratum < 3])[: rng.integers(4, 13)])
        is_asked = in_few_clusters if rng.random() < 0.7 else rng.random(len(cluster)) < 0.15
        df = df.where(np.broadcast_to(is_asked[:, None], df.shape))
    survey = ctgpu.Survey("w", "psu" if has_clusters else None, "stratum")
    return Job(
        f"survey, {kind}",
        pd.concat([df, pd.DataFrame(design)], axis=1),
        list(df),
        {"survey": survey},
    )


def _weights(rng: Rng, kind: str, n: int) -> np.ndarray:
    if kind != "wild weights":
        return rng.lognormal(0, rng.choice([0, 0.5, 1]), n)
    if rng.random() < 0.5:
        return rng.lognormal(0, rng.choice([1.5, 2, 3]), n)
    return np.where(np.arange(n) < rng.choice([1, 3, 12]), n * rng.choice([0.03, 0.1, 0.3, 5]), 1.0)


def _margins(rng: Rng, are_rare: bool) -> Callable[[], np.ndarray]:
    """Return a function that gives a column's shares.

    All columns of a frame get the same kind of margin, so that a fault with that kind stands out.
    """
    fixed = ([0.9, 0.1], [0.95, 0.05], [0.97, 0.03], [0.85, 0.1, 0.05], [0.5, 0.5], [0.2] * 5)
    if (choice := rng.integers(4 if are_rare else len(fixed) + 2)) < len(fixed):
        return lambda: np.array(fixed[choice])
    return lambda: rng.dirichlet(np.ones(rng.integers(2, 7)))
