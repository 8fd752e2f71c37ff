"""The false discovery rate of the default screen, on simulated frames with blocks of columns.

Columns in a block are noisy copies of one hidden variable, and blocks are independent. So a pair
is null exactly when it spans two blocks, and the null pairs' tests depend on each other.

A second table compares "bh" and "dbh" on 400 columns of rare events.
"""

import argparse
from collections import defaultdict

import numpy as np

import ctgpu

ROWS, COLUMNS, LEVELS, BLOCK = 300, 30, 4, 5
# The share of its values that a column copies from its block's hidden variable.
SCENARIOS = {"no dependence": 0.0, "weak blocks": 0.4, "strong blocks": 0.9}


def simulate(rng: np.random.Generator, copied: float) -> dict[int, np.ndarray]:
    def variable() -> np.ndarray:
        return rng.choice(LEVELS, ROWS, p=rng.dirichlet(np.full(LEVELS, 3.0)))

    hidden = [variable() for _ in range(COLUMNS // BLOCK)]
    return {
        i: np.where(rng.random(ROWS) < copied, hidden[i // BLOCK], variable())
        for i in range(COLUMNS)
    }


def rates(copied: float, frames: int) -> list[str]:
    rng, false_shares, powers = np.random.default_rng(0), defaultdict(list), []
    for seed in range(frames):
        result = ctgpu.screen(simulate(rng, copied), seed=seed)
        for (test,), pairs in result.group_by("test", maintain_order=True):
            x, y = (pairs[side].cast(int).to_numpy() // BLOCK for side in "xy")
            real, found = (x == y) & (copied > 0), pairs["significant"].to_numpy()
            false_shares[test].append(np.sum(found & ~real) / max(found.sum(), 1))
            if test == "usp" and copied:
                powers.append(found[real].mean())
    cells = [f"{np.mean(s):.3f} ± {np.std(s) / np.sqrt(frames):.3f}" for s in false_shares.values()]
    return [*cells, f"{np.mean(powers):.2f}" if powers else "–"]


def rare_events(
    rng: np.random.Generator,
    rows: int,
    shares: tuple[float, float],
    columns: int = 400,
    links: int = 150,
    block: int = 2,
) -> tuple[np.ndarray, np.ndarray]:
    """Return yes/no columns, and each column's block. Only columns of one block are linked.

    A block's later columns take on some of its first column's events. The blocks hold about
    `links` pairs, and further columns are alone.
    """
    matrix = rng.random((rows, columns)) < np.exp(rng.uniform(*np.log(shares), columns))
    linked = links // (block * (block - 1) // 2) * block
    blocks = np.where(
        np.arange(columns) < linked, np.arange(columns) // block * block, np.arange(columns)
    )
    passed_on = rng.random((rows, columns)) < rng.uniform(0.05, 0.35, columns)
    return matrix | (matrix[:, blocks] & passed_on), blocks


RARE_EVENTS: dict[str, dict] = {
    "3,000 subjects, codes in 0.1% to 3%": {"rows": 3000, "shares": (0.001, 0.03)},
    "400 tumours, mutations in 0.5% to 10%": {"rows": 400, "shares": (0.005, 0.1)},
    "The tumours, in 50 blocks of 8 dependent columns": {
        "rows": 400,
        "shares": (0.005, 0.1),
        "links": 1400,
        "block": 8,
    },
    "The tumours, without links": {"rows": 400, "shares": (0.005, 0.1), "links": 0},
}


def rare_rates(design: dict, frames: int) -> list[str]:
    rng, true_counts, false_shares = np.random.default_rng(0), defaultdict(list), defaultdict(list)
    for _ in range(frames):
        matrix, blocks = rare_events(rng, **design)
        for adjust in ("bh", "dbh"):
            found = ctgpu.screen(
                matrix, range(400), tests="chi2", adjust=adjust, keep="significant"
            )
            x, y = (blocks[found[side].cast(int).to_numpy()] for side in "xy")
            true_counts[adjust].append(np.sum(x == y))
            false_shares[adjust].append(np.sum(x != y) / max(len(x), 1))
    rates = (f"{np.mean(s):.3f} ± {np.std(s) / np.sqrt(frames):.3f}" for s in false_shares.values())
    return [*(f"{np.mean(counts):.0f}" for counts in true_counts.values()), *rates]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=500)
    parser.add_argument("--only-rare", action="store_true")
    options = parser.parse_args()
    frames = options.frames
    print("| Frames | True findings, bh | dbh | FDR, bh | dbh |\n|---|--:|--:|--:|--:|")
    for name, design in RARE_EVENTS.items():
        print("|", " | ".join([name, *rare_rates(design, frames)]), "|", flush=True)
    if options.only_rare:
        raise SystemExit
    print("| Frames | FDR, usp | FDR, chi2 | Power, usp |\n|---|--:|--:|--:|")
    for name, copied in SCENARIOS.items():
        print("|", " | ".join([name, *rates(copied, frames)]), "|", flush=True)
