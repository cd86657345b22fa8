"""What the recipe's trigger costs writers, and what updated rows cost readers."""

import re
import statistics
from collections.abc import Iterator
from functools import partial

from bench.harness import Bench, table, timed
from tools.database import Connection
from tools.matrices import Cells, Ratings, purchases

ROWS, COLS = 20_000, 1000
TRIGGER = """
    CREATE OR REPLACE FUNCTION keep_up() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
    SET search_path = public, pg_temp
    AS $$ BEGIN PERFORM targeted_update('shop', ARRAY(SELECT row FROM added)); RETURN NULL; END $$;
    CREATE TRIGGER keep_up AFTER INSERT ON train REFERENCING NEW TABLE AS added EXECUTE FUNCTION keep_up()"""
ORDER = f"""\\set row random(0, {ROWS - 1})
    \\set col random(0, {COLS - 1})
    INSERT INTO train VALUES (:row, :col, 4)"""


def open_shop(bench: Bench, db: Connection, cells: Cells, columns: str) -> None:
    bench.load("train", cells)
    db.execute(f"CREATE INDEX ON train (row); DROP TABLE IF EXISTS shop; {TRIGGER}")
    db.execute(f"SELECT targeted_fit('shop', 'SELECT {columns} FROM train')")
    db.execute("VACUUM ANALYZE")


def insert_rate(bench: Bench, db: Connection, trigger: str) -> float:
    """One client, and a transaction for each row."""
    db.execute(f"ALTER TABLE train {trigger} TRIGGER keep_up")
    arguments = ["--no-vacuum", "--transactions=5000", "--file=-", bench.server.dsn()]
    rate = re.search(r"tps = ([\d.]+)", bench.server.installation.run("pgbench", *arguments, stdin=ORDER))
    assert rate, "pgbench reports a rate"
    return float(rate[1])


def single_inserts(bench: Bench) -> Iterator[list[object]]:
    shops = {
        "events": (purchases(ROWS, COLS, 10 * ROWS), "row, col"),
        "ratings": (Ratings(ROWS, COLS).draw(20 * ROWS), "row, col, value"),
    }
    for name, (cells, columns) in shops.items():
        with bench.connect() as db:
            open_shop(bench, db, cells, columns)
            plain, triggered = bench.in_turns(*(partial(insert_rate, bench, db, how) for how in ("DISABLE", "ENABLE")))
        yield [name, len(cells) / ROWS, plain, triggered, triggered / plain]


def bulk_loads(bench: Bench, db: Connection) -> Iterator[list[object]]:
    for count in 10_000, 40_000, 160_000:
        load = f"BEGIN; INSERT INTO train SELECT k, 7, 1 FROM generate_series(1, {count}) k; ROLLBACK"
        [seconds] = bench.medians(partial(db.execute, load))
        db.execute("VACUUM")
        yield [count, seconds, 1e6 * seconds / count]


def batches(bench: Bench, db: Connection, level: str) -> Iterator[list[object]]:
    """`idle` is the same model, with no updated row. Before each batch, another connection may place an order."""
    db.execute("DROP TABLE IF EXISTS idle; SELECT targeted_fit('idle', 'SELECT row, col FROM train')")
    db.execute(f"BEGIN ISOLATION LEVEL {level}; INSERT INTO train SELECT DISTINCT row, 7, 1 FROM train; COMMIT")
    db.execute("VACUUM ANALYZE")
    asked = {"200": "generate_series(1, 200) row, LATERAL (SELECT 5) c (col)", "all the cells": "train"}
    with bench.connect() as writer:

        def seconds(query: str, between: str) -> float:
            times = []
            for _ in range(15):
                writer.execute(between)
                times.append(timed(db.execute, query))
            return statistics.median(times)

        for name, cells in asked.items():
            queries = [f"SELECT sum(targeted_predict('{model}', row, col)) FROM {cells}" for model in ("idle", "shop")]
            for load, between in ("quiet", "SELECT"), ("an order before each", "INSERT INTO train VALUES (100, 7, 1)"):
                idle, updated = bench.in_turns(*(partial(seconds, query, between) for query in queries))
                yield [name, load, 1000 * idle, 1000 * updated, updated / idle]


def updating(bench: Bench) -> None:
    header = ["model", "cells in a row", "a second, plain", "with the trigger", "ratio"]
    table(f"Single-row INSERTs, {ROWS:,} × {COLS:,}", header, single_inserts(bench))
    with bench.connect() as db:
        open_shop(bench, db, purchases(ROWS, COLS, 10 * ROWS), "row, col")
        table("One INSERT with the trigger", ["rows", "seconds", "microseconds a row"], bulk_loads(bench, db))
        header = ["estimates", "server", "ms with no row updated", "with every row", "ratio"]
        table("A warm batch of estimates", header, batches(bench, db, "READ COMMITTED"))
        table("The same, where every row is stale", header, batches(bench, db, "SERIALIZABLE"))
