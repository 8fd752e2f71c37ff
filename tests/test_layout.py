"""Imports run one way, every module has a home, and every folder is packaged."""

import ast
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT

CORE = {
    "_api": {"_report", "_inference", "_engine", "_kernels", "_statistics", "_tables", "_support"},
    "_report": {"_statistics", "_tables", "_support"},
    "_inference": {"_engine", "_kernels", "_statistics", "_tables", "_support"},
    "_engine": {"_kernels", "_samplers", "_tables", "_support", "_version", "__version__"},
    "_kernels": {"_samplers", "_statistics", "_tables", "_support"},
    "_surveys": {"_statistics", "_support"},
    "_samplers": {"_support"},
    "_statistics": {"_support"},
    "_tables": {"_support"},
    "_support": set(),
}
FRAMES = {
    "_cli": {"_api", "_report", "_screening", "_files", "_columns", "_explaining", "_sources"},
    "_api": {"_report", "_explaining", "_screening", "_columns", "_sources"},
    "_explaining": {"_screening", "_sources"},
    "_report": {"_explaining", "_screening", "_columns", "_sources"},
    "_screening": {"_files", "_columns", "_sources"},
    "_files": {"_columns", "_sources"},
    "_columns": {"_sources"},
    "_sources": set(),
}
# What the dataframe layer's packages may use of the core, besides `_support`.
FRAMES_TO_CORE = {
    "_cli": {"_report", "_inference", "_engine", "_version"},
    "_api": {"_api", "_report", "_inference", "_engine"},
    "_report": {"_report", "_tables", "_version"},
    "_explaining": {"_report", "_inference", "_statistics", "_surveys", "_tables"},
    "_screening": {"_report", "_inference", "_engine", "_statistics", "_surveys", "_tables"},
    "_columns": {"_surveys"},
}
MAY_IMPORT = {f"ctgpu.{name}": {f"ctgpu.{other}" for other in CORE[name]} for name in CORE} | {
    f"ctgpu.integrations.{name}": {f"ctgpu.integrations.{other}" for other in FRAMES[name]}
    | {f"ctgpu.{other}" for other in {"_support", *FRAMES_TO_CORE.get(name, ())}}
    for name in FRAMES
}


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


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_what_it_may(package):
    assert set(imported_by(package)) - {package} <= MAY_IMPORT[package]


def test_what_may_be_imported_has_no_cycle():
    assert set(TopologicalSorter(MAY_IMPORT).static_order()) >= set(MAY_IMPORT)


@pytest.mark.parametrize(("top", "packages"), [("ctgpu", CORE), ("integrations", FRAMES)])
def test_every_module_has_a_home_and_a_name_of_its_own(top, packages):
    assert len(list((ROOT / top).glob("*.py"))) <= 3
    assert {path.parent.name for path in (ROOT / top).glob("*/*.py")} == set(packages)
    uses = Counter(path.name for path in (ROOT / top).rglob("*.py"))
    assert [name for name, count in uses.items() if count > 1] == ["__init__.py"]


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [
        path.parent for top in ("ctgpu", "integrations") for path in (ROOT / top).rglob("*.py")
    ]
    found = {".".join(folder.relative_to(ROOT).parts) for folder in folders}
    assert set(listed) == {name.replace("integrations", "ctgpu.integrations") for name in found}
