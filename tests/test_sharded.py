"""Sharded fits, on a coordinator and three more servers."""

from contextlib import ExitStack

import psycopg
import pytest

from helpers import column, fingerprint, in_background, noticed, options, refused, rmse, rows, wait_until
from tools.database import connect, load, scalar
from tools.matrices import KINDS, Ratings, purchases
from tools.server import running
from tools.shards import attach

SHARDED = options(sharded=True)
FIT = f"SELECT targeted_fit('taste', 'everywhere', {SHARDED})"
REFRESH = "SELECT targeted_refresh('taste')"
BOUNDS = [0, 100, 700, 1500]


@pytest.fixture(scope="module")
def servers(installed):
    if not installed.has_extension("postgres_fdw"):
        pytest.skip("this server has no postgres_fdw")
    with ExitStack() as stack:
        yield [stack.enter_context(running(installed, f"shard{k}")) for k in range(3)]


@pytest.fixture
def shards(db, servers):
    """Connections to the shards of the empty table `everywhere`. Rows from 1500 up are in a local partition."""
    with ExitStack() as stack:
        opened = [stack.enter_context(connect(server.dsn())) for server in servers]
        for shard in opened:
            shard.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        attach(db, "everywhere", servers, BOUNDS)
        db.execute("CREATE TABLE here PARTITION OF everywhere DEFAULT")
        yield opened


def spread(db, shards, cells):
    for shard, low, high in zip(shards, BOUNDS, BOUNDS[1:], strict=False):
        load(shard, "cells", cells.take((cells.rows >= low) & (cells.rows < high)), append=True)
    load(db, "here", cells.take(cells.rows >= BOUNDS[-1]), append=True)


@pytest.fixture
def fitted(db, shards):
    spread(db, shards, Ratings(1700, 120).draw(30_000))
    db.execute(FIT)
    return fingerprint(db)


def errors(db, test, *models):
    load(db, "test", test)
    return [
        rmse(column(db, f"SELECT targeted_predict('{model}', row, col) FROM test"), test.values) for model in models
    ]


def test_as_good_as_a_local_fit_and_an_ordinary_model(db, shards):
    train, test = Ratings(1700, 400).draw(120_000).split(0.1)
    spread(db, shards, train)
    db.execute("SELECT targeted_fit('local', 'everywhere'); SET targeted_mc.max_memory = '28MB'")
    info = scalar(db, FIT)
    assert info["n_observed"] == len(train) and info["sharded"]["shards"] == 4
    assert info["sharded"]["sample_cells"] < 0.75 * len(train)
    sharded, local = errors(db, test, "taste", "local")
    assert sharded < 1.015 * local
    for row in 3, 800, 1600:
        best = column(db, f"SELECT col_id::int FROM targeted_recommend('taste', {row}, 50)")
        assert len(best) == 50 and not set(best) & set(train.cols[train.rows == row])
    assert scalar(db, "SELECT count(*) FROM targeted_segments('taste')") == info["n_rows"]
    db.execute("INSERT INTO everywhere VALUES (5000, 1, 5)")
    assert scalar(db, "SELECT targeted_update('taste', '{5000}')") == 1
    assert scalar(db, REFRESH)["n_rows"] == info["n_rows"] + 1
    assert scalar(db, "SELECT targeted_refit('local', rank => 3, " + SHARDED + ")")["rank"] == 3


def test_the_order_of_replies_changes_nothing(db, shards, fitted):
    for shard in shards[0], shards[2]:
        shard.execute("""ALTER TABLE cells RENAME TO hidden;
            CREATE VIEW cells AS SELECT * FROM hidden WHERE (SELECT pg_sleep(0.1)::text) = '' ORDER BY value""")
        db.execute(f"DROP TABLE taste; {FIT}")
        assert fingerprint(db) == fitted
        shard.execute("DROP VIEW cells; ALTER TABLE hidden RENAME TO cells")


def test_events(db, shards):
    spread(db, shards, purchases(1700, 200, 40_000))
    assert scalar(db, FIT)["feedback"] == "events"
    lists = "generate_series(0, 1699, 40) u, targeted_recommend('taste', u + u / 40, 5)"
    assert scalar(db, f"SELECT avg((col_id::int % {KINDS} = (u + u / 40) % {KINDS})::int) FROM {lists}") > 0.8
    assert scalar(
        db, "SELECT bool_and(value = targeted_predict('taste', 1, col_id)) FROM targeted_recommend('taste', 1)"
    )


