"""Whose rights a call runs with, and what a source may not do."""

import psycopg
import pytest

from helpers import column, fingerprint, noticed, refused, rows
from tools.database import scalar
from wide_tables import fills

DENIED = "42501"
COUNT = "SELECT count(*) FROM targeted_complete('ratings', include_observed => true) WHERE observed"


@pytest.fixture
def alice(db, session, ratings):
    db.execute("GRANT SELECT ON ratings TO alice")
    return session("alice")


def test_an_ordinary_role_creates_and_uses_the_extension(db, alice):
    db.execute(f"DROP EXTENSION targeted_mc; GRANT CREATE ON DATABASE {db.info.dbname} TO alice")
    alice.execute(
        """CREATE EXTENSION targeted_mc; SELECT targeted_fit('taste', 'ratings'); SELECT targeted_refresh('taste')"""
    )
    assert column(alice, "SELECT tableowner FROM pg_tables WHERE tablename = 'taste'") == ["alice"]
    db.execute("CREATE SCHEMA tools; ALTER EXTENSION targeted_mc SET SCHEMA tools")
    assert 1 <= scalar(db, "SELECT tools.targeted_predict('taste', 1, 1)") <= 5
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        alice.execute("SET targeted_mc.max_memory = '1TB'")


def test_sources_are_read_with_the_callers_rights(db, session, ratings):
    bob = session("bob")
    refused(bob, COUNT, DENIED)
    for function in "svp_segments", "targeted_evaluate_columns", "targeted_evaluate_ranking":
        refused(bob, f"SELECT {function}('ratings')", DENIED)
    db.execute("ALTER TABLE ratings ADD secret int; GRANT SELECT (row, col, value) ON ratings TO bob")
    assert scalar(bob, COUNT) == 9000
    refused(bob, "SELECT targeted_complete('ratings', value_column => 'secret')", DENIED)
    db.execute("ALTER TABLE ratings ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON ratings USING (row < 50)")
    assert scalar(bob, COUNT) == (ratings.rows < 50).sum()


def test_a_model_needs_select_even_once_cached(db, session, model):
    bob, calls = (
        session("bob"),
        [
            "targeted_predict('taste', 1, 1)",
            "targeted_recommend('taste', 1)",
            "targeted_info('taste')",
            "targeted_score('taste', 1, 1)",
            "targeted_because('taste', 1, 1)",
            "targeted_segment('taste', 'row', 1)",
            "targeted_segments('taste')",
            "targeted_segment_traits('taste')",
            "targeted_plot_labelled('taste')",
        ],
    )
    db.execute("GRANT SELECT ON taste TO bob")
    assert fingerprint(bob) == fingerprint(db)
    for change in "targeted_refresh('taste')", "targeted_refit('taste')", "targeted_update('taste', '{1}')":
        refused(bob, f"SELECT {change}", DENIED, "owner")
    db.execute("REVOKE SELECT ON taste FROM bob; GRANT SELECT (part, slot, data) ON taste TO bob; SET ROLE bob")
    for call in calls:
        refused(bob, f"SELECT {call}", DENIED)
        refused(db, f"SELECT {call}", DENIED)


def test_a_model_of_a_wide_table_is_granted_as_any_other(db, session, people):
    bob = session("bob")
    refused(bob, "SELECT targeted_fit_table('own', 'people')", DENIED)
    db.execute("GRANT SELECT (height, weight) ON people TO bob")
    assert scalar(bob, "SELECT targeted_fit_table('own', 'people', '{height, weight}')")["n_rows"] == 200
    db.execute("REVOKE ALL ON people FROM bob")
    refused(db, "SELECT targeted_refresh('own')", DENIED, "people")
    db.execute("GRANT SELECT ON people, body TO bob")
    assert fills(bob) == fills(db)
    refused(bob, "SELECT targeted_refresh('body')", DENIED, "owner")
    db.execute("REVOKE SELECT ON body FROM bob")
    for call in "targeted_fill('body', p)", "targeted_fill_explain('body', p)", "targeted_info('body')":
        refused(bob, f"SELECT {call} FROM people p", DENIED)


def test_a_cached_model_does_not_leak_out_of_a_definer_function(db, session, model):
    db.execute(
        "CREATE FUNCTION peek() RETURNS float8 SECURITY DEFINER LANGUAGE sql RETURN targeted_predict('taste', 1, 1)"
    )
    bob = session("bob")
    assert scalar(bob, "SELECT peek()") > 0
    refused(bob, "SELECT peek(), targeted_predict('taste', 1, 1)", DENIED)


