"""Sharded fits, on a coordinator and three more servers."""

import struct
from contextlib import ExitStack

import numpy as np
import psycopg
import pytest

from helpers import (
    column,
    create_hash_partitioned,
    fingerprint,
    in_background,
    noticed,
    options,
    refused,
    rmse,
    rows,
    wait_until,
)
from tools.database import connect, load, scalar
from tools.matrices import KINDS, Ratings, orders, purchases
from tools.server import running
from tools.shards import attach

SHARDED = options(sharded=True)
FIT = f"SELECT targeted_fit('taste', 'everywhere', {SHARDED})"
REFRESH = "SELECT targeted_refresh('taste')"
BOUNDS = [0, 100, 700, 1500]
# A request with no options, for the rows whose draws lie from 0 to 1, and of the first task.
SURVEY = bytes(8) + struct.pack("<dd", 0, 1) + bytes(1)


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


@pytest.mark.parametrize("feedback", ["values", "events"])
def test_a_refresh_turns_the_factors_toward_the_old_ones(db, shards, feedback):
    train, test = Ratings(1700, 120).draw(60_000).split(0.05)
    spread(db, shards, train)
    given = {"sharded": True, "feedback": feedback}
    db.execute(f"SELECT targeted_fit('taste', 'everywhere', {options(**given)})")
    factors = "SELECT factors[:3] FROM targeted_factors('{}') ORDER BY axis, id"
    before = np.array(column(db, factors.format("taste")))
    db.execute(f"SELECT targeted_refit('taste', {options(**given, seed=7)})")
    db.execute(f"SELECT targeted_fit('anew', 'everywhere', {options(**given, seed=7)})")
    turned, anew = (np.linalg.norm(column(db, factors.format(name)) - before) for name in ("taste", "anew"))
    assert turned < 0.7 * anew
    assert errors(db, test, "taste") == pytest.approx(errors(db, test, "anew"), rel=1e-5)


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


def test_an_untidy_source_gets_the_notices_of_a_local_fit(db, session):
    create_hash_partitioned(db, "everywhere", 2, "text")
    load(db, "given", Ratings(200, 40).draw(3000))
    db.execute("""INSERT INTO everywhere
        SELECT row, col, CASE WHEN (row + col) % 50 = 0 THEN -999 ELSE value END FROM given;
        INSERT INTO everywhere VALUES (NULL, 1, 1), ('1', NULL, 1), ('2', 1, 'NaN'), ('3 ', 1, 2), ('3 ', 1, 3)""")
    local = session()
    db.notices.clear()
    local.execute("SELECT targeted_fit('local', 'everywhere')")
    db.execute(FIT)
    assert db.notices[:5] == local.notices[:5] and "-999" in db.notices[4]
    db.execute("SELECT targeted_refit('taste')")
    assert noticed(db, "no longer be sharded")


def test_a_rank_that_is_asked_for_is_kept_though_its_factors_fade(db, shards):
    cells, test = Ratings(1700, 120).draw(6700).split(0.1)
    spread(db, shards, cells)
    for rank in 1, 12:
        db.execute("DROP TABLE IF EXISTS taste, local")
        assert scalar(db, FIT.replace("options", f"rank => {rank}, options"))["rank"] == rank
        assert column(db, "SELECT DISTINCT cardinality(factors) FROM targeted_factors('taste')") == [rank]
        assert errors(db, cells, "taste")[0] < 0.9 * cells.values.std()
        db.execute(f"SELECT targeted_fit('local', 'everywhere', rank => {rank})")
        sharded, local = errors(db, test, "taste", "local")
        assert sharded < 1.02 * local


def test_too_many_columns_for_so_many_shards_are_named(db):
    create_hash_partitioned(db, "everywhere", 40)
    load(db, "everywhere", Ratings(400, 1500).draw(60_000), append=True)
    db.execute("SET targeted_mc.max_memory = '40MB'")
    refused(db, FIT.replace("options", "rank => 20, options"), "53400", "fewer shards")


