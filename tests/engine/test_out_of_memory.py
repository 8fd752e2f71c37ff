"""Every kernel backs off when memory runs out, with the same results or one clear error."""

import sys

import jax
import numpy as np
import pytest
from support import run_python

import ctgpu
from ctgpu._counting import counter
from ctgpu._engine import calls
from ctgpu._engine.compiling import Runner
from ctgpu._tables.codes import Codes

pytestmark = pytest.mark.usefixtures("in_kernels", "without_bounds")

TABLE = np.array([[40, 10, 10], [10, 40, 10], [10, 10, 40]])


def pvalues(tables, tests="usp", **options):
    return ctgpu.independence_test(tables, tests=tests, **options).to_polars()["pvalue"].to_numpy()


def draw():
    return pvalues([TABLE // 10 + shift for shift in range(9)], method="resample", n_resamples=500)


def split(tables=(TABLE // 3, TABLE // 4), **options):
    # Importance sampling does not serve such small counts at this depth.
    return pvalues(np.array(tables), n_resamples="auto", resolution=1e-14, **options)


def weigh():
    return pvalues(
        np.array([TABLE // 2] * 5), method="resample", n_resamples="auto", resolution=1e-9
    )


def step():
    return pvalues(np.random.default_rng(0).integers(1, 60, (5000, 2, 2)), method="exact")


def count(rows=3000, columns=60):
    codes = np.random.default_rng(0).integers(0, 5, (columns, rows), np.int8)
    pairs = np.column_stack(np.triu_indices(columns, 1))
    return counter.count(
        Codes(codes), np.full(columns, 5), pairs, device="cpu", compiles=True
    ).counts


MOVING = {"move_in_turn", "move_together"}
# Each job, and the kernels of its last stage.
JOBS = {
    "draws": (draw, {"resample_list", "draw_page", "use_page"}),
    "importance sampling": (weigh, {"weigh_in_turn", "weigh_together"}),
    "splitting": (split, MOVING),
    "splitting with rescoring": (lambda: split([TABLE], tests="bp"), MOVING),
    "splitting pooled strata": (lambda: split(tests="cmh", stratified=True), MOVING),
    "2×2": (step, {"sum_tails"}),
    "counting": (count, {"count_shared_bits"}),
    "counting tall columns": (lambda: count(40_000, 4), {"count_shared_bits"}),
}


@pytest.fixture(autouse=True)
def fresh_start(monkeypatch, tune):
    monkeypatch.setattr(calls, "_too_large", set())
    tune(fourfold_compile_seconds=-np.inf)


@pytest.fixture
def limit_calls(monkeypatch):
    """Fail the calls of some kernels whose arguments exceed a share of the first call's bytes."""

    def limit(kernels, share, error):
        call, sizes = Runner.call, []

        def scarce(runner, kernel, static, *arguments):
            if kernel.__name__ in kernels:
                sizes.append(sum(leaf.nbytes for leaf in jax.tree.leaves(arguments)))
                if sizes[-1] > share * sizes[0]:
                    raise error
            return call(runner, kernel, static, *arguments)

        monkeypatch.setattr(Runner, "call", scarce)
        return sizes

    return limit


@pytest.mark.slow
@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("name", list(JOBS)[1:])
def test_smaller_calls_give_the_same_results(name, accelerated, limit_calls, as_accelerator):
    job, kernels = JOBS[name]
    expected = job()
    if accelerated:
        as_accelerator()
    sizes = limit_calls(kernels, 0.04, ValueError("RESOURCE_EXHAUSTED: Out of memory"))
    np.testing.assert_array_equal(job(), expected)
    assert sizes[-1] < sizes[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ValueError, jax.errors.JaxRuntimeError])
@pytest.mark.parametrize("name", ["draws", "importance sampling", "splitting", "2×2", "counting"])
def test_too_little_memory_for_any_call_names_the_fix(name, kind, limit_calls):
    job, kernels = JOBS[name]
    limit_calls(kernels, 0, kind("RESOURCE_EXHAUSTED: full"))
    with pytest.raises(MemoryError, match="smallest call. Free some"):
        job()


def test_other_errors_are_not_retried(limit_calls):
    sizes = limit_calls({"count_shared_bits"}, 0, ValueError("INVALID_ARGUMENT: other"))
    with pytest.raises(ValueError, match="other"):
        count(100, 4)
    assert len(sizes) == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and RLIMIT_AS")
def test_a_real_failure_in_a_compiled_program_is_recognised():
    done = run_python("""
import resource, jax, jax.numpy as jnp, numpy as np
from ctgpu._engine.calls import within_memory
from ctgpu._engine.compiling import Runner

def ones(size, _buffers, one):
    return jnp.full(size, one)

def attempt(size):
    return len(runner.fetch(runner.call(ones, (size,), None, np.int8(1))))

runner, sizes = Runner(jax.devices("cpu")[0]), (2**29, 2**10)
for size in 2 * sizes:
    attempt(size)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(within_memory("a test", runner.device, attempt, sizes))
""")
    assert int(done.stdout) == 2**10
