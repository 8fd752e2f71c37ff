"""What the late methods cost for tables that stay too extreme for plain draws."""

import numpy as np

from ctgpu._engine import costs
from ctgpu._methods.proposals import are_served
from ctgpu._methods.stopping import StoppingRules
from ctgpu._splitting.splitting_tasks import splitting_seconds
from ctgpu._support.numerics import in_any_column
from ctgpu._tables.ragged import Tables
from ctgpu._tables.strata import Strata


def late_seconds(tables: Tables, rules: StoppingRules) -> np.ndarray:
    """Rough seconds of one core [table] for all plain draws and far tails.

    The tables have no empty level, and are taken to be the only ones that never stop early. They
    are priced as if they shared no draws, and as if splitting went all the way to the floor.
    """
    if not len(tables):
        return np.zeros(0)
    settings, family, floor = rules.settings, max(rules.tables, 1), rules.deepest_floor
    served = are_served(tables, settings, floor)
    draws, is_handed_over = np.zeros(served.shape), np.zeros_like(served)
    for score in range(served.shape[1]):
        for is_served in (False, True):
            alike = served[:, score] == is_served
            draws[alike, score] = rules.last_draw(score, family, len(tables), is_served=is_served)
            handover = rules.handover(score, family, len(tables), is_served=is_served)
            is_handed_over[alike, score] = np.isfinite(handover) and not settings.n_resamples
    (height, width), n, scores = tables.shapes.T, tables.totals, len(settings.scores)
    by_urn = costs.walk_seconds(n, height, width, 1, is_small=True) + costs.rank_seconds(n, 1)
    per_draw = np.minimum(by_urn, costs.cellwise_seconds(height - 1, width - 1))
    seconds = draws.max(axis=1) * (per_draw + costs.scoring_seconds(tables.sizes, scores))
    seconds += in_any_column(is_handed_over & served) * costs.weighing_seconds(
        height, width, scores
    )
    split_tests = (is_handed_over & ~served).sum(axis=1)
    if len(ids := np.flatnonzero(split_tests)):
        each = splitting_seconds(Strata.of_one_each(tables), ids, np.full(len(ids), floor))
        seconds[ids] += split_tests[ids] * each
    return np.asarray(seconds)
