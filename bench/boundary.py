"""What it costs to get cells in and out, and to use a stored model."""

import contextlib
import statistics

import numpy as np
import psycopg

from bench.harness import Bench, table, timed
from bench.ratings import million, rmse
from tools.database import fetch_cells, load, scalar
from tools.matrices import Cells, Planted, Ratings, UnrulyRatings

HEADER = ["work", "seconds", "beside", "seconds", "ratio"]


def ratio_row(work: str, peer: str, times: list[float]) -> list[object]:
    return [work, times[0], peer, times[1], times[0] / times[1]]


def transfer(bench: Bench) -> None:
    bench.load("train", Ratings(20_000, 8000).draw(5_000_000))
    with bench.connect() as db:
        # The limit on output is checked once the cells are read and sorted, and before any fit.
        def read() -> None:
            with contextlib.suppress(psycopg.errors.ConfigurationLimitExceeded):
                db.execute("SELECT count(*) FROM targeted_complete('train')")

        db.execute("SET targeted_mc.max_output_cells = 0")
        reading = bench.medians(read, lambda: db.execute("SELECT sum(value) FROM train"))
    bench.load("train", Planted(0.02, (2260, 2260), rank=5, count=0, noise=0.5).cells)
    whole, fit, series = bench.seconds(
        "SELECT count(*) FROM targeted_complete('train', blocks => 0)",
        "SELECT count(*) FROM targeted_complete('train', cells => 'SELECT 0, 0', blocks => 0)",
        "SELECT count(*) FROM generate_series(1, 5000000)",
    )
    # Ratings with many columns get neighbours, which every returned cell must consult.
    bench.load("train", UnrulyRatings(600, 8500).draw(100_000))
    rated, rated_fit = bench.seconds(
        "SELECT count(*) FROM targeted_complete('train')",
        "SELECT count(*) FROM targeted_complete('train', cells => 'SELECT 0, 0')",
    )
    rows = [
        ratio_row("reading and sorting 5 million triples", "`SELECT sum(value)`", reading),
        ratio_row("returning 5 million cells, less the fit", "`generate_series`", [whole - fit, series]),
        ratio_row("the same, for ratings with neighbours", "`generate_series`", [rated - rated_fit, series]),
    ]
    table("Reading and returning", HEADER, rows)


def stored(bench: Bench) -> None:
    cells = Ratings(100_000, 20_000).draw(5_000_000)
    # One cell for every row and column gives the model its full shape.
    everyone = np.arange(100_000)
    bench.load("train", cells)
    bench.load("pairs", cells.take(np.arange(1_000_000)))
    with bench.connect() as db:
        load(db, "train", Cells(everyone, everyone % 20_000, np.full(100_000, 3.0)), append=True)
        db.execute("DROP TABLE IF EXISTS big, users; CREATE TABLE users AS SELECT generate_series(0, 99999) AS id")
        db.execute("SELECT targeted_fit('big', 'train', rank => 20)")
        db.execute("VACUUM ANALYZE big, users")
        tops = [timed(db.execute, f"SELECT * FROM targeted_recommend('big', {user})") for user in range(101)][1:]

    def first_prediction(user: int) -> float:
        with bench.connect() as fresh:
            return timed(fresh.execute, f"SELECT targeted_predict('big', {user}, 7)")

    join = "SELECT sum({}) FROM pairs JOIN users ON id = row"
    predicting = join.format("targeted_predict('big', id, col)")
    with bench.connect() as fresh:
        cold = timed(fresh.execute, predicting)
    warm, plain = bench.seconds(predicting, join.format("value"), setup=predicting)
    rows = [
        ["a new connection's first prediction", statistics.median(map(first_prediction, range(9))), "", "", ""],
        ["a warm top 10", statistics.median(tops), "", "", ""],
        ratio_row("a million predictions in a join", "the join alone", [warm, plain]),
        ratio_row("the same in a new connection", "the join alone", [cold, plain]),
    ]
    table("A stored model of 100,000 × 20,000, rank 20", HEADER, rows)


def refresh(bench: Bench) -> None:
    train, test = million()
    old, new = train.split(0.05, seed=1)
    bench.load("test", test)
    times: dict[bool, list[float]] = {True: [], False: []}
    errors = {}
    with bench.connect() as db:
        for _ in range(bench.runs):
            bench.load("train", old)
            db.execute("DROP TABLE IF EXISTS nightly; SELECT targeted_fit('nightly', 'train')")
            load(db, "train", new, append=True)
            for warm in True, False:
                times[warm].append(timed(db.execute, f"SELECT targeted_refresh('nightly', {warm})"))
                assert scalar(db, "SELECT targeted_info('nightly')")["warm"] == warm
                predictions = (
                    "SELECT row AS row_id, col AS col_id, targeted_predict('nightly', row, col) AS value FROM test"
                )
                errors[warm] = rmse(test, fetch_cells(db, predictions).values)
    warm_time, cold_time = (statistics.median(times[warm]) for warm in (True, False))
    rows = [
        ["seconds", warm_time, cold_time, warm_time / cold_time],
        ["RMSE", errors[True], errors[False], errors[True] / errors[False]],
    ]
    table("A refresh of a million ratings, 5% of them new", ["", "warm", "cold", "ratio"], rows)
