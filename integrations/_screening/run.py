"""A whole screen, from a source to the result's columns."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ctgpu._display.frames import Columns
from ctgpu._engine.cluster import choose_workers
from ctgpu._jobs.blocks import column_weights, screen_pairs
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.checkpoint_folder import open_folder
from ctgpu._jobs.forecast import Size, check_memory, prepare_for
from ctgpu._jobs.pair_data import Codes, PairData
from ctgpu._statistics.results import PairResults
from ctgpu._settings import CHOICES, Execution, Settings, make_settings
from ctgpu._support.arguments import taken_by
from ctgpu._support.checks import check_choice
from ctgpu._support.messages import advise
from ctgpu._support.numerics import in_any_column
from ctgpu._surveys.sums import Sample

from .._advice.shared_gaps import advice_on_gaps
from .._columns.profile import Profile
from .._columns.selection import Selection, select_columns
from .._columns.sources import Source
from .._columns.survey import Survey
from .choice import choose_pairs, read_selection
from .identity import digest
from ctgpu._jobs.adjusting import Totals, adjust, result_order, tidy
from ctgpu._datasets.survey_sample import check_goes_with_survey, read_sample, test_sample
from .tabulation import Tabulation

KEEP = ("all", "significant")
_COLUMNS_IN_A_BLOCK = 128


@dataclass(frozen=True)
class Screened:
    columns: Columns  # can be read once
    totals: Totals
    record: dict[str, Any]  # the arguments that decide the result, with the seed that was used
    data: PairData
    significant: np.ndarray  # the numbers of the pairs that some test finds, in the result's order
    tabulation: Tabulation | None  # None if a checkpoint spared reading the input
    settings: Settings
    execution: Execution
    sample: Sample | None  # for a survey

    @property
    def observations(self) -> int:
        """In the whole input. A checkpoint knows only those of its fullest table."""
        if self.tabulation is None:
            assert not isinstance(self.data.held, Codes)
            return int(self.data.held.totals.max())
        profile = self.tabulation.profiles[self.data.names[0]]
        return profile.n_present + profile.n_missing

    def numbers_of(self, result: pl.DataFrame, pairs: np.ndarray) -> np.ndarray:
        """The numbers of the pairs at some places of the result."""
        places = {str(name): place for place, name in enumerate(self.data.names)}
        rows = result.select("x", "y")[pairs * len(self.settings.tests)].rows()
        ends = np.array([[places[x], places[y]] for x, y in rows], np.int64).reshape(-1, 2)
        return self.data.pairing.numbers(ends)


def screen_settings(arguments: Mapping[str, Any]) -> Settings:
    arguments = {**arguments, "stratified": arguments["given"] is not None}
    if (survey := arguments.get("survey")) is None:
        return make_settings(arguments)
    if not isinstance(survey, Survey):
        raise TypeError(f'survey must be such as ctgpu.Survey(weights="weight"), got {survey!r}')
    check_choice("method", arguments["method"], CHOICES["method"])
    settings = make_settings({**arguments, "method": "auto", "resolution": None})
    check_goes_with_survey(arguments, settings)
    return replace(settings, method="asymptotic", n_resamples=None)


class _Tested(NamedTuple):
    pairs: PairResults
    data: PairData
    tabulation: Tabulation | None
    sample: Sample | None = None


def run_screen(
    source: Source, arguments: Mapping[str, Any], *, needs_rows: bool = False
) -> Screened:
    """Do what `screen` does with these arguments, which the command line gives too.

    1. Read the source once, to choose its columns and pairs.
    2. Count and test the pairs.
    3. Adjust their p-values, and put them in order.

    With `needs_rows`, the input is read even if a checkpoint has its tables.
    """
    settings = screen_settings(arguments)
    check_choice("keep", arguments["keep"], KEEP)
    keep_all = arguments["keep"] == "all"
    workers = choose_workers(arguments["device"], arguments["client"])
    execution = Execution(workers, arguments["progress"])
    derived, selection = read_selection(source, arguments)
    if selection.survey is not None:
        tested = _test_survey(derived, selection, settings, execution)
    elif arguments["checkpoint"] is not None:
        with _open_checkpoint(arguments["checkpoint"], execution.progress) as saved:
            if arguments["seed"] is None and saved.seed is not None:
                settings = replace(settings, seed=saved.seed)
            saved.check_settings(settings, keep_all)
            if saved.format <= 2:
                derived, selection = read_selection(source, arguments, as_in_0_2=True)
            tested = _continue(
                saved,
                derived,
                selection,
                settings,
                execution,
                keep_all=keep_all,
                needs_rows=needs_rows,
            )
    else:
        data, counted = observe_pairs(derived, selection, settings, keep_all, execution)
        tested = _Tested(screen_pairs(data, settings, keep_all, execution, None), data, counted)
    pairs, data, tabulation, sample = tested
    adjusted, totals = adjust(pairs, settings, len(data.pairing))
    order = result_order(pairs, adjusted, keep_all)
    significant = pairs.numbers[order[in_any_column(adjusted.significant)[order]]]
    if tabulation and selection.missing == "level":
        advise(advice_on_gaps(data, significant, tabulation.profiles))
    names = data.names if source.is_pandas else [str(name) for name in data.names]
    columns = tidy(names, data.pairing, pairs, adjusted, settings, order)
    record = _record(arguments, selection, settings)
    return Screened(
        columns, totals, record, data, significant, tabulation, settings, execution, sample
    )


def _record(
    arguments: Mapping[str, Any], selection: Selection, settings: Settings
) -> dict[str, Any]:
    used = {name: value for name, value in settings.as_arguments().items() if name in arguments}
    record = used | taken_by(select_columns, arguments)
    record |= {name: arguments[name] for name in ("keep", "split")}
    record["survey"] = selection.survey and asdict(selection.survey)
    if settings.n_resamples or selection.survey:
        record["resolution"] = None
    return record


@contextmanager
def _open_checkpoint(folder: Any, progress: bool | None) -> Iterator[Checkpoint]:
    if not isinstance(folder, str | PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}")
    with open_folder(Path(folder)) as held:
        yield Checkpoint(held, progress)


def _continue(
    saved: Checkpoint,
    source: Source,
    selection: Selection,
    settings: Settings,
    execution: Execution,
    *,
    keep_all: bool,
    needs_rows: bool,
) -> _Tested:
    """Test the pairs, from wherever a checkpoint has got to."""
    origin, tabulation = digest(source, selection), None
    if needs_rows or (data := saved.data_from(origin)) is None:
        data, tabulation = observe_pairs(source, selection, settings, keep_all, execution)
        data = saved.keep_data(data, settings, keep_all, origin)
    return _Tested(
        screen_pairs(data, settings, saved.keeps_all, execution, saved), data, tabulation
    )


def observe_pairs(
    source: Source, selection: Selection, settings: Settings, keep_all: bool, execution: Execution
) -> tuple[PairData, Tabulation]:
    tabulation, used, pairing = choose_pairs(source, selection, settings.tests, execution)
    first = tabulation.profiles[used[0]]
    # A stratum has no more levels than rows, which bounds the cells of many small ones.
    strata = np.minimum(tabulation.most_strata(), first.rows / pairing.levels.clip(min=1))
    growth = np.sqrt(strata.clip(min=1))
    complete = sum(
        selection.missing == "level" or not tabulation.profiles[name].n_missing for name in used
    )
    # A complete column shares its walk with the other complete ones in a block.
    sharers = (complete / len(used)) ** 2 * min(complete / 2, _COLUMNS_IN_A_BLOCK)
    size = Size(
        tables=len(pairing),
        cells=pairing.total(pairing.levels * growth),
        rows=first.rows,
        n=first.n_present + first.n_missing,
        strip=1 if pairing.listed is not None else 1 + sharers,
    )
    check_memory(size, settings, keep_all, holds_tables=False)
    ranks = _ranks({name: tabulation.profiles[name] for name in used}, selection.missing)
    pairing = pairing.in_blocks(column_weights(pairing.levels, settings) * growth, ranks)
    check_memory(size, settings, keep_all, holds_tables=tabulation.holds_tables(used, pairing))
    prepare_for(size, "pairs", settings, execution)
    declared = (
        place for place, name in enumerate(used) if tabulation.profiles[name].declared_order
    )
    held = tabulation.held(used, pairing)
    return PairData(used, pairing, held, tuple(declared), tabulation.strata), tabulation


def _test_survey(
    source: Source, selection: Selection, settings: Settings, execution: Execution
) -> _Tested:
    """The `PairData` has the rows as they are, without their weights."""
    tabulation, used, pairing = choose_pairs(source, selection, settings.tests, execution)
    size = Size(len(pairing), pairing.total(pairing.levels), 0, 0)
    check_memory(size, settings, keep_all=True, holds_tables=False)
    sample = read_sample(tabulation, used, pairing)
    held = Codes(sample.held.codes, None, None) if sample.held else tabulation.held(used, pairing)
    pairs = PairResults.of_all(test_sample(sample, used, pairing, settings, execution))
    return _Tested(pairs, PairData(used, pairing, held), tabulation, sample)


def _ranks(profiles: dict[Any, Profile], missing: str) -> np.ndarray:
    """Order columns so that neighbours can share draws, whatever their order in the frame."""

    def key(name: Any) -> tuple[bool, int, list[int], str]:
        profile = profiles[name]
        totals = [*profile.labels.values(), profile.n_missing * (missing == "level")]
        has_gaps = missing != "level" and profile.n_missing > 0
        return has_gaps, profile.level_count(missing), sorted(filter(None, totals)), str(name)

    keys = list(map(key, profiles))
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))
