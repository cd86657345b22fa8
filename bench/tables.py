"""Filling the holes in a wide table, beside scikit-learn's imputers."""

import importlib
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import datasets, impute
from sklearn.ensemble import ExtraTreesRegressor

from bench.harness import THREADS, Bench, table, timed
from tools.database import Connection, peak_private_bytes
from tools.matrices import Floats, measures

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


def imputers() -> dict[str, Any]:
    importlib.import_module("sklearn.experimental.enable_iterative_imputer")
    forest = ExtraTreesRegressor(100, max_features=0.5, n_jobs=THREADS, random_state=0)
    return {
        "column means": impute.SimpleImputer(),
        "KNNImputer": impute.KNNImputer(n_neighbors=5, weights="distance"),
        "IterativeImputer": impute.IterativeImputer(random_state=0),
        "iterated forest (100 trees, 4 rounds)": impute.IterativeImputer(forest, max_iter=4, random_state=0),
    }


def compare(bench: Bench, truth: Floats) -> Iterator[list[object]]:
    """The error is each column's RMSE over its standard deviation, averaged. Peers get standardised columns."""
    given = with_holes(truth)
    centre, spread = np.nanmean(given, axis=0), np.nanstd(given, axis=0)

    def error(filled: Floats) -> float:
        squares = np.where(np.isnan(given), (filled - truth) ** 2, np.nan)
        return float(np.mean(np.sqrt(np.nanmean(squares, axis=0)) / truth.std(axis=0)))

    with bench.connect() as db:
        load_wide(db, given)
        [ours] = bench.medians(lambda: db.execute(FILL))
        yield ["targeted_impute", error(np.array(db.execute(f"{FILL} ORDER BY id").fetchall())[:, 1:]), ours, 1.0]
    for name, imputer in imputers().items():
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            filled = imputer.fit_transform((given - centre) / spread) * spread + centre
        seconds = time.perf_counter() - started
        yield [name, error(filled), seconds, seconds / ours]


def imputing(bench: Bench) -> None:
    header = ["", "error", "seconds", "over ours"]
    table("Breast cancer, 569 × 30", header, compare(bench, datasets.load_breast_cancer().data))
    table("Generated measures, 3,000 × 12", header, compare(bench, measures(3000, 12)))


def tall_table(bench: Bench) -> None:
    def row(records: int) -> list[object]:
        with bench.connect() as db:
            load_wide(db, with_holes(measures(records, 20)))
        with bench.connect() as db:
            seconds = timed(db.execute, f"SELECT count(*) FROM ({FILL}) AS filled")
            return [records, seconds, peak_private_bytes(db) >> 20]

    table("Filling a table of 20 columns, one run", ["rows", "seconds", "peak MB"], map(row, [100_000, 1_000_000]))
