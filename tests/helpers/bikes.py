"""Forty rows of two exactly independent columns, and checks of a screen of them."""

import pandas as pd
import polars as pl
from support import piped

# Exactly independent.
ROWS = [[bike, hand] for bike in ("yes", "no") for hand in ("left", "right")] * 10
NUMBERED = [[str(number), *row] for number, row in enumerate(ROWS)]
FRAME = pd.DataFrame(ROWS, columns=["bike", "hand"])
QUICK = {"tests": "chi2", "method": "asymptotic"}


def n_and_v(done):
    return piped(done)["n", "cramers_v"].row(0)


def assert_clean(done, names):
    result = pl.read_csv(done.stdout.encode())
    assert result["x", "y", "n", "statistic", "pvalue"].row(-1) == (*names, 40, 0, 1), done.stderr


def refusal(done):
    (line,) = done.stderr.splitlines()
    assert done.exit_code == 1
    return line
