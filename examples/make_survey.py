"""Write survey.csv, a simulated survey of commuters.

Planted: area → commute → satisfaction, and age → news. Area and satisfaction are linked through
commute alone. `pet` and `tea_or_coffee` are independent of everything.
"""

from pathlib import Path

import numpy as np
import polars as pl

ROWS = 600


def simulate() -> pl.DataFrame:
    rng = np.random.default_rng(2026)

    def draw(labels: str, shares: list[list[float]], cause: np.ndarray | None = None) -> tuple:
        limits = np.cumsum(shares, axis=1)[np.zeros(ROWS, int) if cause is None else cause]
        codes = (rng.random((ROWS, 1)) > limits[:, :-1]).sum(axis=1)
        return codes, np.array(labels.split())[codes].tolist()

    def with_gaps(answers: list[str]) -> list[str | None]:
        return [None if rng.random() < 0.04 else answer for answer in answers]

    area, areas = draw("city suburb village", [[0.45, 0.35, 0.2]])
    by_area = [[0.3, 0.35, 0.15, 0.2], [0.15, 0.25, 0.55, 0.05], [0.07, 0.08, 0.82, 0.03]]
    commute, commutes = draw("bike bus car walk", by_area, area)
    by_commute = [[0.6, 0.3, 0.1], [0.25, 0.4, 0.35], [0.3, 0.4, 0.3], [0.65, 0.25, 0.1]]
    age, ages = draw("18-34 35-54 55+", [[0.35, 0.4, 0.25]])
    by_age = [[0.75, 0.05, 0.2], [0.5, 0.12, 0.38], [0.2, 0.3, 0.5]]
    return pl.DataFrame(
        {
            "area": areas,
            "commute": commutes,
            "satisfaction": with_gaps(draw("high medium low", by_commute, commute)[1]),
            "age": ages,
            "news": with_gaps(draw("online paper tv", by_age, age)[1]),
            "pet": draw("cat dog fish none", [[0.25, 0.3, 0.03, 0.42]])[1],
            "tea_or_coffee": draw("coffee tea", [[0.6, 0.4]])[1],
        }
    )


if __name__ == "__main__":
    simulate().write_csv(Path(__file__).with_name("survey.csv"))
