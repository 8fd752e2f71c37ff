"""Simulated survey samples, and their tests written out from the definitions."""

import numpy as np
import pandas as pd
from scipy import optimize, stats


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


def guarded_pvalues(df, x, y, survey, given=None):
    """By test, row by row, with matrices [row, row]."""
    df = df.reset_index(drop=True)
    everyone = np.zeros(len(df), int)
    strata = pd.factorize(df[survey.strata])[0] if survey.strata else everyone
    labels = df[survey.clusters] if survey.clusters else df.index
    clusters = pd.MultiIndex.from_arrays([strata, labels]).factorize()[0]
    stratum_of = pd.Series(strata).groupby(clusters).first().to_numpy()
    used = df[[x, y, given or x]].notna().all(axis=1).to_numpy()
    w = (df[survey.weights].to_numpy(float) if survey.weights else everyone + 1.0)[used]
    w, z = w / w.sum(), pd.factorize(df[given][used])[0] if given else everyone[used]
    strata, clusters, in_z = strata[used], clusters[used], np.eye(z.max() + 1)[z]
    has_x, has_y = (pd.get_dummies(df[name][used]).to_numpy(float) for name in (x, y))
    shares_x, shares_y = ((in_z.T * w @ has) / (w @ in_z)[:, None] for has in (has_x, has_y))
    a, b, r, c = has_x - shares_x[z], has_y - shares_y[z], w @ has_x, w @ has_y
    shares, departures = has_x.T * w @ has_y, a.T * w @ b
    expected = shares - departures
    centring = np.kron(*(np.eye(len(margin)) - margin[:, None] for margin in (r, c)))

    if given:
        values = (a[:, :, None] * b[:, None] - departures).reshape(len(w), -1)
    else:
        values = (has_x[:, :, None] * has_y[:, None] - shares).reshape(len(w), -1)
    scales = np.sqrt(expected / np.where(shares > 0, shares, np.inf)).ravel()
    totals = np.zeros((len(stratum_of), shares.size))
    np.add.at(totals, clusters, w[:, None] * values * scales @ centring.T)
    by_stratum = (totals[stratum_of == stratum] for stratum in set(stratum_of))
    by_clusters = sum(len(own) * np.cov(own.T) for own in by_stratum)
    nu = len(set(clusters)) - len(set(strata))

    m = np.diag(w) - (in_z * w[:, None] / (w @ in_z)) @ (in_z.T * w)
    heavy, guard = w**4 @ in_z / (w @ w), 0
    for level, rows in enumerate(in_z.T > 0):
        sides = []
        for has, side, own in ((has_x, a, shares_x[level]), (has_y, b, shares_y[level])):
            hidden = np.minimum(has[rows].mean(axis=0), 5 * heavy.sum() / (w @ w))
            centred = np.eye(len(own)) - own
            one_more = heavy[level] * centred.T * np.maximum(own, hidden) @ centred
            sides.append(side[rows].T * w[rows] ** 2 @ side[rows] + one_more)
        guard += np.kron(*sides) / (np.sum(m[rows] ** 2) + heavy[level])
    if survey.clusters:
        guard += _among_clustermates(m, w, (a, b), clusters, strata)
        sizes, spread = (
            pd.Series(clusters).groupby(z).transform(how) for how in ("size", "nunique")
        )
        factors = np.where(spread > 1, sizes / (sizes - 1).clip(lower=1), 1)
        by_clusters *= np.average(factors**2, weights=np.sum(m**2, axis=1))

    excess = np.where(expected > 0, departures / expected.clip(min=1e-300) - 0.5, 0).clip(min=1e-6)
    deviance = np.sqrt(2 * ((1 + excess) * np.log1p(excess) - excess))
    tamed = centring @ (departures * np.where(excess > 1e-4, deviance / excess, 1)).ravel()
    forms = {
        "usp": lambda margin: np.eye(len(margin)),
        "chi2": lambda margin: np.diag(1 / margin),
        "trend": lambda margin: np.outer(*[np.arange(len(margin))] * 2),
    }
    found = {}
    for test, form_of in forms.items():
        form, tails = np.kron(form_of(r), form_of(c)), []
        for covariance in (by_clusters, guard):
            product = form @ covariance
            k = product.trace() ** 2 / np.sum(product * product.T)
            ratio = tamed @ form @ tamed / product.trace()
            is_known = covariance is guard
            tails.append(stats.chi2.sf(k * ratio, k) if is_known else stats.f.sf(ratio, k, k * nu))
        by_levels = product.reshape(*shares.shape, *shares.shape)
        of_sides = (np.linalg.eigvals(np.einsum(rule, by_levels)) for rule in ("ijkj", "ijik"))
        found[test] = max(*tails, _saddlepoint_tail(np.kron(*of_sides).real, ratio))
    return found


def _saddlepoint_tail(weights, ratio):
    weights = weights / weights.sum()
    if ratio <= 1 + np.sqrt(2 * weights @ weights) or weights.max() <= 1.05 * weights @ weights:
        return 0
    highest = (1 - 1e-9) / 2 / weights.max()
    t = optimize.brentq(lambda t: np.sum(weights / (1 - 2 * t * weights)) - ratio, 0, highest)
    w = np.sqrt(2 * t * ratio + np.log(1 - 2 * t * weights).sum())
    v = t * np.sqrt(2 * np.sum((weights / (1 - 2 * t * weights)) ** 2))
    return stats.norm.sf(w + np.log(v / w) / w)


def _among_clustermates(m, w, sides, clusters, strata):
    def added_up(values, groups):
        return pd.DataFrame(values).groupby(groups).sum().to_numpy()

    def nonnegative(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return vectors * values.clip(min=0) @ vectors.T

    by_cluster = added_up(m, clusters)
    alpha, beta, gamma = (
        np.sum(one**2) for one in (m, by_cluster, added_up(by_cluster.T, clusters))
    )
    own, of_strata = (np.sum(added_up(w, groups) ** 2) for groups in (clusters, strata))
    pairs, across = gamma - beta**2 / alpha, max(of_strata - own, own / 2) * gamma / own
    within, between = [], []
    for side in sides:
        rows, u, v = (
            added_up(w[:, None] * side, groups) for groups in (np.arange(len(w)), clusters, strata)
        )
        between.append(nonnegative((v.T @ v - u.T @ u) / across))
        within.append(nonnegative((u.T @ u - rows.T @ rows * beta / alpha) / pairs - between[-1]))
    return pairs * (np.kron(*map(np.add, within, between)) - np.kron(*between))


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


def two_by_two():
    """Two traits with a confounder of three levels, and a subgroup that misses some clusters."""
    df = simulated_sample(40, 30, 10, ([0.6, 0.4], [0.5, 0.3, 0.2]), seed=1, copies=2)
    place = np.arange(len(df))
    return df.assign(
        x=np.where(place % 4, df["x0"], df["y0"] > 0).astype(int),
        y=np.where(place % 3, df["x1"], df["y0"] > 0).astype(int),
        chosen=(place % 5 < 3) & ((df["psu"] > 0) | (df["region"] > 4)) & (df["region"] > 0),
        lonely=np.where((df["psu"] == 0) & (df["region"] < 3), df["region"] + 20, df["region"]),
    )
