"""How well `explain` finds the true links of known networks, beside causal-learn's PC.

The folder holds NAME.txt and NAME.graph.txt, as simulated by the causal-learn project from networks
in Marco Scutari's bnlearn repository.
"""

import argparse
import re
import time
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import ctgpu

Edges = set[frozenset[str]]
NETWORKS, ROWS = ("child", "alarm", "insurance"), (500, 5000)


def by_explain(frame: pd.DataFrame, *, only_firm: bool = False) -> Edges:
    found = ctgpu.explain(frame, progress=False)
    is_direct = (found["link"] == "direct") & (found["firm"] | (not only_firm))
    return set(map(frozenset, found.loc[is_direct, ["x", "y"]].to_numpy()))


def by_pc(frame: pd.DataFrame) -> Edges:
    from causallearn.search.ConstraintBased.PC import pc

    graph = pc(frame.to_numpy(), 0.05, "chisq", show_progress=False).G.graph
    return {frozenset(frame.columns[ends]) for ends in np.argwhere(graph)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    methods = {"explain": by_explain, "firm links": partial(by_explain, only_firm=True)}
    methods |= {"PC": by_pc} if find_spec("causallearn") else {}
    print(f"| Rows | Method | {' | '.join(NETWORKS)} | Mean F1 | False | Seconds |")
    print("|--:|---|" + "--:|" * 6)
    for rows in ROWS:
        for name, method in methods.items():
            scores, are_false, start = [], [], time.perf_counter()
            for network in NETWORKS:
                frame = pd.read_csv(folder / f"{network}.txt", sep=r"\s+", nrows=rows)
                arrows = re.findall(
                    r"(\S+) --> (\S+)", (folder / f"{network}.graph.txt").read_text()
                )
                truth, found = set(map(frozenset, arrows)), method(frame)
                scores.append(2 * len(truth & found) / (len(truth) + len(found)))
                are_false += [link not in truth for link in found]
            cells = " | ".join(f"{score:.3f}" for score in (*scores, np.mean(scores)))
            cells += f" | {np.mean(are_false):.0%}"
            print(
                f"| {rows:,} | {name} | {cells} | {time.perf_counter() - start:.0f} |", flush=True
            )


if __name__ == "__main__":
    main()
