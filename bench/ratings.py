"""Accuracy and speed on ratings: beside peers, with more threads, and with more data."""

import statistics
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from bench import peers
from bench.harness import Bench, table, timed
from tools.database import fetch_cells, load, peak_private_bytes, scalar
from tools.matrices import Cells, Floats, Ratings

FAST = """, options => '{"effort": "fast"}'"""
Peer = Callable[[Cells, Cells, float], peers.Result]
# Each peer's setting is chosen on the test cells, which favours the peer.
GRIDS: dict[str, tuple[Peer, list[float]]] = {
    "cmfrec (k = 50, 15 iterations, float32)": (peers.run_cmfrec, [1, 5, 15, 25, 40, 60]),
    "LIBMF (k = 40, 30 epochs)": (peers.run_libmf, [0.01, 0.03, 0.05, 0.08, 0.12]),
}


def million() -> tuple[Cells, Cells]:
    return Ratings(6000, 3700).draw(1_000_000).split(0.1)


def call(arguments: str = "") -> str:
    return f"SELECT * FROM targeted_complete('train', cells => 'test'{arguments})"


def counted(query: str) -> str:
    return f"SELECT count(*) FROM ({query}) AS result"


def rmse(test: Cells, estimates: Floats) -> float:
    return float(np.sqrt(np.mean((estimates - test.values) ** 2)))


def compare(bench: Bench, train: Cells, test: Cells) -> Iterator[list[object]]:
    """Rows of (who, RMSE, seconds). Peers' estimates are clipped to the observed range."""
    bench.load("train", train)
    bench.load("test", test)
    ours = {"targeted_mc": "", "targeted_mc, effort: fast": FAST}
    for (name, arguments), seconds in zip(
        ours.items(), bench.seconds(*(counted(call(each)) for each in ours.values())), strict=True
    ):
        with bench.connect() as db:
            found = fetch_cells(db, call(arguments))
        assert np.array_equal(found.rows, test.rows) and np.array_equal(found.cols, test.cols)
        yield [name, rmse(test, found.values), seconds]

    def error(result: peers.Result) -> float:
        return rmse(test, result[1].clip(train.values.min(), train.values.max()))

    for name, (peer, grid) in GRIDS.items():
        errors = [error(peer(train, test, setting)) for setting in grid]
        best = grid[int(np.nanargmin(errors))]
        yield [
            f"{name}, λ = {best}",
            float(np.nanmin(errors)),
            statistics.median(peer(train, test, best)[0] for _ in range(bench.runs)),
        ]
    result = peers.run_myfm(train, test, 100)
    yield ["myFM (rank 20, 100 sweeps, one run, one thread)", error(result), result[0]]


def beside_peers(bench: Bench) -> None:
    table("A million generated ratings", ["", "RMSE", "seconds"], compare(bench, *million()))


def read_csv(path: object) -> tuple[Cells, Cells]:
    """A file with the columns row, col and value. Without a column `split` of train and test, a tenth is held out."""
    frame = pd.read_csv(path)
    rows, cols = (pd.factorize(frame[axis], sort=True)[0] for axis in ("row", "col"))
    cells = Cells(rows, cols, frame["value"].to_numpy(float))
    if "split" not in frame:
        return cells.split(0.1)
    return cells.take((frame["split"] == "train").to_numpy()), cells.take((frame["split"] == "test").to_numpy())


def real(bench: Bench) -> None:
    for path in sorted(bench.data.glob("*.csv*")) if bench.data else []:
        if "labels" not in path.name and {"row", "col", "value"} <= set(pd.read_csv(path, nrows=0)):
            table(path.name, ["", "RMSE", "seconds"], compare(bench, *read_csv(path)))


def measure_size(bench: Bench, name: str, runs: int) -> list[object]:
    with bench.connect() as db:
        db.execute("SET targeted_mc.max_memory = '16GB'")
        seconds = statistics.median(timed(db.execute, counted(call())) for _ in range(runs))
        peak, cells = peak_private_bytes(db), scalar(db, "SELECT count(*) FROM train")
    return [name, cells, seconds, round(peak / 2**20), peak / cells]


SIZE_HEADER = ["shape", "cells", "seconds", "peak MB", "bytes a cell"]


def scaling(bench: Bench) -> None:
    def sizes() -> Iterator[list[object]]:
        for users, items, count in (
            (19_000, 11_700, 10**7),
            (60_000, 3700, 10**7),
            (2000, 1200, 10**5),
            (6000, 3700, 10**6),
        ):
            train, test = Ratings(users, items).draw(count).split(0.1)
            bench.load("train", train)
            bench.load("test", test)
            yield measure_size(bench, f"{users} × {items}", bench.runs)

    table("The default call by size", SIZE_HEADER, sizes())
    one, two = bench.seconds(*(f"SET targeted_mc.threads = {threads}; {counted(call())}" for threads in (1, 2)))
    table("Threads, on a million ratings", ["one, seconds", "two, seconds", "ratio"], [[one, two, one / two]])


def huge(bench: Bench) -> None:
    ratings = Ratings(480_000, 18_000)
    with bench.connect() as db:
        for part in range(20):
            load(db, "train", ratings.draw(5_000_000, range(part * 24_000, (part + 1) * 24_000)), append=part > 0)
        db.execute("VACUUM (FREEZE) train")
    bench.load("test", ratings.draw(100_000))
    table("A hundred million ratings, one run", SIZE_HEADER, [measure_size(bench, "480000 × 18000", 1)])
