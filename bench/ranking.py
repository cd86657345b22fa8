"""Recommending from events, beside the most popular list, implicit's ALS and EASE."""

import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np
from implicit.als import AlternatingLeastSquares
from numpy.typing import NDArray
from scipy import sparse
from threadpoolctl import threadpool_limits

from bench.harness import THREADS, Bench, table, timed
from bench.ratings import read_csv
from tools.database import peak_private_bytes
from tools.matrices import Cells, Floats, Indices, purchases

TOP = 10
FIT = "DROP TABLE IF EXISTS shop; SELECT targeted_fit('shop', 'SELECT row, col FROM train')"


def mask(cells: Cells, shape: tuple[int, int]) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(cells), np.float32), (cells.rows, cells.cols)), shape)


def fit_als(seen: sparse.csr_matrix, penalty: float = 30, alpha: float = 5) -> AlternatingLeastSquares:
    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(64, penalty, alpha, iterations=15, num_threads=THREADS, random_state=0)
        model.fit(seen, show_progress=False)
    return model


def ease(gram: Floats, penalty: float) -> Floats:
    inverse = np.linalg.inv(gram + penalty * np.eye(len(gram), dtype=np.float32))
    return np.asarray(np.eye(len(gram), dtype=np.float32) - inverse / np.diag(inverse))


def ndcg(lists: Indices, hits: NDArray[Any]) -> Floats:
    """Of each row's list. `hits` has a row of flags for each, with at least one set."""
    discounts = 1 / np.log2(np.arange(2, TOP + 2))
    ideal = discounts.cumsum()[np.minimum(hits.sum(axis=1), TOP).astype(int) - 1]
    return np.asarray(np.take_along_axis(hits, lists, axis=1) @ discounts / ideal)


def compare(bench: Bench, train: Cells, test: Cells) -> Iterator[list[object]]:
    """Each peer's settings are the best of a grid on the test events, which favours the peer."""
    shape = (max(train.rows.max(), test.rows.max()) + 1, max(train.cols.max(), test.cols.max()) + 1)
    rows = np.intersect1d(train.rows, test.rows)
    rows = rows[:: 1 + len(rows) // 3000]
    seen, hits = mask(train, shape), mask(test, shape)[rows].toarray()

    def of_lists(lists: Indices) -> float:
        return float(ndcg(lists, hits).mean())

    def of_scores(scores: Floats) -> float:
        return of_lists(np.argsort(np.where(seen[rows].toarray() > 0, np.inf, -scores), axis=1)[:, :TOP])

    bench.load("train", train)
    with bench.connect() as db:
        ours, theirs = bench.medians(lambda: db.execute(FIT), lambda: fit_als(seen))
        lists = "SELECT ARRAY(SELECT col_id::int FROM targeted_recommend('shop', u)) FROM unnest(%s::int[]) u"
        yield ["targeted_mc", of_lists(np.array([row[0] for row in db.execute(lists, [rows.tolist()])])), ours]
    yield ["most popular", of_scores(np.asarray(seen.sum(axis=0))), ""]
    models = (fit_als(seen, penalty, alpha) for penalty in (10, 100) for alpha in (1, 5, 20))
    best = max(of_scores(model.user_factors[rows] @ model.item_factors.T) for model in models)
    yield ["implicit ALS (64 factors, 15 iterations)", best, theirs]
    gram = (seen.T @ seen).toarray()
    best = max(of_scores(seen[rows] @ ease(gram, penalty)) for penalty in (30, 100, 300, 1000))
    yield ["EASE", best, timed(ease, gram, 100)]


def recommending(bench: Bench) -> None:
    """In a real file, every cell counts as an event."""
    header = ["", "NDCG@10", "seconds to fit"]
    for path in bench.files({"row", "col", "value"}):
        table(path.name, header, compare(bench, *read_csv(path)))
    table(
        "A million generated events, 30,000 × 3,000",
        header,
        compare(bench, *purchases(30_000, 3000, 1_300_000).split(0.1)),
    )


def serving(bench: Bench) -> None:
    bench.load("train", purchases(100_000, 20_000, 3_000_000))
    top = "SELECT * FROM targeted_recommend('shop', {})"
    with bench.connect() as db:
        db.execute(f"{FIT}; CREATE INDEX ON train (row)")
        db.execute("VACUUM ANALYZE shop")
        for user in range(2000):
            db.execute(top.format(user + 1000))
        warm = [timed(db.execute, top.format(user)) for user in range(200)]

    def first(user: int) -> float:
        with bench.connect() as fresh:
            return timed(fresh.execute, top.format(user))

    firsts = [first(user) for user in range(15)]
    with bench.connect() as db:
        updates = [timed(db.execute, f"SELECT targeted_update('shop', ARRAY[{user}])") for user in range(100)]
    work = {"a warm top 10": warm, "a new connection's first": firsts, "targeted_update of one row": updates}
    rows = [[name, 1000 * statistics.median(times)] for name, times in work.items()]
    table("A model of events, 100,000 × 20,000", ["", "milliseconds"], rows)


def wide_events(bench: Bench) -> None:
    cells = purchases(30_000, 41_000, 1_020_000)
    bench.load("train", cells)
    seen = mask(cells, (30_000, 41_000))
    with bench.connect() as db:
        ours, theirs = bench.medians(lambda: db.execute(FIT), lambda: fit_als(seen))
    header = ["events", "seconds", "over implicit's ALS"]
    table("A stored fit of 30,000 × 41,000", header, [[len(cells), ours, ours / theirs]])


def many_events(bench: Bench) -> None:
    cells = purchases(1_000_000, 100_000, 20_200_000)
    bench.load("train", cells)
    with bench.connect() as db:
        db.execute("INSERT INTO train SELECT -1, k, 1 FROM generate_series(1, 50000) k")
        row = [len(cells), timed(db.execute, FIT), peak_private_bytes(db) >> 20]
    table("1,000,000 × 100,000 events, one run", ["events", "seconds", "peak MB"], [row])
