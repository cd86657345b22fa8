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
    assert rows(db, f"SELECT count(a), count(b) FROM {filled}") == [(500, 500)]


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
    assert noticed(db, '"name" has a different value in nearly every row')


def test_the_memory_limit_holds(db):
    db.execute("CREATE VIEW endless AS SELECT generate_series(1, 1e12::bigint) AS a, NULL::int AS b")
    db.execute("SET targeted_mc.max_memory = '32MB'")
    refused(db, "SELECT targeted_impute(NULL::endless)", "53400", "max_memory")
    assert peak_private_bytes(db) < 32 << 20


@pytest.fixture
def staged(db):
    """A table with narrow types, and one with their base types whose values all suit them."""
    db.execute("""CREATE DOMAIN age AS int NOT NULL CHECK (VALUE BETWEEN 0 AND 120);
        CREATE DOMAIN code AS varchar(2) NOT NULL;
        CREATE TABLE narrow (age age, ward varchar(3), dose numeric(4, 1), tags varchar(2)[],
        seen timestamp(0), code code);
        CREATE TABLE staging AS
        SELECT nullif(20 + k % 50, 30) AS age, nullif('A' || k % 3 || '   ', 'A0   ') AS ward,
        nullif(k % 9, 4) + 0.26 AS dose,
               '{ab}'::varchar[] AS tags, timestamp '2020-01-01 10:00:00.7' AS seen, 'x' AS code
        FROM generate_series(1, 200) k""")


def test_given_values_are_stored_as_an_insert_would_store_them(db, staged):
    db.execute("UPDATE staging SET age = -999 WHERE age = 31")
    filled = f"targeted_impute(NULL::narrow, 'staging', '{{age, ward, dose}}', {options(missing=[-999])})"
    db.execute(f"CREATE TABLE filled AS SELECT * FROM {filled}")
    assert column(db, "SELECT DISTINCT ward FROM filled ORDER BY 1") == ["A1 ", "A2 "]
    assert rows(db, "SELECT DISTINCT scale(dose), seen::time::text, age > 0 FROM filled") == [(1, "10:00:01", True)]
    db.execute("INSERT INTO narrow SELECT * FROM staging WHERE age > 0 AND ward IS NOT NULL AND dose IS NOT NULL")
    assert rows(db, "SELECT n::text FROM narrow n EXCEPT SELECT f::text FROM filled f") == []


@pytest.mark.parametrize(
    "name, value, sqlstate",
    [
        ("age", "430", "23514"),
        ("ward", "'cardiology'", "22001"),
        ("dose", "123456.7", "22003"),
        ("tags", "'{abc}'", "22001"),
        ("code", "'abc'", "22001"),
        ("code", "NULL", "23502"),
    ],
)
def test_a_given_value_that_the_template_forbids_is_refused(db, staged, name, value, sqlstate):
    db.execute(f"UPDATE staging SET {name} = {value} WHERE age = 40")
    refused(db, "SELECT targeted_impute(NULL::narrow, 'staging')", sqlstate, f'column "{name}"')


@pytest.mark.parametrize("base", ["numeric(3, 1)", "float8", "real", "int"])
def test_a_refused_fill_moves_to_the_nearest_value_that_is_accepted(db, base):
    db.execute(f"""CREATE DOMAIN step AS {base}; SELECT setseed(0.1);
        CREATE TABLE free AS
        SELECT k AS id, k % 97 + 9 * random() AS x, CASE WHEN k % 5 > 0 THEN k % 97 / 3 * 3 END::step AS y
        FROM generate_series(1, 600) k; ALTER TABLE free ADD PRIMARY KEY (id)""")
    fills = "SELECT y::float8 FROM targeted_impute(NULL::free) WHERE id % 5 = 0"
    estimates = column(db, fills)
    # The table has values of 51, which the domain no longer accepts.
    steps = tuple(step for step in range(0, 97, 3) if step != 51)
    db.execute(f"ALTER DOMAIN step ADD CHECK (VALUE IN {steps}) NOT VALID")
    for estimate, fill in zip(estimates, column(db, fills), strict=True):
        assert abs(fill - estimate) == min(abs(step - estimate) for step in steps)
        assert fill in steps
    assert sum(estimate not in steps for estimate in estimates) > 20
    db.execute("ALTER DOMAIN step ADD CHECK (VALUE < 0) NOT VALID")
    assert set(column(db, fills)) == {None} and noticed(db, '"y" keeps 120 NULLs')


def test_a_refused_category_gives_way_to_the_next(db):
    db.execute("""CREATE DOMAIN grade AS text;
        CREATE TABLE graded AS SELECT (ARRAY['old', 'old', 'new', NULL])[1 + k % 4]::grade AS grade
        FROM generate_series(1, 80) k;
        ALTER DOMAIN grade ADD CHECK (VALUE <> 'old') NOT VALID""")
    filled = "targeted_impute(NULL::graded, columns => '{grade}')"
    assert rows(db, f"SELECT grade, count(*) FROM {filled} GROUP BY 1 ORDER BY 1") == [("new", 40), ("old", 40)]


