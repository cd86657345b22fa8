"""Fitting and serving on a coordinator and two workers of Citus."""

import itertools
import re
from contextlib import ExitStack, contextmanager

import numpy as np
import psycopg
import pytest

from helpers import (
    column,
    create_hash_partitioned,
    failure,
    fingerprint,
    in_background,
    options,
    refused,
    rmse,
    rows,
    wait_until,
)
from tools.citus import cluster
from tools.database import connect, load, scalar
from tools.matrices import Ratings, orders
from tools.server import ROOT

SHARDED = options(sharded=True)
FIT = f"SELECT targeted_fit('taste', 'everywhere', {SHARDED})"
REFRESH = "SELECT targeted_refresh('taste')"
DISTRIBUTE = "SELECT create_distributed_table('everywhere', 'row', shard_count => 4)"
SHARDS = "SELECT shardid, shard_name, nodename FROM citus_shards WHERE table_name::text = 'everywhere' ORDER BY 1"
numbers = itertools.count()


@pytest.fixture(scope="module")
def servers(installed):
    if not installed.has_extension("citus"):
        pytest.skip("this server has no citus")
    with cluster(installed) as servers:
        yield servers
        for server in servers.coordinator, *servers.workers:
            assert "terminated by signal" not in server.log.read_text()


@pytest.fixture
def session(servers):
    """Opens connections to this test's database, which is new on every server."""
    name = f"test{next(numbers)}"
    for server in servers.coordinator, *servers.workers:
        with connect(server.dsn()) as admin:
            admin.execute(f"CREATE DATABASE {name}")
    servers.join(name).close()

    def open_session(user="postgres", on=servers.coordinator):
        db = stack.enter_context(connect(on.dsn(name, user)))
        db.notices = []
        db.add_notice_handler(lambda notice: db.notices.append(notice.message_primary))
        return db

    with ExitStack() as stack:
        yield open_session
    for server in servers.coordinator, *servers.workers:
        with connect(server.dsn()) as admin:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


def spread(db, cells):
    db.execute(f"CREATE TABLE everywhere (row int, col int, value float8); {DISTRIBUTE}")
    load(db, "everywhere", cells, append=True)


@pytest.fixture
def fitted(db):
    spread(db, Ratings(600, 120).draw(20_000))
    db.execute(FIT)
    return fingerprint(db)


@pytest.fixture
def hold_up(db, session, servers):
    """Gives a context in which a pass waits for one shard on each of these workers."""

    @contextmanager
    def holding(*workers):
        shards = {node: name for _, name, node in rows(db, SHARDS)}
        holders = [session(on=servers.workers[worker]) for worker in workers]
        for holder in holders:
            holder.execute("SET citus.enable_manual_changes_to_shards = on")
            holder.execute(f"BEGIN; LOCK TABLE {shards[holder.info.host]}")
        yield lambda: [scalar(holder, "SELECT count(*) FROM pg_locks WHERE NOT granted") for holder in holders]
        for holder in holders:
            holder.close()

    return holding


def error_of(db, test, model):
    load(db, "test", test)
    return rmse(column(db, f"SELECT targeted_predict('{model}', row, col) FROM test"), test.values)


