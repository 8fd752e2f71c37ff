"""When a device runs out of memory, do the same work in smaller calls."""

from collections.abc import Callable, Hashable, Iterable
from itertools import chain
from typing import Any, TypeVar

from ctgpu._support.wording import Argument, Message

Size = TypeVar("Size", bound=Hashable)
Result = TypeVar("Result")

_MOST_HALVINGS = 6

# Work and sizes that a device had no memory for, so that later tasks do not fail the same way.
_too_large: set[tuple[str, Hashable, Any]] = set()


def halvings(largest: int) -> list[int]:
    return [largest >> times for times in range(min(_MOST_HALVINGS + 1, largest.bit_length()))]


def within_memory(
    work: str, device: Any, attempt: Callable[[Size], Result], sizes: Iterable[Size]
) -> Result:
    """Return `attempt(size)` for the first of the falling `sizes` that the device has memory for.

    An attempt must give the same result at every size, and leave its inputs as they were. It must
    also fetch its result, since an accelerator may not report a failure until then.
    """
    *larger, smallest = sizes
    untried, failure = (size for size in larger if (work, size, device) not in _too_large), None
    for size in chain(untried, [smallest]):
        try:
            return attempt(size)
        # JAX raises a subclass of RuntimeError in a program's first call, and ValueError later on.
        except (RuntimeError, ValueError) as error:
            if not ("RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()):
                raise
            # The traceback would keep the buffers alive.
            failure = error.with_traceback(None)
            _too_large.add((work, size, device))
    # Memory may be free again by the next job.
    _too_large.clear()
    use_cpu = Message("use ", Argument("device", "cpu"))
    other_fix = "allow the process more" if device.platform == "cpu" else use_cpu
    raise MemoryError(
        f"{device} ran out of memory in {work}, even with the smallest call. Free some of its "
        "memory, merge rare levels, or " + other_fix
    ) from failure
