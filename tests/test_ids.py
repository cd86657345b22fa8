"""Ids of any type, in one-shot calls and in stored models."""

import pytest

from helpers import column, refused, rows
from tools.database import scalar

# Each is an expression of r, and then an equal one that is written differently where the type allows.
KINDS = {
    "bigint": ("9007199254740992 + r", None),
    "negative": ("-r::smallint", None),
    "numeric": ("r::numeric(5, 1)", "r::numeric(5, 3)"),
    "float": ("(r - 1) / 7::float8", "-((1 - r) / 7::float8)"),
    "uuid": ("md5(r::text)::uuid", None),
    "char": ("r::char(4)", "r::char(6)"),
    "interval": ("r * interval '1 day'", "r * interval '24 hours'"),
    "timestamptz": ("to_timestamp(r * 1e6)", None),
    "bytea": ("int4send(r)", None),
    "array": ("ARRAY[r, 0]", None),
    "jsonb": ("jsonb_build_object('r', r)", "jsonb_build_object('r', r * 1.0)"),
    "bit": ("r::bit(5)", None),
    "enum": ("(enum_range(NULL::size))[r]", None),
    "domain": ("r::positive", None),
    "composite": ("ROW(r, 'x')::pair", None),
}


def fill(db, first, second):
    db.execute(f"""CREATE TABLE cells AS
        SELECT CASE WHEN c % 2 = 0 THEN {first} ELSE {second or first} END AS row, c AS col, r * c AS value
        FROM generate_series(1, 6) r, generate_series(1, 6) c WHERE (r, c) <> (2, 3)""")


def check_round_trip(db, first, second):
    [(text, value)] = rows(db, "SELECT row_id, value FROM targeted_complete('cells')")
    assert value == pytest.approx(6)
    db.execute("SELECT targeted_fit('model', 'cells'); SELECT targeted_refresh('model')")
    for form in first, second or first, "%s":
        parameters = [text] if form == "%s" else []
        assert scalar(
            db, f"SELECT targeted_predict('model', {form}, 3) FROM (SELECT 2 AS r) r", *parameters
        ) == pytest.approx(6)


@pytest.mark.parametrize("kind", KINDS)
def test_type(db, kind):
    db.execute("""CREATE TYPE size AS ENUM ('f', 'e', 'd', 'c', 'b', 'a');
                  CREATE DOMAIN positive AS int CHECK (VALUE > 0);
                  CREATE TYPE pair AS (a int, b text)""")
    fill(db, *KINDS[kind])
    check_round_trip(db, *KINDS[kind])


def test_type_from_another_extension(db, installed):
    if not installed.has_extension("citext"):
        pytest.skip("this server has no citext")
    db.execute("CREATE SCHEMA elsewhere; CREATE EXTENSION citext SCHEMA elsewhere")
    forms = "('ann' || r)::elsewhere.citext", "('ANN' || r)::elsewhere.citext"
    fill(db, *forms)
    check_round_trip(db, *forms)


def test_collation_that_ignores_case(db):
    if not scalar(db, "SELECT count(*) FROM pg_collation WHERE collname = 'und-x-icu'"):
        pytest.skip("this server has no ICU")
    db.execute("CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)")
    forms = "('ann' || r) COLLATE blind", "('ANN' || r) COLLATE blind"
    fill(db, *forms)
    check_round_trip(db, *forms)


def test_anonymous_records_work_once_but_cannot_be_stored(db, ratings):
    source = "'SELECT (row, 1), col, value FROM ratings'"
    assert scalar(db, f"SELECT row_id FROM targeted_complete({source})") == "(0,1)"
    refused(db, f"SELECT targeted_fit('model', {source})", "0A000")


@pytest.mark.parametrize("kind", ["int", "text", "numeric"])
def test_one_id_in_every_form(db, ratings, kind):
    db.execute(f"SELECT targeted_fit('taste', 'SELECT row::{kind}, col, value FROM ratings')")
    forms = ["42", "42::bigint", "42::smallint", "'42'", "'42'::text", "'42'::varchar", "42::numeric"]
    found = {
        scalar(db, f"SELECT targeted_explain('taste', {form}, {other})") for form in forms for other in ("7", "'7'")
    }
    found |= {
        scalar(db, "SELECT targeted_explain(%s, %s, %s)", "taste", row, col) for row in (42, "42") for col in (7, "7")
    }
    assert len(found) == 1 and found.pop()[3] in ("background", "block")
    assert column(db, "SELECT col_id FROM targeted_recommend(%s, %s, %s)", "taste", "42", 3) == column(
        db, "SELECT col_id FROM targeted_recommend('taste', 42, 3)"
    )
    for stranger in "'alice'", "42.5", "1e30", "now()":
        assert scalar(db, f"SELECT basis FROM targeted_explain('taste', {stranger}, 7)") == "col only"


def test_stored_ids_ignore_the_session(db, session):
    db.execute("SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Tokyo'; SET extra_float_digits = -10")
    db.execute("""CREATE TABLE cells AS SELECT to_timestamp(r * 3e6) AS row, c / 7::float8 AS col, r * c AS value
                  FROM generate_series(1, 6) r, generate_series(1, 6) c;
                  SELECT targeted_fit('model', $$SELECT * FROM cells WHERE row < '01/12/1970'$$)""")
    other = session()
    other.execute("SET DateStyle = 'ISO, MDY'; SET TimeZone = 'America/Lima'")
    for _ in "as fitted", "as refreshed":
        assert scalar(other, "SELECT max(abs(targeted_predict('model', row, col) - value)) FROM cells") < 1e-4
        assert scalar(other, "SELECT targeted_refresh('model')")["n_observed"] == 36
