"""Header rows as survey tools write them, and awkward names."""

import polars as pl
import pytest
from bikes import NUMBERED, ROWS, assert_clean
from support import save

import ctgpu

IMPORT_IDS = ['{"ImportId":"_recordId"}', '{"ImportId":"QID1"}', '{"ImportId":"QID2"}']


@pytest.mark.parametrize("name", ["data.csv", "data.xlsx"])
@pytest.mark.parametrize(
    ("header", "names"),
    [
        (
            [["ResponseId", "Q1", "Q2"], ["Response ID", "A bike?", "Which hand?"], IMPORT_IDS],
            ("Q1", "Q2"),
        ),
        ([["id", "Bike", "Hand"], ["", "Response", "Response"]], ("Bike", "Hand")),
        ([["id", "About you", ""], ["", "Bike", "Hand"]], ("About you: Bike", "About you: Hand")),
        (
            [["id", "OwnsBike", "MainHand"], ["", "Owns Bike", "Main Hand"]],
            ("OwnsBike", "MainHand"),
        ),
    ],
)
def test_clear_header_rows_are_skipped(name, header, names, cli):
    done = cli("screen", save(name, header + NUMBERED))
    assert_clean(done, names)
    assert f"took {len(header)} rows as the header" in done.stderr


def test_an_unusual_first_row_is_kept_until_a_flag_settles_it(cli):
    save("data.csv", [["bike", "hand"], ["sometimes", "both"], *ROWS])
    done, settled = cli("screen", "data.csv"), cli("screen", "data.csv", "--header-rows", 1)
    assert ",41," in done.stdout and "use --header-rows 2" in done.stderr
    assert settled.stdout == done.stdout and "header" not in settled.stderr
    assert_clean(cli("screen", "data.csv", "--header-rows", 2), ("bike", "hand"))


def test_a_frame_with_header_rows_on_top_gets_the_fix(frame):
    columns = dict(
        zip(
            "ab",
            map(list, zip(["A bike?", "Which hand?"], IMPORT_IDS[1:], *ROWS, strict=True)),
            strict=True,
        )
    )
    with pytest.warns(UserWarning, match=r"first 2 row.* df\.(iloc\[2:\]|slice\(2\))"):
        ctgpu.screen(frame(columns))


@pytest.mark.parametrize("name", ["*", "^c.*$"])
def test_names_that_polars_reads_as_patterns(name, cli):
    df = pl.DataFrame(ROWS, [name, "c"], orient="row")
    df.write_parquet("data.parquet")
    for path in ("data.parquet", save("data.csv", [df.columns, *ROWS])):
        assert_clean(cli("screen", path, "--na", "x", "--bins", 2), (name, "c"))
    for given_frame in (df, df.lazy(), df.to_dict()):
        assert ctgpu.screen(given_frame)["x", "n"].row(0) == (name, 40)
