"""Counter-based random numbers: each is a hash of where it is used, never of what ran before.

Results therefore do not depend on which thread or device makes a draw. The hash is the output
function of SplitMix64 (Steele, Lea and Flood 2014), several times cheaper than Threefry on a CPU.
"""

import numpy as np

from ctgpu._support.numerics import Array

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)

# The children of a seed's key, one for each use.
OWN_DRAWS, SHARED_DRAWS, TIE_SHARES, SIMULATED_TABLES, CRITICAL_VALUE_TABLES, SPLITTING = range(6)
# The child of a table's key that breaks its ties. No draw or cell has this number.
TIE_COINS = 2**63
# `IMPORTANCE_SAMPLING` is the child of a table's key for importance sampling. `LEVEL_ORDERS` is a
# child of that child, and orders tied levels.
IMPORTANCE_SAMPLING, LEVEL_ORDERS = 2**63 + 1, 2**63 + 2


def scramble(z: Array) -> Array:
    """Map uint64 values one to one, so that each input bit reaches every output bit."""
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def substream(stream: Array, index: Array) -> Array:
    """Return the `index`-th child of uint64 streams."""
    index = np.array([index], np.uint64) if isinstance(index, int) else index.astype(np.uint64)
    return scramble(stream + (index + np.uint64(1)) * _GOLDEN_GAMMA)


def skipping(stream: Array, count: Array) -> Array:
    """Return the streams whose children are those of `stream` from number `count` on."""
    return stream + count.astype(np.uint64) * _GOLDEN_GAMMA


def uniform(stream: Array) -> Array:
    """Read each stream as one number strictly between 0 and 1, with 52 random bits."""
    from_one_to_two = ((stream >> 12) | np.uint64(0x3FF << 52)).view(np.float64)
    return from_one_to_two - (1 - 2.0**-53)


def uniform_from_half(stream: Array) -> Array:
    """As `uniform`, from the lower 32 bits."""
    from_one_to_two = (((stream & 0xFFFFFFFF) << 20) | np.uint64(0x3FF << 52)).view(np.float64)
    return from_one_to_two - (1 - 2.0**-33)


def seed_key(seed: int) -> np.ndarray:
    """Return the stream [1] that all others descend from."""
    return np.random.SeedSequence(seed).generate_state(1, np.uint64)
