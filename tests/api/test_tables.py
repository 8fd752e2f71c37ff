"""What `independence_test` takes, returns and refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import assert_same, run_python

import ctgpu

TABLE = [[12, 5, 9], [3, 14, 8], [7, 7, 20]]


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        jnp.array,
        pd.DataFrame,
        np.float32,
        np.uint8,
        lambda t: pd.DataFrame(t).convert_dtypes(),
    ],
)
def test_any_kind_of_table_gives_the_same_python_scalars(convert):
    found = ctgpu.independence_test(convert(TABLE))
    assert_same(found.to_pandas(), ctgpu.independence_test(TABLE).to_polars())
    assert [type(getattr(found["usp"], key)) for key in ("pvalue", "n_resamples", "method")] == [
        float,
        int,
        str,
    ]


def test_a_batch_keeps_its_shape():
    tables = np.random.default_rng(0).integers(1, 9, (2, 3, 2, 2))
    found = ctgpu.independence_test(tables)
    assert found["chi2"].pvalue.shape == (2, 3)
    assert found["chi2"].pvalue[1, 2] == pytest.approx(
        ctgpu.independence_test(tables[1, 2])["chi2"].pvalue
    )
    assert found.to_polars()["table"].to_list() == np.repeat(range(6), 2).tolist()
    assert ctgpu.independence_test(np.zeros((0, 2, 2)))["usp"].pvalue.shape == (0,)


def test_a_test_that_was_not_asked_for_names_those_that_were():
    with pytest.raises(KeyError, match="no result for 'g'; use usp, chi2"):
        ctgpu.independence_test([[1, 2], [3, 4]])["g"]


def test_untestable_tables_get_a_note_and_spoil_nothing():
    found = ctgpu.independence_test([TABLE, [[0, 0], [0, 0]], [[4, 5, 6]], [[1, 0], [0, 2]]])
    assert found["usp"].pvalue[0] == ctgpu.independence_test(TABLE)["usp"].pvalue
    assert np.isnan(found["usp"].pvalue[1:]).all()
    for note, words in zip(
        found["usp"].note[1:], ["never observed", "one observed level", "at least 4"], strict=True
    ):
        assert words in note
    assert (found["chi2"].pvalue[3], found["chi2"].note[3]) == (pytest.approx(1 / 3), None)


def test_an_infinite_statistic_has_a_valid_pvalue_but_no_asymptotic_one():
    found = ctgpu.independence_test([[5, 0], [0, 5]], tests="neyman")["neyman"]
    assert (found.statistic, found.pvalue) == (np.inf, pytest.approx(2 / 252))
    assert np.isnan(found.pvalue_asymptotic)
    assert (
        "infinite"
        in ctgpu.independence_test([[5, 0], [0, 5]], tests="neyman", method="asymptotic")[
            "neyman"
        ].note
    )


def test_level_order_empty_levels_and_transposing_change_nothing():
    other = np.pad(np.array(TABLE)[[2, 0, 1]][:, ::-1].T, 1)
    assert_same(
        ctgpu.independence_test(other).to_polars(), ctgpu.independence_test(TABLE).to_polars()
    )


def test_seeds():
    def pvalues(seed):
        return ctgpu.independence_test([[[9, 8, 7], [6, 9, 9], [7, 7, 9]]] * 9, seed=seed)[
            "usp"
        ].pvalue.tolist()

    assert pvalues(1) == pvalues(1) != pvalues(2**80)
    assert pvalues(None) != pvalues(None)


def test_a_tiny_asymptotic_pvalue_needs_no_global_64_bit_mode():
    found = ctgpu.independence_test(
        jnp.array([[61, 17493], [95, 84145]]), tests="chi2", method="asymptotic"
    )
    assert not jax.config.jax_enable_x64
    assert found["chi2"].pvalue == pytest.approx(4.7e-13, abs=0.05e-13)


@pytest.mark.slow
def test_strict_jax_settings_are_neither_a_problem_nor_changed():
    done = run_python(f"""
