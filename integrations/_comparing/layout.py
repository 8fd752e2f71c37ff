"""How a comparison is shown."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ctgpu._support.checks import check_choice, check_flag

SUMMARIES, PERCENTS = ("median", "mean", "both"), ("column", "row")
SHOWN = ("p", "adjusted", "smd", "difference", "risk_ratio", "odds_ratio", "level_p", "interval")


@dataclass(frozen=True)
class Layout:
    overall: bool = False
    summary: str = "median"
    percent: str = "column"
    show: tuple[str, ...] = ("p", "smd")
    all_levels: bool = False

    @classmethod
    def checked(
        cls, *, overall: Any, summary: Any, percent: Any, show: Any, all_levels: Any
    ) -> "Layout":
        check_choice("summary", summary, SUMMARIES)
        check_choice("percent", percent, PERCENTS)
        show = cls.show if show is None else show
        names = list(show) if isinstance(show, Iterable) and not isinstance(show, str) else [show]
        for name in names:
            check_choice("show", name, SHOWN)
        overall, all_levels = check_flag("overall", overall), check_flag("all_levels", all_levels)
        return cls(overall, summary, percent, tuple(dict.fromkeys(names)), all_levels)
