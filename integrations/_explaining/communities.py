"""Find the sets of three or more columns that go together more than with the rest.

1. Louvain's method cuts the graph of each column's closest links into communities.
2. Communities that are as close to each other as within themselves are merged.
3. Each column moves to the community that fits it best, or stays alone if none does.
4. A community is dissolved if its members have as many links to others that are stronger.

Functions take `strength`, a symmetric sparse matrix [column, column]. An array of `themes` [column]
has −1 for a column that is in none.
"""

from itertools import count
from typing import Any

import numpy as np

from ctgpu._support.keys import distinct_combinations, group_by, places_in_runs
from ctgpu._support.numerics import reciprocal

ALONE, FEWEST_MEMBERS = -1, 3
_STRONGEST_LINKS, _SMALL_GRAPH = 4, 200
# A link counts for at most this many times the next strongest link of its two columns.
_MOST_LEAD = 1.25
# Two scales are usually taken for one from a heterotrait-monotrait ratio of 0.85. Strengths go as
# the squares of correlations.
_SAME_THEME = 0.85**2
# Chance moves a weak link's strength by about this over n, and can cut one theme into parts that
# differ by as much.
_NOISE = 2.0
# Without its strongest link, a member's mean strength with the others is at least this share of
# their mean strength among themselves. That link is at least `_LEAST_TIE` of its strongest of all.
_LEAST_FIT, _LEAST_TIE = 0.2, 0.65
# A member has links to half of the others, or to this many.
_ENOUGH_LINKS = 20
# A hub is the strongest link of at least this many columns.
_FEWEST_SPOKES = 4
_EVEN, _MOST_ROUNDS = 0.2, 10


def find_communities(strength: Any, observations: float) -> np.ndarray:
    """A cut can end in a poor local best, so a small graph gets two starts."""
    strength = _without_twins(strength)
    starts = [strength, _likeness(strength)] if strength.shape[0] <= _SMALL_GRAPH else [strength]
    found = (_refined(strength, _louvain(strength, one), _NOISE / observations) for one in starts)
    return max(found, key=lambda themes: _modularity(strength, themes))


def _modularity(strength: Any, themes: np.ndarray) -> float:
    """The strength within the themes, beyond what their members' total strengths would give."""
    belongs, totals = membership(themes), strength.sum(axis=1)
    by_chance = ((belongs.T @ totals) ** 2 - belongs.T @ totals**2).sum() / (totals.sum() or 1)
    return round(float((belongs.T @ strength @ belongs).trace() - by_chance), 9)


def _refined(strength: Any, themes: np.ndarray, noise: float) -> np.ndarray:
    particular = _without_hubs(strength)
    best_ties = particular.max(axis=1).toarray()
    for _ in range(_MOST_ROUNDS):
        before, themes = (
            themes,
            _moved(strength, _merged(strength, without_small(themes), noise), best_ties),
        )
        if np.array_equal(before, themes):
            break
    return without_small(np.where(_stand_apart(strength, particular, themes), themes, ALONE))


def without_small(themes: np.ndarray) -> np.ndarray:
    """Dissolve the themes that have too few members, and number the others from 0."""
    is_kept = np.bincount(themes[themes != ALONE], minlength=1) >= FEWEST_MEMBERS
    return np.append(np.where(is_kept, is_kept.cumsum() - 1, ALONE), ALONE)[themes]


def _without_twins(strength: Any) -> Any:
    """Weaken the link between two near-duplicates, which would outweigh all else in their theme."""
    links, runner_up = strength.tocoo(copy=True), np.zeros(strength.shape[0])
    order = np.lexsort((-links.data, links.row))
    second = order[places_in_runs(links.row[order]) == 1]
    runner_up[links.row[second]] = links.data[second]
    most = _MOST_LEAD * np.maximum(runner_up[links.row], runner_up[links.col])
    links.data = np.where(most > 0, np.minimum(links.data, most), links.data)
    return links.tocsr()


def _likeness(strength: Any) -> Any:
    """Weigh each link by how alike its columns' other links are, as a squared cosine.

    So the links of a weak theme count like those of a strong one.
    """
    profiles = strength.toarray()
    np.fill_diagonal(profiles, profiles.max(axis=1))
    profiles *= reciprocal(np.linalg.norm(profiles, axis=1))[:, None]
    return ((strength > 0) * ((profiles @ profiles.T) ** 2).round(9)).tocsr()


def _without_hubs(strength: Any) -> Any:
    """Drop the links to hubs, such as a grand total, which say little of where a column belongs."""
    has_link = strength.max(axis=1).toarray() > 0
    spokes = np.bincount(strength.argmax(axis=1), has_link, len(has_link))
    return (strength * (spokes < _FEWEST_SPOKES)).tocsr()


def _louvain(strength: Any, closeness: Any) -> np.ndarray:
    """Cut the communities again until none divides, as a large graph hides small communities."""
    has_link = np.diff(strength.indptr) > 0
    themes, numbers = np.where(has_link, 0, ALONE), count(1)
    undecided = themes.copy()
    while True:
        links = _strongest_links(_inner_links(closeness, undecided))
        dividing = _may_divide(_inner_links(strength, undecided), undecided)[undecided[links.row]]
        x, y, weights = links.row[dividing], links.col[dividing], links.data[dividing]
        if not len(x):
            return themes
        communities, undecided = group_by(undecided[x]), np.full(len(themes), ALONE)
        for own in communities:
            if (parts := _parts(x[own], y[own], weights[own])) is not None:
                themes[x[own]] = ALONE
                for part in parts:
                    themes[part] = undecided[part] = next(numbers)


