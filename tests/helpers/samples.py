"""Simulated survey samples, and their tests written out from the definitions."""

import numpy as np
import pandas as pd
from scipy import stats


def simulated_sample(clusters, size, strata, margins, seed=0, copies=1, likeness=0.3):
    """Independent columns x0, y0, x1, … whose rows are alike within a cluster."""
    # This generator's streams never change, which the stored values from R rely on.
    rng, n = np.random.RandomState(seed), clusters * size
    cluster = np.arange(n) // size

    def column(shares):
        own, common = (rng.choice(len(shares), count, p=shares) for count in (n, clusters))
        return np.where(rng.random_sample(n) < likeness, common[cluster], own)

    columns = {
        f"{side}{i}": column(own)
        for i in range(copies)
        for side, own in zip("xy", margins, strict=True)
    }
    design = {"w": rng.lognormal(0, 0.5, n), "psu": cluster // strata, "region": cluster % strata}
    return pd.DataFrame(columns | design)


def guarded_pvalues(df, x, y, survey):
    """By test, with dense matrices and a loop over strata."""
    df = df.reset_index(drop=True)
    weights = df[survey.weights] if survey.weights else np.ones(len(df))
    strata = df[survey.strata] if survey.strata else np.zeros(len(df))
    clusters = df[survey.clusters] if survey.clusters else df.index
    has_both = (df[x].notna() & df[y].notna()).to_numpy()
    w = np.asarray(weights * has_both / np.sum(weights * has_both))
    a, b = (pd.get_dummies(df[name].where(has_both)).to_numpy(float) for name in (x, y))
    r, c = w @ a, w @ b
    a, b = a - r, b - c
    terms = pd.DataFrame((w[:, None, None] * a[:, :, None] * b[:, None]).reshape(len(df), -1))
    totals = terms.groupby([np.asarray(strata), np.asarray(clusters)]).sum()
    by_clusters = sum(len(own) * np.cov(own.T) for _, own in totals.groupby(level=0))
    cells = (a + r).argmax(axis=1) * len(c) + (b + c).argmax(axis=1)
    observed = np.bincount(cells, w, terms.shape[1])[cells]
    shortfall = (np.outer(r, c).ravel()[cells] / np.where(has_both, observed, 1) - 1).clip(min=0)
    by_clusters += terms.to_numpy().T * shortfall @ terms.to_numpy()
    groups = pd.MultiIndex.from_arrays([np.asarray(strata), np.asarray(clusters)]).factorize()[0]
    nu, s = len(set(groups[has_both])) - len(set(np.asarray(strata)[has_both])), w**2
    padded = s + w * (s @ s) / s.sum()
    by_weights = np.kron(a.T * padded @ a, b.T * padded @ b) / padded.sum()
    if survey.clusters:
        shares = np.bincount(groups, w)

        def among_clustermates(side):
            sums = pd.DataFrame(w[:, None] * side).groupby(groups).sum().to_numpy()
            values, vectors = np.linalg.eigh(sums.T / (1 - shares) @ sums - side.T * s @ side)
            return vectors * values.clip(min=0) @ vectors.T

        pairs_of_rows = shares @ shares - s.sum()
        by_weights += np.kron(among_clustermates(a), among_clustermates(b)) / pairs_of_rows
    found = {}
    for test, scale in (("usp", np.ones(terms.shape[1])), ("chi2", 1 / np.outer(r, c).ravel())):
        statistic, tails = scale @ terms.sum() ** 2, []
        for covariance in (by_clusters, by_weights):
            product = scale[:, None] * covariance
            k, ratio = (
                product.trace() ** 2 / np.sum(product * product.T),
                statistic / product.trace(),
            )
            is_exact = covariance is by_weights
            tails.append(stats.chi2.sf(k * ratio, k) if is_exact else stats.f.sf(ratio, k, k * nu))
        found[test] = max(tails)
    return found


def with_gaps(df):
    place = np.arange(len(df))
    return df.assign(x0=df["x0"].where(place % 7 > 0), y0=df["y0"].where(place >= 30))


EVEN = ([0.5, 0.3, 0.2], [0.4, 0.3, 0.2, 0.1])
MANY = ([1 / 18] * 18, [1 / 20] * 20)
IN_TWO_STRATA = simulated_sample(60, 50, 20, EVEN).eval("x0 = x0.where(region < 2)")
# Each with its columns of weights, clusters and strata.
SAMPLES = {
    "stratified clusters": (with_gaps(simulated_sample(30, 30, 15, EVEN)), "w", "psu", "region"),
    "a domain": (IN_TWO_STRATA, "w", "psu", "region"),
    "clusters alone": (simulated_sample(100, 8, 1, EVEN), None, "psu", None),
    "strata": (with_gaps(simulated_sample(600, 1, 4, EVEN)), "w", None, "region"),
    "weights alone": (simulated_sample(600, 1, 1, EVEN), "w", None, None),
    "empty cell": (simulated_sample(600, 1, 1, EVEN).query("x0 + y0 < 5"), "w", None, None),
    "households": (simulated_sample(1000, 2, 5, ([0.2] * 5,) * 2), "w", "psu", "region"),
    "large, households": (simulated_sample(1000, 2, 5, MANY), "w", "psu", "region"),
    "large, few clusters": (simulated_sample(24, 200, 2, MANY), "w", "psu", "region"),
    "large, weights alone": (simulated_sample(2000, 1, 1, MANY), "w", None, None),
}
