"""A block with few rows is read as joined columns, with the outcome of reading each alone."""

import pytest

from ctgpu._support.messages import recording_warnings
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
            batches = source.parts[0].batches(names)
            return advice, [row for batch in batches for row in zip(*batch, strict=True)]
    except ValueError as error:
        return str(error)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("delimiter", ",\t|")
@pytest.mark.parametrize("names", [["a", "b", "c"], ["c", "a"], ["year", "b"], ["year"]])
def test_joined_columns_equal_separate_ones(tmp_path, tune, ending, delimiter, names):
    path = tmp_path / "data.csv"
    path.write_bytes((LINES + ending).replace(",", delimiter).encode())
    separate = outcome(path, names)
    tune(batch_rows=7)
    assert outcome(path, names) == separate