def _parts(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> list[list[int]] | None:
    """The communities of a graph that are large enough, or None if the graph does not divide."""
    # The import takes longer than a small frame's whole analysis.
    import networkx as nx

    graph = nx.Graph()
    graph.add_weighted_edges_from(zip(x.tolist(), y.tolist(), weights.tolist(), strict=True))
    is_connected = nx.is_connected(graph)
    found = (
        nx.community.louvain_communities(graph, seed=0)
        if is_connected
        else nx.connected_components(graph)
    )
    large = [sorted(part) for part in found if len(part) >= FEWEST_MEMBERS]
    return None if is_connected and len(large) < 2 else large


def _inner_links(strength: Any, themes: np.ndarray) -> Any:
    from scipy import sparse

    links = strength.tocoo()
    is_kept = (themes[links.row] == themes[links.col]) & (themes[links.row] != ALONE)
    return sparse.coo_array(
        (links.data[is_kept], (links.row[is_kept], links.col[is_kept])), links.shape
    )


def _may_divide(inner: Any, themes: np.ndarray) -> np.ndarray:
    """Mark the themes that are large and uneven enough. Even parts would only be merged again."""
    sizes, owners = np.bincount(themes[themes != ALONE]), themes[inner.row]
    sums, squares = (np.bincount(owners, inner.data**power, len(sizes)) for power in (1, 2))
    # This is 1 plus the square of the strengths' coefficient of variation.
    unevenness = squares * sizes * (sizes - 1) * reciprocal(sums**2)
    return (sizes >= 2 * FEWEST_MEMBERS) & (unevenness > 1 + _EVEN**2)


def _strongest_links(strength: Any) -> Any:
    from scipy import sparse

    links = strength.tocoo()
    order = np.lexsort((links.col, -links.data, links.row))
    kept = order[places_in_runs(links.row[order]) < _STRONGEST_LINKS]
    chosen = sparse.csr_array((links.data[kept], (links.row[kept], links.col[kept])), links.shape)
    return chosen.maximum(chosen.T).tocoo()


def membership(themes: np.ndarray) -> Any:
    """A sparse matrix [column, theme] with a 1 for each member."""
    from scipy import sparse

    members = np.flatnonzero(themes != ALONE)
    shape = len(themes), themes.max(initial=ALONE) + 1
    return sparse.csr_array((np.ones(len(members)), (members, themes[members])), shape)


def _merged(strength: Any, themes: np.ndarray, noise: float) -> np.ndarray:
    while True:
        belongs = membership(themes)
        sums, sizes = (belongs.T @ strength @ belongs).tocoo(), belongs.sum(axis=0)
        within = sums.diagonal() * reciprocal(sizes * (sizes - 1))
        one, other = sums.row, sums.col
        between = sums.data / (sizes[one] * sizes[other]) + noise
        closeness = between * reciprocal(np.sqrt(within[one] * within[other])) * (one < other)
        alike = np.flatnonzero(closeness >= _SAME_THEME)
        if not len(alike):
            return themes
        # A theme takes part in one merger a round, the closest first.
        merged_into, busy = np.append(np.arange(len(sizes)), ALONE), set[int]()
        for pair in alike[np.argsort(-closeness[alike], kind="stable")]:
            if busy.isdisjoint(ends := (int(one[pair]), int(other[pair]))):
                merged_into[ends[1]] = ends[0]
                busy.update(ends)
        themes = without_small(merged_into[themes])


def _moved(strength: Any, themes: np.ndarray, best_ties: np.ndarray) -> np.ndarray:
    links = strength.tocoo()
    reaches_theme = themes[links.col] != ALONE
    ends = links.row[reaches_theme], themes[links.col[reaches_theme]]
    # Each tie holds the links of one column to one theme.
    (column, theme), tie = distinct_combinations(*ends)
    sums, counts = (np.bincount(tie, one, len(column)) for one in (links.data[reaches_theme], None))
    strongest = np.zeros(len(column))
    np.maximum.at(strongest, tie, links.data[reaches_theme])
    is_member, sizes = themes[column] == theme, np.bincount(themes[themes != ALONE])
    totals, others = np.bincount(theme, sums * is_member, len(sizes)), sizes[theme] - is_member
    among_others = (totals[theme] - 2 * sums * is_member).clip(min=0) / (others * (others - 1))
    may_join = (
        (counts >= np.minimum(others / 2, _ENOUGH_LINKS))
        & ((sums - strongest) / (others - 1) >= _LEAST_FIT * among_others)
        & (strongest >= _LEAST_TIE * best_ties[column])
    )
    # Relative to the theme's own strength, a mean strength is like the square of a factor loading.
    loading = may_join * sums / others * reciprocal(np.sqrt(among_others))
    order = np.lexsort((theme, -loading, column))
    best = order[(places_in_runs(column[order]) == 0) & (loading[order] > 0)]
    moved = np.full(len(themes), ALONE)
    moved[column[best]] = theme[best]
    return moved


def _stand_apart(strength: Any, particular: Any, themes: np.ndarray) -> np.ndarray:
    """Mark the columns whose theme's links outweigh as many of its members' best other links.

    Those other links are among `particular`.
    """
    numbers, inside, links = themes + 1, strength.tocoo(), particular.tocoo()
    is_inside = numbers[inside.row] == numbers[inside.col]
    sizes, own = np.bincount(numbers), numbers[links.row]
    outside = np.flatnonzero(own != numbers[links.col])
    outside = outside[np.lexsort((-links.data[outside], links.row[outside]))]
    best = outside[places_in_runs(links.row[outside]) < sizes[own[outside]] - 1]
    inner = np.bincount(numbers[inside.row], inside.data * is_inside, len(sizes))
    return np.asarray(inner > np.bincount(own[best], links.data[best], len(sizes)))[numbers]
