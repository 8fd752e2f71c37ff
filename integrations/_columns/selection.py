"""Which columns and pairs the caller asked for, checked against the input's names."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from ctgpu._support.checks import check_choice, check_integer, suggestion
from ctgpu._support.limits import MAX_CELLS
from ctgpu._support.text import encodable, some_names
from ctgpu._support.wording import Argument, Message, subject
from ctgpu._surveys.design import Design

from .readings import Reading
from .sources import Source
from .survey import Survey, columns_of

# The levels of a column that the caller did not name are counted up to this number.
_COUNTED_LEVELS = 10_000
_MOST_BINS = 1000
MISSING = ("drop", "level", "unticked")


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


@dataclass(frozen=True)
class Selection:
    names: list[Any]  # the columns to look at
    named: list[Any]  # those of them that are used whatever they hold
    targets: list[Any]
    pairs: list[tuple[Any, Any]] | None
    missing: str
    weights: Any
    max_levels: int
    given: list[Any]  # among `named`
    excluded: list[Any]
    questions: dict[Any, Any]  # what stands for the question of each option or tick box
    bins: int | str | dict[Any, Any] | None
    # The columns that are binned if they hold measurements, even where `bins` maps only other
    # columns. None stands for all columns, or, if `bins` is a mapping, for just its columns.
    may_bin: frozenset[Any] | None = None
    binned: dict[Any, Reading] = field(default_factory=dict)  # once `bins` has been applied
    order: dict[Any, list[Any]] = field(default_factory=dict)
    # An older checkpoint resumes with the tables that its version made.
    as_in_0_2: bool = False
    survey: Survey | None = None
    design: Design | None = None  # once the survey has been read
    # Checkpoints hash the repr, which the fields below must leave as it is.
    misses_measurements: bool = field(default=False, repr=False)  # as in `ScreenRequest`
    as_in_0_4: bool = field(default=False, repr=False)  # like `as_in_0_2`, for spellings
    # Rows that lack a value in one of these columns are left out of everything.
    required: tuple[Any, ...] = field(default=(), repr=False)

    def label_limits(self) -> list[int]:
        """How many distinct values to keep track of, for each of `names`."""
        named, counted = set(self.named), max(self.max_levels, _COUNTED_LEVELS)
        return [MAX_CELLS // 2 if name in named else counted for name in self.names]

    def pairs_among(self, used: list[Any]) -> np.ndarray | None:
        """Return the pairs [pair, 2] to test, as places in `used`, or None for every pair."""
        places = {name: place for place, name in enumerate(used)}
        if self.pairs is not None:
            return np.array([[places[x], places[y]] for x, y in self.pairs], np.int64)
        if self.targets:
            targets = np.array([places[name] for name in self.targets])
            others = np.setdiff1d(np.arange(len(used)), targets)
            pairs = np.column_stack([targets.repeat(len(others)), np.tile(others, len(targets))])
        elif self.questions:
            pairs = np.column_stack(np.triu_indices(len(used), 1))
        else:
            return None
        firsts: dict[Any, int] = {}
        asked = [firsts.setdefault(self.questions.get(name, name), places[name]) for name in used]
        return pairs[np.not_equal(*np.array(asked)[pairs].T)]


def select_columns(source: Source, request: DataRequest) -> Selection:
    columns, target, pairs, bins = request.columns, request.target, request.pairs, request.bins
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
    targets, strata, unwanted = (
        [] if names is None else known.several(argument, names, weights)
        for argument, names in (
            ("target", target),
            ("given", request.given),
            ("exclude", request.exclude),
        )
    )
    listed = None if pairs is None else known.pairs(pairs)
    tested = targets if listed is None else [name for pair in listed for name in pair]
    for name in (*tested, *strata):
        if name in unwanted or (name in strata and name in tested):
            also = "exclude" if name in unwanted else "given"
            raise ValueError(
                f"column {name!r} is asked for, and is in {also} too; take it out of one"
            )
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
    questions = {option: name for name, options in source.options.items() for option in options}
    if isinstance(bins, Mapping):
        bins = {known.one("bins", name): _bins(spec, edges=True) for name, spec in bins.items()}
    elif bins is not None:
        bins = _bins(bins, edges=False)
    return Selection(
        names,
        named,
        targets,
        listed,
        missing,
        weights,
        max_levels,
        strata,
        unwanted,
        questions,
        bins,
        order=_orders(request.order, known),
        survey=survey,
    )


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
