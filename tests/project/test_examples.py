"""Every example runs, and says what it should."""

import os
import re
import sys

import make_survey
import nbformat
import polars as pl
import pytest
from nbclient import NotebookClient
from support import CTGPU, ROOT, SURVEY, assert_same, run

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "examples"


def output_of(*command, **options):
    done = run(*command, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_survey_file_is_what_its_script_makes():
    assert_same(make_survey.simulate(), pl.read_csv(SURVEY))


def test_the_polars_script():
    assert "area × commute, n = 600" in output_of(sys.executable, EXAMPLES / "polars_screen.py")


def test_the_example_of_control():
    said = output_of(sys.executable, EXAMPLES / "control_for_a_column.py")
    assert "associations survive" in said and "recroom fullbase" in said and "given price" in said


def test_the_sample_size_script():
    assert (
        len(re.findall(r"80%: [3-6]00", output_of(sys.executable, EXAMPLES / "sample_size.py")))
        == 2
    )


def test_the_batch_job(tmp_path):
    path = {"PATH": f"{CTGPU.parent}{os.pathsep}{os.environ['PATH']}"}
    output_of("bash", EXAMPLES / "batch_job.sh", SURVEY, tmp_path, env=os.environ | path)
    assert pl.read_parquet(tmp_path / "results.parquet")["significant"].sum() == 8
    assert (tmp_path / "heatmap.png").exists()


def test_the_papers_script(tmp_path):
    printed = output_of(
        sys.executable, EXAMPLES / "reproduce_papers.py", "--simulations", 100, cwd=tmp_path
    )
    assert re.search(r"one-sided +0.2429 +0.2429", printed) and "sparse, usp" in printed
    assert (tmp_path / "papers.png").exists()


def test_the_notebook(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    saved = nbformat.read(EXAMPLES / "attrition.ipynb", 4)
    assert all(cell.outputs for cell in saved.cells if cell.cell_type == "code")
    notebook = NotebookClient(saved, timeout=200).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert sum("image/png" in data for data in shown) == 2
    assert any("JobRole × Attrition" in data.get("text/html", "") for data in shown)
