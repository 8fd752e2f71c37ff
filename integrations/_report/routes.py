"""Route each line of the map around the boxes that it does not join."""

import numpy as np

# In the drawing's units: how far a line keeps from a box, and how far its bends lie beyond that.
_CLEARANCE, _BEYOND = 5.0, 3.0
_CORNERS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])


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
