"""Find the pairs of a wide screen that are worth testing, by guesses at their p-values.

A pair that is set aside counts in its family with p = 1. Raising a p-value is always valid, so a
wrong guess could lose a finding, but never make one.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, count

import numpy as np

from ctgpu._engine import costs
from ctgpu._engine.workers import Execution
from ctgpu._jobs.blocks import Group, Screen, column_weights, test_group
from ctgpu._jobs.sieve_guesses import (
    TESTS,
    Candidates,
    Sieved,
    discoveries,
    thresholds_for,
)
from ctgpu._jobs.sieve_pilots import Pilots
from ctgpu._jobs.sieve_tasks import SieveTasks, is_sievable, sievable_blocks
from ctgpu._methods.forecast import Size, check_memory, workload
from ctgpu._methods.importance.pilot import fewest_draws
from ctgpu._methods.stages import results_of
from ctgpu._methods.stopping import StoppingRules
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import ONE_BY_ONE
from ctgpu._statistics.results import KeptPairs, LeftOut
from ctgpu._support.numerics import in_any_column
from ctgpu._support.progress import progress_bar
from ctgpu._support.records import joined, taken
from ctgpu._support.tuning import tuning
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Tables

_SAMPLED_PAIRS = 2**13
# A pass sets its thresholds for this many times the expected findings, so that it is seldom
# repeated.
_ROOM_FOR_FINDINGS = 2
# A probe needs no test if a pilot of these draws has at most this relative error.
_PROBE_DRAWS, _PROBE_ERROR = 2**12, 0.3
# Of any k pairs that could be significant together, about this many are probed.
_PROBES = 4
# The cutoff has room to spare, so it is widened only if the real threshold exceeds the guessed
# threshold by this factor.
_TOLERATED = 1.5
# A probe may stand for more findings than its sampling weight says, so it counts this many times.
_PROBE_CAUTION = 2
# In a group of fewer blocks, the draws wait until all blocks are begun. The draws can then be
# spread over all the workers.
_FEWEST_BLOCKS_THAT_DRAW = 4


def can_sieve(pairing: Pairing, settings: Settings) -> bool:
    """Whether the sieve suits the job. A job of one block would not repay compiling the kernel."""
    is_adaptive = settings.n_resamples is None and settings.method in ("auto", "resample")
    is_plain = settings.fixed == "both" and not settings.stratified
    is_plain &= settings.alternative == "two-sided"
    has_guesses = set(settings.tests) <= set(TESTS) and pairing.total(is_sievable(pairing)) > 0
    return bool(
        pairing.is_cut and is_adaptive and is_plain and has_guesses and settings.adjust != "none"
    )


class Sieve:
    """Finds the pairs that are worth testing.

    The sieve keeps the candidates of its last pass over all pairs. It makes another pass if it is
    asked for higher thresholds than that pass allowed for.
    """

    def __init__(self, screen: Screen) -> None:
        self._data, self._settings, self._execution = screen.data, screen.settings, screen.execution
        self._checkpoint, self._passes = screen.checkpoint, 0
        self._is_sievable = is_sievable(screen.data.pairing)
        self._pairs = int(screen.data.pairing.total(self._is_sievable))
        self._rules = StoppingRules(screen.settings, len(screen.data.pairing))
        self.pilots = Pilots(screen, self._rules)
        self._thresholds = self._plan()
        has_wide_bands = screen.checkpoint is None or screen.checkpoint.has_wide_bands
        self._tasks = SieveTasks(screen.data, screen.settings.tests, has_wide_bands=has_wide_bands)
        self._pass()

    @property
    def testable(self) -> np.ndarray:
        """How many of the pairs that the sieve takes have a statistic [test]."""
        return self._sieved.testable.sum(axis=0)

    def guessed_thresholds(self) -> np.ndarray:
        """The largest p-value [test] that would be significant, if the guesses were right."""
        while True:
            expected = self._sieved.candidates.guessed_discoveries(self.testable, self._settings)
            thresholds = thresholds_for(expected, self.testable, self._settings)
            if not (self._reach(thresholds) or self._pilot(thresholds)):
                return thresholds

    def promising(self, thresholds: np.ndarray) -> Candidates:
        self._reach(thresholds)
        self._pilot(thresholds)
        candidates = self._sieved.candidates
        return taken(candidates, np.flatnonzero(candidates.pass_cutoff(thresholds)))

    def _pilot(self, thresholds: np.ndarray) -> bool:
        """Find lower limits for the promising pairs' p-values, and return whether any is new.

        Guesses err on the small side, and a few draws show that most such pairs are far too weak.
        """
        candidates = self._sieved.candidates
        is_promising = candidates.pass_cutoff(thresholds)
        running, family = max(int(is_promising.sum()), 1), len(self._data.pairing)
        draws = self._rules.last_draw(0, family, running, by_importance=True)
        if draws < tuning.draws_before_importance:
            return False
        # A plain finding would be tested whatever its pilot said.
        is_doubtful = is_promising & (candidates.least_guess > thresholds.min() ** 2)
        ids = np.flatnonzero(is_doubtful & ~self._is_piloted)
        self._is_piloted[ids] = True
        limits = self.pilots.of(taken(candidates, ids), fewest_draws).lower_limit.min(axis=1)
        candidates.least_pvalue[ids] = np.maximum(candidates.least_pvalue[ids], limits)
        return bool(limits.any())

    def probes(self, tested: np.ndarray) -> tuple[Candidates, np.ndarray]:
        """Sample the untested pairs, to learn whether the threshold could lie higher.

        Return the probes, and how many pairs each probe stands for. A pair that needs k findings to
        pass the cutoff is taken with a chance of `_PROBES` / k.
        """
        settings, families = self._settings, self.testable
        first_threshold = thresholds_for(0 * families, families, settings).min()
        # The last pass kept no pair beyond its thresholds, so those pairs come from a sample of
        # all.
        wanted = math.ceil(
            _PROBES * len(self._data.pairing) * first_threshold / self._thresholds.min()
        )
        sampled = self._data.pairing.sample(wanted)
        _, sample = self._guess_at(sampled)
        beyond = taken(sample, np.flatnonzero(~sample.pass_cutoff(self._thresholds)))
        pool = joined([self._sieved.candidates, beyond])
        repeats = np.ones(len(pool.numbers))
        repeats[len(self._sieved.candidates.numbers) :] = len(self._data.pairing) / len(sampled)
        least = pool.least_thresholds
        ids = np.flatnonzero((least <= settings.alpha) & ~np.isin(pool.numbers, tested))
        # Even steps through the sorted pairs cannot miss a run of equal findings.
        ids = ids[np.argsort(least[ids], kind="stable")]
        chances = (
            _PROBES * repeats[ids] * first_threshold / least[ids].clip(min=first_threshold)
        ).clip(max=1)
        is_probe = np.diff((chances.cumsum() + 0.5) // 1, prepend=0) > 0
        return taken(pool, ids[is_probe]), (repeats[ids] / chances)[is_probe]

    def _guess_at(self, numbers: np.ndarray) -> tuple[Tables, Candidates]:
        """Return some pairs' tables, and the guesses of those that are sievable."""
        tables = self._data.part(numbers).tables(None)
        sievable = np.flatnonzero(
            self._is_sievable[self._data.pairing.columns(numbers)].all(axis=1)
        )
        guessed = Candidates.of(numbers[sievable], tables.take(sievable), self._settings.tests)
        return tables, guessed

    def _reach(self, thresholds: np.ndarray) -> bool:
        """Pass over all pairs again, if the last pass was too strict for these thresholds."""
        if is_too_strict := bool((thresholds > self._thresholds).any()):
            self._thresholds = np.maximum(self._thresholds, _ROOM_FOR_FINDINGS * thresholds)
            self._pass()
        return is_too_strict

    def _plan(self) -> np.ndarray:
        """Choose the device and the thresholds of the first pass, from a sample of the pairs.

        The sample also reveals whether the data have many weak links. Such links could be
        significant together, although none of them would pass a strict cutoff.
        """
        pairing, settings = self._data.pairing, self._settings
        numbers = pairing.sample(_SAMPLED_PAIRS)
        tables, sample = self._guess_at(numbers)
        repeats = len(pairing) / len(numbers)
        families = np.maximum(sample.testable * repeats, 1).astype(np.int64)
        expected = sample.guessed_discoveries(families, settings, repeats)
        passing = sample.pass_cutoff(thresholds_for(expected, families, settings))
        tested = len(numbers) if settings.keep_all else len(numbers) - np.count_nonzero(~passing)
        cells, n = tables.sizes.mean(), tables.totals.mean()
        count = max(round(tested * repeats), 1)
        size = Size(count, count * cells, rows=0, n=n, is_sieved=not settings.keep_all)
        check_memory(size, settings, holds_tables=False)
        early, sieving = workload(size, settings), self._pairs * costs.sieve_seconds(cells, n)
        # Pilots and bounds may spare nearly all late draws, so those stages price themselves.
        self._execution.workers.settle(sieving + early.kernels)
        self.seconds_for_the_rest = sum(early) * settings.keep_all
        # The sample may miss rare findings, so allow for a few findings for each column.
        room = _ROOM_FOR_FINDINGS * (expected + len(pairing.levels))
        # Familywise thresholds follow from the number of tests, which the sample only estimates.
        return np.maximum(
            thresholds_for(room, families, settings),
            _ROOM_FOR_FINDINGS * thresholds_for(0 * room, families, settings),
        )

    def _pass(self) -> None:
        self._passes += 1
        log = self._checkpoint.sieve_log(self._passes) if self._checkpoint else None
        done = list(log.load()) if log else []
        pairs_done = sum(int(part.pairs.sum()) for part in done)
        if self._checkpoint and pairs_done < self._pairs:
            self._checkpoint.say_resuming(pairs_done, self._pairs, "had been sieved")
        tasks = self._tasks.of_pass(self._thresholds, skipped=sum(len(part.pairs) for part in done))
        with progress_bar(self._execution.progress, "sieving", "pairs", self._pairs) as bar:
            bar.skip(pairs_done)
            bar.later_seconds = self.seconds_for_the_rest
            bar.advice = ", besides testing the pairs that pass"
            for _, sieved in self._execution.workers.run(tasks):
                done.append(sieved)
                if log:
                    log.note(sieved)
                bar.update(int(sieved.pairs.sum()))
        if log:
            log.save()
        self._sieved: Sieved = joined(done)
        self._is_piloted = np.zeros(len(self._sieved.candidates.numbers), bool)


