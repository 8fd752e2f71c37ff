"""The code in the manual and in docstrings runs, and the manual covers the public surface."""

import doctest
import importlib
import inspect
import re
import shlex
import shutil
import sys

import pytest
from matplotlib import pyplot
from support import ROOT

import ctgpu
from ctgpu._statistics.formulas import NAMED
from ctgpu.integrations._cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FUNCTIONS = [getattr(ctgpu, name) for name in ctgpu.__all__ if name != "__version__"]


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def run_doctest(text, name, names):
    test = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
@pytest.mark.slow
def test_a_page(path, terminal):
    shutil.copytree(ROOT / "examples", "examples")
    text = path.read_text("utf-8")
    blocks = re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL)
    run_doctest("\n".join(code for kind, code in blocks if kind == "pycon"), path.name, {})
    pyplot.close("all")
    printed = None
    for kind, code in blocks:
        if kind == "text" and printed:
            assert set(code.splitlines()) - {"..."} <= set(printed.splitlines())
        printed = None
        if kind == "python":
            # These need a GPU or a queue, and their pages say that they have not been run.
            compile(code, path.name, "exec")
        for line in code.splitlines() if kind == "sh" else []:
            if command := re.search(r"(?:^|bin/)ctgpu (.*)", line):
                done = terminal(*shlex.split(command[1], comments=True))
                assert done.exit_code == 0, line
                printed = done.stdout


@pytest.mark.parametrize("path", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda path: path.name)
def test_every_link_finds_its_page_and_heading(path):
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', path.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = path.parent / name if name else path
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]


def test_the_manual_does_not_grow_with_the_product():
    assert sum(len(path.read_text("utf-8").split()) for path in PAGES[1:]) <= 25_000


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_docstring_and_its_entry_in_the_reference(function):
    run_doctest(function.__doc__, function.__name__, dict(vars(sys.modules[function.__module__])))
    (entry,) = re.findall(
        rf"^{function.__name__}\((.*?)\)$", page("api.md"), re.DOTALL | re.MULTILINE
    )
    parameters = inspect.signature(function).parameters.values()
    plain = inspect.Signature(
        [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    )
    assert f"({' '.join(entry.split())})" == str(plain).replace("'", '"')


def test_every_flag_statistic_and_page_is_listed():
    for command in main.commands.values():
        for flag in (
            flag for option in command.params for flag in option.opts if flag.startswith("--")
        ):
            assert flag in page("cli.md")
    for name in NAMED:
        assert re.search(rf"^\| `{name}`\*? \|", page("methods.md"), re.MULTILINE)
    for path in PAGES[1:]:
        assert f"(docs/{path.name})" in PAGES[0].read_text("utf-8")


@pytest.mark.parametrize(
    "path",
    [
        path.relative_to(ROOT)
        for top in ("ctgpu", "integrations")
        for path in sorted((ROOT / top).glob("_*/**/*.py"))
        if path.parent.name != "_api" and ">>>" in path.read_text("utf-8")
    ],
    ids=str,
)
def test_the_worked_examples_of_a_module(path):
    name = ".".join(path.with_suffix("").parts).replace("integrations", "ctgpu.integrations")
    found = doctest.testmod(importlib.import_module(name))
    assert found.attempted and not found.failed
