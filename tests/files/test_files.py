"""Files as people really save them."""

import csv
import gzip
import io
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter
from support import assert_same

import ctgpu

HEADER = ["région", "answer", "code", "height"]
ROWS = [
    [
        ["Nord", "Côte d'Azur", "Süd"][i % 3],
        ["None", "?", "yes, often", None][i * i % 7 % 4],
        ["01", "1"][i % 5 < 2],
        f"1.{i + 11}",
    ]
    for i in range(40)
] + [["Nord", None, "x", "1.5"]]
FRAME = pl.DataFrame(ROWS, HEADER, orient="row")
QUICK = ("--tests", "chi2", "--method", "asymptotic")


def expected(frame=FRAME, **options):
    return ctgpu.screen(
        frame.drop("height"), tests="chi2", method="asymptotic", **options
    ).write_csv()


def text(rows=(HEADER, *ROWS), **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return buffer.getvalue()


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(buffer):
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet("answers")
        for place, row in enumerate([["Our survey"], [], HEADER, *ROWS[:5], [], *ROWS[5:]]):
            sheet.write_row(place, 0, row)
        book.add_worksheet("notes").write_column(0, 0, ["note", "none"])


PLAIN = text()
DECIMAL_COMMAS = [HEADER, *([*row[:3], row[3].replace(".", ",")] for row in ROWS)]
# Contents, and what standard error must then say.
VARIANTS = {
    "plain": (PLAIN.encode(), ""),
    "byte-order mark": (PLAIN.encode("utf-8-sig"), ""),
    "utf-16": (PLAIN.encode("utf-16"), "utf-16"),
    "utf-16 without a mark": (PLAIN.encode("utf-16-be"), "utf-16-be"),
    "code page": (PLAIN.encode("cp1252"), "cp1252"),
    "semicolons and decimal commas": (text(DECIMAL_COMMAS, delimiter=";").encode(), "semicolons"),
    "sep line": (("sep=;\n" + text(delimiter=";")).encode(), "semicolons"),
    "tabs": (text(delimiter="\t").encode(), "tabs"),
    "crlf": (text(lineterminator="\r\n").encode(), ""),
    "cr": (text(lineterminator="\r").encode(), ""),
    "no last line end": (PLAIN.rstrip().encode(), ""),
    "blank lines": (("\n" + PLAIN.replace("\n", "\n \n")).encode(), ""),
    "empty rows": ((PLAIN + ",,,\n,,,\n").encode(), "passed over 2 row(s)"),
    "title": (("Our survey, spring\n\n" + PLAIN).encode(), "title"),
    "title as wide as the table": (("Towns, answers, codes, sizes\n\n" + PLAIN).encode(), "title"),
    "padded title": (("Our survey,,,\n" + PLAIN).encode(), "title"),
    "spaces": (text([[f" {v or ''}  " for v in row] for row in (HEADER, *ROWS)]).encode(), ""),
    "spaces around quotes": (text(quoting=csv.QUOTE_ALL).replace('","', '" , "').encode(), ""),
    "words for missing": (
        text(
            [
                HEADER,
                *(
                    [v or ["NA", "N/A", "NaN", "null"][i % 4] for v in row]
                    for i, row in enumerate(ROWS)
                ),
            ]
        ).encode(),
        "",
    ),
    "line break in a value": (PLAIN.replace("yes, ", "yes,\n").encode(), ""),
    "gzip": (gzip.compress(PLAIN.encode()), ""),
    "json lines": (FRAME.write_ndjson().encode(), ""),
    "json lines with NaN": (FRAME.write_ndjson().replace("null", "NaN").encode(), ""),
    "excel": (saved(workbook), "first of 2 sheets"),
    "parquet": (saved(FRAME.cast({"height": pl.Float64}).write_parquet), ""),
    "arrow": (saved(FRAME.cast({"height": pl.Float64}).write_ipc), ""),
    "arrow stream": (saved(FRAME.cast({"height": pl.Float64}).write_ipc_stream), ""),
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.slow
def test_every_variant_gives_the_clean_result(name, cli, tune):
    contents, remark = VARIANTS[name]
    Path("data").write_bytes(contents)
    done = cli("screen", "data", *QUICK, "--missing", "level")
    assert done.stdout == expected(missing="level")
    assert remark in done.stderr
    assert "looks like" not in done.stderr and "stray" not in done.stderr
    tune(batch_rows=3)
    assert cli("screen", "-", *QUICK, stdin=contents).stdout == expected()


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("cp1251", "город ответ Москва Казань конечно никогда"),
        ("cp932", "都市の名前 質問への回答 東京都 大阪府 そう思います いいえ"),
    ],
)
def test_other_code_pages_keep_their_names(page, words, cli):
    x, y, *labels = words.split()
    Path("data.csv").write_bytes(text([[x, y], *[labels[::2], labels[1::2]] * 9]).encode(page))
    assert f"\n{x},{y},chi2" in cli("screen", "data.csv", *QUICK).stdout


