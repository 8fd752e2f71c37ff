"""Signals stop the command cleanly, unless they are ignored."""

import os
import signal
import sys

import pytest
from support import CTGPU, SURVEY, run

# After Ctrl-C the process dies of the signal, which stops a shell's loop.
STATUS = {signal.SIGINT: -signal.SIGINT, signal.SIGTERM: 128 + signal.SIGTERM}


@pytest.mark.slow
def test_an_ignored_interrupt_stays_ignored():
    code = """
import signal
from ctgpu.integrations._cli import main
signal.signal(signal.SIGINT, signal.SIG_IGN)
describe = main.describe_columns
main.describe_columns = lambda *given: (signal.raise_signal(signal.SIGINT), describe(*given))[1]
main.main()
"""
    done = run(sys.executable, "-c", code, "columns", SURVEY)
    assert done.returncode == 0 and "tea_or_coffee" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_within_a_collection_callback_still_stops_the_run(number, tmp_path):
    code = f"""
import gc, signal, time
from ctgpu.integrations._cli import main
run_screen = main.run_screen
def signalled(*arguments):
    gc.callbacks.append(lambda *_: (gc.callbacks.pop(), signal.raise_signal({int(number)})))
    gc.collect()
    for _ in range(500):
        time.sleep(0.01)
    return run_screen(*arguments)
main.run_screen = signalled
main.main()
"""
    done = run(sys.executable, "-c", code, "screen", SURVEY, "-o", tmp_path / "out.csv")
    assert (done.returncode, list(tmp_path.iterdir())) == (STATUS[number], [])
    assert "Traceback" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_for_an_import_to_end(number, tmp_path):
    module = f"import signal\nsignal.raise_signal({int(number)})\nprint('imported whole')"
    (tmp_path / "fragile.py").write_text(module)
    code = f"""
import sys, time
from ctgpu.integrations._cli import main
def signalled(*_):
    sys.path.append({str(tmp_path)!r})
    import fragile
    for _ in range(500):
        time.sleep(0.01)
    print("went on")
main.run_screen = signalled
main.main()
"""
    done = run(sys.executable, "-c", code, "screen", SURVEY)
    assert (done.returncode, done.stdout) == (STATUS[number], "imported whole\n")


@pytest.mark.slow
@pytest.mark.parametrize("command", [[CTGPU], [sys.executable, "-m", "ctgpu"]])
def test_an_interrupt_during_the_first_imports_prints_no_traceback(command, tmp_path):
    (tmp_path / "polars.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)")
    done = run(*command, "columns", SURVEY, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert (done.returncode, done.stderr) == (-signal.SIGINT, "")


@pytest.mark.slow
def test_an_interrupt_is_not_lost_once_polars_is_imported():
    code = "import signal, sys; sys.argv = ['ctgpu']; import ctgpu; signal.raise_signal(2); print()"
    done = run(sys.executable, "-c", code)
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGINT, "", "")


@pytest.mark.slow
def test_a_thread_that_never_ends_cannot_keep_a_stopped_command_alive():
    code = """
import signal, threading
from ctgpu.integrations._cli import main
def stuck(*_):
    threading.Thread(target=threading.Event().wait).start()
    signal.raise_signal(signal.SIGTERM)
main.run_screen = stuck
main.main()
"""
    assert run(sys.executable, "-c", code, "screen", SURVEY).returncode == STATUS[signal.SIGTERM]