def screen_with_sieve(screen: Screen) -> KeptPairs:
    """Test the promising pairs first and apart, so that `keep` cannot change their figures.

    1. Test the pairs whose guesses are near the threshold, and the pairs that the sieve cannot
       take.
    2. If the real threshold turns out higher than the guessed one, test the pairs that this lets
       in.
    3. Probe the other pairs for findings that are significant only together. If the probes raise
       the threshold, go back to step 2.
    4. Test the rest if all pairs are to be kept. Otherwise they count with p = 1.
    """
    sieve, pairing, settings = Sieve(screen), screen.data.pairing, screen.settings
    weights, sievable = column_weights(pairing.levels, settings), is_sievable(pairing)
    thresholds, set_aside = sieve.guessed_thresholds(), sieve.testable
    groups, tested = list[KeptPairs](), np.zeros(0, np.int64)
    tested_so_far = np.zeros_like(set_aside)
    is_probed = screen.checkpoint is not None and not screen.checkpoint.has_probes
    for number in count():
        promising = sieve.promising(thresholds)
        wave = taken(promising, np.flatnonzero(~np.isin(promising.numbers, tested)))
        tested, set_aside = np.union1d(tested, wave.numbers), set_aside - wave.testable
        unsievable = 0 if number else len(pairing) - int(pairing.total(sievable))
        if unsievable or len(wave.numbers):
            blocks = pairing.cut_up(wave.numbers, weights)
            group = Group(
                number,
                chain(pairing.blocks(with_any=~sievable) if unsievable else (), blocks),
                unsievable + len(wave.numbers),
                draws_in_blocks=bool(unsievable) or len(blocks) >= _FEWEST_BLOCKS_THAT_DRAW,
                tests_outside=set_aside + tested_so_far,
                later_seconds=sieve.seconds_for_the_rest,
            )
            kept, testable = test_group(group, screen)
            groups, tested_so_far = [*groups, kept], tested_so_far + testable
        families = set_aside + tested_so_far
        pvalues = [np.zeros((0, len(families))), *(kept.results.pvalues.pvalue for kept in groups)]
        real_thresholds = _thresholds_of(np.concatenate(pvalues), 1, families, settings)
        if not is_probed and (real_thresholds <= _TOLERATED * thresholds).all():
            probed = _probed(sieve, tested, families, screen)
            real_thresholds, is_probed = (
                _highest_thresholds(pvalues, probed, families, settings),
                True,
            )
        if (real_thresholds <= _TOLERATED * thresholds).all():
            break
        thresholds = np.maximum(thresholds, _TOLERATED * real_thresholds)
    if settings.keep_all and (left := int(pairing.total(sievable)) - len(tested)):
        rest = Group(number + 1, _other_blocks(pairing, tested), left, tests_outside=tested_so_far)
        groups.append(test_group(rest, screen)[0])
    elif not settings.keep_all:
        groups.append(_set_aside(set_aside, settings, screen.execution))
    return joined(groups)


