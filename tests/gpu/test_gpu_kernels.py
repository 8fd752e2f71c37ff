"""What XLA's GPU compiler makes of every kernel. `.ci/gpu` runs these."""

import json
import math
import re
import subprocess
import sys
from functools import partial
from unittest.mock import patch

import gpu
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from gpu_cards import CARDS
from gpu_cost import Launch, cost_of
from gpu_rehearsal import Account, DryRunner
from interpreter_lock import watching_lock
from measuring import simulated_frame, simulated_tables

import ctgpu
from ctgpu._engine import compiling
from ctgpu._jobs.sieve_driver import Band, sieve_bands
from ctgpu._jobs.sieve_guesses import quantile_chords
from ctgpu._methods.importance.proposals import MOST_CELLS
from ctgpu._support.tuning import tuned

T4, A100, H100 = CARDS
# The oldest card and the newest.
on_each_card = pytest.mark.parametrize("card", [T4, H100], ids=lambda card: card.name)

# A launch costs as much as drawing this many tables cell by cell.
TABLES_PER_LAUNCH = 100
# The sampling kernel, n, and the arguments.
JOBS = {
    "shared": ("draw_page", 300, {"share_draws": True, "tests": ("all", "partitioned_chi2")}),
    "shared, 32 bits": ("draw_page", 40_000, {"share_draws": True}),
    "urn": ("draw_page", 60, {"ties": "random"}),
    "by order": ("draw_page", 60, {"tests": ("cumulative", "rank")}),
    "cellwise": ("fill_cells", 3000, {}),
    "cellwise, large n": ("fill_cells", 10**7, {}),
    "rows": ("fill_cells", 3000, {"fixed": "rows"}),
    "total": ("fill_cells", 10**7, {"fixed": "total"}),
    "none": ("fill_cells", 300, {"fixed": "none"}),
}
# Default screens: the arguments of `simulated_frame` and of the screen, the programs needed,
# and those that a like frame adds.
SCREENS = {
    "wide": ({"rows": 1000, "columns": 400, "strong": 5}, {}, 5, 0),
    "gaps": ({"rows": 3000, "columns": 80, "missing": 0.05, "strong": 2}, {}, 6, 0),
    "tall": ({"rows": 10**6, "columns": 30, "strong": 2}, {}, 5, 0),
    "strata": ({"rows": 1000, "columns": 60, "strong": 2}, {"given": "c59"}, 4, 0),
    "sieved": (
        {"rows": 400, "columns": 2000, "levels": 3, "strong": 5},
        {"keep": "significant"},
        5,
        0,
    ),
    "many levels": ({"rows": 3000, "columns": 12, "levels": 20, "strong": 1}, {}, 2, 3),
}


@pytest.fixture
def without_bounds():
    with tuned(bound_share=0):
        yield


def programs_of(card, job, *arguments, **options):
    return gpu.rehearsed(partial(job, *arguments, **options), card)[0].calls


def only_program(card, kernel, *arguments):
    account = Account()
    DryRunner(card, account).call(kernel, (), None, *arguments)
    (program,) = account.calls
    return program


@on_each_card
def test_waits_and_launches_are_seen(card):
    def kernel(buffers, values, length):
        known = jax.lax.fori_loop(0, 100, lambda _, x: jnp.sin(x), values)
        return jax.lax.fori_loop(0, length, lambda _, x: jnp.cos(x), known)

    cost = only_program(card, kernel, np.ones(1000), np.int64(5)).cost
    assert cost.waits == 1 and cost.launches.total() > 100


@on_each_card
def test_the_work_within_a_branch_is_seen(card):
    def kernel(buffers, values, is_long):
        def long(values):
            return jax.lax.fori_loop(0, 100, lambda _, x: jnp.sin(x), values)

        return jax.lax.cond(is_long, long, jnp.cos, values)

    cost = only_program(card, kernel, np.ones(1000), np.bool_(True)).cost
    assert cost.waits == 1 and cost.launches.total() > 100


