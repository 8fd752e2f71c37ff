"""What survey tools, statistics packages and table formats write."""

import csv
import decimal
import gzip
import io
import uuid
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlsxwriter
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats
from support import assert_same, save

import ctgpu
from ctgpu.integrations._files import fields, spss_stata_sas, workbooks

# Exactly independent.
ROWS = [[bike, hand] for bike in ("yes", "no") for hand in ("left", "right")] * 10
NUMBERED = [[str(number), *row] for number, row in enumerate(ROWS)]
IMPORT_IDS = ['{"ImportId":"_recordId"}', '{"ImportId":"QID1"}', '{"ImportId":"QID2"}']


def assert_clean(done, names):
    result = pl.read_csv(done.stdout.encode())
    assert result["x", "y", "n", "statistic", "pvalue"].row(-1) == (*names, 40, 0, 1), done.stderr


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


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels_are_levels_in_code_order_and_declared_codes_are_missing(
    write, cli, monkeypatch
):
    monkeypatch.setattr(spss_stata_sas, "batch_rows", lambda columns: 7)
    is_spss = write is pyreadstat.write_sav
    codes = [[1 + (bike == "no"), 1 + (hand == "right")] for bike, hand in ROWS]
    df = pd.DataFrame([*codes, *[[9, 9] if is_spss else ["a", "a"]] * 5], columns=["bike", "hand"])
    missing = {name: [9 if is_spss else "a"] for name in df}
    options = {"missing_ranges" if is_spss else "missing_user_values": missing}
    write(
        df,
        "data",
        variable_value_labels={"bike": {1: "yes", 2: "no"}, "hand": {2: "right"}},
        **options,
    )
    assert_clean(cli("screen", "data"), ("bike", "hand"))
    assert "1 right yes 10 10 no 10 10" in " ".join(
        cli("test", "data", "bike", "hand").stdout.split()
    )


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
@pytest.mark.parametrize("na", ["9", "refused"])
def test_labelled_levels_keep_their_order_without_case_or_a_missing_code(write, na, cli):
    df = pd.DataFrame({"a": [1, 2, 3, 4, 9] * 10, "b": [1, 2, 1, 1, 2] * 10})
    labels = {1: "Low", 2: "Mid", 3: "High", 4: "HIGH", 9: "Refused"}
    write(df, "data", variable_value_labels={"a": labels})
    done = cli("test", "data", "a", "b", "--na", na, "--fold-case")
    assert "low 10 0 mid 0 10 high 20 0" in " ".join(done.stdout.split())
    assert "refused" not in done.stdout
    assert "remove its value labels" in cli("screen", "data", "--weights", "a").stderr


@pytest.mark.parametrize("write", [pd.DataFrame.to_stata, pd.DataFrame.to_parquet])
def test_float32_values_equal_the_edges_and_codes_that_spell_them(write, cli):
    write(pd.DataFrame({"x": np.float32([0.6, 0.7, 99.9] * 4), "y": [0, 1] * 6}), "data.dta")
    done = cli("test", "data.dta", "x", "y", "--bins", "x=0.7,", "--na", "99.9")
    assert "< 0.7 2 2 ≥ 0.7 2 2" in " ".join(done.stdout.split())


@pytest.mark.parametrize("answers", [3, 30])
def test_a_missing_label_covers_all_its_codes_among_few_or_many_values(answers, cli):
    df = pd.DataFrame({"a": [*range(answers), 98, 99] * 2, "b": [0, 1] * (answers + 2)})
    pyreadstat.write_sav(df, "data", variable_value_labels={"a": {98: "Refused", 99: "Refused"}})
    done = cli("screen", "data", "--columns", "a", "--columns", "b", "--na", "Refused")
    assert set(pl.read_csv(io.StringIO(done.stdout))["n"]) == {2 * answers}


@pytest.mark.parametrize("answers", [3, 30])
def test_a_label_on_a_tagged_missing_code_of_stata(answers, cli):
    df = pd.DataFrame({"a": np.float32([*range(answers), np.nan] * 2), "b": [0, 1] * (answers + 1)})
    dot_a = 2147483622
    df.to_stata("data.dta", write_index=False, value_labels={"a": {1: "one", dot_a: "Refused"}})
    done = cli("screen", "data.dta", "--columns", "a", "--columns", "b", "--na", "Refused")
    assert set(pl.read_csv(io.StringIO(done.stdout))["n"]) == {2 * answers}


def test_a_sas_transport_file_with_blank_text(cli):
    pyreadstat.write_xport(
        pd.DataFrame([*ROWS, ["", "left"]], columns=["bike", "hand"]), "data.xpt"
    )
    assert_clean(cli("screen", "data.xpt"), ("bike", "hand"))


