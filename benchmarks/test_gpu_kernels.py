"""What XLA's GPU compiler makes of every kernel. `.ci/gpu` runs these."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gpu import estimate, slots
from gpu_cards import CARDS, DryMachine, rehearsal
from measuring import simulated_frame, simulated_tables

import ctgpu
from ctgpu._engine import crosstab

pytestmark = pytest.mark.parametrize("card", CARDS, ids=lambda card: card.name)

TABLES_PER_WAIT = 50_000
# A launch costs as much as drawing a few hundred tables by the urn, or a few dozen cell by cell.
TABLES_PER_LAUNCH = {"walk_urns": 2000, "fill_cells": 100}
# The sampling kernel, n, and the arguments.
JOBS = {
    "shared": ("walk_urns", 300, {"share_draws": True, "tests": ("all", "partitioned_chi2")}),
    "shared, 32 bits": ("walk_urns", 40_000, {"share_draws": True}),
    "urn": ("walk_urns", 60, {"ties": "random"}),
    "cellwise": ("fill_cells", 3000, {}),
    "cellwise, large n": ("fill_cells", 10**7, {}),
    "rows": ("fill_cells", 3000, {"fixed": "rows"}),
    "total": ("fill_cells", 10**7, {"fixed": "total"}),
    "none": ("fill_cells", 300, {"fixed": "none"}),
}


def launches(calls):
    return sum(call.cost.launches.total() for call in calls)


def test_waits_and_launches_are_seen(card):
    def kernel(buffers, values, length):
        known = jax.lax.fori_loop(0, 100, lambda _, x: jnp.sin(x), values)
        return buffers, jax.lax.fori_loop(0, length, lambda _, x: jnp.cos(x), known)

    machine = DryMachine(card)
    machine.call(kernel, (), None, np.ones(1000), np.int64(5))
    assert machine.calls[0].cost.waits == 1 and launches(machine.calls) > 100


def test_the_work_within_a_branch_is_seen(card):
    def kernel(buffers, values, is_long):
        def long(values):
            return jax.lax.fori_loop(0, 100, lambda _, x: jnp.sin(x), values)

        return buffers, jax.lax.cond(is_long, long, jnp.cos, values)

    machine = DryMachine(card)
    machine.call(kernel, (), None, np.ones(1000), np.bool_(True))
    assert machine.calls[0].cost.waits == 1 and launches(machine.calls) > 100


@pytest.mark.parametrize("job", JOBS)
def test_draws_make_no_wait_and_few_launches(card, job):
    sampler, n, options = JOBS[job]
    tables = simulated_tables(3, (3, 4), n).repeat(700, axis=0)
    with rehearsal(card) as calls:
        ctgpu.independence_test(tables, method="resample", n_resamples=1023, **options)
    scored = sum(map(slots, calls))
    assert {call.kernel for call in calls} >= {sampler, "count_exceedances"}
    assert not any(call.cost.waits for call in calls)
    assert scored / len(calls) >= TABLES_PER_WAIT
    assert scored / launches(calls) >= TABLES_PER_LAUNCH[sampler]


def test_counting_makes_no_wait_and_uses_no_float(card, monkeypatch):
    monkeypatch.setattr(crosstab, "_WORTH_COMPILING", 0)
    with rehearsal(card) as calls:
        ctgpu.screen(simulated_frame(100_000, 10), tests="chi2", method="asymptotic")
    (call,) = calls
    assert not call.cost.waits and launches(calls) <= 4
    assert not re.search(r"\bb?f\d\d\[", call.compiled.as_text())


def test_the_wide_screen_stays_dense(card):
    found = estimate("wide", card)
    assert (
        found["waits"] == 0
        and found["tables"] / found["launches"] > TABLES_PER_LAUNCH["walk_urns"]
        and found["real_slots"] > 0.5
    )


@pytest.mark.parametrize(("test", "scale"), [("usp", 1), ("g", 1000), ("bp", 1)])
def test_splitting_makes_no_wait_and_few_launches_a_move(card, test, scale):
    table = scale * np.array([[20, 5, 5], [5, 20, 5], [5, 5, 20]])
    with rehearsal(card) as calls:
        ctgpu.independence_test(table, tests=test, n_resamples="auto", resolution=1e-6)
    moving = [
        call for call in calls if call.kernel == "move_tables" and call.arguments[1].moves.any()
    ]
    assert moving and not any(call.cost.waits for call in calls)
    assert launches(moving) / sum(call.arguments[1].moves.max() for call in moving) < 12


def test_strata_make_no_wait(card):
    strata = simulated_tables(600, (3, 4), 60).reshape(200, 3, 3, 4)
    with rehearsal(card) as calls:
        ctgpu.independence_test(strata, stratified=True, tests=("usp", "cmh"), n_resamples=1023)
    assert "count_exceedances" in {call.kernel for call in calls}
    assert not any(call.cost.waits for call in calls)