def test_times_reach_the_ranking_and_decide_duplicates(db, shards):
    for shard in shards:
        shard.execute("ALTER TABLE cells ADD day float8")
    db.execute("ALTER TABLE everywhere ADD day float8")
    load(db, "given", orders(1700, 120, 20_000))
    db.execute("INSERT INTO everywhere SELECT row, col, 1 + value::int % 5, value FROM given")
    asked = "SELECT {}('{}', row, col) FROM (TABLE given ORDER BY value LIMIT 300) some_cells"
    for function, given, tolerance in [
        ("targeted_score", {"feedback": "events", "repeats": True}, {"rel": 1e-3}),
        ("targeted_predict", {"duplicates": "latest"}, {"abs": 0.1}),
    ]:
        db.execute("DROP TABLE IF EXISTS taste, local")
        for model in "taste", "local":
            arguments = options(**given, time="day", sharded=model == "taste")
            assert scalar(db, f"SELECT targeted_fit('{model}', 'everywhere', {arguments})")["ranking_settings"]["trend"]
        sharded, local = (column(db, asked.format(function, model)) for model in ("taste", "local"))
        assert sharded == pytest.approx(local, **tolerance)
    refused(db, f"SELECT targeted_refit('taste', {options(time='day', repeats=True, sharded=True)})", "22023", "events")


def test_local_partitions_fit_what_the_limit_refuses(db):
    create_hash_partitioned(db, "parts", 6)
    train, test = Ratings(3000, 700).draw(750_000).split(0.02)
    load(db, "parts", train, append=True)
    db.execute("SET targeted_mc.max_memory = '30MB'")
    refused(db, "SELECT targeted_fit('taste', 'parts')", "53400", "sharded")
    db.execute(f"SELECT targeted_fit('taste', 'parts', {SHARDED})")
    assert errors(db, test, "taste")[0] < 0.87
    db.execute("SET targeted_mc.max_memory = '3MB'")
    refused(db, REFRESH, "53400", "more shards")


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
    survey = f"convert_to('targeted_mc {version}' || chr(10), 'UTF8') || '\\x{SURVEY.hex()}'::bytea"
    assert rows(db, step.format(survey))[0][0].startswith(b"targeted_mc")
    refused(db, step.format("'nonsense'"), "22P03")
    refused(db, step.format("NULL"), "22004")
    refused(db, step.format("E'targeted_mc 9.9.9\\n'"), "0A000", "9.9.9")
    refused(db, step.format(survey).replace("SELECT", f"SELECT targeted_shard_step(1, {survey}, 1, 1, 1),"), "0A000")


def test_an_empty_shard_is_fine_and_does_its_own_work_once_it_is_filled(db, shards):
    cells = Ratings(1700, 120).draw(30_000)
    is_late = (cells.rows >= BOUNDS[1]) & (cells.rows < BOUNDS[2])
    spread(db, shards, cells.take(~is_late))
    shards[1].execute("ANALYZE cells")
    db.execute("ANALYZE everywhere")
    assert scalar(db, FIT)["sharded"]["shards"] == 3
    db.execute("ALTER SERVER shard1 OPTIONS (ADD use_remote_estimate 'on')")
    assert scalar(db, REFRESH)["sharded"]["shards"] == 3
    db.execute("ALTER SERVER shard1 OPTIONS (DROP use_remote_estimate)")
    spread(db, shards, cells.take(is_late))
    assert scalar(db, REFRESH)["n_observed"] == len(cells)
    shards[1].execute("DROP EXTENSION targeted_mc")
    refused(db, REFRESH, "42883", "targeted_shard_step", "needs this version of targeted_mc")


@pytest.mark.parametrize(
    "setup, kind, words",
    [
        ("CREATE DOMAIN stars AS float8", "stars", 'column "value", as it has type stars'),
        ("CREATE EXTENSION citext", "citext", "Add citext to the option extensions"),
    ],
)
def test_a_type_that_cannot_be_sent_is_named(db, shards, setup, kind, words):
    db.execute(f"{setup}; ALTER TABLE everywhere ALTER value TYPE {kind}")
    refused(db, FIT, "55000", words)


