"""When a table has had enough plain draws, and when a far-tail method takes over.

`docs/algorithms.md` says why these rules keep p-values valid.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ctgpu._methods.tally import Tally
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import penalty
from ctgpu._statistics.names import lookup
from ctgpu._support.messages import Argument, Message, subject
from ctgpu._support.numerics import count_by_column
from ctgpu._support.records import taken
from ctgpu._support.tuning import tuning

# A table stops at the end of a round once it has `tuning.enough_exceedances`. Stopping at fewer is
# worthwhile only in a family of more than `_MANY_TESTS`, where few of the p-values matter.
_FIRST_ROUND, _MANY_TESTS = 255, 2000
# A large family starts with a shorter round. There a table stops with as few as `_FEWEST_AT_FIRST`
# exceedances, if they put it plainly above alpha. From each of `_LATE_ROUNDS` on, the matching
# number in `_ENOUGH_LATE` stops a table.
_SHORT_FIRST_ROUND, _FEWEST_AT_FIRST = 127, 16
_LATE_ROUNDS, _ENOUGH_LATE = (2047, 8191), (20, 10)
_LEAST_ALPHA = 0.05
# The most draws that a block of pairs makes alone. The limit is lower for adaptive draws, because
# the few tables that go on share more walks once the tables of all blocks are together.
LAST_BLOCK_ROUND, _LAST_ADAPTIVE_BLOCK_ROUND = 16_383, 2047
# Splitting costs about as much as `_MOST_PLAIN_DRAWS` plain draws. The tables of a large family
# share their draws, so they go on for longer than others before they are split: one draw for every
# `_TESTS_PER_DRAW` tests, up to `_MOST_PLAIN_DRAWS`.
_MOST_PLAIN_DRAWS, _TESTS_PER_DRAW = 2**17, 8
# The number of draws doubles with each round up to `_LAST_DOUBLED_ROUND`. After that, a round also
# ends halfway to each doubling. The last round is cut to the draws that are needed, with a few to
# spare because some tests stop at its end.
_LAST_DOUBLED_ROUND, _SPARE_DRAWS, _DRAWS_AT_ONCE = 2047, 1.02, 128
# For a single table, starting a round costs as much as thousands of draws, so its rounds are few.
_ROUNDS_ALONE = (_FIRST_ROUND, 2047, 8191, 32_767)
# This many draws for one table would take one core days.
_UNREACHABLE_DRAWS = 10**11
_DEEPEST_HALVINGS = 1000


def is_among_many(settings: Settings, tables: int) -> bool:
    return tables > _MANY_TESTS and settings.adjust != "none"


def _plainly_above(alpha: float, draws: np.ndarray) -> np.ndarray:
    """Two standard deviations more exceedances than a table with p = alpha would have."""
    at_alpha = alpha * (draws + 1)
    return np.ceil(at_alpha + 2 * np.sqrt(at_alpha))


@dataclass(frozen=True)
class StoppingRules:
    settings: Settings
    tables: int  # in the whole job, testable or not
    bounded: tuple[int, ...] = ()  # [score]: the tests that an upper bound has settled, if any

    def __post_init__(self) -> None:
        settings, count = self.settings, max(self.tables, 1)
        is_exact = settings.stratified and settings.alternative != "two-sided"
        has_no_draws = is_exact or settings.method == "asymptotic"
        if has_no_draws or settings.n_resamples or all(self._can_split):
            return
        if (needed := self._needed(0, count, count)) > _UNREACHABLE_DRAWS:
            lacks = Message("only with both margins fixed: use ", Argument("fixed", "both"))
            if settings.stratified:
                test = settings.tests[self._can_split.index(False)]
                lacks = Message(f"with strata not for {test}: use usp or chi2")
            cost = f" {settings.resolution:g} would take {needed:.0e} draws for a table. "
            fix = "Splitting reaches it, but " + lacks + "; or use a larger resolution"
            raise ValueError(Message(subject("resolution"), cost, fix))

    @cached_property
    def _can_split(self) -> list[bool]:
        settings = self.settings
        statistics = map(lookup, settings.scores)
        plain = not settings.stratified
        return [
            settings.fixed == "both" and (plain or one.additive or one.pooled) for one in statistics
        ]

    def _needed(self, score: int, family: int, running: int) -> float:
        """The draws, plus one, at which the running tables could reach the resolution."""
        bounded = self.bounded[score] if self.bounded else 0
        found = running + bounded + self.settings.found_elsewhere
        needed = float(penalty(self.settings.adjust, family, found)) / self._resolution
        return max(needed, self.settings.least_draws + 1)

    @cached_property
    def _has_bound(self) -> np.ndarray:
        settings = self.settings
        is_adaptive = not settings.n_resamples and settings.method in ("auto", "resample")
        has_bound = [
            lookup(name).has_bound(stratified=settings.stratified) for name in settings.scores
        ]
        may_bound = is_adaptive and settings.fixed == "both" and settings.uses_bounds
        return np.array(has_bound) & may_bound

    @cached_property
    def _resolution(self) -> float:
        """The resolution, with room for the level that is added to each drawn p-value."""
        return self.settings.resolution / (1 + tuning.bound_share * bool(self._has_bound.any()))

    @cached_property
    def bound_levels(self) -> np.ndarray:
        """[score]: the bound up to which a test gets no draws, or 0 if bounds are not used."""
        return tuning.bound_share * self.deepest_floor * self._has_bound

    @cached_property
    def _first_round(self) -> int:
        is_short = self.settings.only_decides or is_among_many(self.settings, self.tables)
        return _SHORT_FIRST_ROUND if is_short else _FIRST_ROUND

    @property
    def _is_alone(self) -> bool:
        return self.tables == 1 and not (self.settings.n_resamples or self.settings.only_decides)

    def round_end(self, draws: int) -> int:
        """The end of the round that the next draw belongs to."""
        if self._is_alone and draws < _ROUNDS_ALONE[-1]:
            return next(end for end in _ROUNDS_ALONE if end > draws)
        doubled = 2 ** (draws + 1).bit_length() - 1
        halfway = doubled - (doubled + 1) // 4
        end = halfway if _LAST_DOUBLED_ROUND <= draws < halfway else doubled
        return self.settings.n_resamples or max(end, self._first_round)

    @cached_property
    def may_hand_over(self) -> bool:
        """Whether even a single running table could need a method for the far tails."""
        family = max(self.tables, 1)
        return not self.settings.n_resamples and any(
            self._needed(score, family, 1) > _MOST_PLAIN_DRAWS
            for score in range(len(self._can_split))
        )

    def is_for_blocks(self, end: int) -> bool:
        last = LAST_BLOCK_ROUND if self.settings.n_resamples else _LAST_ADAPTIVE_BLOCK_ROUND
        return end <= last

    def round_length(self, end: int) -> int:
        length = end - end // 2 if end <= _LAST_DOUBLED_ROUND else 2 ** (end.bit_length() - 2)
        return self.settings.n_resamples or max(self._first_round, length)

    def enough(self, draws: np.ndarray) -> np.ndarray:
        """The exceedances that stop a table at the end of a round."""
        usual = tuning.enough_exceedances
        if self.settings.only_decides:
            return _plainly_above(self.settings.level, draws)
        if not is_among_many(self.settings, self.tables):
            return np.full(draws.shape, usual)
        early = _plainly_above(max(self.settings.level, _LEAST_ALPHA), draws)
        most = np.array([usual, *_ENOUGH_LATE])[np.searchsorted(_LATE_ROUNDS, draws, "right")]
        return np.minimum(early.clip(_FEWEST_AT_FIRST, usual), most)

    def likely_draws(self, tally: Tally, ids: np.ndarray) -> np.ndarray:
        """The draws at which some tables would have enough exceedances, at their rates so far."""
        if not tally.draws.any():
            return np.zeros(len(ids))
        draws, exceedances, running = taken((tally.draws, tally.exceedances, tally.running), ids)
        likely = self.enough(draws.max()) * (draws * running) / (exceedances + 0.25)
        return np.maximum(reduce(np.maximum, likely.T), self.settings.least_draws)

    def unsettled(self, tally: Tally, end: int) -> np.ndarray:
        """The running tests [table, score] that need more draws after the round up to `end`."""
        if self.settings.n_resamples:
            return np.zeros_like(tally.running)
        has_too_few = tally.exceedances < self.enough(np.array(end))
        has_too_few |= end < self.settings.least_draws
        return tally.running & ((tally.draws > end) | has_too_few)

    def are_resolved(self, running: np.ndarray, end: int, families: np.ndarray) -> np.ndarray:
        """Whether each score's running tests have had the draws that the resolution asks for."""
        return np.array(
            [
                not left or self._needed(score, families[score], left) <= end + 1
                for score, left in enumerate(count_by_column(running))
            ]
        )

    def hand_over(
        self, running: np.ndarray, suited: np.ndarray, end: int, families: np.ndarray
    ) -> np.ndarray:
        """The running tests [table, score] that are better left to a far-tail method from here on.

        `suited` marks the tests whose margins suit importance sampling.
        """
        handed_over = np.zeros_like(running)
        for score, left in enumerate(count_by_column(running)):
            if left and end >= self.handover(score, families[score], left, by_importance=False):
                handed_over[:, score] = running[:, score]
            elif left and end >= self.handover(score, families[score], left, by_importance=True):
                handed_over[:, score] = running[:, score] & suited[:, score]
        return handed_over

    def handover(self, score: int, family: int, running: int, *, by_importance: bool) -> float:
        """The draws after which a far-tail method takes over one of a score's running tables."""
        if not self._can_split[score] or self._needed(score, family, running) <= _MOST_PLAIN_DRAWS:
            return math.inf
        if by_importance:
            return tuning.draws_before_importance
        shared = min(family // _TESTS_PER_DRAW, _MOST_PLAIN_DRAWS - 1)
        return max(shared, tuning.draws_before_splitting)

    def last_round(self, is_running: np.ndarray, suited: np.ndarray, families: np.ndarray) -> int:
        """Where the plain draws would end if the running tables all went on."""
        unsuited = count_by_column(is_running & ~suited)
        return max(
            self.last_draw(score, families[score], running, by_importance=not unsuited[score])
            for score, running in enumerate(count_by_column(is_running))
            if running
        )

    def last_draw(self, score: int, family: int, running: int, *, by_importance: bool) -> int:
        """Where the plain draws would end for one of a score's running tables."""
        handover = self.handover(score, family, running, by_importance=by_importance)
        needed = self._needed(score, family, running)
        end = self.round_end(max(math.ceil(min(needed - 1, handover)) - 1, 0))
        cut = math.ceil(needed * _SPARE_DRAWS / _DRAWS_AT_ONCE) * _DRAWS_AT_ONCE - 1
        return self.settings.n_resamples or min(end, max(cut, self._first_round))

    def floor(self, family: int) -> float:
        """The smallest far-tail p-value: low enough for a single table to reach the resolution."""
        halvings = math.log2(penalty(self.settings.adjust, max(family, 1), 1))
        halvings -= math.log2(self._resolution)
        return 2.0 ** -min(math.ceil(halvings), _DEEPEST_HALVINGS)

    @property
    def deepest_floor(self) -> float:
        """The floor if every table is testable, which is the same for all scores."""
        return self.floor(self.tables)
