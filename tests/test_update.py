"""targeted_update: single rows are read again, from triggers and beside refreshes."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from helpers import (
    beside_open_transaction,
    column,
    copy_by_dump,
    dsn,
    in_background,
    is_waiting_for_lock,
    load_fixture,
    noticed,
    options,
    refused,
    rows,
    wait_until,
)
from tools.database import connect, peak_private_bytes, scalar
from tools.server import running

TOP = "SELECT col_id::int FROM targeted_recommend('taste', {}, 200)"
TRIGGER = """
    CREATE FUNCTION keep_up() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
    BEGIN PERFORM targeted_update('taste', ARRAY(SELECT row FROM added)); RETURN NULL; END $$;
    CREATE TRIGGER keep_up AFTER INSERT ON ratings REFERENCING NEW TABLE AS added EXECUTE FUNCTION keep_up()"""


def test_a_rating_counts_at_once_and_rolls_back(db, session, model):
    other, before = session(), column(db, TOP.format(7))
    assert column(other, TOP.format(7)) == before
    estimate = scalar(db, f"SELECT targeted_predict('taste', 7, {before[0]})")
    db.execute(f"BEGIN; INSERT INTO ratings VALUES (7, {before[0]}, 1)")
    assert scalar(db, "SELECT targeted_update('taste', ARRAY[7, 7, NULL])") == 1
    assert before[0] not in column(db, TOP.format(7)) and column(other, TOP.format(7)) == before
    assert scalar(db, f"SELECT targeted_predict('taste', 7, {before[0]})") < estimate
    db.execute("ROLLBACK")
    assert column(db, TOP.format(7)) == before


def test_new_and_emptied_rows(db, server, installed, model):
    db.execute("INSERT INTO ratings SELECT row + 1000, col, value FROM ratings; DELETE FROM ratings WHERE row = 5")
    assert scalar(db, "SELECT targeted_update('taste', ARRAY(SELECT generate_series(1000, 1299)) || 5)") == 301
    twins = "targeted_predict('taste', row, col) - targeted_predict('taste', row + 1000, col)"
    assert scalar(db, f"SELECT avg(abs({twins})) FROM ratings WHERE row < 1000") < 0.15
    assert scalar(db, "SELECT basis FROM targeted_explain('taste', 5, 1)") == "col only"
    for listing in "targeted_segments('taste')", "targeted_factors('taste')":
        assert scalar(db, f"SELECT count(DISTINCT id) FROM {listing} WHERE id::int >= 1000") == 300
    alike = "generate_series(0, 299) r, targeted_similar('taste', 'row', r + 1000, 5)"
    assert scalar(db, f"SELECT count(*) FROM {alike} WHERE id = r::text") > 200
    with running(installed, "restored") as other, connect(other.dsn()) as restored:
        copy_by_dump(server, db, restored)
        assert rows(restored, TOP.format(1009)) == rows(db, TOP.format(1009))
    db.execute("SELECT targeted_refresh('taste')")
    assert scalar(db, "SELECT count(*) FROM taste WHERE part = 3") == 0


@pytest.mark.parametrize("id", ["row::numeric / 2", "ARRAY[row]", "md5(row::text)::uuid", "row::text::varchar"])
def test_any_id_type_and_a_query_as_the_source(db, ratings, id):
    db.execute(f"SELECT targeted_fit('taste', $$SELECT {id} AS who, col, value FROM ratings; -- all$$)")
    db.execute("INSERT INTO ratings VALUES (900, 1, 5)")
    who = f"(SELECT ({id})::text FROM ratings WHERE row = 900)"
    for _ in range(2):
        assert scalar(db, f"SELECT targeted_update('taste', ARRAY[{who}])") == 1
    assert scalar(
        db, f"SELECT targeted_score('taste', {who}, 1) IS NULL AND targeted_score('taste', {who}, 2) IS NOT NULL"
    )
    assert scalar(db, "SELECT count(*) FROM taste WHERE part = 3") == 1


def test_only_the_owner_may_update_but_a_definers_trigger_serves_all(db, session, model):
    db.execute(f"GRANT SELECT ON taste TO bob; GRANT INSERT ON ratings TO bob; {TRIGGER}")
    bob, best = session("bob"), column(db, TOP.format(7))[0]
    refused(bob, "SELECT targeted_update('taste', '{7}')", "42501", "SECURITY DEFINER")
    bob.execute(f"INSERT INTO ratings VALUES (7, {best}, 1)")
    assert best not in column(bob, TOP.format(7))


def has(db, row, col):
    return scalar(db, f"SELECT targeted_score('taste', '{row}', {col}) IS NULL")


@pytest.fixture
def impatient(db, session, model):
    """Opens connections that fail rather than wait, to a database with the trigger."""
    db.execute(f"{TRIGGER}; ALTER DATABASE {db.info.dbname} SET lock_timeout = '2s'")
    return session


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_writers_of_the_same_rows_take_no_turns(db, impatient, level):
    first, second = impatient(), impatient()
    db.execute("INSERT INTO ratings VALUES (900, 9, 3), (901, 9, 3)")
    for writer, row, col in (first, 900, 1), (second, 901, 2):
        writer.execute(f"BEGIN ISOLATION LEVEL {level}; INSERT INTO ratings VALUES ({row}, {col}, 3)")
    first.execute("INSERT INTO ratings VALUES (901, 6, 3)")
    second.execute("INSERT INTO ratings VALUES (900, 4, 3); COMMIT")
    first.execute("COMMIT")
    assert [[col for col in range(10) if has(db, row, col)] for row in (900, 901)] == [[1, 4, 9], [2, 6, 9]]
    db.execute("INSERT INTO ratings VALUES (900, 5, 3)")
    assert scalar(db, "SELECT count(*) FROM taste WHERE row_id = 900") == 1


def test_an_open_writer_holds_up_no_refresh_and_keeps_its_new_column(db, impatient):
    writer = impatient()
    db.execute("INSERT INTO ratings VALUES (7, 500, 4)")
    writer.execute("BEGIN; INSERT INTO ratings VALUES (7, 1, 5), (900, 500, 5)")
    assert scalar(impatient(), "SELECT targeted_refresh('taste')")["n_observed"] == 9001
    writer.execute("COMMIT")
    assert has(db, 900, 500) and has(db, 7, 1) and has(db, 7, 500)
    assert "900" in column(db, "SELECT id FROM targeted_segments('taste')")


def test_a_refresh_that_waits_holds_up_no_writer(db, session, model):
    db.execute(TRIGGER)
    first, second = session(), session()
    first.execute("BEGIN; SELECT targeted_refresh('taste')")
    with in_background(second, "SELECT targeted_refresh('taste')") as refresh:
        wait_until(lambda: is_waiting_for_lock(db, second))
        db.execute("SET lock_timeout = '2s'; INSERT INTO ratings VALUES (900, 1, 5)")
        first.execute("COMMIT")
        assert refresh.result().fetchone()[0]["n_observed"] == 9001
    assert has(db, 900, 1)


def test_a_write_does_not_wait_for_another_table_in_the_source(db, session, ratings):
    db.execute(f"""CREATE TABLE films AS SELECT DISTINCT col FROM ratings; {TRIGGER};
        SELECT targeted_fit('taste', 'SELECT row, col, value FROM ratings JOIN films USING (col)')""")
    loader = session()
    loader.execute("BEGIN; LOCK films")
    db.execute("SET statement_timeout = '5s'; INSERT INTO ratings VALUES (900, 1, 5)")
    loader.execute("COMMIT")
    assert has(db, 900, 1) and scalar(db, "SHOW lock_timeout") == "0"


def test_a_snapshot_older_than_the_fit_or_the_model_can_still_write(db, session, ratings):
    before_model, before_refresh = session(), session()
    before_model.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.execute(f"SELECT targeted_fit('taste', 'ratings'); {TRIGGER}")
    before_refresh.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.execute("INSERT INTO ratings VALUES (900, 1, 5); SELECT targeted_refresh('taste')")
    before_model.execute("INSERT INTO ratings VALUES (901, 2, 5); COMMIT")
    before_refresh.execute("INSERT INTO ratings VALUES (900, 4, 5); COMMIT")
    assert has(db, 900, 1) and has(db, 901, 2) and has(db, 900, 4)


def test_a_bad_value_fails_a_call_but_not_a_write(db, model):
    db.execute(f"{TRIGGER}; INSERT INTO ratings VALUES (900, 1, 5)")
    db.execute("INSERT INTO ratings VALUES (900, 2, 'Infinity'), (901, 4, 4)")
    assert noticed(db, "could not take in 2 rows") and noticed(db, "is infinite")
    assert has(db, 901, 4) and not noticed(db, "may lack")
    assert has(db, 900, 1) and noticed(db, "may lack the latest changes to row 900")
    refused(db, "SELECT targeted_update('taste', '{900}')", "22003", "row 900")
    db.execute("UPDATE ratings SET value = 2 WHERE value = 'Infinity'")
    assert has(db, 900, 2)


def make_stale(db, row, col):
    db.execute(f"BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO ratings VALUES ({row}, {col}, 5); COMMIT")


def test_only_the_owner_is_told_what_is_wrong_with_the_source(db, session, model):
    db.execute(f"{TRIGGER}; GRANT SELECT ON taste TO bob; GRANT INSERT ON ratings TO bob")
    db.execute("INSERT INTO ratings VALUES (900, 2, 'Infinity')")
    bob = session("bob")
    bob.execute("INSERT INTO ratings VALUES (900, 1, 5); SELECT targeted_predict('taste', 900, 1)")
    assert len(bob.notices) == 2 and noticed(bob, "log has the cause") and not noticed(bob, "Infinity")


def test_a_source_that_was_rewritten_since_a_snapshot_empties_no_row(db, session, model):
    db.execute(f"{TRIGGER}; INSERT INTO ratings VALUES (900, 1, 5)")
    frozen, reader = session(), session()
    frozen.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.execute("ALTER TABLE ratings ALTER value TYPE real")
    frozen.execute("INSERT INTO ratings VALUES (900, 2, 5); COMMIT")
    assert has(reader, 900, 1) and has(reader, 900, 2)
    rewrite, query = "ALTER TABLE ratings ALTER value TYPE float8", "SELECT targeted_score('taste', 900, 2)"
    assert beside_open_transaction(session, rewrite, query) == [(None,)]


def test_a_stale_row_keeps_nothing_that_was_rolled_back(db, model):
    db.execute(TRIGGER)
    make_stale(db, 900, 1)
    db.execute("DROP TRIGGER keep_up ON ratings")
    assert has(db, 900, 1)
    with db.transaction(force_rollback=True):
        db.execute("INSERT INTO ratings VALUES (900, 2, 5); SELECT targeted_predict('taste', 900, 2)")
    assert not has(db, 900, 2)


def test_many_stale_rows_are_read_in_groups(db, session, model):
    db.execute(TRIGGER)
    db.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
    db.execute("INSERT INTO ratings SELECT k, 4 + k % 9, 3 FROM generate_series(1000, 2999) k; COMMIT")
    scans = "SELECT seq_scan FROM pg_stat_xact_user_tables WHERE relname = 'ratings'"
    reader = session()
    with reader.transaction():
        assert (
            scalar(reader, "SELECT count(targeted_score('taste', k, 4 + k % 9)) FROM generate_series(1000, 2999) k")
            == 0
        )
        assert scalar(reader, scans) < 300


def test_each_model_reads_its_source_under_its_own_settings(db, ratings):
    source = "SELECT row, col, value FROM ratings WHERE row < 900 OR date '01/02/2026' < date '2026-01-15'"
    for model, style in ("other", "MDY"), ("taste", "DMY"):
        db.execute(f"SET DateStyle = 'ISO, {style}'; SELECT targeted_fit('{model}', $${source}$$)")
    db.execute("INSERT INTO ratings VALUES (902, 1, 5)")
    db.execute("SELECT targeted_update('other', '{902}'), targeted_update('taste', '{902}')")
    assert scalar(db, "SELECT targeted_score('other', 902, 1)") is None and not has(db, 902, 1)


def test_rows_too_long_to_take_together_are_taken_in_halves(db, model):
    db.execute("""INSERT INTO ratings SELECT r, c, 3 FROM generate_series(900, 999) r, generate_series(4, 119) c;
        SET targeted_mc.max_memory = '2MB'""")
    assert scalar(db, "SELECT targeted_update('taste', ARRAY(SELECT row FROM ratings WHERE row >= 900))") == 100
    assert scalar(db, "SELECT count(targeted_score('taste', row, col)) FROM ratings WHERE row >= 900") == 0


def test_a_row_level_trigger_does_not_read_a_long_row_for_each_of_its_cells(db, model):
    db.execute("""CREATE INDEX ON ratings (row); CREATE FUNCTION keep_up() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN PERFORM targeted_update('taste', ARRAY[NEW.row]); RETURN NULL; END $$;
        CREATE TRIGGER keep_up AFTER INSERT ON ratings FOR EACH ROW EXECUTE FUNCTION keep_up()""")
    load = "INSERT INTO ratings SELECT 900, 4 + k % 100, 3 FROM generate_series(1, 2000) k"
    assert rows_read(db, load, "ratings") < 100 * 2000
    assert all(has(db, 900, col) for col in range(4, 104))


def test_an_updated_row_with_units_of_its_own_is_clipped(db, ratings):
    db.execute(f"SELECT targeted_fit('taste', 'ratings', {options(units='rows', clip=[1, 5])}); {TRIGGER}")
    db.execute("INSERT INTO ratings VALUES (900, 1, 50), (900, 2, 60)")
    assert scalar(db, "SELECT targeted_predict('taste', 900, 4)") == 5


def test_an_updated_row_keeps_a_range_of_its_own(db):
    values = "CASE WHEN r = 1 THEN (sin(c * c) > 0)::int ELSE 50 * r * (3 + sin(c * c) + random() / 9) END AS value"
    grid = "generate_series(1, 8) r, generate_series(1, 200) c WHERE (r * 3 + c) % 7 > 0"
    db.execute(f"CREATE TABLE measures AS SELECT r AS row, c AS col, {values} FROM {grid}")
    db.execute(f"SELECT targeted_fit('taste', 'measures', {options(units='rows')})")
    db.execute("SELECT targeted_update('taste', ARRAY[1])")
    assert scalar(db, "SELECT max(targeted_predict('taste', 1, c)) FROM generate_series(1, 200) c") == 1


def test_an_updated_row_needs_no_source(db, model):
    db.execute(f"{TRIGGER}; INSERT INTO ratings VALUES (900, 1, 5); INSERT INTO ratings VALUES (900, 2, 5)")
    db.execute("DROP TABLE ratings")
    assert has(db, 900, 1) and has(db, 900, 2) and not noticed(db, "model")


def test_a_source_that_is_altered_is_read_by_its_names(db, ratings):
    db.execute(f"ALTER TABLE ratings ADD stars float8; UPDATE ratings SET stars = value; {TRIGGER}")
    db.execute("SELECT targeted_fit('taste', 'ratings', value_column => 'stars')")
    db.execute("""BEGIN; INSERT INTO ratings VALUES (900, 1, 5, 5); ALTER TABLE ratings DROP value,
        ALTER col TYPE bigint;
        INSERT INTO ratings VALUES (900, 2, 5); COMMIT; DROP TABLE ratings""")
    assert has(db, 900, 1) and has(db, 900, 2)


def test_a_restore_changes_no_rows_identity(db, server, installed, ratings):
    labels = ", ".join(f"'{row}'" for row in range(1000))
    db.execute(f"""CREATE TYPE viewer AS ENUM ({labels}); ALTER TABLE ratings
        ALTER row TYPE viewer USING row::text::viewer;
        SELECT targeted_fit('taste', 'ratings'); {TRIGGER}; INSERT INTO ratings VALUES ('900', 1, 5)""")
    with running(installed, "restored") as other, connect(other.dsn()) as restored:
        copy_by_dump(server, db, restored)
        with connect(other.dsn()) as reader:
            for col in range(4, 8):
                assert not has(reader, 900, col)
                restored.execute(f"INSERT INTO ratings VALUES ('900', {col}, 5)")
                assert has(reader, 900, 1) and has(reader, 900, col)
        assert scalar(restored, "SELECT count(*) FROM taste WHERE part = 3") == 1


def test_replicas_follow_updates(installed):
    with (
        running(installed, "primary", {"wal_level": "logical"}) as primary,
        running(installed, "subscriber") as subscriber,
        connect(primary.dsn()) as db,
        connect(subscriber.dsn()) as logical,
    ):
        db.execute(f"""CREATE EXTENSION targeted_mc; CREATE TABLE ratings AS
            SELECT r AS row, c AS col, r * c % 5 AS value
            FROM generate_series(1, 20) r, generate_series(1, 20) c; SELECT targeted_fit('taste', 'ratings');
            {TRIGGER}""")
        copy_by_dump(primary, db, logical)
        # The subscriber has a journal of its own too, as after a switchover.
        logical.execute("SELECT targeted_update('taste', '{1}')")
        db.execute("CREATE PUBLICATION models FOR TABLE taste")
        logical.execute(f"CREATE SUBSCRIPTION models CONNECTION '{dsn(db)}' PUBLICATION models WITH (copy_data = off)")
        with running(installed, "standby", standby_of=primary) as standby, connect(standby.dsn()) as physical:
            for col in range(1, 6):
                assert not has(logical, 900, col) and not has(physical, 900, col)
                db.execute(f"INSERT INTO ratings VALUES (900, {col}, 5)")
                wait_until(lambda col=col: has(logical, 900, col) and has(physical, 900, col))


def test_a_bulk_load_stays_inside_the_memory_limit(db, session, model):
    load = "INSERT INTO ratings SELECT 1000 + k % 60000, 4 + k / 60000, 3 FROM generate_series(0, 179999) k"
    plain, loader = session(), session()
    # The load itself takes memory, and so does the trigger's array.
    plain.execute(f"BEGIN; {TRIGGER.replace('targeted_update', 'num_nulls')}; {load}; ROLLBACK")
    # If pgaudit is loaded, it would write that array out as text.
    loader.execute("SET pgaudit.log_parameter = off")
    loader.execute(f"{TRIGGER}; SET targeted_mc.max_memory = '20MB'; {load}")
    assert peak_private_bytes(loader) - peak_private_bytes(plain) < 20 << 20 and loader.notices == []
    assert scalar(loader, "SELECT targeted_update('taste', ARRAY(SELECT row FROM ratings WHERE row >= 1000))") == 60000
    db.execute("ALTER TABLE ratings RENAME TO loaded")
    assert scalar(db, "SELECT count(targeted_score('taste', row, col)) FROM loaded WHERE row % 50 = 0") == 0
    assert scalar(db, "SELECT count(*) FROM taste WHERE part = 3") == 60000


def rows_read(db, query, table="taste"):
    read = f"SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = '{table}'"
    with db.transaction():
        before = scalar(db, read)
        db.execute(query)
        return scalar(db, read) - before


@pytest.mark.parametrize("id", ["{}", "md5(({})::text)::uuid", "({})::numeric"])
def test_a_batch_reads_only_what_has_changed_whoever_changed_it(db, session, ratings, id):
    db.execute(f"""ALTER TABLE ratings ALTER row TYPE {scalar(db, f"SELECT pg_typeof({id.format(1)})::text")}
            USING {id.format("row")};
        SELECT targeted_fit('taste', 'ratings'); {TRIGGER}; GRANT SELECT ON taste TO bob; GRANT ALL ON ratings TO bob;
        INSERT INTO ratings SELECT {id.format("k")}, 1, 3 FROM generate_series(0, 2999) k; ANALYZE""")
    bob = session("bob")
    batch = f"SELECT sum(targeted_predict('taste', {id.format('k')}, 5)) FROM generate_series(0, 3999) k"
    assert rows_read(bob, batch) > 3000
    for writer in db, bob:
        before = scalar(bob, batch)
        writer.execute(f"INSERT INTO ratings VALUES ({id.format(2000)}, 5, {1 if writer is db else 5})")
        assert rows_read(bob, batch) < 20 and scalar(bob, batch) != before


def test_many_writers_beside_refreshes_lose_nothing(db, session, model):
    db.execute(TRIGGER)
    cols, has_ended = column(db, "SELECT DISTINCT col FROM ratings ORDER BY 1"), threading.Event()

    def write(number, writer):
        for k in itertools.takewhile(lambda _: not has_ended.is_set(), itertools.count(number, 4)):
            # The writers move from row to row together, so that each row's last updates overlap.
            writer.execute(
                f"INSERT INTO ratings VALUES ({900 + k // 20}, {cols[k % 100]}, 4), ({k % 60}, {cols[k % 7]}, 2)"
            )
            time.sleep(0.002)

    with ThreadPoolExecutor(4) as pool:
        writers = [pool.submit(write, number, session()) for number in range(4)]
        try:
            for _ in range(4):
                db.execute("SELECT targeted_refresh('taste')")
            wait_until(lambda: scalar(db, "SELECT count(*) FROM taste WHERE part = 3") > 0)
        finally:
            has_ended.set()
        assert [writer.exception() for writer in writers] == [None] * 4
    assert scalar(db, "SELECT count(targeted_score('taste', row, col)) FROM ratings") == 0


def test_a_model_in_format_1_can_be_updated(db, server):
    load_fixture(db, server, "format_1")
    best = scalar(db, "SELECT col_id FROM targeted_recommend('taste', 'viewer 1')")
    db.execute(f"INSERT INTO ratings VALUES ('viewer 1', {best}, 1); SELECT targeted_update('taste', '{{viewer 1}}')")
    assert best not in column(db, "SELECT col_id FROM targeted_recommend('taste', 'viewer 1')")
