"""Run the array work of many sentences together, while each sentence is written as if alone.

On a small table, a NumPy call costs far more than its arithmetic. So the code for one sentence is a
generator, which yields a `Call` and is sent the call's result. Like calls are stacked into one.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

Result = TypeVar("Result")


class Call(NamedTuple):
    # Takes the arrays with a further first axis, and returns a result for each entry along it.
    compute: Callable[..., Sequence[Any]]
    arrays: tuple[Any, ...]


Steps: TypeAlias = Generator[Call, Any, Result]


def run_together(several: Sequence[Steps[Result]]) -> list[Result]:
    """Return the result of each generator.

    >>> def doubled_total(values):
    ...     return 2 * (yield Call(lambda stacked: stacked.sum(axis=1).tolist(), (values,)))
    >>> run_together([doubled_total([1, 2]), doubled_total([3])])
    [6, 6]
    """
    results: list[Any] = [None] * len(several)
    replies: dict[int, Any] = dict.fromkeys(range(len(several)))
    while replies:
        alike: dict[tuple[Any, ...], list[tuple[Any, ...]]] = defaultdict(list)
        for place, reply in replies.items():
            try:
                compute, arrays = several[place].send(reply)
            except StopIteration as finished:
                results[place] = finished.value
            else:
                alike[compute, *map(np.shape, arrays)].append((place, *arrays))
        replies = {}
        for (compute, *_), calls in alike.items():
            places, *arguments = zip(*calls, strict=True)
            replies.update(zip(places, compute(*map(np.array, arguments)), strict=True))
    return results
