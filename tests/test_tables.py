"""Tables as people have them: untidy values, any kind of relation, and degenerate shapes."""

import pytest

from helpers import column, noticed, options, refused, rows
from tools.database import connect, scalar


def literal(values):
    return "'VALUES " + values.replace("'", "''") + "'"


def observed(db, values, more=""):
    call = f"targeted_complete({literal(values)}, include_observed => true{more})"
    return column(db, f"SELECT value FROM {call} WHERE observed ORDER BY row_id, col_id")


@pytest.mark.parametrize("rule, merged", [(None, 2), ("mean", 2), ("sum", 4), ("min", 1), ("max", 3)])
def test_duplicates(db, rule, merged):
    assert observed(db, "(1, 1, 1), (1, 1, 3), (1, 1, NULL), (1, 2, 5)", ", " + options(duplicates=rule)) == [merged, 5]
    assert noticed(db, "duplicate values for 1 cell")


def test_duplicates_can_be_an_error(db):
    refused(
        db,
        f"SELECT targeted_complete('VALUES (7, 8, 1), (7, 8, 1)', {options(duplicates='error')})",
        "21000",
        "row 7, column 8",
    )


def test_nulls_and_nans(db):
    values = "(1, 1, 0::float8), (1, 2, 'NaN'), (2, 1, NULL), (NULL, 1, 5), (1, NULL, 5)"
    found = rows(
        db, f"SELECT row_id, col_id, observed FROM targeted_complete({literal(values)}, include_observed => true)"
    )
    assert found == [("1", "1", True), ("1", "2", False), ("2", "1", False), ("2", "2", False)]
    assert noticed(db, "skipped 2 rows") and noticed(db, "treated 1 value")


@pytest.mark.parametrize("value", ["'Infinity'::float8", "'-Infinity'::real", "'Infinity'::numeric", "'inf'", "1e999"])
def test_infinity_names_the_cell(db, value):
    refused(db, f"SELECT targeted_complete({literal(f'(3, 4, {value})')})", "22003", "row 3, column 4")


@pytest.mark.parametrize(
    "kind", ["smallint", "int", "bigint", "real", "float8", "numeric(3, 1)", "money", "text", "char(5)", "stars"]
)
def test_value_types(db, kind):
    db.execute("CREATE DOMAIN stars AS numeric")
    assert observed(db, f"(1, 1, '-2'::{kind}), (1, 2, '4'::{kind}), (1, 3, '4'::{kind})") == [-2, 4, 4]


def test_boolean_values(db):
    assert observed(db, "(1, 1, true), (1, 2, false)") == [1, 0]


def test_text_from_a_staging_table(db):
    forms = [" 3.5 ", "+2", "-1e-1", "", "NA", "N/A", "null"]
    assert observed(db, ", ".join(f"(1, {col}, '{form}')" for col, form in enumerate(forms))) == [3.5, 2, -0.1]
    source = literal("('ann', 'up', '3,5')")
    refused(db, f"SELECT targeted_complete({source})", "22P02", "3,5", "row ann, column up", "replace(")


def test_padded_ids_are_distinct_and_reported(db):
    assert observed(db, "('ann', 'up', 1), (' ann', 'up', 1)") == [1, 1]
    assert noticed(db, "1 id with spaces")


def test_kinds_of_relation(db, ratings):
    db.execute("""
        CREATE VIEW "Vue é" AS TABLE ratings;
        CREATE MATERIALIZED VIEW kept AS TABLE ratings;
        CREATE TEMP TABLE passing AS TABLE ratings;
        CREATE SCHEMA "my.schema";
        CREATE TABLE "my.schema"."a""b" AS
            SELECT 0 AS gone, row AS "用户", col AS "select", value AS "a b" FROM ratings;
        ALTER TABLE "my.schema"."a""b" DROP gone;
        CREATE TABLE parted (LIKE ratings) PARTITION BY HASH (row);
        CREATE TABLE part0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE part1 (value float8, col int, row int);
        ALTER TABLE parted ATTACH PARTITION part1 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
        INSERT INTO parted TABLE ratings""")
    query = "SELECT sum(value ORDER BY row_id, col_id) FROM targeted_complete(%s, blocks => 0)"
    names = ['"Vue é"', "kept", "passing", '"my.schema"."a""b"', "parted"]
    assert [scalar(db, query, name) for name in names] == [scalar(db, query, "ratings")] * 5


def test_toasted_ids_and_values(db):
    db.execute("""
        CREATE TABLE wide AS
        SELECT prefix || r AS row, repeat('x', 50000) || c AS col, repeat(' ', 50000) || r * c AS value
        FROM generate_series(1, 5) r, generate_series(1, 5) c,
             (SELECT string_agg(md5(k::text), '') AS prefix FROM generate_series(1, 500) k) AS incompressible
        WHERE (r, c) <> (2, 3);
        SELECT targeted_fit('model', 'wide')""")
    found = "SELECT length(row_id), length(col_id), value, targeted_predict('model', row_id, col_id)"
    assert rows(db, f"{found} FROM targeted_complete('wide')") == [(16001, 50001, pytest.approx(6), pytest.approx(6))]


