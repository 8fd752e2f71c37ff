"""Which columns and pairs the caller asked for, checked against the input's names."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Set
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import polars as pl

from ctgpu._support.checks import check_choice, check_integer, suggestion
from ctgpu._support.messages import Argument, Message, subject
from ctgpu._support.numerics import MAX_CELLS
from ctgpu._support.text import encodable, some_names

from . import quantiles, readings, spellings
from .readings import Reading
from .sources import Column, Source
from .survey import Survey, SurveyColumn, columns_of

# The levels of a column that the caller did not name are counted up to this number.
_COUNTED_LEVELS = 10_000
_MOST_BINS = 1000
MISSING = ("drop", "level", "unticked")

Purpose: TypeAlias = Literal["screen", "test", "explain", "compare", "inspect"]


@dataclass(frozen=True, kw_only=True)
class DataRequest:
    """The arguments of `screen` that choose the data, in the order in which a result lists them."""

    columns: Any = None
    target: Any = None
    pairs: Iterable[tuple[Any, Any]] | None = None
    exclude: Any = None
    given: Any = None
    bins: Any = None
    order: Mapping[Any, Iterable[Any]] | None = None
    missing: str = "drop"
    weights: Any = None
    max_levels: int = 100
    survey: Survey | None = None
    split: Mapping[Any, str] | None = None
    items: tuple[Any, Any] | None = None
    by: Any = None


@dataclass(frozen=True)
class Conventions:
    """The rules by which values become levels. A resumed run keeps those that it began with."""

    usual_spellings: Callable[..., dict[Any, Any]] = spellings.usual_spellings
    spells_time: Callable[[Any], bool] = spellings.spells_time
    options_in: Callable[[Any, str], set[str]] = spellings.options_in
    read: Callable[[Column], Iterable[tuple[Reading, np.ndarray]]] = readings.read
    cut_into_bins: Callable[[np.ndarray, int], list[int]] = quantiles.cut_around_heavy
    orders_amounts: bool = True  # such as "<5" and "10+"


@dataclass(frozen=True, kw_only=True)
class Selection:
    """A request that has been checked against the input's names."""

    purpose: Purpose
    names: list[Any]  # the columns to choose from
    named: list[Any]  # those of them that are used whatever they hold
    targets: list[Any]  # in a comparison, the columns of groups
    pairs: list[tuple[Any, Any]] | None
    given: list[Any]  # among `named`
    by: list[Any]  # the first of `given`, which form the groups of a screen
    is_directed: bool = False  # whether it matters which of a column's two levels is the later
    excluded: list[Any]
    required: list[Any]  # rows that lack a value in one of these are left out of everything
    missing: str
    weights: Any  # the column that says how many observations each row stands for
    survey: Survey | None
    max_levels: int
    bins: dict[Any, Any]  # by column: a number, "auto" or edges
    bins_if_measured: dict[Any, Any]  # for other columns, if they hold measurements or times
    order: dict[Any, list[Any]]
    conventions: Conventions

    def label_limits(self, names: list[Any]) -> list[int]:
        """How many distinct values to keep track of, for each of `names`."""
        named, counted = set(self.named), max(self.max_levels, _COUNTED_LEVELS)
        return [MAX_CELLS // 2 if name in named else counted for name in names]


def select_columns(
    source: Source, request: DataRequest, purpose: Purpose, conventions: Conventions
) -> Selection:
    columns, target, pairs = request.columns, request.target, request.pairs
    missing, weights, survey = request.missing, request.weights, request.survey
    check_choice("missing", missing, MISSING)
    max_levels = check_integer("max_levels", request.max_levels, 2)
    known = _Names(source)
    if weights is not None:
        weights = known.one("weights", weights)
    if survey is not None:
        parts = columns_of(survey).items()
        survey = replace(
            survey, **{part: known.one(f"the survey's {part}", name) for part, name in parts}
        )
        weights = survey.weights
    if pairs is not None and (columns is not None or target is not None):
        raise ValueError(
            Message(
                Argument("pairs"),
                " already says what to test; leave out ",
                Argument("columns"),
                " and ",
                Argument("target"),
            )
        )
    targets, by, strata, unwanted = (
        [] if names is None else known.several(argument, names, weights)
        for argument, names in (
            ("target", target),
            ("by", request.by),
            ("given", request.given),
            ("exclude", request.exclude),
        )
    )
    listed = None if pairs is None else known.pairs(pairs)
    tested = targets if listed is None else [name for pair in listed for name in pair]
    for names, also, others in (
        ([*tested, *by, *strata], "exclude", unwanted),
        ([*tested, *by], "given", strata),
        (tested, "by", by),
    ):
        if both := [name for name in names if name in others]:
            raise ValueError(
                f"column {both[0]!r} is asked for, and is in {also} too; take it out of one"
            )
    strata = [*by, *strata]
    chosen = [] if columns is None else known.several("columns", columns, weights)
    skipped = set(unwanted) if weights is None else {*unwanted, weights}
    if weights is not None and weights in (*tested, *chosen, *strata):
        raise ValueError(f"column {weights!r} holds the weights, so it cannot be tested too")
    names = named = [
        name for name in dict.fromkeys([*tested, *chosen, *strata]) if name not in skipped
    ]
    if columns is None and pairs is None:
        skipped |= set(columns_of(survey).values()) - set(named) if survey else set()
        names = known.all_except(skipped)
    # Groups and a comparison's strata are binned only on request, as their numbers may be codes.
    grouping = [*targets, *strata] if purpose == "compare" else []
    unbinned = {*grouping, *by, *source.flags}
    bins, for_others = _bins_by_column(request.bins, known, purpose)
    may_be_measured = (name for name in names if name not in unbinned)
    return Selection(
        purpose=purpose,
        names=names,
        named=named,
        targets=targets,
        pairs=listed,
        given=strata,
        by=by,
        excluded=unwanted,
        required=[] if missing == "level" else grouping,
        missing=missing,
        weights=weights if survey is None else SurveyColumn.IS_IN,
        survey=survey,
        max_levels=max_levels,
        bins=bins,
        bins_if_measured=dict.fromkeys(may_be_measured, for_others) if for_others else {},
        order=_orders(request.order, known),
        conventions=conventions,
    )


def _bins_by_column(bins: Any, known: "_Names", purpose: Purpose) -> tuple[dict[Any, Any], Any]:
    """Return the bins of the columns that `bins` names, and those of other measurements or None."""
    if not isinstance(bins, Mapping):
        return {}, None if bins is None else _bins(bins, edges=False)
    named = {known.one("bins", name): _bins(spec, edges=True) for name, spec in bins.items()}
    return named, "auto" if purpose == "compare" else None


def _orders(order: Any, known: "_Names") -> dict[Any, list[Any]]:
    if order is None:
        return {}
    if not isinstance(order, Mapping) or any(
        isinstance(levels, str | bytes | Set | Mapping) or not isinstance(levels, Iterable)
        for levels in order.values()
    ):
        raise ValueError(
            'order must map columns to lists of their levels, such as {"dose": ["low", "high"]}, '
            f"got {order!r}"
        )
    return {known.one("order", name): list(levels) for name, levels in order.items()}


def _bins(spec: Any, edges: bool) -> Any:
    if isinstance(spec, str) and spec == "auto":
        return spec
    if (
        edges
        and isinstance(spec, Iterable)
        and not isinstance(spec, str)
        and (listed := list(spec))
    ):
        return listed
    others = '"auto", edges' if edges else '"auto", a mapping from columns to bins'
    if check_integer("bins", spec, 2, others) > _MOST_BINS:
        raise ValueError(Message(subject("bins"), f" must be at most {_MOST_BINS:,}, got {spec!r}"))
    return int(spec)


def column_name(source: Source, argument: str, name: Any) -> Any:
    return _Names(source).one(argument, name)


def column_names(source: Source, argument: str, names: Any) -> list[Any]:
    return _Names(source).several(argument, names, None)


class _Names:
    def __init__(self, source: Source) -> None:
        self._source, self._uses = source, Counter(source.names)
        self._spelling = {name: name for name in source.names}

    def _has(self, name: Any) -> bool:
        try:
            return not isinstance(name, pl.Expr) and name in self._uses
        except TypeError:
            return False

    def one(self, argument: str, name: Any) -> Any:
        if isinstance(name, pl.Expr) or not isinstance(name, Hashable):
            raise TypeError(f"{argument} must name a column, got {type(name).__name__}")
        if not self._has(name) and name in self._source.gone:
            why = f", as {self._source.gone[name]}; leave it out"
            raise ValueError(
                Message(f"column {name!r} in {argument} is gone after ", Argument("items"), why)
            )
        if not self._has(name):
            hint = (
                suggestion(name, self._uses) or f" The columns are {some_names(list(self._uses))}"
            )
            wanted = str(name).casefold()
            if longer := [other for other in self._uses if wanted in str(other).casefold()]:
                hint = f" These contain it: {some_names(longer, width=200)}"
            raise ValueError(f"unknown column {name!r} in {argument}.{hint}")
        if self._uses[name] > 1:
            raise ValueError(
                Message(
                    f"{self._uses[name]} columns are called {name!r}; rename them, or list others "
                    "in ",
                    Argument("columns"),
                )
            )
        return self._spelling[name]

    def all_except(self, skipped: set[Any]) -> list[Any]:
        names = [name for name in self._source.names if name not in skipped]
        has_repeats = len(self._uses) < len(self._source.names)
        return [self.one("df", name) for name in names] if has_repeats else names

    def several(self, argument: str, given: Any, weights: Any) -> list[Any]:
        single = self._has(given) or isinstance(given, str) or not isinstance(given, Iterable)
        names = []
        for item in [given] if single else given:
            if isinstance(item, pl.Expr):
                names += [name for name in self._selected(item) if name != weights]
            elif isinstance(item, Hashable) and item in self._source.options:
                names += self._source.options[item]
            else:
                names.append(item)
        if not names and argument != "exclude":
            raise ValueError(f"{argument} selects no column; name at least one")
        if argument == "exclude":
            # A repeated name is not ambiguous here, since all its columns are left out.
            return [name if self._has(name) else self.one(argument, name) for name in names]
        return list(dict.fromkeys(self.one(argument, name) for name in names))

    def _selected(self, selector: pl.Expr) -> list[Any]:
        schema = self._source.schema()
        by_text = {encodable(name): name for name in schema}
        types = {text: schema[name] for text, name in by_text.items()}
        try:
            return [
                by_text[text]
                for text in pl.selectors.expand_selector(types, selector, strict=False)
            ]
        except (TypeError, pl.exceptions.PolarsError) as error:
            raise ValueError(f"could not select columns with {selector}: {error}") from error

    def pairs(self, given: Any) -> list[tuple[Any, Any]]:
        """Keep the first of a pair that is listed twice, either way round."""
        wanted = 'pairs must be a list of pairs of column names, such as [("a", "b")]'
        distinct: dict[frozenset[Any], tuple[Any, Any]] = {}
        for pair in given if isinstance(given, Iterable) else [given]:
            if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
                raise ValueError(f"{wanted}, got {pair!r}")
            x, y = (self.one("pairs", name) for name in pair)
            if x == y:
                raise ValueError(f"column {x!r} is paired with itself; name two different columns")
            distinct.setdefault(frozenset((x, y)), (x, y))
        if not distinct:
            raise ValueError(f"{wanted}, got none")
        return list(distinct.values())
