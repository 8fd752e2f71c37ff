"""Which data the caller asked for, in the caller's own words."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from .survey import Survey


@dataclass(frozen=True, kw_only=True)
class DataRequest:
    """Fields are the arguments of `screen` with these names. `select_columns` checks them."""

    columns: Any = None
    target: Any = None
    pairs: Iterable[tuple[Any, Any]] | None = None
    exclude: Any = None
    given: Any = None
    bins: Any = None
    split: Mapping[Any, str] | None = None
    order: Mapping[Any, Iterable[Any]] | None = None
    missing: str = "drop"
    weights: Any = None
    max_levels: int = 100
    survey: Survey | None = None
    items: tuple[Any, Any] | None = None
