"""The themes of a frame: their members, their names, and which links lie between them."""

from typing import Any, NamedTuple

import numpy as np

from ctgpu._support.keys import distinct_combinations, group_by

from .._columns.scales import Scale
from .communities import ALONE, FEWEST_MEMBERS, find_communities, without_small
from .neighbourhood import Neighbourhood
from .stems import theme_names, with_numbers_in_order
from .theme_members import correlations_with_centres, reversed_members, total_score

# A link that skips a step of a chain has less than this share of a step's strength.
_FADING = 0.6
_MOST_COLUMNS = 0.5


class Theme(NamedTuple):
    name: str
    members: list[int]  # in the order of their names
    reversed: set[int]  # the members that run against most others
    total: int | None  # a member that is made from the others

    def mark(self, member: int) -> str:
        marks = {"total": member == self.total, "reversed": member in self.reversed}
        return ", ".join(mark for mark, applies in marks.items() if applies)


class Themes(NamedTuple):
    """Columns are those of the screen. Themes are numbered from 0, the weightiest first."""

    listed: list[Theme]
    of_columns: np.ndarray  # `ALONE` for a column that is in no theme

    def are_news(self, ends: np.ndarray) -> np.ndarray:
        """Mark the first of the links [link, 2] between each two themes or lone columns."""
        places = np.arange(len(self.of_columns)) + len(self.listed)
        groups = np.sort(np.where(self.of_columns == ALONE, places, self.of_columns)[ends])
        is_first = np.zeros(len(ends), bool)
        is_first[np.unique(distinct_combinations(*groups.T)[1], return_index=True)[1]] = True
        return is_first & (groups[:, 0] != groups[:, 1])


def find_themes(
    nearby: Neighbourhood,
    strength: Any,
    originals: np.ndarray,
    scales: dict[int, Scale],
    reproduced: np.ndarray,
    explained: np.ndarray,
) -> Themes:
    """Columns are those of `nearby`, and `strength` is a sparse matrix [column, column].

    `originals` [column] has the column that each is a copy of, or else the column itself.
    `reproduced` [link, 2] has the links that other columns mostly reproduce, and `explained` those
    that they explain.
    """
    from scipy import sparse

    if len(originals) < FEWEST_MEMBERS:
        return Themes([], np.full(len(nearby.whole.names), ALONE))
    # A copy would take the place of its original's other links. It shares its original's theme.
    kept = sparse.diags_array((originals == np.arange(len(originals))).astype(float))
    strength = (kept @ strength @ kept).tocsr()
    strength.eliminate_zeros()
    themes = find_communities(strength, nearby.whole.observations)
    themes = _without_chains(
        themes, strength, nearby.strengths(reproduced, np.ones(len(reproduced)))
    )
    # The members' strengths with each other say how central each is.
    links = strength.tocoo()
    inner = links.data * (themes[links.row] == themes[links.col])
    centrality = np.bincount(links.row, inner, len(themes)).round(9)
    themes = themes[originals]
    groups = [own for own in group_by(themes) if themes[own[0]] != ALONE]
    groups = [own for own in groups if not _hides_the_frame(own, nearby, explained)]
    groups.sort(key=lambda own: (-centrality[own].sum(), own[0]))
    by_centrality = [own[np.argsort(-centrality[own], kind="stable")] for own in groups]
    dataset, columns = nearby.whole, [nearby.columns[own].tolist() for own in by_centrality]
    titles = [variable.title for variable in dataset.variables]
    names = theme_names(columns, titles)
    correlations = correlations_with_centres(dataset, columns, scales)
    listed, of_columns = list[Theme](), np.full(len(dataset.names), ALONE)
    for own, name, correlation in zip(by_centrality, names, correlations, strict=True):
        distinct = own[originals[own] == own]
        by_column = dict(zip(nearby.columns[distinct].tolist(), centrality[distinct], strict=True))
        total = total_score(dataset, by_column, correlation, scales)
        of_columns[nearby.columns[own]] = len(listed)
        members = nearby.columns[np.sort(own)].tolist()
        members.sort(key=lambda column: with_numbers_in_order(titles[column]))
        listed.append(Theme(name, members, reversed_members(correlation, set(by_column)), total))
    return Themes(listed, of_columns)


def _hides_the_frame(members: np.ndarray, nearby: Neighbourhood, explained: np.ndarray) -> bool:
    """A theme needs a rest. One of most columns must also be more than controls can untangle."""
    share = len(members) / len(nearby.whole.names)
    if share <= _MOST_COLUMNS:
        return False
    inner, untangled = (
        np.isin(ends, members).all(axis=1).sum() for ends in (nearby.ends, explained)
    )
    return share == 1 or bool(untangled > inner / 2)


def _without_chains(themes: np.ndarray, strength: Any, is_reproduced: Any) -> np.ndarray:
    """Dissolve a theme whose links only form a line, which could be cut anywhere.

    A link does not count if it is reproduced, and is much weaker than other links of its columns.
    """
    if (themes == ALONE).all():
        return themes
    links, strongest = strength.tocoo(), strength.max(axis=1).toarray()
    x, y, numbers = links.row, links.col, themes + 1
    is_faded = links.data < _FADING * np.minimum(strongest[x], strongest[y])
    counts = (themes[x] == themes[y]) & ~(is_faded & (is_reproduced[x, y] > 0))
    degrees = np.bincount(x, counts, len(themes))
    has_hub = np.bincount(numbers, degrees >= FEWEST_MEMBERS) > 0
    has_loop = np.bincount(numbers, degrees) >= 2 * np.bincount(numbers)
    return without_small(np.where((has_hub | has_loop)[numbers], themes, ALONE))
