"""The names under which a checkpoint stores each setting and array.

Released formats rely on every name here. The names are therefore written out, so that renaming a
field in the code cannot change them. The stored checkpoints of the tests notice a change of order.
"""

from typing import Any, TypeAlias, TypeVar

import numpy as np

from ctgpu._jobs.sieve_guesses import Candidates, Sieved
from ctgpu._methods.importance.pilot import RoughPValues
from ctgpu._methods.stages import EarlyResults
from ctgpu._methods.tally import Pending, Tally
from ctgpu._settings import Settings
from ctgpu._statistics.observation import Scores
from ctgpu._statistics.results import Description, KeptPairs, LeftOut, PValues, Results
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Stratification, Tables

Arrays: TypeAlias = dict[str, np.ndarray]
Record = TypeVar("Record")
_PENDING = "pool."
# The stored names of each kind of record, in the order of its fields.
_NAMES: dict[type, str] = {
    Pairing: "levels pairs order cuts ordered",
    Stratification: "places n_parts pooled_shapes totals stratum_numbers level_totals",
    Tally: "exceedances draws running descending tail relative_error moves",
    Description: (
        "statistic cramers_v cramers_v_corrected n dof min_expected pvalue_asymptotic blindness "
        "n_strata"
    ),
    PValues: "pvalue n_resamples stderr at_floor exact",
    Candidates: "number guesses least_guess chance",
    RoughPValues: "pvalue relative_error",
}
_OPTIONAL = {"pairs", "order", "cuts", "n_strata", "stratum_numbers", "level_totals", "ordered"}


def of_record(record: Any) -> Arrays:
    values = [getattr(record, field) for field in record.__match_args__]
    named = zip(_NAMES[type(record)].split(), values, strict=True)
    return {name: array for name, array in named if array is not None}


def as_record(kind: type[Record], arrays: Arrays) -> Record:
    names = _NAMES[kind].split()
    return kind(*(arrays.get(name) if name in _OPTIONAL else arrays[name] for name in names))


def of_settings(settings: Settings) -> dict[str, Any]:
    return {
        "tests": list(settings.tests),
        "fixed": settings.fixed,
        "method": settings.method,
        "n_resamples": settings.n_resamples or "auto",
        "alternative": settings.alternative,
        "ties": settings.ties,
        "adjust": settings.adjust,
        "alpha": settings.level,
        "resolution": settings.resolution,
        "share_draws": settings.share_draws,
        "stratified": settings.stratified,
        "seed": settings.seed,
    }


def of_tables(tables: Tables) -> Arrays:
    strata = of_record(tables.strata) if tables.strata else {}
    ordered = {} if tables.ordered is None else {"ordered_sides": tables.ordered}
    return {"counts": tables.counts, "shapes": tables.shapes, **strata, **ordered}


def as_tables(arrays: Arrays) -> Tables:
    strata = as_record(Stratification, arrays) if "places" in arrays else None
    return Tables(arrays["counts"], arrays["shapes"], strata, arrays.get("ordered_sides"))


def of_blocks(blocks: EarlyResults) -> Arrays:
    kept, pending = blocks.kept, blocks.pending
    arrays = of_record(kept.results.description) | of_record(kept.results.pvalues)
    arrays |= {"number": kept.numbers, "pooled": blocks.is_pending}
    arrays["block.families"] = blocks.families
    for test, left_out in enumerate(kept.left_out):
        arrays |= {f"left_out.{test}": left_out.values, f"repeats.{test}": left_out.repeats}
    of_pending = of_record(pending.tally) | of_tables(pending.tables)
    of_pending["identities"] = pending.identities
    of_pending |= {"low": pending.scores.low, "high": pending.scores.high}
    return arrays | {_PENDING + name: array for name, array in of_pending.items()}


def as_blocks(arrays: Arrays) -> EarlyResults:
    results = Results(as_record(Description, arrays), as_record(PValues, arrays))
    is_pending, tests = arrays["pooled"], arrays["pvalue"].shape[1]
    left_out = (LeftOut(arrays[f"left_out.{i}"], arrays[f"repeats.{i}"]) for i in range(tests))
    of_pending = {
        name.removeprefix(_PENDING): arrays[name] for name in arrays if name.startswith(_PENDING)
    }
    testable = ~np.isnan(results.description.statistic[is_pending])
    scores = Scores(testable, of_pending["low"], of_pending["high"])
    return EarlyResults(
        KeptPairs(arrays["number"], results, tuple(left_out)),
        is_pending,
        Pending(
            as_tables(of_pending), of_pending["identities"], scores, as_record(Tally, of_pending)
        ),
        arrays["block.families"],
    )


def of_sieved(sieved: Sieved) -> Arrays:
    of_tasks = {"task.testable": sieved.testable, "task.pairs": sieved.pairs}
    return of_record(sieved.candidates) | of_tasks


def as_sieved(arrays: Arrays) -> Sieved:
    return Sieved(as_record(Candidates, arrays), arrays["task.testable"], arrays["task.pairs"])