def _thresholds_of(
    pvalues: np.ndarray, repeats: np.ndarray | float, families: np.ndarray, settings: Settings
) -> np.ndarray:
    return thresholds_for(discoveries(pvalues, families, settings, repeats), families, settings)


def _probed(
    sieve: Sieve, tested: np.ndarray, families: np.ndarray, screen: Screen
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probes' p-values [probe, test], and how many pairs each probe stands for.

    These p-values only move the threshold. A probe that turns out promising is tested again.
    """
    pairing, settings = screen.data.pairing, screen.settings
    # Such a threshold rises one finding at a time, so it cannot leap over untested pairs.
    if settings.adjust in ONE_BY_ONE:
        return np.zeros((0, len(families))), np.zeros(0)
    probes, repeats = sieve.probes(tested)
    pvalues, errors = sieve.pilots.of(probes, lambda *_: _PROBE_DRAWS)
    unknown = np.flatnonzero(in_any_column(errors > _PROBE_ERROR))
    if not len(numbers := probes.numbers[unknown]):
        return pvalues, repeats
    blocks = pairing.cut_up(numbers, column_weights(pairing.levels, settings))
    outside = (families - len(numbers)).clip(min=0)
    group = Group(
        "P",
        iter(blocks),
        len(numbers),
        draws_in_blocks=False,
        tests_outside=outside,
        later_seconds=sieve.seconds_for_the_rest,
    )
    kept, _ = test_group(group, replace(screen, settings=replace(settings, keep_all=True)))
    pvalues[unknown[np.argsort(numbers)]] = kept.results.pvalues.pvalue[np.argsort(kept.numbers)]
    return pvalues, repeats


def _highest_thresholds(
    pvalues: list[np.ndarray],
    probed: tuple[np.ndarray, np.ndarray],
    families: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    """How high the thresholds could lie, going by the pairs that were tested and by the probes."""
    of_probes, repeats = probed
    repeats = np.append(np.ones(sum(map(len, pvalues))), _PROBE_CAUTION * repeats)
    # Where tests share alpha, a 2×2 table still has all of it.
    unshared = replace(settings, tests_share_alpha=False)
    return _thresholds_of(np.concatenate([*pvalues, of_probes]), repeats, families, unshared)


def _other_blocks(pairing: Pairing, tested: np.ndarray) -> Iterator[np.ndarray]:
    """Yield blocks of the pairs that the sieve takes, except the sorted numbers `tested`."""
    with_end = np.append(tested, len(pairing))
    for numbers in sievable_blocks(pairing):
        if len(left := numbers[with_end[np.searchsorted(with_end, numbers)] != numbers]):
            yield left


def _set_aside(counts: np.ndarray, settings: Settings, execution: Execution) -> KeptPairs:
    no_numbers, no_tables = np.zeros(0, np.int64), Tables.from_array(np.zeros((0, 2, 2)))
    left_out = tuple(LeftOut(np.ones(1), np.array([count])) for count in counts)
    return KeptPairs(no_numbers, results_of(no_tables, no_numbers, settings, execution), left_out)
