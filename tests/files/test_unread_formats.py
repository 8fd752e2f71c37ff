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
        (gzip.compress(b"a,b\n" + b"x" * 2_000_000), "has a line of over 100,000"),
        (b'a,b\n1,"' + b"x\n" * 2_000_000 + b'"\n', "field at line 2 has over"),
    ],
    ids=range(5),
)
def test_what_is_not_read_is_named(contents, cause, cli, monkeypatch):
    for module in ("decoding", "delimited"):
        monkeypatch.setattr(f"ctgpu.integrations._files.{module}.MAX_LINE_BYTES", 100_000)
    Path("data").write_bytes(contents)
    assert cause in refusal(cli("screen", "data"))


def test_json_that_nests_without_end_is_refused(cli):
    Path("data").write_text('{"a": ' + "[" * 10**6 + "]" * 10**6 + "}\n")
    assert "line 1 nests" in refusal(cli("screen", "data"))
