"""The names under which a checkpoint stores each array. Released formats rely on every one."""

from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np

from ctgpu._jobs.kept_pairs import BlockResults
from ctgpu._statistics.results import LeftOut, PairResults, Results
from ctgpu._methods.pending import Pending, Tally
from ctgpu._tables.ragged import Tables
from ctgpu._tables.strata import Strata, Testable

Arrays: TypeAlias = dict[str, np.ndarray]

# The fields of `Results` and `Tally` that are not stored under their own names.
_STORED_AS = {"is_exact": "exact", "is_pending": "pooled", "awaits_splitting": "descending"}
_FIELD_OF = {stored: field for field, stored in _STORED_AS.items()}
_PENDING = "pool."


def of_tables(tables: Testable) -> Arrays:
    if isinstance(tables, Tables):
        return {"counts": tables.counts, "shapes": tables.shapes}
    return of_tables(tables.partials) | {
        "places": tables.places,
        "n_parts": tables.n_partials,
        "pooled_shapes": tables.shapes,
        "totals": tables.totals,
    }


def as_tables(arrays: Arrays) -> Testable:
    tables = Tables(arrays["counts"], arrays["shapes"])
    if "places" not in arrays:
        return tables
    return Strata(
        tables, arrays["places"], arrays["n_parts"], arrays["pooled_shapes"], arrays["totals"]
    )


def of_fields(record: Results | Tally) -> Arrays:
    arrays = vars(record).items()
    return {_STORED_AS.get(name, name): array for name, array in arrays if array is not None}


def update_tally(tally: Tally, rows: np.ndarray, arrays: Arrays) -> None:
    for name, values in arrays.items():
        getattr(tally, _FIELD_OF.get(name, name))[rows] = values


def of_blocks(blocks: BlockResults) -> Arrays:
    pairs, pending = blocks.pairs, blocks.pending
    arrays = of_fields(pairs.kept) | {"number": pairs.numbers, "block.families": blocks.families}
    for test, left_out in enumerate(pairs.left_out):
        arrays |= {f"left_out.{test}": left_out.values, f"repeats.{test}": left_out.repeats}
    own = {"identities": pending.identities, "low": pending.low, "high": pending.high}
    own |= of_fields(pending.tally) | of_tables(pending.tables)
    return arrays | {_PENDING + name: array for name, array in own.items()}


def as_blocks(arrays: Arrays) -> BlockResults:
    shape = arrays["pvalue"].shape
    # Format 2 lacks the first, and a screen without strata the second.
    kept = _as_record(Results, {"blindness": np.zeros(shape, np.int8), "n_strata": None} | arrays)
    left_out = (LeftOut(arrays[f"left_out.{i}"], arrays[f"repeats.{i}"]) for i in range(shape[1]))
    own = {
        name.removeprefix(_PENDING): arrays[name] for name in arrays if name.startswith(_PENDING)
    }
    return BlockResults(
        PairResults(arrays["number"], kept, tuple(left_out)),
        Pending(as_tables(own), own["identities"], own["low"], own["high"], _as_record(Tally, own)),
        arrays["block.families"],
    )


def _as_record(kind: Any, arrays: dict[str, Any]) -> Any:
    return kind(*(arrays[_STORED_AS.get(field.name, field.name)] for field in fields(kind)))
