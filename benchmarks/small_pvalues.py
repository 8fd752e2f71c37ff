"""Measure the error, the level and the speed of importance sampling and of splitting."""

import argparse
from functools import partial
from typing import Any

import numpy as np
from measuring import seconds
from scipy import stats

import ctgpu
from ctgpu._support.tuning import tuned

TESTS, COPIES = ("usp", "chi2", "g"), 40
TABLES = {
    "even 3×3": [[20, 5, 5], [5, 20, 5], [5, 5, 20]],
    "sparse 3×4": [[30, 2, 0, 0], [3, 12, 1, 0], [0, 1, 3, 2]],
    "sparse 5×5": np.diag([9, 7, 7, 6, 6]) + np.eye(5, k=1, dtype=int),
    "skewed 2×5": [[90, 10, 4, 1, 0], [20, 40, 12, 5, 2]],
    "even 2×3": [[620, 500, 380], [380, 500, 620]],
    "strong 3×3": [[40, 3, 2], [2, 35, 4], [1, 5, 38]],
    "3×3 with rare levels": [[10_000, 10, 5], [10, 3, 1], [5, 1, 3]],
}


# Tables for importance sampling. Their p-values are within the depth to which that method serves
# any 3×3 table.
SERVED_TABLES = {
    "2×2": [[30, 5], [6, 28]],
    "even 3×3": TABLES["even 3×3"],
    "3×3 with rare levels": [[10_000, 10, 5], [10, 2, 0], [5, 0, 1]],
    "genotypes": [[340, 20, 1], [18, 12, 2], [2, 2, 3]],
    "even 2×6": [[40, 30, 22, 20, 9, 8], [10, 18, 25, 31, 35, 36]],
}
only_splitting = tuned(deepest_importance=0)


def far_tails(tables: Any, resolution: float, **options: Any) -> Any:
    return ctgpu.independence_test(
        tables, method="resample", n_resamples="auto", resolution=resolution, **options
    )


def compare(name: str, table: Any, reference: Any, resolution: float) -> None:
    cells = [name, f"{reference['chi2'].pvalue:.0e}"]
    for test, found in far_tails([table] * COPIES, resolution, tests=TESTS).items():
        errors = np.log10(found.pvalue / reference[test].pvalue)
        claimed = np.mean(found.stderr / found.pvalue) / np.log(10)
        cells.append(f"{errors.mean():+.2f} ± {errors.std(ddof=1):.2f} ({claimed:.2f})")
    print("|", " | ".join(cells), "|", flush=True)


def importance_errors() -> None:
    print("| Table | p by χ² |", " | ".join(TESTS), "|\n|---|" + "--:|" * 4)
    for name, table in SERVED_TABLES.items():
        compare(name, table, ctgpu.independence_test(table, tests=TESTS, method="exact"), 1e-13)
    table = 40 + 25 * np.eye(5, dtype=int)
    drawn = ctgpu.independence_test(table, tests=TESTS, n_resamples=30_000_000)
    compare("even 5×5, by 3·10⁷ plain draws", table, drawn, 1e-9)


@only_splitting
def splitting_errors() -> None:
    print("| Table | p by χ² |", " | ".join(TESTS), "|\n|---|" + "--:|" * 4)
    for name, table in TABLES.items():
        compare(name, table, ctgpu.independence_test(table, tests=TESTS, method="exact"), 1e-40)
    rng, shares = np.random.default_rng(0), np.outer(*[0.8 ** np.arange(14)] * 2)
    shares += 1.3 * np.diag(np.diag(shares))
    table = rng.multinomial(400, shares.ravel() / shares.sum()).reshape(14, 14)
    table[[13, 12], [13, 12]] += 1
    drawn = ctgpu.independence_test(table, tests=TESTS, n_resamples=30_000_000)
    compare("sparse 14×14, by 3·10⁷ plain draws", table, drawn, 1e-12)
    print("Its p-values:", *(f"{one.pvalue:.1e}" for one in drawn.values()))


def importance_level() -> None:
    _level()


@only_splitting
def splitting_level() -> None:
    _level()


def _level() -> None:
    null = stats.random_table([500, 200, 40], [400, 250, 90], seed=0)
    levels, rejected, batches = 10.0 ** -np.arange(2, 6), 0, 5
    for seed in range(batches):
        pvalues = far_tails(null.rvs(200_000), 1e-9, tests="chi2", seed=seed)["chi2"].pvalue
        rejected += (pvalues[:, None] <= levels).sum(axis=0)
    print(
        "Of a million null tables, p is at most:",
        dict(zip(levels.tolist(), rejected.tolist(), strict=True)),
    )


def speed() -> None:
    job = partial(far_tails, 60 * np.eye(5, dtype=int) + 28, 1e-30)
    print(f"One 5×5 table to 1e-30: {np.median([seconds(job) for _ in range(7)]):.2f} s, warm")
    for name, table in (("3×3", TABLES["even 3×3"]), ("5×5", 40 + 30 * np.eye(5, dtype=int))):
        job = partial(far_tails, [table] * 500, 1e-11)
        each = np.median([seconds(job) for _ in range(3)]) / 500
        print(f"Among 500 {name} tables to 1e-11, plain draws included: {1000 * each:.2f} ms each")


if __name__ == "__main__":
    functions = (importance_errors, importance_level, splitting_errors, splitting_level, speed)
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()
