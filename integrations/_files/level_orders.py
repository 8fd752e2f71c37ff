"""The order of levels that files declare, where it is lost in reading or differs between them."""

from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path
from typing import Any

import polars as pl

from .._columns.sources import Order


def merged_order(orders: Sequence[Sequence[str]]) -> Order:
    """Join several lists of levels, whatever their sequence. It is sure if just one order fits.

    >>> merged_order([["low", "high"], ["low", "mid", "high"]])
    Order(levels=['low', 'mid', 'high'], is_sure=True)
    """
    sorter = TopologicalSorter({level: () for order in orders for level in order})
    for order in orders:
        for earlier, later in pairwise(order):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        in_turn = (level for order in sorted(map(list, orders)) for level in order)
        return Order(list(dict.fromkeys(in_turn)), is_sure=False)
    steps = []
    while sorter.is_active():
        steps.append(sorted(sorter.get_ready()))
        sorter.done(*steps[-1])
    levels = [level for step in steps for level in step]
    return Order(levels, is_sure=len(levels) == len(steps))


def stored_orders(path: Path, kind: str, schema: pl.Schema) -> dict[str, list[list[str]]]:
    """The levels of a Parquet or Arrow file's ordered columns, as each of its chunks lists them."""
    orders = {
        name: [dtype.categories.to_list()]
        for name, dtype in schema.items()
        if isinstance(dtype, pl.Enum)
    }
    # Polars reads the ordered dictionaries of other writers as plain categories.
    if names := [name for name, dtype in schema.items() if isinstance(dtype, pl.Categorical)]:
        for name, column in _ordered_chunks(path, kind, names):
            levels = list(dict.fromkeys(column.dictionary.drop_null().to_pylist()))
            if levels not in orders.setdefault(name, []):
                orders[name].append(levels)
    return orders


def _ordered_chunks(path: Path, kind: str, names: list[str]) -> Iterator[tuple[str, Any]]:
    import pyarrow as pa
    from pyarrow import parquet

    def ordered(schema: Any) -> list[str]:
        return [name for name in names if getattr(schema.field(name).type, "ordered", False)]

    with pa.memory_map(str(path)) as file:
        if kind == "parquet":
            reader = parquet.ParquetFile(file)
            names = ordered(reader.schema_arrow)
            groups = range(reader.num_row_groups if names else 0)
            # A row group's first row comes with its whole dictionary.
            batches = (next(reader.iter_batches(1, [group], names), None) for group in groups)
        elif kind == "arrow":
            reader = pa.ipc.open_file(file)
            names = ordered(reader.schema)
            batches = (reader.get_batch(place) for place in range(reader.num_record_batches))
        else:
            reader = pa.ipc.open_stream(file)
            names, batches = ordered(reader.schema), (batch for batch in reader)
        for batch in filter(None, batches) if names else []:
            yield from ((name, batch.column(name)) for name in names)