def test_repeated_loads_and_registers_are_seen():
    def kernel(buffers, values):
        return jnp.exp(values[:-3] + values[1:-2] + values[2:-1] + values[3:])

    (launch,) = only_program(A100, kernel, np.ones(10**6 + 3)).cost.launches
    assert (launch.bytes, launch.loaded) == pytest.approx((16e6, 32e6), rel=1e-5)
    assert 8 < launch.registers < 64 and launch.threads == 10**6


def test_missing_register_counts_are_explained():
    program = only_program(A100, lambda buffers, values: jnp.exp(values), np.ones(1000))
    with pytest.raises(ValueError, match="no PTX"):
        cost_of(program.compiled.as_text(), {})


def test_low_occupancy_slows_a_launch():
    full = Launch(0, 0, 10**10, 0, threads=10**7, registers=128)
    slower = (full._replace(registers=256), full._replace(threads=256 * A100.multiprocessors))
    for launch in slower:
        assert A100._launch_seconds(launch) == pytest.approx(2 * A100._launch_seconds(full))


@on_each_card
@pytest.mark.parametrize("job", JOBS)
def test_draws_make_few_launches_and_wait_only_in_the_urns_two_loops(card, job):
    sampler, n, options = JOBS[job]
    tables, draws = simulated_tables(3, (3, 4), n).repeat(700, axis=0), 1023
    calls = programs_of(
        card, ctgpu.independence_test, tables, method="resample", n_resamples=draws, **options
    )
    waits = {"draw_page": 2} if sampler == "draw_page" else {"fill_cells": 0, "use_page": 0}
    assert {program.kernel: program.cost.waits for program in calls} == {"new_buffers": 0} | waits
    launches = sum(times * program.cost.launches.total() for program, times in calls.items())
    assert len(tables) * draws / launches >= TABLES_PER_LAUNCH


@on_each_card
def test_counting_makes_no_wait_and_uses_no_float(card):
    frame = simulated_frame(100_000, 10)
    with tuned(word_pairs_worth_compiling=0):
        (program,) = programs_of(card, ctgpu.screen, frame, tests="chi2", method="asymptotic")
    assert not program.cost.waits and program.cost.launches.total() <= 4
    assert not re.search(r"\bb?f\d\d\[", program.compiled.as_text())


@on_each_card
@pytest.mark.parametrize(("test", "scale"), [("usp", 1), ("g", 1000), ("bp", 1), ("cumulative", 1)])
def test_splitting_makes_no_wait_and_few_launches_a_move(card, test, scale, without_bounds):
    table = scale * np.array([[20, 5, 5], [5, 20, 5], [5, 5, 20]])
    options = {"tests": test, "n_resamples": "auto", "resolution": 1e-6}
    with tuned(deepest_importance=0):
        calls = programs_of(card, ctgpu.independence_test, table, **options)
    (moving,) = (program for program in calls if program.kernel == "move_together")
    assert not moving.cost.waits
    assert moving.cost.launches.total() / 64 < (10 if test in ("usp", "g") else 20)


@on_each_card
@pytest.mark.parametrize(("tests", "scale"), [(("usp", "chi2"), 1), ("g", 1000)])
def test_importance_sampling_draws_tables_of_any_shape_in_one_call_without_a_wait(
    card, tests, scale, without_bounds
):
    tables = [scale * (10 + 25 * np.eye(*shape, dtype=int)) for shape in ((2, 3), (3, 3), (5, 4))]
    options = {"tests": tests, "method": "resample", "n_resamples": "auto", "resolution": 1e-8}
    calls = programs_of(card, ctgpu.independence_test, tables, **options)
    small, large = (program for program in calls if program.kernel == "weigh_together")
    assert (calls[small], calls[large]) == (2, 1) and not (small.cost.waits or large.cost.waits)
    assert large.cost.launches.total() < 25 * MOST_CELLS


