"""Print published results beside ctgpu's, and draw the power and size curves of the USP paper.

It needs the plot extra.
"""

import argparse
from pathlib import Path

import numpy as np
import published
from matplotlib.figure import Figure
from published import TABLES

import ctgpu

STYLES = {"usp": "#0072B2", "chi2": "#D55E00", "g": "#009E73", "fisher": "#CC79A7"}


def heading(title: str) -> None:
    print(f"\n{title:<48}{'published':>10}{'computed':>10}")


def compare(what: str, printed: float, computed: float) -> None:
    print(f"  {what:<46}{printed:>10.4g}{computed:>10.4g}")


def single_tables(draws: int) -> None:
    heading("Statistics")
    for name, values in published.STATISTICS.items():
        tests = [test for test in values if test != "mou"]
        method = "asymptotic" if tests == ["chi2"] else "exact"
        result = ctgpu.independence_test(TABLES[name], tests=tests, method=method)
        found = ctgpu.effect_sizes(TABLES[name]) | {test: result[test].statistic for test in tests}
        for quantity, value in values.items():
            compare(f"{name}, {quantity}", value, found[quantity])
    heading("Asymptotic p-values")
    for name, values in published.ASYMPTOTIC_PVALUES.items():
        result = ctgpu.independence_test(TABLES[name], tests=list(values), method="asymptotic")
        for test, value in values.items():
            compare(f"{name}, {test}", value, result[test].pvalue)
    heading("Permutation p-values (theirs from 999 draws)")
    for name, values in published.USP_PVALUES.items():
        result = ctgpu.independence_test(TABLES[name], tests=published.USP_TESTS, n_resamples=draws)
        for test, value in values.items():
            compare(f"{name}, {test}", value, result[test].pvalue)
    tea = ctgpu.independence_test(TABLES["tea_tasting"], tests="fisher", alternative="greater")
    compare("tea_tasting, exact and one-sided", 0.2429, tea["fisher"].pvalue)
    heading("Tygert's p-values, columns fixed")
    for name, values in published.TYGERT.items():
        tests = published.TYGERT_TESTS
        result = ctgpu.independence_test(
            TABLES[name], tests=tests, fixed="columns", n_resamples=draws
        )
        for test, value in zip(tests, values, strict=True):
            compare(f"{name}, {test}", value, result[test].pvalue)


def robson() -> None:
    heading("Robson's exact tails")
    for first_row, (_, _, partitioned) in published.ROBSON.items():
        table = [first_row, np.subtract([4, 2, 3], first_row)]
        found = ctgpu.independence_test(table, tests="partitioned_chi2")["partitioned_chi2"]
        tail = sum(
            chances for chances, _, other in published.ROBSON.values() if other >= partitioned
        )
        compare(f"first row {first_row}, partitioned χ²", partitioned, found.statistic)
        compare("    its tail", tail / 630, found.pvalue)


def sulewski(simulations: int) -> None:
    options = {"exclude_empty": True, "n_simulations": 10 * simulations}
    heading("Sulewski's critical values, 2×3")
    for n, values in published.SULEWSKI_CRITICAL_VALUES.items():
        found = ctgpu.critical_values(np.full((2, 3), 1 / 6), n, tests=list(values), **options)
        for test, value in values.items():
            compare(f"n = {n}, {test}", value, found[test].critical_value)
    heading("Sulewski's powers")
    for scenario, (pattern, n, _, values) in published.SULEWSKI.items():
        cells, tests = published.sulewski_cells(pattern), published.SULEWSKI_TESTS
        found = ctgpu.power(
            cells, n, tests=tests, null=np.full(cells.shape, 1 / cells.size), **options
        )
        for test, value in zip(tests, values, strict=True):
            compare(f"scenario {scenario}, {test}", value, found[test].power)


def permutation_power(cells: np.ndarray, n: int, simulations: int) -> dict:
    return ctgpu.power(
        cells, n, tests=published.USP_TESTS, ties="random", n_simulations=simulations
    )


def usp_powers(simulations: int) -> None:
    heading("Berrett and Samworth's powers")
    eyes = np.array(TABLES["eye_colour"])
    for name, cells, n, values in (
        ("sparse", published.sparse_cells(0.06), 100, published.SPARSE_POWER),
        ("eye_colour redrawn", eyes / eyes.sum(), 167, published.EYE_COLOUR_POWER),
    ):
        for (test, found), value in zip(
            permutation_power(cells, n, simulations).items(), values, strict=True
        ):
            compare(f"{name}, {test}", value, found.power)


def draw_curves(simulations: int, path: Path) -> None:
    figure = Figure(figsize=(10, 7), layout="constrained")
    *panels, size = figure.subplots(2, 2).ravel()
    for ax, (title, cells, largest) in zip(
        panels,
        (
            ("Sparse, 5×8", published.sparse_cells, 0.075),
            ("Dense, 6×8", published.dense_cells, 0.02),
            ("Multiplicative, 4×4", published.multiplicative_cells, 0.9),
        ),
        strict=True,
    ):
        epsilons = np.linspace(0, largest, 9)
        points = [permutation_power(cells(epsilon), 100, simulations // 4) for epsilon in epsilons]
        for (test, colour), marker in zip(STYLES.items(), "os^D", strict=True):
            ax.plot(
                epsilons,
                [point[test].power for point in points],
                color=colour,
                marker=marker,
                label=test,
            )
        ax.set(title=f"{title}, n = 100", xlabel="ε", ylabel="power", ylim=(0, 1.02))
        ax.locator_params(axis="x", nbins=5)
    panels[0].legend()
    rates = np.linspace(0.1, 3, 30)
    for test, method, line in (
        ("chi2", "asymptotic", "-"),
        ("g", "asymptotic", "--"),
        ("usp", "exact", "-."),
    ):
        options = {"tests": test, "method": method, "ties": "random", "n_simulations": simulations}
        sizes = [
            ctgpu.power(published.rare_level_cells(rate, 10_000), 10_000, **options)[test].power
            for rate in rates
        ]
        size.plot(rates, sizes, line, color=STYLES[test], label=f"{test}, {method}")
    size.axhline(0.05, color="grey", linewidth=0.8)
    size.set(title="Size under independence, 2×2, n = 10,000", xlabel="λ", ylabel="rejections")
    size.legend()
    figure.savefig(path, dpi=110)
    print(f"\nThe curves are in {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--simulations", type=int, default=10_000, help="fewer is faster and rougher"
    )
    parser.add_argument("--figure", type=Path, default=Path("papers.png"))
    arguments = parser.parse_args()
    single_tables(100 * arguments.simulations)
    robson()
    sulewski(arguments.simulations)
    usp_powers(arguments.simulations)
    draw_curves(arguments.simulations, arguments.figure)
