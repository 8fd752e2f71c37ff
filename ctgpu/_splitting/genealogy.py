"""The error of splitting, from how its particles are related."""

import numpy as np


class Genealogy:
    """The variance of ln p, from how particles are related (Lee and Whiteley 2018).

    The variance is added up over `memory` levels at a time, since over many levels all particles
    come to descend from a few ancestors.
    """

    def __init__(self, count: int, particles: int, memory: int) -> None:
        self.variance, self._memory = np.zeros(count), memory
        self._ancestors = np.tile(np.arange(particles), (count, 1))

    def add(self, ids: np.ndarray, passed: np.ndarray, level: int, last: np.ndarray) -> None:
        size, generations = passed.shape[1], level % self._memory + 1
        if not (due := last | (generations == self._memory)).any():
            return
        ids, passed = ids[due], passed[due]
        families = self._ancestors[ids] + size * np.arange(len(ids))[:, None]
        heirs = np.bincount(families[passed], minlength=families.size).reshape(-1, size)
        related = (heirs**2).sum(axis=1) / passed.sum(axis=1) ** 2
        self.variance[ids] += 1 - (size / (size - 1)) ** generations * (1 - related)
        self._ancestors[ids] = np.arange(size)

    def inherit(self, ids: np.ndarray, parents: np.ndarray) -> None:
        self._ancestors[ids] = picked(self._ancestors[ids], parents)


def picked(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`values[table, places[table, particle]]`."""
    flat = places + values.shape[1] * np.arange(len(places))[:, None]
    return values.reshape(-1, *values.shape[2:]).take(flat, axis=0)
