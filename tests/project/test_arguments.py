"""An argument of `screen` reaches every place that it must, and means the same in each."""

import inspect
import json
import pydoc
import re

import pandas as pd
import polars as pl
import pytest
from support import SURVEY

import ctgpu
from ctgpu._settings import Settings
from ctgpu._support.arguments import defaults_of, taken_by
from ctgpu.integrations._cli import main
from ctgpu.integrations._cli.flags import as_arguments
from ctgpu.integrations._columns.selection import select_columns

DEFAULTS = defaults_of(ctgpu.screen)
# These say how a job runs, and cannot change its result.
EXECUTION = {"device", "progress", "checkpoint", "client"}


def test_each_argument_has_exactly_one_reader():
    readers = [*taken_by(Settings, DEFAULTS), *taken_by(select_columns, DEFAULTS), *EXECUTION]
    assert sorted([*readers, "keep", "split"]) == sorted(DEFAULTS)


def test_each_argument_is_described():
    assert re.findall(r"^ +(\w+): ", ctgpu.screen.__doc__, re.MULTILINE) == ["df", *DEFAULTS]


def test_each_argument_has_a_flag_with_its_default():
    flags = main.screen.make_context("screen", ["data.csv"]).params
    assert as_arguments(flags) | {"client": None} == DEFAULTS | {"tests": list(DEFAULTS["tests"])}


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
        (select_columns, [ctgpu.screen]),
        (ctgpu.report, [ctgpu.explain]),
        (ctgpu.explain, [ctgpu.report, ctgpu.screen]),
    ],
)
def test_other_functions_share_the_defaults(function, sources):
    known = {name: value for source in sources for name, value in defaults_of(source).items()}
    assert defaults_of(function) == {name: known[name] for name in defaults_of(function)}