def test_flags_override_guesses(cli):
    Path("data.csv").write_bytes(("a:b:c:d\n" + text(delimiter=":")).encode("mac_roman"))
    done = cli(
        "screen",
        "data.csv",
        *QUICK,
        "--delimiter",
        ":",
        "--encoding",
        "mac_roman",
        "--skip-rows",
        1,
    )
    assert done.stdout == expected()
    assert "guessed" not in done.stderr
    Path("book.xlsx").write_bytes(saved(workbook))
    assert "\nnote,1,0" in cli("columns", "book.xlsx", "--sheet", "notes").stdout


def test_a_file_without_a_header(cli):
    Path("data.csv").write_text(text(ROWS), "utf-8")
    assert "use --no-header" in cli("screen", "data.csv", *QUICK).stderr
    names = {name: f"column_{place + 1}" for place, name in enumerate(HEADER[:3])}
    assert cli("screen", "data.csv", *QUICK, "--no-header").stdout == expected(FRAME.rename(names))


def described(done):
    return {row["column"]: row for row in pl.read_csv(done.stdout.encode()).rows(named=True)}


def test_na_replaces_the_list(cli):
    Path("data.csv").write_text("a,b\n?,NA\nx,\ny,z\n")
    found = described(cli("columns", "data.csv", "--na", "?"))
    assert [(row["levels"], row["n_missing"]) for row in found.values()] == [(2, 1), (3, 0)]
    assert "empty text is a level in 'b'" in cli("screen", "data.csv", "--na", "?").stderr


def test_typed_files_keep_their_text_unless_asked(cli):
    pl.DataFrame({"country": ["NA", "DE", " DE"], "code": [1, 2, -99]}).write_parquet(
        "data.parquet"
    )
    assert described(cli("columns", "data.parquet"))["country"]["levels"] == 3
    found = described(cli("columns", "data.parquet", "--na", "NA", "--na", "-99"))
    assert [row["n_missing"] for row in found.values()] == [1, 1]


def test_case_variants_stay_apart_with_a_warning_unless_folded(cli):
    Path("data.csv").write_text(PLAIN.replace("Nord", "NORD", 4), "utf-8")
    apart = cli("screen", "data.csv", *QUICK)
    assert "'NORD' / 'Nord' in 'région'" in apart.stderr
    assert apart.stdout != expected()
    assert cli("screen", "data.csv", *QUICK, "--fold-case").stdout == expected()


def test_columns_says_why(cli):
    lines = [
        f'{i},{i % 3}.0,"1,{i:03}.5",{i % 25:02},{"x" if i % 2 else ""},q,{i % 2}'
        for i in range(50)
    ]
    Path("data.csv").write_text("\n".join(["id,score,income,area,tick,,score", *lines]))
    done = cli("columns", "data.csv")
    assert {
        name: row["reason"].split()[0] for name, row in described(done).items() if not row["used"]
    } == {"id": "whole", "income": "measurements;", "tick": "one", "column_6": "constant"}
    assert [name for name, row in described(done).items() if row["used"]] == [
        "score",
        "area",
        "score (2)",
    ]
    assert "--missing unticked" in done.stdout and "repeated names" in done.stderr


