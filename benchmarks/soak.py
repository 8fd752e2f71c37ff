"""Check that a job survives being stopped, and that a long-lived process stops growing.

The first part stops a checkpointed run at 100 random moments, and compares its result with an
unbroken one. The second makes hundreds of calls on different frames.
"""

import argparse
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from long_process import check_memory
from measuring import seconds, simulated_frame

# Seconds to wait for a stopped run. The command allows itself ten seconds for tidying up.
PATIENCE = 15
# The command, tuned to save so often that stops fall between saves of every kind.
COMMAND = """
from ctgpu._support.tuning import tuning
from ctgpu.integrations._cli.main import main
tuning.save_seconds = 0.1
main()
"""


def check_stops(wanted: int, seed: int) -> None:
    # A background job ignores Ctrl-C, and the command would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    rng, stops, finished = random.Random(seed), 0, 0
    with tempfile.TemporaryDirectory() as name:
        data, saved, output = (Path(name, part) for part in ("data.csv", "saved", "result.csv"))
        simulated_frame(300, 400, strong=10).to_csv(data, index=False)
        plain = [
            sys.executable,
            "-c",
            COMMAND,
            "screen",
            data,
            "-o",
            output,
            "--adjust",
            "holm",
            "--resolution",
            "1e-9",
        ]
        taken = seconds(lambda: subprocess.run(plain, check=True))
        expected, command = output.read_bytes(), [*plain, "--checkpoint", saved]
        while stops < wanted or saved.exists():
            output.unlink(missing_ok=True)
            number = rng.choice([signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
            with subprocess.Popen(command, stderr=subprocess.DEVNULL) as job:
                time.sleep(rng.uniform(0, 0.5 * taken))
                # A run that has written its result may be too far gone to be stopped.
                if is_stopped := stops < wanted and not output.exists():
                    job.send_signal(number)
                status = job.wait(PATIENCE if is_stopped else None)
            if is_stopped and status in (-number, 128 + number):
                stops += 1
            elif is_stopped or status:
                raise SystemExit(f"after {stops} stops: status {status}, at {number.name}")
            elif output.read_bytes() != expected:
                raise SystemExit(f"after {stops} stops: another result")
            else:
                finished += 1
                shutil.rmtree(saved)
    print(f"{stops} stops, and {finished} finished runs that all gave the unbroken result")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stops", type=int, default=100, help="0 skips the first part")
    parser.add_argument("--calls", type=int, default=900, help="0 skips the second part")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.stops:
        check_stops(options.stops, options.seed)
    if options.calls:
        check_memory(options.calls, options.seed)


if __name__ == "__main__":
    main()
