"""The tables of a screen's pairs, with every level in its place, and with their names."""

from collections.abc import Iterator

import numpy as np

from ctgpu._tables.pairing import Pairing
from ctgpu._tables.ragged import Tables, group_by
from ctgpu._tables.strata import Occupied

from .._columns.sources import Source
from .._screening.one_pair import level_labels, strata_labels
from .._screening.run import Screened
from .sentences import Summary, Variable, summary

_CELLS_AT_ONCE, _STRATA_TRIED = 2**20, 8


def variable(screened: Screened, column: int, source: Source) -> Variable:
    assert screened.tabulation is not None
    name = screened.data.names[column]
    return Variable(source.title(name), level_labels(screened.tabulation.profiles[name]))


def counted(screened: Screened, numbers: np.ndarray) -> Iterator[dict[int, np.ndarray]]:
    """Yield each pair's counts [x, y] by stratum. Without strata there is one, numbered 0.

    A survey's counts are weighted.
    """
    assert screened.tabulation is not None
    data, ends = screened.data, screened.data.pairing.columns(numbers)
    if screened.sample is not None:
        yield from ({0: table.counts} for table in screened.sample.tables(ends))
        return
    levels = data.pairing.levels
    if isinstance(data.held, Tables) and (data.held.shapes[numbers] == levels[ends]).all():
        yield from ({0: data.held[number]} for number in numbers)
        return
    used, places = np.unique(ends, return_inverse=True)
    names, ends, levels = [data.names[one] for one in used], places.reshape(-1, 2), levels[used]
    for chunk in group_by(levels[ends].prod(axis=1).cumsum() // _CELLS_AT_ONCE):
        found = screened.tabulation.count(names, Pairing(levels, ends[chunk]))
        for table in range(len(chunk)):
            if isinstance(found, Tables):
                yield {0: found[table]}
            else:
                yield _by_stratum(found, table, levels[ends[chunk[table]]])


def _by_stratum(cells: Occupied, table: int, shape: np.ndarray) -> dict[int, np.ndarray]:
    own = slice(*np.searchsorted(cells.table, [table, table + 1]))
    strata, places = np.unique(cells.stratum[own], return_inverse=True)
    counts = np.zeros((len(strata), *shape), np.int64)
    counts[places, cells.row[own], cells.column[own]] = cells.counts[own]
    return dict(zip(strata.tolist(), counts, strict=True))


def summaries(
    screened: Screened, numbers: np.ndarray, source: Source, targeted: bool
) -> Iterator[Summary]:
    """With strata, a sentence is about one of the most telling, as their sum can mislead."""
    assert screened.tabulation is not None
    ends = screened.data.pairing.columns(numbers)
    variables = {column: variable(screened, column, source) for column in np.unique(ends).tolist()}
    if screened.sample is not None:
        for (x, y), table in zip(ends.tolist(), screened.sample.tables(ends), strict=True):
            yield summary(table.counts, table.rows, variables[x], variables[y], targeted)
        return
    given = ", ".join(map(source.title, screened.tabulation.selection.given))
    for (x, y), tables in zip(ends.tolist(), counted(screened, numbers), strict=True):
        if not screened.settings.stratified:
            yield summary(tables[0], tables[0], variables[x], variables[y], targeted)
            continue
        telling = sorted(tables, key=lambda one: -_g(tables[one]))[:_STRATA_TRIED]
        said = {
            one: summary(tables[one], tables[one], variables[x], variables[y], targeted)
            for one in telling
            if min(np.count_nonzero(tables[one].any(axis)) for axis in (0, 1)) > 1
        }
        stratum = next((one for one in said if said[one].shares), next(iter(said)))
        (label,) = strata_labels(screened.tabulation, np.array([stratum]))
        where = f"where {given} is “{label}”"
        yield said[stratum]._replace(
            text=f"{where}, {said[stratum].text}", stratum=(stratum, where)
        )


def _g(counts: np.ndarray) -> float:
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    occupied = counts > 0
    return round(float(counts[occupied] @ np.log(counts[occupied] / expected[occupied])), 9)
