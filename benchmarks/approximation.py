"""What the χ² approximation calls significant in real genotypes, beside its permutation test.

It needs `Rscript` with David Clayton's snpStats.
"""

import numpy as np
from measuring import genotypes

import ctgpu

if __name__ == "__main__":
    real, rng = genotypes(), np.random.default_rng(0)
    shuffled = real.apply(lambda column: rng.permutation(column.to_numpy()))
    print("| Columns | χ² approximation | χ² by permutation |\n|---|--:|--:|")
    for name, frame in (
        ("as they are", real),
        ("each shuffled, so that no link is real", shuffled),
    ):
        counts = (
            len(ctgpu.screen(frame, tests="chi2", method=method, keep="significant"))
            for method in ("asymptotic", "auto")
        )
        print(f"| {name} |", " | ".join(f"{count:,}" for count in counts), "|")
