"""Small jobs draw in NumPy, give the kernels' results, and wait for no compiler."""

import math

import numpy as np
import pytest
from support import EVERY_TEST, SURVEY, assert_same, run_python

import ctgpu
from ctgpu._engine.compiling import Runner
from ctgpu._methods.resampling import numpy_driver
from ctgpu._support.tuning import tuned

RNG = np.random.default_rng(0)


def uneven_tables(count, n):
    """Simulated tables whose cells range from empty to wide laws."""
    shapes = RNG.integers(2, 7, (count, 2))
    chances = (np.outer(*(RNG.dirichlet(np.ones(size)) for size in shape)) for shape in shapes)
    return [RNG.multinomial(n, cells.ravel()).reshape(cells.shape) for cells in chances]


SMALL = [*uneven_tables(6, 40), *uneven_tables(6, 300), np.full((4, 5), 10), np.full((5, 4), 10)]
MIXED = [*SMALL, *uneven_tables(4, 20_000)]
JOBS = {
    "every test": {"tables": SMALL, "tests": (*EVERY_TEST, "trend", "cumulative", "rank")},
    "both samplers": {"tables": MIXED, "ties": "random"},
    "shared draws": {"tables": [*SMALL, *SMALL], "share_draws": True},
    "large n": {"tables": [*uneven_tables(3, 10**6), *uneven_tables(3, 10**11)]},
    "columns": {"tables": MIXED, "fixed": "columns", "tests": ("usp", "rank", "t3")},
    "total": {"tables": MIXED, "fixed": "total", "tests": ("usp", "nll")},
    "none": {"tables": MIXED, "fixed": "none"},
    "strata": {
        "tables": RNG.poisson(3, (6, 7, 3, 4)),
        "stratified": True,
        "tests": ("usp", "cmh", "cumulative"),
    },
}


def resample(compile_seconds, **options):
    with tuned(compile_seconds=compile_seconds):
        return ctgpu.independence_test(method="resample", n_resamples=700, **options).to_polars()


@pytest.mark.parametrize(
    "job", [pytest.param(job, marks=[pytest.mark.slow] * (job != "both samplers")) for job in JOBS]
)
def test_numpy_gives_the_kernels_result(job, monkeypatch):
    expected = resample(0, **JOBS[job])
    monkeypatch.setattr(Runner, "call", lambda *_: pytest.fail("a kernel ran"))
    assert_same(resample(math.inf, **JOBS[job]), expected)


@pytest.mark.parametrize("job", ["both samplers", "shared draws", "strata"])
def test_the_size_of_numpys_calls_changes_nothing(job, monkeypatch):
    expected = resample(math.inf, **JOBS[job])
    monkeypatch.setattr(numpy_driver, "_CELLS_AT_ONCE", 2**13)
    assert_same(resample(math.inf, **JOBS[job]), expected)


def test_one_table_imports_no_frame_library_and_no_jax():
    run_python("""
import sys, ctgpu
print(ctgpu.independence_test([[12, 15, 13], [14, 15, 26], [20, 11, 13]], device="cpu")["usp"])
assert not {"jax", "pandas", "polars"} & set(sys.modules)
""")


@pytest.mark.slow
def test_the_jobs_of_an_ordinary_frame_import_no_jax():
    run_python(f"""
import sys, ctgpu
path = {str(SURVEY)!r}
ctgpu.screen(path), ctgpu.screen(path, given="pet"), ctgpu.report(path), ctgpu.compare(path, "area")
assert "jax" not in sys.modules
""")


@pytest.mark.slow
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_library_that_is_imported_after_ctgpu_gets_the_accessor(library):
    run_python(f"""
import ctgpu
assert {{"screen", "Survey"}} <= set(dir(ctgpu)) and not hasattr(ctgpu, "scren")
from {library} import DataFrame
assert len(DataFrame({{"x": [0, 1] * 9, "y": [1, 0] * 9}}).ctgpu.screen()) == 2
""")


@pytest.mark.slow
def test_threads_may_import_both_libraries_and_the_dataframe_layer_at_once():
    run_python("""
import ctgpu
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
with ThreadPoolExecutor() as pool:
    *libraries, _ = pool.map(import_module, ["pandas", "polars", "ctgpu.integrations"])
for library in libraries:
    assert len(library.DataFrame({"x": [0, 1] * 9, "y": [1, 0] * 9}).ctgpu.screen()) == 2
    assert library.DataFrame.ctgpu.screen.__doc__ == ctgpu.screen.__doc__
""")


@pytest.mark.slow
def test_a_run_of_small_calls_comes_to_compile_and_keeps_its_result():
    run_python("""
import sys, ctgpu
def pvalue():
    return ctgpu.independence_test([[12, 15, 13], [14, 15, 26], [20, 11, 13]] * 3)["usp"].pvalue
pvalues = [pvalue()]
while "jax" not in sys.modules and len(pvalues) < 1000:
    pvalues.append(pvalue())
assert 5 < len(pvalues) < 1000 and len({*pvalues, pvalue()}) == 1
""")


@pytest.mark.slow
def test_a_large_job_makes_no_draw_in_numpy():
    run_python("""
import numpy as np, ctgpu
from ctgpu._methods.resampling import running
running.exceedances_in_numpy = None
ctgpu.independence_test(np.full((2000, 5, 5), 1000), n_resamples=999)
""")
