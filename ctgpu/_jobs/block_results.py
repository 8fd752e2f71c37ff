"""What is kept of the blocks that are done."""

from typing import TypeAlias

import numpy as np

from ctgpu._draws.pending import Pool
from ctgpu._jobs.analysis import Findings

# One block's result: arrays by name, which those of later blocks extend.
Entries: TypeAlias = dict[str, np.ndarray]

_POOL, _LEFT_OUT, _REPEATS = "pool.", "left_out.", "repeats."


def entries_of(
    kept: Findings, left_out: np.ndarray, pool: dict[str, np.ndarray], families: np.ndarray
) -> Entries:
    """Join some tables' findings, the p-values [table, test] of the rest, and a pool's arrays."""
    entries = kept | {_POOL + name: values for name, values in pool.items()}
    for test, pvalues in enumerate(left_out.T):
        values, repeats = np.unique(pvalues[~np.isnan(pvalues)], return_counts=True)
        entries[f"{_LEFT_OUT}{test}"] = values
        entries[f"{_REPEATS}{test}"] = repeats.astype(np.int32)
    return entries | {"block.families": families[None]}


class Ledger:
    """The entries of all blocks so far, end to end."""

    def __init__(self) -> None:
        self._arrays: Entries = {}

    @property
    def blocks(self) -> int:
        return len(self._arrays.get("block.families", ()))

    def add(self, entries: Entries) -> None:
        for name, values in entries.items():
            array = self._arrays.setdefault(name, np.empty((0, *values.shape[1:]), values.dtype))
            # In place, so that a large result is never held twice.
            array.resize((len(array) + len(values), *array.shape[1:]), refcheck=False)
            array[len(array) - len(values) :] = values

    def lengths(self) -> dict[str, int]:
        return {name: len(array) for name, array in self._arrays.items()}

    def since(self, lengths: dict[str, int]) -> Entries:
        return {name: array[lengths.get(name, 0) :].copy() for name, array in self._arrays.items()}

    def families(self) -> np.ndarray:
        return self._arrays["block.families"].sum(axis=0)

    def take_pool(self) -> Pool:
        names = [name for name in self._arrays if name.startswith(_POOL)]
        return Pool.from_arrays(
            {name.removeprefix(_POOL): self._arrays.pop(name) for name in names}
        )

    def take_findings(self) -> Findings:
        return {name: self._arrays.pop(name) for name in list(self._arrays) if "." not in name}

    def take_left_out(self, test: int) -> tuple[np.ndarray, np.ndarray]:
        """The p-values of the pairs that were not kept, and how often each occurs."""
        values = self._arrays.pop(f"{_LEFT_OUT}{test}", np.zeros(0))
        return values, self._arrays.pop(f"{_REPEATS}{test}", np.zeros(0, np.int32))
