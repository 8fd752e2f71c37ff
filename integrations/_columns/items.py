"""Turn long data, with a row for each item of each subject, into a row for each subject."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import polars as pl

from ctgpu._support.messages import Argument, Message, advise, subject, warn
from ctgpu._support.numerics import MAX_MADE_COLUMNS
from ctgpu._support.text import some_names

from .encoding import Encoded, encode
from .from_pandas import to_polars
from .multi_select import NO_OR_YES
from .selection import Conventions, column_name
from .sources import Column, Source
from .sparse_columns import SparseColumns, sparse_source
from .spellings import as_number, doubtful_merges

_SLOW_CELLS = 5 * 10**9


class _Numbering:
    """Gives the labels of a column the same numbers in every batch."""

    def __init__(self, respelled: Mapping[Any, Any]) -> None:
        self._respelled = respelled
        self.numbers: dict[Any, int] = {}
        self.declared: Encoded | None = None

    def codes(self, column: Column) -> np.ndarray | None:
        """Return each row's number, with −1 for a gap, or None for lists or records."""
        encoded = encode(column)
        if encoded.codes is None:
            return None
        if encoded.declared_order and not self.declared:
            self.declared = encoded._replace(codes=None)
        labels = (self._respelled.get(label, label) for label in encoded.labels)
        numbers = [self.numbers.setdefault(label, len(self.numbers)) for label in labels]
        return np.array([*numbers, -1], np.int32)[encoded.codes]


class _Trait(_Numbering):
    """A column beside ID and item, kept while it has one value per subject, apart from gaps."""

    def __init__(self, respelled: Mapping[Any, Any]) -> None:
        super().__init__(respelled)
        self.by_subject = np.zeros(0, np.int32)

    def stays_constant(self, column: Column, subjects: np.ndarray, count: int) -> bool:
        if (codes := self.codes(column)) is None:
            return False
        known = np.pad(self.by_subject, (0, count - len(self.by_subject)), constant_values=-1)
        has_both = (codes >= 0) & (subjects >= 0)
        subjects, codes = subjects[has_both], codes[has_both]
        is_new = known[subjects] < 0
        known[subjects[is_new]], self.by_subject = codes[is_new], known
        return bool((known[subjects] == codes).all())

    def column(self) -> Column:
        labels = list(self.numbers)
        if self.declared:
            levels = list(dict.fromkeys([*(self.declared.declared_order or []), *labels]))
            values = pd.Categorical(labels, levels, self.declared.is_ordered)
        elif all(isinstance(label, str) and label.isprintable() for label in labels):
            texts = pl.Series([*labels, None], dtype=pl.String)
            return texts.gather(np.where(self.by_subject < 0, len(labels), self.by_subject))
        else:
            values = pd.Series(labels, dtype=object).convert_dtypes().array
        return to_polars(pd.Series(values.take(self.by_subject, allow_fill=True)))


class _Listed(NamedTuple):
    """What a pass over long data finds."""

    numberings: dict[Any, _Numbering]  # of all columns
    traits: dict[Any, _Trait]  # those that have one value for each subject
    cells: np.ndarray  # [2, row]: the numbers of a subject and of an item
    rows_without_id: int


def _list_items(
    source: Source, id_name: Any, item_name: Any, respelled: dict[Any, dict[Any, Any]]
) -> _Listed:
    ids, numbering = (_Numbering(respelled.get(name, {})) for name in (id_name, item_name))
    traits = {
        column_name(source, "df", name): _Trait(respelled.get(name, {}))
        for name in source.names
        if name not in (id_name, item_name)
    }
    numberings = {id_name: ids, item_name: numbering, **traits}
    cells, without_id = [np.zeros((2, 0), np.int32)], 0
    for part in source.parts:
        names = list(traits)
        for id_column, item_column, *others in part.batches([id_name, item_name, *names]):
            subjects, codes = ids.codes(id_column), numbering.codes(item_column)
            if subjects is None or codes is None:
                raise ValueError(
                    Message(
                        subject("items"), " takes one label in each cell; explode any lists first"
                    )
                )
            without_id += int(np.count_nonzero(subjects < 0))
            cells.append(np.array([subjects, codes])[:, (subjects >= 0) & (codes >= 0)])
            for name, column in zip(names, others, strict=True):
                if name in traits and not traits[name].stays_constant(
                    column, subjects, len(ids.numbers)
                ):
                    del traits[name]
    return _Listed(numberings, traits, np.hstack(cells), without_id)


