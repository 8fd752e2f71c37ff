"""Delimited text: dialects, and the two parsers."""

import csv
import io
from pathlib import Path

import pytest
from bikes import NUMBERED, ROWS, assert_clean, n_and_v
from hypothesis import example, given
from hypothesis import strategies as st

from ctgpu.integrations._files import fields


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


@given(st.lists(st.lists(FIELDS, min_size=3, max_size=3), min_size=1, max_size=5), st.booleans())
def test_both_parsers_read_what_pythons_csv_module_writes(rows, quote_all):
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n", quoting=csv.QUOTE_ALL * quote_all).writerows(rows)
    block, expected = buffer.getvalue().encode(), [[field.strip() for field in row] for row in rows]
    for found in (
        fields.parse_records(block, ",").as_lists(),
        fields.parse_tidy(block, ",", 3).rows(),
    ):
        assert [[field.strip() for field in row] for row in found] == expected


@given(st.text(st.sampled_from('a,,"\n'), max_size=14), st.sampled_from(",\t"))
@example('a,"a\na,a"', "\t")
def test_the_fast_parser_takes_nothing_that_the_careful_one_reads_otherwise(text, delimiter):
    block = text.replace(",", delimiter).encode() + b"\n"
    careful, fast = fields.parse_records(block, delimiter), fields.parse_tidy(block, delimiter, 2)
    assert fast is None or (
        not careful.open_quote and list(map(list, fast.rows())) == careful.as_lists()
    )


@pytest.mark.parametrize("label", ["x^2", "xڀ"])
def test_a_block_that_looks_compressed(label, cli):
    Path("data.csv").write_text("a,b\n" + f"{label},l\n{label},r\ny,l\ny,r\n" * 10, "utf-8")
    assert n_and_v(cli("screen", "data.csv")) == (40, 0)
