"""Exact tails of additive scores, without listing the tables (after Mehta and Patel 1983).

A table is a path through layers of *nodes*, with one layer for each column. A node is what the rows
have left, and an *arc* is one column's counts. Paths are followed from both ends until they meet.
Paths that reach the same node with the same score are merged. So are the paths at a node that are
already certain to end above the observed score.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctgpu._statistics.formulas import Statistic
from ctgpu._statistics.view import CellsView
from ctgpu._support.keys import distinct_combinations, opens, ranges
from ctgpu._support.numerics import SMALL_N, log_factorials

# Together these limits allow a few seconds of work, in under 1 GB.
_MAX_ARCS, _MAX_EXTENSIONS, _MAX_PATHS = 12 * 10**6, 6 * 10**7, 6 * 10**6
_MAX_TERMS = 10**7
_VALUES_PER_RUN = 2**17
_ROUNDINGS = 16
# The most rounding error allowed, relative to the observed score. In a power divergence with a high
# power, the terms of far-fetched counts are so large that their rounding hides real differences.
_COARSEST = 1e-9


class TooMuchWork(Exception):
    pass


class _Arcs(NamedTuple):
    """Arrays are [arc], in the order of their sources."""

    sources: np.ndarray
    targets: np.ndarray
    scores: np.ndarray
    chances: np.ndarray

    def reversed(self) -> "_Arcs":
        order = _by_node(self.targets)
        return _Arcs(*(field[order] for field in (self[1], self[0], *self[2:])))


class _Paths(NamedTuple):
    """Arrays are [path], sorted by node and then by score.

    A path that is certain to end above the tie band has an infinite score.
    """

    nodes: np.ndarray
    scores: np.ndarray
    chances: np.ndarray


def network_tails(table: np.ndarray, statistic: Statistic) -> tuple[float, float]:
    """Return the chance of a score above the table's, and of one that ties with it.

    1. Work out what each count adds to the score, and list the arcs of every layer.
    2. Bound what a path from each node can still add, towards either end.
    3. Extend the paths by a layer, from whichever end has fewer to follow, until they meet.
    4. Join the two halves at each node, and add up the chances of those that score enough.
    """
    table = _arranged(table)
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    terms, slack = _terms(table, statistic)
    observed = terms[(*np.indices(table.shape), table)].sum()
    # Merging may move a score by `slack` in every layer.
    band = observed + np.array([-1, 1]) * slack * (len(columns) + 2)
    ahead = list(_layers(rows, columns, terms, _kinds(terms, rows, slack)))
    sides = (ahead, [arcs.reversed() for arcs in ahead[::-1]])
    bounds = [_bounds(layers) for layers in sides]
    paths, done = [_Paths(np.zeros(1, np.int32), np.zeros(1), np.ones(1))] * 2, [0, 0]
    while sum(done) < len(columns):
        fans = [np.bincount(sides[end][done[end]].sources)[paths[end].nodes] for end in (0, 1)]
        end = int(fans[1].sum() < fans[0].sum())
        least, most = bounds[end][done[end] + 1]
        window = (band[0] - most, band[1] - least)
        paths[end] = _extended(paths[end], sides[end][done[end]], fans[end], window, slack)
        done[end] += 1
    reached, above = _joined(paths[0], paths[1], band)
    return above, max(reached - above, 0.0)


def _arranged(table: np.ndarray) -> np.ndarray:
    """Make the shorter side the rows. Put the largest columns at the ends, where nodes are few."""
    table = max(table, table.T, key=lambda t: (t.shape[1], sorted(t.sum(axis=0))))
    by_size = np.argsort(-table.sum(axis=0), kind="stable")
    return table[np.argsort(table.sum(axis=1))][:, np.append(by_size[1::2], by_size[::2][::-1])]


def _terms(table: np.ndarray, statistic: Statistic) -> tuple[np.ndarray, float]:
    """Return what each count adds [row, column, count], and the rounding error of their sums.

    The parts that add up to the same amount in every table are subtracted. Rows that score alike
    then have equal terms.
    """
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    most = int(min(rows.max(), columns.max()))
    if rows.sum() > SMALL_N or len(rows) * len(columns) * most > _MAX_TERMS:
        raise TooMuchWork
    counts = np.arange(most + 1.0)
    terms = statistic.score(CellsView(counts, rows, columns))
    possible = counts <= np.minimum.outer(rows, columns)[..., None]
    size = np.abs(terms * possible).max(axis=2).sum()
    observed_size = 1 + np.abs(terms[(*np.indices(table.shape), table)]).sum()
    terms = terms - terms[..., :1]
    terms -= terms[:, :1, 1:2] * counts
    slack = _ROUNDINGS * np.finfo(float).eps * (size + np.abs(terms * possible).max(axis=2).sum())
    if slack > _COARSEST * observed_size:
        raise TooMuchWork
    return terms, float(slack)


def _kinds(terms: np.ndarray, rows: np.ndarray, slack: float) -> list[np.ndarray]:
    """Group the rows that can be swapped in a node without changing any score."""
    kinds: list[list[int]] = []
    for row in range(len(rows)):
        for kind in kinds:
            if np.abs(terms[row] - terms[kind[0]]).max() <= slack:
                kind.append(row)
                break
        else:
            kinds.append([row])
    return [np.array(kind) for kind in kinds if len(kind) > 1]


def _layers(
    rows: np.ndarray, columns: np.ndarray, terms: np.ndarray, kinds: list[np.ndarray]
) -> Iterator[_Arcs]:
    """Yield the arcs of each column: every way to take its total from a node, with its chance."""
    logs, nodes, room = log_factorials(), rows[:, None], _MAX_ARCS
    if np.log2(rows + 1.0).sum() > 62:
        raise TooMuchWork
    for column, total in enumerate(columns):
        fans = _ways(nodes, total)
        if (room := room - fans.sum()) < 0:
            raise TooMuchWork
        left = int(nodes[:, 0].sum())
        scales = logs[nodes].sum(axis=0) + logs[total] + logs[left - total] - logs[left]
        parts = []
        for part in _runs(fans):
            sources, counts = _splits(nodes[:, part], total)
            sources += part.start
            rest = [side[sources] - count for side, count in zip(nodes, counts, strict=True)]
            chances = np.exp(scales[sources] - sum(logs[count] for count in counts + rest))
            scores = sum(terms[row, column][count] for row, count in enumerate(counts))
            for kind in kinds:
                _sort_rows(rest, kind)
            parts.append((sources, np.ravel_multi_index(rest, rows + 1), scores, chances))
        sources, codes, scores, chances = map(np.concatenate, zip(*parts, strict=True))
        (codes,), targets = distinct_combinations(codes)
        nodes = np.array(np.unravel_index(codes, rows + 1))
        yield _Arcs(sources, targets.astype(np.int32), scores, chances)


def _ways(nodes: np.ndarray, total: int) -> np.ndarray:
    """Count the ways to take `total` from each of the nodes [row, node]."""
    if len(nodes) == 2 or nodes[:, 0].sum() == total:
        return (np.minimum(nodes[0], total) - (total - nodes[1:].sum(axis=0)).clip(min=0)) + 1.0
    if nodes.shape[1] * total > _MAX_ARCS * 4:
        raise TooMuchWork
    counts, taken = [], np.arange(total + 1)
    for part in _runs(np.full(nodes.shape[1], total)):
        ways = (taken <= nodes[0, part, None]).astype(float)
        for side in nodes[1:, part]:
            sums = np.pad(ways.cumsum(axis=1), ((0, 0), (1, 0)))
            ways = sums[:, 1:] - np.take_along_axis(sums, (taken - side[:, None]).clip(min=0), 1)
        counts.append(ways[:, -1])
    return np.concatenate(counts)


def _runs(sizes: np.ndarray) -> Iterator[slice]:
    cuts = np.flatnonzero(np.diff(sizes.cumsum() // _VALUES_PER_RUN, prepend=-1, append=-1))
    return map(slice, cuts[:-1].tolist(), cuts[1:].tolist())


def _splits(nodes: np.ndarray, total: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """List the ways that `_ways` counts, as their nodes and the counts of each row."""
    sources, counts = np.arange(nodes.shape[1], dtype=np.int32), list[np.ndarray]()
    wanted = np.full(len(sources), total)
    for row in range(len(nodes) - 1):
        low = (wanted - nodes[row + 1 :].sum(axis=0)[sources]).clip(min=0)
        fans = np.minimum(wanted, nodes[row, sources]) - low + 1
        counts = [*(count.repeat(fans) for count in counts), ranges(low, fans)]
        sources, wanted = sources.repeat(fans), wanted.repeat(fans) - counts[-1]
    return sources, [*counts, wanted]


def _sort_rows(sides: list[np.ndarray], kind: np.ndarray) -> None:
    for last in range(len(kind) - 1, 0, -1):
        for i, j in pairwise(kind[: last + 1]):
            sides[i], sides[j] = np.minimum(sides[i], sides[j]), np.maximum(sides[i], sides[j])


def _by_node(nodes: np.ndarray) -> np.ndarray:
    # The narrowest type is used because NumPy sorts integers of up to 16 bits by radix.
    return np.argsort(nodes.astype(np.min_scalar_type(nodes.max())), kind="stable")


def _bounds(layers: list[_Arcs]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each layer, the least and the most that a path from each node can still add."""
    bounds = [(np.zeros(1), np.zeros(1))]
    for arcs in layers[::-1]:
        firsts = np.flatnonzero(opens(arcs.sources))
        least, most = (arcs.scores + bound[arcs.targets] for bound in bounds[-1])
        bounds.append((np.minimum.reduceat(least, firsts), np.maximum.reduceat(most, firsts)))
    return bounds[::-1]


