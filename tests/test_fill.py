"""targeted_fit_table, targeted_fill and targeted_fill_explain: the records that they take, and what they return."""

from datetime import date
from decimal import Decimal

import pytest

from helpers import column, noticed, options, refused, rows
from tools.database import scalar
from wide_tables import fills

TALL = "SELECT 188 AS height, NULL::int AS weight, NULL::text AS build, 'town 1' AS town, date '1980-01-07' AS born"


def filled(db, query, model="body", draw="NULL"):
    return scalar(db, f"SELECT to_jsonb(targeted_fill('{model}', r, {draw})) FROM ({query}) r")


def test_a_join_an_update_and_a_trigger_give_the_same_fills(db, people):
    joined = rows(db, "SELECT f.* FROM people p, targeted_fill('body', p) f ORDER BY id")
    for given, found in zip(rows(db, "TABLE people ORDER BY id"), joined, strict=True):
        assert None not in found and all(own in (None, value) for own, value in zip(given, found, strict=True))
    db.execute("""
        CREATE TABLE arrivals (LIKE people);
        CREATE FUNCTION fill() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN NEW := targeted_fill('body', NEW); RETURN NEW; END $$;
        CREATE TRIGGER fill BEFORE INSERT ON arrivals FOR EACH ROW EXECUTE FUNCTION fill();
        INSERT INTO arrivals TABLE people;
        UPDATE people p SET (height, weight, build) = (SELECT height, weight, build FROM targeted_fill('body', p))""")
    assert rows(db, "TABLE arrivals ORDER BY id") == joined == rows(db, "TABLE people ORDER BY id")


def test_columns_are_matched_by_name_in_any_record(db, people):
    usual = filled(db, TALL)
    assert usual["build"] == "heavy" and usual["weight"] == pytest.approx(90, abs=3)
    reordered = f"SELECT NULL::int AS extra, born, town::varchar(9), build, weight::int2, height::real FROM ({TALL}) t"
    db.notices.clear()
    assert filled(db, reordered) == usual | {"extra": None}
    db.execute(f"CREATE TABLE altered AS SELECT 1 AS gone, * FROM ({TALL}) t; ALTER TABLE altered DROP gone")
    assert scalar(db, "SELECT to_jsonb(targeted_fill('body', a)) FROM altered a") == usual
    assert not db.notices


def test_an_absent_column_and_an_unseen_category_count_as_unknown(db, people):
    def weight(town):
        return filled(db, f"SELECT 188 AS height, NULL::float8 AS weight, date '1980-01-07' AS born {town}")

    unknown = weight(", NULL AS town")["weight"]
    assert weight(", 'Atlantis' AS town") == weight("") | {"town": "Atlantis", "weight": unknown}
    db.notices.clear()
    db.execute("SELECT targeted_fill('body', r) FROM (SELECT weight, town, born, build FROM people) r")
    assert len(db.notices) == 1 and noticed(db, 'lacks "height"')


def test_a_record_that_is_all_null_gets_the_means_and_the_modes(db, people):
    found = filled(db, "SELECT (NULL::people).*")
    weight, build = rows(db, "SELECT avg(weight), mode() WITHIN GROUP (ORDER BY build) FROM people")[0]
    assert (found["id"], found["weight"], found["build"]) == (None, round(weight), build)
    assert scalar(db, "SELECT targeted_fill('body', NULL::people)") is None
    assert rows(db, "SELECT * FROM targeted_fill_explain('body', NULL::people)") == []


def test_values_that_say_nothing_stay_and_codes_are_filled(db, people):
    db.execute(f"SELECT targeted_fit_table('coded', 'people', {options(missing=[-999])})")
    with_height = "SELECT {}::float8 AS height, {}::int AS weight, 'heavy' AS build"
    usual = filled(db, with_height.format("NULL", "NULL"), "coded")
    assert filled(db, with_height.format("'-999'", "'-999'"), "coded") == usual
    for odd in "NaN", "Infinity":
        assert filled(db, with_height.format(f"'{odd}'", "NULL"), "coded") == usual | {"height": odd}
    tallest = scalar(db, "SELECT max(height) FROM people")
    far, at_edge = (filled(db, with_height.format(height, "NULL"), "coded")["weight"] for height in (1e300, tallest))
    assert far == at_edge


