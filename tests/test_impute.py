"""targeted_impute: a wide table comes back in its own types, with its holes filled."""

import pytest

from helpers import column, noticed, options, refused, rows
from tools.database import peak_private_bytes, scalar


@pytest.fixture
def patients(db):
    """The table `whole`, and `patients`, which lacks a sixth of its measures."""
    db.execute("""
        SELECT setseed(0.1);
        CREATE TYPE size AS ENUM ('small', 'large');
        CREATE DOMAIN percent AS int CHECK (VALUE BETWEEN 0 AND 100);
        CREATE TABLE whole AS
        SELECT k AS id, 'patient ' || k AS name, (150 + 40 * a + 3 * random())::numeric(4, 1) AS height,
               (50000 + 50000 * a + 4000 * random())::int AS grams, (0.001 * (a + b + 0.1 * random()))::real AS level,
               (100 * b)::percent AS score, b + 0.1 * random() > 0.55 AS smoker, exp(3 * b) + random() AS marker,
               (CASE WHEN a < 0.5 THEN 'small' ELSE 'large' END)::size AS size
        FROM (SELECT k, random() AS a, random() AS b FROM generate_series(1, 900) k) hidden;
        CREATE TABLE patients (LIKE whole, spare int, PRIMARY KEY (id));
        ALTER TABLE patients DROP spare;
        INSERT INTO patients TABLE whole""")
    for name in "name", "height", "grams", "level", "score", "smoker", "marker", "size":
        db.execute(f"UPDATE patients SET {name} = NULL WHERE random() < 1 / 6.0")


def test_holes_are_filled_and_the_rest_is_untouched(db, patients):
    db.execute("CREATE TABLE filled AS SELECT * FROM targeted_impute(NULL::patients)")
    assert column(db, "SELECT id FROM filled") == column(db, "SELECT id FROM patients")
    joined = "FROM filled f JOIN patients p USING (id) JOIN whole w USING (id)"
    for name in "height", "grams", "level", "score", "marker":
        assert scalar(db, f"SELECT bool_and(f.{name} IS NOT NULL AND f.{name} = coalesce(p.{name}, f.{name})) {joined}")
        error = f"sqrt(avg((f.{name} - w.{name}) ^ 2)) / stddev(w.{name})"
        assert scalar(db, f"SELECT {error} {joined} WHERE p.{name} IS NULL") < 0.5
    assert scalar(db, f"SELECT avg((f.smoker = w.smoker)::int) {joined} WHERE p.smoker IS NULL") > 0.85
    assert scalar(db, f"SELECT bool_and((f.name, f.size) IS NOT DISTINCT FROM (p.name, p.size)) {joined}")
    assert scalar(db, "SELECT max(scale(height)) FROM targeted_impute(NULL::patients)") == 1


def test_named_categories_get_their_likeliest_value(db, patients):
    filled = "targeted_impute(NULL::patients, columns => '{size, height, grams}')"
    joined = f"FROM {filled} f JOIN patients p USING (id) JOIN whole w USING (id)"
    assert scalar(db, f"SELECT avg((f.size = w.size)::int) {joined} WHERE p.size IS NULL") > 0.85
    assert scalar(db, f"SELECT bool_and(f.level IS NOT DISTINCT FROM p.level) {joined}")


def test_empty_rows_columns_and_tables(db, patients):
    db.execute("INSERT INTO patients (id) VALUES (0); UPDATE patients SET marker = NULL")
    [(height, marker)] = rows(db, "SELECT height, marker FROM targeted_impute(NULL::patients) WHERE id = 0")
    assert 165 < height < 178 and marker is None and noticed(db, '"marker" has no values')
    assert rows(db, "SELECT * FROM targeted_impute(NULL::patients, 'SELECT * FROM patients WHERE false')") == []


def test_order_by_fills_whole_moments(db):
    db.execute("""CREATE TABLE readings AS SELECT date '2020-01-01' + k AS day, k,
                      CASE WHEN k % 17 > 0 THEN sin(k / 9.0) END AS a,
                      CASE WHEN k % 17 > 0 THEN 50 * cos(k / 7.0) END AS b
                  FROM generate_series(1, 500) k ORDER BY md5(k::text)""")
    filled = "targeted_impute(NULL::readings, columns => '{a, b}', order_by => 'day')"
    assert scalar(db, f"SELECT max(abs(a - sin(k / 9.0)) + abs(b / 50 - cos(k / 7.0))) FROM {filled}") < 0.15


def test_bad_arguments(db, session, patients):
    refused(db, "SELECT targeted_impute(1)", "42804", "NULL::my_table")
    refused(db, "SELECT targeted_impute(NULL::patients, 'SELECT 1')", "42804", "does not match")
    refused(db, "SELECT targeted_impute(NULL::patients, columns => '{hieght}')", "42703", "height")
    refused(db, "SELECT targeted_impute(NULL::patients, order_by => 'level')", "22004")
    refused(db, f"SELECT targeted_impute(NULL::patients, {options(symmetric=True)})", "22023")
    refused(db, "SELECT targeted_complete('patients')", "42702", "targeted_impute")
    refused(session("bob"), "SELECT targeted_impute(NULL::patients)", "42501")
    db.execute("CREATE TABLE words (word text)")
    refused(db, "SELECT targeted_impute(NULL::words)", "22023", "no column")


def test_constants_are_filled_and_nan_is_left(db):
    db.execute("""CREATE TABLE odd AS SELECT nullif(k % 5, 0) * 0 + 7 AS constant, k::float8 AS step
                  FROM generate_series(1, 200) k;
                  INSERT INTO odd VALUES (7, 'NaN')""")
    query = "SELECT array_agg(DISTINCT constant), count(*) FILTER (WHERE step = 'NaN') FROM targeted_impute(NULL::odd)"
    assert rows(db, query) == [([7], 1)]


def test_the_widest_table(db):
    columns = (f"CASE WHEN (k + {j}) % 9 > 0 THEN k + {j % 7} END::smallint AS c{j}" for j in range(1600))
    db.execute(f"CREATE TABLE widest AS SELECT {', '.join(columns)} FROM generate_series(1, 30) k")
    filled = rows(db, "SELECT * FROM targeted_impute(NULL::widest)")
    assert max(abs(value - k - j % 7) for k, row in enumerate(filled, 1) for j, value in enumerate(row)) <= 1


def test_a_category_with_a_value_for_each_row(db):
    db.execute("""CREATE TABLE named AS SELECT CASE WHEN k % 10 > 0 THEN md5(k::text) END AS name, k % 7 AS number
                  FROM generate_series(1, 2000) k""")
    assert scalar(db, "SELECT count(name) FROM targeted_impute(NULL::named, columns => '{name, number}')") == 2000
    assert noticed(db, "1800 categories")


def test_the_memory_limit_holds(db):
    db.execute("CREATE VIEW endless AS SELECT generate_series(1, 1e12::bigint) AS a, NULL::int AS b")
    db.execute("SET targeted_mc.max_memory = '32MB'")
    refused(db, "SELECT targeted_impute(NULL::endless)", "53400", "max_memory")
    assert peak_private_bytes(db) < 32 << 20
