"""What a trial works on, what it counts, and how its failure is made small."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import ctgpu

# The chance that one comparison fails by bad luck. A half-hour audit makes under a million
# comparisons.
FALSE_ALARM = 1e-9
_MOST_LINES, _MOST_ATTEMPTS = 60, 60


@dataclass(frozen=True)
class Job:
    """A simulated frame, and the arguments to screen it with."""

    kind: str
    df: pd.DataFrame
    tested: list[str]  # the other columns are named in the arguments
    arguments: dict[str, Any]

    def screen(self, **changes: Any) -> pd.DataFrame:
        """The result, by pair and test."""
        result = ctgpu.screen(self.df, **(self.call | changes), progress=False)
        return result.set_index(["x", "y", "test"])

    @property
    def call(self) -> dict[str, Any]:
        return (
            self.arguments
            if "pairs" in self.arguments
            else {"columns": self.tested} | self.arguments
        )

    def with_only(self, kept: list[str]) -> "Job":
        arguments = dict(self.arguments)
        if "pairs" in arguments:
            arguments["pairs"] = [pair for pair in arguments["pairs"] if set(pair) <= set(kept)]
        df = self.df.drop(columns=[name for name in self.tested if name not in kept])
        return Job(self.kind, df, [name for name in self.tested if name in kept], arguments)


class Failure(Exception):
    def __init__(self, message: str, columns: tuple[str, ...], needs_all: bool = False) -> None:
        """`needs_all` marks a failure of many pairs together, of which `columns` are the worst."""
        super().__init__(message)
        self.columns, self.needs_all = columns, needs_all


@dataclass
class Tally:
    trials: Counter[str] = field(default_factory=Counter)
    compared: Counter[str] = field(
        default_factory=Counter
    )  # results, by what they were set against
    # Keys are (kind of frame, event counted, highest rate allowed).
    chances: Counter[tuple[str, str, float]] = field(default_factory=Counter)
    events: Counter[tuple[str, str, float]] = field(default_factory=Counter)

    def add(self, kind: str, what: str, most: float, happened: np.ndarray) -> None:
        self.chances[kind, what, most] += happened.size
        self.events[kind, what, most] += int(happened.sum())

    def summary(self) -> str:
        lines = [f"{count:>9,} results agree with {what}" for what, count in self.compared.items()]
        for kind in sorted({kind for kind, _, _ in self.chances}):
            rates = (
                f"{key[1]} {self.events[key] / count:.4f} of {count:,}"
                for key, count in self.chances.items()
                if key[0] == kind and count
            )
            lines.append(f"{kind}: {'; '.join(rates)}")
        return "\n".join(lines)


@dataclass(frozen=True)
class Check:
    name: str
    make: Callable[[np.random.Generator], Job]
    run: Callable[[Job, Tally], None]  # raises `Failure`


def shrunk(job: Job, failure: Failure, check: Check) -> tuple[Job, Failure]:
    """Drop columns, and then rows, for as long as the check still fails."""
    if failure.needs_all:
        return job.with_only(list(failure.columns)), failure
    attempts = iter(range(_MOST_ATTEMPTS))

    def still_fails(smaller: Job) -> bool:
        nonlocal job, failure
        try:
            if next(attempts, None) is not None:
                check.run(smaller, Tally())
        except Failure as again:
            job, failure = smaller, again
        return job is smaller

    step = len(job.tested)
    while step:
        others = [name for name in job.tested if name not in failure.columns]
        for start in range(0, len(others), step):
            dropped = set(others[start : start + step]).difference(failure.columns)
            still_fails(job.with_only([name for name in job.tested if name not in dropped]))
        step //= 2
    while len(job.df) > _MOST_LINES and still_fails(replace(job, df=job.df[::2])):
        pass
    return job, failure


def described(job: Job, failure: Failure, path: str) -> str:
    """The failure, the call, and the frame's distinct rows. A long frame is saved too."""
    rows = job.df.value_counts(dropna=False, sort=False).rename("repeats").reset_index()
    text = rows[:_MOST_LINES].to_csv(index=False)
    if len(rows) > _MOST_LINES:
        rows.to_csv(path, index=False)
        text += f"... and {len(rows) - _MOST_LINES:,} more lines, all in {path}\n"
    call = ", ".join(f"{name}={value!r}" for name, value in job.call.items())
    return f"{job.kind}: {failure}\nctgpu.screen(df, {call}), where df repeats these rows:\n{text}"
