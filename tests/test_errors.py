"""Errors that start in a user's own SQL, and ids that a type refuses."""

import re

import psycopg
import pytest

from helpers import column, failure, in_background, is_waiting_for_lock, rows, wait_until
from tools.database import connect, scalar

CALLS = [
    "targeted_complete($q${}$q$)",
    "targeted_complete('ratings', cells => $q${}$q$)",
    "targeted_recommend('taste', 1, 1, $q${}$q$)",
]


@pytest.mark.parametrize("call", CALLS)
def test_an_error_keeps_all_its_fields(db, model, call):
    db.execute("""CREATE FUNCTION guard() RETURNS int LANGUAGE plpgsql AS $$BEGIN
        RAISE 'no tenant' USING ERRCODE = 'PT403', DETAIL = 'why', HINT = 'how', COLUMN = 'tenant'; END$$""")
    report = failure(db, "SELECT " + call.format("SELECT 1, 1, guard()"))
    assert (report.sqlstate, report.message_detail, report.message_hint) == ("PT403", "why", "how")
    assert report.column_name == "tenant" and report.context.count("function guard() line 2") == 1
    for query, position in ("SELECT (1)) AND 2", "11"), ("SELECT 1, 1, nothing", "14"):
        report = failure(db, "SELECT " + call.format(query))
        assert (report.internal_query, report.internal_position, report.statement_position) == (query, position, None)


def test_an_error_keeps_its_characters(server):
    with connect(server.dsn()) as admin:
        admin.execute("CREATE DATABASE accents ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0")
    with connect(server.dsn("accents")) as db:
        db.execute("CREATE EXTENSION targeted_mc")
        assert "qualité" in failure(db, "SELECT targeted_complete('SELECT 1, 1, qualité')").message_primary


def test_bytes_that_are_not_utf8_reach_the_query(server):
    with connect(server.dsn()) as admin:
        admin.execute("CREATE DATABASE bytes ENCODING 'SQL_ASCII' LOCALE 'C' TEMPLATE template0")
    with connect(server.dsn("bytes")) as db:
        db.execute(r"""CREATE EXTENSION targeted_mc;
            CREATE TABLE t AS SELECT r, c, r * c AS v, (ARRAY[E'caf\xe9', E'\xf4\x8f\xbf\xa9', 'bar'])[r] AS shop
            FROM generate_series(1, 3) r, generate_series(1, 5) c;
            SELECT targeted_fit('m', format('SELECT r, c, v FROM t WHERE shop NOT IN (%L, %L)',
                                            E'caf\xe9', E'\xf4\x8f\xbf\xa9')) IS NULL""")
        assert scalar(db, "SELECT targeted_refresh('m') -> 'n_observed'") == 5


def test_a_cancel_while_the_old_model_loads_is_not_held_back(db, session, ratings):
    db.execute("SELECT targeted_fit('taste', 'ratings')")
    victim = session()
    db.execute("BEGIN; REINDEX INDEX taste_pkey")
    with in_background(victim, "SELECT targeted_refresh('taste', warm => false)") as refresh:
        wait_until(lambda: is_waiting_for_lock(db, victim))
        victim.cancel()
        assert isinstance(refresh.exception(30), psycopg.errors.QueryCanceled)


@pytest.mark.parametrize("field, bad", [("int", "x"), ("positive", "-1"), ("code", "x"), ("code", "0")])
def test_an_id_that_its_type_refuses_is_unknown(db, ratings, field, bad):
    db.execute(f"""CREATE DOMAIN positive AS int CHECK (VALUE >= 0);
        CREATE FUNCTION valid(t text) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN t::int > 0; END';
        CREATE DOMAIN code AS text CHECK (valid(VALUE)); CREATE TYPE key AS (shop int, n {field});
        CREATE VIEW keyed AS SELECT (1, row)::key AS row, col, value FROM ratings WHERE row > 0;
        SELECT targeted_fit('taste', 'keyed', blocks => 0);
        CREATE FUNCTION bases(ids text[]) RETURNS SETOF text LANGUAGE plpgsql AS $$DECLARE id text; BEGIN
            FOREACH id IN ARRAY ids LOOP RETURN NEXT (targeted_explain('taste', id, 1)).basis; END LOOP; END$$""")
    assert column(db, "SELECT bases(%s)", [f"(1,{bad})", "(1,2)"] * 2) == ["col only", "background"] * 2
    wanted = f"$$VALUES ('(1,{bad})', 1), ('(1,2)', 2)$$"
    assert scalar(db, f"SELECT count(value) FROM targeted_complete('keyed', cells => {wanted})") == 2


