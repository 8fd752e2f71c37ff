"""Delimited text: dialects, quotes, and rows that cross the end of a block."""

import csv
import io
from pathlib import Path

import pytest
from bikes import NUMBERED, ROWS, assert_clean, n_and_v, refusal
from hypothesis import given
from hypothesis import strategies as st

import ctgpu
from ctgpu._support.messages import recording_warnings
from ctgpu._support.tuning import tuned
from ctgpu.integrations._files.inputs import open_files
from ctgpu.integrations._files.options import ReadOptions


def lines(rows, form):
    return "".join(form.format(*row) + "\n" for row in rows)


@pytest.mark.parametrize(
    "text",
    [
        'bike;"hand\t"\n' + lines(ROWS, "{};{}"),
        "bike\thand\n" + lines(NUMBERED, "{}\t{}\t{}"),
        '"bike" "hand"\n' + lines(NUMBERED, '"{}" "{}, of course" "{}"'),
        "bike hand\n" + lines(ROWS, "{} {}"),
        "bike\thand\n" + lines(ROWS, '"{}" one\t{}'),
        "bike\thand\n" + lines(ROWS, "{}\t{}").replace("yes", '"yes').replace("no", 'no"'),
        "bike,hand\n"
        + lines(ROWS, "{},{}").replace("yes", '"a ""b"" , c"').replace("no", '"a ""b"", c"'),
    ],
)
def test_delimiters_quotes_and_row_names(text, cli):
    Path("data.txt").write_text(text)
    assert_clean(cli("screen", "data.txt"), ("bike", "hand"))


FIELDS = st.text(st.sampled_from('ab ,;"\né'), max_size=5)


def rows_of(folder, text, delimiter, batch_rows=None):
    """The rows of a file as they reach the counting, which no public function shows."""
    (path := folder / "data.txt").write_bytes(text.encode())
    options = ReadOptions(delimiter, "utf-8", header_rows=1, skip_rows=0, na=())
    with (
        tuned(batch_rows=batch_rows),
        recording_warnings(quietly=True),
        open_files({str(path): {}}, options) as source,
    ):
        batches = source.parts[0].batches(source.names)
        return [list(row) for batch in batches for row in zip(*batch, strict=True)]


@pytest.mark.slow
@given(
    st.lists(st.lists(FIELDS, min_size=3, max_size=3), min_size=1, max_size=5),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(",;§"),
    st.sampled_from([None, 1]),
    st.sampled_from([1, 30]),
)
def test_what_pythons_csv_module_writes_is_read(
    tmp_path_factory, rows, quoting, delimiter, batch_rows, repeats
):
    rows, buffer = [["1", "2", "3"], *rows * repeats], io.StringIO()
    csv.writer(buffer, delimiter=delimiter, quoting=quoting).writerows([["x", "y", "z"], *rows])
    stripped = [[field.strip() for field in row] for row in rows]
    found = rows_of(tmp_path_factory.getbasetemp(), buffer.getvalue(), delimiter, batch_rows)
    assert found == [row for row in stripped if any(row)]


@pytest.mark.slow
@pytest.mark.parametrize("batch_rows", [None, 1])
@pytest.mark.parametrize(
    ("delimiter", "text", "expected"),
    [
        (",", ' "a, b" , "c"', [["a, b", "c"]]),
        (",", '5",6 "x"', [['5"', '6 "x"']]),
        (",", "\ufeffa,b", [["\ufeffa", "b"]]),
        (",", "a long field with a \0,b", [["a long field with a ␀", "b"]]),
        (",", 'a\x1fb, "c"', [["a␟b", "c"]]),
        (" ", '  a   "b  c" ', [["a", "b  c"]]),
        ("§", '"a§b"§', [["a§b", ""]]),
        ("\t", '"a" b\t"c\td"', [['"a" b', "c\td"]]),
        ("\t", 'a\t"a\na\ta"', [["a", '"a'], ["a", 'a"']]),
        ("\t", 'a\t"b\nc"', [["a", "b\nc"]]),
    ],
)
def test_loosely_written_fields(tmp_path, delimiter, text, expected, batch_rows):
    above = f"x{delimiter}y\n" * 301
    assert rows_of(tmp_path, above + text, delimiter, batch_rows)[300:] == expected


@pytest.mark.parametrize("batch_rows", [None, 200])
@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ('1,"2\n3,4\n', "line 6002 has a quote"),
        ('1,"2"3\n', "line 6002 has a quote"),
        ('1,"2\n3,"4\n', "line 6002 has a quote"),
        ("\n \n1\n", "line 6004 has 1 field"),
        ('1, "2\n",3\n', "line 6003 has 3 field"),
    ],
)
def test_a_late_fault_is_refused_with_its_line(ending, cause, batch_rows, cli, tune):
    tune(batch_rows=batch_rows)
    Path("data.csv").write_text("a,b\n" + '"x\ny",2\n' * 3000 + ending)
    assert cause in refusal(cli("screen", "data.csv"))


@pytest.mark.parametrize("label", ["x^2", "xڀ"])
def test_a_block_that_looks_compressed(label, cli):
    Path("data.csv").write_text("a,b\n" + f"{label},l\n{label},r\ny,l\ny,r\n" * 10, "utf-8")
    assert n_and_v(cli("screen", "data.csv")) == (40, 0)


@pytest.mark.parametrize("rows_above", [1, 50])
@pytest.mark.parametrize(("row", "is_kept"), [('"\n",""', False), ('"\n","z"', True)])
def test_whether_a_row_is_empty_does_not_depend_on_its_place(tmp_path, rows_above, row, is_kept):
    text = "a,b\n" + "x,y\n" * rows_above + row + "\ny,x\n"
    (path := tmp_path / "data.csv").write_text(text)
    with recording_warnings(quietly=True):
        found = ctgpu.screen(path, missing="level", tests="chi2", method="asymptotic")
    assert found["n"][0] == rows_above + 1 + is_kept
