"""A model as a table: dumps, restarts, standbys, caches and damage."""

import random
import struct
import zlib

import psycopg
import pytest

from helpers import check_recorded_answers, column, copy_by_dump, fingerprint, load_fixture, refused, rows, wait_until
from tools.database import connect, scalar
from tools.server import running
from wide_tables import fills

REFIT = "UPDATE ratings SET value = 6 - value; SELECT targeted_refresh('taste')"
PREDICT = "targeted_predict('taste', 1, 1)"


def test_survives_dump_rename_move_and_restart(db, server, installed, model):
    db.execute("INSERT INTO ratings VALUES (700, 1, 5); SELECT targeted_update('taste', '{700}')")
    extras = """SELECT ARRAY(SELECT targeted_recommend('{0}', 700)::text), ARRAY(SELECT targeted_segments('{0}')::text),
                       ARRAY(SELECT targeted_segment_traits('{0}')::text), targeted_score('{0}', 700, 2)"""
    before, extras_before = fingerprint(db), rows(db, extras.format("taste"))
    db.execute("CREATE SCHEMA models; ALTER TABLE taste RENAME TO renamed; ALTER TABLE renamed SET SCHEMA models")
    assert fingerprint(db, "models.renamed") == before
    with running(installed, "restored") as other:
        with connect(other.dsn()) as target:
            copy_by_dump(server, db, target)
        other.stop()
        other.start()
        with connect(other.dsn()) as target:
            assert fingerprint(target, "models.renamed") == before
            assert rows(target, extras.format("models.renamed")) == extras_before
            assert scalar(target, "SELECT targeted_refresh('models.renamed')")["warm"]


def test_a_model_of_a_wide_table_survives_a_dump(db, server, installed, people):
    with running(installed, "restored") as other, connect(other.dsn()) as target:
        copy_by_dump(server, db, target)
        assert fills(target) == fills(db)
        target.execute("SELECT targeted_refresh('body')")
        assert fills(target) == fills(db)


def test_format_1_still_opens(db, server):
    load_fixture(db, server, "format_1")
    now = "SELECT (targeted_explain('taste', viewer, film)).* FROM answers ORDER BY viewer, film"
    assert rows(db, now) == rows(db, "SELECT value, stddev, block, basis FROM answers ORDER BY viewer, film")
    assert column(db, "SELECT col_id FROM targeted_recommend('taste', 'viewer 1')") == column(
        db, "SELECT col_id FROM best ORDER BY place"
    )
    assert sorted(rows(db, "SELECT * FROM targeted_members('taste')")) == sorted(rows(db, "TABLE members"))
    assert scalar(db, "SELECT targeted_refresh('taste')")["warm"]


def test_format_2_still_opens(db, server):
    load_fixture(db, server, "format_2")
    check_recorded_answers(db)
    for model in "taste", "shop", "wide", "series":
        assert scalar(db, f"SELECT targeted_refresh('{model}')")["n_observed"] > 200


def test_serves_from_a_hot_standby(db, session, server, installed, model, people):
    with running(installed, "standby", standby_of=server) as standby:
        reader = session(on=standby)
        for query in [
            "SELECT * FROM targeted_recommend('taste', 1, 5, 'SELECT col FROM ratings')",
            "SELECT * FROM targeted_blocks('taste')",
            "SELECT * FROM targeted_segments('taste')",
            "SELECT targeted_score('taste', 1, 2)",
            "SELECT * FROM targeted_impute(NULL::ratings)",
            "SELECT sum(value) FROM targeted_complete('ratings')",
            "SELECT * FROM svp_discover('ratings', blocks => 1)",
            "SELECT rmse FROM targeted_evaluate('SELECT * FROM ratings WHERE row < 50')",
        ]:
            assert rows(reader, query) == rows(db, query)
        with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
            reader.execute("SELECT targeted_refresh('taste')")
        assert fingerprint(reader) == fingerprint(db) and fills(reader) == fills(db)
        db.execute(REFIT)
        wait_until(lambda: fingerprint(reader) == fingerprint(db))


def test_cache_follows_rollbacks_and_snapshots(db, session, model):
    before, frozen = fingerprint(db), session()
    frozen.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.execute(f"BEGIN; SAVEPOINT s; {REFIT}")
    assert fingerprint(db) != before
    db.execute("ROLLBACK TO s")
    assert fingerprint(db) == before
    db.execute(f"{REFIT}; COMMIT")
    assert fingerprint(frozen) == before != fingerprint(db)
    frozen.execute("COMMIT")
    assert fingerprint(frozen) == fingerprint(db)
    db.execute("DROP TABLE taste; SELECT targeted_fit('taste', 'SELECT 1, 1, 77')")
    assert scalar(frozen, f"SELECT {PREDICT}") == 77


