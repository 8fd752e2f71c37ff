"""How often `explain` and `compare` find a weak link in simulated data, beside other tests.

Each run is one column, which is tested against `x` at 0.05 without adjusting.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from auditing.reference import contrasts
from scipy import stats

import ctgpu

ALPHA, RUNS_AT_ONCE, JOINT_DRAWS = 0.05, 50, 399
Rng = np.random.Generator


class Runs(NamedTuple):
    x: np.ndarray  # [row]
    y: np.ndarray  # [run, row]
    site: np.ndarray | None = None


def five_points(values: np.ndarray) -> np.ndarray:
    return np.searchsorted([-1.3, -0.5, 0.3, 1.2], values / values.std(axis=-1, keepdims=True))


def scales(effect: Callable[[np.ndarray], np.ndarray], rng: Rng) -> Runs:
    x = rng.normal(size=400)
    return Runs(five_points(x), five_points(effect(x) + rng.normal(size=(RUNS_AT_ONCE, 400))))


def codes(rng: Rng) -> Runs:
    x, y, _ = scales(lambda x: 0.22 * x, rng)
    return Runs(rng.permutation(5)[x], np.array([rng.permutation(5)[run] for run in y]))


def groups(size: int, values_of: Callable[[np.ndarray, np.ndarray], Any], rng: Rng) -> Runs:
    group = np.repeat([0, 1], size)
    return Runs(group, values_of(group, rng.normal(size=(RUNS_AT_ONCE, 2 * size))))


def filled(rng: Rng) -> Runs:
    return groups(500, lambda g, v: np.where(g * rng.random(v.shape) > 0.92, 0.1, v), rng)


def in_sites(count: int, answer_of: Callable[[np.ndarray, np.ndarray], Any], rng: Rng) -> Runs:
    site, arm = np.arange(600) * count // 600, np.arange(600) % 2
    of_sites = rng.normal(-0.5, 0.4, (RUNS_AT_ONCE, count))[:, site]
    return Runs(arm, answer_of(arm, of_sites + rng.logistic(size=of_sites.shape)), site)


def codes_in_sites(rng: Rng) -> Runs:
    x, y, site = in_sites(3, lambda arm, v: five_points(v + 0.5 * arm + 0.5), rng)
    return Runs(x, np.array([rng.permutation(5)[run] for run in y]), site)


def rare_codes(rng: Rng) -> Runs:
    """Twelve codes, of which most are rare. The groups differ in the two commonest."""
    group, shares = np.repeat([0, 1], 100), 0.6 ** np.arange(12)
    y = rng.choice(12, (RUNS_AT_ONCE, 200), p=shares / shares.sum())
    y = np.where((y == 0) & (group * rng.random(y.shape) > 0.55), 1, y)
    return Runs(group, np.array([rng.permutation(12)[run] for run in y]))


def with_no_answer(rng: Rng) -> Runs:
    x, y, _ = groups(150, lambda g, v: 1 + five_points(v + 0.35 * g), rng)
    return Runs(x, np.where(rng.random(y.shape) < 0.2, 99, y))


def doses(rng: Rng) -> Runs:
    dose = np.arange(400) % 5
    return Runs(dose, rng.random((RUNS_AT_ONCE, 400)) < 0.2 + 0.04 * dose)


def two_measurements(rng: Rng) -> Runs:
    x = rng.normal(size=300)
    return Runs(x, 0.16 * x + rng.normal(size=(RUNS_AT_ONCE, 300)))


CASES: dict[str, Callable[[Rng], Runs]] = {
    "Two five-point scales, r = 0.15": lambda rng: scales(lambda x: 0.15 * x, rng),
    "The same, U-shaped": lambda rng: scales(lambda x: 0.17 * x * x, rng),
    "Codes in no real order": codes,
    "A shift of 0.4 SD": lambda rng: groups(100, lambda g, v: v + 0.4 * g, rng),
    "SD times 1.5": lambda rng: groups(100, lambda g, v: v * (1 + 0.5 * g), rng),
    "The top tenth in other units": lambda rng: groups(
        500, lambda g, v: v + 7 * g * (v > 1.28), rng
    ),
    "8% filled with one value": filled,
    "Yes/no in 20 sites": lambda rng: in_sites(20, lambda arm, v: v + 0.48 * arm > 0, rng),
    "A scale in 20 sites": lambda rng: in_sites(20, lambda arm, v: five_points(v + 0.4 * arm), rng),
    "Codes in 3 sites": codes_in_sites,
    "Codes, most of them rare": rare_codes,
    "A scale with 20% coded 99": with_no_answer,
    "Yes/no along five doses": doses,
    "Skewed counts": lambda rng: groups(100, lambda g, v: rng.poisson(np.exp(v / 2 + g / 3)), rng),
    "Two measurements, r = 0.16": two_measurements,
    "No link": lambda rng: scales(lambda x: 0 * x, rng),
}


def by_ctgpu(runs: Runs) -> dict[str, np.ndarray]:
    df = pd.DataFrame(runs.y.T).assign(x=runs.x)
    options: dict[str, Any] = {"adjust": "none", "bins": "auto", "progress": False}
    if runs.site is not None:
        df, options["given"] = df.assign(site=runs.site), "site"
    tests = ["usp", "chi2", "rank", "cumulative"]
    screened = ctgpu.screen(df, target="x", tests=tests, **options)
    pvalues = screened.pivot(index="y", columns="test", values="pvalue")
    explained = ctgpu.explain(df, target="x", controls=0, **options)
    found = {
        "USP or χ²": 2 * pvalues[["usp", "chi2"]].min(axis=1) <= ALPHA,
        "`rank`": pvalues["rank"] <= ALPHA,
        "`cumulative`": pvalues["cumulative"] <= ALPHA,
        "`explain`": np.isin(np.arange(len(runs.y)), explained["y"].to_numpy(int)),
    }
    if runs.x.dtype.kind != "f":
        compared = ctgpu.compare(df, "x", **options).frame
        found["`compare`"] = compared.groupby("column")["pvalue"].first() <= ALPHA
    return found


def by_peers(runs: Runs) -> dict[str, np.ndarray]:
    x, y = runs.x, runs.y.astype(float)
    if runs.site is not None:
        return {"CMH": np.array([cmh_pvalue(x, run, runs.site) for run in y]) <= ALPHA}
    if len(set(x)) > 2:
        pvalues = np.array([stats.spearmanr(x, run).pvalue for run in y])
        return {"Wilcoxon or Spearman": pvalues <= ALPHA}
    samples = y[:, x == 0], y[:, x == 1]
    return {
        "Wilcoxon or Spearman": stats.mannwhitneyu(*samples, axis=1).pvalue <= ALPHA,
        "KS": stats.ks_2samp(*samples, axis=1).pvalue <= ALPHA,
    }


def cmh_pvalue(arm: np.ndarray, y: np.ndarray, site: np.ndarray) -> float:
    """The test of mean scores, which for yes/no is Cochran, Mantel and Haenszel's."""
    sizes = np.bincount(site)
    arm, y = (values - (np.bincount(site, values) / sizes)[site] for values in (arm, y))
    variance = (np.bincount(site, arm**2) * np.bincount(site, y**2) / (sizes - 1)).sum()
    return float(stats.chi2.sf((arm @ y) ** 2 / variance, 1))


