"""Check screens by group, one-sided tests and the discrete adjustment, on yes/no columns."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import ctgpu
from auditing.trials import Check, Failure, Job, Tally

_ALPHA = 0.05


def _experiments(rng: np.random.Generator, is_null: bool) -> Job:
    """Common and rare events in groups, whose rates differ from group to group."""
    groups, rows = int(rng.integers(2, 9)), int(rng.choice([20, 100, 1000]))
    count = 20 if is_null else 4
    rates = 10 ** rng.uniform(-2, -0.2, (groups, 1, count))
    events = (rng.random((groups, rows, count)) < rates).reshape(-1, count)
    if not is_null:
        events[:, 1] |= events[:, 0] & (rng.random(len(events)) < 0.5)
        events[:, 2] &= ~events[:, 0]
    df = pd.DataFrame(events).add_prefix("c")
    arguments = {
        "by": "experiment",
        "tests": "fisher",
        "alternative": str(rng.choice(["two-sided", "greater", "less"])),
        "adjust": str(rng.choice(["bh", "dbh"])),
    }
    return Job("experiments", df.assign(experiment=df.index // rows), list(df), arguments)


def _tested(job: Job) -> pd.DataFrame:
    return ctgpu.screen(job.df, **job.call, alpha=_ALPHA, progress=False).dropna(subset="pvalue")


def against_scipy(job: Job, tally: Tally) -> None:
    for row in _tested(job).itertuples():
        group = job.df[job.df["experiment"] == int(row.group)]
        table = np.bincount(2 * group[row.x] + group[row.y], minlength=4).reshape(2, 2)
        expected = stats.fisher_exact(table, job.arguments["alternative"]).pvalue
        tally.compared["SciPy's Fisher test in each group"] += 1
        if not np.isclose(row.pvalue, expected, rtol=1e-9, atol=1e-300):
            raise Failure(
                f"{row.x} × {row.y} has p = {row.pvalue:.6g} in group {row.group}, "
                f"where SciPy gives {expected:.6g}",
                (row.x, row.y),
            )


def finds_nothing(job: Job, tally: Tally) -> None:
    finds_any = _tested(job)["significant"].to_numpy(bool).any()
    tally.add(job.kind, f"{job.arguments['adjust']} finds any", _ALPHA, finds_any)


CHECKS = [
    Check("groups", partial(_experiments, is_null=False), against_scipy),
    Check("level of groups", partial(_experiments, is_null=True), finds_nothing),
]
