"""Files of SPSS, Stata and SAS."""

import datetime
import io
import struct
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from bikes import FRAME, ROWS, assert_clean, n_and_v
from support import piped


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels_are_levels_in_code_order_and_declared_codes_are_missing(write, cli, tune):
    tune(batch_rows=7)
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


def test_the_weight_that_spss_declares_is_named(cli):
    df = FRAME.assign(text="twenty letters of it", times_it_was_seen=3.0)
    pyreadstat.write_sav(df, "data.sav", column_labels={"bike": "Owns one?"})
    data = bytearray(Path("data.sav").read_bytes())
    # The text takes three records.
    struct.pack_into("<i", data, 76, 6)
    Path("data.sav").write_bytes(data)
    assert "use --weights times_it_was_seen" in cli("screen", "data.sav").stderr
    assert "declares" not in cli("screen", "data.sav", "--weights", "times_it_was_seen").stderr


@pytest.mark.parametrize(
    ("write", "form", "hour"),
    [
        (pyreadstat.write_sav, "DTIME11", 3600),
        (pyreadstat.write_dta, "%tcHH:MM:SS", 3_600_000),
        (pyreadstat.write_xport, "TIME8", 3600),
    ],
)
def test_durations_do_not_wrap(write, form, hour, cli):
    df = pd.DataFrame({"ward": np.arange(48.0) // 24, "stay": (np.arange(48) + 0.5) * hour})
    write(df, "data", variable_format={"stay": form})
    assert n_and_v(cli("screen", "data", "--bins", 2)) == (48, 1)


def test_a_date_with_a_value_label(cli):
    start = (datetime.date(2020, 1, 1) - datetime.date(1582, 10, 14)).total_seconds()
    df = FRAME.assign(day=[0.0] * 4 + list(start + 86400 * np.arange(36)))
    formats, labels = {"day": "DATE11"}, {"day": {0: "not asked"}}
    pyreadstat.write_sav(df, "data", variable_format=formats, variable_value_labels=labels)
    done = cli("screen", "data")
    assert n_and_v(done) == (40, 0) and "left out 'day'" in done.stderr
    binned = cli("screen", "data", "--bins", 2, "--na", "not asked", "--target", "day")
    assert set(piped(binned)["n"]) == {36}


def test_measurements_in_a_labelled_file_get_a_warning(cli):
    pyreadstat.write_sav(FRAME.assign(hours=np.arange(40) / 3), "data")
    assert "left out 'hours' (measurements" in cli("screen", "data").stderr


def test_a_transport_file_with_too_much_or_too_little_is_refused(cli):
    pyreadstat.write_xport(FRAME.assign(code=1.0, note="abc"), "data.xpt")
    whole = Path("data.xpt").read_bytes()
    for contents, cause in (
        (whole + whole[240:], "more than one data set"),
        (whole[:-100], "cut short"),
        (whole[:-160], "cut short"),
    ):
        Path("data.xpt").write_bytes(contents)
        assert cause in cli("screen", "data.xpt").stderr


def test_a_sas_format_with_a_width_and_a_label_for_missing(cli, monkeypatch):
    """No library writes catalogues."""
    df = pd.DataFrame({"a": [3.0, 1, 2] * 8, "b": [0.0, 1] * 12})
    pyreadstat.write_xport(df, "data.xpt", variable_format={"a": "LEVEL8."})
    Path("formats.sas7bcat").touch()
    catalogue = SimpleNamespace(
        value_labels={"LEVEL": {3.0: "high", np.nan: "?", 1.0: "low", 2.0: "mid"}}
    )
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda _: (None, catalogue))
    assert "low 4 4 mid 4 4 high 4 4" in " ".join(cli("test", "data.xpt", "a", "b").stdout.split())


@pytest.mark.parametrize("encoding", ["latin-1", "latin1", "L1", "windows-1252", "mac_roman"])
def test_a_stray_byte_names_the_flag_which_takes_any_spelling(encoding, cli):
    pyreadstat.write_sav(FRAME, "data")
    Path("data").write_bytes(Path("data").read_bytes().replace(b"left", b"l\xe9ft"))
    assert "--encoding" in cli("screen", "data").stderr
    assert n_and_v(cli("screen", "data", "--encoding", encoding)) == (40, 0)
