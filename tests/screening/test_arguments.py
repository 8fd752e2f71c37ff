"""An argument of `screen` reaches every place that it must, and means the same in each."""

import inspect
import json
import pydoc
import re
import warnings
from dataclasses import is_dataclass
from unittest.mock import Mock

import pandas as pd
import polars as pl
import pytest
from support import SURVEY

import ctgpu
from ctgpu._support.arguments import defaults_of
from ctgpu.integrations import _functions
from ctgpu.integrations._cli import main
from ctgpu.integrations._cli.flags import screen_request
from ctgpu.integrations._columns.selection import DataRequest

DEFAULTS = defaults_of(ctgpu.screen)
# These say how a job runs, and cannot change its result.
EXECUTION = {"device", "progress", "checkpoint", "client"}


def by_name(request):
    """The fields of a request and of the requests within it."""
    fields = {}
    for name, value in vars(request).items():
        fields |= by_name(value) if is_dataclass(value) else {name: value}
    return fields


def call_of(function, runner, monkeypatch, **arguments):
    run = Mock()
    monkeypatch.setattr(_functions, runner, run)
    monkeypatch.setattr(_functions, "render_page", Mock())
    function({"a": [1]}, **arguments)
    return run.call_args.args[1:]


@pytest.mark.parametrize(
    ("function", "runner"),
    [(ctgpu.screen, "run_screen"), (ctgpu.explain, "run_explain"), (ctgpu.report, "run_explain")],
)
def test_each_argument_reaches_the_field_of_its_name(function, runner, monkeypatch):
    arguments = {name: object() for name in defaults_of(function) if name != "title"}
    request, *controls = call_of(function, runner, monkeypatch, **arguments)
    fields = by_name(request) | dict(zip(["controls"], controls, strict=False))
    assert {name: fields[name] for name in arguments} == arguments


def test_each_argument_is_described():
    assert re.findall(r"^ +(\w+): ", ctgpu.screen.__doc__, re.MULTILINE) == ["df", *DEFAULTS]


def test_each_argument_has_a_flag_with_its_default(monkeypatch):
    with main.screen.make_context("screen", ["data.csv"]) as context:
        from_flags = screen_request(context.params)
    tests = list(DEFAULTS["tests"])
    assert (from_flags,) == call_of(ctgpu.screen, "run_screen", monkeypatch, tests=tests)
    assert set(DEFAULTS) - set(context.params) == {"client", "survey"}


def test_each_argument_that_decides_the_result_is_recorded(cli):
    cli("screen", SURVEY, "--tests", "chi2", "--method", "asymptotic", "-o", "out.parquet")
    record = json.loads(pl.read_parquet_metadata("out.parquet")["ctgpu"])
    assert set(record["settings"]) == set(DEFAULTS) - EXECUTION


@pytest.mark.parametrize("name", ["screen", "explain", "report", "inspect_columns"])
def test_accessors_show_the_signatures_of_the_functions(name, frame):
    method, function = getattr(frame().ctgpu, name), getattr(ctgpu, name)
    _, *expected = inspect.signature(function).parameters.values()
    assert list(inspect.signature(method).parameters.values()) == expected
    assert re.search(r"max_levels: int = 100", pydoc.render_doc(method))


@pytest.mark.parametrize(
    ("function", "sources"),
    [
        (pd.DataFrame().ctgpu.test, [ctgpu.screen, ctgpu.independence_test]),
        (ctgpu.inspect_columns, [ctgpu.screen]),
        (DataRequest, [ctgpu.screen]),
        (ctgpu.report, [ctgpu.explain]),
        (ctgpu.explain, [ctgpu.report, ctgpu.screen]),
    ],
)
def test_other_functions_share_the_defaults(function, sources):
    known = {name: value for source in sources for name, value in defaults_of(source).items()}
    known["title"] = None
    assert defaults_of(function) == {name: known[name] for name in defaults_of(function)}


@pytest.mark.parametrize(
    "change",
    [
        {"columns": ["a", "size"]},
        {"target": "a"},
        {"pairs": [("a", "size")]},
        {"exclude": "n"},
        {"given": "n"},
        {"bins": 3},
        {"bins": {"size": [5.0]}},
        {"split": {"a": ";"}},
        {"order": {"a": ["y", "x;y", "x"]}},
        {"missing": "level"},
        {"weights": "n"},
        {"max_levels": 3},
    ],
)
def test_stored_tables_do_not_answer_for_other_arguments(change, tmp_path):
    rows = (f"{['x', 'x;y', 'y', 'x', ''][row % 5]},{row / 7},{row % 4 + 1}" for row in range(99))
    (file := tmp_path / "data.csv").write_text("\n".join(["a,size,n", *rows]))
    options = {"bins": 2, "tests": "chi2", "method": "asymptotic", "checkpoint": tmp_path / "saved"}
    with warnings.catch_warnings(action="ignore"):
        ctgpu.screen(file, **options)
        with pytest.raises(ValueError, match="made for other data|made with stratified"):
            ctgpu.screen(file, **options | change)
