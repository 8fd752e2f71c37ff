"""Layouts, devices, chunks and compilations: none of them may change a result."""

import os
import re
from functools import partial

import jax
import numpy as np
import polars as pl
import pytest
from support import EVERY_TEST, SURVEY, assert_same, random_columns, run_python

import ctgpu
from ctgpu._engine import compiling, crosstab, drawing, layout, running, workers

RNG = np.random.default_rng(0)
MIXED = [
    RNG.multinomial(n, np.full(r * c, 1 / (r * c))).reshape(r, c)
    for n in (60, 2500)
    for r, c in [(2, 2), (3, 5), (6, 4), (2, 9)] * 3
]
JOBS = {
    "cellwise": {},
    "urn": {},
    "replay": {"share_draws": True},
    "grid": {"share_draws": True},
    "rows": {"fixed": "rows"},
    "total": {"fixed": "total"},
    "none": {"fixed": "none", "ties": "random"},
}


def resample(tables=MIXED, **options):
    return ctgpu.independence_test(
        tables, method="resample", n_resamples=2500, **options
    ).to_polars()


@pytest.fixture
def as_accelerator(monkeypatch):
    def switch():
        monkeypatch.setattr(layout, "is_accelerator", lambda device: True)
        monkeypatch.setattr(layout, "device_bytes", lambda device: 2**27)

    return switch


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_the_accelerator_layout_gives_the_cpu_result(
    job, force_sampler, as_accelerator, monkeypatch
):
    if "fixed" not in JOBS[job]:
        force_sampler(job)
    options = JOBS[job] | {"tests": ("usp", "g", "partitioned_chi2")}
    expected = resample(**options)
    as_accelerator()
    layouts = []
    monkeypatch.setattr(running, "call", lambda *a: layouts.append(a[1][1]) or compiling.call(*a))
    assert_same(resample(**options), expected)
    assert_same(resample(MIXED[:1], **options), expected[:3])
    assert layouts and all(used.wide and used.items > 1 for used in layouts)


@pytest.mark.gpu
@pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
@pytest.mark.parametrize("job", JOBS)
def test_a_gpu_gives_the_cpu_result(job, force_sampler):
    if "fixed" not in JOBS[job]:
        force_sampler(job)
    options = JOBS[job] | {"tests": EVERY_TEST, "tables": [*MIXED, MIXED[-1] * 1000]}
    assert_same(resample(device="gpu", **options), resample(device="cpu", **options))


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda(monkeypatch, force_sampler, as_accelerator):
    modules = {}

    def lower(kernel, static, device, *arguments):
        with compiling.kernel_settings():
            function = jax.jit(partial(kernel, *static))
            if (kernel, static) not in modules:
                modules[kernel, static] = jax.export.export(function, platforms=["cuda"])(
                    *arguments
                ).mlir_module()
            result = function.eval_shape(*arguments)
        return np.ones(result.shape, result.dtype)

    for module in (compiling, running, drawing):
        monkeypatch.setattr(module, "call", lower)
    monkeypatch.setattr(crosstab, "_WORTH_COMPILING", 0)
    as_accelerator()
    ctgpu.screen(random_columns(100, 2), tests="chi2", method="asymptotic")
    ctgpu.null_distribution(MIXED[1], method="resample")
    ctgpu.critical_values(np.full((2, 2), 0.25), [10, 10**6], n_simulations=100)
    for job, options in JOBS.items():
        force_sampler(job)
        resample([MIXED[1]] * 2, tests=EVERY_TEST if job == "grid" else "usp", **options)
        if job not in ("urn", "replay"):
            resample([MIXED[1] * 1000] * 2, tests="usp", **options)

    own = {"count_own", "count_replayed", "count_on_grid", "draw_null", "draw_multinomial"}
    assert {kernel.__name__ for kernel, _ in modules} == own | {"count_shared_bits"}
    for text in modules.values():
        assert "stablehlo.while" in text
        assert not re.search(
            r"stablehlo\.(custom_call|infeed|outfeed|send|recv|dot|convolution)", text
        )
        assert not re.search(r"[<x](f32|f16|bf16|tf32)>", text)


