"""Accuracy and speed on ratings: beside peers, with more threads, and with more data."""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bench import peers
from bench.harness import Bench, table, timed
from tools.database import Connection, fetch_cells, load, peak_private_bytes, scalar
from tools.matrices import Cells, Floats, Ratings, UnrulyRatings

FAST = """, options => '{"effort": "fast"}'"""
HEADER = ["", "RMSE", "seconds", "over LIBMF"]
MEMORY_HEADER = ["peak MB", "bytes a cell"]
Peer = Callable[[Cells, Cells, float], peers.Result]
# Each peer's setting is chosen on the test cells, which favours the peer.
GRIDS: dict[str, tuple[Peer, list[float]]] = {
    "cmfrec (k = 50, 15 iterations, float32)": (peers.run_cmfrec, [0.3, 1, 5, 15, 25, 40, 60, 150, 400, 1000]),
    "LIBMF (k = 40, 30 epochs)": (peers.run_libmf, [0.003, 0.01, 0.03, 0.05, 0.08, 0.12, 0.16, 0.22, 0.3]),
}


def million() -> tuple[Cells, Cells]:
    return UnrulyRatings(6000, 3700).draw(1_000_000).split(0.1)


def call(arguments: str = "") -> str:
    return f"SELECT * FROM targeted_complete('train', cells => 'test'{arguments})"


def counted(query: str) -> str:
    return f"SELECT count(*) FROM ({query}) AS result"


def rmse(test: Cells, estimates: Floats) -> float:
    return float(np.sqrt(np.mean((estimates - test.values) ** 2)))


def seconds_to_fit(peer: Peer, train: Cells, test: Cells, setting: float) -> float:
    return peer(train, test, setting)[0]


def compare(bench: Bench, train: Cells, test: Cells, slow_peers: bool = True) -> Iterator[list[object]]:
    """Rows of (who, RMSE, seconds, seconds over LIBMF's). Peers' estimates are clipped to the observed range."""
    bench.load("train", train)
    bench.load("test", test)

    def error(result: peers.Result) -> float:
        return rmse(test, result[1].clip(train.values.min(), train.values.max()))

    with bench.connect() as db:
        entrants: list[tuple[str, float, Callable[[], float]]] = []
        for name, arguments in {"targeted_mc": "", "targeted_mc, effort: fast": FAST}.items():
            found = fetch_cells(db, call(arguments))
            assert np.array_equal(found.rows, test.rows) and np.array_equal(found.cols, test.cols)
            entrants.append((name, rmse(test, found.values), partial(timed, db.execute, counted(call(arguments)))))
        for name, (peer, grid) in list(GRIDS.items())[0 if slow_peers else -1 :]:
            errors = [error(peer(train, test, setting)) for setting in grid]
            best = grid[int(np.nanargmin(errors))]
            timer = partial(seconds_to_fit, peer, train, test, best)
            entrants.append((f"{name}, λ = {best}", float(np.nanmin(errors)), timer))
        times = bench.in_turns(*(timer for _, _, timer in entrants))
    for (name, found_error, _), seconds in zip(entrants, times, strict=True):
        yield [name, found_error, seconds, seconds / times[-1]]
    if slow_peers:
        result = peers.run_myfm(train, test, 100)
        yield ["myFM (rank 20, 100 sweeps, one run, one thread)", error(result), result[0], result[0] / times[-1]]


def beside_peers(bench: Bench) -> None:
    table("A million generated ratings", HEADER, compare(bench, *million()))


def shapes(bench: Bench) -> None:
    """The shapes of MovieLens-1M, MovieLens-100K and Jester, beside LIBMF alone."""
    dense = UnrulyRatings(25_000, 100)
    dense.activity **= 0.3
    dense.popularity **= 0.3
    for title, (train, test) in {
        "A million skewed ratings, 6,000 × 3,700": million(),
        "80,000 ratings, 950 × 1,700": UnrulyRatings(950, 1700).draw(100_000).split(0.2),
        "1.5 million dense ratings, 25,000 × 100": dense.draw(1_670_000).split(0.1),
    }.items():
        table(title, HEADER, compare(bench, train, test, slow_peers=False))


def read_csv(path: object) -> tuple[Cells, Cells]:
    """A file with the columns row, col and value. Without a column `split` of train and test, a tenth is held out."""
    frame = pd.read_csv(path)
    rows, cols = (pd.factorize(frame[axis], sort=True)[0] for axis in ("row", "col"))
    cells = Cells(rows, cols, frame["value"].to_numpy(float))
    if "split" not in frame:
        return cells.split(0.1)
    return cells.take((frame["split"] == "train").to_numpy()), cells.take((frame["split"] == "test").to_numpy())


