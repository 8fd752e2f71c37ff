"""Structure that makes false findings gets a warning that names the fix. All data are simulated."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from support import piped, rows

import ctgpu


def warnings_of(df, **options):
    with pytest.warns(UserWarning) as said:
        ctgpu.screen(df, **options)
    return [str(one.message) for one in said]


def adverse_events(patients=120, prefix="P"):
    rng = np.random.default_rng(0)
    patient = rng.permutation(np.arange(patients).repeat(rng.geometric(0.2, patients)))
    traits = {name: rng.integers(0, 3, patients)[patient] for name in ("arm", "age", "site")}
    ids = [f"{prefix}{number}" for number in patient] if prefix else patient
    return {"patient": ids, **traits, "severity": rng.integers(0, 3, len(patient))}


@pytest.mark.parametrize(("patients", "prefix"), [(120, "P"), (120, ""), (12_000, "P")])
def test_an_id_that_fixes_several_columns_is_named_once(frame, patients, prefix):
    df = frame(adverse_events(patients, prefix))
    (said,) = warnings_of(df, method="asymptotic", tests="chi2")
    assert "fixes 3 columns" in said and said.endswith('Survey(clusters="patient")')
    assert not len(ctgpu.screen(df, survey=ctgpu.Survey(clusters="patient"), keep="significant"))


@pytest.mark.parametrize("call", ["screen", "explain", "compare"])
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.LazyFrame])
def test_bins_do_not_hide_a_numbered_id(kind, call):
    options = {"by": "arm"} if call == "compare" else {"bins": "auto"}
    with pytest.warns(UserWarning) as said:
        getattr(ctgpu, call)(kind(adverse_events(prefix="")), **options)
    assert sum('Survey(clusters="patient")' in str(one.message) for one in said) == 1


def test_binned_measurements_that_repeat_are_no_ids():
    rng = np.random.default_rng(0)
    age, pulse = rng.integers(18, 80, (2, 600))
    df = {"age": age, "born": 2000 - age, "retired": age >= 65, "pulse": pulse}
    assert len(ctgpu.screen(df, bins="auto", tests="chi2")) == 6


def test_bands_of_a_number_do_not_make_it_an_id():
    age = np.arange(600) % 60
    df = {"age": age, "adult": age >= 18, "third": age // 20}
    assert all(said.startswith("left out 'age'") for said in warnings_of(df))


def follow_ups(label):
    rng = np.random.default_rng(0)
    is_asked, age = rng.random((2, 600)) < 0.5
    answers = np.where(is_asked, rng.integers(1, 5, (3, 600)).astype(type(label)), label)
    votes = rng.random(600) < 0.3 + 0.3 * age
    return dict(zip(("q1", "q2", "q3"), answers.tolist(), strict=True)) | {
        "age": age,
        "vote": votes,
    }


@pytest.mark.parametrize("label", ["Trifft nicht zu", -1, 98])
def test_a_label_for_not_asked_is_named(cli, label):
    (said,) = warnings_of(follow_ups(label))
    assert "3 of the top 4 pairs" in said and f"'{label}' in both" in said and "missing" in said
    pl.DataFrame(follow_ups(label)).write_csv("a.csv")
    assert "--na " in cli("screen", "a.csv").stderr
    assert piped(cli("explain", "a.csv", f"--na={label}"))["x"].to_list() == ["age"]


def test_the_ends_of_like_scales_are_no_such_label():
    rng = np.random.default_rng(0)
    scores = 3 * rng.normal(size=2000) + rng.normal(size=(3, 2000))
    answers = np.array(["no", "some", "much", "all"])[np.digitize(scores, [1, 3, 5])]
    assert len(ctgpu.explain(dict(zip("abc", answers, strict=True)))) == 3


@pytest.mark.filterwarnings("ignore:.*in both")
@pytest.mark.parametrize("unasked_women", [0, 0.1])
def test_a_question_for_women_does_not_explain_the_links_of_sex(unasked_women):
    rng = np.random.default_rng(0)
    is_woman = rng.random(3000) < 0.5
    is_asked = is_woman & (rng.random(3000) >= unasked_women)
    pill, births = np.where(is_asked, rng.choice(["a", "b"], (2, 3000)), "not asked")
    is_ill = rng.random(3000) < 0.2 + 0.3 * is_woman + 0.2 * (pill == "a")
    found = ctgpu.explain({"woman": is_woman, "pill": pill, "births": births, "ill": is_ill})
    assert found.filter(x="woman", y="ill")["link"].to_list() == ["direct"]
    assert {"pill", "births"}.isdisjoint(found["controls"].explode())


def sample(**columns):
    rng = np.random.default_rng(0)
    return {"a": rng.integers(0, 2, 400), "b": rng.integers(0, 2, 400)} | columns


WEIGHTS = np.random.default_rng(1).lognormal(0, 0.5, 400)


@pytest.mark.parametrize(
    ("name", "values"), [("wt", WEIGHTS / WEIGHTS.mean()), ("FINALWGT", (900 * WEIGHTS).round())]
)
def test_sampling_weights_are_named_and_not_to_be_binned(name, values):
    (said,) = warnings_of(sample(**{name: values}, SDMVPSU=np.arange(400) % 20))
    assert said.endswith(f'Survey(weights="{name}") with clusters="SDMVPSU"')
    (said,) = warnings_of(
        sample(**{name: values}, psu=np.arange(400) % 20), survey=ctgpu.Survey(name)
    )
    assert said.endswith('add clusters="psu"')


def test_a_body_weight_is_no_sampling_weight():
    assert len(ctgpu.screen(sample(weight=70 * WEIGHTS, respondent=WEIGHTS / WEIGHTS.mean()))) == 2


def test_a_files_label_gives_a_weight_away(cli):
    labels = {"v7": "Final sampling weight"}
    pyreadstat.write_dta(pd.DataFrame(sample(v7=5 * WEIGHTS)), "a.dta", column_labels=labels)
    said = cli("screen", "a.dta").stderr
    assert "--survey-weights v7" in said and "--bins" not in said


def test_replicate_weights_are_pointed_out():
    halves = np.random.default_rng(0).integers(0, 2, (16, 400))
    replicates = {f"brr_{i}": (2000 * WEIGHTS * half).round() for i, half in enumerate(halves)}
    (said,) = warnings_of(sample(w=WEIGHTS, **replicates), survey=ctgpu.Survey("w"))
    assert "replicate weights" in said and "p-values ignore" in said


@pytest.mark.parametrize("other", ["Post-Graduate", "Post – Graduate", "PostGraduate"])
def test_labels_that_differ_in_a_hyphen_look_alike(other):
    (said,) = warnings_of(sample(education=["Post Graduate", other] * 200))
    assert "look alike" in said


def test_a_minus_is_no_hyphen_and_commas_in_brackets_separate_nothing():
    degrees = ["Master (MA, MS)", "Doctor (PhD, EdD)", "College (AA, AS)", "School"]
    df = sample(grade=["A", "A-", "1-2", "12"] * 100, degree=np.repeat(degrees, 100))
    assert len(ctgpu.screen(df)) == 12


def test_ratings_are_no_counts():
    user, item = np.divmod(np.arange(120), 10)
    rating = np.random.default_rng(0).choice([1, 2, 4, 5], 120)
    assert len(ctgpu.screen({"user": user, "item": item, "rating": rating})) == 6


def dummies():
    rng = np.random.default_rng(0)
    codes = pd.DataFrame({"job": rng.choice(6, 1000, p=[0.6, 0.15, 0.1, 0.1, 0.04, 0.01])})
    codes["town"], a = rng.integers(0, 3, 1000), rng.random(1000) < 0.5
    df = pd.get_dummies(codes.astype(str)).drop(columns="town_0")
    df[["tea", "coffee", "milk"]] = np.eye(3, dtype=bool)[rng.integers(0, 3, 1000)]
    return df.assign(a=a, b=rng.random(1000) < 0.4 + 0.2 * a)


def test_the_options_of_one_question_are_one_line(terminal):
    df = dummies()
    found = rows(ctgpu.explain(df, alpha=0.001))
    assert [row["link"] for row in found] == ["direct", *["copy"] * 3] and found[0]["x"] == "a"
    assert {row["summary"][:9] for row in found[1:]} == {"'job_0', ", "'town_1',", "'coffee',"}
    backwards = rows(ctgpu.explain(df.iloc[:, ::-1], alpha=0.001))
    assert [row["summary"] for row in backwards] == [row["summary"] for row in found]
    assert len(ctgpu.screen(df, alpha=0.001, keep="significant")) > 20
    df.to_csv("a.csv", index=False)
    shown = terminal("screen", "a.csv", "--alpha", 0.001).stdout.splitlines()
    assert shown[1].split()[:2] == ["a", "b"]
    assert sum(line.startswith("Options of one question") for line in shown) == 3


def test_columns_that_merely_exclude_each_other_are_findings():
    row = np.arange(400)
    found = ctgpu.explain({"KRAS": row < 100, "EGFR": row > 320, "BRAF": row // 100 == 1})
    assert found["link"].to_list() == ["direct"] * 3


def test_a_column_that_the_rows_are_sorted_by_is_not_fixed():
    row = np.arange(20_000)
    df = {"years": row % 20, "band": row % 20 % 3, "wave": row // 5000}
    assert len(ctgpu.screen(df, tests="chi2", method="asymptotic")) == 3


def test_items_that_look_alike_are_pointed_out():
    df = {"id": np.arange(60), "item": ["Milk", "milk", "tea"] * 20}
    (said,) = warnings_of(df, items=("id", "item"))
    assert "'Milk' / 'milk' in 'item'" in said
    with pytest.raises(ValueError, match="'id' in weights is gone after items="):
        ctgpu.screen(df, items=("id", "item"), weights="id")


def test_a_stem_that_other_columns_have_too_names_no_question():
    row = np.arange(400)
    found = ctgpu.explain({"X1": row < 100, "X2": row > 320, "X3": row % 2 == 0})
    assert found["link"].to_list() == ["direct"]


def visitors(visits):
    """Simulate three independent traits of 100 people, with a row for each of their visits."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.choice([*"abc"], (100, 3), p=[0.45, 0.45, 0.1]), columns=[*"xyz"])
    people.iloc[0] = "c"
    return people.assign(person=np.arange(100)).iloc[np.arange(100).repeat(visits)]


