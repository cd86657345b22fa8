"""What it costs to get cells in and out, and to use a stored model."""

import contextlib
import statistics

import numpy as np
import psycopg

from bench.harness import Bench, table, timed
from bench.ratings import call, counted, million, read_csv, rmse
from tools.database import fetch_cells, load, scalar
from tools.matrices import Cells, Planted, Ratings, UnrulyRatings

HEADER = ["work", "seconds", "beside", "seconds", "ratio"]
NIGHTS = 5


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


def nightly(bench: Bench, name: str, train: Cells, test: Cells) -> list[object]:
    bench.load("train", train)
    bench.load("test", test)
    night_of = np.random.default_rng(1).integers(100, size=len(train))
    errors = {}
    with bench.connect() as db:

        def storing(model: str, query: str) -> float:
            seconds = timed(db.execute, query)
            found = f"SELECT row AS row_id, col AS col_id, targeted_predict('{model}', row, col) AS value FROM test"
            errors[model] = rmse(test, fetch_cells(db, found).values)
            return seconds

        def fit() -> float:
            db.execute("DROP TABLE IF EXISTS fresh")
            return storing("fresh", "SELECT targeted_fit('fresh', 'train')")

        def refreshes() -> list[float]:
            """Over a round of nights, on the last of which every link is learned again."""
            bench.load("growing", train.take(night_of >= NIGHTS))
            db.execute("DROP TABLE IF EXISTS nightly; SELECT targeted_fit('nightly', 'growing')")
            times = []
            for night in range(NIGHTS):
                load(db, "growing", train.take(night_of == night), append=True)
                db.execute("VACUUM nightly")
                times.append(storing("nightly", "SELECT targeted_refresh('nightly')"))
                info = scalar(db, "SELECT targeted_info('nightly')")
                assert info["warm"] and (info["kept_links"] == (night < NIGHTS - 1))
            return times

        rounds = [[timed(db.execute, counted(call())), fit(), *refreshes()] for _ in range(bench.runs)]
    one_shot, fitting, *nights = np.median(rounds, axis=0)
    shares = [float(seconds / fitting) for seconds in (nights[0], np.mean(nights), nights[-1])]
    return [name, one_shot, fitting / one_shot, *shares, errors["nightly"] / errors["fresh"]]


def refresh(bench: Bench) -> None:
    """On a million generated ratings, and on the files that have at least half as many."""
    files = ((path.name, read_csv(path)) for path in bench.files({"row", "col", "value"}))
    sets = [("generated", million()), *((name, split) for name, split in files if len(split[0]) > 500_000)]
    header = [
        "ratings",
        "one-shot seconds",
        "stored fit, over that",
        "first refresh, over the fit",
        "mean refresh",
        "last refresh",
        "its RMSE, over the fit's",
    ]
    table(
        "A stored fit, and five refreshes after 1% more has come",
        header,
        (nightly(bench, name, *split) for name, split in sets),
    )