def _extended(
    paths: _Paths, arcs: _Arcs, fans: np.ndarray, window: tuple[np.ndarray, ...], slack: float
) -> _Paths:
    """Extend each path along every arc from its node.

    If a path's score is outside `window` [node], no ending can change the side of the tie band that
    the path ends on.
    """
    if fans.sum() > _MAX_EXTENSIONS:
        raise TooMuchWork
    count, firsts = len(window[0]), np.searchsorted(arcs.sources, paths.nodes)
    certain, parts = np.zeros(3 * count), list[_Paths]()
    for part in _runs(fans):
        along = ranges(firsts[part], fans[part])
        nodes = arcs.targets[along]
        scores = paths.scores[part].repeat(fans[part]) + arcs.scores[along]
        chances = paths.chances[part].repeat(fans[part]) * arcs.chances[along]
        zones = (scores >= window[0][nodes]).astype(np.int8) + (scores > window[1][nodes])
        np.add.at(certain, 3 * nodes + zones, chances)
        unsure = np.flatnonzero(zones == 1)
        parts.append(_Paths(nodes[unsure], scores[unsure], chances[unsure]))
        if sum(len(one.nodes) for one in parts) > _MAX_PATHS:
            parts = [_merged(parts, slack / 8)]
            if 2 * len(parts[0].nodes) > _MAX_PATHS:
                raise TooMuchWork
    # Paths that are certain to fall short add nothing to either tail.
    sure = np.flatnonzero(certain[2::3]).astype(np.int32)
    return _merged([*parts, _Paths(sure, np.full(len(sure), np.inf), certain[2::3][sure])], slack)


