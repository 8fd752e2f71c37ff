"""What the late methods cost for tables that stay too extreme for plain draws."""

from typing import NamedTuple

import numpy as np

from ctgpu._engine import costs
from ctgpu._methods.pending import Pending
from ctgpu._methods.proposals import are_served
from ctgpu._methods.stopping import StoppingRules
from ctgpu._methods.tally import Tally
from ctgpu._splitting.splitting_tasks import splitting_seconds
from ctgpu._support.numerics import in_any_column
from ctgpu._tables.cells import Strata
from ctgpu._tables.tables import Tables

_PRICED_TABLES = 64


class LateCost(NamedTuple):
    """Rough seconds of one core."""

    draws: float = 0
    far_tails: float = 0


def cost_of_pending(
    pending: Pending, tally: Tally, rules: StoppingRules, repeats: float = 1
) -> LateCost:
    """The late cost of the running tables that have had draws but no exceedance.

    Each of these tables stands for `repeats` tables of the job.
    """
    is_extreme = tally.running & (tally.draws > 0) & (tally.exceedances == 0)
    if not isinstance(pending.tables, Tables):
        return LateCost()
    return late_cost(pending.tables, np.flatnonzero(in_any_column(is_extreme)), rules, repeats)


def late_cost(tables: Tables, ids: np.ndarray, rules: StoppingRules, repeats: float) -> LateCost:
    """The late cost of the tables `ids`, if each stands for `repeats` tables.

    The estimate assumes that no other table goes on to the last round. The more tables there are,
    the more walks and ranks they are assumed to share. Splitting is priced as if it went all the
    way to the floor.
    """
    if not len(ids):
        return LateCost()
    running = max(round(len(ids) * repeats), 1)
    sample = tables.take(ids[:: -(-len(ids) // _PRICED_TABLES)])
    settings, family, floor = rules.settings, max(rules.tables, 1), rules.deepest_floor
    served = are_served(sample, settings, floor)
    draws, is_handed_over = np.zeros(served.shape), np.zeros_like(served)
    for score in range(served.shape[1]):
        for is_served in (False, True):
            alike = served[:, score] == is_served
            draws[alike, score] = rules.last_draw(score, family, running, is_served=is_served)
            handover = rules.handover(score, family, running, is_served=is_served)
            is_handed_over[alike, score] = np.isfinite(handover) and not settings.n_resamples
    (height, width), n, scores = sample.shapes.T, sample.totals, len(settings.scores)
    walked, sharers = n * (1 - 1 / height), running**0.5 if settings.share_draws else 1
    by_urn = costs.walk_seconds(walked, height, width, sharers**0.5, is_small=True)
    by_urn = by_urn + costs.rank_seconds(walked, sharers)
    per_draw = np.minimum(by_urn, costs.cellwise_seconds(height - 1, width - 1))
    drawing = draws.max(axis=1) * (per_draw + costs.scoring_seconds(sample.sizes, scores))
    tails = in_any_column(is_handed_over & served) * costs.weighing_seconds(height, width, scores)
    split_tests = (is_handed_over & ~served).sum(axis=1)
    if len(split := np.flatnonzero(split_tests)):
        each = splitting_seconds(Strata.of_one_each(sample), split, np.full(len(split), floor))
        tails[split] += split_tests[split] * each
    return LateCost(running * float(drawing.mean()), running * float(tails.mean()))
