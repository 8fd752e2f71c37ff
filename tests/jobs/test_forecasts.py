"""Jobs that are too large or long say so, and show their progress."""

import sys

import numpy as np
import pytest
from support import random_columns

import ctgpu
from ctgpu._jobs import forecast, stages
from ctgpu._support import progress


def test_a_screen_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(forecast, "memory_limit", lambda: 10**8)
    with pytest.raises(
        ValueError, match='1,999,000 pairs need.*keep="significant".*target=.*columns='
    ):
        ctgpu.screen(dict.fromkeys(range(2000), np.arange(30) % 3))


def test_a_long_job_says_so_at_once_and_a_short_one_is_quiet(capsys, monkeypatch):
    ctgpu.screen(random_columns(100, 5))
    assert capsys.readouterr().err == ""
    monkeypatch.delattr(stages, "score")
    with pytest.raises(NameError):
        ctgpu.independence_test(np.full((5, 5), 40), n_resamples=10**12)
    said = capsys.readouterr().err
    assert "25 cells at 1,000,000,000,000 draws each would take roughly" in said
    assert said.count("\n") == 1 and ("days" in said or "hours" in said)


def test_long_exact_tests_give_a_forecast(capsys, monkeypatch):
    monkeypatch.setattr(stages, "by_exact_test", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ctgpu.independence_test(np.full((10**5, 2, 2), 10**11), method="exact")
    assert "100,000 table(s) with 400,000 cells would take roughly" in capsys.readouterr().err


def test_progress_counts_the_rounds_to_come(monkeypatch):
    shares, update = [], progress._Bar.update

    def recording(bar, count):
        update(bar, count)
        shares.append(bar.n / bar.total)

    monkeypatch.setattr(progress._Bar, "update", recording)
    ctgpu.independence_test(20 * np.eye(4, dtype=int), n_resamples="auto", progress=True)
    assert shares == sorted(shares) and shares[0] < 0.02 and shares[-1] == 1


def test_a_log_gets_progress_as_lines_of_whole_numbers(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 1e-9)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.progress_bar(None, "testing", "pairs", 4000) as bar:
        bar.update(1000)
    said = capsys.readouterr().err
    assert said.startswith("ctgpu: testing: 25%, 1,000 of 4,000 pairs [") and "\r" not in said