def test_weights_are_read_from_text(cli):
    counted = FRAME.group_by(HEADER[:3]).len()
    counted.write_csv("data.csv")
    assert cli("screen", "data.csv", *QUICK, "--weights", "len").stdout == expected()
    Path("data.csv").write_text("a,b,w\nx,u,1e+05\ny,v,3.000000\n")
    assert ",100003," in cli("screen", "data.csv", *QUICK, "--weights", "w").stdout
    Path("data.csv").write_text("a;b;w\nx;u;1.000\ny;v;2\n")
    assert "got '1.000'" in cli("screen", "data.csv", "--weights", "w").stderr


def test_a_second_header_and_lookalike_labels_are_pointed_out(cli):
    Path("data.csv").write_text("about,the,town,you\n" + PLAIN, "utf-8")
    assert "looks like a second header" in cli("columns", "data.csv").stderr
    Path("data.csv").write_text(PLAIN.replace("Nord", "Nord.", 1), "utf-8")
    assert "'Nord' / 'Nord.' in 'région'" in cli("screen", "data.csv", *QUICK).stderr


def test_a_repeated_header_is_pointed_out(cli):
    Path("data.csv").write_text(PLAIN * 2, "utf-8")
    assert "repeats the header" in cli("columns", "data.csv").stderr


def test_a_title_with_a_comma_is_no_header_of_two_columns(cli):
    Path("data.csv").write_text("Survey, spring\n\na,b\n" + "x,u\ny,v\n" * 5)
    assert "\na,b,chi2,10.0," in cli("screen", "data.csv", *QUICK).stdout


def test_rows_between_stray_quotes_are_pointed_out(cli):
    Path("data.csv").write_text('a,b,c\nx,"u,1\ny,v,2\nx,u",1\ny,v,2\n')
    assert "ends at line 4 seems to hold whole rows" in cli("columns", "data.csv").stderr


def test_other_spellings_of_codes_and_gaps_are_merged_or_pointed_out(cli):
    Path("data.csv").write_text("a,b\n1,x\n1.0,Refused\n99.0,REFUSED\n2,NULL\n99,x\n")
    said = cli("screen", "data.csv", *QUICK).stderr
    assert "'1.0'" not in said and "'NULL' counts as an answer in 'b'" in said
    found = described(cli("columns", "data.csv", "--na", "99", "--na", "Refused", "--fold-case"))
    assert [row["n_missing"] for row in found.values()] == [2, 2]


def test_a_stray_word_does_not_make_measurements_a_category(cli):
    Path("data.csv").write_text("a,b\n" + "".join(f"x,{i % 30}.5\n" for i in range(60)) + "y,?\n")
    found = described(cli("columns", "data.csv"))["b"]
    assert not found["used"] and "besides '?'" in found["reason"]


def test_json_values_are_labels_whatever_their_types(cli, tune):
    tune(batch_rows=2)
    Path("0.jsonl").write_text(
        '{"a": 1, "b": "x"}\n{"a": true, "b": "y"}\n{"a": 1.0, "b": ["x"], "late": 2}\n'
    )
    Path("1.jsonl").write_text('{"a": "other", "b": "x", "late": null}\n')
    a, b, late = described(cli("columns", "?.jsonl")).values()
    assert (a["levels"], b["reason"][:5], late["n_missing"]) == (3, "lists", 3)


def test_a_saved_pandas_index_is_not_screened(cli):
    df = FRAME.drop("height").to_pandas()
    df.set_axis([i % 3 for i in range(len(df))]).to_parquet("data.parquet")
    assert "__index_level_0__" in pl.read_parquet_schema("data.parquet")
    assert cli("screen", "data.parquet", *QUICK).stdout == expected()


