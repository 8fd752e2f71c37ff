"""Imports run one way, every module has a home, and every folder is packaged."""

import ast
import re
import tomllib
from importlib.util import resolve_name

import pytest
from support import ROOT

ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text("utf-8")
# From the top down, as `docs/architecture.md` lists them. Each may import only those after it.
FRAMES = re.findall(r"`(_\w+)/`", ARCHITECTURE.split("| In `")[1].split("\n\n")[0])
CORE = re.findall(r"`(_\w+)/`", ARCHITECTURE.split("| In `")[2].split("\n\n")[0])
PACKAGES = [*(f"ctgpu.integrations.{name}" for name in FRAMES), *(f"ctgpu.{name}" for name in CORE)]
MODULES = {"ctgpu._settings", "ctgpu._version", "ctgpu.__version__"}
# The command line takes its defaults from the public functions.
PUBLIC = {"ctgpu.integrations._functions", "ctgpu.integrations._accessors"}
# The dataframe layer gets its p-values through a dataset alone.
INNER = {"ctgpu._methods", "ctgpu._kernels"}


def imported_by(package):
    """The packages of ctgpu that one imports, also from within functions."""
    folder = ROOT / package.replace("ctgpu.integrations", "integrations").replace(".", "/")
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                start = ""
                if isinstance(node, ast.ImportFrom):
                    start = resolve_name("." * node.level + (node.module or ""), package) + "."
                for parts in ((start + alias.name).split(".") for alias in node.names):
                    if parts[0] == "ctgpu":
                        yield ".".join(parts[: 3 if "integrations" in parts else 2])


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_imports_only_those_below_it(package):
    below = {
        *PACKAGES[PACKAGES.index(package) :],
        *MODULES,
        *(PUBLIC if package.endswith("_cli") else ()),
    }
    assert set(imported_by(package)) <= below - (INNER if "integrations" in package else set())


@pytest.mark.parametrize(("top", "packages"), [("ctgpu", CORE), ("integrations", FRAMES)])
def test_every_module_has_a_home(top, packages):
    assert len(list((ROOT / top).glob("*.py"))) <= 4
    assert {path.parent.name for path in (ROOT / top).glob("*/*.py")} == set(packages)


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [
        path.parent for top in ("ctgpu", "integrations") for path in (ROOT / top).rglob("*.py")
    ]
    found = {".".join(folder.relative_to(ROOT).parts) for folder in folders}
    assert set(listed) == {name.replace("integrations", "ctgpu.integrations") for name in found}


def test_every_file_that_the_manual_names_exists():
    manual = "".join(path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md"))
    named = set(re.findall(r"`((?:\w+/)+(?:\w+\.py)?)`", manual))
    folders = ROOT, ROOT / "ctgpu", ROOT / "integrations"
    assert len(named) > 40
    assert [name for name in named if not any((top / name).exists() for top in folders)] == []