def test_every_type_is_filled_whatever_the_settings(db):
    db.execute("""
        CREATE TABLE kinds AS
        SELECT k % 2 AS side, k % 2 = 1 AS flag, (1.25 + k % 2)::money AS price,
            time '08:00' + k % 2 * interval '1h' AS at,
               date '2025-02-01' + k % 2 AS day, timestamptz '2025-02-01 00:00Z' + k % 2 * interval '1h' AS moment,
               md5((k % 2)::text)::uuid AS tag, ('10.0.0.' || k % 2)::inet AS host, ('é' || k % 2)::char(4) AS code,
               (7 + k % 2 * 3)::numeric AS ward_id
        FROM generate_series(1, 40) k;
        SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Tokyo'; SELECT targeted_fit_table('model', 'kinds', '{*}');
            RESET ALL""")
    given = "json_populate_record(NULL::kinds, json_build_object('{0}', k.{0}))"
    for name in "side", "flag", "price", "at", "day", "moment", "tag", "host", "code", "ward_id":
        for draw in "NULL", 1:
            assert scalar(
                db, f"SELECT bool_and(targeted_fill('model', {given.format(name)}, {draw}) = k) FROM kinds k"
            ), name


def test_a_fill_suits_the_type_of_its_record(db, people):
    db.execute("""
        CREATE DOMAIN light AS int CHECK (VALUE < 60); CREATE DOMAIN early AS date CHECK (VALUE < '1980-03-01');
        CREATE TYPE narrow AS (height numeric(3), weight light, build varchar(5), town char(2), born early);
        CREATE DOMAIN bare AS narrow CHECK ((VALUE).weight IS NULL)""")
    found = rows(db, "SELECT * FROM targeted_fill('body', ROW(150, NULL, NULL, NULL, NULL)::narrow)")[0]
    assert found[1] < 60 and found[2:4] == ("heavy", None) and found[4] < date(1980, 3, 1)
    assert noticed(db, '"town" is not filled')
    assert rows(db, "SELECT height, weight FROM targeted_fill('body', ROW(190, NULL, NULL, NULL, NULL)::narrow)") == [
        (Decimal(190), scalar(db, "SELECT max(weight) FROM people WHERE weight < 60"))
    ]
    refused(db, "SELECT targeted_fill('body', ROW(150, NULL, NULL, NULL, NULL)::narrow::bare)", "23514", "bare")


def test_fills_beside_parallel_workers(db, people):
    query = (
        """SELECT targeted_fill('body', r)::text FROM (SELECT id, height, NULL::varchar(5) AS build FROM people) r"""
    )
    expected = sorted(column(db, query))
    db.execute("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0")
    assert "Gather" in " ".join(column(db, f"EXPLAIN {query}")) and sorted(column(db, query)) == expected


def test_a_category_is_compared_as_its_type_compares(db, installed):
    if not installed.has_extension("citext"):
        pytest.skip("this server has no citext")
    db.execute("""CREATE EXTENSION citext; SELECT targeted_fit_table('model',
                  'SELECT (''Kind'' || k % 2)::citext AS kind, k % 2 * 10 AS size FROM generate_series(1, 40) k')""")
    sizes = [filled(db, f"SELECT 'KIND{k}'::citext AS kind, NULL::int AS size", "model")["size"] for k in (0, 1)]
    assert sizes == [0, 10]


def test_explain_lists_the_fills_with_their_spread(db, people):
    query = "SELECT 188 AS height, NULL::int AS weight, NULL::text AS build, 'town 1' AS town, NULL::date AS born"
    found, usual = rows(db, f"SELECT e.* FROM ({query}) r, targeted_fill_explain('body', r) e"), filled(db, query)
    assert [own[:2] for own in found] == [(name, str(usual[name])) for name in ("weight", "build", "born")]
    (_, _, kilos, none), (_, _, no_spread, chance), (_, _, days, _) = found
    assert 1 < kilos < 4 and chance > 0.9 and none is no_spread is None
    assert days == pytest.approx(float(scalar(db, "SELECT stddev(born - '1980-01-01') FROM people")), rel=0.35)


