"""Files that are not read are refused with the reason."""

import gzip
from pathlib import Path

import pytest
from bikes import refusal


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"% iris\n@RELATION iris\n@attribute a {x,y}\n", "an ARFF file"),
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "readRDS"),
        (b"$FL2" + bytes(100), "not a readable sav"),
    ],
    ids=range(3),
)
def test_what_is_not_read_is_named(contents, cause, cli):
    Path("data").write_bytes(contents)
    assert cause in refusal(cli("screen", "data"))


@pytest.mark.parametrize(
    ("start", "repeated", "cause"),
    [
        (b"a,b\n", b"xx", "has a line of over 67,108,864"),
        (b'a,b\n1,"', b"x\n", "field at line 2 has over"),
    ],
)
@pytest.mark.slow
def test_a_line_or_field_without_end_is_refused(start, repeated, cause, cli):
    Path("data").write_bytes(gzip.compress(start + repeated * 35_000_000 + b'"\n', 1))
    assert cause in refusal(cli("screen", "data"))


def test_json_that_nests_without_end_is_refused(cli):
    Path("data").write_text('{"a": ' + "[" * 10**6 + "]" * 10**6 + "}\n")
    assert "line 1 nests" in refusal(cli("screen", "data"))
