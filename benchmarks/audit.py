"""Check whole screens of random frames against what is known to be right.

    python benchmarks/audit.py --minutes 30          # on fresh seeds
    python benchmarks/audit.py --seed 0 --trials 60  # the same every time

A trial simulates one frame from its seed, and runs one check. A failure prints a small
frame that reproduces the failure. `--seed` with `--trials 1` runs that trial again.
"""

import argparse
import secrets
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from itertools import count, islice, takewhile
from traceback import format_exc

import numpy as np
from auditing import agreement, comparisons, levels, pipelines, surveys, themes, verdicts
from auditing.trials import Check, Failure, Tally, described, shrunk

# Seeds take the checks in turn, so that even a short audit has them all.
CHECKS: list[Check] = [
    *agreement.CHECKS,
    *levels.CHECKS,
    *surveys.CHECKS,
    *verdicts.CHECKS,
    *comparisons.CHECKS,
    *themes.CHECKS,
    *pipelines.CHECKS,
]


def audit(seeds: Iterable[int], tally: Tally, checks: list[Check] = CHECKS) -> Iterator[str]:
    """Yield a report on each failure."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for seed in seeds:
            check = checks[seed % len(checks)]
            job = check.make(np.random.default_rng(seed))
            tally.trials[check.name] += 1
            try:
                check.run(job, tally)
            except Failure as failure:
                report = described(*shrunk(job, failure, check), f"audit-{seed}.csv")
                yield f"FAILED with --seed {seed} --trials 1, in {check.name}: {report}"
            except Exception:
                yield f"FAILED with --seed {seed} --trials 1, in {check.name}: {format_exc(-1)}"
    yield from (f"FAILED over all trials: {excess}" for excess in levels.excesses(tally))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**9), help="the first")
    parser.add_argument("--trials", type=int, help="how many; by default, as time allows")
    parser.add_argument("--minutes", type=float, default=1)
    parser.add_argument("--only", default="", help="run the checks whose names contain this")
    options = parser.parse_args()
    end = time.monotonic() + 60 * options.minutes
    if options.trials:
        seeds: Iterable[int] = islice(count(options.seed), options.trials)
    else:
        seeds = takewhile(lambda _: time.monotonic() < end, count(options.seed))
    print(f"Auditing from seed {options.seed}", flush=True)
    tally, failures = Tally(), 0
    for report in audit(seeds, tally, [check for check in CHECKS if options.only in check.name]):
        print(report, flush=True)
        failures += 1
    print(tally.summary())
    print(f"{tally.trials.total():,} trials, {failures} failure(s)")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