def by_subject(source: Source, items: Any, conventions: Conventions) -> Source:
    """Carry out `items`, which takes a pass over all columns.

    It takes another pass if a file turns out to spell one number in two ways.
    """
    if items is None:
        return source
    from scipy import sparse

    id_name, item_name = _checked(source, items)
    listed = _list_items(source, id_name, item_name, {})
    if source.is_text:
        respelled = {
            name: conventions.usual_spellings(one.numbers)
            for name, one in listed.numberings.items()
        }
        # Items such as 3.1 and 3.10 are codes, and so are such IDs.
        respelled = {name: usual for name, usual in respelled.items() if not doubtful_merges(usual)}
        if any(respelled.values()):
            listed = _list_items(source, id_name, item_name, respelled)
    numberings, traits, (rows, columns), without_id = listed
    ids, numbering = numberings.pop(id_name), numberings.pop(item_name)
    if without_id:
        warn(f"left out {without_id:,} row(s) that have no value in {some_names([id_name])}")
    if varying := [name for name in numberings if name not in traits]:
        warn(f"left out {some_names(varying)}, which varies within {some_names([id_name])}")
    places = _item_columns(numbering.numbers, traits)
    shape = len(ids.numbers), len(numbering.numbers)
    matrix = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape).astype(np.uint8)
    kept = {name: trait.column() for name, trait in traits.items()}
    wide = sparse_source(SparseColumns(matrix, places, kept, NO_OR_YES))
    return replace(
        wide,
        items={item_name: list(places)},
        gone=dict.fromkeys(varying, f"it varies within {some_names([id_name])}")
        | {
            id_name: "each of its values is now one row",
            item_name: "each of its values is now a column",
        },
        is_pandas=source.is_pandas,
        is_text=source.is_text,
        has_decimal_commas=source.has_decimal_commas,
        orders={name: order for name, order in source.orders.items() if name in kept},
        questions={name: text for name, text in source.questions.items() if name in kept},
    )


def with_the_same_items(sources: dict[str, Source]) -> dict[str, Source]:
    """Give results of `by_subject` the same items. An item that a source lacks is all "no"."""
    parts = {label: one.parts[0] for label, one in sources.items()}
    items = [name for one in sources.values() for name in one.names if name in one.flags]
    filled = {}
    for label, part in parts.items():
        assert isinstance(part, SparseColumns)
        matrix, (rows, spare) = part.matrix.copy(), part.matrix.shape
        matrix.resize(rows, spare + 1)
        part = replace(part, matrix=matrix, places=dict.fromkeys(items, spare) | part.places)
        wide = sparse_source(part)
        filled[label] = replace(sources[label], names=wide.names, parts=[part], schema=wide.schema)
    return filled


def _checked(source: Source, items: Any) -> tuple[Any, Any]:
    if not isinstance(items, list | tuple) or len(items) != 2 or items[0] == items[1]:
        example = Argument("items", ["basket", "product"])
        raise ValueError(
            Message(subject("items"), " must name two columns, as in ", example, f", got {items!r}")
        )
    return column_name(source, "items", items[0]), column_name(source, "items", items[1])


def _item_columns(numbers: dict[Any, int], traits: dict[Any, _Trait]) -> dict[Any, int]:
    """Return each item's place in the matrix, by the item's name and in sorted order.

    Whole floats are named as integers, since a gap may have turned the column into floats.
    """

    def key(label: Any) -> tuple[bool, Any, str]:
        number = as_number(label)
        return number is None, number or 0, str(label)

    places = {
        int(label) if isinstance(label, float) and label.is_integer() else label: numbers[label]
        for label in sorted(numbers, key=key)
    }
    texts = pd.Series([str(name) for name in (*traits, *places)], dtype=object)
    if clashes := texts[texts.duplicated()].tolist():
        raise ValueError(f"an item would repeat the name {some_names(clashes)}; rename one of them")
    return places


def check_width(source: Source, count: int, *, can_name_some: bool = True) -> None:
    """Speak up before an input's items or rows become too many columns, here `count`."""
    if source.items:
        origin, fix = "items", "keep only the common items, or merge them into broader codes"
    elif source.transposed_columns:
        origin, fix = "rows", "split the file, or read it as it is if its rows are observations"
    else:
        return
    if can_name_some:
        fix = Message(fix, ". You can also name some in ", Argument("columns"))
    made = f"the input's {origin} would make {count:,} columns"
    if count > MAX_MADE_COLUMNS:
        raise ValueError(Message(f"{made}, and the limit is {MAX_MADE_COLUMNS:,}; ", fix))
    if isinstance(part := source.parts[0], SparseColumns):
        subjects = part.matrix.shape[0]
        if count * subjects > _SLOW_CELLS:
            advise([Message(f"{made} of {subjects:,} rows, which take very long to read; ", fix)])
