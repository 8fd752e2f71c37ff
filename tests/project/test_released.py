"""The released interface. Add to these lists with each release, and never take from them."""

import ast
import inspect

import pandas as pd
import polars as pl
import pytest
from support import SURVEY

import ctgpu
from ctgpu.integrations._cli.main import main
from ctgpu.integrations.sklearn import IndependenceSelector

TESTS = 'tests=("usp", "chi2")'
SCREEN = f"""columns=None, *, target=None, pairs=None, {TESTS}, fixed="both", method="auto",
    n_resamples="auto", resolution=None, adjust="bh", alpha=0.05, missing="drop", weights=None,
    max_levels=100, share_draws=True, seed=0, device=None, progress=None, checkpoint=None,
    client=None"""
INSPECT = 'columns=None, *, missing="drop", weights=None, max_levels=100'
ONE_TEST = f"""{TESTS}, fixed="both", method="auto", n_resamples=9999, alternative="two-sided",
    ties="count", seed=0, device=None, progress=None"""
EXPLAIN = """columns=None, *, target=None, controls=2, pairs=None, exclude=None, given=None,
    bins=None, split=None, order=None, missing="drop", weights=None, survey=None, max_levels=100,
    adjust="bh", alpha=0.05, seed=0, device=None, progress=None, checkpoint=None, client=None"""
FUNCTIONS = {
    "Survey": "weights=None, clusters=None, strata=None, subset=None, single_cluster='refuse'",
    "compare": """df, by=None, columns=None, *, reference=None, exclude=None, given=None,
        bins="auto", split=None, order=None, missing="drop", weights=None, survey=None,
        max_levels=100, adjust="bh", alpha=0.05, seed=0, device=None, progress=None""",
    "scan": """path, *, transpose=False, na=None, fold_case=False, delimiter=None, encoding=None,
        header=None, header_rows=None, skip_rows=None, skip_footer=0, sheet=None""",
    "explain": f"df, {EXPLAIN}",
    "report": f"df, {EXPLAIN}",
    "adjust_pvalues": 'pvalues, method="bh"',
    "critical_values": f"""probabilities, n, *, {TESTS}, alpha=0.05, n_simulations=100000,
        exclude_empty=False, seed=0, device=None""",
    "effect_sizes": "tables",
    "independence_test": f"tables, *, {ONE_TEST}, share_draws=False",
    "inspect_columns": f"df, {INSPECT}",
    "null_distribution": """table, test="usp", *, fixed="both", method="auto", n_resamples=9999,
        seed=0, device=None""",
    "partition": "table",
    "plot_screen": "result, *, test=None, max_columns=60, ax=None",
    "power": f"""probabilities, n, *, {TESTS}, alpha=0.05, n_simulations=10000, null=None,
        exclude_empty=False, fixed="both", method="auto", n_resamples=999, ties="count", seed=0,
        device=None, progress=None""",
    "power_divergence": "power",
    "residuals": "table",
    "screen": f"df, {SCREEN}",
}
ACCESSORS = {
    "explain": EXPLAIN,
    "report": EXPLAIN,
    "screen": SCREEN,
    "inspect_columns": INSPECT,
    "test": f'x, y, *, {ONE_TEST}, missing="drop", weights=None',
}
INPUT_FLAGS = {
    "--columns": (),
    "--missing": "drop",
    "--weights": None,
    "--max-levels": 100,
    "--na": (),
    "--fold-case": False,
    "--delimiter": None,
    "--encoding": None,
    "--header --no-header": None,
    "--skip-rows": None,
    "--sheet": None,
}
SCREEN_FLAGS = {
    "-o --output": None,
    "--plot": None,
    "--top": 20,
    "--target": (),
    "--pairs": (),
    "--tests": ("usp,chi2",),
    "--fixed": "both",
    "--method": "auto",
    "--n-resamples": "auto",
    "--resolution": None,
    "--adjust": "bh",
    "--alpha": 0.05,
    "--share-draws --no-share-draws": True,
    "--seed": "0",
    "--device": None,
    "--progress --no-progress": None,
    "--checkpoint": None,
    "--scheduler": None,
}
OUTCOME = """statistic pvalue cramers_v cramers_v_corrected n dof min_expected pvalue_asymptotic
    method n_resamples stderr at_floor note"""
SCREEN_COLUMNS = """x:String y:String test:String statistic:Float64 pvalue:Float64
    pvalue_adjusted:Float64 significant:Boolean cramers_v:Float64 cramers_v_corrected:Float64
    n:Int64 dof:Int64 min_expected:Float64 pvalue_asymptotic:Float64 method:String
    n_resamples:Int64 stderr:Float64 at_floor:Boolean note:String"""
ALL_TESTS = """usp chi2 chi2_yates chi2_n1 g freeman_tukey cressie_read neyman mod_g frobenius t3
    abs_chi lms lms_m bp fisher nll"""