def test_only_the_columns_asked_for_are_filled(db, people):
    db.notices.clear()
    info = scalar(db, "SELECT targeted_fit_table('usual', 'people')")
    assert info == scalar(db, "SELECT targeted_info('usual')")
    assert info["columns"] == ["height", "weight"] and set(info["accuracy"]) == {"height", "weight"}
    assert (
        noticed(db, '"build", "town", "born" help, and will not be filled')
        and filled(db, TALL, "usual")["build"] is None
    )


def test_refresh_and_refit_follow_the_source_and_roll_back(db, session, people):
    reader, before = session(), fills(db)
    assert fills(reader) == before
    db.execute("BEGIN; SELECT targeted_refit('body', options => '{\"seed\": 5}')")
    assert fills(db) != before == fills(reader)
    db.execute("ROLLBACK")
    assert fills(db) == before
    db.execute("UPDATE people SET weight = weight + 100; DELETE FROM people WHERE id > 120")
    assert scalar(db, "SELECT targeted_refresh('body')")["n_rows"] == 120 and noticed(db, "has shrunk")
    assert filled(reader, TALL)["weight"] > 180


def test_the_order_of_the_rows_and_the_threads_change_nothing(db, people):
    db.execute("SET targeted_mc.threads = 3")
    db.execute("SELECT targeted_fit_table('other', 'TABLE people ORDER BY weight, id DESC', '{*}')")
    assert fills(db, "other") == fills(db)


def test_tiny_and_constant_tables(db):
    for number, source in enumerate(["VALUES (1.5, 'a')", "VALUES (1.5, 'a'), (1.5, NULL), (NULL, 'a')"]):
        info = scalar(db, "SELECT targeted_fit_table(%s, %s, '{*}')", f"model{number}", source)
        assert [own["error"] for own in info["accuracy"].values()] == [None, None]
        for draw in "NULL", 1:
            found = filled(db, "SELECT NULL::real AS column1, NULL AS column2", f"model{number}", draw)
            assert found == {"column1": 1.5, "column2": "a"}


def test_mistakes_get_clear_errors(db, people, model):
    for query, sqlstate, words in [
        ("targeted_fill('body', 5)", "42804", "not a row"),
        ("targeted_fill('body', ROW(170, NULL::int))", "42703", '"height"'),
        ("targeted_fill('body', r) FROM (SELECT 'tall' AS height) r", "42804", '"height" has type'),
        ("targeted_fill('body', r) FROM (SELECT now() AS born) r", "42804", "fitted to"),
        ("targeted_fill('body', r) FROM (SELECT 1 AS town) r", "42804", '"town"'),
        ("targeted_fill('body', r) FROM (SELECT 1 AS height, 2 AS height) r", "42702", "several"),
        ("targeted_fill('taste', p) FROM people p", "42809", "targeted_fit_table"),
        ("targeted_fill('people', p) FROM people p", "42809", "not a targeted_mc model"),
        ("targeted_predict('body', 1, 1)", "42809", "targeted_fill"),
        ("targeted_plot('body')", "42809", "targeted_fill"),
        ("targeted_update('body', '{1}')", "42809", "targeted_refresh"),
        ("targeted_refit('body', rank => 2)", "22023", "no rank"),
        ("targeted_fit_table('body', 'people')", "42P07", "exists"),
        ("targeted_fit_table('other', 'TABLE people LIMIT 0')", "22000", "no value"),
        ("targeted_fit_table('other', 'SELECT height, height FROM people')", "42702", "several"),
        ("targeted_fit_table('other', 'people', '{hieght}')", "42703", "height"),
        ("targeted_fit_table('other', 'people', order_by => 'town')", "42804", "cannot order"),
        (f"targeted_fit_table('other', 'people', {options(ordered='rows')})", "22023", "order_by"),
        (f"targeted_fit_table('other', 'people', {options(max_rank=3)})", "22023", "low-rank"),
        (f"targeted_fit_table('other', 'people', {options(sharded=True)})", "22023", "sharded"),
    ]:
        refused(db, f"SELECT {query}", sqlstate, words)