def test_values_are_fitted_refreshed_refitted_and_updated(db):
    train, test = Ratings(1700, 400).draw(120_000).split(0.1)
    spread(db, train)
    db.execute("SELECT targeted_fit('local', 'everywhere'); SET targeted_mc.max_memory = '28MB'")
    info = scalar(db, FIT)
    assert info["n_observed"] == len(train) and info["sharded"]["shards"] == 4
    assert info["sharded"]["sample_cells"] < 0.75 * len(train)
    assert error_of(db, test, "taste") < 1.01 * error_of(db, test, "local")
    best = column(db, "SELECT col_id::int FROM targeted_recommend('taste', 3, 50)")
    assert len(best) == 50 and not set(best) & set(train.cols[train.rows == 3])
    segments = "SELECT id, segment FROM targeted_segments('taste')"
    before = dict(rows(db, segments))
    db.execute("INSERT INTO everywhere SELECT 5000, col, 5 FROM generate_series(1, 30) col")
    assert scalar(db, "SELECT targeted_update('taste', '{5000}')") == 1
    updated = scalar(db, "SELECT targeted_predict('taste', 5000, 77)")
    assert updated > scalar(db, "SELECT targeted_predict('taste', -1, 77)") + 0.5
    assert scalar(db, REFRESH)["n_rows"] == info["n_rows"] + 1
    assert scalar(db, "SELECT targeted_predict('taste', 5000, 77)") == pytest.approx(updated, abs=0.2)
    assert np.mean([before.get(id) == segment for id, segment in rows(db, segments)]) > 0.9
    assert scalar(db, f"SELECT targeted_refit('local', rank => 3, {SHARDED})")["rank"] == 3


@pytest.mark.parametrize(
    "table",
    [
        """CREATE TABLE everywhere (row text, col int, at date) PARTITION BY RANGE (at);
           CREATE TABLE early PARTITION OF everywhere FOR VALUES FROM (MINVALUE) TO ('2026-07-01');
           CREATE TABLE late PARTITION OF everywhere DEFAULT""",
        "CREATE EXTENSION citus_columnar; CREATE TABLE everywhere (row text, col int, at date) USING columnar",
    ],
    ids=["partitioned by time", "columnar"],
)
def test_events_keep_their_trend_and_repeats(db, table):
    load(db, "given", orders(800, 150, 20_000))
    db.execute(table)
    db.execute(DISTRIBUTE)
    db.execute("INSERT INTO everywhere SELECT 'buyer ' || row, col, date '2026-01-01' + value::int FROM given")
    local = scalar(db, f"SELECT targeted_fit('local', 'everywhere', {options(repeats=True)})")
    info = scalar(db, f"SELECT targeted_fit('taste', 'everywhere', {options(repeats=True, sharded=True)})")
    settings = info["ranking_settings"]
    assert settings == local["ranking_settings"] and settings["trend"] and settings["repeats"]
    scores = "SELECT targeted_score('{}', 'buyer ' || r, c) FROM generate_series(-1, 20) r, generate_series(0, 149) c"
    assert column(db, scores.format("taste")) == pytest.approx(column(db, scores.format("local")), rel=1e-3)


def test_a_fit_sees_its_own_transactions_writes_and_a_policy(db, session):
    db.execute("CREATE ROLE carol LOGIN; GRANT CREATE ON SCHEMA public TO carol")
    carol = session("carol")
    carol.execute("BEGIN")
    cells = Ratings(300, 120).draw(9000)
    spread(carol, cells)
    assert scalar(carol, FIT)["n_observed"] == 9000
    carol.execute("COMMIT")
    carol.execute("ALTER TABLE everywhere ENABLE ROW LEVEL SECURITY")
    carol.execute("ALTER TABLE everywhere FORCE ROW LEVEL SECURITY")
    carol.execute("CREATE POLICY few ON everywhere USING (row < 280)")
    assert scalar(db, REFRESH)["n_observed"] == (cells.rows < 280).sum()


def test_all_workers_are_busy_at_once_and_a_cancel_ends_their_work(db, fitted, hold_up):
    with hold_up(0, 1) as waiting, in_background(db, REFRESH) as refresh:
        wait_until(lambda: all(waiting()))
        db.cancel()
        assert isinstance(refresh.exception(), psycopg.errors.QueryCanceled)
        wait_until(lambda: not any(waiting()), 10)
    assert fingerprint(db) == fitted


def test_a_stopped_worker_is_named(db, servers, fitted, hold_up):
    try:
        with hold_up(1) as waiting, in_background(db, REFRESH) as refresh:
            wait_until(lambda: all(waiting()))
            servers.workers[1].stop()
            assert "worker1" in str(refresh.exception()) and "every worker is running" in str(refresh.exception())
        refused(db, REFRESH, "08006", "worker1", "every worker is running")
        assert fingerprint(db) == fitted
    finally:
        servers.workers[1].stop()
        servers.workers[1].start()


