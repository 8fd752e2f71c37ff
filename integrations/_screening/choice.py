"""From a source and the caller's arguments to the columns and pairs that are tested."""

from collections.abc import Mapping
from typing import Any

from ctgpu._inference.settings import Execution
from ctgpu._support.arguments import taken_by
from ctgpu._support.messages import warn
from ctgpu._tables.pairing import Pairing

from .._columns.binning import bin_columns
from .._columns.cautions import cautions
from .._columns.doubts import doubtful_labels
from .._columns.hints import hints
from .._columns.options_of import split_answers
from .._columns.ordering import in_rising_order
from .._columns.request import Request, make_request
from .._columns.selection import judge, left_out
from .._sources.frames import Source
from .tabulation import Tabulation


def read_request(source: Source, arguments: Mapping[str, Any]) -> tuple[Source, Request]:
    source = split_answers(source, arguments.get("split"))
    return source, make_request(source, **taken_by(make_request, arguments))


def choose_pairs(
    source: Source, request: Request, tests: tuple[str, ...], execution: Execution
) -> tuple[Tabulation, list[Any], Pairing]:
    """Return the columns to test and their pairs, and warn of what was left out or looks wrong."""
    source, request = bin_columns(source, request, execution.progress)
    tabulation = Tabulation(source, request, execution)
    verdicts = judge(tabulation.profiles, request, source.is_text)
    for hint in (
        hints(tabulation.profiles, tabulation.first_batch, source, request) if request.names else []
    ):
        warn(hint)
    for name in request.named:
        if not verdicts[name].used:
            raise ValueError(f"column {name!r} cannot be tested: it has {verdicts[name]}")
    in_use = {name: tabulation.profiles[name] for name, verdict in verdicts.items() if verdict.used}
    if "trend" in tests:
        # Other tests keep the order of the tables in released checkpoints.
        in_use = {name: in_rising_order(profile) for name, profile in in_use.items()}
        tabulation.profiles |= in_use
    used = [name for name in in_use if name not in request.given]
    if not used or not len(pairing := tabulation.pairing(used)):
        wanted = "a usable column besides the target" if request.targets else "two usable columns"
        found = len(
            {request.questions.get(name, name) for name in used if name not in request.targets}
        )
        reasons = left_out(verdicts, everything=True)
        advice = f"Left out: {reasons}" if reasons else "Give it more columns"
        raise ValueError(f"a screen needs at least {wanted}, and found {found}. {advice}")
    if reasons := left_out(verdicts):
        warn(f"left out {reasons}. inspect_columns lists every column")
    for doubt in doubtful_labels(in_use) if source.paths else []:
        warn(doubt)
    for caution in cautions(in_use, request, tests):
        warn(caution)
    return tabulation, used, pairing
