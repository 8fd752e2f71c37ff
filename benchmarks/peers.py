"""What ctgpu is compared with. Each function returns seconds for the whole workload."""

import subprocess
import tempfile
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from measuring import seconds
from scipy import special, stats
from scipy_screen import monte_carlo_chi2

# Peers run on an evenly spaced sample of at most this many pairs or tables.
SAMPLE = 500


def _sample(items: np.ndarray, size: int = SAMPLE) -> tuple[np.ndarray, float]:
    chosen = items[:: -(-len(items) // size)]
    return chosen, len(items) / len(chosen)


def _pairs(frame: pd.DataFrame) -> np.ndarray:
    return np.array(list(combinations(np.flatnonzero(frame.nunique() > 1), 2)))


def _r(*arguments: object, script: str = "chisq.R") -> float:
    """R times its own loop, so its start-up and the reading of its input do not count."""
    command = ["Rscript", Path(__file__).with_name(script), *map(str, arguments)]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def r_frame(frame: pd.DataFrame, draws: int, sample: int = SAMPLE) -> float:
    pairs, scale = _sample(_pairs(frame), sample)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/frame.csv", index=False)
        np.savetxt(f"{folder}/pairs.csv", pairs, "%d", ",")
        return scale * _r("frame", f"{folder}/frame.csv", draws, f"{folder}/pairs.csv")


def r_coin(frame: pd.DataFrame, draws: int) -> float:
    """The last column holds the strata."""
    pairs, scale = _sample(_pairs(frame.iloc[:, :-1]), 50)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/frame.csv", index=False)
        np.savetxt(f"{folder}/pairs.csv", pairs, "%d", ",")
        return scale * _r(f"{folder}/frame.csv", draws, f"{folder}/pairs.csv", script="cmh.R")


def r_survey(frame: pd.DataFrame, clusters: str | None, given: str | None = None) -> float:
    """The last three columns hold the weights, the clusters and a column to control for."""
    pairs, scale = _sample(_pairs(frame.iloc[:, :-3]), 50)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/frame.csv", index=False)
        np.savetxt(f"{folder}/pairs.csv", pairs, "%d", ",")
        files = f"{folder}/frame.csv", f"{folder}/pairs.csv"
        return scale * _r(*files, clusters or 1, *filter(None, [given]), script="svychisq.R")


def tableone_frame(frame: pd.DataFrame, by: str) -> float:
    """With p-values, adjusted, and standardised differences. Floats are measurements."""
    from tableone import TableOne

    measured = list(frame.select_dtypes(float))
    categorical = [name for name in frame if name != by and name not in measured]
    options = {"pval": True, "pval_adjust": "bonferroni", "smd": True, "nonnormal": measured}
    return seconds(lambda: TableOne(frame, categorical=categorical, groupby=by, **options))


def r_tables(tables: np.ndarray, draws: int, sample: int = SAMPLE) -> float:
    chosen, scale = _sample(tables, sample)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/tables.csv", chosen.reshape(len(chosen), -1), "%d", ",")
        return scale * _r("tables", f"{folder}/tables.csv", draws, tables.shape[1])


def scipy_tables(tables: np.ndarray, draws: int, sample: int = SAMPLE) -> float:
    chosen, scale = _sample(tables, sample)
    return scale * seconds(lambda: [monte_carlo_chi2(table, draws) for table in chosen])


def scipy_frame(frame: pd.DataFrame, levels: int, draws: int) -> float:
    """Time SciPy's Monte Carlo χ², or Fisher's exact test if `draws` is 0.

    The columns must be integer codes without gaps.
    """
    pairs, scale = _sample(_pairs(frame.head(1000)), 100)
    codes = [column.to_numpy(np.int16) for _, column in frame.items()]

    def test(x: int, y: int) -> object:
        table = np.bincount(codes[x] * levels + codes[y], minlength=levels**2).reshape(levels, -1)
        return monte_carlo_chi2(table, draws) if draws else stats.fisher_exact(table)

    return scale * seconds(lambda: [test(x, y) for x, y in pairs])


def scipy_groups(frame: pd.DataFrame, by: str, target: str) -> float:
    """Time Fisher's exact test of a yes/no target with each other column, in each group."""
    groups = [group.drop(columns=by) for _, group in frame.groupby(by)]
    chosen, scale = _sample(np.arange(len(groups)), 20)

    def test(group: pd.DataFrame) -> list[object]:
        doubled = 2 * group[target].to_numpy()
        keys = (doubled + group[name].to_numpy() for name in group if name != target)
        return [stats.fisher_exact(np.bincount(one, minlength=4).reshape(2, 2)) for one in keys]

    return scale * seconds(lambda: [test(groups[number]) for number in chosen])


def scipy_columns(frame: pd.DataFrame, draws: int) -> float:
    """Time pandas' cross-tabulation and SciPy's Monte Carlo χ², on columns of any kind."""
    pairs, scale = _sample(_pairs(frame), 100)

    def test(x: int, y: int) -> object:
        return monte_carlo_chi2(pd.crosstab(frame.iloc[:, x], frame.iloc[:, y]).to_numpy(), draws)

    return scale * seconds(lambda: [test(x, y) for x, y in pairs])


def _chi2(counts: np.ndarray) -> np.ndarray:
    rows, columns = counts.sum(axis=-1, keepdims=True), counts.sum(axis=-2, keepdims=True)
    expected = rows * columns / rows.sum(axis=-2, keepdims=True)
    return ((counts - expected) ** 2 / expected).sum(axis=(-2, -1))


def numpy_multinomial(tables: np.ndarray, draws: int) -> float:
    chosen, scale = _sample(tables)
    rng = np.random.default_rng(0)

    def pvalue(table: np.ndarray) -> float:
        n = table.sum()
        null = np.outer(table.sum(axis=1), table.sum(axis=0)).ravel() / n**2
        drawn = rng.multinomial(n, null, draws).reshape(draws, *table.shape)
        return (1 + np.sum(_chi2(drawn) >= _chi2(table))) / (1 + draws)

    return scale * seconds(lambda: [pvalue(table) for table in chosen])


def bincount_per_pair(frame: pd.DataFrame, levels: int) -> float:
    """The columns are already integer codes, so this peer has no encoding to do."""
    pairs, scale = _sample(_pairs(frame.head(1000)))
    codes = [column.to_numpy() for _, column in frame.items()]

    def pvalue(x: int, y: int) -> float:
        cells = np.bincount(codes[x] * levels + codes[y], minlength=levels**2)
        return special.chdtrc((levels - 1) ** 2, _chi2(cells.reshape(levels, levels)))

    return scale * seconds(lambda: [pvalue(x, y) for x, y in pairs])


def polars_ds_chi2(frame: pd.DataFrame) -> float:
    import polars_ds

    pairs, scale = _sample(_pairs(frame.head(1000)), 50)
    data = pl.DataFrame({name: column.to_numpy(np.int64) for name, column in frame.items()})
    tests = [polars_ds.chi2(data.columns[x], data.columns[y]).alias(f"{x}-{y}") for x, y in pairs]
    return scale * seconds(lambda: data.select(tests))


def plink_epistasis(frame: pd.DataFrame) -> float:
    """PLINK counts each pair in cases and controls, and tests if their associations differ."""
    genotypes = np.array(["A A", "A C", "C C"])[frame.to_numpy()]
    with tempfile.TemporaryDirectory() as folder:
        people = (
            f"p{i} p{i} 0 0 1 {1 + i % 2} {' '.join(row)}\n" for i, row in enumerate(genotypes)
        )
        Path(folder, "in.ped").write_text("".join(people))
        markers = (f"1 {name} 0 {place + 1}\n" for place, name in enumerate(frame))
        Path(folder, "in.map").write_text("".join(markers))

        def plink(*words: str) -> None:
            subprocess.run(["plink1.9", *words], cwd=folder, capture_output=True, check=True)

        plink("--file", "in", "--make-bed", "--out", "packed")
        return seconds(lambda: plink("--bfile", "packed", "--fast-epistasis", "--threads", "2"))