KEYED = ["ward", "badge", "locker", "bed", "slot", "tag", "current"]


@pytest.fixture
def keyed(db):
    """The table `stays`, in which a tenth of each column is NULL. Only `days` is in no key."""
    db.execute("""CREATE TABLE wards (id int PRIMARY KEY, bed int, UNIQUE (id, bed));
        INSERT INTO wards VALUES (10, 1), (500, 2), (9000, 3);
        CREATE TABLE stays (ward int REFERENCES wards, badge int UNIQUE, locker int, home int, bed int,
        slot int, days int,
                            FOREIGN KEY (home, bed) REFERENCES wards (id, bed), EXCLUDE (slot WITH =), tag int,
                            current boolean);
        CREATE UNIQUE INDEX ON stays (abs(locker)) INCLUDE (days) WHERE current;
        CREATE TABLE old_stays (UNIQUE (tag)) INHERITS (stays);
        INSERT INTO stays SELECT id, k, k, id, bed, k, bed * 7, k, true
        FROM generate_series(1, 300) k JOIN wards ON bed = 1 + k % 3""")
    for k, name in enumerate([*KEYED, "days"]):
        db.execute(f"UPDATE stays SET {name} = NULL WHERE (ctid::text::point)[1]::int % 10 = {k}")


@pytest.mark.parametrize(
    "definition, source",
    [
        ("VIEW shown AS TABLE stays", None),
        ("MATERIALIZED VIEW shown AS SELECT days AS first, * FROM (TABLE stays) s", None),
        ("VIEW shown AS WITH w AS (TABLE stays) TABLE w UNION ALL SELECT 10, 0, 0, 0, 0, 0, 0, 0, true", None),
        ("VIEW shown AS SELECT * FROM stays FULL JOIN (SELECT 10 AS ward) w USING (ward)", None),
        (
            """VIEW shown AS SELECT ward::bigint, nullif(badge, 0) AS badge, CASE WHEN true THEN locker END AS locker,
               bed::text::int, slot, l.tag, days, (SELECT s.current)
               FROM stays s, LATERAL (VALUES (s.tag), (s.tag)) l (tag)
               GROUP BY 1, 2, 3, 4, 5, 6, 7, s.current""",
            None,
        ),
        ("TABLE shown (LIKE stays)", "stays"),
        ("TABLE shown (LIKE stays)", "SELECT * FROM stays WHERE true"),
    ],
)
def test_keys_get_no_fills_however_they_are_reached(db, keyed, definition, source):
    db.execute(f"CREATE {definition}")
    counts = f"SELECT {', '.join(f'count({name})' for name in KEYED)}, count(*) - count(days) FROM {{}}"
    [before] = rows(db, counts.format("stays" if source else "shown"))
    [after] = rows(db, counts.format("targeted_impute(NULL::shown, %s)"), source)
    assert after == (*before[:-1], 0) and before[-1] > 0 and max(before[:-1]) < 300


def test_named_keys_get_no_invented_values(db, keyed):
    db.execute(
        "CREATE TABLE filled AS SELECT * FROM targeted_impute(NULL::stays, columns => '{ward, badge, bed, days}')"
    )
    assert rows(db, "SELECT count(badge), count(bed) FROM filled") == rows(
        db, "SELECT count(badge), count(bed) FROM stays"
    )
    assert noticed(db, '"badge" is in a key') and noticed(db, '"bed" is in a key')
    assert column(db, "SELECT DISTINCT ward FROM filled ORDER BY 1") == [10, 500, 9000]
    assert scalar(db, "SELECT avg((ward = home)::int) FROM filled") > 0.97


def test_a_code_in_a_named_foreign_key_is_a_hole(db, keyed):
    source = "SELECT coalesce(ward, -999) AS ward, badge, locker, home, bed, slot, days, tag, current FROM stays"
    filled = f"targeted_impute(NULL::stays, '{source}', '{{ward, days}}', {options(missing=[-999])})"
    assert column(db, f"SELECT DISTINCT ward FROM {filled} ORDER BY 1") == [10, 500, 9000]


def test_a_null_from_an_outer_join_is_checked_against_its_domain(db):
    db.execute("""CREATE DOMAIN word AS text NOT NULL; CREATE TABLE named (x int, name word);
        INSERT INTO named SELECT k, 'a' FROM generate_series(1, 9) k""")
    source = "SELECT x, name FROM generate_series(1, 10) x LEFT JOIN named USING (x)"
    refused(db, f"SELECT targeted_impute(NULL::named, '{source}')", "23502", 'column "name"')
    assert scalar(db, f"SELECT count(name) FROM targeted_impute(NULL::named, '{source}', '{{x, name}}')") == 10


def test_columns_in_another_order_are_pointed_out(db):
    db.execute("CREATE TABLE pair AS SELECT 1 AS a, 2 AS b")
    assert rows(db, "SELECT * FROM targeted_impute(NULL::pair, 'SELECT b, a FROM pair')") == [(2, 1)]
    assert noticed(db, 'column "b" is returned as "a"')
