"""The order of a screen's work: which groups of pairs are tested, one after another."""

from collections.abc import Iterator
from itertools import chain, count

import numpy as np

from ctgpu._engine.workers import Execution
from ctgpu._jobs.blocks import Group, column_weights, test_group
from ctgpu._jobs.checkpoint import Checkpoint
from ctgpu._jobs.gates import discoveries, lines_for
from ctgpu._jobs.kept_pairs import KeptPairs, LeftOut
from ctgpu._jobs.pair_data import PairData
from ctgpu._jobs.sieve import Sieve, can_sieve, is_served, served_blocks
from ctgpu._jobs.stages import results_of
from ctgpu._settings import Settings
from ctgpu._support.records import joined, taken
from ctgpu._tables.pairing import Pairing
from ctgpu._tables.ragged import Tables

# The gate has room to spare, so it is widened only if the real line exceeds the guessed line by
# this factor.
_TOLERATED = 1.5
# In a group of fewer blocks, the draws wait until all blocks are begun. The draws can then be
# spread over all the workers.
_FEWEST_BLOCKS_THAT_DRAW = 4


def screen_pairs(
    data: PairData, settings: Settings, execution: Execution, checkpoint: Checkpoint | None
) -> KeptPairs:
    """Test all pairs. A checkpoint supplies the work already done, and records each step."""
    pairing = data.pairing
    # Older checkpoints have tested their blocks without a sieve.
    if can_sieve(pairing, settings) and (checkpoint is None or checkpoint.format >= 4):
        return _screen_with_sieve(data, settings, execution, checkpoint)
    everything = Group(0, pairing.blocks(), len(pairing), draws_in_blocks=pairing.is_cut)
    return test_group(everything, data, settings, execution, checkpoint)[0]


def _screen_with_sieve(
    data: PairData, settings: Settings, execution: Execution, checkpoint: Checkpoint | None
) -> KeptPairs:
    """Test the promising pairs first and apart, so that `keep` cannot change their figures.

    1. Test the pairs whose guesses are near the line, and the pairs that the sieve does not serve.
    2. If the real line turns out higher than the guessed one, test the pairs that this lets in.
    3. Test the rest if all pairs are to be kept. Otherwise they count with p = 1.
    """
    sieve, pairing = Sieve(data, settings, execution, checkpoint), data.pairing
    weights, served = column_weights(pairing.levels, settings), is_served(pairing)
    lines, set_aside = sieve.guessed_lines(), sieve.testable
    groups, tested = list[KeptPairs](), np.zeros(0, np.int64)
    tested_so_far = np.zeros_like(set_aside)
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
            kept, testable = test_group(group, data, settings, execution, checkpoint)
            groups, tested_so_far = [*groups, kept], tested_so_far + testable
        real_lines = _real_lines(groups, set_aside + tested_so_far, settings)
        if (real_lines <= _TOLERATED * lines).all():
            break
        lines = np.maximum(lines, _TOLERATED * real_lines)
    if settings.keep_all and (left := int(pairing.total(served)) - len(tested)):
        rest = Group(number + 1, _other_blocks(pairing, tested), left, tests_outside=tested_so_far)
        groups.append(test_group(rest, data, settings, execution, checkpoint)[0])
    elif not settings.keep_all:
        groups.append(_set_aside(set_aside, settings, execution))
    return joined(groups)


def _real_lines(groups: list[KeptPairs], families: np.ndarray, settings: Settings) -> np.ndarray:
    pvalues = [np.zeros((0, len(families))), *(kept.results.pvalues.pvalue for kept in groups)]
    return lines_for(discoveries(np.concatenate(pvalues), families, settings), families, settings)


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