@pytest.mark.slow
def test_several_devices_all_work_and_give_the_same_result():
    code = f"""
import ctgpu, polars as pl
from ctgpu._engine import compiling, planning
planning._MIN_TASK_SECONDS = 1e-5
survey = pl.read_csv({str(SURVEY)!r})
print(survey.ctgpu.screen(n_resamples=9999, share_draws=False).write_csv(), end="")
assert len({{device for *_, device in compiling._compiled}}) == 3
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    expected = pl.read_csv(SURVEY).ctgpu.screen(n_resamples=9999, share_draws=False)
    assert run_python(code, env=os.environ | flags).stdout == expected.write_csv()


@pytest.mark.parametrize(("threads", "seconds"), [(1, 100), (5, 1e-4)])
def test_threads_and_task_sizes_change_nothing(threads, seconds, monkeypatch):
    columns = random_columns(300, 12)
    expected = ctgpu.screen(columns)
    monkeypatch.setattr(workers, "core_count", lambda: threads)
    monkeypatch.setattr(workers, "_CPU_TASK_SECONDS", seconds)
    assert_same(ctgpu.screen(columns, device=jax.devices("cpu")[0]), expected)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.slow
def test_running_out_of_memory_halves_the_chunk(wide, monkeypatch, as_accelerator):
    expected, sizes = resample(), []
    if wide:
        as_accelerator()

    def scarce(kernel, static, *arguments):
        sizes.append(static[1].width * (static[1].items if wide else 1))
        if sizes[-1] > sizes[0] // 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return compiling.call(kernel, static, *arguments)

    monkeypatch.setattr(running, "call", scarce)
    monkeypatch.setattr(running, "_shrunk", {})
    assert_same(resample(), expected)
    assert set(sizes) == {sizes[0], sizes[0] // 2, sizes[0] // 4}


@pytest.mark.parametrize(
    ("text", "error"),
    [("RESOURCE_EXHAUSTED: full", MemoryError), ("INTERNAL: other", jax.errors.JaxRuntimeError)],
)
def test_failures_that_halving_cannot_mend_are_reported(text, error, monkeypatch):
    def failing(*_):
        raise jax.errors.JaxRuntimeError(text)

    monkeypatch.setattr(running, "call", failing)
    monkeypatch.setattr(running, "_shrunk", {})
    with pytest.raises(error, match="smallest chunk|other"):
        resample()


@pytest.mark.slow
def test_many_shapes_take_few_compilations_and_a_second_frame_takes_none():
    done = run_python("""
import jax.monitoring, numpy as np, ctgpu
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
for seed, rows in enumerate([1000, 1100]):
    rng = np.random.default_rng(seed)
    ctgpu.screen({str(i): rng.integers(0, 2 + i % 11, rows) for i in range(60 + seed)})
    print(sum(name.endswith("backend_compile_duration") for name in events))
""")
    first, second = map(int, done.stdout.split())
    assert 1 <= first <= 3
    assert second == first


def test_small_tables_are_not_padded_to_a_large_one(monkeypatch):
    sides = {}

    def record(task, device):
        sides[task.recipe.sides] = sides.get(task.recipe.sides, 0) + (task.stop - task.starts).sum()
        return np.zeros(task.questions.low.shape, int)

    monkeypatch.setattr(running, "run_task", record)
    resample([*MIXED, np.ones((100, 100))])
    assert sides == {(16, 16): 2500 * len(MIXED), (128, 128): 2500}


def test_a_few_tables_that_share_many_draws_stay_in_one_task(force_sampler, monkeypatch):
    force_sampler("replay")
    sizes = []

    def record(task, device):
        sizes.append(len(task.starts))
        return np.zeros(task.questions.low.shape, int)

    monkeypatch.setattr(running, "run_task", record)
    ctgpu.independence_test(MIXED[:12], method="resample", n_resamples=10**7, share_draws=True)
    assert len(sizes) > 12 and set(sizes) == {12}


@pytest.mark.parametrize("levels", [5, 40])
@pytest.mark.slow
def test_a_grid_gives_each_table_the_draws_it_would_get_alone(levels, force_sampler, samplers_used):
    force_sampler("grid")
    columns = random_columns(2000, 240 // levels, levels)
    options = {"method": "resample", "n_resamples": 600}
    whole = ctgpu.screen(columns, list(columns), **options)
    part = ctgpu.screen(columns, list(columns), target="c0", **options)
    keys = ["x", "y", "test", "pvalue"]
    assert_same(whole.filter(x="c0").select(keys).sort(keys), part.select(keys).sort(keys))
    assert samplers_used == {"grid"}