TABLE, UNIFORM = [[3, 1], [1, 3]], [[0.25, 0.25], [0.25, 0.25]]


def assert_takes(function, released):
    """Later arguments must have defaults, and must not move the released positional ones."""
    old = ast.parse(f"def f({released}): ...").body[0].args
    now = dict(inspect.signature(function).parameters)
    positional = [name for name, one in now.items() if one.kind is one.POSITIONAL_OR_KEYWORD]
    assert positional[: len(old.args)] == [one.arg for one in old.args]
    defaults = [None] * (len(old.args) - len(old.defaults)) + old.defaults + old.kw_defaults
    for one, default in zip(old.args + old.kwonlyargs, defaults, strict=True):
        expected = inspect.Parameter.empty if default is None else ast.literal_eval(default)
        assert repr(now.pop(one.arg).default) == repr(expected), one.arg
    assert all(one.default is not one.empty for one in now.values())


def test_the_public_names_are_these_and_no_others():
    assert sorted(ctgpu.__all__) == sorted(["__version__", *FUNCTIONS])
    for name in ("inspect_columns", "plot_screen", "screen"):
        assert getattr(ctgpu.integrations, name) is getattr(ctgpu, name)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function(name):
    assert_takes(getattr(ctgpu, name), FUNCTIONS[name])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pl.LazyFrame])
@pytest.mark.parametrize("name", ACCESSORS)
def test_an_accessor(kind, name):
    assert_takes(getattr(kind().ctgpu, name), ACCESSORS[name])


@pytest.mark.parametrize(
    ("name", "inputs", "released"),
    [
        ("screen", ["data.csv"], SCREEN_FLAGS | INPUT_FLAGS),
        ("columns", ["data.csv"], INPUT_FLAGS),
        ("devices", [], {}),
    ],
)
def test_a_command(name, inputs, released):
    command = main.commands[name]
    defaults = command.make_context(name, inputs).params
    now = {" ".join(one.opts + one.secondary_opts): defaults[one.name] for one in command.params}
    assert {flag: now[flag] for flag in released} == released


def test_what_0_2_added():
    added = "exclude=None, given=None, bins=None, split=None"
    assert_takes(ctgpu.screen, f'df, {SCREEN}, {added}, keep="all"')
    assert_takes(ctgpu.inspect_columns, f"df, {INSPECT}, exclude=None, bins=None, split=None")
    assert_takes(ctgpu.independence_test, "tables, *, stratified=False, resolution=None")
    assert_takes(pd.DataFrame().ctgpu.test, "x, y, *, given=None, bins=None, resolution=None")
    assert_takes(
        IndependenceSelector,
        """test="usp", alpha=0.05, adjust="bh", k=None, *, bins="auto", missing="drop",
        n_resamples="auto", seed=0""",
    )
    for name, flags in {
        "screen": "--exclude --given --bins --split --keep --header-rows",
        "test": "--plot --given --bins --split --alternative --tests --n-resamples",
        "devices": "--check",
    }.items():
        assert set(flags.split()) <= flags_of(name)


def test_what_0_3_added():
    assert_takes(ctgpu.screen, f"df, {SCREEN}, order=None, survey=None")
    assert_takes(pd.DataFrame().ctgpu.test, "x, y, *, order=None, survey=None")
    for name in ("screen", "test", "explain", "report"):
        added = "--order --skip-footer --survey-weights --clusters --survey-strata"
        added += " --controls --output --target" * (name in ("explain", "report"))
        assert set(added.split()) <= flags_of(name)
    columns = "x y n link strength controls strength_left pvalue_adjusted pvalue_controlled summary"
    assert ctgpu.explain(pl.read_csv(SURVEY), controls=0).columns[:10] == columns.split()


def test_what_0_4_added():
    for function in (
        ctgpu.screen,
        ctgpu.explain,
        ctgpu.report,
        ctgpu.compare,
        ctgpu.inspect_columns,
    ):
        assert inspect.signature(function).parameters["items"].default is None
    assert_takes(ctgpu.report, "df, columns=None, *, title=None")
    assert_takes(pl.LazyFrame().ctgpu.compare, "by=None, columns=None, *, reference=None")
    for name, flags in {
        "compare": "--by --reference --output --given --adjust --alpha --survey-subset --items",
        "screen": "--items --transpose --survey-subset --single-cluster",
        "explain": "--items --transpose --survey-subset --single-cluster",
        "report": "--items --transpose --survey-subset --single-cluster --title",
        "test": "--transpose --survey-subset --single-cluster",
        "columns": "--items --transpose",
    }.items():
        assert set(flags.split()) <= flags_of(name)
    added = ["share_explained", "firm", "rank_correlation"]
    assert ctgpu.explain(SURVEY, controls=["age"]).columns[10:13] == added
    table = ctgpu.scan(SURVEY).ctgpu.compare("area", "pet")
    columns = """column level group count share share_low share_high difference difference_low
        difference_high pvalue_level pvalue pvalue_adjusted smd"""
    assert table.frame.columns[:14] == columns.split()
    assert_takes(table.save, "path")