def by_joint_test(runs: Runs, rng: Rng) -> dict[str, np.ndarray]:
    """Compare the smaller p-value of `cumulative` and χ² with its own permutation law.

    Both ways of sharing alpha use the same draws, so that their difference is precise.
    """
    if runs.site is not None:
        return {}
    doubled, joint, shown = [], [], round(len(runs.x) ** 0.25)
    for y in runs.y:
        orders = rng.permuted(np.tile(np.arange(len(y)), (JOINT_DRAWS + 1, 1)), axis=1)
        orders[0] = np.arange(len(y))
        pvalues = []
        for test, bins in (("cumulative", 40), ("chi2", shown)):
            of_x, of_y = scores(test, binned(runs.x, bins)), scores(test, binned(y, bins))
            statistics = np.square(of_x.T @ of_y[orders]).sum(axis=(1, 2))
            pvalues.append(
                stats.rankdata(-(statistics / statistics.max()).round(9), "max") / len(orders)
            )
        least = np.min(pvalues, axis=0)
        doubled.append(2 * least[0] <= ALPHA)
        joint.append(np.mean(least <= least[0]) <= ALPHA)
    return {"Gain of a joint test": np.array(joint, int) - doubled}


def scores(test: str, levels: np.ndarray) -> np.ndarray:
    """Each row's centred contrasts [row, contrast]."""
    totals = np.bincount(levels)
    of_levels = np.diag(totals**-0.5) if test == "chi2" else contrasts(test, totals).T
    return of_levels[levels] - of_levels[levels].mean(axis=0)


def binned(values: np.ndarray, bins: int) -> np.ndarray:
    if values.dtype.kind == "f":
        values = np.searchsorted(np.quantile(values, np.arange(1, bins) / bins), values)
    return np.unique(values, return_inverse=True)[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--joint", action="store_true", help="also try one joint test")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    warnings.simplefilter("ignore")
    names = ["USP or χ²", "`explain`", "`compare`", "`cumulative`", "`rank`"]
    names += ["Wilcoxon or Spearman", "KS", "CMH", *["Gain of a joint test"] * options.joint]
    print(f"| Case | {' | '.join(names)} |\n|---|{'--:|' * len(names)}")
    for case, simulate in CASES.items():
        rates = []
        for _ in range(max(options.runs // RUNS_AT_ONCE, 1)):
            runs = simulate(rng)
            found = by_ctgpu(runs) | by_peers(runs)
            found |= by_joint_test(runs, np.random.default_rng(0)) if options.joint else {}
            rates.append({name: np.mean(is_found) for name, is_found in found.items()})
        power = pd.DataFrame(rates).mean()
        cells = (f"{power[name]:.2f}" if name in power else "" for name in names)
        print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
