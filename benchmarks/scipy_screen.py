"""The script that a SciPy user would write: python scipy_screen.py FILE.csv"""

import sys
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats.contingency import crosstab


def monte_carlo_chi2(table: np.ndarray, draws: int) -> float:
    method = stats.MonteCarloMethod(n_resamples=draws)
    return stats.chi2_contingency(table, correction=False, method=method).pvalue


def screen(frame: pd.DataFrame, draws: int) -> list[float]:
    codes = [pd.factorize(column)[0] for _, column in frame.items() if column.nunique() > 1]
    return [monte_carlo_chi2(crosstab(x, y).count, draws) for x, y in combinations(codes, 2)]


if __name__ == "__main__":
    print(stats.false_discovery_control(screen(pd.read_csv(sys.argv[1]), 9999)))
