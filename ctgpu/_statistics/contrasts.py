"""The contrasts of one side of a table, of which `cumulative` and `rank` are made.

Either statistic is a weighted sum of squared contrasts of the deviations o − e. Along a side with
an order, a contrast adds up the scored deviations of the levels up to some point. Along a side
without order, each level is a contrast by itself, as in χ².
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ctgpu._statistics.view import Cell, Component, Level, TableView
from ctgpu._support.numerics import Array, namespace


class LevelWeights(NamedTuple):
    """What one level adds to the contrasts of its side."""

    score: Array  # multiplies the level's deviations, and is at most 1 in size
    before: Array  # the weight of the squared sum over the earlier levels
    through: Array  # the weight of the squared sum that includes this level
    divisor: Array  # its part of what all weights of the side are divided by
    runs_on: Array = 1.0  # 0 along a side without order, where no sum goes on to the next level


ContrastRule: TypeAlias = Callable[[Level, Array], LevelWeights]


def _ratio(top: Array, bottom: Array) -> Array:
    return namespace(bottom).where(bottom > 0, top / bottom, 0.0)


def cuts(level: Level, n: Array) -> LevelWeights:
    """Each cut between two levels is a contrast, weighted by the shares of those two levels.

    A level gives its share to the cut on either side of it, so an empty level adds nothing.
    """
    share, through = level.total / n, level.before + level.total
    cut_before, cut_after = (
        _ratio(level.total * n, below * (n - below)) for below in (level.before, through)
    )
    return LevelWeights(
        1.0, cut_before, cut_after, share * (level.before > 0) + share * (through < n)
    )


def midranks(level: Level, n: Array) -> LevelWeights:
    """One contrast, whose scores are the centred midranks. It is complete at the last level."""
    after = n - level.before - level.total
    score, is_last = (level.before - after) / n, (after == 0) & (level.total > 0)
    return LevelWeights(score, 0.0, 1.0 * is_last, level.total / n * score**2)


def _weights_of(level: Level, n: Array, rule: ContrastRule) -> LevelWeights:
    alone = LevelWeights(1.0, 0.0, _ratio(n, level.total), level.total / n, 0.0)
    where = namespace(n).where
    return LevelWeights(
        *(where(level.is_ordered, *both) for both in zip(rule(level, n), alone, strict=True))
    )


def squared_contrasts(t: TableView, rule: ContrastRule) -> Array:
    """The statistic times `divisor`, which is a constant if both margins are fixed."""

    def scored(cell: Cell, x: LevelWeights, y: LevelWeights) -> Array:
        return cell.deviation * (x.score * y.score)

    def squares(part: Component, x: LevelWeights, y: LevelWeights) -> Array:
        down, across = x.runs_on, y.runs_on
        earlier_rows = part.above + across * part.corner
        earlier_columns = part.left + down * part.corner
        whole = part.cell + across * part.left + down * earlier_rows
        return (
            (x.before * y.before) * part.corner**2
            + (x.before * y.through) * earlier_rows**2
            + (x.through * y.before) * earlier_columns**2
            + (x.through * y.through) * whole**2
        )

    return t.sum_running(partial(_weights_of, n=t.n, rule=rule), scored, squares)


def divisor(t: TableView, rule: ContrastRule) -> Array:
    def product(_: Component, x: LevelWeights, y: LevelWeights) -> Array:
        return x.divisor * y.divisor

    weights = partial(_weights_of, n=t.n, rule=rule)
    return t.n * t.sum_running(weights, lambda cell, *_: cell.deviation, product)


def standardised_contrasts(t: TableView, rule: ContrastRule) -> Array:
    """The statistic n ‖A D B′‖² of `docs/methods.md`, or 0 if a side has one level."""
    return _ratio(squared_contrasts(t, rule), divisor(t, rule))


class SideContrasts(NamedTuple):
    """The contrasts of a side whose totals are known. Arrays are [..., level]."""

    is_ordered: np.ndarray  # [..., 1]
    scores: np.ndarray
    weights: np.ndarray  # of the contrast that ends at each level, or 0 if none does
    divisor: np.ndarray  # [..., 1]

    @classmethod
    def of(cls, totals: np.ndarray, is_ordered: np.ndarray, rule: ContrastRule) -> "SideContrasts":
        """`totals` must be whole numbers, so that their sums are exact."""
        through, is_ordered = totals.cumsum(axis=-1, dtype=float), is_ordered[..., None]
        with np.errstate(all="ignore"):
            level = Level(totals.astype(float), through - totals, is_ordered)
            by_level = _weights_of(level, through[..., -1:], rule)
        score, before, weights, parts, _ = map(np.array, np.broadcast_arrays(*by_level))
        weights[..., :-1] += before[..., 1:]
        return cls(is_ordered, score, weights, parts.sum(axis=-1, keepdims=True))

    def applied(self, deviations: np.ndarray) -> np.ndarray:
        """From one table's deviations [level, ...] to its weighted contrasts [contrast, ...]."""
        ends, by_level = np.flatnonzero(self.weights), deviations.reshape(len(self.scores), -1)
        if len(ends) == 1 and self.is_ordered:
            sums = self.scores[None, : ends[0] + 1] @ by_level[: ends[0] + 1]
        else:
            scored = self.scores[:, None] * by_level
            sums = (scored.cumsum(axis=0) if self.is_ordered else scored)[ends]
        return (np.sqrt(self.weights[ends, None]) * sums).reshape(-1, *deviations.shape[1:])

    def matrices(self) -> np.ndarray:
        """Return the standardised contrasts [..., contrast, level], of which some rows are 0."""
        size = self.scores.shape[-1]
        members = np.where(self.is_ordered[..., None], np.tri(size), np.eye(size))
        with np.errstate(all="ignore"):
            factors = np.sqrt(_ratio(self.weights, self.divisor))
        return np.asarray(factors[..., None] * members * self.scores[..., None, :])
