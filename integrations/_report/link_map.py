"""Lay out the map of direct links.

Its nodes sit in the slots of a staggered grid, so that their names never overlap, however long they
are. Simulated annealing looks for slots that keep the lines short and clear of other names.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

LONGEST_NAME, _TWO_LINES = 62, 30
# In the drawing's units: from one slot to the next, and a name's box.
_PITCH, BOX = np.array([176.0, 96.0]), np.array([144.0, 62.0])
_MOST_SLOTS, _SLOTS_PER_COLUMN = 61, 1.7
# Costs, where a line from one slot to its neighbour costs about 1.
_PER_NAME_CROSSED, _PER_STEP_DOWN = 6.0, 0.02
_TEMPERATURES = np.geomspace(3, 0.03, 90)
# In the drawing's units: how far a line keeps from a box, and how far its bends lie beyond that.
_CLEARANCE, _BEYOND = 5.0, 3.0
_CORNERS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])


class Room(NamedTuple):
    """The most that a map may have."""

    across: int
    nodes: int
    links: int


DESKTOP, PHONE = Room(across=6, nodes=24, links=24), Room(across=3, nodes=14, links=14)
# Lines that close a loop make a map hard to follow.
_MOST_LOOPS = 5


class LinkMap(NamedTuple):
    centres: dict[int, tuple[float, float]]  # by node
    lines: list[list[list[float]]]  # the points of each link that is drawn
    size: tuple[float, float]


def links_to_draw(ends: list[list[int]], room: Room) -> list[int]:
    """Choose among links in order of importance. Only the first few may close a loop."""
    joined: dict[int, set[int]] = {}
    chosen, loops = list[int](), 0
    for place, (x, y) in enumerate(ends):
        if len(chosen) == room.links:
            break
        if len(joined.keys() | {x, y}) > room.nodes:
            continue
        loops += (closes_loop := y in joined.get(x, ()))
        if not closes_loop or loops <= _MOST_LOOPS:
            both = joined.get(x, {x}) | joined.get(y, {y})
            joined |= dict.fromkeys(both, both)
            chosen.append(place)
    return chosen


def lay_out(
    ends: list[list[int]], longest_name: int, room: Room, unlinked: Sequence[int] = ()
) -> LinkMap:
    """Lay out as many of the leading links as fit, and then any other nodes of `unlinked`."""
    ends = ends[: room.links]
    while len(np.unique(ends)) > room.nodes:
        ends = ends[:-1]
    nodes = list(dict.fromkeys([*np.ravel(ends).tolist(), *unlinked]))[: room.nodes]
    slots = _slots(len(nodes), room.across)
    links = np.array([[nodes.index(x), nodes.index(y)] for x, y in ends])
    centres = slots[_anneal(len(nodes), links, slots)]
    centres += _PITCH / 2 - centres.min(axis=0)
    # Names of one or two lines need less height.
    scale = np.array([1, 1 if longest_name > _TWO_LINES else 0.625])
    width, height = ((centres.max(axis=0) + _PITCH / 2) * scale).tolist()
    by_node = zip(nodes, map(tuple, (centres * scale).tolist()), strict=True)
    return LinkMap(dict(by_node), routes(links, centres * scale, BOX * scale), (width, height))


def _slots(columns: int, most_across: int) -> np.ndarray:
    """Return the centres [slot, 2]. Every other row is shifted by half a slot and has one fewer."""
    count = min(math.ceil(_SLOTS_PER_COLUMN * columns) + 2, _MOST_SLOTS)
    across = min(math.ceil(math.sqrt(count)), most_across)
    grid = [(x + y % 2 / 2, y) for y in range(count) for x in range(across - y % 2)]
    return np.array(grid[:count]) * _PITCH


def _slots_crossed(slots: np.ndarray) -> np.ndarray:
    """For each line [from, to], a bit for each other slot whose box it passes through."""
    crossed = np.zeros((len(slots),) * 3, bool)
    for share in np.linspace(0, 1, 41):
        points = share * slots[:, None] + (1 - share) * slots[None]
        crossed |= (abs(points[:, :, None] - slots) < BOX / 2 + 2).all(axis=-1)
    ends = np.eye(len(slots), dtype=bool)
    return (crossed & ~ends[:, None] & ~ends[None]) @ (1 << np.arange(len(slots)))


def _anneal(nodes: int, links: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Return each column's slot. Each step lets one column swap with the contents of a slot."""
    lengths = np.linalg.norm((slots[:, None] - slots[None]) / _PITCH, axis=-1) ** 1.5
    crossed, rng = _slots_crossed(slots), np.random.default_rng(0)
    every, depths = np.arange(len(slots))[:, None], slots[:, 1] / _PITCH[1]
    chosen = np.arange(nodes)
    for temperature in _TEMPERATURES:
        for column in range(len(chosen)):
            trials = np.where(chosen == every, chosen[column], chosen)
            trials[:, column] = every[:, 0]
            start, stop = trials[:, links[:, 0]], trials[:, links[:, 1]]
            taken = (1 << trials).sum(axis=1, keepdims=True)
            costs = lengths[start, stop].sum(axis=1) + _PER_STEP_DOWN * depths[trials].sum(axis=1)
            costs += _PER_NAME_CROSSED * np.bitwise_count(crossed[start, stop] & taken).sum(axis=1)
            chosen = trials[(costs - temperature * rng.gumbel(size=len(slots))).argmin()]
    return chosen


def routes(links: np.ndarray, centres: np.ndarray, box: np.ndarray) -> list[list[list[float]]]:
    """The points of the shortest clear way for each link [link, 2] of centres [box, 2]."""
    from scipy.sparse import csgraph

    count, reach = len(centres), box / 2 + _CLEARANCE
    points = np.concatenate(
        [centres, *(centres + corner * (reach + _BEYOND) for corner in _CORNERS)]
    )
    crossed = _crossed(points, centres, reach)
    # A line may pass through the box at whose centre it ends.
    own = np.eye(len(points), count, dtype=bool)
    is_clear = ~(crossed & ~own[:, None] & ~own[None]).any(axis=-1)
    # Each bend costs a little, so that a line has no more than it needs.
    lengths = (np.linalg.norm(points[:, None] - points, axis=-1) + _CLEARANCE) * is_clear
    found = []
    for start, stop in links.tolist():
        usable = np.r_[start, stop, count : len(points)]
        steps = lengths[np.ix_(usable, usable)]
        previous, way = csgraph.dijkstra(steps, indices=1, return_predecessors=True)[1], [0]
        while way[-1] != 1:
            way.append(previous[way[-1]])
        found.append(points[usable[way]].round(1).tolist())
    return found


def _crossed(points: np.ndarray, centres: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether the line between two points meets a box [from, to, box]."""
    step = (points[None] - points[:, None])[:, :, None] + 1e-9
    enters, leaves = ((centres + side * reach - points[:, None, None]) / step for side in (-1, 1))
    first, last = np.minimum(enters, leaves).max(axis=-1), np.maximum(enters, leaves).min(axis=-1)
    return (first < last) & (first < 1) & (last > 0)
