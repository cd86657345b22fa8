"""What a stored model of a case chooses, and how it does on the case's hidden cells."""

import numpy as np

from helpers import options, rmse, rows
from tools.database import load, scalar

CHOICES = ["feedback", "units", "transform", "ordered"]


def error_over_means(case, estimates):
    """The RMSE over that of the columns' means. By columns, it is the geometric mean of that ratio in each."""
    train, test = case.train, case.test
    size = max(train.cols.max(), test.cols.max()) + 1
    counts = np.bincount(train.cols, minlength=size)
    means = np.where(counts, np.bincount(train.cols, train.values, size) / counts.clip(1), train.values.mean())
    parts = [test.cols == col for col in np.unique(test.cols)] if case.scored_by == "columns" else [slice(None)]
    ratios = [rmse(estimates[own], test.values[own]) / rmse(means[test.cols[own]], test.values[own]) for own in parts]
    # A column that is all but exact would otherwise decide the mean.
    return np.exp(np.log(np.maximum(ratios, 1e-3)).mean())


def error_of_lists(db):
    """The hits of the ten best sellers that a row lacks, over those of its ten recommendations."""
    ours = "SELECT row, col_id::int AS col FROM (SELECT DISTINCT row FROM test) r, targeted_recommend('model', row)"
    db.execute("CREATE TABLE sellers AS SELECT col, count(*) FROM train GROUP BY col ORDER BY 2 DESC, 1 LIMIT 200")
    naive = """SELECT row, col FROM (
                   SELECT row, col, row_number() OVER (PARTITION BY row ORDER BY count DESC, col) AS place
                   FROM (SELECT DISTINCT row FROM test) r CROSS JOIN sellers LEFT JOIN train USING (row, col)
                   WHERE value IS NULL) ranked WHERE place <= 10"""
    hits = [scalar(db, f"SELECT count(*) FROM ({lists}) l JOIN test USING (row, col)") for lists in (naive, ours)]
    return hits[0] / hits[1]


def measure(db, case):
    load(db, "train", case.train)
    load(db, "test", case.test)
    db.execute("ANALYZE train, test")
    info = scalar(db, f"SELECT targeted_fit('model', 'train', {options(**case.options)})")
    choices = {key: info[key] for key in CHOICES} | {"blocks": len(info["blocks"])}
    if case.scored_by == "lists":
        return {"error": round(error_of_lists(db), 4), "coverage": None, **choices}
    found = rows(db, "SELECT e.value, e.stddev FROM test, targeted_explain('model', row, col) e")
    estimates, stddevs = np.array(found).T
    coverage = np.mean(np.abs(estimates - case.test.values) <= 1.645 * stddevs)
    return {"error": float(f"{error_over_means(case, estimates):.4g}"), "coverage": round(coverage, 3), **choices}
