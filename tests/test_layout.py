"""Imports run one way, and every folder is packaged."""

import re
import tomllib

from support import ROOT


def test_the_core_knows_nothing_of_the_dataframe_layer():
    sources = {path: path.read_text("utf-8") for path in (ROOT / "ctgpu").rglob("*.py")}
    importing = [
        path for path, text in sources.items() if re.search(r"(from|import) .*integrations", text)
    ]
    assert importing == [ROOT / "ctgpu" / "__init__.py"]


def test_samplers_and_statistics_know_nothing_of_the_engine():
    for folder in ("_samplers", "_statistics", "_tables"):
        for path in (ROOT / "ctgpu" / folder).glob("*.py"):
            assert not re.search(r"ctgpu\._(engine|schedule|analysis)", path.read_text("utf-8")), (
                path
            )


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [
        path.parent for top in ("ctgpu", "integrations") for path in (ROOT / top).rglob("*.py")
    ]
    found = {".".join(folder.relative_to(ROOT).parts) for folder in folders}
    assert set(listed) == {name.replace("integrations", "ctgpu.integrations") for name in found}
