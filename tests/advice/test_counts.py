"""Advice on columns that look like counts or weights."""

import numpy as np
import pytest
from bikes import QUICK, ROWS
from support import random_columns, save

import ctgpu


def test_a_frequency_table_is_known_by_its_shape():
    cells = {"drug": [1, 1, 2, 2], "Anzahl": [40, 10, 15, 35], "cured": [1, 2, 1, 2]}
    with pytest.warns(UserWarning, match='weights="Anzahl"'):
        ctgpu.screen(cells, **QUICK)
    assert ctgpu.screen(cells | {"Anzahl": [1, 2, 3, 4]}, **QUICK)["n"][0] == 4


@pytest.mark.parametrize("columns", [3, 30])
def test_rounded_survey_weights_get_a_warning_and_large_counts_none(columns):
    people = random_columns(200, columns) | {"w": 300 + np.arange(200)}
    with pytest.warns(UserWarning, match="start at 300, like rounded survey weights"):
        ctgpu.screen(people, weights="w", **QUICK)
    table = {"a": np.arange(200) % 10, "b": np.arange(200) // 10, "w": people["w"]}
    assert ctgpu.screen(table, weights="w", **QUICK)["n"][0] == people["w"].sum()
    with pytest.raises(ValueError, match="rounded or not"):
        ctgpu.screen(table | {"w": people["w"] / 7}, weights="w")


def test_counts_and_question_marks_get_a_hint(cli):
    save(
        "counts.csv",
        [
            ["smoker", "ill", "Freq"],
            *([*row, n] for row, n in zip(ROWS, (90, 10, 12, 88), strict=False)),
        ],
    )
    assert "use --weights Freq" in cli("screen", "counts.csv").stderr
    assert "frequency" not in cli("screen", "counts.csv", "--weights", "Freq").stderr
    save("table.csv", [["", "ill", "well"], ["smoker", 90, 10], ["other", 12, 88]])
    assert "independence_test" in cli("screen", "table.csv").stderr
    save("gaps.csv", [["bike", "hand"], *ROWS, ["?", "left"]])
    assert "'?' counts as an answer in 'bike'" in cli("screen", "gaps.csv").stderr
