"""Columns as people really have them."""

import datetime as dt
import enum
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import polars.selectors as cs
import pyarrow as pa
import pytest
from support import assert_same, rows, run_python

import ctgpu

CODES = [0, 1, None, 0, 1, 1, 0, None, 0, 0, 1, 0]
OTHER = list("uvuuvuuvuvvu")
DAY = dt.datetime(2020, 1, 1)


def spelled(zero, one, *gaps):
    gaps = iter(gaps * 2)
    return [next(gaps) if code is None else (zero, one)[code] for code in CODES]


def only_row(df, **options):
    (row,) = rows(ctgpu.screen(df, tests="chi2", **options))
    return row


PANDAS_COLUMNS = {
    "none": pd.Series(spelled("a", "b", None, np.nan), dtype=object),
    "na and nat": pd.Series(spelled("a", "b", pd.NA, pd.NaT), dtype=object),
    "string": pd.Series(spelled("", "None", None), dtype="string"),
    "category": pd.Series(pd.Categorical(spelled(0, 1, None), categories=[7, 1, 0])),
    "number and text": pd.Series(spelled(1, "1", None), dtype=object),
    "booleans": pd.Series(spelled(False, True, None), dtype=object),
    "nullable booleans": pd.Series(spelled(False, True, None), dtype="boolean"),
    "floats": pd.Series(spelled(0.0, 1.0, np.nan)),
    "half floats": pd.Series(spelled(0.0, 1.0, np.nan), dtype="float16"),
    "nullable integers": pd.Series(spelled(2**62, 2**62 + 1, None), dtype="Int64"),
    "arrow floats": pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(spelled(0.0, 1.0, None, np.nan)))
    ),
    "arrow dictionary": pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(spelled("a", "b", None)).dictionary_encode("encode"))
    ),
    "sparse": pd.Series(spelled(0.0, 1.0, np.nan), dtype="Sparse[float]"),
    "decimals": pd.Series(spelled(Decimal(0), Decimal(1), None, Decimal("NaN"))),
    "intervals": pd.cut(pd.Series(spelled(0.5, 1.5, np.nan)), [0, 1, 2, 3]),
    "tuples": pd.Series(spelled((0, 1), (1, 0), None)),
}
POLARS_COLUMNS = {
    "string": pl.Series(spelled("", "None", None)),
    "categorical": pl.Series(
        [*map(str, range(300)), *spelled("a", "b", None)], dtype=pl.Categorical
    )[300:],
    "enum": pl.Series(spelled("a", "b", None), dtype=pl.Enum(["unused", "b", "a"])),
    "booleans": pl.Series(spelled(False, True, None)),
    "floats": pl.Series(spelled(0.0, 1.0, None, np.nan), dtype=pl.Float32),
    "integers": pl.Series(spelled(0, -128, None), dtype=pl.Int8),
    "large integers": pl.Series(spelled(2**63, 2**63 + 1, None), dtype=pl.UInt64),
    "decimals": pl.Series(spelled(Decimal(0), Decimal(1), None)),
    "binary": pl.Series(spelled(b"a", b"b", None)),
    "objects": pl.Series(spelled(1, "1", None), dtype=pl.Object),
}
FRAMES = {
    f"pandas {name}": pd.DataFrame({"x": column, "y": OTHER})
    for name, column in PANDAS_COLUMNS.items()
}
FRAMES |= {
    f"polars {name}": pl.DataFrame({"x": column, "y": OTHER})
    for name, column in POLARS_COLUMNS.items()
}
FRAMES |= {
    "list": {"x": spelled(2**62, 2**62 + 1, None), "y": OTHER},
    "big-endian": {"x": np.array(spelled(0, 1, np.nan), ">f8"), "y": OTHER},
    "masked": {"x": np.ma.masked_equal(spelled(0, 1, 9), 9), "y": np.array(OTHER)},
}


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize(
    ("missing", "table"), [("drop", [[5, 1], [1, 3]]), ("level", [[5, 1], [1, 3], [1, 1]])]
)
def test_every_dtype_gives_the_same_table(name, missing, table):
    expected = ctgpu.independence_test(table)["chi2"]
    row = only_row(FRAMES[name], missing=missing)
    assert [row[key] for key in ("statistic", "pvalue", "n", "dof")] == [
        expected.statistic,
        expected.pvalue,
        expected.n,
        expected.dof,
    ]


@pytest.mark.parametrize(
    "values",
    [
        spelled(DAY, DAY + dt.timedelta(1), None),
        spelled(DAY.date(), dt.date.min, None),
        spelled(dt.timedelta(0), dt.timedelta(1), None),
        spelled(0.5, 1.5, None),
    ],
)
def test_times_and_measurements_are_used_only_if_named(frame, values):
    df = frame({"x": values, "y": OTHER})
    assert [row["used"] for row in rows(df.ctgpu.inspect_columns())] == [False, True]
    assert only_row(df, columns=["x", "y"]) == only_row({"x": CODES, "y": OTHER})