def test_another_wrapper_is_named(db, shards):
    db.execute("""CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
        CREATE FOREIGN TABLE filed PARTITION OF everywhere FOR VALUES FROM (-9) TO (0)
        SERVER files OPTIONS (filename '/dev/null')""")
    refused(db, FIT, "55000", "does not use postgres_fdw")


def test_a_row_is_served_by_its_own_shard_alone(db, session, servers, shards, fitted):
    db.execute("ALTER SERVER shard2 OPTIONS (ADD use_remote_estimate 'on')")
    servers[2].stop()
    try:
        reader = session()
        for row in range(200, 210):
            assert len(rows(reader, f"SELECT * FROM targeted_recommend('taste', {row}, 3)")) == 3
            assert scalar(reader, f"SELECT targeted_update('taste', ARRAY[{row}, 1, 1600])") == 3
    finally:
        servers[2].start()


def one_partition(db, columns, cells):
    db.execute(f"""CREATE TABLE everywhere ({columns}, value float8) PARTITION BY LIST (row);
        CREATE TABLE part PARTITION OF everywhere DEFAULT;
        INSERT INTO everywhere SELECT {cells}, 1 + r * c % 5
        FROM generate_series(1, 30) r, generate_series(1, 20) c WHERE (r + 2 * c) % 3 > 0""")


def check_ids_of_a_sharded_fit(db):
    db.execute(f"SELECT targeted_fit('plain', 'everywhere'); {FIT}; RESET ALL")
    ids = "SELECT part, slot, row_id::text, col_id::text FROM {} WHERE part IN (1, 2) ORDER BY 1, 2"
    assert rows(db, ids.format("taste")) == rows(db, ids.format("plain"))


@pytest.mark.parametrize(
    "kind, id, settings",
    [
        ("timestamptz", "timestamptz '2026-01-01' + c * interval '1h'", "DateStyle = 'SQL, DMY'; SET TimeZone = 'PRC'"),
        ("float8", "1 + c * 1e-12", "extra_float_digits = -8"),
        ("interval", "c * interval '-1 day +1 hour'", "IntervalStyle = sql_standard"),
        ("text[]", "ARRAY[c::text, NULL]", "array_nulls = off"),
    ],
)
def test_ids_keep_their_values_under_any_settings(db, kind, id, settings):
    one_partition(db, f"row int, col {kind}", f"r, {id}")
    db.execute(f"SET {settings}")
    check_ids_of_a_sharded_fit(db)


@pytest.mark.parametrize("of_rows, of_cols", [("any_case", "default"), ("default", "any_case"), ("C", "any_case")])
def test_each_id_keeps_its_own_collation(db, of_rows, of_cols):
    if not scalar(db, "SELECT count(*) FROM pg_collation WHERE collprovider = 'i' AND collname = 'und-x-icu'"):
        pytest.skip("this server has no ICU")
    db.execute("CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false)")
    ids = ", ".join(f"substr('xX', 1 + {id} % 2, 1) || {id} / 2" for id in "rc")
    one_partition(db, f'row text COLLATE "{of_rows}", col text COLLATE "{of_cols}"', ids)
    check_ids_of_a_sharded_fit(db)


def test_a_rare_form_of_an_id_does_not_hide_its_column_from_the_sample(db):
    load(db, "given", Ratings(3000, 30).draw(30_000))
    db.execute("""CREATE TABLE everywhere (row int, col numeric, value float8) PARTITION BY LIST (row);
        CREATE TABLE part PARTITION OF everywhere DEFAULT;
        INSERT INTO everywhere SELECT row, round(col, 1), value FROM given;
        INSERT INTO everywhere SELECT 5000 + col, col, 3 FROM generate_series(0, 29) col;
        SET targeted_mc.max_memory = '16MB'""")
    info = scalar(db, FIT)
    share = info["sharded"]["sample_cells"] / 30_030
    assert info["n_observed"] == 30_030 and share == pytest.approx(16 * 2**20 / (400 * 30_030 + 6000 * 3030), rel=0.1)


