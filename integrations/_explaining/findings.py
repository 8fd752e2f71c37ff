"""What `explain` has found, as plain values. The page and the terminal need nothing else."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctgpu._display.frames import Labelled, as_frame
from ctgpu._jobs.screen import FamilyCounts

from .._columns.scales import Scale
from .._columns.usage import Usage
from .communities import ALONE
from .sensitivity import Sensitivity
from .sentences import Summary
from .themes import Themes

KINDS = ("direct", "explained", "copy")
DIRECT, EXPLAINED, COPY = range(3)


class FindingTable(NamedTuple):
    """Arrays are [x, y], with every level in its place."""

    counts: np.ndarray  # of all strata together
    residuals: np.ndarray | None  # adjusted, within the strata if there are any
    example: np.ndarray | None  # the counts of the most telling stratum
    where: str  # that stratum, in words


@dataclass(frozen=True)
class Overview:
    """What was screened, and how."""

    names: list[Any]  # by column
    titles: list[str]
    observations: int
    targets: list[str]  # titles
    given: list[str]
    left_out: list[tuple[str, Usage]]  # by title
    left_out_advice: list[str]  # the warning that was given about them
    tests: tuple[str, ...]  # of which each pair got one or two
    totals: FamilyCounts
    significant: int  # pairs, with those that only repeat through a copy
    is_approximate: bool
    record: dict[str, Any]  # the arguments that decide the result
    sensitivity: Sensitivity | None  # if nothing was found


@dataclass(frozen=True)
class Explanation:
    """Arrays are [finding], the most telling first."""

    overview: Overview
    ends: np.ndarray  # [finding, 2]
    n: np.ndarray
    kinds: np.ndarray  # places in `KINDS`
    strength: np.ndarray
    controls: list[list[int]]
    strength_left: np.ndarray
    pvalues: np.ndarray  # [finding, test]: adjusted for the pairs, and for the number of tests
    at_floor: np.ndarray  # [finding, test]
    tests: list[tuple[str, ...]]  # a single test has the same p-value in each place
    pvalue_controlled: np.ndarray
    controlled_at_floor: np.ndarray
    share_explained: np.ndarray
    is_firm: np.ndarray
    summaries: list[Summary]
    tables: list[FindingTable]  # of the leading findings, and of more than a page can hold
    scales: dict[int, Scale]  # of their columns and controls
    themes: Themes
    is_news: np.ndarray  # whether it is the first link between its two themes or lone columns

    @property
    def counts_by_kind(self) -> dict[str, int]:
        return dict(zip(KINDS, np.bincount(self.kinds, minlength=len(KINDS)).tolist(), strict=True))

    def clearest_in_themes(self) -> dict[int, int]:
        """The place of each theme's leading direct link."""
        x, y = self.themes.of_columns[self.ends].T
        places = np.flatnonzero((x == y) & (x != ALONE) & (self.kinds == DIRECT))[::-1]
        return dict(zip(x[places].tolist(), places.tolist(), strict=True))

    def frame(self, is_pandas: bool) -> Any:
        names = self.overview.names if is_pandas else list(map(str, self.overview.names))
        texts = [summary.text for summary in self.summaries]
        columns: dict[str, Any] = {
            "x": Labelled(self.ends[:, 0], names),
            "y": Labelled(self.ends[:, 1], names),
            "n": self.n,
            "link": Labelled(self.kinds, KINDS),
            "strength": self.strength,
            "controls": [[names[column] for column in columns] for columns in self.controls],
            "strength_left": self.strength_left,
            "pvalue_adjusted": np.fmin.reduce(self.pvalues, axis=1),
            "pvalue_controlled": self.pvalue_controlled,
            "summary": Labelled(np.arange(len(texts)), texts),
            "share_explained": self.share_explained,
            "firm": self.is_firm,
            "rank_correlation": np.array([one.rank_correlation for one in self.summaries], float),
            "controlled_at_floor": self.controlled_at_floor,
        }
        x_theme, y_theme = np.ma.masked_less_equal(self.themes.of_columns[self.ends] + 1, 0).T
        return as_frame(columns | {"x_theme": x_theme, "y_theme": y_theme}, is_pandas)
