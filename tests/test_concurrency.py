"""Calls beside loaders, rewrites and renames."""

import pytest

from helpers import (
    beside_open_transaction,
    column,
    fingerprint,
    in_background,
    is_waiting_for_lock,
    noticed,
    refused,
    rows,
    wait_until,
)
from tools.database import scalar

PREDICT = "SELECT targeted_predict('taste', 1, 1)"
RELOADS = {
    "truncate": ("plain", "TRUNCATE plain; INSERT INTO plain TABLE ratings"),
    "rewrite": ("plain", "ALTER TABLE plain ALTER value TYPE real"),
    "swap": ("plain", "CREATE TABLE next AS TABLE ratings; DROP TABLE plain; ALTER TABLE next RENAME TO plain"),
    "view": ("viewed", "TRUNCATE hidden; INSERT INTO hidden TABLE ratings"),
    "partition": ("parted", "TRUNCATE high; INSERT INTO high SELECT * FROM ratings WHERE row >= 150"),
}


@pytest.mark.parametrize("reload", RELOADS)
def test_queries_wait_for_a_loader_and_see_its_rows(db, session, ratings, reload):
    db.execute("""CREATE TABLE plain AS TABLE ratings;
        CREATE TABLE hidden AS TABLE ratings; CREATE VIEW viewed AS TABLE hidden;
        CREATE TABLE parted (LIKE ratings) PARTITION BY RANGE (row);
        CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (150);
        CREATE TABLE high PARTITION OF parted DEFAULT; INSERT INTO parted TABLE ratings""")
    table, change = RELOADS[reload]
    db.execute(f"SELECT targeted_fit('taste', '{table}', blocks => 0)")
    offered = "SELECT count(*) FROM targeted_recommend('taste', -1, 999, 'SELECT col FROM {} WHERE row >= 150')"
    for query, expected in [
        (f"SELECT sum(observed::int) FROM targeted_complete('{table}', include_observed => true, blocks => 0)", 9000),
        (f"SELECT count(*) FROM targeted_complete('SELECT 1, 1, 1', cells => '{table}')", 9000),
        (offered.format(table), scalar(db, offered.format("ratings"))),
        ("SELECT targeted_refresh('taste') -> 'n_observed'", 9000),
    ]:
        assert beside_open_transaction(session, change, query) == [(expected,)], query


def test_a_source_sees_what_its_statement_has_written(db, ratings):
    db.execute("""CREATE TABLE late (LIKE ratings);
        CREATE FUNCTION fill() RETURNS text LANGUAGE sql AS $$INSERT INTO late TABLE ratings; SELECT 'late'$$""")
    assert scalar(db, "SELECT targeted_fit('taste', fill())")["n_observed"] == 9000


def test_a_source_may_be_planned_in_parallel(db, ratings):
    name = "debug_parallel_query" if db.info.server_version >= 160000 else "force_parallel_mode"
    db.execute(f"""SET {name} = on;
        CREATE FUNCTION pid() RETURNS int PARALLEL SAFE LANGUAGE plpgsql AS 'BEGIN RETURN pg_backend_pid(); END'""")
    call = "targeted_complete('SELECT pid(), col, value FROM ratings', include_observed => true)"
    [worker] = column(db, f"SELECT DISTINCT row_id::int FROM {call}")
    assert worker != db.info.backend_pid


@pytest.mark.parametrize(
    "change",
    [
        "DROP TABLE taste; SELECT targeted_fit('taste', 'ratings', blocks => 2)",
        "ALTER TABLE taste ADD note uuid DEFAULT gen_random_uuid()",
    ],
)
def test_a_model_made_again_during_the_wait_is_read(db, session, model, change):
    query = "SELECT sum(targeted_predict('taste', k, 1)) FROM generate_series(0, 299) k"
    expected = rows(db, query)
    assert beside_open_transaction(session, change, query) == expected


def test_a_model_newer_than_the_snapshot_is_not_damaged(db, session, ratings):
    frozen = session()
    frozen.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    fitted = "SELECT 'taste'::text AS name, targeted_fit('taste', 'ratings') OFFSET 0"
    assert scalar(db, f"SELECT targeted_predict(name::regclass, 1, 1) FROM ({fitted}) f") == scalar(db, PREDICT)
    refused(frozen, PREDICT, "40001", "newer than")


def test_a_refresh_writes_the_table_that_it_locked(db, session, ratings):
    db.execute("""CREATE SCHEMA live; CREATE SCHEMA next;
        SELECT targeted_fit('live.m', 'SELECT r.* FROM ratings r, (SELECT pg_advisory_xact_lock(1) OFFSET 0) gate');
        SELECT targeted_fit('next.m', 'SELECT * FROM ratings WHERE row < 50')""")
    db.execute("DELETE FROM ratings WHERE row = 99; SELECT pg_advisory_lock(1)")
    bystander, refresher = fingerprint(db, "next.m"), session()
    with in_background(refresher, "SELECT targeted_refresh('live.m')") as refresh:
        wait_until(lambda: is_waiting_for_lock(db, refresher))
        db.execute("ALTER SCHEMA live RENAME TO old; ALTER SCHEMA next RENAME TO live")
        db.execute("SELECT pg_advisory_unlock(1)")
        assert refresh.result().fetchone()[0] == scalar(db, "SELECT targeted_info('old.m')")
    assert fingerprint(db, "live.m") == bystander


def test_a_refresh_warns_of_a_source_that_has_shrunk(db, model):
    db.execute("DELETE FROM ratings WHERE row < 10; SELECT targeted_refresh('taste')")
    assert not noticed(db, "has shrunk")
    db.execute("DELETE FROM ratings WHERE row < 150; SELECT targeted_refresh('taste')")
    assert noticed(db, "has shrunk")