def test_unknown_times_are_the_earliest_of_all_shards(db):
    db.execute("""CREATE TABLE everywhere (row int, col int, day int) PARTITION BY RANGE (row);
        CREATE TABLE early PARTITION OF everywhere FOR VALUES FROM (0) TO (300);
        CREATE TABLE late PARTITION OF everywhere DEFAULT;
        INSERT INTO everywhere SELECT r, c, CASE WHEN c > 0 THEN r END
        FROM generate_series(0, 339) r, generate_series(0, 29) c WHERE abs(hashint4(r * 30 + c)) % 4 = 0""")
    db.execute(f"SELECT targeted_fit('local', 'everywhere', {options(time='day')})")
    db.execute(f"SELECT targeted_fit('taste', 'everywhere', {options(time='day', sharded=True)})")
    scores = "SELECT targeted_score('{}', -1, c) FROM generate_series(0, 29) c"
    assert column(db, scores.format("taste")) == pytest.approx(column(db, scores.format("local")), rel=1e-3)


def test_a_partitions_policy_is_refused(db, session):
    one_partition(db, "row int, col int", "r, c")
    db.execute("GRANT SELECT ON everywhere TO bob")
    refused(session("bob"), FIT, "42501", "SELECT on the table and on its partitions")
    db.execute("GRANT SELECT ON part TO bob; ALTER TABLE part ENABLE ROW LEVEL SECURITY")
    refused(session("bob"), FIT, "42501", "row-level security of public.part")


def test_serving_in_a_parallel_plan(db):
    one_partition(db, "row int, col int", "r, c")
    db.execute(f"""{FIT}; CREATE TABLE asked AS SELECT row, col + 1 AS col FROM everywhere;
        SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0""")
    query = "SELECT row, col, targeted_score('taste', row, col) FROM asked"
    assert "Gather" in " ".join(column(db, f"EXPLAIN {query}"))
    db.execute(f"CREATE TABLE scores AS {query}; RESET ALL")
    assert sorted(rows(db, "TABLE scores")) == sorted(rows(db, query))


def test_a_refresh_with_an_old_view_of_the_shards_undoes_no_newer_one(db, session, shards, fitted):
    late = session()
    late.execute("BEGIN; SELECT count(*) FROM everywhere")
    db.execute(f"INSERT INTO everywhere VALUES (5000, 1, 5); {REFRESH}")
    refused(late, REFRESH, "40001", "foreign")


def test_refreshes_that_are_never_first_to_read_the_shards_still_retire_updates(db, shards, fitted):
    db.execute("SELECT targeted_update('taste', '{200}')")
    left = []
    for _ in range(2):
        db.execute(f"SELECT count(*) FROM everywhere; {REFRESH}")
        left.append(scalar(db, "SELECT count(*) FROM taste WHERE part = 3"))
    assert left == [1, 0]


def test_a_trigger_does_not_fix_the_writers_view_of_the_shards(db, session, shards):
    spread(db, shards, Ratings(1700, 120).draw(30_000))
    db.execute("""SELECT targeted_fit('taste', 'everywhere');
        CREATE FUNCTION keep_up() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN PERFORM targeted_update('taste', '{200}'); RETURN NULL; END $$;
        CREATE TRIGGER keep_up AFTER INSERT ON here EXECUTE FUNCTION keep_up()""")
    writer = session()
    writer.execute("BEGIN; INSERT INTO here VALUES (1600, 1, 5)")
    shards[1].execute("UPDATE cells SET value = 1 WHERE row = 200")
    assert writer.execute("UPDATE everywhere SET value = 2 WHERE row = 200").rowcount > 0


def test_a_shard_that_tells_equal_ids_apart_is_named(db, shards, fitted):
    shards[1].execute("ALTER TABLE cells ALTER col TYPE text; INSERT INTO cells VALUES (200, '01', 3), (201, '1', 3)")
    refused(db, REFRESH, "42804", "on server shard1", "same types and collations")