@pytest.mark.parametrize("encoding", ["LATIN1", "EUC_JP", "SQL_ASCII"])
def test_database_that_is_not_utf8(server, encoding):
    word = "日本" if encoding == "EUC_JP" else "été"
    with connect(server.dsn()) as admin:
        admin.execute(f"CREATE DATABASE {encoding} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    with connect(server.dsn(encoding.lower())) as db:
        db.execute(f"""CREATE EXTENSION targeted_mc;
            CREATE TABLE "{word}" AS SELECT '{word}' || r AS "{word}1", c, r * c AS v
            FROM generate_series(1, 5) r, generate_series(1, 5) c WHERE (r, c) <> (2, 3);
            SELECT targeted_fit('"{word}2"', '"{word}"', '{word}1', 'c', 'v')""")
        assert rows(db, f"""SELECT row_id, value FROM targeted_complete('"{word}"')""") == [
            (f"{word}2", pytest.approx(6))
        ]
        assert scalar(db, f"""SELECT targeted_refresh('"{word}2"')""")["columns"][0] == f"{word}1"
        assert scalar(db, f"""SELECT targeted_predict('"{word}2"', '{word}2', 3)""") == pytest.approx(6)
        assert f"&#{ord(word[0])};" in scalar(db, f"""SELECT targeted_plot('"{word}2"')""")
        refused(db, f"SELECT targeted_complete('SELECT 1, 2, ''{word}''')", "22P02", word)
        refused(db, f"SELECT targeted_complete('SELECT * FROM {word}9')", "42P01")


def test_empty_source(db):
    db.execute("CREATE TABLE nothing (row int, col int, value float8); INSERT INTO nothing VALUES (1, 1, NULL)")
    for function in "targeted_complete", "svp_discover", "svp_blocks":
        assert rows(db, f"SELECT * FROM {function}('nothing')") == []
    assert rows(db, "SELECT value FROM targeted_complete('nothing', cells => 'SELECT 1, 1')") == [(None,)]
    assert noticed(db, "the source is empty")
    refused(db, "SELECT targeted_fit('model', 'nothing')", "22000")


@pytest.mark.parametrize("method", ["targeted", "paper", "lmafit"])
@pytest.mark.parametrize(
    "values, low, high, words",
    [
        ("(1, 1, 7), (2, 2, NULL)", 7, 7, "no observed values in 1 row"),
        ("(1, 1, 6), (1, 2, 8), (1, 3, NULL)", 6, 8, "no observed values in 1 column"),
        ("(1, 1, 6), (1, 2, 7), (2, 1, 6), (2, 2, 7), (3, 1, NULL)", 6, 7, "no observed values in 1 row"),
        (
            "(1, 1, 6), (1, 2, 6), (2, 1, 7), (2, 2, 7), (3, 3, 8), (3, 4, 8), (4, 3, 7), (4, 4, 7)",
            3,
            8,
            "2 disconnected parts",
        ),
    ],
)
def test_cells_that_nothing_determines_are_not_zero(db, method, values, low, high, words):
    blocks = ", blocks => 0" if method == "paper" else ""
    found = column(db, f"SELECT value FROM targeted_complete({literal(values)}{blocks}, {options(method=method)})")
    assert found and all(low - 0.01 <= value <= high + 0.01 for value in found)
    assert noticed(db, words)


def test_constant_and_fully_observed(db):
    grid = "SELECT r, c, 4.5 FROM generate_series(1, 30) r, generate_series(1, 20) c"
    assert column(db, f"SELECT DISTINCT value FROM targeted_complete('{grid} WHERE r <> c')") == [4.5]
    assert rows(db, f"SELECT * FROM targeted_complete('{grid}')") == [] and noticed(db, "fully observed")
    assert rows(db, "SELECT * FROM svp_blocks('SELECT 1, 1, 1', blocks => 3)") == [] and noticed(
        db, "room for 0 blocks"
    )


@pytest.mark.parametrize("unit, offset", [(1e-300, 0), (1e300, 0), (1, 1e12), (-1e-9, 5)])
def test_results_follow_the_units(db, ratings, unit, offset):
    query = "SELECT value FROM targeted_complete('SELECT row, col, value * {} + {} FROM ratings', blocks => 0)"
    moved = [(value - offset) / unit for value in column(db, query.format(unit, offset))]
    assert moved == pytest.approx(column(db, query.format(1, 0)), abs=0.02)