def refresh_around(change, db, session, servers, hold_up):
    """Refreshes, with the `change` made to the second worker's shards after they have answered the first pass."""
    second = session(on=servers.workers[1])
    at_work = """SELECT array_agg(DISTINCT state) FROM pg_stat_activity
                 WHERE query ~ 'shard_scan' AND pid <> pg_backend_pid() AND state <> 'idle'"""
    with ExitStack() as stack:
        with hold_up(0) as waiting:
            refresh = stack.enter_context(in_background(db, REFRESH))
            wait_until(lambda: all(waiting()) and scalar(second, at_work) == ["idle in transaction"])
            session().execute(change)
        return refresh.result().fetchone()[0]


def on_second_worker(db, servers):
    """One of its shards, and that one's rows."""
    shard = next(number for number, _, node in rows(db, SHARDS) if node == str(servers.workers[1].socket))
    own = (
        f"SELECT r FROM generate_series(0, 699) r WHERE get_shard_id_for_distribution_column('everywhere', r) = {shard}"
    )
    return shard, column(db, own)


def test_a_moved_shard_is_named(db, session, servers, fitted, hold_up):
    shard, _ = on_second_worker(db, servers)
    target, source = (worker.socket for worker in servers.workers)
    move = f"SELECT citus_move_shard_placement({shard}, '{source}', 5432, '{target}', 5432, 'block_writes')"
    with pytest.raises(psycopg.errors.SerializationFailure, match=f"shard {shard} on .*worker1.* was moved"):
        refresh_around(move, db, session, servers, hold_up)
    assert fingerprint(db) == fitted
    assert scalar(db, REFRESH)["n_observed"] == 20_000


def test_writes_go_on_during_a_fit_and_too_many_end_it(db, session, servers, fitted, hold_up):
    _, own = on_second_worker(db, servers)
    write = f"""INSERT INTO everywhere VALUES ({own[-1]}, 1, 5), ({own[-1]}, 999, 5);
                DELETE FROM everywhere WHERE row = {own[0]}"""
    info = refresh_around(write, db, session, servers, hold_up)
    assert info["n_observed"] == scalar(db, "SELECT count(*) FROM everywhere WHERE col <> 999")
    assert "left out 1 cell in columns that were added during the fit" in db.notices
    basis = "SELECT (targeted_explain('taste', %s, 1)).basis"
    assert scalar(db, basis, own[0]) == scalar(db, basis, -1) != scalar(db, basis, own[-1])
    fitted = fingerprint(db)
    with pytest.raises(psycopg.errors.SerializationFailure, match="too much of the source changed"):
        rescale = f"UPDATE everywhere SET value = 20 * value WHERE row = ANY (ARRAY{own})"
        refresh_around(rescale, db, session, servers, hold_up)
    assert fingerprint(db) == fitted


def test_repeatable_read_sees_no_write_between_passes(db, session, servers, fitted, hold_up):
    _, own = on_second_worker(db, servers)
    db.execute("SET citus.max_adaptive_executor_pool_size = 1; BEGIN ISOLATION LEVEL REPEATABLE READ")
    write = f"DELETE FROM everywhere WHERE row = ANY (ARRAY{own})"
    assert refresh_around(write, db, session, servers, hold_up)["n_observed"] == 20_000


@pytest.mark.parametrize(
    "setup, shards",
    [
        ("SELECT citus_set_node_property(nodename, nodeport, 'shouldhaveshards', groupid = 0) FROM pg_dist_node", 4),
        ("SET citus.shard_replication_factor = 2", 4),
        ("", 1),
    ],
    ids=["on the coordinator", "replicated", "one shard"],
)
def test_each_shard_answers_once_wherever_it_lies(db, setup, shards):
    db.execute(setup)
    db.execute("CREATE TABLE everywhere (row int, col int, value float8)")
    db.execute(DISTRIBUTE.replace("4", str(shards)))
    load(db, "everywhere", Ratings(300, 120).draw(9000), append=True)
    # Inside a transaction, Citus works on the coordinator's own shards in this very backend.
    for query in FIT, f"SELECT 1; {REFRESH}":
        db.execute(query)
        info = scalar(db, "SELECT targeted_info('taste')")
        assert (info["sharded"]["shards"], info["n_observed"]) == (shards, 9000)