def test_one_frequent_visitor_is_a_repeated_subject():
    df = visitors([15] + [2] * 14 + [1] * 85)
    with pytest.warns(UserWarning, match="'person' has 1.3 rows on average and up to 15"):
        ctgpu.screen(df, tests="chi2", method="asymptotic")


@pytest.mark.parametrize(
    "call",
    [
        lambda df: ctgpu.compare(df, "x", ["y", "z"]),
        lambda df: ctgpu.screen(df, exclude="person", tests="chi2", method="asymptotic"),
        lambda df: df.ctgpu.test("x", "y", tests="chi2", method="asymptotic"),
    ],
)
def test_an_id_is_found_even_if_the_call_leaves_it_out(call):
    with pytest.warns(UserWarning, match='clusters="person"'):
        call(visitors(4))


@pytest.mark.parametrize(
    "columns", [["visit", "code"], ["row", "person", "visit", "position", "code"]]
)
def test_the_items_of_a_list_are_not_its_line_numbers(columns):
    rng = np.random.default_rng(0)
    sizes, chances = rng.integers(1, 30, 120), 1 / np.arange(5, 605)
    codes = [rng.choice(600, size, replace=False, p=chances / chances.sum()) for size in sizes]
    df = pd.DataFrame({"visit": np.arange(120).repeat(sizes), "code": np.concatenate(codes)})
    df = df.assign(row=df.index, person=df["visit"] % 100, code="D" + df["code"].astype(str))
    df["position"] = df.groupby("visit").cumcount() + 1
    with pytest.warns(UserWarning, match=r'items=\["visit", "code"\]'), pytest.raises(ValueError):
        ctgpu.screen(df[columns])