def _merged(parts: list[_Paths], slack: float) -> _Paths:
    nodes, scores, chances = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(scores)
    order = order[_by_node(nodes[order])]
    nodes, scores = nodes[order], scores[order]
    firsts = np.flatnonzero(opens(nodes, np.floor(scores / slack)))
    return _Paths(nodes[firsts], scores[firsts], np.add.reduceat(chances[order], firsts))


def _joined(starts: _Paths, ends: _Paths, band: np.ndarray) -> list[float]:
    """Return the chance of a whole path above each edge of the band."""
    # Sum each node's chances from its highest score down, in steps that double. Taking differences
    # of one long cumulative sum would lose the small tails.
    tails, step = ends.chances.copy(), 1
    while (same := ends.nodes[step:] == ends.nodes[:-step]).any():
        tails[:-step] += tails[step:] * same
        step *= 2
    # Complex numbers sort by their real part first.
    keys, edge_tails = _pairs(ends.nodes, ends.scores), []
    for edge in band:
        places = np.searchsorted(keys, _pairs(starts.nodes, edge - starts.scores))
        hit = np.append(ends.nodes, np.int32(-1))[places] == starts.nodes
        edge_tails.append(float(np.sum(starts.chances[hit] * tails[places[hit]])))
    return edge_tails


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.column_stack([first, second]).view(complex).ravel()
