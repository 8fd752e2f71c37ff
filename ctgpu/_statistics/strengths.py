"""The information in a batch of tables, with or without strata."""

import numpy as np

from ctgpu._statistics.information import Information, information_of, strength
from ctgpu._support.threads import on_threads
from ctgpu._tables.strata import Strata, Testable


def information_in(tables: Testable) -> Information:
    if isinstance(tables, Strata):
        return Information(*map(tables.reduce, information_in(tables.partials)))
    found = np.zeros((len(Information._fields), len(tables)))
    for (ids, _), own in on_threads(lambda block: information_of(block[1]), tables.blocks()):
        found[:, ids] = own
    return Information(*found)


def strengths_of(tables: Testable, rows: float, targeted: bool) -> np.ndarray:
    """For tables from a frame of so many rows. A target is the tables' first variable."""
    information = information_in(tables)
    return strength(information.excess, information.room(targeted), tables.totals / max(rows, 1))
