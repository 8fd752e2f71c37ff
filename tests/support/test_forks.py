"""A forked child gives the usual result, or names the spawn method at once. It never hangs."""

import json
import sys

import pytest
from support import SURVEY, run_python

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="polars' threads are found through /proc"),
]

PRELUDE = (
    f"SURVEY = {str(SURVEY)!r}"
    + """
import json, multiprocessing, signal
import numpy as np, pandas as pd, polars as pl, ctgpu

TABLE = [[90, 40, 60], [50, 80, 70], [40, 40, 90]]
CODES = dict(zip("abc", np.random.default_rng(0).integers(0, 4, (3, 300))))
TEXT = {name: ["wxyz"[code] for code in codes] for name, codes in CODES.items()}
NO_JAX = {"tests": "chi2", "method": "asymptotic"}
as_type = lambda kind: {name: codes.astype(kind) for name, codes in CODES.items()}
def in_kernels(name):
    from ctgpu._support.tuning import tuned
    with tuned(compile_seconds=0):
        CALLS[name]()

CALLS = {
    "small tests": lambda: [ctgpu.independence_test(TABLE) for _ in range(2)],
    "test": lambda: ctgpu.independence_test(TABLE),
    "asymptotic test": lambda: ctgpu.independence_test(TABLE, device="cpu", **NO_JAX),
    "exact test": lambda: ctgpu.independence_test([[3, 1], [1, 3]]),
    "power": lambda: ctgpu.power(np.array(TABLE) / np.sum(TABLE), 50, n_simulations=100),
    "null": lambda: ctgpu.null_distribution(TABLE),
    "pandas": lambda: ctgpu.screen(pd.DataFrame(TEXT)),
    "polars": lambda: ctgpu.screen(pl.DataFrame(TEXT)),
    "explain": lambda: ctgpu.explain(pd.DataFrame(TEXT)),
    "explain polars": lambda: ctgpu.explain(pl.DataFrame(TEXT)),
    "asymptotic pandas": lambda: ctgpu.screen(pd.DataFrame(TEXT), **NO_JAX),
    "asymptotic polars": lambda: ctgpu.screen(pl.DataFrame(TEXT), **NO_JAX),
    "asymptotic integers": lambda: ctgpu.screen(pl.DataFrame(CODES), **NO_JAX),
    "asymptotic lazy": lambda: ctgpu.screen(pl.LazyFrame(CODES), **NO_JAX),
    "booleans": lambda: ctgpu.screen(pl.DataFrame(as_type(bool)), **NO_JAX),
    "bins": lambda: ctgpu.screen(pd.DataFrame(CODES | {"x": np.arange(300) / 7}), bins=3, **NO_JAX),
    "floats": lambda: ctgpu.screen(pl.DataFrame(as_type(float)), **NO_JAX),
    "trend": lambda: ctgpu.screen(pd.DataFrame(TEXT) + "1", tests="trend", method="asymptotic"),
    "file": lambda: ctgpu.screen(SURVEY, **NO_JAX),
    "split": lambda: ctgpu.screen(pd.DataFrame(TEXT), split={"a": ";"}, **NO_JAX),
}

def report(name, pipe):
    signal.alarm(60)
    try:
        CALLS[name]() if name == "small tests" else in_kernels(name)
        pipe.send("works")
    except RuntimeError as error:
        pipe.send("refused" if 'get_context("spawn")' in str(error) else str(error))

def in_child(name):
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=report, args=(name, theirs))
    child.start()
    child.join()
    assert child.exitcode == 0, f"{name} hung or crashed"
    return ours.recv()
"""
)
NEED_NO_THREADS = ["asymptotic test", "exact test", "asymptotic pandas", "asymptotic integers"]
NEED_NO_THREADS += ["booleans", "floats"]
NEED_JAX = ["test", "power", "null", "pandas", "polars", "explain"]
NEED_POLARS = ["polars", "explain polars", "asymptotic polars", "asymptotic lazy"]
NEED_POLARS += ["bins", "split", "trend", "file"]


@pytest.mark.parametrize(
    ("in_parent", "working", "refused"),
    [
        ("", ["polars"], []),
        ("in_kernels('test')", [*NEED_NO_THREADS, "asymptotic polars", "small tests"], NEED_JAX),
        ("import jax; jax.devices()", [], ["test"]),
        ("CALLS['asymptotic polars']()", [*NEED_NO_THREADS, "pandas"], NEED_POLARS),
    ],
    ids=["nothing", "a test", "the caller's JAX", "a polars screen"],
)
def test_a_child_works_unless_it_needs_threads_that_the_fork_lost(in_parent, working, refused):
    expected = dict.fromkeys(working, "works") | dict.fromkeys(refused, "refused")
    done = run_python(f"""{PRELUDE}
{in_parent}
print(json.dumps({{name: in_child(name) for name in {list(expected)}}}))
# The parent keeps its threads.
CALLS["asymptotic polars"]()
""")
    assert json.loads(done.stdout) == expected


@pytest.mark.parametrize(
    ("in_parent", "expected"),
    [
        ("", "works"),
        ("pl.DataFrame(TEXT).group_by('a').len()", "refused"),
        ("import jax; jax.devices()", "refused"),
    ],
)
def test_a_child_may_be_the_first_to_import_ctgpu(in_parent, expected):
    prelude = PRELUDE.replace(", ctgpu\n", "\n").replace(
        "    try:\n", "    import ctgpu\n    globals().update(ctgpu=ctgpu)\n    try:\n"
    )
    assert (
        run_python(f"{prelude}\n{in_parent}\nprint(in_child('polars'))").stdout.strip() == expected
    )
