"""What `compare` has found, as plain values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._display.frames import Labelled, as_frame

from .groups import Quartiles


@dataclass(frozen=True)
class LevelFigures:
    """A column's levels, or else its gaps as a single level. Arrays end in [group, level]."""

    labels: list[str | None]  # None for the gaps
    counts: np.ndarray
    shares: np.ndarray  # [3, ...]: the estimate, and its 95% interval
    differences: np.ndarray  # [3, ...]
    level_pvalues: np.ndarray  # adjusted within the column
    smd: np.ndarray  # [group]
    tests: tuple[str, ...]  # that the p-value comes from
    pvalue: float
    pvalue_adjusted: float
    at_floor: bool  # whether those two may be far smaller


@dataclass(frozen=True)
class ColumnFigures:
    name: Any
    title: str
    levels: LevelFigures
    gaps: LevelFigures | None
    quartiles: Quartiles | None  # of a measurement

    @property
    def parts(self) -> list[LevelFigures]:
        return [self.levels] if self.gaps is None else [self.levels, self.gaps]


@dataclass(frozen=True)
class Figures:
    by: str | None  # its title, or None if each group was a frame
    groups: list[str]
    sizes: list[int]  # [group]
    reference: int
    columns: list[ColumnFigures]
    given: list[str]  # titles
    off_scale: dict[str, list[str]]  # by title: the levels that a test by order leaves out
    is_survey: bool
    is_pandas: bool  # whether the input was a pandas frame
    record: dict[str, Any]  # the arguments that decide the result

    def frame(self, is_pandas: bool) -> Any:
        """A row for each column, level and group."""
        owners = [place for place, one in enumerate(self.columns) for _ in one.parts]
        parts = [part for one in self.columns for part in one.parts]
        labels, groups = [label for part in parts for label in part.labels], len(self.groups)
        lengths = [part.counts.size for part in parts]

        def by_row(arrays: Any) -> np.ndarray:
            """Flatten arrays that end in [group, level] into the order of the frame's rows."""
            return np.concatenate([one.mT.reshape(*one.shape[:-2], -1) for one in arrays], axis=-1)

        shares = by_row(part.shares for part in parts)
        differences = by_row(part.differences for part in parts)
        names = [one.name if is_pandas else str(one.name) for one in self.columns]
        columns: dict[str, Any] = {
            "column": Labelled(np.repeat(owners, lengths), names),
            "level": Labelled(np.arange(len(labels)).repeat(groups), labels),
            "group": Labelled(np.tile(np.arange(groups), len(labels)), self.groups),
            "count": by_row(part.counts for part in parts).astype(np.int64),
            **dict(zip(("share", "share_low", "share_high"), shares, strict=True)),
            **dict(
                zip(("difference", "difference_low", "difference_high"), differences, strict=True)
            ),
            "pvalue_level": by_row(part.level_pvalues for part in parts),
            "pvalue": np.repeat([part.pvalue for part in parts], lengths),
            "pvalue_adjusted": np.repeat([part.pvalue_adjusted for part in parts], lengths),
            "smd": np.concatenate([np.tile(part.smd, len(part.labels)) for part in parts]),
        }
        return as_frame(columns, is_pandas)
