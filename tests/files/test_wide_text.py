"""A wide text file is read as joined columns, with the outcome of reading each column alone."""

import numpy as np
import pytest

from ctgpu._support.messages import recording_warnings
from ctgpu.integrations._columns.stacks import encode_all
from ctgpu.integrations._files import delimited, fields
from ctgpu.integrations._files.inputs import open_files
from ctgpu.integrations._files.options import ReadOptions

LINES = "a,b,c\n" + "1, x ,NA\n,é,2.0\n0,X,\n" * 80
ENDINGS = [
    "",
    ",,\n",
    "\u00a0, ,\n",
    "\n1,y,3\n",
    "1,2\n",
    "1,2,3,4\n5,6\n",
    '1,"y,z",3\n',
    "x,y,z",
]


def outcome(path, names):
    files = {str(path): {"year": "2020"}}
    try:
        with recording_warnings(quietly=True) as advice, open_files(files, ReadOptions()) as source:
            return advice, [
                [[*column.labels, None][code] for code in column.codes]
                for batch in source.parts[0].batches(names)
                for column in encode_all(batch, [1000] * len(names), np.ones(len(batch[0]), bool))
            ]
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("delimiter", ",\t|")
@pytest.mark.parametrize("names", [["a", "b", "c"], ["c", "a"], ["year", "b"], ["year"]])
def test_joined_columns_equal_separate_ones(tmp_path, monkeypatch, ending, delimiter, names):
    path = tmp_path / "data.csv"
    path.write_bytes((LINES + ending).replace(",", delimiter).encode())
    monkeypatch.setattr(delimited, "_JOINED_FROM_WIDTH", 2)
    joined = outcome(path, names)
    monkeypatch.setattr(fields, "_is_unquoted", lambda *_: False)
    assert joined == outcome(path, names)
