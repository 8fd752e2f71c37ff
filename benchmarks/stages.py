"""Where the time of a warm screen goes."""

import cProfile
import pstats
from functools import partial

from measuring import simulated_frame

import ctgpu
from ctgpu._support.tuning import tuned

STAGES = {
    "encoding": "first_pass",
    "cross-tabulation": "holding_tables",
    "observed statistics": "score",
    "kernels": "finish",
}
JOBS = {
    "1,000 rows × 100 columns, 999 draws": (1000, 0, {"method": "resample", "n_resamples": 999}),
    "the same, 5% missing": (1000, 0.05, {"method": "resample", "n_resamples": 999}),
    "10⁶ rows × 100 columns, asymptotic": (10**6, 0, {"tests": "chi2", "method": "asymptotic"}),
}
REPEATS = 10

if __name__ == "__main__":
    print("| Workload |", " | ".join(STAGES), "| rest |\n|---|" + "--:|" * (len(STAGES) + 1))
    for name, (rows, missing, options) in JOBS.items():
        job = partial(ctgpu.screen, simulated_frame(rows, 100, missing), **options)
        with tuned(compile_seconds=0):
            job()
        profile = cProfile.Profile()
        for _ in range(REPEATS):
            profile.runcall(job)
        calls = pstats.Stats(profile).get_stats_profile().func_profiles
        spent = {stage: calls[f].cumtime if f in calls else 0 for stage, f in STAGES.items()}
        shares = [seconds / calls["screen"].cumtime for seconds in spent.values()]
        print(
            f"| {name} |", " | ".join(f"{share:.0%}" for share in [*shares, 1 - sum(shares)]), "|"
        )
