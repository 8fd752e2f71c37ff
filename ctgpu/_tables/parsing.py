"""From whatever a caller passes as tables to validated counts."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from ctgpu._support.messages import warn
from ctgpu._support.numerics import MAX_CELLS, MAX_N
from ctgpu._tables.labels import HAS_STRATA
from ctgpu._tables.tables import Tables

_WANTED = "tables must be one table of counts, an array (..., rows, columns) or a list of tables"
_TOO_MANY = f"a table may hold at most {MAX_N:,} observations"
_NAMES_OF_TOTALS = ("all", "total", "totals", "grand total", "sum")


def parse_tables(tables: Any) -> tuple[Tables, tuple[int, ...]]:
    """Return the tables and the batch's shape, which is () for one table."""
    for item in tables if _holds_objects(tables) else [tables]:
        _refuse_margins(item)
        _point_out_strata(item)
        if np.ma.is_masked(item):
            raise ValueError("a table has masked cells, which have no count; use table.filled(0)")
    try:
        array = _as_array(tables)
    except ValueError:
        return _parse_mixed(tables), (len(tables),)
    if array.ndim == 0 and array.dtype == object:
        raise TypeError(
            f"{_WANTED}, got {type(tables).__name__}; convert it to lists or a dense array"
        )
    if array.ndim == 1 and array.dtype == object and {np.ndim(item) for item in array} == {2}:
        return _parse_mixed(list(array)), array.shape
    if array.ndim < 2:
        raise ValueError(f"{_WANTED}, got shape {array.shape}")
    batch_shape = array.shape[:-2]
    shapes = np.tile(np.array(array.shape[-2:], np.int64), (int(np.prod(batch_shape)), 1))
    return _checked(array.ravel(), shapes), batch_shape


def parse_table(table: Any) -> np.ndarray:
    """Return the counts [row, column] of a single table."""
    tables, batch_shape = parse_tables(table)
    if batch_shape:
        raise ValueError(f"table must be one table, got a batch of shape {batch_shape}")
    return tables[0]


def stack_strata(tables: Tables, batch_shape: tuple[int, ...]) -> np.ndarray:
    """Return counts [table, stratum, row, column] from parsed tables whose last axis is strata."""
    if not batch_shape or not len(tables) or np.ptp(tables.shapes, axis=0).any():
        raise ValueError(
            "with stratified=True, tables must be an array (..., strata, rows, columns), whose "
            "strata have one shape; fill levels that a stratum lacks with 0"
        )
    counts = tables.counts.reshape(
        len(tables) // batch_shape[-1], batch_shape[-1], *tables.shapes[0]
    )
    if (largest := tables.totals.reshape(counts.shape[:2]).sum(axis=1, dtype=float).max()) > MAX_N:
        raise ValueError(f"{_TOO_MANY}, got {largest:,.0f}")
    return counts


def shaped(values: np.ndarray, batch_shape: tuple[int, ...]) -> Any:
    """Return values [table] in the batch's shape, or as a Python scalar for one table."""
    return values.reshape(batch_shape) if batch_shape else values.item()


def _holds_objects(tables: Any) -> bool:
    """Whether `tables` may hold frames or masked arrays.

    NumPy would strip such items of their labels and masks.
    """
    if isinstance(tables, list | tuple):
        return True
    return getattr(tables, "ndim", None) == 1 and np.asarray(tables).dtype == object


def _as_array(cells: Any) -> np.ndarray:
    array = np.asarray(cells)
    # If one cell is text, NumPy turns every cell into text. An error could then not point to the
    # bad cell.
    return np.asarray(cells, object) if array.dtype.kind in "SU" else array


def _parse_mixed(tables: Sequence[Any]) -> Tables:
    arrays = []
    for index, table in enumerate(tables):
        try:
            arrays.append(_as_array(table))
        except ValueError as error:
            raise ValueError(
                f"the rows of table {index} differ in length; fill them with 0"
            ) from error
        if arrays[-1].ndim != 2:
            raise ValueError(
                f"{_WANTED}, with rows of equal length; item {index} fits none of these"
            )
    shapes = np.array([array.shape for array in arrays], np.int64).reshape(-1, 2)
    return _checked(np.concatenate([array.ravel() for array in arrays]), shapes)


def _point_out_strata(table: Any) -> None:
    if getattr(table, "attrs", {}).get(HAS_STRATA) and getattr(table.index, "nlevels", 1) > 1:
        warn(
            "this table has strata, and each of their rows is taken as a level of its own. The "
            "result that it came from has the effect within strata; for one stratum pass "
            "table.loc[stratum], and to ignore them table.groupby(level=1).sum()"
        )


def _refuse_margins(table: Any) -> None:
    """Totals left in by `pd.crosstab(margins=True)` would give a wrong answer that looks right."""
    if not (hasattr(table, "iloc") and table.ndim == 2 and table.size):
        return
    lasts = (table.index[-1], table.columns[-1])
    labels = [label[0] if isinstance(label, tuple) else label for label in lasts]
    try:
        counts = np.asarray(table, np.float64)
    except (TypeError, ValueError):
        return
    sums = [
        len(side) > 2 and np.array_equal(side[:-1].sum(0), side[-1]) for side in (counts, counts.T)
    ]
    under_one_name = all(sums) and all(isinstance(s, str) and s == labels[0] for s in labels)
    for side, label, is_sum in zip(("row", "column"), labels, sums, strict=True):
        if is_sum and (under_one_name or str(label).lower() in _NAMES_OF_TOTALS):
            raise ValueError(
                f"the last {side}, {label!r}, holds totals; drop all totals, or make the table "
                "with margins=False. If it is a level, pass table.to_numpy()"
            )


def _checked(cells: np.ndarray, shapes: np.ndarray) -> Tables:
    sizes = shapes.prod(axis=1)
    if (sizes > MAX_CELLS).any():
        raise ValueError(
            f"a table has {sizes.max():,} cells and the limit is {MAX_CELLS:,}; merge rare levels"
        )

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            place = int(bad.argmax())
            table = int(np.searchsorted(sizes.cumsum(), place, side="right"))
            row, column = divmod(place - int(sizes[:table].sum()), int(shapes[table, 1]))
            where = f"row {row}, column {column}" + (f" of table {table}" if len(sizes) > 1 else "")
            raise ValueError(f"found {cells.item(place)!r} in {where}: {problem}")

    if cells.dtype.kind not in "iufb":
        numeric = np.array([isinstance(cell, Real) for cell in cells.astype(object)], bool)
        refuse(~numeric, "counts must be numbers. For columns of labels, use screen or pd.crosstab")
        huge = np.array([MAX_N < abs(cell) < np.inf for cell in cells], bool)
        refuse(huge, _TOO_MANY)
        cells = cells.astype(np.float64)
    if cells.dtype.kind == "f":
        refuse(~np.isfinite(cells), "counts must be finite. Use 0 for an empty cell")
        refuse(cells != np.floor(cells), "counts must be whole numbers, not shares or weights")
    refuse(cells < 0, "counts cannot be negative. Pass the number of observations in each cell")
    refuse(cells.astype(np.float64) > MAX_N, _TOO_MANY)
    tables = Tables(cells.astype(np.int64), shapes)
    if (tables.totals > MAX_N).any():
        raise ValueError(f"{_TOO_MANY}, got {tables.totals.max():,}")
    return tables
