"""Blanks that mean "not ticked", and blanks that mean "skipped"."""

import numpy as np
import pytest
from support import assert_same, piped, save, to_polars

import ctgpu

RNG = np.random.default_rng(0)
SKIPPED = np.arange(400) < 40
TICKS = (RNG.random((5, 400)) < 0.5) & ~SKIPPED
QUICK = {"tests": "chi2", "method": "asymptotic"}


def survey(boxes, labels="xxxxx"):
    answers = {
        name: np.where(SKIPPED, None, RNG.choice(["a", "b"], 400)) for name in ("age", "sex")
    }
    ticked = {
        name: np.where(own, label, None)
        for name, label, own in zip(boxes, labels, TICKS, strict=True)
    }
    return {name: values.tolist() for name, values in (ticked | answers).items()}


@pytest.mark.parametrize(
    ("boxes", "labels"),
    [
        (["Q1_1", "Q1_2", "Q1_10", "Q2_1", "Q2_2"], "xxxxx"),
        (["Q1a", "Q1b", "Q1c", "Q2a", "Q2b"], [1.0] * 5),
        (
            ["Pie? - Apple", "Pie? - Key-lime", "Pie? - None", "Tea? [Hot]", "Tea? [Iced]"],
            ["Apple", "Key-lime", "None", "Hot", "Iced"],
        ),
        (["apple", "key_lime", "pecan", "tea1", "tea2"], "xxxxx"),
    ],
)
def test_boxes_come_in_question_by_question(frame, boxes, labels):
    df = frame(survey(boxes, labels))
    result = to_polars(ctgpu.screen(df, missing="unticked", **QUICK))
    n = {(x, y): n for x, y, n in result["x", "y", "n"].rows()}
    assert len(n) == 21 - 3 - 1 and (boxes[0], boxes[2]) not in n and tuple(boxes[3:]) not in n
    first, second = TICKS[:3].any(axis=0), TICKS[3:].any(axis=0)
    assert (n[boxes[0], "age"], n[boxes[0], boxes[3]]) == (first.sum(), (first & second).sum())
    plain = ctgpu.screen(df, ["age", "sex"], **QUICK)
    assert_same(result.filter(x="age")[["statistic", "n"]], plain[["statistic", "n"]])
    table = df.ctgpu.test(boxes[0], "age", missing="unticked", **QUICK).table
    assert table.sum(axis=1).tolist() == [(first & ~TICKS[0]).sum(), TICKS[0].sum()]
    assert table.index[0] == "not ticked"


def test_a_box_on_its_own_is_unticked_wherever_it_is_blank():
    result = ctgpu.screen({"box": ["x", None] * 20, "y": [0, 1] * 20}, missing="unticked", **QUICK)
    assert result["n", "statistic"].row(0) == (40, 40)


def test_the_advice_is_unticked_and_shared_gaps_are_pointed_out(cli):
    columns = survey(["a_1", "a_2", "a_3", "b_1", "b_2"])
    save("data.csv", [list(columns), *zip(*columns.values(), strict=True)])
    assert "--missing unticked" in cli("screen", "data.csv").stderr
    assert len(piped(cli("screen", "data.csv", "--missing", "unticked"))) == 2 * 17
    with pytest.warns(UserWarning, match="such as 'age' and 'sex', mostly say that the same rows"):
        ctgpu.screen(columns, ["age", "sex"], missing="level")


def test_a_real_link_beside_gaps_gets_no_warning():
    x = [None, "a", "a", "a", "b", "b", "b"] * 30
    assert ctgpu.screen({"x": x, "y": x[1:] + x[:1]}, missing="level")["significant"].all()
