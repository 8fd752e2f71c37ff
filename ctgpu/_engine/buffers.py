"""Keep the working buffers of kernels from one task to the next."""

import threading
from collections import deque
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from ctgpu._support.resources import core_count

# On a CPU, mapping fresh memory takes longer than a short task, so small buffers are always kept.
_KEPT_BYTES, _KEPT_PER_CORE = 2**27, 3


class SpareBuffers:
    """An accelerator's buffers take much of its memory, so they are kept only during a job."""

    def __init__(self) -> None:
        self._lock, self._jobs = threading.Lock(), 0
        self._of_cpus: deque[Any] = deque(maxlen=_KEPT_PER_CORE * core_count())
        self._of_accelerators: list[Any] = []

    @contextmanager
    def during_job(self) -> Iterator[None]:
        with self._lock:
            self._jobs += 1
        try:
            yield
        finally:
            with self._lock:
                self._jobs -= 1
                if not self._jobs:
                    self._of_accelerators.clear()

    def take(self, device: Any, kind: Hashable) -> list[Any] | None:
        with self._lock:
            # Buffers of another kind must make room for the wanted ones.
            self._of_accelerators = [
                entry for entry in self._of_accelerators if entry[0] != device or entry[1] == kind
            ]
            for spares in (self._of_cpus, self._of_accelerators):
                for place, (*key, buffers) in enumerate(spares):
                    if key == [device, kind]:
                        del spares[place]
                        return list(buffers)
        return None

    def give_back(self, device: Any, kind: Hashable, buffers: list[Any], accelerated: bool) -> None:
        with self._lock:
            if accelerated and self._jobs:
                self._of_accelerators.append((device, kind, buffers))
            elif not accelerated and sum(one.nbytes for one in buffers) <= _KEPT_BYTES:
                self._of_cpus.append((device, kind, buffers))


spare_buffers = SpareBuffers()