BAD_FILES = {
    "short row": (b"a,b,c\n1,2,3\n\n1,2\n1,2,3\n", "line 4 has 2 field"),
    "long row": (b'a,b\n"x\ny",2\n1,2\n1,2,3\n', "line 5 has 3 field"),
    "late ragged row": (b"a,b\n" + b"1,2\n" * 5000 + b"1\n", "line 5002 has 1 field"),
    "short header": (b"a,b\n1,2,3\n1,5,6\n", "line 2 has 3 field"),
    "open quote": (b'a,b\n1,"2\n3,4\n', "line 2 has a quote"),
    "stray quotes": (b'a,b\n1,"2\n3,"4\n', "line 2 has a quote"),
    "empty": (b"", "is empty"),
    "a mark alone": (b"\xef\xbb\xbf", "is empty"),
    "blank": (b"\n \n", "is empty"),
    "header only": (b"a,b\n", "no rows"),
    "two encodings": (
        ("a,b\n" + "Süd,1\n" * 9000).encode() + "Süd,2\n".encode("cp1252"),
        "cannot be decoded",
    ),
    "binary": (bytes(range(256)) * 2, "is not text"),
    "cut gzip": (gzip.compress(PLAIN.encode())[:-20], "cut short"),
    "cut parquet": (VARIANTS["parquet"][0][:-20], "damaged"),
    "gzipped parquet": (gzip.compress(VARIANTS["parquet"][0]), "unpack it"),
    "cut arrow": (VARIANTS["arrow"][0][:-20], "damaged"),
    "cut excel": (VARIANTS["excel"][0][:-200], "not a readable Excel"),
    "bad json": (b'{"a": 1}\n{"a": \n', "line 2 is not a JSON object"),
    "json array": (b'[{"a": 1}]', "one whole object per line"),
    "absent": (None, "no such file"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_a_bad_file_gives_one_line(name, cli):
    contents, cause = BAD_FILES[name]
    if contents is not None:
        Path("bad.data").write_bytes(contents)
    done = cli("screen", "bad.data")
    (line,) = done.stderr.splitlines()
    assert (done.exit_code, done.stdout) == (1, "")
    assert line.startswith("ctgpu: error: bad.data: ") and cause in line


def test_several_files_are_one_table(cli):
    Path("parts").mkdir()
    # Sorted, so that some levels occur in one file alone.
    ordered = FRAME.drop("height").sort("région")
    for number, part in enumerate([*ordered.iter_slices(15), ordered.clear()]):
        part = part.select(reversed(part.columns)) if number else part
        part.write_parquet(f"parts/{number}.parquet")
        part.write_csv(f"part{number}.csv")
    for inputs in (
        ["parts"],
        ["parts/*.parquet"],
        ["part?.csv"],
        ["part0.csv", "parts/[12].parquet"],
    ):
        assert cli("screen", *inputs, *QUICK).stdout == expected()


def test_a_folder_loses_no_file_in_silence(cli):
    for folder in ("parts", "elsewhere"):
        Path(folder).mkdir()
    Path("parts/linked").symlink_to("../elsewhere")
    names = ("parts/000000_0", "parts/1.parq", "elsewhere/2.parquet")
    for name, part in zip(names, FRAME.drop("height").iter_slices(15), strict=True):
        part.write_parquet(name)
    for name in ("_SUCCESS", "more.csv"):
        Path("parts", name).touch()
    done = cli("screen", "parts", *QUICK)
    assert done.stdout == expected()
    assert "not Parquet: 'more.csv'\n" in done.stderr
    Path("parts/loop").symlink_to(".")
    assert "given twice" in cli("screen", "parts").stderr


def test_partition_folders_are_columns(cli):
    for (code,), part in FRAME.group_by("code"):
        Path(f"parts/code={code}").mkdir(parents=True)
        part.drop("code", "height").write_parquet(f"parts/code={code}/0.parquet")
    assert_same(
        pl.read_csv(cli("screen", "parts", *QUICK).stdout.encode()),
        pl.read_csv(expected().encode()),
    )


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"a": ["1", "2"], "b": [1, 2]}, "holds numbers in one file"),
        ({"a": [1], "c": [1]}, "only one of them has 'b', 'c'"),
    ],
)
def test_files_that_do_not_match_are_refused(other, cause, cli):
    pl.DataFrame({"a": [1, 2], "b": [1, 2]}).write_parquet("0.parquet")
    pl.DataFrame(other).write_parquet("1.parquet")
    assert cause in cli("screen", "*.parquet").stderr
    assert "given twice" in cli("screen", "0.parquet", "./0.parquet").stderr