def real(bench: Bench, slow_peers: bool = True) -> None:
    for path in bench.files({"row", "col", "value"}):
        table(path.name, HEADER, compare(bench, *read_csv(path), slow_peers))


def real_beside_libmf(bench: Bench) -> None:
    real(bench, slow_peers=False)


def connect_for_large_fit(bench: Bench) -> Connection:
    db = bench.connect()
    db.execute("SET targeted_mc.max_memory = '16GB'")
    return db


def memory(db: Connection, cells: int) -> list[object]:
    peak = peak_private_bytes(db)
    return [round(peak / 2**20), peak / cells]


def scaling(bench: Bench) -> None:
    sizes = [(2000, 1200, 10**5), (6000, 3700, 10**6), (19_000, 11_700, 10**7), (60_000, 3700, 10**7)]
    with ExitStack() as stack:
        # Each size has a backend of its own, whose peak memory is that size's.
        backends = [stack.enter_context(connect_for_large_fit(bench)) for _ in sizes]
        calls, counts = [], []
        for db, (users, items, count) in zip(backends, sizes, strict=True):
            train, test = Ratings(users, items).draw(count).split(0.1)
            bench.load(f"train_{users}", train)
            bench.load(f"test_{users}", test)
            query = f"SELECT count(*) FROM targeted_complete('train_{users}', cells => 'test_{users}')"
            calls.append(partial(db.execute, query))
            counts.append(len(train))
        times = bench.medians(*calls)
        rows = [
            [f"{users} × {items}", count, seconds, seconds / times[1], *memory(db, count)]
            for (users, items, _), count, seconds, db in zip(sizes, counts, times, backends, strict=True)
        ]
        backends[0].execute("DROP TABLE " + ", ".join(f"train_{users}, test_{users}" for users, _, _ in sizes))
    table("The default call by size", ["shape", "cells", "seconds", "over a million", *MEMORY_HEADER], rows)


def processor_seconds(db: Connection, query: str) -> float:
    """Of all the backend's threads, in user and system mode."""

    def ticks() -> int:
        fields = Path(f"/proc/{db.info.backend_pid}/stat").read_text().rpartition(")")[2].split()
        return int(fields[11]) + int(fields[12])

    before = ticks()
    db.execute(query)
    return (ticks() - before) / os.sysconf("SC_CLK_TCK")


def threads(bench: Bench) -> None:
    """Two separate calls at once show how much the machine's second core is worth."""
    for name, cells in zip(("train", "test"), million(), strict=True):
        bench.load(name, cells)
    one, two = (f"SET targeted_mc.threads = {count}; {counted(call())}" for count in (1, 2))
    with bench.connect() as db, bench.connect() as other, ThreadPoolExecutor(2) as pool:
        alone, shared, together = bench.medians(
            partial(db.execute, one),
            partial(db.execute, two),
            lambda: list(pool.map(lambda backend: backend.execute(one), (db, other))),
        )
    rows = [
        ["one thread", alone, 1.0],
        ["two threads", shared, alone / shared],
        ["two calls at once, a thread each", together, 2 * alone / together],
    ]
    table("Threads, on a million ratings", ["", "seconds", "work a second"], rows)
    with bench.connect() as db:
        one_cpu, two_cpu = bench.in_turns(*(partial(processor_seconds, db, query) for query in (one, two)))
    table("Their processor seconds", ["one thread", "two threads", "ratio"], [[one_cpu, two_cpu, two_cpu / one_cpu]])


def huge(bench: Bench) -> None:
    ratings = Ratings(480_000, 18_000)
    with bench.connect() as db:
        for part in range(20):
            load(db, "train", ratings.draw(5_000_000, range(part * 24_000, (part + 1) * 24_000)), append=part > 0)
        db.execute("VACUUM (FREEZE) train")
        cells = scalar(db, "SELECT count(*) FROM train")
    bench.load("test", ratings.draw(100_000))
    joined = f"({call()}) AS found JOIN test ON (row_id::int, col_id::int) = (test.row, test.col)"
    with bench.connect() as db:
        started = time.perf_counter()
        error = scalar(db, f"SELECT sqrt(avg((found.value - test.value) ^ 2)) FROM {joined} WHERE NOT observed")
        row = [cells, time.perf_counter() - started, error, *memory(db, cells)]
    table("480,000 × 18,000 ratings, one run", ["cells", "seconds", "RMSE", *MEMORY_HEADER], [row])