def test_a_partitioned_table_that_citus_only_manages_is_fitted_by_its_partitions(db):
    create_hash_partitioned(db, "everywhere", 3)
    load(db, "everywhere", Ratings(300, 120).draw(9000), append=True)
    db.execute("SELECT citus_add_local_table_to_metadata('everywhere')")
    info = scalar(db, FIT)
    assert (info["sharded"]["shards"], info["n_observed"]) == (3, 9000)


def test_a_denied_role_is_told_what_it_needs(db, session, servers):
    spread(db, Ratings(300, 120).draw(9000))
    db.execute("CREATE ROLE dave LOGIN; GRANT CREATE ON SCHEMA public TO dave")
    dave = session("dave")
    refused(dave, FIT, "42501", "SELECT on the table")
    db.execute("GRANT SELECT ON everywhere TO dave")
    dave.execute(FIT)
    fitted = fingerprint(db)
    shard = next(name for _, name, node in rows(db, SHARDS) if "worker1" in node)
    session(on=servers.workers[1]).execute(f"REVOKE SELECT ON {shard} FROM dave")
    refused(db, REFRESH, "42501", "worker1", "every worker")
    assert fingerprint(db) == fitted


def test_what_cannot_be_sharded_is_refused(db, fitted):
    refused(db, f"SELECT targeted_fit('other', 'TABLE everywhere', {SHARDED})", "42809", "Citus")
    refused(db, "SELECT targeted_shard_scan(1, '', '{a, b, c}')", "0A000", "targeted_fit")
    refused(db, "SELECT targeted_shard_scan(2, '', '{row, col, value}') FROM everywhere", "22P03")
    db.execute("INSERT INTO everywhere VALUES (7, 999, 'Infinity')")
    refused(db, REFRESH, "22003", "row 7, column 999", "worker")
    db.execute("SELECT alter_distributed_table('everywhere', distribution_column => 'col')")
    refused(db, REFRESH, "42809", 'distributed by "col"', "Swap row_column and col_column")
    assert fingerprint(db) == fitted


CALLS = """targeted_predict('taste', row, col + 1), targeted_score('taste', row, col + 1),
           targeted_segment('taste', 'row', row)"""
QUERIES = [
    f"SELECT row, col, {CALLS} FROM everywhere WHERE row < 30 ORDER BY 1, 2",
    f"SELECT row, col, {CALLS} FROM everywhere WHERE row = 5 ORDER BY 1, 2",
    "SELECT targeted_segment('taste', 'row', row), count(*) FROM everywhere GROUP BY 1 ORDER BY 1",
    "SELECT col_id FROM everywhere, targeted_recommend('taste', row, 2) WHERE row = 5 ORDER BY col, place",
]


def check_serving(db):
    """Queries over the distributed table give what they give over a local copy of it."""
    db.execute("DROP TABLE IF EXISTS copied; CREATE TEMP TABLE copied AS TABLE everywhere")
    for query in QUERIES:
        assert rows(db, query) == rows(db, query.replace("everywhere", "copied")) != []