def test_cache_follows_changes_within_one_statement(db, model):
    db.execute(f"""CREATE FUNCTION story() RETURNS float8[] LANGUAGE plpgsql AS $$
        DECLARE seen float8[];
        BEGIN
            FOR step IN 1..2 LOOP
                BEGIN
                    FOR turn IN 1..2 LOOP
                        seen := seen || {PREDICT};
                        {REFIT.replace("SELECT", "PERFORM")};
                    END LOOP;
                    {REFIT.replace("SELECT", "PERFORM")};
                    seen := seen || {PREDICT};
                    RAISE EXCEPTION 'undo';
                EXCEPTION WHEN raise_exception THEN NULL;
                END;
            END LOOP;
            RETURN seen;
        END $$""")
    seen = scalar(db, "SELECT story()")
    assert seen[:3] == seen[3:] and seen[0] != seen[1] and seen[0] != seen[2]


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE taste SET data = set_byte(data, 20, 255 - get_byte(data, 20)) WHERE part = 1",
        "UPDATE taste SET data = substr(data, 1, 50) WHERE (part, slot) = (0, 1)",
        "UPDATE taste SET seen = NULL",
        "UPDATE taste SET seen = (SELECT seen FROM taste WHERE row_id = 2)",
        "UPDATE taste SET slot = slot + 1000 WHERE part = 2",
        "UPDATE taste SET col_id = NULL WHERE slot = 3",
        "DELETE FROM taste WHERE (part, slot) = (2, 3)",
    ],
)
def test_damage_is_reported_and_a_cold_refresh_mends_it(db, session, model, damage):
    before = fingerprint(db)
    db.execute(damage)
    refused(session(), "SELECT targeted_recommend('taste', 1)", "XX001", "damaged")
    db.execute("SELECT targeted_refresh('taste', warm => false)")
    assert fingerprint(db) == before


def test_damage_to_a_model_of_a_wide_table_is_reported_and_mended(db, session, people):
    before = fills(db)
    for damage in [
        "UPDATE body SET data = set_byte(data, 20, 255 - get_byte(data, 20)) WHERE (part, slot) = (0, 1)",
        "UPDATE body SET data = substr(data, 1, 50) WHERE (part, slot) = (0, 5)",
        "DELETE FROM body WHERE (part, slot) = (2, 1)",
    ]:
        db.execute(damage)
        refused(session(), "SELECT targeted_fill('body', p) FROM people p", "XX001", "damaged")
        db.execute("SELECT targeted_refresh('body')")
        assert fills(db) == before


def test_a_mutated_layout_with_a_right_checksum_is_used_or_refused(db, people):
    """The layout is decoded beside the server, where the core's fuzzer cannot reach."""
    label, layout = column(db, "SELECT data FROM body WHERE part = 0 AND slot IN (0, 5) ORDER BY slot")
    generation, outcomes, chance = label[-16:], set(), random.Random(1)
    blank = "json_populate_record(NULL::people, '{}')"
    for case in range(150):
        payload = bytearray(layout[:-4])
        payload[chance.randrange(len(payload))] = chance.randrange(256)
        checksum = zlib.crc32(generation + struct.pack("<hi", 0, 5) + payload).to_bytes(4, "little")
        db.execute("UPDATE body SET data = %s WHERE (part, slot) = (0, 5)", [bytes(payload) + checksum])
        # A new name has the model read again.
        db.execute(f"ALTER TABLE body RENAME TO body{case}")
        try:
            db.execute(f"SELECT targeted_info('body{case}'), targeted_fill_explain('body{case}', {blank})")
            outcomes.add("used")
        except psycopg.Error as error:
            outcomes.add(error.sqlstate)
        db.execute(f"ALTER TABLE body{case} RENAME TO body")
    assert {"used", "XX001"} <= outcomes and "XX000" not in outcomes


def test_other_tables_and_newer_formats_are_refused(db, model):
    db.execute("CREATE VIEW disguise AS TABLE taste; CREATE TABLE hollow (LIKE taste)")
    for function in "targeted_info", "targeted_refresh", "targeted_plot":
        for table in "ratings", "disguise", "taste_pkey":
            refused(db, f"SELECT {function}('{table}')", "42809", "not a targeted_mc model")
    refused(db, "SELECT targeted_info('hollow')", "XX001")
    refused(db, "SELECT targeted_info(1::regclass)", "42P01")
    db.execute("UPDATE taste SET data = set_byte(data, 12, 4) WHERE (part, slot) = (0, 0)")
    refused(db, f"SELECT {PREDICT}", "0A000", "format 4")
    refused(db, "SELECT targeted_refresh('taste', warm => false)", "0A000")
