"""DuckDB relations, Ibis tables and PyArrow datasets, which are read anew for each pass."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from .sources import batch_rows

_MOST_ROWS = 2**19


class Query(NamedTuple):
    schema: Any  # Arrow's
    record_batches: Callable[[list[str]], Iterable[Any]]  # of the named columns
    enums: Mapping[str, list[str]] = {}  # their levels, whose order Arrow's types do not show

    def without_rows(self) -> Any:
        import pyarrow as pa

        # The schema's own `empty_table` refuses some types, such as unions.
        return pa.table([pa.nulls(0, field.type) for field in self.schema], schema=self.schema)

    def tables(self, names: list[str]) -> Iterator[Any]:
        """Yield Arrow tables of about a batch's size, however the source cuts its rows."""
        import pyarrow as pa

        held, rows = [], 0
        for batch in self.record_batches(names):
            held.append(batch)
            if (rows := rows + batch.num_rows) >= _rows_at_once(names):
                yield pa.Table.from_batches(held)
                held, rows = [], 0
        if rows:
            yield pa.Table.from_batches(held)


def _rows_at_once(names: list[str]) -> int:
    return min(batch_rows(len(names)), _MOST_ROWS)


def is_instance(value: Any, module: str, kind: str) -> bool:
    """Check a type without importing its library, since no value can have it before that."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def as_query(df: Any) -> Query | None:
    if is_instance(df, "duckdb", "DuckDBPyRelation"):
        from pyarrow import RecordBatchReader

        def of_relation(names: list[str]) -> Any:
            quoted = ('"' + name.replace('"', '""') + '"' for name in names)
            return RecordBatchReader.from_stream(df.project(", ".join(quoted)))

        types = zip(df.columns, df.types, strict=True)
        enums = {name: dict(kind.children)["values"] for name, kind in types if kind.id == "enum"}
        return Query(RecordBatchReader.from_stream(df.limit(0)).schema, of_relation, enums)
    if is_instance(df, "ibis", "Table"):
        return Query(
            df.schema().to_pyarrow(),
            lambda names: df.select(names).to_pyarrow_batches(chunk_size=_rows_at_once(names)),
        )
    if is_instance(df, "pyarrow.dataset", "Dataset"):
        from pyarrow.dataset import field

        def of_dataset(names: list[str]) -> Any:
            # A plain name with a point would be taken for a path into a record.
            columns = {name: field(name) for name in names}
            return df.to_batches(columns=columns, batch_readahead=2, fragment_readahead=1)

        return Query(df.schema, of_dataset)
    return None