def test_local_partitions_fit_what_the_limit_refuses(db):
    db.execute("CREATE TABLE parts (row int, col int, value float8) PARTITION BY HASH (row)")
    for k in range(6):
        db.execute(f"CREATE TABLE part{k} PARTITION OF parts FOR VALUES WITH (MODULUS 6, REMAINDER {k})")
    train, test = Ratings(3000, 700).draw(750_000).split(0.02)
    load(db, "parts", train, append=True)
    db.execute("SET targeted_mc.max_memory = '30MB'")
    refused(db, "SELECT targeted_fit('taste', 'parts')", "53400", "sharded")
    db.execute(f"SELECT targeted_fit('taste', 'parts', {SHARDED})")
    assert errors(db, test, "taste")[0] < 0.87


@pytest.mark.parametrize(
    "where, fault, sqlstate, words",
    [
        ("shard", "DROP EXTENSION targeted_mc", "42883", "targeted_shard_step"),
        ("shard", "INSERT INTO cells VALUES (3, 1, 1)", "23000", "row 3"),
        ("shard", "UPDATE cells SET value = 'Infinity' WHERE row = 200", "22003", "row 200"),
        ("coordinator", "ALTER SERVER shard1 OPTIONS (DROP extensions)", "55000", "ADD extensions"),
        ("coordinator", "DROP USER MAPPING FOR CURRENT_USER SERVER shard1", "42704", "mapping"),
        (
            "coordinator",
            "ALTER USER MAPPING FOR CURRENT_USER SERVER shard1 OPTIONS (SET user 'guest')",
            "42501",
            "denied",
        ),
    ],
)
def test_a_faulty_shard_is_named_and_the_model_stays(db, shards, fitted, where, fault, sqlstate, words):
    shards[1].execute("DROP ROLE IF EXISTS guest; CREATE ROLE guest LOGIN")
    (shards[1] if where == "shard" else db).execute(fault)
    refused(db, REFRESH, sqlstate, "on server shard1", words)
    assert fingerprint(db) == fitted


def sleepers(shard):
    return scalar(shard, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'")


def test_shards_work_at_once_and_end_with_a_cancel_or_a_stop(db, servers, shards, fitted):
    for shard in shards:
        shard.execute("ALTER TABLE cells RENAME TO hidden")
        shard.execute("CREATE VIEW cells AS SELECT * FROM hidden WHERE pg_sleep(60)::text = ''")
    with in_background(db, REFRESH) as refresh:
        wait_until(lambda: all(map(sleepers, shards)))
        db.cancel()
        assert isinstance(refresh.exception(), psycopg.errors.QueryCanceled)
    wait_until(lambda: not any(map(sleepers, shards)), 10)
    with in_background(db, REFRESH) as refresh:
        wait_until(lambda: all(map(sleepers, shards)))
        servers[2].stop()
        assert "shard2" in str(refresh.exception())
    refused(db, REFRESH, "08001", "shard2")
    servers[2].start()
    assert fingerprint(db) == fitted


def test_what_cannot_be_honoured_is_refused(db, session, shards, ratings):
    refused(db, FIT, "22000", "empty")
    refused(db, f"SELECT targeted_fit('taste', 'ratings', {SHARDED})", "42809", "partition")
    refused(db, f"SELECT targeted_complete('everywhere', {SHARDED})", "22023", "targeted_fit")
    refused(db, f"SELECT targeted_fit('taste', 'everywhere', blocks => 2, {SHARDED})", "22023", "blocks")
    refused(session("bob"), FIT, "42501")
    db.execute("GRANT SELECT ON everywhere TO bob; ALTER TABLE everywhere ENABLE ROW LEVEL SECURITY")
    refused(session("bob"), FIT, "42501", "row-level security")
    db.execute("ALTER SERVER shard0 OPTIONS (DROP async_capable); INSERT INTO here VALUES (2000, 1, 3);" + FIT)
    assert noticed(db, "async_capable")


def test_the_aggregate_checks_its_arguments(db, ratings):
    step = "SELECT targeted_shard_step(0, {}, row, col, value) FROM ratings"
    version = scalar(db, "SELECT extversion FROM pg_extension WHERE extname = 'targeted_mc'")
    survey = f"convert_to('targeted_mc {version}' || chr(10), 'UTF8') || '\\x00000000'::bytea"
    assert rows(db, step.format(survey))[0][0].startswith(b"targeted_mc")
    refused(db, step.format("'nonsense'"), "22P03")
    refused(db, step.format("NULL"), "22004")
    refused(db, step.format("E'targeted_mc 9.9.9\\n'"), "0A000", "9.9.9")
    refused(db, step.format(survey).replace("SELECT", f"SELECT targeted_shard_step(1, {survey}, 1, 1, 1),"), "0A000")
