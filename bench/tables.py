"""Filling the holes in a wide table, beside Python's imputers."""

import itertools
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bench.harness import Bench, table, timed
from bench.imputers import IMPUTERS, quietly
from tools.database import Connection, peak_private_bytes
from tools.matrices import Floats, measures
from tools.tables import TUNED_ON, Table, drawn_tables

TABLES = 20
FILL = "SELECT * FROM targeted_impute(NULL::wide)"


def load_wide(db: Connection, given: Floats) -> None:
    """Records of different lengths need not stay in the order of loading, so they get an id."""
    names = [f"c{k}" for k in range(given.shape[1])]
    columns = ", ".join(f"{name} float8" for name in names)
    db.execute(f"DROP TABLE IF EXISTS wide; CREATE TABLE wide (id serial PRIMARY KEY, {columns})")
    with db.cursor().copy(f"COPY wide ({', '.join(names)}) FROM STDIN (NULL 'nan')") as copy:
        for part in np.array_split(given, 1 + len(given) // 10_000):
            copy.write("".join("\t".join(map(repr, record)) + "\n" for record in part.tolist()))
    db.execute("VACUUM (FREEZE, ANALYZE) wide")


def with_holes(truth: Floats) -> Floats:
    return np.where(np.random.default_rng(0).random(truth.shape) < 0.2, np.nan, truth)


def compare(bench: Bench, case: Table) -> pd.DataFrame:
    """A row for each method, with its mean error over the columns and its seconds."""
    with bench.connect() as db:
        case.load(db)
        methods = {"targeted_impute": lambda case: case.filled(db), "mean or mode": Table.centres, **IMPUTERS}
        results = {}
        for name, method in methods.items():
            started = time.perf_counter()
            filled = quietly(method, case)
            results[name] = {"seconds": time.perf_counter() - started, "error": case.errors(filled).mean()}
    return pd.DataFrame(results).T


def imputing(bench: Bench) -> None:
    results = []

    def rows() -> Iterator[list[object]]:
        for case in itertools.islice(drawn_tables(), TUNED_ON, TUNED_ON + TABLES):
            results.append(compare(bench, case))
            yield [case.name, "{} × {}".format(*case.truth.shape), *results[-1].error]

    table("Errors on real tables", ["table", "shape", "targeted_impute", "mean or mode", *IMPUTERS], rows())
    errors, seconds = (pd.DataFrame([each[measure] for each in results]) for measure in ("error", "seconds"))
    errors["the best of those on each table"] = errors[list(IMPUTERS)].min(axis=1)
    ratios, times = (
        errors.drop(columns="targeted_impute").rdiv(errors.targeted_impute, axis=0),
        seconds.sum() / seconds.targeted_impute.sum(),
    )
    table(
        "Our error over each other method's",
        ["method", "geometric mean", "worst", "tables won", "its time over ours"],
        (
            [name, np.exp(np.log(own).mean()), own.max(), (own < 1).sum(), times.get(name, "")]
            for name, own in ratios.items()
        ),
    )


def tall_table(bench: Bench) -> None:
    def row(records: int) -> list[object]:
        with bench.connect() as db:
            load_wide(db, with_holes(measures(records, 20)))
        with bench.connect() as db:
            seconds = timed(db.execute, f"SELECT count(*) FROM ({FILL}) AS filled")
            return [records, seconds, peak_private_bytes(db) >> 20]

    table("Filling a table of 20 columns, one run", ["rows", "seconds", "peak MB"], map(row, [100_000, 1_000_000]))
