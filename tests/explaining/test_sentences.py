"""Findings in words, on simulated data."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ctgpu


def counted(table, **labels):
    """A frame of two named columns with this table."""
    cells = np.indices(np.shape(table)).reshape(2, -1).repeat(np.ravel(table), axis=1)
    return pd.DataFrame(
        {name: np.array(labels[name])[side] for name, side in zip(labels, cells, strict=True)}
    )


def first(df, **options):
    return pd.DataFrame(df).ctgpu.explain(**options)["summary"][0]


def test_a_sentence_gives_true_percentages_of_large_groups():
    table = [[0, 3], [20, 80], [45, 55], [90, 10]]
    df = counted(table, reclines=["odd", "never", "some", "always"], rude=[0.0, 1.0])
    expected = "rude is “1” for 80% of those whose reclines is “never”, against 10% for “always”"
    assert first(df, target="rude") == expected


def test_scales_get_their_direction_and_their_ends_are_compared():
    rng = np.random.default_rng(0)
    a = rng.integers(1, 6, 1000)
    df = pd.DataFrame({"E2": a, "E4": (6 - a + rng.integers(-2, 3, 1000)).clip(1, 5)})
    row = df.ctgpu.explain(target="E4").iloc[0]
    assert row["rank_correlation"] == pytest.approx(stats.spearmanr(df["E2"], df["E4"])[0])
    assert row["summary"].startswith("higher E2 goes with lower E4 (rank correlation −0.")
    cut, high, low = map(
        int, re.search(r"(\d) or more for (\d+)%.*“1”.* (\d+)%", row["summary"]).groups()
    )
    assert [high, low] == (100 * (df["E4"] >= cut).groupby(a).mean()[[1, 5]]).round().tolist()


def test_names_with_numbers_have_no_rank_correlation():
    df = counted(30 * np.eye(3, dtype=int) + 9, site=["site 1", "site 2", "site 3"], dose=[1, 2, 3])
    assert df.ctgpu.explain()["rank_correlation"].isna().all()


def test_a_skip_code_is_no_group():
    table = [[95, 5], [55, 45], [80, 20]]
    df = counted(np.multiply(table, 5), backup=["n/a here", "no", "yes"], left=[False, True])
    df["online"] = df["backup"] != "n/a here"
    found = df.ctgpu.explain(target="left").set_index("y")["summary"]["backup"]
    assert "45%" in found and "20%" in found and "n/a" not in found


def test_the_extremes_of_many_groups_are_quoted_as_the_table_shows_them():
    rng, checked = np.random.default_rng(0), 0
    for _ in range(20):
        group, chances = np.arange(800) % 20, rng.normal(0.5, 0.15, 20)
        letters = np.array([*"abcdefghijklmnopqrst"])
        df = pd.DataFrame({"group": letters[group], "y": rng.random(800) < chances[group]})
        shown = df.groupby("group")["y"].mean()
        for text in ctgpu.explain(df, target="y")["summary"]:
            for share, name in re.findall(r"(\d+)% (?:of those whose group is|for) “(.)”", text):
                assert abs(int(share) - 100 * shown[name]) <= 0.5 + 1e-9 and "about" not in text
                checked += 1
    assert checked > 20


def test_a_sentence_is_not_about_one_person():
    majority = [43, 1, 20, 26, 19, 3, 7, 30, 20, 38, 14, 8, 4, 11, 26, 9, 12]
    minority = [7, 0, 0, 0, 4, 0, 0, 0, 1, 2, 0, 0, 0, 0, 1, 0, 2]
    df = counted(
        np.transpose([majority, minority]),
        site=[f"S{n}" for n in range(17)],
        minority=["no", "yes"],
    )
    assert first(df).startswith("minority is “yes” for 17% of those whose site is “S4”")


def test_codes_whose_pattern_does_not_rise_are_not_called_higher():
    rising = 20 + 60 * np.eye(5, dtype=int)
    assert first(counted(rising, a=range(5), b=range(5))).startswith("higher")
    zigzag = counted(rising[[0, 3, 1, 4, 2]], a=range(5), b=range(5))
    assert stats.spearmanr(zigzag["a"], zigzag["b"]).pvalue < 1e-4
    assert "higher" not in first(zigzag)
    # A step at one end rises too, although no straight line fits it.
    step = counted([[100, 100, 100]] * 9 + [[10, 50, 240]], a=range(10), b=range(3))
    assert first(step).startswith("higher")


def test_end_bins_are_open_and_signed_scales_keep_their_order():
    price = np.arange(1, 801) * 10_000
    df = {"price": price, "sold": np.random.default_rng(0).random(800) < price / 8e6}
    said = first(df, target="sold", bins={"price": [2_000_000, 4_000_000]})
    assert "4,000,000 or more" in said and "under 2,000,000" in said
    moods = ["-2 awful", "-1 bad", "0 even", "1 good", "2 great"]
    df = counted([[50 - 10 * step, 10 + 10 * step] for step in range(5)], mood=moods, slept=[0, 1])
    row = df.ctgpu.explain().iloc[0]
    assert row["rank_correlation"] == pytest.approx(
        stats.spearmanr(df["mood"].map(moods.index), df["slept"])[0]
    )


def in_two_wards(one, other):
    labels = {"drug": ["A", "B"], "cured": ["no", "yes"]}
    wards = [counted(table, **labels).assign(ward=ward) for ward, table in enumerate([one, other])]
    return pd.concat(wards)


def test_a_complete_reversal_is_pointed_out():
    df = in_two_wards([[20, 80], [0, 20]], [[20, 0], [80, 20]])
    found = df.ctgpu.explain(target="cured").set_index("y")["summary"]["drug"]
    assert found.endswith("but the reverse within every level of “ward”")


def test_with_strata_a_sentence_covers_them_all():
    df = in_two_wards([[20, 80], [60, 40]], [[50, 50], [70, 30]])
    said = first(df, target="cured", given="ward")
    assert said.startswith("within the levels of ward") and "65%" in said and "35%" in said
    df = in_two_wards([[20, 80], [80, 20]], [[70, 30], [30, 70]])
    assert "the direction differs" in first(df, target="cured", given="ward")


def test_all_sentences_about_a_target_without_order_have_one_outcome():
    rng = np.random.default_rng(0)
    pet = rng.choice(["cat", "dog", "fish"], 3000)
    features = {
        f"sign of {kind}": rng.random(3000) < 0.2 + gap * (pet == kind)
        for kind, gap in {"cat": 0.3, "dog": 0.6, "fish": 0.4}.items()
    }
    found = pd.DataFrame({"pet": pet, **features}).ctgpu.explain(target="pet")
    assert [text[:13] for text in found["summary"]] == ["pet is “dog” "] * 3


def test_the_heatmap_has_the_direction_of_scales():
    rng = np.random.default_rng(0)
    causes, noise = rng.normal(size=(2, 600)), rng.normal(size=(4, 600))
    items = np.digitize(causes[[0, 0, 1, 1]] * np.c_[[1, 1, 1, -1]] + noise, [-1, 0, 1])
    ax = ctgpu.plot_screen(ctgpu.explain(pd.DataFrame(dict(zip("abcd", items, strict=True)))))
    names = [label.get_text() for label in ax.get_xticklabels()]
    marked = {
        marks.get_label()[0]: names[int(marks.get_offsets()[0, 0])] for marks in ax.collections
    }
    assert marked["+"] in "ab" and marked["−"] in "cd"


def test_a_printed_table_wraps_and_tells_its_levels_apart():
    levels = [f"a long answer that differs only at place {i} within its text" for i in range(9)]
    df = counted(np.arange(1, 19).reshape(2, 9), x=["no", "yes"], y=levels)
    text = str(df.ctgpu.test("x", "y"))
    counts = text[: text.index("Percentages")].splitlines()[1:]
    assert max(map(len, counts)) <= 100
    assert all(sum(f" {i}…" in line for line in counts) == 1 for i in range(9))
    figures = [line.split()[1:] for line in counts if line.startswith("yes")]
    assert len(figures) > 1 and [int(n) for row in figures for n in row] == list(range(10, 19))


def test_higher_and_more_mean_the_larger_number_in_any_declared_order():
    table = [[90, 10, 5], [40, 40, 20], [20, 40, 40], [5, 10, 90]]
    df = counted(table, grade=[1, 2, 3, 4], y=[1, 2, 3])
    assert first(df, order={"grade": [4, 3, 2, 1]}) == first(df)
    hours = counted(table, hour=[22, 23, 0, 1], y=[1, 2, 3])
    assert "0 or more" not in first(hours, order={"hour": [22, 23, 0, 1]}, target="hour")


@pytest.mark.parametrize(
    ("labels", "has_ranks"),
    [
        (["30 minutes", "1 hour", "2 hours", "1 day"], False),
        (["3 months", "6 months", "1 year", "2 years"], False),
        (["$500", "$5k", "$50k", "$1M"], False),
        (["1. cat", "2. dog", "3. fish", "4. owl"], False),
        (["1 year", "2 years", "5 years", "10 years or more"], True),
        (["under 18", "18-29", "30-64", "65 or older"], True),
    ],
)
def test_numbers_in_labels_give_ranks_only_in_one_unit(labels, has_ranks):
    df = counted([[90, 10], [60, 40], [40, 60], [10, 90]], x=labels, y=[0, 1])
    correlation = df.ctgpu.explain()["rank_correlation"][0]
    assert correlation > 0.5 if has_ranks else np.isnan(correlation)


def test_a_dummy_does_not_make_its_level_a_skip_code():
    df = counted([[40, 60], [160, 40], [270, 30]], smokes=["now", "once", "never"], ill=[0, 1])
    found = df.assign(flag=df["smokes"] == "now").ctgpu.explain(target="ill")
    assert "60% of those whose" in found["summary"][0]


def test_strata_that_disagree_are_quoted():
    tables = {"north": [[140, 60], [60, 140]], "south": [[60, 140], [140, 60]]}
    df = pd.concat(counted(one, x=[0, 1], y=[0, 1]).assign(z=z) for z, one in tables.items())
    quoted = re.findall(r"(\d+)% against \d+% for “(north|south)”", first(df, given="z"))
    assert {share for share, _ in quoted} == {"30", "70"} and len(dict(quoted).values()) == 2
