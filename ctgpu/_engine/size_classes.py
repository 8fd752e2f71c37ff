"""Sort tables into a few classes by size. Each class needs separate compiled programs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctgpu._kernels.inputs import KernelSpec
from ctgpu._support.keys import group_by
from ctgpu._support.limits import EXACT_PRODUCTS_N, MAX_N, SMALL_N
from ctgpu._support.tuning import tuning
from ctgpu._tables.margins import standard_design
from ctgpu._tables.tables import Tables

_N_LIMITS = np.array([SMALL_N, EXACT_PRODUCTS_N, MAX_N])
_CELL_FACTORS = 8 ** np.arange(10)


def n_limit(n: np.ndarray | float) -> np.ndarray:
    return _N_LIMITS[np.searchsorted(_N_LIMITS[:-1], n)]


def cell_limit(cells: np.ndarray | int) -> np.ndarray:
    limits = tuning.first_class_cells * _CELL_FACTORS
    return limits[np.searchsorted(limits, cells)]


def by_spec(tables: Tables, wanted: KernelSpec) -> Iterator[tuple[KernelSpec, np.ndarray]]:
    """Yield the tables of each class, with the `wanted` spec sized for them."""
    largest_n, cells = n_limit(tables.totals), cell_limit(tables.sizes)
    wanted = replace(wanted, fixed=standard_design(wanted.fixed))
    for ids in group_by(largest_n + cells):
        yield replace(wanted, largest_n=int(largest_n[ids[0]]), cells=int(cells[ids[0]])), ids
