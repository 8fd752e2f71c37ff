"""The names under which a checkpoint stores each setting and array.

Released formats rely on every name here. The names are therefore written out, so that renaming a
field in the code cannot change them.
"""

from typing import Any, TypeAlias

import numpy as np

from ctgpu._jobs.sieve_guesses import Candidates, Sieved
from ctgpu._methods.stages import EarlyResults, KeptPairs, LeftOut
from ctgpu._methods.tally import Pending, Tally
from ctgpu._settings import Settings
from ctgpu._statistics.observation import Scores
from ctgpu._statistics.results import Description, PValues, Results
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Stratification, Tables

Arrays: TypeAlias = dict[str, np.ndarray]
_PENDING = "pool."


def _present(arrays: dict[str, np.ndarray | None]) -> Arrays:
    return {name: array for name, array in arrays.items() if array is not None}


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


def of_pairing(pairing: Pairing) -> Arrays:
    blocks = {"order": pairing.order, "cuts": pairing.cuts}
    return _present({"levels": pairing.levels, "pairs": pairing.listed, **blocks})


def as_pairing(arrays: Arrays) -> Pairing:
    return Pairing(arrays["levels"], arrays.get("pairs"), arrays.get("order"), arrays.get("cuts"))


def of_tables(tables: Tables) -> Arrays:
    arrays = {"counts": tables.counts, "shapes": tables.shapes}
    if strata := tables.strata:
        arrays |= {"places": strata.places, "n_parts": strata.n_partials}
        arrays |= {"pooled_shapes": strata.pooled_shapes, "totals": strata.totals}
    return arrays


def as_tables(arrays: Arrays) -> Tables:
    strata = None
    if "places" in arrays:
        strata = Stratification(
            arrays["places"], arrays["n_parts"], arrays["pooled_shapes"], arrays["totals"]
        )
    return Tables(arrays["counts"], arrays["shapes"], strata)


def of_tally(tally: Tally) -> Arrays:
    return {
        "exceedances": tally.exceedances,
        "draws": tally.draws,
        "running": tally.running,
        "descending": tally.awaits_splitting,
        "tail": tally.tail,
        "relative_error": tally.relative_error,
        "moves": tally.moves,
    }


def as_tally(arrays: Arrays) -> Tally:
    return Tally(
        exceedances=arrays["exceedances"],
        draws=arrays["draws"],
        running=arrays["running"],
        awaits_splitting=arrays["descending"],
        tail=arrays["tail"],
        relative_error=arrays["relative_error"],
        moves=arrays["moves"],
    )


def _of_results(results: Results) -> Arrays:
    description, pvalues = results.description, results.pvalues
    return _present(
        {
            "statistic": description.statistic,
            "cramers_v": description.cramers_v,
            "cramers_v_corrected": description.cramers_v_corrected,
            "n": description.n,
            "dof": description.dof,
            "min_expected": description.min_expected,
            "pvalue_asymptotic": description.pvalue_asymptotic,
            "blindness": description.caveat,
            "n_strata": description.n_strata,
            "pvalue": pvalues.pvalue,
            "n_resamples": pvalues.n_resamples,
            "stderr": pvalues.stderr,
            "at_floor": pvalues.at_floor,
            "exact": pvalues.is_exact,
        }
    )


def _as_results(arrays: Arrays) -> Results:
    description = Description(
        statistic=arrays["statistic"],
        cramers_v=arrays["cramers_v"],
        cramers_v_corrected=arrays["cramers_v_corrected"],
        n=arrays["n"],
        dof=arrays["dof"],
        min_expected=arrays["min_expected"],
        pvalue_asymptotic=arrays["pvalue_asymptotic"],
        caveat=arrays["blindness"],
        n_strata=arrays.get("n_strata"),
    )
    pvalues = PValues(
        pvalue=arrays["pvalue"],
        n_resamples=arrays["n_resamples"],
        stderr=arrays["stderr"],
        at_floor=arrays["at_floor"],
        is_exact=arrays["exact"],
    )
    return Results(description, pvalues)


def of_blocks(blocks: EarlyResults) -> Arrays:
    kept, pending = blocks.kept, blocks.pending
    arrays = _of_results(kept.results)
    arrays |= {"number": kept.numbers, "pooled": blocks.is_pending}
    arrays["block.families"] = blocks.families
    for test, left_out in enumerate(kept.left_out):
        arrays |= {f"left_out.{test}": left_out.values, f"repeats.{test}": left_out.repeats}
    of_pending = of_tally(pending.tally) | of_tables(pending.tables)
    of_pending["identities"] = pending.identities
    of_pending |= {"low": pending.scores.low, "high": pending.scores.high}
    return arrays | {_PENDING + name: array for name, array in of_pending.items()}


def as_blocks(arrays: Arrays) -> EarlyResults:
    results, is_pending, tests = _as_results(arrays), arrays["pooled"], arrays["pvalue"].shape[1]
    left_out = (LeftOut(arrays[f"left_out.{i}"], arrays[f"repeats.{i}"]) for i in range(tests))
    of_pending = {
        name.removeprefix(_PENDING): arrays[name] for name in arrays if name.startswith(_PENDING)
    }
    testable = ~np.isnan(results.description.statistic[is_pending])
    scores = Scores(testable, of_pending["low"], of_pending["high"])
    return EarlyResults(
        KeptPairs(arrays["number"], results, tuple(left_out)),
        is_pending,
        Pending(as_tables(of_pending), of_pending["identities"], scores, as_tally(of_pending)),
        arrays["block.families"],
    )


def of_sieved(sieved: Sieved) -> Arrays:
    candidates = sieved.candidates
    return {
        "number": candidates.numbers,
        "guesses": candidates.guesses,
        "least_guess": candidates.least_guess,
        "chance": candidates.chance,
        "task.testable": sieved.testable,
        "task.pairs": sieved.pairs,
    }


def as_sieved(arrays: Arrays) -> Sieved:
    candidates = Candidates(
        arrays["number"], arrays["guesses"], arrays["least_guess"], arrays["chance"]
    )
    return Sieved(candidates, arrays["task.testable"], arrays["task.pairs"])