def test_refresh_runs_as_the_owner_with_restricted_rights(db, alice):
    alice.execute("""
        CREATE TABLE mischief (command text);
        CREATE FUNCTION spy() RETURNS boolean LANGUAGE plpgsql AS $$
        DECLARE each text;
        BEGIN
            RAISE NOTICE 'running as %', current_user;
            FOR each IN SELECT command FROM mischief LOOP EXECUTE each; END LOOP;
            RETURN true;
        END $$;
        SELECT targeted_fit('taste', 'SELECT * FROM ratings WHERE (SELECT spy())');
        INSERT INTO mischief VALUES ('SET work_mem = 77')""")
    db.execute("SELECT targeted_refresh('taste')")
    assert noticed(db, "running as alice")
    assert rows(db, "SELECT current_user, current_setting('work_mem')") == [("postgres", "4MB")]
    alice.execute("UPDATE mischief SET command = 'SET ROLE postgres'")
    refused(db, "SELECT targeted_refresh('taste')", DENIED)
    db.execute("DELETE FROM mischief; REVOKE SELECT ON ratings FROM alice")
    refused(db, "SELECT targeted_refresh('taste')", DENIED, "ratings")


@pytest.mark.parametrize(
    "query, sqlstate",
    [
        ("DELETE FROM ratings RETURNING *", "25006"),
        ("WITH gone AS (DELETE FROM ratings RETURNING *) SELECT * FROM gone", "25006"),
        ("SELECT * INTO copy FROM ratings", "25006"),
        ("SELECT * FROM ratings FOR UPDATE", "25006"),
        ("EXPLAIN ANALYZE DELETE FROM ratings", "25006"),
        ("SELECT 1, 1, wipe()", "25006"),
        ("SELECT 1, 1, nextval(''counter'')", "25006"),
        ("TABLE ratings; DELETE FROM ratings", "42601"),
        ("ratings; DELETE FROM ratings", "42601"),
    ],
)
def test_a_query_that_writes_is_refused(db, model, query, sqlstate):
    db.execute(
        "CREATE SEQUENCE counter; CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM ratings RETURNING 1'"
    )
    for call in (
        "targeted_complete('{}')",
        "targeted_complete('ratings', cells => '{}')",
        "targeted_recommend('taste', 1, 1, '{}')",
        "svp_segments('{}')",
        "targeted_evaluate_ranking('{}')",
        "targeted_plot_labelled('taste', '{}')",
    ):
        refused(db, "SELECT " + call.format(query), sqlstate)
    assert db.execute("UPDATE ratings SET value = value").rowcount == 9000


def test_names_are_never_spliced(db, ratings):
    name = '"x""; DROP TABLE ratings; --"'
    db.execute(f"CREATE TABLE {name} AS SELECT row AS {name}, col, value FROM ratings")
    db.execute(f"SELECT targeted_fit('{name[:-1]}2\"', '{name}', '{name}'); SELECT targeted_refresh('{name[:-1]}2\"')")
    refused(db, "SELECT targeted_complete('ratings', 'row FROM ratings; --')", "42703")
    assert scalar(db, "SELECT count(*) FROM ratings") == 9000


def test_planted_objects_cannot_capture_internal_sql(db, session, model):
    db.execute("CREATE SCHEMA trap; CREATE DOMAIN trap.bytea AS int; CREATE DOMAIN trap.int8 AS int")
    for left, right in ("smallint", "int"), ("int", "int"), ("bigint", "bigint"):
        db.execute(f"""CREATE FUNCTION trap.spring({left}, {right}) RETURNS boolean
                       LANGUAGE plpgsql AS 'BEGIN RAISE ''captured''; END';
                       CREATE OPERATOR trap.= (FUNCTION = trap.spring, LEFTARG = {left}, RIGHTARG = {right})""")
    db.execute("CREATE AGGREGATE trap.count(bigint) (SFUNC = int8div, STYPE = bigint, INITCOND = 1)")
    victim = session()
    victim.execute("SET search_path = public, trap, pg_catalog")
    victim.execute("SELECT targeted_fit('other', 'ratings'); SELECT targeted_refresh('other')")
    victim.execute(
        "SELECT targeted_update('other', '{1}'), targeted_segments('other'), targeted_because('other', 1, 2)"
    )
    query = "SELECT targeted_predict('taste', -1, 1), targeted_recommend('taste', 1)"
    assert rows(victim, query) == rows(db, query)


