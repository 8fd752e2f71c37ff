"""The false discovery rate of the default screen, on simulated frames with blocks of columns.

Columns in a block are noisy copies of one hidden variable, and blocks are independent. So a pair
is null exactly when it spans two blocks, and the null pairs' tests depend on each other.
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=500)
    frames = parser.parse_args().frames
    print("| Frames | FDR, usp | FDR, chi2 | Power, usp |\n|---|--:|--:|--:|")
    for name, copied in SCENARIOS.items():
        print("|", " | ".join([name, *rates(copied, frames)]), "|", flush=True)
