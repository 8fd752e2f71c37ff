"""P-values from the definitions, in plain NumPy. Nothing here comes from ctgpu."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from auditing.trials import FALSE_ALARM, Job

_DRAWS, _MOST_PERMUTED_ROWS, _MOST_LISTED = 4000, 200, 300_000


class Range(NamedTuple):
    """A range that misses the true p-value with a chance of at most `FALSE_ALARM`."""

    low: float
    high: float

    @classmethod
    def of_draws(cls, exceedances: float, draws: float) -> "Range":
        """Clopper and Pearson's interval, or its limit for a small share."""
        tail, misses = FALSE_ALARM / 4, draws - exceedances
        if exceedances < 1e-4 * draws:
            low, high = stats.gamma.ppf(tail, exceedances), stats.gamma.isf(tail, exceedances + 1)
            return cls(np.nan_to_num(low) / draws, high / draws)
        low = stats.beta.ppf(tail, exceedances, misses + 1) if exceedances > 0 else 0
        return cls(low, stats.beta.isf(tail, exceedances + 1, misses) if misses > 0 else 1)

    @classmethod
    def exactly(cls, pvalue: float) -> "Range":
        """Allow for rounding only, and for p-values that are raised to the least float."""
        return cls(pvalue * (1 - 1e-7), pvalue * (1 + 1e-7) + np.finfo(float).tiny)

    def meets(self, other: "Range") -> bool:
        return bool(self.low <= other.high and other.low <= self.high)


def counted(job: Job, x: str, y: str) -> np.ndarray:
    """A pair's counts [stratum, x, y], without empty levels."""
    rows = job.df.dropna(subset=[x, y])
    strata = rows[job.arguments["given"]] if "given" in job.arguments else np.zeros(len(rows))
    codes = [np.unique(values, return_inverse=True)[1] for values in (strata, rows[x], rows[y])]
    counts = np.zeros([values.max(initial=0) + 1 for values in codes], np.int64)
    np.add.at(
        counts, tuple(codes), rows[job.arguments["weights"]] if "weights" in job.arguments else 1
    )
    return counts


def reference_pvalues(
    counts: np.ndarray, tests: list[str], rng: np.random.Generator
) -> tuple[dict[str, Range], str]:
    """Return each test's p-value, and how they were found."""
    listed = _all_tables(counts[0]) if len(counts) == 1 else None
    if listed is None:
        nulls = np.stack([_permuted(table, rng) for table in counts], axis=1)
    else:
        nulls = listed[:, None]
        log_chances = -special.gammaln(listed + 1).sum(axis=(1, 2))
        chances = np.exp(log_chances - special.logsumexp(log_chances))
    ranges = {}
    for test in tests:
        scores = _statistic(test, np.concatenate([counts[None], nulls]).astype(float))
        is_extreme = scores[1:] >= scores[0] - 1e-11 * (abs(scores[0]) + np.median(abs(scores)))
        if listed is None:
            ranges[test] = Range.of_draws(is_extreme.sum(), _DRAWS)
        else:
            ranges[test] = Range.exactly(chances[is_extreme].sum())
    return ranges, "permutation in NumPy" if listed is None else "enumeration"


def _permuted(table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Null tables [draw, x, y]."""
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    if rows.sum() > _MOST_PERMUTED_ROWS:
        return _cell_by_cell(rows, columns, rng)
    x, y = (np.arange(len(totals)).repeat(totals) for totals in (rows, columns))
    cells = x * len(columns) + rng.permuted(np.tile(y, (_DRAWS, 1)), axis=1)
    cells += table.size * np.arange(_DRAWS)[:, None]
    return np.bincount(cells.ravel(), minlength=_DRAWS * table.size).reshape(-1, *table.shape)


def _cell_by_cell(rows: np.ndarray, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw tables with the same law as by permutation, one hypergeometric cell at a time."""
    tables = np.zeros((_DRAWS, len(rows), len(columns)), np.int64)
    left = np.tile(columns, (_DRAWS, 1))
    for i, total in enumerate(rows):
        for j in range(len(columns)):
            needed = total - tables[:, i, :j].sum(axis=1)
            tables[:, i, j] = rng.hypergeometric(left[:, j], left[:, j + 1 :].sum(axis=1), needed)
        left -= tables[:, i]
    return tables


def _all_tables(table: np.ndarray) -> np.ndarray | None:
    """Every table [outcome, x, y] with these margins, unless they are too many."""
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    choices = np.minimum.outer(rows[:-1], columns[:-1]) + 1
    if np.log(choices).sum() > np.log(_MOST_LISTED):
        return None
    tables = np.zeros((choices.prod(), *table.shape), np.int64)
    tables[:, :-1, :-1] = np.indices(choices.ravel()).reshape(*choices.shape, -1).transpose(2, 0, 1)
    tables[:, :-1, -1] = rows[:-1] - tables[:, :-1].sum(axis=2)
    tables[:, -1] = columns - tables.sum(axis=1)
    return tables[(tables >= 0).all(axis=(1, 2))]


def _statistic(test: str, counts: np.ndarray) -> np.ndarray:
    """Return scores that rank tables [table, stratum, x, y] whose margins are equal."""
    rows, columns = counts[0].sum(axis=2), counts[0].sum(axis=1)
    n = rows.sum(axis=1)[:, None, None]
    expected = rows[:, :, None] * columns[:, None] / n
    deviations = counts - expected
    if test == "trend":
        return abs(np.einsum("tsxy,x,y->t", deviations, *map(np.arange, counts.shape[2:])))
    if test in ("cumulative", "rank"):
        # The audit's columns hold numbers, so both sides have an order.
        of_x, of_y = (contrasts(test, totals.sum(axis=0)) for totals in (rows, columns))
        return ((of_x @ deviations.sum(axis=1) @ of_y.T) ** 2).sum(axis=(1, 2))
    if test == "cmh":
        return _cmh(deviations.sum(axis=1), rows, columns)
    if test == "usp":
        # n U for each stratum of at least four, less terms that the margins fix.
        per_stratum = (n >= 4) / ((n - 2) * (n - 3)).clip(min=1)
        terms = deviations * ((n - 2) * deviations - 4 * expected) * per_stratum
    elif test == "chi2":
        terms = deviations**2 / np.where(expected > 0, expected, 1)
    else:
        terms = special.kl_div(counts, expected)
    return terms.sum(axis=(1, 2, 3))


def contrasts(test: str, totals: np.ndarray) -> np.ndarray:
    if test == "rank":
        return (2 * totals.cumsum() - totals - totals.sum())[None]
    shares = totals / totals.sum()
    below, weights = shares.cumsum()[:-1], shares[:-1] + shares[1:]
    return np.tri(len(below), len(shares)) * np.sqrt(weights / (below * (1 - below)))[:, None]


def _cmh(deviations: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    covariance = np.zeros((deviations[0].size,) * 2)
    for x, y in zip(rows, columns, strict=True):
        if (n := x.sum()) > 1:
            sides = (n * np.diag(totals) - np.outer(totals, totals) for totals in (x, y))
            covariance += np.kron(*sides) / (n * n * (n - 1))
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    inverse = np.linalg.pinv(covariance / np.outer(scale, scale), 1e-10, hermitian=True)
    flat = deviations.reshape(len(deviations), -1) / scale
    return (flat @ inverse * flat).sum(axis=1)