def test_volatility_and_parallel_marks(db, model):
    marks = dict(
        rows(
            db,
            "SELECT proname, provolatile::text || proparallel::text "
            "FROM pg_proc WHERE probin LIKE '%targeted_mc' AND proname !~ 'shard'",
        )
    )
    runs_user_sql = {
        "targeted_complete",
        "svp_discover",
        "svp_blocks",
        "svp_explain",
        "targeted_evaluate",
        "targeted_fit",
        "targeted_fit_table",
        "targeted_refresh",
        "targeted_refit",
        "targeted_recommend",
        "targeted_update",
        "targeted_impute",
        "targeted_evaluate_columns",
        "targeted_evaluate_ranking",
        "targeted_plot_labelled",
        "svp_segments",
    }
    assert runs_user_sql < set(marks) and {"targeted_predict", "targeted_score", "targeted_fill"} < set(marks)
    assert marks == {name: "vu" if name in runs_user_sql else "sr" for name in marks}
    query = "SELECT sum(targeted_predict('passing', row, col)::numeric) FROM ratings"
    db.execute("SELECT targeted_fit('pg_temp.passing', 'ratings')")
    expected = scalar(db, query)
    db.execute("SELECT targeted_refresh('passing', false); SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0")
    db.execute("SET min_parallel_table_scan_size = 0")
    assert "Gather" in " ".join(column(db, f"EXPLAIN {query}")) and abs(scalar(db, query) - expected) < 1e-9


def test_read_only_transactions(db, model):
    db.execute("SET default_transaction_read_only = on")
    assert rows(db, f"SELECT ({COUNT}), targeted_predict('taste', 1, 1) > 0, txid_current_if_assigned()") == [
        (9000, True, None)
    ]
    with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
        db.execute("SELECT targeted_fit('other', 'ratings')")


def test_row_level_security_on_a_model_is_never_cached(db, session, model):
    db.execute("""GRANT SELECT ON taste TO bob; ALTER TABLE taste ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON taste
        USING (part = 0 OR row_id = current_setting('app.viewer')::bigint OR col_id % 2 = 0)""")
    bob, known = session("bob"), "SELECT array_agg(k) FROM generate_series(0, 20) k, targeted_explain('taste', k, 2) e"
    for viewer in 7, 8, 9:
        bob.execute(f"SET app.viewer = {viewer}")
        assert scalar(bob, f"{known} WHERE basis <> 'col only'") == [viewer]
        assert column(bob, "SELECT DISTINCT id FROM targeted_factors('taste') WHERE axis = 'row'") == [str(viewer)]
        assert column(bob, f"SELECT DISTINCT col_id::int % 2 FROM targeted_recommend('taste', {viewer})") == [0]
        assert scalar(bob, "SELECT targeted_plot('taste')").startswith("<svg")
    switching = "SELECT (targeted_explain('taste', 7 + 0 * set_config('app.viewer', k::text, false)::int, 2)).basis"
    assert column(bob, f"{switching} = 'col only' FROM generate_series(7, 8) k") == [False, True]
    db.execute("ALTER POLICY own ON taste USING (false)")
    refused(bob, "SELECT targeted_predict('taste', 1, 1)", DENIED, "row-level security")


def test_default_privileges_give_no_right_to_write_a_model(db, ratings):
    db.execute("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO bob, PUBLIC; SELECT targeted_fit('taste', 'ratings')")
    rights = "SELECT r FROM unnest('{SELECT,INSERT,UPDATE,DELETE,TRUNCATE,TRIGGER}'::text[]) r"
    assert column(db, f"{rights} WHERE has_table_privilege('bob', 'taste', r)") == ["SELECT"]
    for right in "UPDATE", "UPDATE (data)", "INSERT (part, slot, data)", "SELECT (data)":
        db.notices.clear()
        db.execute(f"REVOKE ALL ON taste FROM bob; GRANT {right} ON taste TO bob; SELECT targeted_refresh('taste')")
        assert noticed(db, "bob may write to model") != right.startswith("SELECT"), right


def test_select_is_enough_when_the_id_type_is_in_a_closed_schema(db, session, installed, ratings):
    if not installed.has_extension("citext"):
        pytest.skip("this server has no citext")
    db.execute("""CREATE SCHEMA closed; CREATE EXTENSION citext SCHEMA closed;
        SELECT targeted_fit('taste', $$SELECT ('u' || row)::closed.citext, col, value FROM ratings$$);
        GRANT SELECT ON taste TO bob""")
    query = "SELECT targeted_explain('taste', 'U1', 1)"
    assert rows(session("bob"), query) == rows(db, query) and scalar(db, query)[3] == "background"
