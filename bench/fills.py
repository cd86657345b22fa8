"""Filling new rows from a stored model of a wide table."""

import importlib
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn import impute

from bench.harness import Bench, table, timed
from tools.database import scalar
from tools.matrices import measures
from tools.tables import TUNED_ON, Table, drawn_tables, load_frame

TABLES = 20
RECORDS = 1000


def errors(bench: Bench, case: Table) -> list[float]:
    """In the last fifth of the rows, the errors of a model of the others, of targeted_impute, and of the means."""
    known = len(case.truth) * 4 // 5
    case.hidden.iloc[:known] = False
    with bench.connect() as db:
        case.load(db)
        db.execute("DROP TABLE IF EXISTS model")
        db.execute(f"SELECT targeted_fit_table('model', 'SELECT * FROM wide WHERE id < {known}', '{{*}}')")
        apart = case.fetch(db, "SELECT f.* FROM wide w, targeted_fill('model', w) f ORDER BY id")
        return [case.errors(filled).mean() for filled in (apart, case.filled(db), case.centres())]


def new_rows(bench: Bench) -> None:
    found = np.array([errors(bench, case) for case in itertools.islice(drawn_tables(), TUNED_ON, TUNED_ON + TABLES)])
    ratios = zip(["targeted_impute, on all the rows", "mean or mode"], (found[:, :1] / found[:, 1:]).T, strict=True)
    table(
        "The error in new rows, over that of another fill",
        ["method", "geometric mean", "worst"],
        ([name, np.exp(np.log(own).mean()), own.max()] for name, own in ratios),
    )


def peer_seconds(numbers: pd.DataFrame) -> float:
    """For a fitted IterativeImputer to fill one record."""
    importlib.import_module("sklearn.experimental.enable_iterative_imputer")
    given = (numbers / numbers.std()).mask(np.random.default_rng(0).random(numbers.shape) < 0.2).to_numpy()
    imputer = impute.IterativeImputer(random_state=0).fit(given[:RECORDS])
    return timed(lambda: [imputer.transform(record[None]) for record in given[:50]]) / 50


def fill_time(bench: Bench) -> None:
    numbers = pd.DataFrame(measures(20_000, 20)).add_prefix("c")
    levels = {name: pd.qcut(numbers[name], 3 + 4 * k, labels=False) for k, name in enumerate(numbers.columns[:6])}
    mixed = numbers.assign(**{name: own.map("v{}".format) for name, own in levels.items()})
    panel = numbers.iloc[:, 2:].cumsum().assign(c0=numbers.index // 1000 * 1.0, c1=numbers.index % 1000 * 1.0)
    cases = {"measures": (numbers, ()), "six are categories": (mixed, ()), "20 series": (panel, ("c0", "c1"))}

    def row(name: str, key: tuple[str, ...], holes: int) -> list[object]:
        frame = cases[name][0][:RECORDS]
        draws = np.random.default_rng(0).random(frame.shape) + frame.columns.isin(key)
        with bench.connect() as db:
            load_frame(db, frame.mask(draws.argsort(axis=1).argsort(axis=1) < holes), key)

        def first() -> float:
            with bench.connect() as db:
                return timed(db.execute, "SELECT targeted_fill('model', w) FROM wide w LIMIT 1")

        queries = [f"SELECT count(targeted_fill('model', w, {draw})) FROM wide w" for draw in ("NULL", 1)]
        fill, draw = (1000 * seconds / RECORDS for seconds in bench.seconds(*queries, setup=queries[0]))
        return [holes, 1000 * bench.in_turns(first)[0], fill, draw, 1000 * peer_seconds(numbers) / fill]

    def rows() -> Iterator[list[object]]:
        for name, (frame, key) in cases.items():
            with bench.connect() as db:
                load_frame(db, frame, key)
                db.execute("DROP TABLE IF EXISTS model; SELECT targeted_fit_table('model', 'wide', '{*}')")
                megabytes = scalar(db, "SELECT pg_total_relation_size('model')") / 1e6
            yield from ([name, megabytes, *row(name, key, holes)] for holes in (4, 16))

    header = ["20 columns", "model's MB", "holes", "first fill, ms", "warm", "a draw", "IterativeImputer over warm"]
    table("Filling one record from a model of 20,000 rows", header, rows())
