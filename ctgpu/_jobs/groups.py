"""The order of a sieved screen's work: which groups of pairs are tested, one after another."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, count

import numpy as np

from ctgpu._engine.workers import Execution
from ctgpu._jobs.blocks import Group, Screen, column_weights, test_group
from ctgpu._jobs.gates import discoveries, lines_for
from ctgpu._jobs.sieve import Sieve, is_served, served_blocks
from ctgpu._methods.kept_pairs import KeptPairs, LeftOut
from ctgpu._methods.stages import results_of
from ctgpu._settings import Settings
from ctgpu._statistics.adjustment import FAMILYWISE
from ctgpu._support.records import joined, taken
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.tables import Tables

# The gate has room to spare, so it is widened only if the real line exceeds the guessed line by
# this factor.
_TOLERATED = 1.5
# A probe may stand for more findings than its sampling weight says, so it counts this many times.
_PROBE_CAUTION = 2
# In a group of fewer blocks, the draws wait until all blocks are begun. The draws can then be
# spread over all the workers.
_FEWEST_BLOCKS_THAT_DRAW = 4


def screen_with_sieve(screen: Screen) -> KeptPairs:
    """Test the promising pairs first and apart, so that `keep` cannot change their figures.

    1. Test the pairs whose guesses are near the line, and the pairs that the sieve does not serve.
    2. If the real line turns out higher than the guessed one, test the pairs that this lets in.
    3. Probe the other pairs for findings that are significant only together. If the probes raise
       the line, go back to step 2.
    4. Test the rest if all pairs are to be kept. Otherwise they count with p = 1.
    """
    sieve, pairing, settings = Sieve(screen), screen.data.pairing, screen.settings
    weights, served = column_weights(pairing.levels, settings), is_served(pairing)
    lines, set_aside = sieve.guessed_lines(), sieve.testable
    groups, tested = list[KeptPairs](), np.zeros(0, np.int64)
    tested_so_far = np.zeros_like(set_aside)
    is_probed = screen.checkpoint is not None and not screen.checkpoint.has_probes
    for number in count():
        promising = sieve.promising(lines)
        wave = taken(promising, np.flatnonzero(~np.isin(promising.numbers, tested)))
        tested, set_aside = np.union1d(tested, wave.numbers), set_aside - wave.testable
        unserved = 0 if number else len(pairing) - int(pairing.total(served))
        if unserved or len(wave.numbers):
            blocks = pairing.cut_up(wave.numbers, weights)
            group = Group(
                number,
                chain(pairing.blocks(with_any=~served) if unserved else (), blocks),
                unserved + len(wave.numbers),
                draws_in_blocks=bool(unserved) or len(blocks) >= _FEWEST_BLOCKS_THAT_DRAW,
                tests_outside=set_aside + tested_so_far,
                later_seconds=sieve.seconds_for_the_rest,
            )
            kept, testable = test_group(group, screen)
            groups, tested_so_far = [*groups, kept], tested_so_far + testable
        families = set_aside + tested_so_far
        pvalues = [np.zeros((0, len(families))), *(kept.results.pvalues.pvalue for kept in groups)]
        real_lines = _lines_of(np.concatenate(pvalues), 1, families, settings)
        if not is_probed and (real_lines <= _TOLERATED * lines).all():
            probed = _probed(sieve, tested, families, screen)
            real_lines, is_probed = _highest_lines(pvalues, probed, families, settings), True
        if (real_lines <= _TOLERATED * lines).all():
            break
        lines = np.maximum(lines, _TOLERATED * real_lines)
    if settings.keep_all and (left := int(pairing.total(served)) - len(tested)):
        rest = Group(number + 1, _other_blocks(pairing, tested), left, tests_outside=tested_so_far)
        groups.append(test_group(rest, screen)[0])
    elif not settings.keep_all:
        groups.append(_set_aside(set_aside, settings, screen.execution))
    return joined(groups)


def _lines_of(
    pvalues: np.ndarray, repeats: np.ndarray | float, families: np.ndarray, settings: Settings
) -> np.ndarray:
    return lines_for(discoveries(pvalues, families, settings, repeats), families, settings)


def _probed(
    sieve: Sieve, tested: np.ndarray, families: np.ndarray, screen: Screen
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probes' p-values [probe, test], and how many pairs each probe stands for.

    These p-values only move the line. A probe that turns out promising is tested again.
    """
    pairing, settings = screen.data.pairing, screen.settings
    no_probes = np.zeros((0, len(families))), np.zeros(0)
    # A familywise line rises one finding at a time, so it cannot leap over untested pairs.
    if settings.adjust in FAMILYWISE:
        return no_probes
    numbers, repeats = sieve.probes(tested)
    if not len(numbers):
        return no_probes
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
    return kept.results.pvalues.pvalue[np.argsort(kept.numbers)], repeats[np.argsort(numbers)]


def _highest_lines(
    pvalues: list[np.ndarray],
    probed: tuple[np.ndarray, np.ndarray],
    families: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    """How high the lines could lie, going by the pairs that were tested and by the probes."""
    of_probes, repeats = probed
    repeats = np.append(np.ones(sum(map(len, pvalues))), _PROBE_CAUTION * repeats)
    # Where tests share alpha, a 2×2 table still has all of it.
    unshared = replace(settings, tests_share_alpha=False)
    return _lines_of(np.concatenate([*pvalues, of_probes]), repeats, families, unshared)


def _other_blocks(pairing: Pairing, tested: np.ndarray) -> Iterator[np.ndarray]:
    """Yield blocks of the pairs that the sieve serves, except the sorted numbers `tested`."""
    with_end = np.append(tested, len(pairing))
    for numbers in served_blocks(pairing):
        if len(left := numbers[with_end[np.searchsorted(with_end, numbers)] != numbers]):
            yield left


def _set_aside(counts: np.ndarray, settings: Settings, execution: Execution) -> KeptPairs:
    no_numbers, no_tables = np.zeros(0, np.int64), Tables.from_array(np.zeros((0, 2, 2)))
    left_out = tuple(LeftOut(np.ones(1), np.array([count])) for count in counts)
    return KeptPairs(no_numbers, results_of(no_tables, no_numbers, settings, execution), left_out)
