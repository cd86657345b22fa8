"""targeted_update: single rows are read again, from triggers and beside refreshes."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from helpers import (
    beside_open_transaction,
    column,
    copy_by_dump,
    in_background,
    is_waiting_for_lock,
    load_fixture,
    refused,
    rows,
    wait_until,
)
from tools.database import connect, scalar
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
    assert "9" in column(db, "SELECT id FROM targeted_similar('taste', 'row', 1009, 5)")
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


def test_two_writers_of_one_row_take_turns(db, session, model):
    db.execute(TRIGGER)
    first, second = (f"INSERT INTO ratings VALUES (900, {col}, 3) RETURNING 1" for col in (1, 2))
    beside_open_transaction(session, first, second)
    assert not {1, 2} & set(column(db, TOP.format(900)))


def test_an_update_during_a_refresh_is_neither_blocked_nor_lost(db, session, model):
    writer = session()
    writer.execute("BEGIN; INSERT INTO ratings VALUES (900, 1, 5); SELECT targeted_update('taste', '{900}')")
    with in_background(db, "SELECT targeted_refresh('taste')") as refresh:
        wait_until(lambda: is_waiting_for_lock(writer, db))
        writer.execute("COMMIT")
        assert refresh.result().fetchone()[0]["n_observed"] == 9000
    assert scalar(db, "SELECT targeted_score('taste', 900, 1)") is None


def test_an_old_snapshot_cannot_update_a_replaced_fit(db, session, model):
    frozen = session()
    frozen.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.execute("SELECT targeted_refresh('taste')")
    with pytest.raises(psycopg.errors.SerializationFailure):
        frozen.execute("SELECT targeted_update('taste', '{7}')")


def test_many_writers_beside_refreshes_lose_nothing(db, session, model):
    db.execute(TRIGGER)

    def write(number, writer):
        for k in range(60):
            writer.execute(f"INSERT INTO ratings VALUES ({900 + k % 7}, {number * 30 + k // 2}, 4), ({k}, {k}, 2)")

    with ThreadPoolExecutor(4) as pool:
        writers = [pool.submit(write, number, session()) for number in range(4)]
        while not all(writer.done() for writer in writers):
            db.execute("SELECT targeted_refresh('taste')")
        assert [writer.exception() for writer in writers] == [None] * 4
    assert scalar(db, "SELECT count(targeted_score('taste', row, col)) FROM ratings") == 0


def test_a_model_in_format_1_can_be_updated(db, server):
    load_fixture(db, server, "format_1")
    best = scalar(db, "SELECT col_id FROM targeted_recommend('taste', 'viewer 1')")
    db.execute(f"INSERT INTO ratings VALUES ('viewer 1', {best}, 1); SELECT targeted_update('taste', '{{viewer 1}}')")
    assert best not in column(db, "SELECT col_id FROM targeted_recommend('taste', 'viewer 1')")
