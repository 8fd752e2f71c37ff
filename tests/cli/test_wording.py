"""Messages name arguments in the reader's terms, and never rewrite the user's own text."""

import ast
import pickle
import re
from pathlib import Path

import click
import polars as pl
import pytest
from support import ROOT

import ctgpu
from ctgpu._support.wording import Argument, Message
from ctgpu.integrations._cli.flags import in_flags
from ctgpu.integrations._cli.main import main
from ctgpu.integrations._cli.output import without_folders

OPTIONS = [
    parameter
    for command in main.commands.values()
    for parameter in command.params
    if isinstance(parameter, click.Option)
]
FLAGS = {flag for one in OPTIONS for flag in one.opts + one.secondary_opts if flag[:2] == "--"}
SPELLED_OUT = re.compile(
    rf"(?<![\w-])(?:(?:{'|'.join(FLAGS)})(?![\w-])|(?:{'|'.join(one.name for one in OPTIONS)})=)"
)


def spelled_out_arguments(code):
    """Yield the line and the text of each flag or `name=` in a string that is no docstring."""
    nodes = list(ast.walk(ast.parse(code)))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        if is_text and node not in docstrings:
            yield from ((node.lineno, text) for text in SPELLED_OUT.findall(node.value))


def test_no_message_spells_out_an_argument_that_has_a_flag():
    paths = [path for top in ("ctgpu", "integrations") for path in (ROOT / top).rglob("*.py")]
    names = [path.relative_to(ROOT).as_posix() for path in paths]
    exempt = "integrations/_cli/"
    checked = [name for name in names if not name.startswith(exempt)]
    assert "integrations/_files/header.py" in checked
    assert [
        f"{name}:{line}: {text}"
        for name in checked
        for line, text in spelled_out_arguments((ROOT / name).read_text("utf-8"))
    ] == []


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ('warn("use bins= or --no-header")', ["bins=", "--no-header"]),
        ('warn(f"use --skip-footer {rows} or weights={name}")', ["--skip-footer", "weights="]),
        ('def f():\n    """Takes bins= and --na."""', []),
        ('warn("use margins=False, max_bins= or --nap")', []),
    ],
)
def test_the_search_finds_spelled_out_arguments(code, expected):
    assert [text for _, text in spelled_out_arguments(code)] == expected


def write_answers(name, labels=("x", "y"), separator=","):
    columns = {"a": list(labels) * 20, "b": ["u", "u", "v", "v"] * 10}
    pl.DataFrame(columns).write_csv(name, separator=separator)


@pytest.mark.parametrize("name", ["seed.csv", "alpha.csv"])
def test_a_file_keeps_its_name_in_errors_and_warnings(cli, name):
    Path(name).touch()
    assert cli("columns", name).stderr == f"ctgpu: error: {name}: is empty\n"
    write_answers(name, separator=";")
    assert cli("columns", name).stderr == (
        f"ctgpu: {name}: guessed semicolons between fields; --delimiter overrides this\n"
    )


def test_a_column_keeps_its_name(cli):
    pl.DataFrame({"bins=": [0.5, 1.0], "b": ["u", "v"]}).write_csv("data.csv")
    error = cli("columns", "data.csv", "--weights", "bins=").stderr
    assert "weights column 'bins=' must hold" in error
    assert error.endswith("for those, use --survey-weights bins=\n")
    error = cli("columns", "data.csv", "--columns", "use bins= here").stderr
    assert "unknown column 'use bins= here' in columns" in error


def test_a_label_keeps_its_text(cli):
    write_answers("data.csv", labels=('weights="w"', 'Weights="w"'))
    assert (
        """'Weights="w"' / 'weights="w"' in 'a'. --fold-case merges them"""
        in cli("screen", "data.csv", "--method", "asymptotic", "--tests", "chi2").stderr
    )


def test_python_and_the_command_each_spell_an_argument_their_own_way(cli):
    write_answers("data.csv")
    rest = " must be an integer of at least 2, got 1"
    with pytest.raises(ValueError, match=f"^max_levels{rest}$"):
        ctgpu.inspect_columns(pl.read_csv("data.csv"), max_levels=1)
    error = cli("columns", "data.csv", "--max-levels", 1).stderr
    assert error == f"ctgpu: error: --max-levels{rest}\n"


def test_an_error_keeps_its_arguments_when_it_gains_the_name_of_its_file(cli):
    Path("seed.csv").write_text("a,b\n" + "x,y\n" * 5 + "x,y,z\n")
    error = cli("columns", "seed.csv").stderr
    assert error.startswith("ctgpu: error: seed.csv: line 7 has 3 field(s)")
    assert error.endswith("check --delimiter, --skip-rows and --skip-footer\n")


def test_advice_keeps_its_arguments_when_it_loses_its_folder():
    label = "drafts: old/seed.csv"
    advice = Message(label, ": use ", Argument("header", False))
    assert in_flags(without_folders(advice, [label])) == "seed.csv: use --no-header"
    assert without_folders(advice, ["other.csv"]) == advice


def test_a_message_survives_pickling_inside_an_exception():
    message = Message("'bins=' needs ", Argument("split", {"my tools": ";"}))
    error = pickle.loads(pickle.dumps(ValueError(message)))
    assert Message.of(error).parts == message.parts
    assert str(error) == """'bins=' needs split={"my tools": ";"}"""
    assert in_flags(error) == "'bins=' needs --split 'my tools' ';'"
