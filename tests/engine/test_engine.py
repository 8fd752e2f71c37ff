"""Layouts, devices, chunks and compilations: none of them may change a result."""

import os
from collections import Counter

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import EVERY_TEST, SURVEY, as_batch, assert_same, random_columns, run_python

import ctgpu
from ctgpu._engine.compiling import Runner
from ctgpu._kernels.inputs import KernelSpec, Targets
from ctgpu._methods.resampling import gpu_driver, running
from ctgpu._methods.resampling.planning import Batch
from ctgpu._support.numerics import SMALL_N
from ctgpu._support.streams import seed_key
from ctgpu._tables.margins import standard_margins

pytestmark = pytest.mark.usefixtures("in_kernels")

RNG = np.random.default_rng(0)
MIXED = [
    RNG.multinomial(n, np.full(r * c, 1 / (r * c))).reshape(r, c)
    for n in (60, 2500)
    for r, c in [(2, 2), (3, 5), (6, 4), (2, 9)] * 3
]
JOBS = {
    "cellwise": {},
    "urn": {},
    "shared": {"share_draws": True},
    "rows": {"fixed": "rows"},
    "total": {"fixed": "total"},
    "none": {"fixed": "none", "ties": "random"},
}


def resample(tables=MIXED, n_resamples=2500, **options):
    return ctgpu.independence_test(
        tables, method="resample", n_resamples=n_resamples, **options
    ).to_polars()


@pytest.fixture
def calls(monkeypatch):
    """The kernel, static arguments and data of each call so far."""
    made, call = [], Runner.call
    monkeypatch.setattr(Runner, "call", lambda self, *a: made.append(a) or call(self, *a))
    return made


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_the_accelerators_kernels_give_the_cpu_result(job, force_sampler, as_accelerator, calls):
    if "fixed" not in JOBS[job]:
        force_sampler(job)
    tables = [*MIXED[1:3], *MIXED[-3:-1], MIXED[1] * 700]
    options = JOBS[job] | {"tests": ("usp", "g", "partitioned_chi2"), "n_resamples": 300}
    expected = resample(tables, **options)
    as_accelerator()
    calls.clear()
    assert_same(resample(tables, **options), expected)
    kernels = {call[0].__name__ for call in calls}
    assert kernels & {"draw_page", "use_page"} and "resample_list" not in kernels


@pytest.mark.slow
def test_an_accelerator_screens_and_counts_as_the_cpu_does(as_accelerator, tune):
    columns = random_columns(200, 12)
    expected = ctgpu.screen(columns, n_resamples=600)
    as_accelerator()
    tune(word_pairs_worth_compiling=0)
    assert_same(ctgpu.screen(columns, n_resamples=600), expected)


@pytest.mark.slow
def test_cells_left_unfinished_are_drawn_again(as_accelerator, monkeypatch, calls):
    tables = [[[300, 30, 4000], [500, 50, 3000]]]
    expected = resample(tables)
    as_accelerator()
    monkeypatch.setattr(gpu_driver, "_likely_methods", lambda *_: (True, 0))
    assert_same(resample(tables), expected)
    assert len({call[1] for call in calls if call[0].__name__ == "fill_cells"}) == 2


@pytest.mark.gpu
@pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
@pytest.mark.parametrize("job", JOBS)
def test_a_gpu_gives_the_cpu_result(job, force_sampler):
    if "fixed" not in JOBS[job]:
        force_sampler(job)
    options = JOBS[job] | {"tests": EVERY_TEST, "tables": [*MIXED, MIXED[-1] * 1000]}
    assert_same(resample(device="gpu", **options), resample(device="cpu", **options))


