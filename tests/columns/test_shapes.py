"""Long, sparse and transposed input, and files in place of frames. All data are simulated."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from support import SURVEY, assert_same, piped

import ctgpu
from ctgpu.integrations.sklearn import IndependenceSelector

RNG = np.random.default_rng(0)
HAS = RNG.random((200, 8)) < 0.3
HAS[:, 1] = np.where(RNG.random(200) < 0.6, HAS[:, 0], HAS[:, 1])
ITEMS, ITEM_COLUMNS = list("abcdefgh"), ("basket", "item")
SHOP, WEIGHT = RNG.choice(["east", "west"], 200), RNG.integers(1, 4, 200)
WIDE = pl.DataFrame({"shop": SHOP, "n": WEIGHT} | dict(zip(ITEMS, HAS.T, strict=True)))


def long_rows():
    """Shuffled, with an item twice, a row without an item for each basket, and gaps in `shop`."""
    basket, item = np.nonzero(HAS)
    basket = np.concatenate([basket, basket[:1], np.arange(200)])
    item = [*(ITEMS[one] for one in (*item, item[0])), *[None] * 200]
    shop = [SHOP[one] if name is None else None for one, name in zip(basket, item, strict=True)]
    df = pl.DataFrame({"basket": basket, "item": item, "shop": shop, "n": WEIGHT[basket]})
    return df.sample(fraction=1, shuffle=True, seed=0)


@pytest.fixture
def small_batches(tune):
    tune(batch_rows=60)


@pytest.mark.parametrize("convert", [pl.DataFrame.to_pandas, pl.DataFrame.lazy])
def test_items_give_the_result_of_the_wide_frame(convert, small_batches):
    found = ctgpu.screen(convert(long_rows()), items=ITEM_COLUMNS, weights="n")
    assert_same(found, ctgpu.screen(WIDE, weights="n"))


def test_items_are_suggested_and_work_in_every_command(cli):
    long_rows().drop_nulls("item").select(ITEM_COLUMNS).write_csv("two.csv")
    said = cli("explain", "two.csv").stderr
    assert "--items basket item" in said and "--bins" not in said
    long_rows().with_columns(price=pl.int_range(pl.len())).write_csv("long.csv")
    done = cli("explain", "long.csv", "--items", *ITEM_COLUMNS, "--weights", "n")
    assert "'price', which varies" in done.stderr and "“yes”" in piped(done)["summary"][0]
    assert (
        piped(cli("columns", "long.csv", "--items", *ITEM_COLUMNS))["column"][2:].to_list() == ITEMS
    )
    compared = piped(cli("compare", "long.csv", "--items", *ITEM_COLUMNS, "--by", "shop"))
    assert compared.filter(column="a", level="yes")["count"].sum() == HAS[:, 0].sum()


def test_an_item_that_one_frame_lacks_is_no_there():
    frames = {"old": {"id": [1, 2], "code": ["x", "y"]}, "new": {"id": [1, 2], "code": ["x", "z"]}}
    found = ctgpu.compare(frames, items=("id", "code")).frame.filter(level="yes", group="new")
    assert dict(found.select("column", "count").rows()) == {"x": 1, "y": 0, "z": 1}


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ("item", "must name two"),
        (("basket", "what"), "unknown column"),
        (("n", "basket"), "repeat the name"),
    ],
)
@pytest.mark.filterwarnings("ignore:left out")
def test_bad_items_are_refused(items, message):
    with pytest.raises(ValueError, match=message):
        ctgpu.screen(long_rows().with_columns(pl.lit(1).alias("7")), items=items)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.dok_array])
@pytest.mark.parametrize("values", [True, 1.0, 300])
def test_a_sparse_matrix_gives_the_result_of_its_columns(kind, values, small_batches):
    matrix = kind(HAS * values)
    assert_same(ctgpu.screen(matrix, target=0), ctgpu.screen(dict(enumerate(HAS.T)), target=0))
    assert (matrix.toarray() == HAS * values).all()


def test_sparse_columns_of_pandas_give_the_result_of_dense_ones(small_batches):
    more = pd.DataFrame(np.random.default_rng(1).random((200, 100)) < 0.3).add_prefix("item")
    dense = WIDE.to_pandas().assign(size=np.where(HAS[:, 2], WEIGHT / 7, np.nan)).join(more)
    dense.index = np.arange(200)[::-1] / 2
    types = dict.fromkeys([*ITEMS, *more], pd.SparseDtype(bool))
    types["size"] = pd.SparseDtype(float, 0)
    assert_same(dense.astype(types).ctgpu.explain(bins=2), dense.ctgpu.explain(bins=2))


@pytest.mark.parametrize("name", ["genes.tsv", "genes.parquet", "genes.xlsx"])
@pytest.mark.filterwarnings("ignore:.*guessed tabs")
def test_a_transposed_file_gives_the_result_of_the_frame(name, cli, tune):
    tune(batch_rows=2)
    upright = pd.DataFrame(HAS * 1, columns=ITEMS).astype("Int64").mask(np.eye(200, 8) > 0)
    turned = upright.T.add_prefix("s").rename_axis("gene").reset_index()
    write = {"genes.tsv": turned.to_csv, "genes.parquet": turned.to_parquet}.get(
        name, turned.to_excel
    )
    write(name, index=False, **({"sep": "\t"} if "tsv" in name else {}))
    found = ctgpu.screen(ctgpu.scan(name, transpose=True), ["h", "a", "b"])
    assert_same(found, ctgpu.screen(upright, ["h", "a", "b"]))
    assert piped(cli("explain", name, "--transpose")).select("x", "y", "n").row(0) == (
        "a",
        "b",
        198,
    )


def test_the_row_names_of_r_and_of_pandas_name_the_variables(tmp_path):
    genes = pd.DataFrame(HAS.T * 1, ITEMS).add_prefix("s")
    genes.to_csv(tmp_path / "r.csv", index_label=False)
    genes.to_parquet(tmp_path / "pandas.parquet")
    for path in tmp_path.iterdir():
        assert_same(ctgpu.screen(ctgpu.scan(path, transpose=True)), ctgpu.screen(genes.T))


def test_every_function_takes_a_path_or_a_scan(tmp_path):
    df = pl.read_csv(SURVEY)
    assert_same(ctgpu.screen(Path(SURVEY)), ctgpu.screen(df))
    assert_same(ctgpu.report(str(SURVEY)).findings, ctgpu.explain(df))
    assert_same(ctgpu.inspect_columns(SURVEY), ctgpu.inspect_columns(df))
    df.write_csv(path := tmp_path / "a.csv", separator="\t", null_value="99")
    scan = ctgpu.scan([path], delimiter="tab", na=99)
    assert scan.ctgpu.test("age", "news")["usp"].n == len(df.drop_nulls(["age", "news"]))
    assert ctgpu.compare({"a": scan, "b": SURVEY}).frame["smd"].max() == 0
    with pytest.warns(UserWarning, match=r"guessed tabs.*ctgpu.scan\(path, delimiter=...\)"):
        ctgpu.inspect_columns(path)
    with pytest.raises(ValueError, match="no such file"):
        ctgpu.screen(tmp_path / "b.csv")
    with pytest.raises(ValueError, match="skip_rows must be"):
        ctgpu.scan(path, skip_rows=-1)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_vcf_file_is_named(cli, pack):
    Path("a.vcf").write_bytes(pack(b'##fileformat=VCFv4.2\n##FILTER=<ID=PASS,Description="ok">\n'))
    assert "is a VCF file" in cli("screen", "a.vcf").stderr


def test_a_header_may_end_in_a_delimiter(cli):
    Path("a.tsv").write_text("a\tb\t\n" + "x\t1\ny\t0\n" * 20)
    assert piped(cli("screen", "a.tsv")).select("x", "y", "n").row(0) == ("a", "b", 40)


def test_a_comma_file_that_was_split_at_semicolons_is_refused(cli):
    Path("a.csv").write_text("id,tools,level;;\n" + "1,a;b;c,low\n2,a,high;;\n" * 20)
    done = cli("screen", "a.csv")
    assert done.exit_code == 1 and "split at semicolons and saved again" in done.stderr


def test_a_lone_surrogate_is_spelled_out(tmp_path):
    labels = pd.Series(["a\udc80", "b"] * 30, dtype=object)
    page = ctgpu.report({"x\ud800": labels, "y": [0, 1] * 28 + [1, 0] * 2})
    page.save(tmp_path / "a.html")
    assert "x\\ud800" in page.findings["x"][0] and page._repr_html_()


def test_the_selector_keeps_the_names_of_an_arrow_table():
    table = pa.table(dict(zip(ITEMS[1:], HAS.T[1:], strict=True)))
    selector = IndependenceSelector(k=1).fit(table, HAS[:, 0])
    assert selector.get_feature_names_out().tolist() == ["b"]
    assert selector.transform(table).shape == (200, 1)


def test_the_selectors_bins_take_a_number_as_a_name():
    X, y = pd.DataFrame({5: np.arange(200) / 7, 9: HAS[:, 0]}), np.arange(200) < 100
    by_name, by_place = (IndependenceSelector(bins={key: 2}).fit(X, y) for key in (5, 0))
    assert by_name.strengths_[0] == by_place.strengths_[0] == pytest.approx(1)