def test_the_first_visible_sheet_with_data_is_taken(cli):
    with xlsxwriter.Workbook("book.xlsx") as book:
        hidden, _, answers = map(book.add_worksheet, ("lists", "empty", "answers"))
        for place, row in enumerate([["bike", "hand"], *ROWS]):
            answers.write_row(place, 0, row)
            hidden.write_row(place, 0, [place, place])
        answers.activate()
        hidden.hide()
    assert_clean(cli("screen", "book.xlsx"), ("bike", "hand"))


def refusal(done):
    (line,) = done.stderr.splitlines()
    assert done.exit_code == 1
    return line


def test_workbooks_that_would_not_fit_are_refused(cli, monkeypatch):
    with xlsxwriter.Workbook("far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "a")
        sheet.write("XFD1048576", "b")
    assert "cell XFD1048576" in refusal(cli("screen", "far.xlsx"))
    monkeypatch.setattr(workbooks, "_MOST_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(save("big.xlsx", ROWS), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", " " * 10**6)
    assert "the limit for a workbook" in refusal(cli("screen", "big.xlsx"))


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


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "pl.scan_delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/x", "Hudi"),
    ],
)
def test_tables_that_keep_dead_files_are_refused(log, name, cli):
    for path in map(Path, (f"lake/t/{log}", "lake/t/data/0.parquet", "lake/t/data/1.parquet")):
        path.parent.mkdir(parents=True, exist_ok=True)
        pl.DataFrame(ROWS, orient="row").write_parquet(path)
    for given_path in ("lake", "lake/t", "lake/t/data", "lake/t/*/*.parquet"):
        assert name in cli("screen", given_path).stderr


def test_multi_select_answers(frame, cli):
    tools = ["A", "B; C", "A;C", "B", "", None] * 10
    df = frame({"group": ["one", "two"] * 30, "tools": tools})
    with pytest.warns(UserWarning, match='split={"tools": ";"}'):
        ctgpu.screen(df)
    result = ctgpu.screen(df, split={"tools": ";"}, tests="fisher")
    assert list(result["y"]) == ["tools: A", "tools: B", "tools: C"] and set(result["n"]) == {40}
    assert result["pvalue"][0] == pytest.approx(stats.fisher_exact([[20, 0], [0, 20]]).pvalue)
    assert_same(ctgpu.screen(df, ["group", "tools"], split={"tools": ";"}, tests="fisher"), result)
    save("data.csv", [["group", "tools"], *zip(df["group"], tools, strict=True)])
    assert "--split tools ';'" in cli("screen", "data.csv").stderr
    done = cli("screen", "data.csv", "--split", "tools", ";", "--tests", "fisher")
    assert_same(pl.read_csv(done.stdout.encode()), result)


def test_counts_and_question_marks_get_a_hint(cli):
    save(
        "counts.csv",
        [
            ["smoker", "ill", "Freq"],
            *([*row, n] for row, n in zip(ROWS, (90, 10, 12, 88), strict=False)),
        ],
    )
    assert "use --weights Freq" in cli("screen", "counts.csv").stderr
    assert "frequency" not in cli("screen", "counts.csv", "--weights", "Freq").stderr
    save("table.csv", [["", "ill", "well"], ["smoker", 90, 10], ["other", 12, 88]])
    assert "independence_test" in cli("screen", "table.csv").stderr
    save("gaps.csv", [["bike", "hand"], *ROWS, ["?", "left"]])
    assert "'?' counts as an answer in 'bike'" in cli("screen", "gaps.csv").stderr


@pytest.mark.parametrize("name", ["*", "^c.*$"])
def test_names_that_polars_reads_as_patterns(name, cli):
    df = pl.DataFrame(ROWS, [name, "c"], orient="row")
    df.write_parquet("data.parquet")
    for path in ("data.parquet", save("data.csv", [df.columns, *ROWS])):
        assert_clean(cli("screen", path, "--na", "x", "--bins", 2), (name, "c"))
    for given_frame in (df, df.lazy(), df.to_dict()):
        assert ctgpu.screen(given_frame)["x", "n"].row(0) == (name, 40)


@pytest.mark.parametrize(
    "values",
    [
        pa.array([decimal.Decimal(1), decimal.Decimal(2)] * 20, pa.decimal256(50, 0)),
        pa.array([decimal.Decimal(1), decimal.Decimal(2)] * 20, pa.decimal32(5, 0)),
        pa.array([uuid.UUID(int=1).bytes, uuid.UUID(int=2).bytes] * 20, pa.uuid()),
        pa.RunEndEncodedArray.from_arrays(np.arange(1, 41), ["a", "b"] * 20),
    ],
    ids=lambda values: str(values.type),
)
def test_rare_arrow_types_are_labels(values):
    table = pa.table({"x": values, "y": ["u", "v"] * 20})
    for df in (
        table,
        pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(values), "y": ["u", "v"] * 20}),
    ):
        assert ctgpu.screen(df, tests="chi2")["statistic"][0] == 40
