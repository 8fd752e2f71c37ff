"""Make sure that Ctrl-C and SIGTERM stop the command.

Python drops an exception that a handler raises within a finaliser or a garbage-collection callback,
and a library may catch it. One raised while jaxlib's native module loads crashes the process.
"""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType
from typing import Any

_RETRY_SECONDS = 0.02
# The time allowed for tidying up. Files are replaced in one step, so a forced exit leaves them
# whole.
_GRACE_SECONDS = 10.0


@contextmanager
def stopped_by_signals(received: list[int]) -> Iterator[None]:
    """Turn SIGINT and SIGTERM into exceptions, and add the first signal to `received`.

    A signal that the process already ignores stays ignored.
    """
    retries: list[threading.Timer] = []
    report_unraisable = sys.unraisablehook

    def retry(number: int) -> None:
        retries.append(_later(_RETRY_SECONDS, _thread.interrupt_main, signal.Signals(number)))

    def stop(number: int, frame: FrameType | None = None) -> None:
        if not received:
            received.append(number)
            # This is never cancelled, since Python may still wait for a thread as it exits.
            _later(_GRACE_SECONDS, os._exit, 128 + number)
        if frame and _is_importing(frame):
            retry(number)
        else:
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def try_again(dropped: Any) -> None:
        if received and dropped.exc_type in (KeyboardInterrupt, SystemExit):
            retry(received[0])
        else:
            report_unraisable(dropped)

    previous = {
        number: signal.signal(number, stop)
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) != signal.SIG_IGN
    }
    sys.unraisablehook = try_again
    try:
        yield
    finally:
        for timer in retries:
            timer.cancel()
        sys.unraisablehook = report_unraisable
        for number, handler in previous.items():
            signal.signal(number, handler)
        # Raise again, in case the exception was replaced by another or was never raised.
        if received:
            stop(received[0])


def _later(seconds: float, action: Any, argument: int) -> threading.Timer:
    timer = threading.Timer(seconds, action, [argument])
    timer.daemon = True
    timer.start()
    return timer


def _is_importing(frame: FrameType) -> bool:
    return any(
        caller.f_code.co_filename.startswith("<frozen importlib") for caller, _ in walk_stack(frame)
    )