import jax
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_debug_nans", True)
before = dict(jax.config.values)
import ctgpu
print(ctgpu.independence_test({TABLE})["usp"].pvalue)
assert dict(jax.config.values) == before
""")
    assert (float(done.stdout), done.stderr) == (ctgpu.independence_test(TABLE)["usp"].pvalue, "")


WITH_TOTALS = pd.crosstab(pd.Series(list("aabb")), pd.Series(list("uvuv")), margins=True)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([[1, -2], [3, 4]], "-2 in row 0, column 1: counts cannot be negative"),
        ([[[1, 2]], [[1, 2], [3.5, 4]]], "3.5 in row 1, column 0 of table 1: counts must be whole"),
        ([[1, np.nan], [3, 4]], "must be finite"),
        ([[1, np.inf], [3, 4]], "must be finite"),
        ([[1, None], [3, 4]], "must be numbers"),
        ([["a", "b"], ["c", "d"]], "pd.crosstab"),
        ([[1, 2], [3]], "rows of equal length"),
        ([1, 2, 3], "got shape"),
        ([[2**70, 1], [1, 1]], "at most 1,000,000,000,000"),
        (np.full((2, 2), 2**63, np.uint64), "at most 1,000,000,000,000"),
        (np.ones((1001, 1000)), "merge rare levels"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 2), "masked"),
        ([np.ma.masked_equal([[1, 2], [3, 4]], 2), TABLE], "masked"),
        ([[1, "2"], [3, 4]], "'2' in row 0, column 1"),
        ([TABLE, [[1, "2"], [3, 4]]], "'2' in row 0, column 1 of table 1"),
        (np.fromiter([TABLE, WITH_TOTALS], object), "margins=False"),
        ([[10**400, 1], [1, 1]], "at most 1,000,000,000,000"),
        (WITH_TOTALS, "margins=False"),
        (WITH_TOTALS.rename({"All": "Alle"}).rename(columns={"All": "Alle"}), "row, 'Alle'"),
        (WITH_TOTALS.drop(index="All"), "column, 'All'"),
        (pd.crosstab([np.arange(8) % 2, np.arange(8) // 4], np.arange(8) % 3, margins=True), "All"),
    ],
)
def test_bad_counts_are_refused(tables, message):
    with pytest.raises(ValueError, match=message):
        ctgpu.independence_test(tables)


@pytest.mark.parametrize("tables", [None, {"a": [1, 2]}, iter([TABLE]), sparse.csr_array(TABLE)])
def test_other_kinds_of_object_are_refused(tables):
    with pytest.raises(TypeError, match=f"got {type(tables).__name__}; convert"):
        ctgpu.independence_test(tables)


def test_levels_that_happen_to_add_up_are_no_totals():
    table = pd.DataFrame([[1, 1, 2], [1, 1, 2], [2, 2, 4]])
    assert ctgpu.independence_test(table)["chi2"].n == 16


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tests": "chi"}, "unknown test 'chi'. Did you mean 'chi2'"),
        ({"tests": []}, "name at least one"),
        ({"method": "asymptotic"}, "none for usp"),
        ({"method": "exact", "fixed": "rows"}, 'use method="resample"'),
        ({"fixed": "row"}, 'one of "both", "rows"'),
        ({"n_resamples": 0.5}, '"auto" or a positive integer, got 0.5'),
        ({"alternative": "less"}, "needs 2×2 tables"),
        ({"seed": -1}, "seed must be None or"),
        ({"device": "tpu"}, "a JAX device"),
        ({"progress": "yes"}, "True or False"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ctgpu.independence_test(TABLE, **options)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_asking_for_an_absent_gpu_says_how_to_get_one():
    with pytest.raises(ValueError, match=r"pip install .*cuda"):
        ctgpu.independence_test([[1, 2], [3, 4]], device="gpu")
