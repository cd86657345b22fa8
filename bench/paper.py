"""The experiments of Ruchansky, Crovella and Terzi (2017), through the SQL functions. Plots go to docs/img."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bench import baselines
from bench.harness import Bench, table, timed
from bench.ratings import read_csv
from tools.database import fetch_blocks, fetch_cells, scalar
from tools.matrices import Block, Planted, joined
from tools.server import ROOT

METHODS = ["lmafit", "paper", "targeted"]
# Okabe and Ito's colours, with markers, so that no line depends on colour alone.
STYLES = {
    "lmafit": ("#999999", "s"),
    "paper": ("#E69F00", "^"),
    "targeted": ("#0072B2", "o"),
    "BinaryLoops": ("#009E73", "x"),
    "LRSC": ("#CC79A7", "+"),
}
Panel = tuple[str, Sequence[float], Mapping[str, Sequence[float]]]


def arguments(method: str, blocks: int) -> str:
    """The paper's method is told how many blocks there are, as in the paper. The default method is not."""
    return (f", blocks => {blocks}" if method == "paper" else "") + f""", options => '{{"method": "{method}"}}'"""


def plot(name: str, measure: str, panels: Sequence[Panel], log: bool) -> None:
    across = min(len(panels), 3)
    figure = Figure(figsize=(3.9 * across, 3.0 * len(panels) // across), layout="constrained")
    for number, (label, xs, lines) in enumerate(panels):
        table(f"{measure} by {label}", ["", *map(str, xs)], [[method, *ys] for method, ys in lines.items()])
        axes = figure.add_subplot(len(panels) // across, across, number + 1, xlabel=label, ylabel=measure)
        for method, ys in lines.items():
            axes.plot(range(len(xs)), ys, color=STYLES[method][0], marker=STYLES[method][1], label=method)
        axes.set_xticks(range(len(xs)), map(str, xs))
        axes.set(yscale="log") if log else axes.set(ylim=(-0.03, 1.03))
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(ROOT / f"docs/img/{name}.png", dpi=80)


def by_method(points: Sequence[Mapping[str, float]]) -> dict[str, list[float]]:
    return {method: [point[method] for point in points] for method in points[0]}


def completion(bench: Bench) -> None:
    def errors(case: Planted) -> dict[str, float]:
        bench.load("train", case.cells)
        sample = "SELECT i, j FROM generate_series(0, 999, 3) i, generate_series(0, 999, 3) j"
        query = f"SELECT * FROM targeted_complete('train', cells => '{sample}'%s) WHERE NOT observed"
        with bench.connect() as db:
            return {
                method: case.relative_error(fetch_cells(db, query % arguments(method, case.count)))
                for method in METHODS
            }

    shares = [0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8]
    names = {1: "one block", 3: "three blocks"}
    panels = [
        (f"share observed, {name}", shares, by_method([errors(Planted(share, count=count)) for share in shares]))
        for count, name in names.items()
    ]
    plot("completion", "RelErr", panels, log=True)


def sanity(bench: Bench) -> None:
    def errors(share: float) -> list[object]:
        case = Planted(share, count=0)
        bench.load("train", case.cells)
        piece = "SELECT * FROM train WHERE row < 50 AND col < 50"
        wanted = "cells => 'SELECT i, j FROM generate_series(0, 49) i, generate_series(0, 49) j'"
        calls = [f"'{source}', {wanted}{arguments(method, 1)}" for method in METHODS for source in (piece, "train")]
        with bench.connect() as db:
            return [
                share,
                *(
                    case.relative_error(fetch_cells(db, f"SELECT * FROM targeted_complete({call}) WHERE NOT observed"))
                    for call in calls
                ),
            ]

    header = [f"{method}, {scope}" for method in METHODS for scope in ("alone", "with the rest")]
    table("RelErr in a 50 × 50 piece of a matrix with no block", ["observed", *header], map(errors, [0.3, 0.6]))


def discovery(bench: Bench) -> None:
    def scores(**changes: Any) -> dict[str, float]:
        case = replace(base, **changes)
        bench.load("train", case.cells)
        with bench.connect() as db:
            found = {
                method: fetch_blocks(db, f"svp_discover('train'{arguments(method, case.count)})")
                for method in METHODS[1:]
            }
        # The baselines give several candidates, and are credited with the best.
        matrix = case.truth * case.seen
        found |= {
            "BinaryLoops": baselines.binary_loops(matrix),
            "LRSC": baselines.lrsc(matrix, case.block_rank * case.count),
        }
        return {method: case.f_score(blocks) for method, blocks in found.items()}

    base = Planted(1.0, rank=1000, block_rank=5)
    sweeps: list[tuple[str, list[Any], Any]] = [
        ("block rank", [1, 5, 10, 20, 40], lambda x: scores(block_rank=x)),
        ("block side", [20, 50, 100, 200, 400], lambda x: scores(block_shape=(x, x))),
        ("background rank", [5, 30, 60, 1000], lambda x: scores(rank=x)),
        ("π", [0.2, 0.35, 0.5, 0.8, 1.2, 2], lambda x: scores(pi=x)),
        ("share observed", [0.2, 0.3, 0.45, 0.7, 1], lambda x: scores(observed=x)),
        ("block rank, two blocks", [2, 5, 10, 20], lambda x: scores(count=2, block_rank=x)),
    ]
    plot(
        "discovery",
        "F-score",
        [(label, xs, by_method([measure(x) for x in xs])) for label, xs, measure in sweeps],
        log=False,
    )


def completion_time(bench: Bench) -> None:
    def row(size: int) -> list[object]:
        case = Planted(0.6, (size, size), count=3)
        bench.load("train", case.cells)
        query = "SELECT count(*) FROM targeted_complete('train'%s)"
        ours, scan = bench.seconds(query % "", "SELECT sum(value) FROM train")
        with bench.connect() as db:
            published = [
                timed(db.execute, query % arguments(method, 3)) if size <= 2000 else "" for method in METHODS[:2]
            ]
            score = case.f_score(fetch_blocks(db, "svp_discover('train')"))
        return [size, *published, ours, scan, ours / scan, score]

    header = ["n", "lmafit", "paper", "targeted", "scan", "targeted / scan", "F-score"]
    table("Seconds to complete: three blocks, 60% observed", header, map(row, [800, 1000, 2000, 4000, 6000]))


def discovery_time(bench: Bench) -> None:
    def row(size: int) -> list[object]:
        case = Planted(1.0, (size, size), rank=size, block_rank=5)
        bench.load("train", case.cells)
        query = "SELECT count(*) FROM svp_discover('train'%s)"
        with bench.connect() as db:
            paper, reading, scipy = bench.medians(
                partial(db.execute, query % arguments("paper", 1)),
                # A fully observed matrix has nothing to complete, so this call only reads it.
                partial(db.execute, "SELECT count(*) FROM targeted_complete('train')"),
                partial(baselines.scipy_svp, case.truth),
            )
            ours = timed(db.execute, query % "")
        return [size, reading, paper - reading, ours - reading, scipy, (paper - reading) / scipy]

    header = ["n", "reading", "paper", "targeted", "SciPy", "paper / SciPy"]
    table("Seconds to find a block in a full matrix, after reading", header, map(row, [400, 1000, 2000, 4000, 6000]))


def first_block(bench: Bench, method: str) -> Block:
    with bench.connect() as db:
        return fetch_blocks(db, f"""svp_discover('train', blocks => 1, options => '{{"method": "{method}"}}')""")[0]


def yeast(bench: Bench) -> None:
    if not (bench.data and (bench.data / "yeast-labels.csv.gz").exists()):
        return
    bench.load("train", joined(*read_csv(bench.data / "yeast.csv.gz")))
    labels = (
        pd.read_csv(bench.data / "yeast-labels.csv.gz")
        .pivot(index="row", columns="col", values="value")
        .to_numpy(float)
    )

    def distance(genes: Any) -> float:
        share = labels[genes].mean(axis=0)
        return float(np.mean(2 * share * (1 - share)) * len(genes) / (len(genes) - 1))

    def rows() -> Iterator[list[object]]:
        for method in METHODS[1:]:
            genes, conditions = first_block(bench, method)
            yield [
                method,
                f"{len(genes)} × {len(conditions)}",
                distance(genes),
                distance(np.setdiff1d(range(len(labels)), genes)),
            ]

    table("Yeast: mean Hamming distance between genes' labels", ["method", "first block", "inside", "outside"], rows())
    with bench.connect() as db:
        db.execute("DROP TABLE IF EXISTS yeast; SELECT targeted_fit('yeast', 'train', blocks => 2)")
        (ROOT / "target/yeast.svg").write_text(scalar(db, "SELECT targeted_plot('yeast')"))


def traffic(bench: Bench) -> None:
    if not (bench.data and (bench.data / "planetlab-rtt.csv.gz").exists()):
        return
    train, test = read_csv(bench.data / "planetlab-rtt.csv.gz")
    bench.load("train", train)
    bench.load("test", test)
    rows, cols = first_block(bench, "paper")
    inside = np.isin(test.rows, rows) & np.isin(test.cols, cols)

    def errors(method: str) -> list[object]:
        with bench.connect() as db:
            found = fetch_cells(db, f"SELECT * FROM targeted_complete('train', cells => 'test'{arguments(method, 1)})")
        squares = (found.values - test.values) ** 2
        return [method, *(float(squares[part].sum() / (test.values[part] ** 2).sum()) for part in (inside, ~inside))]

    table(
        f"planetlab-rtt: RelErr in SVP's {len(rows)} × {len(cols)} block",
        ["method", "inside", "outside"],
        map(errors, METHODS),
    )
