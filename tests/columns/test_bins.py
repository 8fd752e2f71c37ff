"""Measurements, dates and times as quantile bins."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_at_most_level, assert_same

import ctgpu
from ctgpu.integrations._columns.quantiles import Histogram, cut_around_heavy

RNG = np.random.default_rng(0)
PRICE = RNG.lognormal(8, 1, 400).round(2)
MIXED = {
    "price": PRICE,
    "age": RNG.integers(18, 90, 400),
    "day": np.datetime64("2020-01-01", "us") + PRICE.astype("m8[D]"),
    "dear": np.where(np.median(PRICE) < PRICE, "yes", "no"),
    "rooms": RNG.integers(1, 9, 400),
}
ASYMPTOTIC = {"tests": "chi2", "method": "asymptotic"}


def sizes(values, bins, **options):
    df = pd.DataFrame({"x": values, "y": np.arange(len(values)) % 2})
    return df.ctgpu.test("x", "y", bins=bins, **ASYMPTOTIC, **options).table.sum(axis=1).to_dict()


def test_bins_bring_in_what_was_left_out_and_leave_the_rest(frame):
    described = frame(MIXED).ctgpu.inspect_columns(bins=4)
    assert list(described["levels"]) == [4, 4, 4, 2, 8] and all(described["used"])
    assert frame(MIXED).ctgpu.inspect_columns(bins="auto")["levels"][0] == round(400**0.25)
    assert all("bins=" in reason for reason in frame(MIXED).ctgpu.inspect_columns()["reason"][:3])
    expected = pd.crosstab(pd.qcut(PRICE, 4), MIXED["rooms"])
    assert np.array_equal(
        frame(MIXED).ctgpu.test("price", "rooms", bins=4, **ASYMPTOTIC).table, expected
    )


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [1, 100])
def test_any_order_batch_library_or_file_gives_one_result(repeats, cli, tune):
    """With 100 repeats, there are more prices than a histogram has buckets."""
    columns = {name: np.tile(values, repeats) for name, values in MIXED.items()}
    columns["price"] += np.arange(400 * repeats) // 400 / 1024
    df, options = pl.DataFrame(columns), {"bins": 5, **ASYMPTOTIC}
    expected = ctgpu.screen(pd.DataFrame(columns), **options)
    tune(batch_rows=37 * repeats)
    assert_same(df.lazy().sort("age").ctgpu.screen(**options), expected)
    df.write_csv("point.csv")
    df.write_csv("comma.csv", separator=";", decimal_comma=True, datetime_format="%d.%m.%Y")
    for name in ("point.csv", "comma.csv"):
        done = cli("screen", name, "--bins", 5, "--tests", "chi2", "--method", "asymptotic")
        assert_same(pl.read_csv(done.stdout.encode()), expected)


@given(
    st.lists(st.floats(allow_nan=False) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=60),
    st.integers(0, 60),
)
def test_a_histogram_is_the_same_however_it_is_put_together(values, cut):
    many = np.random.default_rng(0).normal(size=40_000)
    values, cut = np.concatenate([many[:9000], values, many[9000:]]) + 0.0, 9000 + cut
    whole = Histogram.of(values, None)
    merged = Histogram.of(values[cut:], None).merged(Histogram.of(values[:cut], None))
    assert len(whole.counts) <= 2**15 and whole.counts.sum() == len(values)
    for field in ("lows", "highs", "counts"):
        assert np.array_equal(getattr(whole, field), getattr(merged, field))


@pytest.mark.parametrize(
    ("values", "bins", "expected"),
    [
        (
            [0.0] * 94 + [0.5, 1.5, 2.5, 3.5, 4.5, 5.5],
            3,
            {"0": 94, "0.5 to 2.5": 3, "3.5 to 5.5": 3},
        ),
        ([-0.5] * 2 + [0.0] * 90 + [0.5] * 2, 4, {"-0.5": 2, "0": 90, "0.5": 2}),
        ([-np.inf, 1.5, 2.5, np.inf, np.nan], 2, {"-inf to 1.5": 2, "2.5 to inf": 2}),
        ([10, 18, 64, 65, 90], {"x": [18, 65]}, {"< 18": 1, "18 to < 65": 2, "≥ 65": 2}),
        ([0, 1, 5, 10], {"x": [0, 5, 10]}, {"0 to < 5": 2, "5 to 10": 2}),
        (
            pd.date_range("2024-01-01", periods=4, tz="UTC"),
            2,
            {"2024-01-01 to 2024-01-02": 2, "2024-01-03 to 2024-01-04": 2},
        ),
        (
            pd.date_range("2024-01-01", periods=4),
            {"x": ["2024-01-02"]},
            {"< 2024-01-02": 1, "≥ 2024-01-02": 3},
        ),
        (
            [datetime.time(hour) for hour in (8, 9, 17, 18)],
            2,
            {"08:00 to 09:00": 2, "17:00 to 18:00": 2},
        ),
        (pd.to_timedelta([1, 2], "h"), 2, {"1:00:00": 1, "2:00:00": 1}),
    ],
)
def test_ties_infinities_edges_and_labels(values, bins, expected):
    assert list(sizes(values, bins).items()) == list(expected.items())


def test_weights_count_as_rows():
    weighted = pl.DataFrame(MIXED).with_columns(n=pl.col("rooms") % 3)
    expanded = weighted.select(pl.exclude("n").gather(np.arange(400).repeat(weighted["n"])))
    assert_same(
        weighted.ctgpu.screen(bins=4, weights="n", **ASYMPTOTIC),
        expanded.ctgpu.screen(bins=4, **ASYMPTOTIC),
    )


def test_binned_pvalues_hold_their_level():
    columns = dict(enumerate(np.random.default_rng(1).exponential(size=(1200, 40))))
    pairs = [(2 * i, 2 * i + 1) for i in range(600)]
    result = ctgpu.screen(
        columns, pairs=pairs, bins="auto", tests="usp", adjust="none", share_draws=False
    )
    assert_at_most_level(result["pvalue"].to_numpy())


def test_a_named_column_without_repeats_gets_a_warning():
    with pytest.warns(UserWarning, match="hardly any value repeats in 'price'.*bins="):
        ctgpu.screen(MIXED, ["dear"], target="price")
    assert ctgpu.screen(MIXED, ["dear"], target="price", bins="auto")["significant"].all()


@pytest.mark.parametrize(
    ("bins", "message"),
    [
        (1, "at least 2"),
        ([1, 2], "a mapping"),
        ({"dear": 3}, "not all its values are numbers"),
        ({"age": [3, 2]}, "must rise"),
        ({"aeg": 3}, "unknown column"),
    ],
)
def test_bad_bins_are_refused(bins, message):
    with pytest.raises(ValueError, match=message):
        ctgpu.screen(MIXED, bins=bins)


def test_a_batch_without_values_is_missing(tune):
    tune(batch_rows=30)
    days = [None] * 60 + [f"2024-03-{day:02}" for day in range(1, 31)]
    result = pl.LazyFrame({"day": days, "y": [0, 1] * 45}).ctgpu.screen(bins=3, **ASYMPTOTIC)
    assert result["n", "dof"].row(0) == (30, 2)


@pytest.mark.parametrize(
    "dtype", ["float16", "float32", "Float32", "float32[pyarrow]", "Sparse[float32]", "float64"]
)
def test_an_edge_starts_its_bin_in_any_width_of_float(dtype):
    values = pd.Series([0.1, 0.7, 0.9] * 4, dtype=dtype)
    assert list(sizes(values, {"x": [0.1, 0.7, 0.9]}).values()) == [4, 8]
    assert sizes(values, {"x": [0.7]}) == {"< 0.7": 4, "≥ 0.7": 8}
    assert list(sizes(values, {"x": [float(values[1])]}).values()) == [4, 8]


@pytest.mark.parametrize(
    ("values", "edge"),
    [
        (["13/01/2020", "20/02/2020", "15/03/2020"], "01/03/2020"),
        (["500,5", "900,5", "1.500,5"], "1.000"),
        (["10:00+05:00", "6:00Z", "1:00-06:00"], "6:30"),
    ],
)
def test_edges_are_read_as_the_column_is(values, edge):
    assert list(sizes(values * 4, {"x": [edge]}).values()) == [8, 4]


@pytest.mark.parametrize(
    ("values", "taken"),
    [(["900", "950", "1.000", "1.050"], "1,234.5"), (["1/2/20", "2/1/20", "3/1/20"], "m/d/y")],
)
def test_a_guess_that_decides_the_order_is_reported(values, taken):
    with pytest.warns(UserWarning, match=f"'x' was binned as {taken}, but could be"):
        sizes(values * 4, {"x": 2})
    assert len(sizes(values[2:] * 4, {"x": 2})) == len(values[2:])


@given(
    st.lists(st.integers(-50, 1050), min_size=1, max_size=3, unique=True),
    st.integers(1000, 9000),
    st.integers(3, 8),
)
def test_the_rest_gets_bins_of_like_size_wherever_heavy_values_lie(places, weight, spare):
    heavy = np.array(places) + 0.5
    values = np.append(np.arange(1000.0), heavy.repeat(weight))
    for sign in (1, -1):
        histogram = Histogram.of(sign * values + 0.0, None)
        lows, highs = histogram.ranges(cut_around_heavy(histogram.counts, len(heavy) + spare))
        inside = (lows[:, None] <= sign * values) & (sign * values <= highs[:, None])
        assert (inside.sum(axis=0) == 1).all() and len(lows) == len(heavy) + spare
        heavy_rows, light_rows = inside[:, 1000:].sum(axis=1), inside[:, :1000].sum(axis=1)
        assert set(heavy_rows) == {0, weight}
        # Rounding a stretch's share to whole bins is the only cause of unlike sizes.
        sizes = light_rows[heavy_rows == 0]
        assert sizes.max() <= 3 * sizes.min() + 3
        assert light_rows[heavy_rows > 0].max() <= 4 * sizes.min() + 4


def test_a_ceiling_hides_no_dependence_below_it():
    x = np.append(np.linspace(0, 99, 740), np.full(4260, 100.0))
    y = np.append(x[:740] < 49.5, np.arange(4260) % 2)
    assert list(sizes(x, 5).values()) == [185, 185, 185, 185, 4260]
    up, down = (ctgpu.screen({"x": own, "y": y}, bins=5, **ASYMPTOTIC) for own in (x, 100 - x))
    assert up["statistic"][0] == pytest.approx(740) == down["statistic"][0]


@pytest.mark.parametrize(("argument", "step"), [("target", 500), ("columns", 0.5)])
def test_a_named_measurement_gets_a_warning(argument, step):
    columns = {"price": np.arange(600) % 150 * step, "a": np.arange(600) % 7}
    named = {argument: "price" if argument == "target" else list(columns)}
    with pytest.warns(UserWarning, match="'price' looks like a measurement.*150 values.*bins="):
        ctgpu.screen(columns, **named, **ASYMPTOTIC)