@pytest.mark.slow
def test_several_devices_all_work_and_give_the_same_result():
    code = f"""
import ctgpu, jax, polars as pl
from ctgpu._engine import compiling
from ctgpu._support.tuning import tuning
tuning.task_seconds, tuning.compile_seconds = (1e-4, 1e-4), 0
survey = pl.read_csv({str(SURVEY)!r})
print(survey.ctgpu.screen(n_resamples=9999, share_draws=False).write_csv(), end="")
assert len({{device for *_, device in compiling._compiled}}) == 3
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    expected = pl.read_csv(SURVEY).ctgpu.screen(n_resamples=9999, share_draws=False)
    assert run_python(code, env=os.environ | flags).stdout == expected.write_csv()


@pytest.mark.parametrize(("threads", "seconds"), [(1, 100), (5, 1e-4)])
def test_threads_and_task_sizes_change_nothing(threads, seconds, tune):
    columns = random_columns(300, 12)
    expected = ctgpu.screen(columns)
    tune(threads=threads)
    tune(task_seconds=(seconds, seconds))
    assert_same(ctgpu.screen(columns, device=jax.devices("cpu")[0]), expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_halves_the_page(kind, monkeypatch, as_accelerator):
    tables = [MIXED[1]] * 200
    expected, sizes, workspace = resample(tables), [], Runner.workspace
    as_accelerator()

    def scarce(self, *buffers):
        sizes.append(np.prod(buffers[-1].shape))
        if sizes[-1] > sizes[0] // 4:
            raise kind("RESOURCE_EXHAUSTED: Out of memory")
        return workspace(self, *buffers)

    monkeypatch.setattr(Runner, "workspace", scarce)
    monkeypatch.setattr(Runner, "memory", 2**30)
    monkeypatch.setattr("ctgpu._engine.calls._too_large", set())
    assert_same(resample(tables), expected)
    assert sizes[-1] <= sizes[0] // 4


@pytest.mark.parametrize(
    ("text", "error"),
    [("RESOURCE_EXHAUSTED: full", MemoryError), ("INTERNAL: other", jax.errors.JaxRuntimeError)],
)
def test_failures_that_halving_cannot_mend_are_reported(text, error, monkeypatch, as_accelerator):
    def failing(*_):
        raise jax.errors.JaxRuntimeError(text)

    monkeypatch.setattr(Runner, "call", failing)
    as_accelerator()
    with pytest.raises(error, match="smallest call|other"):
        resample()


@pytest.mark.slow
def test_many_shapes_take_few_compilations_and_a_second_frame_takes_none():
    done = run_python("""
import jax.monitoring, numpy as np, ctgpu
ctgpu._support.tuning.tuning.compile_seconds = 0
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
for seed, rows in enumerate([1000, 1100]):
    rng = np.random.default_rng(seed)
    ctgpu.screen({str(i): rng.integers(0, 2 + i % 11, rows) for i in range(60 + seed)})
    print(sum(name.endswith("backend_compile_duration") for name in events))
""")
    first, second = map(int, done.stdout.split())
    # The fifth is importance sampling's, beside splitting's for the tables with many levels.
    assert 1 <= first <= 5
    assert second == first


def test_small_tables_are_not_padded_to_a_large_one(monkeypatch):
    drawn = []

    def record(batch, thresholds, stop, runner):
        drawn.append(Counter({batch.spec.cells: (stop - thresholds.starts).sum()}))
        return np.zeros(thresholds.low.shape, int)

    monkeypatch.setattr(running, "count_exceedances", record)
    resample([*MIXED, np.ones((200, 200))])
    assert sum(drawn, Counter()) == {2**14: 2500 * len(MIXED), 2**17: 2500}


def test_a_few_tables_that_share_many_draws_stay_in_one_task(force_sampler, monkeypatch):
    force_sampler("shared")
    sizes = []

    def record(batch, thresholds, stop, runner):
        sizes.append(len(batch.keys))
        return np.zeros(thresholds.low.shape, int)

    monkeypatch.setattr(running, "count_exceedances", record)
    ctgpu.independence_test(MIXED[:12], method="resample", n_resamples=10**7, share_draws=True)
    assert len(sizes) > 12 and set(sizes) == {12}


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("levels", [5, 40])
@pytest.mark.slow
def test_a_shared_walk_gives_each_table_the_draws_it_would_get_alone(
    levels, accelerated, as_accelerator
):
    first, *others = random_columns(2000, 100 // levels + 3, levels).values()
    tables = as_batch([pd.crosstab(other, first).to_numpy() for other in others])
    count = len(tables)
    margins = standard_margins(tables, np.arange(count), "rows")
    spec = KernelSpec("both", SMALL_N, 2**14, ("chi2",), output="scores")
    batch = Batch(spec, "urn", margins, seed_key(0).repeat(count))
    assert batch.opens_strip().sum() == 1

    def scores(batch):
        count = len(batch.keys)
        targets = Targets(np.arange(count), np.zeros(0, int), count)
        return running.add_up(batch, targets, range(300), "cpu")

    alone = np.concatenate([scores(batch.take([table])) for table in range(count)])
    if accelerated:
        as_accelerator()
    np.testing.assert_allclose(scores(batch), alone, rtol=1e-12)


@pytest.mark.slow
def test_the_last_few_tables_of_a_tall_screen_do_not_walk_through_all_rows(samplers_used):
    columns = np.random.default_rng(0).integers(0, 4, (100, 100_000), np.int8)
    ctgpu.screen(dict(enumerate(columns)), target=0)
    assert samplers_used == {"cellwise"}