@pytest.mark.parametrize("given", [{}, {"sharded": True}, {"sharded": True, "feedback": "events"}], ids=str)
def test_workers_serve_a_model_that_is_a_reference_table(db, session, given):
    spread(db, Ratings(300, 120).draw(9000))
    db.execute(f"SELECT targeted_fit('taste', 'everywhere', {options(**given)})")
    for query in QUERIES:
        refused(session(), query, "42P01", "create_reference_table")
    report = failure(db, "SELECT ('missing' || row)::regclass FROM everywhere")
    assert report.sqlstate == "42P01" and "worker" in report.context and report.message_hint is None
    db.execute("DELETE FROM everywhere WHERE row = 5 AND col < 60; SELECT targeted_update('taste', '{5}')")
    db.execute("SELECT create_reference_table('taste')")
    check_serving(db)
    refused(db, "SELECT targeted_update('taste', '{6}')", "0A000", "targeted_refresh", "undistribute_table")
    before = rows(db, QUERIES[1])
    db.execute(f"DELETE FROM everywhere WHERE row > 270; {REFRESH}")
    assert scalar(db, "SELECT max(part) FROM taste") == 2 and rows(db, QUERIES[1]) != before
    check_serving(db)
    db.execute("SET citus.propagate_set_commands = local")
    db.execute("""BEGIN; SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;
        SET LOCAL min_parallel_table_scan_size = 0""")
    assert "Gather" in " ".join(column(db, f"EXPLAIN {QUERIES[0]}"))
    check_serving(db)


@pytest.mark.parametrize(
    "setup, kind, id",
    [
        ("CREATE DOMAIN positive AS int CHECK (VALUE > 0)", "positive", "r"),
        ("SET DateStyle = 'SQL, DMY'", "date", "date '2026-01-01' + r"),
        ("SET IntervalStyle = sql_standard", "interval", "r * interval '-1 day -1 hour'"),
    ],
)
def test_a_row_is_found_on_its_shard_under_any_type_and_style(db, session, setup, kind, id):
    db.execute(setup)
    cells = f"SELECT ({id})::{kind} AS row, c AS col FROM generate_series(1, 60) r, generate_series(1, 30) c"
    cells += " WHERE (r + c) % 3 = 0"
    db.execute(f"CREATE TABLE given AS {cells}; CREATE TABLE everywhere AS TABLE given; {DISTRIBUTE}")
    db.execute(FIT)
    scored = "SELECT count(targeted_score('taste', row, col)), count(targeted_score('taste', row, col % 30 + 1)) FROM "
    assert rows(session(), scored + "given") == [(0, 600)]
    db.execute(f"SELECT create_reference_table('taste'); {REFRESH}")
    assert rows(session(), scored + "everywhere") == [(0, 600)]


def test_what_citus_forbids_gets_a_hint(db, session, fitted):
    db.execute("CREATE ROLE erin LOGIN; GRANT INSERT ON everywhere TO erin; GRANT SELECT ON taste TO erin")
    erin = session("erin")
    erin.execute("BEGIN; INSERT INTO everywhere VALUES (5, 999, 1)")
    refused(erin, "SELECT * FROM targeted_recommend('taste', 5)", "25001", "Commit first")
    db.execute("SELECT create_distributed_table('taste', 'slot')")
    refused(db, "SELECT targeted_predict('taste', 1, 1)", "0A000", "undistribute_table")


def test_the_manuals_examples_run(db):
    section = (ROOT / "docs/scaling.md").read_text().split("## On partitions")[0]
    statements = "".join(re.findall(r"```sql\n(.*?)```", section, re.DOTALL)).split(";\n")[:-1]
    answers = [result.fetchall() for result in map(db.execute, statements) if result.description]
    assert len(answers) > 6 and all(answers)


def test_a_write_neither_fails_nor_waits_for_a_reference_table(db, session, fitted):
    db.execute("""SELECT create_reference_table('taste'); CREATE TABLE changes (row int);
        CREATE FUNCTION keep_up() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN PERFORM targeted_update('taste', ARRAY[NEW.row]); RETURN NULL; END $$;
        CREATE TRIGGER keep_up AFTER INSERT ON changes FOR EACH ROW EXECUTE FUNCTION keep_up()""")
    db.execute(f"BEGIN; {REFRESH}")
    writer = session()
    writer.execute("SET lock_timeout = '1s'; INSERT INTO everywhere VALUES (1, 999, 1); INSERT INTO changes VALUES (1)")
    assert any("cannot have updated rows" in notice for notice in writer.notices)
    assert len(rows(writer, QUERIES[1])) > 0
