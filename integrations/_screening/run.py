"""A whole screen, from a source to the result's columns."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ctgpu._devices.cluster import choose_workers
from ctgpu._jobs.block_results import Ledger
from ctgpu._jobs.blocks import column_weights, screen_pairs
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.checkpoint_folder import open_folder
from ctgpu._jobs.forecast import Size, check_memory, prepare_for
from ctgpu._jobs.pair_data import Codes, PairData
from ctgpu._report.frames import Columns
from ctgpu._settings import CHOICES, Execution, Settings, make_settings
from ctgpu._support.arguments import taken_by
from ctgpu._support.checks import check_choice
from ctgpu._support.messages import warn
from ctgpu._support.numerics import in_any_column
from ctgpu._surveys.sums import Sample
from ctgpu._tables.margins import signatures

from .._advice.shared_gaps import TOP_PAIRS, advice_on_gaps
from .._columns.profile import Profile
from .._columns.request import Request, make_request
from .._columns.sampling import Survey
from .._files.identity import digest
from .._sources.frames import Source
from .choice import choose_pairs, read_request
from .result_frame import Totals, adjusted, result_order, tidy
from .survey_screen import check_goes_with_survey, read_sample, test_sample
from .tabulation import Tabulation

KEEP = ("all", "significant")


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


def run_screen(source: Source, arguments: Mapping[str, Any], needs_rows: bool = False) -> Screened:
    """Do what `screen` does with these arguments, which the command line gives too.

    With `needs_rows`, the input is read even if a checkpoint has its tables.
    """
    settings = screen_settings(arguments)
    check_choice("keep", arguments["keep"], KEEP)
    keep_all = arguments["keep"] == "all"
    workers = choose_workers(arguments["device"], arguments["client"])
    execution = Execution(workers, arguments["progress"])
    chosen = taken_by(make_request, arguments)
    derived, request = read_request(source, arguments)
    tabulation = sample = None
    if request.survey is not None:
        data, tabulation, sample = _observe_sample(derived, request, settings, execution)
        findings, ledger = (
            test_sample(sample, data.names, data.pairing, settings, execution),
            Ledger(),
        )
    else:
        with _maybe_checkpoint(arguments["checkpoint"], execution.progress) as saved:
            if saved is None:
                data, tabulation = observe_pairs(derived, request, settings, keep_all, execution)
            else:
                if arguments["seed"] is None and saved.seed is not None:
                    settings = replace(settings, seed=saved.seed)
                saved.check_settings(settings, keep_all)
                if saved.format <= 2:
                    derived, request = read_request(source, arguments, as_in_0_2=True)
                origin = digest(derived, request)
                if needs_rows or (stored := saved.data_from(origin)) is None:
                    data, tabulation = observe_pairs(
                        derived, request, settings, keep_all, execution
                    )
                    stored = saved.keep_data(data, settings, keep_all, origin)
                data = stored
            holds_all = saved.keeps_all if saved else keep_all
            findings, ledger = screen_pairs(data, settings, holds_all, execution, saved)
    verdicts, totals = adjusted(findings, ledger, settings, len(data.pairing))
    order = result_order(verdicts, keep_all)
    significant = verdicts["number"][order[in_any_column(verdicts["significant"])[order]]]
    if tabulation and request.missing == "level":
        for advice in advice_on_gaps(data, significant[:TOP_PAIRS], tabulation.profiles):
            warn(advice)
    names = data.names if source.is_pandas else [str(name) for name in data.names]
    used = {name: value for name, value in settings.as_arguments().items() if name in arguments}
    record = used | chosen | {name: arguments[name] for name in ("keep", "split")}
    record["survey"] = request.survey and asdict(request.survey)
    if settings.n_resamples or request.survey:
        record["resolution"] = None
    columns = tidy(names, data.pairing, verdicts, settings, order)
    return Screened(
        columns, totals, record, data, significant, tabulation, settings, execution, sample
    )


@contextmanager
def _maybe_checkpoint(
    folder: str | PathLike[str] | None, progress: bool | None
) -> Iterator[Checkpoint | None]:
    if folder is None:
        yield None
    elif not isinstance(folder, str | PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}")
    else:
        with open_folder(Path(folder)) as store:
            yield Checkpoint(store, progress)


def observe_pairs(
    source: Source, request: Request, settings: Settings, keep_all: bool, execution: Execution
) -> tuple[PairData, Tabulation]:
    tabulation, used, pairing = choose_pairs(source, request, settings.tests, execution)
    # A stratum has no more levels than rows, which bounds the cells of many small ones.
    strata = np.minimum(
        tabulation.most_strata(), tabulation.profiles[used[0]].rows / pairing.levels.clip(min=1)
    )
    first = tabulation.profiles[used[0]]
    cells = pairing.total(pairing.levels * np.sqrt(strata.clip(min=1)))
    complete = sum(
        request.missing == "level" or not tabulation.profiles[name].n_missing for name in used
    )
    # A complete column shares its walk with the other complete ones in a block.
    strip = (
        1
        if pairing.listed is not None
        else 1 + (complete / len(used)) ** 2 * min(complete / 2, 128)
    )
    size = Size(len(pairing), cells, first.rows, first.n_present + first.n_missing, strip)
    check_memory(size, settings, keep_all, holds_tables=False)
    ranks = _ranks({name: tabulation.profiles[name] for name in used}, request.missing)
    weights = column_weights(pairing.levels, settings) * np.sqrt(strata.clip(min=1))
    pairing = pairing.in_blocks(weights, ranks)
    check_memory(size, settings, keep_all, tabulation.holds_tables(used, pairing))
    prepare_for(size, "pairs", settings, execution)
    declared = (
        place for place, name in enumerate(used) if tabulation.profiles[name].declared_order
    )
    return PairData(used, pairing, tabulation.held(used, pairing), tuple(declared)), tabulation


def _observe_sample(
    source: Source, request: Request, settings: Settings, execution: Execution
) -> tuple[PairData, Tabulation, Sample]:
    """The `PairData` has the rows as they are, without their weights."""
    tabulation, used, pairing = choose_pairs(source, request, settings.tests, execution)
    size = Size(len(pairing), pairing.total(pairing.levels), 0, 0)
    check_memory(size, settings, keep_all=True, holds_tables=False)
    sample = read_sample(tabulation, used, pairing)
    held = Codes(sample.held.codes, None, None) if sample.held else tabulation.held(used, pairing)
    return PairData(used, pairing, held), tabulation, sample


def _ranks(profiles: dict[Any, Profile], missing: str) -> np.ndarray:
    """Order columns so that neighbours can share draws, whatever their order in the frame."""

    def key(name: Any) -> tuple[bool, int, int, str]:
        profile = profiles[name]
        totals = [*profile.labels.values(), profile.n_missing * (missing == "level")]
        signature = int(signatures(np.array([totals]))[0])
        has_gaps = missing != "level" and profile.n_missing > 0
        return has_gaps, profile.level_count(missing), signature, str(name)

    keys = list(map(key, profiles))
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))