def test_result_columns():
    survey = pl.read_csv(SURVEY)
    schema = survey.ctgpu.screen(tests="chi2", method="asymptotic").schema
    assert [f"{name}:{kind}" for name, kind in schema.items()] == SCREEN_COLUMNS.split()
    assert " ".join(survey.ctgpu.inspect_columns().columns) == "column levels n_missing used reason"
    result = ctgpu.independence_test(TABLE, tests="all")
    assert list(result) == ALL_TESTS.split()
    for tidy in (result.to_pandas(), result.to_polars()):
        assert list(tidy.columns) == ["table", "test", *OUTCOME.split()]
    assert_takes(result.plot, "test=None, *, ax=None")
    sizes = "cramers_v cramers_v_corrected tschuprow_t contingency_c d_hat mou"
    assert list(ctgpu.effect_sizes(TABLE))[:6] == sizes.split()


@pytest.mark.parametrize(
    ("make", "attributes"),
    [
        (lambda: ctgpu.independence_test(TABLE)["usp"], OUTCOME),
        (lambda: ctgpu.independence_test(TABLE), "table odds_ratio risk_ratio risk_difference"),
        (lambda: ctgpu.independence_test(TABLE).odds_ratio, "estimate low high"),
        (lambda: ctgpu.report(pl.read_csv(SURVEY), controls=0), "findings save"),
        (lambda: ctgpu.residuals(TABLE), "expected pearson adjusted"),
        (lambda: ctgpu.null_distribution(TABLE), "values probabilities method"),
        (lambda: ctgpu.partition(TABLE), "row column tables chi2 g pvalue"),
        (lambda: ctgpu.power(UNIFORM, 9, n_simulations=20)["usp"], "power stderr"),
        (lambda: ctgpu.critical_values(UNIFORM, 9)["usp"], "critical_value stderr"),
    ],
)
def test_result_attributes(make, attributes):
    assert set(attributes.split()) <= set(dir(make()))


def flags_of(command):
    return {flag for one in main.commands[command].params for flag in one.opts}


def test_the_arguments_that_0_5_added():
    for name, added in {
        "screen": 'by=None, alternative="two-sided", effects=False',
        "explain": "labels=None",
        "report": "labels=None",
        "compare": "tests=None, labels=None, title=None",
    }.items():
        assert_takes(getattr(ctgpu, name), f"df, *, {added}")
        assert_takes(getattr(pl.DataFrame().ctgpu, name), f"*, {added}")
    assert_takes(ctgpu.scan, "path, *, skip_columns=None")
    assert_takes(ctgpu.independence_test, 'tables, *, ordered="both"')
    assert_takes(ctgpu.null_distribution, 'table, *, ordered="both"')
    for function in (ctgpu.power, ctgpu.critical_values):
        assert_takes(function, 'probabilities, n, *, ordered="both"')
    layout = 'overall=False, summary="median", percent="column", show=None, all_levels=False'
    assert_takes(ctgpu.compare(SURVEY, "area", "pet", tests="usual").layout, layout)


def test_the_flags_that_0_5_added():
    for name, flags in {
        "screen": "--by --alternative --effects",
        "explain": "--labels --all-links",
        "report": "--labels",
        "compare": "--tests --labels --title --overall --summary --percent --show --all-levels",
        "test": "",
        "columns": "",
    }.items():
        assert {"--skip-columns", *flags.split()} <= flags_of(name)
    assert "--json" in flags_of("devices")


def test_the_results_that_0_5_added():
    added = "controlled_at_floor x_theme y_theme"
    assert ctgpu.explain(SURVEY, controls=0).columns[13:16] == added.split()
    added = """mean sd median lower_quartile upper_quartile risk_ratio risk_ratio_low
        risk_ratio_high odds_ratio odds_ratio_low odds_ratio_high"""
    assert ctgpu.compare(SURVEY, "area", "pet").frame.columns[14:25] == added.split()
    found = ctgpu.screen(SURVEY, ["pet", "news"], by="area", effects=True, adjust="dbh")
    added = "rank_correlation odds_ratio odds_ratio_low odds_ratio_high group"
    assert found.columns[-5:] == added.split()
    result = ctgpu.independence_test([[[30, 10], [10, 30]]] * 2, stratified=True)
    assert result.homogeneity._fields == ("statistic", "dof", "pvalue")
    assert ctgpu.independence_test([TABLE] * 3).risk_ratio.estimate.shape == (3,)
    by_order = ["cumulative", "rank"]
    assert list(ctgpu.independence_test(TABLE, tests=by_order)) == by_order
