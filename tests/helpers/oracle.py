"""Textbook definitions, written as plainly as possible and with nothing from ctgpu."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
from scipy import stats
from scipy.special import gammaln, xlogy


def compact(table):
    table = np.asarray(table)
    return table[table.any(axis=1)][:, table.any(axis=0)]


def all_tables(rows, columns):
    """Every table with these margins."""
    if len(rows) == 1:
        return [np.array([columns])]
    firsts = (
        r for r in product(*(range(min(c, rows[0]) + 1) for c in columns)) if sum(r) == rows[0]
    )
    return [
        np.vstack([r, rest])
        for r in firsts
        for rest in all_tables(rows[1:], np.subtract(columns, r))
    ]


def probability(table):
    def factorials(counts):
        return math.prod(math.factorial(count) for count in np.ravel(counts))

    margins = factorials(table.sum(axis=1)) * factorials(table.sum(axis=0))
    return Fraction(margins, factorials(table.sum()) * factorials(table))


def design_probability(table, observed, fixed):
    """The chance of `table` under a design fitted to `observed`."""
    rows, columns, n = observed.sum(axis=1), observed.sum(axis=0), observed.sum()
    if fixed == "rows":
        return np.prod(stats.multinomial.pmf(table, rows, columns / n))
    if fixed == "columns":
        return np.prod(stats.multinomial.pmf(table.T, columns, rows / n))
    if fixed == "total":
        return stats.multinomial.pmf(table.ravel(), n, np.outer(rows, columns).ravel() / n**2)
    return np.prod(stats.poisson.pmf(table, np.outer(rows, columns) / n))


def statistics(table, fixed="both"):
    o = compact(table).astype(float)
    rows, columns, n = o.sum(axis=1), o.sum(axis=0), o.sum()
    e = np.outer(rows, columns) / n
    chi2, squares = np.sum((o - e) ** 2 / e), np.sum((o - e) ** 2)
    ratio = np.minimum(o, e) / np.maximum(o, e)
    p, d = (o / n).ravel(), ((o - e) / n).ravel()
    fisher = -math.log(probability(o.astype(int)))
    with np.errstate(divide="ignore"):
        return {
            "usp": usp(o) if fixed == "both" else d_hat(o),
            "chi2": chi2,
            "chi2_yates": np.sum(np.maximum(abs(o - e) - 0.5, 0) ** 2 / e)
            if o.shape == (2, 2)
            else chi2,
            "chi2_n1": chi2 * (n - 1) / n,
            "g": 2 * np.sum(xlogy(o, o / e)),
            "freeman_tukey": 4 * np.sum((o**0.5 - e**0.5) ** 2),
            "cressie_read": 1.8 * np.sum(o * ((o / e) ** (2 / 3) - 1)),
            "neyman": np.sum((o - e) ** 2 / o),
            "mod_g": 2 * np.sum(e * np.log(e / o)),
            "frobenius": squares,
            "t3": squares / o.size,
            "abs_chi": np.sum(abs(o - e) / e),
            "lms": -np.sum(np.log(ratio)),
            "lms_m": -np.sum(np.log(ratio + 0.00001)),
            "bp": n * d @ np.linalg.pinv(np.diag(p) - np.outer(p, p), rcond=1e-12) @ d,
            "fisher": fisher,
            "nll": fisher if fixed == "both" else _nll(o, e, fixed),
            "partitioned_chi2": partitioned_chi2(o),
        }


def _nll(o, e, fixed):
    if fixed == "none":
        return np.sum(e - xlogy(o, e) + gammaln(o + 1))
    totals = o.sum(axis={"rows": 1, "columns": 0, "total": None}[fixed], keepdims=True)
    return np.sum(gammaln(o + 1) - xlogy(o, e / totals)) - np.sum(gammaln(totals + 1))


def usp(o):
    n = o.sum()
    if n < 4:
        return 0.0
    e = np.outer(o.sum(axis=1), o.sum(axis=0)) / n
    return np.sum((o - e) ** 2) / (n * (n - 3)) - 4 * np.sum(o * e) / (n * (n - 2) * (n - 3))


def d_hat(o):
    n, a, b = o.sum(), np.sum(o.sum(axis=1) ** 2), np.sum(o.sum(axis=0) ** 2)
    if n < 4:
        return 0.0
    rest = (a + b) / n + (3 * n - 2) * a * b / (n**3 * (n - 2)) - n
    return usp(o) + rest / ((n - 1) * (n - 3))


def partitioned_chi2(o):
    total = 0.0
    for i, j in product(range(1, o.shape[0]), range(1, o.shape[1])):
        a, b, c, d = o[:i, :j].sum(), o[:i, j].sum(), o[i, :j].sum(), o[i, j]
        if margins := (a + b) * (c + d) * (a + c) * (b + d):
            total += (a + b + c + d) * (a * d - b * c) ** 2 / margins
    return total


def tails(observed, outcomes, fixed="both"):
    """P-values from (table, probability) pairs. Small tables have no near misses within 1e-9."""
    own = statistics(observed, fixed)
    found = dict.fromkeys(own, 0.0)
    for table, chance in outcomes:
        for name, value in (
            statistics(table, fixed) if table.any() else dict.fromkeys(own, 0)
        ).items():
            found[name] += float(chance) * (value >= own[name] - 1e-9)
    return found


def exact_pvalues(table):
    table = compact(table)
    outcomes = all_tables(table.sum(axis=1), table.sum(axis=0))
    return tails(table, ((outcome, probability(outcome)) for outcome in outcomes))


def contrasts(totals, test, is_ordered):
    """The matrix A of one side, which has no empty level."""
    shares = totals / totals.sum()
    if not is_ordered:
        return np.diag(1 / np.sqrt(shares))
    if test == "rank":
        ranks = stats.rankdata(np.arange(len(totals)).repeat(totals))
        return stats.zscore(ranks)[None, totals.cumsum() - 1]
    rows, weights = [], shares[:-1] + shares[1:]
    for cut, weight in enumerate(weights / weights.sum(), 1):
        below = shares[:cut].sum()
        rows.append((np.arange(len(totals)) < cut) * np.sqrt(weight / below / (1 - below)))
    return np.array(rows)


def by_order(strata, test, ordered="both"):
    """`cumulative` or `rank`, of one table or of counts [stratum, row, column]."""
    strata = np.asarray(strata).reshape(-1, *np.shape(strata)[-2:])
    pooled = strata.sum(axis=0)
    if min(compact(pooled).shape) < 2:
        return 0.0
    strata = strata[strata.any(axis=(1, 2))][:, pooled.any(axis=1)][:, :, pooled.any(axis=0)]
    n = strata.sum()
    d = sum(o - np.outer(o.sum(axis=1), o.sum(axis=0)) / o.sum() for o in strata) / n
    a = contrasts(strata.sum(axis=(0, 2)), test, ordered in ("rows", "both"))
    b = contrasts(strata.sum(axis=(0, 1)), test, ordered in ("columns", "both"))
    return (n - (test == "rank")) * np.sum((a @ d @ b.T) ** 2)


def exact_pvalue_by_order(strata, test, ordered="both"):
    strata = np.asarray(strata).reshape(-1, *np.shape(strata)[-2:])
    own = by_order(strata, test, ordered)
    each = [
        [(one, float(probability(one))) for one in all_tables(o.sum(axis=1), o.sum(axis=0))]
        for o in strata
    ]
    return sum(
        math.prod(chance for _, chance in outcome)
        for outcome in product(*each)
        if by_order([table for table, _ in outcome], test, ordered) >= own - 1e-9
    )
