"""Let Ctrl-C end the command quietly while it is still importing."""

import signal
import sys
from pathlib import Path
from types import FrameType


def stop_quietly_if_command() -> None:
    """A program that imports ctgpu keeps its own handling of Ctrl-C."""
    is_script = Path(sys.argv[0] if sys.argv else "").stem == "ctgpu"
    # While Python looks for the module after -m, it has taken the module's name out of `argv`.
    is_module = sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)] in ("ctgpu", "-mctgpu")
    if (is_script or is_module) and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        # Not the default action itself, which polars replaces by a handler that does nothing.
        signal.signal(signal.SIGINT, _die)


def _die(number: int, _: FrameType | None) -> None:
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
