"""Jobs that are too large or long say so, and show their progress."""

import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from support import random_columns

import ctgpu
from ctgpu._methods import forecast
from ctgpu._support import messages, progress


def test_a_screen_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(forecast, "memory_limit", lambda: 10**8)
    with pytest.raises(
        ValueError, match='1,999,000 pairs need.*keep="significant".*target=.*columns='
    ):
        ctgpu.screen(dict.fromkeys(range(2000), np.arange(30) % 3))


@pytest.fixture
def forecast_of(monkeypatch, capsys, tune):
    """Run a job until it gives its forecast, and return what it said."""
    tune(forecast_seconds=(0.05, 20))

    def say_and_stop(*arguments):
        messages.notify(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(progress, "notify", say_and_stop)

    def run(job):
        with pytest.raises(KeyboardInterrupt):
            job()
        return capsys.readouterr().err

    return run


def test_a_long_job_says_so_at_once_and_a_short_one_is_quiet(forecast_of, capsys):
    ctgpu.screen(random_columns(100, 5))
    assert capsys.readouterr().err == ""
    said = forecast_of(lambda: ctgpu.independence_test(np.full((5, 5), 40), n_resamples=10**12))
    assert "of 1,000,000,000,000 draws are done, and the job will take roughly" in said
    assert said.count("\n") == 1 and ("days" in said or "hours" in said)


@pytest.mark.slow
def test_long_exact_tests_give_a_forecast(forecast_of):
    tables = 10**11 + np.arange(4 * 10**5).reshape(-1, 2, 2)
    said = forecast_of(lambda: ctgpu.independence_test(tables, method="exact"))
    assert "of 100,000 tables are done, and the job will take roughly" in said


@pytest.mark.slow
def test_the_sieve_does_not_price_draws_that_bounds_will_spare(forecast_of, tune, monkeypatch):
    """All pairs are plain findings. The clock stands still, so only a model could add time."""
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: 0.0))
    tune(forecast_seconds=(0, 0))
    columns = dict.fromkeys(range(2000), np.arange(300) % 3)
    said = forecast_of(lambda: ctgpu.screen(columns, keep="significant"))
    assert re.search("sieving: .* roughly 2 seconds more, besides testing the pairs", said)


def paced(monkeypatch, steps, skipped=0, later=0):
    """Each step is its seconds and its count, of 1,000 in all."""
    now = [0.0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now[0]))
    with progress.progress_bar(None, "testing", "pairs", 1000) as bar:
        bar.skip(skipped)
        bar.later_seconds = later * progress.core_count()
        for seconds, count in steps:
            now[0] += seconds
            bar.update(count)


@pytest.mark.parametrize(
    ("steps", "options", "expected"),
    [
        # Compiling is no part of the pace, and neither is what a checkpoint held.
        ([(60, 10), *[(1, 10)] * 9], {}, "30 of 1,000 pairs are done, and .* roughly 100 seconds"),
        ([(1, 10)] * 9, {"skipped": 570}, "roughly 40 seconds more"),
        ([(1, 100)] * 9, {"later": 600}, "roughly 10 minutes more"),
        ([(60, 100), *[(1, 100)] * 9], {}, None),
    ],
)
def test_a_forecast_follows_the_measured_pace(steps, options, expected, monkeypatch, capsys):
    paced(monkeypatch, steps, **options)
    said = capsys.readouterr().err
    assert said.count("\n") == (expected is not None) and re.search(expected or "", said)


def test_compiling_in_a_later_step_is_no_part_of_the_pace(monkeypatch, capsys):
    def steps():
        yield from [(0.1, 10), (0.1, 10)]
        progress.note_compilation()
        yield from [(3, 10), *[(0.1, 100)] * 9]

    paced(monkeypatch, steps())
    assert capsys.readouterr().err == ""


def test_progress_counts_the_rounds_to_come(monkeypatch, without_bounds):
    shares, update = [], progress._Bar.update

    def recording(bar, count):
        update(bar, count)
        shares.append(bar.n / bar.total)

    monkeypatch.setattr(progress._Bar, "update", recording)
    ctgpu.independence_test(20 * np.eye(4, dtype=int), n_resamples="auto", progress=True)
    assert shares == sorted(shares) and shares[0] < 0.02 and shares[-1] == 1


def test_a_log_gets_progress_as_lines_of_whole_numbers(capsys, monkeypatch, tune):
    tune(log_seconds=1e-9)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.progress_bar(None, "testing", "pairs", 4000) as bar:
        bar.update(1000)
    said = capsys.readouterr().err
    assert said.startswith("ctgpu: testing: 25%, 1,000 of 4,000 pairs [") and "\r" not in said


@pytest.mark.slow
def test_null_tables_without_an_exceedance_are_not_priced_as_far_tails(monkeypatch):
    """After a block's first round, one null table in a hundred has no exceedance."""
    priced, late_cost = [], forecast.late_cost

    def recording(tables, ids, *rest):
        priced.append(len(ids))
        return late_cost(tables, ids, *rest)

    monkeypatch.setattr(forecast, "late_cost", recording)
    ctgpu.screen(random_columns(300, 500), tests="g", progress=True)
    assert len(priced) >= 6 and max(priced) < 128**2 / 1000