@on_each_card
@pytest.mark.parametrize(("levels", "rows"), [(3, 400), (12, 5000)])
def test_the_sieve_is_one_integer_product_and_returns_only_a_list(card, levels, rows):
    band = Band.of(np.zeros((1000, rows), np.int8), np.arange(1000), levels)
    account = Account()
    with patch.object(compiling, "Runner", lambda _: DryRunner(card, account)):
        sieve_bands(band, band, quantile_chords(1e-4), None)
    ((program, calls),) = account.calls.items()
    (product,) = (launch for launch in program.cost.launches if launch.tensor)
    assert product.tensor == 2 * (1024 * levels) ** 2 * 2 ** math.ceil(math.log2(rows))
    assert calls == 1 and not program.cost.waits and "s8[" in program.compiled.as_text()
    assert sum(leaf.size for leaf in program.compiled.out_info) < 1024**2 / 10


def test_a_thousand_columns_take_few_calls():
    account, _ = gpu.rehearsed(gpu.screen_of("default-1000"), H100)
    assert account.calls.total() <= 300 and len(account.calls) <= 8


def test_many_tables_split_with_about_a_particle_for_each_thread(without_bounds):
    tables = np.random.default_rng(0).multinomial(90, (1 + 9 * np.eye(3)).ravel() / 36, 200)
    options = {"tests": "usp", "n_resamples": "auto", "resolution": 1e-6}
    with tuned(deepest_importance=0):
        calls = programs_of(H100, ctgpu.independence_test, tables.reshape(-1, 3, 3), **options)
    moving = (program.compiled for program in calls if program.kernel == "move_together")
    assert max(one.out_info[1].size for one in moving) > 0.9 * H100.multiprocessors * H100.threads


@on_each_card
def test_exact_fourfold_tests_make_no_wait(card):
    screen = partial(ctgpu.screen, simulated_frame(20_000, 250, levels=2), tests="all")
    account, result = gpu.rehearsed(screen, card)
    (stepping,) = (program for program in account.calls if program.kernel == "sum_tails")
    assert not stepping.cost.waits and result.equals(screen())


@on_each_card
def test_strata_need_a_program_for_sums_and_one_for_counts(card):
    strata = simulated_tables(600, (3, 4), 60).reshape(200, 3, 3, 4)
    options = {"stratified": True, "tests": ("usp", "cmh"), "n_resamples": 1023}
    calls = programs_of(card, ctgpu.independence_test, strata, **options)
    assert [program.kernel for program in calls].count("draw_page") == 2


@pytest.mark.parametrize("name", SCREENS)
def test_a_default_screen_needs_few_programs_and_a_like_frame_hardly_more(name):
    frame, options, most, added = SCREENS[name]
    first = programs_of(A100, ctgpu.screen, simulated_frame(**frame), **options)
    assert len(first) <= most
    other = frame | {"rows": frame["rows"] * 7 // 10, "columns": frame["columns"] + 9}
    second = programs_of(A100, ctgpu.screen, simulated_frame(**other), **options)
    assert len(set(second) - set(first)) <= added


def test_the_account_of_a_frame(tmp_path):
    pl.DataFrame(simulated_frame(200, 6).to_dict("list")).write_parquet(tmp_path / "in.parquet")
    command = [sys.executable, gpu.__file__, "--frame", tmp_path / "in.parquet", "--json"]
    records = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert [record.pop("card") for record in records] == ["T4", "A100", "H100"]
    parts = ("compile", "host", "kernel", "cpu", "dispatch", "gil")
    for record in records:
        assert record.pop("chosen") is False and min(record.values()) > 0
        assert set(record) == {"programs", "calls", "waits", *(f"{part}_seconds" for part in parts)}
        assert record["dispatch_seconds"] < record["gil_seconds"] <= record["host_seconds"]


def test_the_gil_is_seen_held_by_python_and_free_in_a_sort():
    values = np.random.default_rng(0).random(10**7)
    for job, is_held in ((lambda: sum(k for k in range(10**7)), True), (values.sort, False)):
        samples = []
        with watching_lock(lambda *sample, samples=samples: samples.append(sample)):
            job()
        seconds, was_held = np.array(samples).T
        assert (seconds @ was_held > seconds.sum() / 2) == is_held
