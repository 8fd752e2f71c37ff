"""A whole screen, from a source to the result's columns."""

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ctgpu._engine.workers import choose_workers
from ctgpu._inference.analysis import Execution, analyse
from ctgpu._inference.checkpoint import Checkpoint, PairTables, open_checkpoint
from ctgpu._inference.settings import Settings, make_settings
from ctgpu._statistics.adjustment import adjust_pvalues
from ctgpu._support.arguments import taken_by

from .._columns.doubts import doubtful_labels
from .._columns.request import Request, make_request
from .._columns.selection import judge, left_out
from .._files.identity import digest
from .._sources.frames import Source
from .tabulation import Tabulation


@dataclass(frozen=True)
class Screened:
    columns: dict[str, np.ndarray]
    record: dict[str, Any]  # the arguments that decide the result, with the seed that was used


def run_screen(source: Source, arguments: Mapping[str, Any]) -> Screened:
    """Do what `screen` does with these arguments, which the command line gives too."""
    settings = make_settings(arguments)
    workers = choose_workers(arguments["device"], arguments["client"])
    execution = Execution(workers, arguments["progress"])
    chosen = taken_by(make_request, arguments)
    request = make_request(source, **chosen)
    with _maybe_checkpoint(arguments["checkpoint"]) as saved:
        if saved is None:
            observed = observe_pairs(source, request, execution)
        else:
            if arguments["seed"] is None and saved.seed is not None:
                settings = replace(settings, seed=saved.seed)
            saved.check_settings(settings)
            origin = digest(source, request)
            observed = saved.tables_from(origin) or observe_pairs(source, request, execution)
            saved.keep_tables(observed, settings, origin)

        def name_of(pair: int) -> str:
            x, y = observed.pairs[pair]
            return f"the table of {observed.names[x]!r} and {observed.names[y]!r}"

        # A pair's draws follow from its counts, so names and column order cannot change them.
        identities = observed.tables.fingerprints()
        execution = replace(execution, checkpoint=saved)
        results = analyse(observed.tables, identities, settings, execution, name_of)
    names = observed.names if source.is_pandas else [str(name) for name in observed.names]
    used = {name: value for name, value in settings.as_arguments().items() if name in arguments}
    return Screened(_tidy(names, observed.pairs, results, settings), used | chosen)


@contextmanager
def _maybe_checkpoint(folder: str | PathLike[str] | None) -> Iterator[Checkpoint | None]:
    if folder is None:
        yield None
    elif not isinstance(folder, str | PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}")
    else:
        with open_checkpoint(Path(folder)) as checkpoint:
            yield checkpoint


def observe_pairs(source: Source, request: Request, execution: Execution) -> PairTables:
    tabulation = Tabulation(source, request, execution)
    used, pairs = choose_pairs(source, request, tabulation)
    return PairTables(used, pairs, tabulation.tables(used, pairs).without_empty_levels())


def choose_pairs(
    source: Source, request: Request, tabulation: Tabulation
) -> tuple[list[Any], np.ndarray]:
    """Return the columns in use and their pairs, and warn of what was left out."""
    verdicts = judge(tabulation.profiles, request, source.is_text)
    for name in request.named:
        if not verdicts[name].used:
            raise ValueError(f"column {name!r} cannot be tested: it has {verdicts[name]}")
    used = [name for name, verdict in verdicts.items() if verdict.used]
    pairs = request.pairs_among(used)
    if not len(pairs):
        wanted = "a usable column besides the target" if request.targets else "two usable columns"
        found = len(used) - len(request.targets)
        reasons = left_out(verdicts, everything=True)
        advice = f"Left out: {reasons}" if reasons else "Give it more columns"
        raise ValueError(f"a screen needs at least {wanted}, and found {found}. {advice}")
    if reasons := left_out(verdicts):
        _warn(f"left out {reasons}. inspect_columns lists every column")
    if source.paths:
        for doubt in doubtful_labels({name: tabulation.profiles[name] for name in used}):
            _warn(doubt)
    return used, pairs


def _warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ctgpu."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _tidy(
    names: list[Any], pairs: np.ndarray, results: dict[str, np.ndarray], settings: Settings
) -> dict[str, np.ndarray]:
    pvalue = results["pvalue"]
    adjusted = np.column_stack([adjust_pvalues(family, settings.adjust) for family in pvalue.T])
    significant = adjusted <= settings.alpha
    if (results["at_floor"] & ~significant).any():
        _warn(
            "some pairs are at_floor yet not significant, so more draws could change their "
            'verdict; use n_resamples="auto" with its default resolution'
        )
    strength = results["cramers_v_corrected"][:, 0]
    first = np.where(significant[:, 0], -strength, pvalue[:, 0])
    order = np.lexsort((-strength, pvalue[:, 0], first, ~significant[:, 0]))
    labels = np.fromiter(names, object, len(names))
    by_test = {
        "statistic": results["statistic"],
        "pvalue": pvalue,
        "pvalue_adjusted": adjusted,
        "significant": significant,
    } | results
    return {
        "x": labels[pairs[order, 0]].repeat(len(settings.tests)),
        "y": labels[pairs[order, 1]].repeat(len(settings.tests)),
        "test": np.tile(np.array(settings.tests, object), len(pairs)),
        **{name: values[order].ravel() for name, values in by_test.items()},
    }