def test_a_level_that_empties_out_for_one_pair_does_not_count(frame):
    gappy = frame({"x": [*"aabbab", "c"], "y": [*"uuvvvu", None]})
    assert only_row(gappy) == only_row(frame({"x": [*"aabbab"], "y": [*"uuvvvu"]}))


def test_untestable_pairs_come_last_and_are_not_counted(frame):
    half = ["a", "b"] * 10
    df = frame(
        {
            "left": half + [None] * 20,
            "copy": half + [None] * 20,
            "right": [None] * 20 + half,
            "same": ["k"] * 40,
            "void": [None] * 40,
        }
    )
    first, *others = rows(ctgpu.screen(df, list(df.columns), tests="usp", adjust="bonferroni"))
    assert (first["x"], first["y"], first["cramers_v"], first["significant"]) == (
        "left",
        "copy",
        1,
        True,
    )
    assert first["pvalue_adjusted"] == first["pvalue"]
    assert len(others) == 9
    for row in others:
        assert (row["pvalue"], row["pvalue_adjusted"], row["significant"]) == (None, None, False)
        assert "one observed level" in row["note"] or "never observed together" in row["note"]


def test_one_warning_names_what_was_left_out_and_the_remedy(frame):
    n = 30_000
    df = frame(
        {
            "a": ["x", "y"] * (n // 2),
            "b": [0, 1, 2] * (n // 3),
            "tick": ["yes", None] * (n // 2),
            "same": [1] * n,
            "id": [f"id{i}" for i in range(n)],
            "year": 1990 + np.arange(n) // 7 % 30,
            "height": np.linspace(1, 2, n),
            "tags": [["p"], ["p", "q"]] * (n // 2),
        }
    )
    with pytest.warns(UserWarning) as caught:
        assert only_row(df)["n"] == n
    (warning,) = caught
    assert warning.filename == __file__
    for words in (
        "'tick' (one label",
        'missing="unticked"',
        "'same' (constant",
        "'id' (over 100",
        "max_levels=",
        "'year'",
        "'tags' (lists",
    ):
        assert words in str(warning.message)
    assert "height" not in str(warning.message)
    described = rows(ctgpu.inspect_columns(df, missing="level"))
    assert [row["levels"] for row in described] == [2, 3, 2, 1, None, 30, None, None]
    assert [row["column"] for row in described if row["used"]] == ["a", "b", "tick"]
    assert described[2]["n_missing"] == n // 2
    with pytest.raises(ValueError, match="column 'tags' cannot be tested: it has lists"):
        ctgpu.screen(df, ["a", "tags"])


def test_a_short_id_column_is_left_out_too(frame):
    (row,) = rows(ctgpu.inspect_columns(frame({"id": [f"id{i}" for i in range(50)]})))
    assert not row["used"] and "ID" in row["reason"]


@pytest.mark.parametrize("data", [{}, {"a": [], "b": []}, {"a": ["x", "y"], "b": [0.5, 1.5]}])
def test_too_few_usable_columns_are_refused(frame, data):
    with pytest.raises(ValueError, match="at least two usable columns"):
        ctgpu.screen(frame(data))


def test_a_named_pair_past_the_limit_on_cells_is_refused(frame):
    with pytest.raises(ValueError, match="'a' and 'b' make a table of 50,000 × 50,000 cells"):
        ctgpu.screen(frame({"a": range(50_000), "b": range(50_000)}), ["a", "b"])


def test_200_levels_in_small_integers_do_not_overflow(frame):
    codes = np.tile(np.arange(200, dtype=np.uint8), 3)
    df = frame({"a": codes, "b": (codes.astype(int) - 100).astype(np.int8)})
    row = only_row(df, columns=["a", "b"], n_resamples=19)
    assert (row["dof"], row["statistic"], row["pvalue"]) == (199**2, pytest.approx(600 * 199), 0.05)


def test_yates_correction_is_never_silent(frame):
    df = frame({"a": list("xxyy"), "b": list("uvuv"), "count": [45, 86, 46, 101]})
    found = ctgpu.screen(df, weights="count", tests=("chi2", "chi2_yates"), method="asymptotic")
    assert [round(row["pvalue"], 3) for row in rows(found)] == [0.587, 0.679]


@pytest.mark.parametrize(
    "names", [[0, 1, 2], [("a", 1), ("a", 2), ("b", 1)], ["index", "x", "count"], [1, "1", 2.5]]
)
def test_pandas_names_come_back_as_they_are(names):
    df = pd.DataFrame([list("aub"), list("bvb"), list("ava")] * 3, columns=pd.Index(names))
    before = df.copy()
    result = df.ctgpu.screen(target=names[0], tests="chi2")
    assert result["x"].tolist() == [names[0]] * 2
    assert set(result["y"]) == set(names[1:])
    assert df.ctgpu.test(names[1], names[2])["usp"].n == 9
    pd.testing.assert_frame_equal(df, before)


def test_polars_names_are_never_read_as_patterns():
    df = pl.DataFrame({"*": OTHER, "^.*$": CODES, "": OTHER})
    assert_same(ctgpu.screen(df.lazy()), ctgpu.screen(df.to_dict()))


def test_repeated_names_are_refused_by_name():
    df = pd.DataFrame([list("abcd"), list("efgh")], columns=["a", "q", "q", "b"])
    with pytest.raises(ValueError, match="2 columns are called 'q'"):
        df.ctgpu.screen()
    assert only_row(df, columns=["a", "b"])["n"] == 2
    with pytest.raises(ValueError, match="two columns would be called '1'"):
        ctgpu.screen({1: OTHER, "1": OTHER})


def test_a_name_may_be_nan():
    df = pd.DataFrame(zip(OTHER, OTHER, strict=True), columns=[1.0, np.nan])
    assert only_row(df)["n"] == len(OTHER)


def test_labels_that_print_alike_are_shown_apart():
    assert "'1'" in repr(FRAMES["pandas number and text"].ctgpu.test("x", "y"))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%d.%m.%Y"]
)
def test_many_timestamps_are_left_out_even_as_text(frame, form):
    days = [(DAY + dt.timedelta(i % 30)).strftime(form) for i in range(60)]
    described = rows(frame({"day": days, "wave": days[:3] * 20}).ctgpu.inspect_columns())
    assert [row["reason"][:5] for row in described] == ["dates", "categ"]


def test_periods_are_times():
    df = pd.DataFrame({"month": pd.period_range("2020", periods=3, freq="M").repeat(2)})
    assert df.ctgpu.inspect_columns()["reason"][0].startswith("dates")


@pytest.mark.parametrize("kind", ["category", object, ">i4", Decimal])
def test_weights_may_have_any_numeric_type(kind):
    counts = pd.Series([45, 86, 46, 101])
    counts = counts.map(Decimal) if kind is Decimal else counts.astype(kind)
    assert only_row({"a": list("xxyy"), "b": list("uvuv"), "w": counts}, weights="w")["n"] == 278


def test_selectors_see_the_same_types_in_both_libraries(frame):
    df = frame({"flag": [True, None], "small": np.int8([1, 2]), "big": [1, 2], "text": ["a", "b"]})
    for selector, name in (
        (cs.boolean(), "flag"),
        (cs.by_dtype(pl.Int8), "small"),
        (cs.string(), "text"),
    ):
        described = rows(df.ctgpu.inspect_columns(selector))
        assert [row["column"] for row in described if row["used"]] == [name]


def test_columns_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="'a' has 2, 'b' has 1"):
        ctgpu.screen({"a": [1, 2], "b": [1]})


def test_declared_order_decides_the_top_left_cell():
    answers = ["low"] * 5 + ["high"] * 5
    for x in (
        pd.Categorical(answers, ["low", "high"]),
        pl.Series(answers, dtype=pl.Enum(["low", "high"])),
    ):
        df = (pl if isinstance(x, pl.Series) else pd).DataFrame({"x": x, "y": [2] * 5 + [10] * 5})
        assert df.ctgpu.test("x", "y", alternative="greater")["usp"].pvalue == pytest.approx(
            1 / 252
        )


Colour = enum.Enum("Colour", "red blue")
LATER = DAY + dt.timedelta(1)
# Each column holds `CODES`. Its levels are listed in their order.
LEVELS_SHOWN = {
    "number and text": (PANDAS_COLUMNS["number and text"], ["1", "'1'"]),
    "tuples": (PANDAS_COLUMNS["tuples"], ["(0, 1)", "(1, 0)"]),
    "intervals": (PANDAS_COLUMNS["intervals"], ["(0, 1]", "(1, 2]"]),
    "unordered categories": (PANDAS_COLUMNS["category"], ["0", "1"]),
    "ordered categories": (PANDAS_COLUMNS["category"].cat.as_ordered(), ["1", "0"]),
    "many categories": (
        pd.Categorical(spelled(5, 300, None), range(400, 0, -1), ordered=True),
        ["300", "5"],
    ),
    "decimals": (spelled(Decimal("10"), Decimal("2.50"), None), ["2.50", "10"]),
    "huge integers": (pd.Series(spelled(10**30, 9, None), dtype=object), ["9", str(10**30)]),
    "unsigned": (
        pd.array(spelled(2**64 - 1, 2**64 - 3, None), "UInt64"),
        [str(2**64 - 3), str(2**64 - 1)],
    ),
    "least integers": (pd.array(spelled(-128, -120, None), "Int8"), ["-128", "-120"]),
    "negative zero": (spelled(-0.0, 1.0, np.nan), ["-0", "1"]),
    "members": (spelled(Colour.red, Colour.blue, None), ["Colour.blue", "Colour.red"]),
    "time zone": (
        pd.Series(spelled(DAY, LATER, None)).dt.tz_localize("Asia/Tokyo"),
        ["2020-01-01 00:00:00+09:00", "2020-01-02 00:00:00+09:00"],
    ),
    "periods": (
        pd.PeriodIndex(spelled("2020-03", "2019-12", None), freq="M"),
        ["2019-12", "2020-03"],
    ),
    "sparse with NA": (
        pd.arrays.SparseArray(np.array(spelled(3, 1, pd.NA)), fill_value=pd.NA),
        ["1", "3"],
    ),
}


@pytest.mark.parametrize("name", LEVELS_SHOWN)
@pytest.mark.parametrize("make", [pd.DataFrame, dict])
def test_labels_are_shown_as_pandas_holds_them(name, make):
    values, levels = LEVELS_SHOWN[name]
    df = make({"x": values, "y": OTHER, "n": [0] + [1] * 11})
    found = rows(ctgpu.compare(df, "y", columns=["x"], bins=None, weights="n").frame)
    assert [row["level"] for row in found if row["group"] == "u"] == [*levels, None]


def test_categories_are_labels_whatever_they_hold():
    numbers = pd.Series(np.arange(60) % 30 / 7)
    df = pd.DataFrame({"x": numbers.astype("category"), "y": numbers, "z": numbers.astype(object)})
    reasons = df.ctgpu.inspect_columns(bins=3)["reason"]
    assert reasons.tolist() == ["categorical", "binned", "binned"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda days: days.dt.to_period("D"),
        lambda days: days.dt.date,
        lambda days: days.astype("timestamp[s][pyarrow]"),
        lambda days: days.astype(str),
    ],
)
def test_dates_of_any_type_get_the_same_bins(convert):
    days = pd.Series(pd.date_range(DAY, periods=60))
    found, expected = (
        ctgpu.compare({"x": x, "y": OTHER * 5}, "y", bins={"x": 3}).frame["level"]
        for x in (convert(days), days)
    )
    assert found.equals(expected)


def test_weights_may_be_sparse_booleans():
    weights = pd.Series([True, False, True] * 4, dtype="Sparse[bool]")
    assert only_row({"a": OTHER, "b": OTHER, "w": weights}, weights="w")["n"] == 8


@pytest.mark.parametrize("weight", [Colour.red, "1", (1,), np.inf])
def test_a_bad_weight_is_quoted_as_it_is(weight):
    df = pd.DataFrame({"a": OTHER, "b": OTHER, "w": pd.Series([weight] * 12, dtype=object)})
    with pytest.raises(ValueError, match="must hold whole-number counts") as caught:
        df.ctgpu.screen(weights="w")
    assert f"got {weight!r}." in str(caught.value)


class Untouchable:
    def __hash__(self):
        raise ValueError("this column was read")


@pytest.mark.parametrize("make", [pd.DataFrame, dict])
def test_a_column_that_is_left_out_does_no_harm(make):
    df = make({"a": OTHER, "b": OTHER, "odd": [Untouchable()] * 12})
    assert only_row(df, exclude="odd")["n"] == 12


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_no_type_of_pandas_needs_the_threads_of_polars():
    done = run_python("""
import os, signal
import numpy as np, pandas as pd, polars as pl, ctgpu

pl.DataFrame({"a": ["x", "y"] * 10**5}).group_by("a").len()
if not os.fork():
    signal.alarm(60)
    for rows in (300, 200_000):
        codes = pd.Series(np.arange(rows) % 3).where(np.arange(rows) % 7 > 0)
        types = ["f8", "Int8", "Float32", "int16[pyarrow]", "category", "str", object, "Sparse"]
        df = pd.concat([codes.astype(one) for one in types * 2], axis=1, ignore_index=True)
        df = df.assign(spread=df[1].astype("Int64") * 99, flag=df[1] > 0, n=np.arange(rows) % 5)
        df["day"] = pd.to_datetime(codes, unit="D")
        print(len(ctgpu.screen(df, weights="n", tests="chi2", method="asymptotic")), flush=True)
    os._exit(0)
os.wait()
""")
    assert done.stdout.split() == ["153", "153"]
