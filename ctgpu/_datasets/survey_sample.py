"""A screen's tests for a sample with weights, clusters or strata."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ctgpu._jobs.forecast import forecast
from ctgpu._statistics.results import Description, PValues, Results
from ctgpu._settings import Execution, Settings
from ctgpu._statistics.blindness import Blindness
from ctgpu._support.arguments import Default
from ctgpu._support.messages import advise
from ctgpu._support.progress import progress_bar
from ctgpu._support.threads import on_threads
from ctgpu._surveys.covariance import MOST_DENSE_CELLS
from ctgpu._surveys.design import SampledRows
from ctgpu._surveys.design_tests import (
    FEWEST_DESIGN_DOF,
    FEWEST_EFFECTIVE_ROWS,
    TESTS,
    DesignTests,
    design_tests,
)
from ctgpu._surveys.sums import CellSums, Sample
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.ragged import group_by, shape_keys

from ..integrations._advice.samples import advice_on_sample
from ..integrations._screening.sampling import Sampled
from ..integrations._screening.tabulation import Tabulation

_ALWAYS_HELD_BYTES, _BYTES_PER_ROW = 2**27, 32
_ENTRIES_AT_ONCE, _PAIRS_AT_ONCE = 2**18, 128
# Rough seconds of one core.
_PER_PAIR, _PER_PAIR_AND_ROW, _PER_CELL = 150e-6, 20e-9, 10e-6


def check_goes_with_survey(arguments: Mapping[str, Any], settings: Settings) -> None:
    draws = arguments["n_resamples"]
    no_draws = "whose p-values come from an approximation; leave it out"
    for name, conflicts, why in (
        ("given", settings.stratified, "which has no controls; make other groups' values missing"),
        ("weights", arguments["weights"] is not None, "which has its own weights; leave it out"),
        ("tests", not set(settings.tests) <= set(TESTS), "which has only usp and chi2; use those"),
        ("fixed", settings.fixed != "both", "which is a design of its own; leave it out"),
        ("method", arguments["method"] in ("resample", "exact"), no_draws),
        ("n_resamples", not isinstance(draws, Default | str), no_draws),
        ("resolution", arguments["resolution"] is not None, no_draws),
        ("ties", settings.ties != "count", no_draws),
        ("alternative", settings.alternative != "two-sided", "which is two-sided; leave it out"),
        (
            "checkpoint",
            arguments.get("checkpoint") is not None,
            "which saves nothing; leave it out",
        ),
    ):
        if conflicts:
            raise ValueError(f"{name}= does not go with a survey, {why}")


def read_sample(tabulation: Tabulation, names: list[Any], pairing: Pairing) -> Sample:
    """Hold the rows, unless they are many and the sums of all pairs take less room."""
    design = tabulation.selection.design
    assert design is not None

    def batches() -> Iterator[SampledRows]:
        beside = [Sampled.GROUP, Sampled.WEIGHT]
        for codes, (groups, weights) in tabulation.codes_beside(names, beside):
            yield SampledRows.of(codes, groups, weights, design)

    sample = Sample(design, pairing.levels, batches)
    sums_bytes = 16 * (len(design.strata) + 3) * pairing.total(pairing.levels)
    rows_bytes = design.rows * (len(names) + _BYTES_PER_ROW)
    return sample.in_memory() if rows_bytes <= max(sums_bytes, _ALWAYS_HELD_BYTES) else sample


def test_sample(
    sample: Sample, names: list[Any], pairing: Pairing, settings: Settings, execution: Execution
) -> Results:
    """The results of all pairs, in the order of their numbers."""
    pairs = pairing.columns()
    each = _PER_PAIR + _PER_PAIR_AND_ROW * sample.design.rows
    seconds = len(pairs) * each + _PER_CELL * pairing.total(pairing.levels)
    forecast(f"{len(pairs):,} pairs of a survey", seconds, execution.progress)
    # Rows that are not held are read once, for all pairs.
    summed: list[CellSums] = [] if sample.held else list(sample.sums(pairs))

    def test(numbers: np.ndarray) -> DesignTests:
        sums = sample.sums(pairs[numbers]) if sample.held else (summed[one] for one in numbers)
        return design_tests(sums, sample.design)

    done = []
    with progress_bar(execution.progress, "testing", "pairs", len(pairs)) as bar:
        for numbers, own in on_threads(test, _of_one_shape(pairing.levels[pairs].clip(min=1))):
            done.append((numbers, *own))
            bar.update(len(numbers))
    numbers, *fields = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(numbers)
    found = DesignTests(*(field[order] for field in fields))
    advise(advice_on_sample(found, pairs, names))
    return _as_results(found, settings)


def _of_one_shape(shapes: np.ndarray) -> Iterator[np.ndarray]:
    for numbers in group_by(shape_keys(shapes)):
        cells = int(shapes[numbers[0]].prod())
        step = min(_ENTRIES_AT_ONCE // cells**2, _PAIRS_AT_ONCE) if cells <= MOST_DENSE_CELLS else 1
        yield from np.split(numbers, range(step, len(numbers), step))


def _as_results(found: DesignTests, settings: Settings) -> Results:
    tests = [TESTS.index(name) for name in settings.tests]
    # The first that holds is noted.
    caveats = {
        Blindness.NONE: found.dof == 0,
        Blindness.FEW_ROWS: found.effective_n < FEWEST_EFFECTIVE_ROWS,
        Blindness.NO_VARIANCE: found.design_dof == 0,
        Blindness.FEW_CLUSTERS: found.design_dof < FEWEST_DESIGN_DOF,
        Blindness.RARE_LEVELS: (found.levels - found.rare_levels < 2).any(axis=1),
    }
    caveat = np.select(list(caveats.values()), list(caveats)).astype(np.int8)
    is_chi2 = np.array(settings.tests) == "chi2"
    description = Description(
        statistic=found.statistic[:, tests],
        cramers_v=found.cramers_v,
        cramers_v_corrected=found.cramers_v_corrected,
        n=found.n,
        dof=np.tile(found.dof[:, None], len(tests)),
        min_expected=found.min_expected,
        pvalue_asymptotic=np.where(is_chi2, found.rao_scott[:, None], np.nan),
        blindness=np.tile(caveat[:, None], len(tests)),
        n_strata=None,
    )
    return Results.of(PValues.without_draws(found.pvalue[:, tests]), description)
