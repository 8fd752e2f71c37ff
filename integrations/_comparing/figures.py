"""What `compare` has found, as plain values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctgpu._display.frames import Labelled, as_frame
from ctgpu._statistics.groups import GroupEstimates

from .._columns.coding import ANY_VALUE
from .column_kinds import Numbers
from .measurements import FIGURES


@dataclass(frozen=True)
class LevelFigures:
    """A column's levels, or else its gaps as a single level. Arrays end in [group, level]."""

    labels: list[str | None]  # None for the gaps
    counts: np.ndarray
    estimates: GroupEstimates
    level_pvalues: np.ndarray  # adjusted within the column
    smd: np.ndarray  # [group]
    tests: tuple[str, ...]  # that the p-value comes from
    pvalue: float
    pvalue_adjusted: float
    at_floor: bool  # whether those two may be far smaller

    def of_absent_yes(self) -> "LevelFigures":
        """The figures of the yes in a column whose only level is no."""
        own, unknown = self.estimates, np.full_like(self.estimates.difference, np.nan)
        shares, difference = 1 - own.shares[[0, 2, 1]], -own.difference[[0, 2, 1]]
        estimates = GroupEstimates(shares, unknown, unknown, unknown, difference)
        return replace(self, counts=0 * self.counts, estimates=estimates)


@dataclass(frozen=True)
class ColumnFigures:
    name: Any
    title: str
    levels: LevelFigures
    gaps: LevelFigures | None
    numbers: Numbers | None

    @property
    def parts(self) -> list[LevelFigures]:
        return [self.levels] if self.gaps is None else [self.levels, self.gaps]

    @property
    def has_only_gaps(self) -> bool:
        """Whether its values were not compared, as those of an ID are not."""
        return self.levels.labels == [str(ANY_VALUE)]

    @property
    def measurement(self) -> Numbers | None:
        return self.numbers if self.numbers and self.numbers.is_measurement else None


@dataclass(frozen=True)
class Figures:
    by: str | None  # its title, or None if each group was a frame
    groups: list[str]
    headings: list[str]  # the groups, for people
    sizes: list[int]  # [group]
    reference: int
    columns: list[ColumnFigures]
    given: list[str]  # titles
    off_scale: dict[str, list[str]]  # by title: the levels that a test by order leaves out
    subjects: str | None  # the title of the ID, if the rows were made from items
    is_survey: bool
    is_pandas: bool  # whether the input was a pandas frame
    record: dict[str, Any]  # the arguments that decide the result

    def frame(self, is_pandas: bool) -> Any:
        """A row for each column, level and group."""
        owners = [place for place, one in enumerate(self.columns) for _ in one.parts]
        parts = [part for one in self.columns for part in one.parts]
        labels, groups = [label for part in parts for label in part.labels], len(self.groups)
        lengths = [part.counts.size for part in parts]
        owner_of_row, group_of_row = np.repeat(owners, lengths), np.tile(range(groups), len(labels))

        def by_row(arrays: Any) -> np.ndarray:
            """Flatten arrays that end in [group, level] into the order of the frame's rows."""
            joined = np.concatenate(list(arrays), axis=-1)[..., :groups, :]
            return joined.mT.reshape(*joined.shape[:-2], -1)

        def with_interval(name: str, field: str) -> dict[str, np.ndarray]:
            figures = by_row(getattr(part.estimates, field) for part in parts)
            return dict(zip((name, f"{name}_low", f"{name}_high"), figures, strict=True))

        summaries = np.full((len(self.columns), groups + 1, len(FIGURES)), np.nan)
        for place, column in enumerate(self.columns):
            if column.numbers and column.numbers.summary.scale == "number":
                summaries[place] = column.numbers.summary.figures
        names = [one.name if is_pandas else str(one.name) for one in self.columns]
        columns: dict[str, Any] = {
            "column": Labelled(owner_of_row, names),
            "level": Labelled(np.arange(len(labels)).repeat(groups), labels),
            "group": Labelled(group_of_row, self.groups),
            "count": by_row(part.counts for part in parts).astype(np.int64),
            **with_interval("share", "shares"),
            **with_interval("difference", "difference"),
            "pvalue_level": by_row(part.level_pvalues for part in parts),
            "pvalue": np.repeat([part.pvalue for part in parts], lengths),
            "pvalue_adjusted": np.repeat([part.pvalue_adjusted for part in parts], lengths),
            "smd": np.concatenate([np.tile(part.smd, len(part.labels)) for part in parts]),
            **dict(zip(FIGURES, summaries[owner_of_row, group_of_row].T.copy(), strict=True)),
            **with_interval("risk_ratio", "risk_ratio"),
            **with_interval("odds_ratio", "odds_ratio"),
        }
        return as_frame(columns, is_pandas)