def test_an_unknown_id_in_a_parallel_query(db, ratings):
    db.execute("""SELECT targeted_fit('taste', 'SELECT md5(row::text)::uuid, col, value FROM ratings', blocks => 0);
        SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0""")
    query = "SELECT count(targeted_predict('taste', row::text, col)) FROM ratings"
    assert "Gather" in " ".join(column(db, f"EXPLAIN {query}")) and scalar(db, query) == 9000


def test_ids_of_other_types_are_converted_exactly(db, ratings):
    source = "SELECT row + 1000000000000000, date '2020-01-01' + col, value FROM ratings"
    db.execute(f"SELECT targeted_fit('taste', $${source}$$, blocks => 0); SET extra_float_digits = -5")
    query = "SELECT basis FROM targeted_explain('taste', 1000000000000001::float8, timestamp '2020-01-02 {}')"
    assert [rows(db, query.format(time)) for time in ("00:00", "12:00")] == [[("background",)], [("row only",)]]


def test_an_id_with_no_collation_of_its_own(db, ratings):
    db.execute("""CREATE TABLE two AS SELECT row::text COLLATE "C" a, 'x' COLLATE "POSIX" b, col, value FROM ratings;
        SELECT targeted_fit('taste', 'SELECT a || b, col, value FROM two')""")
    assert scalar(db, "SELECT targeted_refresh('taste')")["warm"]


def test_an_endless_recursion_fails_with_each_line_of_context_once(db):
    db.execute("""CREATE VIEW filled AS SELECT 1 AS a;
        CREATE OR REPLACE VIEW filled AS SELECT * FROM targeted_impute(NULL::filled); SET max_stack_depth = '500kB'""")
    report = failure(db, "TABLE filled")
    # Each level of the recursion takes more than a kilobyte of stack.
    assert report.sqlstate == "54001" and 10 < report.context.count("SQL statement") < 500


def test_nested_calls_give_their_context_in_order(db):
    db.execute("""CREATE FUNCTION inside() RETURNS int LANGUAGE plpgsql AS 'BEGIN RAISE ''no''; END';
        CREATE FUNCTION middle() RETURNS int LANGUAGE plpgsql
        AS $$BEGIN PERFORM targeted_complete('SELECT 1, 1, inside()'); END$$""")
    context = failure(db, "DO $$BEGIN PERFORM targeted_complete('SELECT 1, 1, middle()'); END$$").context
    assert re.findall(r"PL/pgSQL function (\w+)", context) == ["inside", "middle", "inline_code_block"]


def test_a_workers_error_is_its_own_and_whole(db, model):
    db.execute("""CREATE FUNCTION lenient(t text) RETURNS int LANGUAGE plpgsql
        AS 'BEGIN RETURN t::int; EXCEPTION WHEN others THEN RETURN 0; END';
        CREATE FUNCTION guard(leader int) RETURNS bool PARALLEL SAFE LANGUAGE plpgsql AS $$BEGIN
            IF pg_backend_pid() <> leader THEN RAISE 'no tenant' USING ERRCODE = 'PT403', COLUMN = 'tenant'; END IF;
            RETURN true; END$$;
        SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0""")
    # The leader spends nearly all its time inside the extension, so that is where it hears of the error.
    busy = f"""SELECT sum(length(targeted_plot(CASE WHEN row >= 0 THEN 'taste'::regclass END)))
               FROM ratings WHERE guard({db.info.backend_pid})"""
    for _ in range(5):
        db.execute("SELECT targeted_complete($$SELECT 1, 1, lenient('oops')$$)")
        report = failure(db, busy)
        assert (report.sqlstate, report.message_primary, report.column_name) == ("PT403", "no tenant", "tenant")


def test_an_error_that_a_handler_raises_again_is_whole(db):
    db.execute("""CREATE FUNCTION again() RETURNS int LANGUAGE plpgsql AS $$BEGIN
            RAISE 'first' USING ERRCODE = 'PT401';
        EXCEPTION WHEN others THEN
            BEGIN RAISE 'second'; EXCEPTION WHEN others THEN NULL; END;
            RAISE;
        END$$""")
    report = failure(db, "SELECT targeted_complete('SELECT 1, 1, again()')")
    assert (report.sqlstate, report.message_primary) == ("PT401", "first")
