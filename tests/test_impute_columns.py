"""targeted_impute: which columns are filled, which help, and what a fill of each type can be."""

import pytest

from helpers import column, noticed, options, refused, rows
from tools.database import scalar
from wide_tables import ALL, over_holes, right_share, with_holes


@pytest.mark.parametrize(
    "value",
    [
        "date '2020-01-01' + 7 * k",
        "(date '1066-10-14' + k)::past",
        "timestamp '2020-01-01' + k * interval '1 hour'",
        "(timestamptz '2020-03-20' + k * interval '90 minutes')::timestamptz(0)",
        "time '08:00' + k * interval '5 minutes'",
        "(0.25 * k)::money",
    ],
)
def test_a_date_or_time_is_filled_on_the_grid_of_the_others(db, value):
    db.execute("CREATE DOMAIN past AS date CHECK (VALUE < '2000-01-01'); SET DateStyle = 'ISO, DMY'")
    steps = "SELECT id, id % 100 AS k FROM generate_series(1, 900) id"
    with_holes(db, f"SELECT id, k + 3 * random() AS x, k, {value} AS v FROM ({steps}) s", "v")
    nearby = "SELECT v FROM whole n WHERE abs(n.k - w.k) <= 3"
    assert over_holes(db, f"bool_and(f.v IN ({nearby}))", "v", "columns => '{v, x}'")


def test_infinite_dates_stay_and_teach_nothing(db):
    with_holes(db, "SELECT id, id % 50 AS x, date '2020-01-01' + id % 50 AS v FROM generate_series(1, 500) id", "v")
    db.execute("INSERT INTO given VALUES (0, 7, 'infinity'), (-1, 7, '-infinity')")
    assert right_share(db, "v") == 1
    assert scalar(db, f"SELECT count(*) FROM targeted_impute(NULL::given, {ALL}) WHERE NOT isfinite(v)") == 2


def test_the_weekday_of_a_date_helps(db):
    days = "SELECT id, date '2020-01-01' + (3000 * random())::int AS day FROM generate_series(1, 600) id"
    with_holes(db, f"SELECT id, day, extract(isodow FROM day) > 5 AS is_closed FROM ({days}) d", "is_closed")
    assert right_share(db, "is_closed", "") > 0.97


@pytest.mark.parametrize("towns, kind", [(60, "text"), (3000, "varchar(9)"), (60, "char(12)")])
def test_a_category_has_no_cap(db, towns, kind):
    places = f"SELECT id, id % {towns} AS k FROM generate_series(1, {10 * towns}) id"
    with_holes(db, f"SELECT id, ('town ' || k)::{kind} AS town, k * 37 % 3001 AS lat FROM ({places}) p", "town")
    assert right_share(db, "town") == 1


def test_the_middle_one_of_three_kinds_is_filled(db):
    query = "SELECT id, 'kind ' || id % 3 AS kind, id % 3 + 0.9 * random() AS a, random() AS b"
    with_holes(db, f"{query} FROM generate_series(1, 150) id", "kind")
    assert right_share(db, "kind") > 0.9


@pytest.mark.parametrize("kind", ["int", "float8", "numeric"])
def test_a_fill_is_one_of_a_few_codes(db, kind):
    code = f"(ARRAY[10, 40, 20, 90])[1 + id % 4]::{kind}"
    with_holes(db, f"SELECT id, {code} AS code, id % 4 + 1.1 * random() AS x FROM generate_series(1, 800) id", "code")
    assert over_holes(db, "bool_and(f.code IN (10, 20, 40, 90))", "code", "")
    assert right_share(db, "code", "") > 0.85


def test_a_float_stays_in_its_range_unless_clip_says_otherwise(db):
    with_holes(db, "SELECT id, x, 2 * x AS y FROM (SELECT id, random() AS x FROM generate_series(1, 300) id) s")
    db.execute("UPDATE given SET y = NULL WHERE x > 0.8")
    assert over_holes(db, "max(f.y)", "y", "") <= scalar(db, "SELECT max(y) FROM given")
    assert over_holes(db, "max(f.y)", "y", options(clip=False)) > 1.8
    assert over_holes(db, "max(f.y)", "y", options(clip=[0, 1])) == pytest.approx(1)


@pytest.fixture
def accounts(db):
    with_holes(
        db,
        """SELECT id, id AS line, md5(id::text) AS note, '{}'::jsonb AS extras, 'plan ' || id % 7 AS plan,
                  10 * (id * 3 % 7) + random() AS fee, random() AS noise, date '2020-01-01' + id % 9 AS deleted_on
           FROM generate_series(1, 700) id""",
        "note",
        "fee",
        "deleted_on",
    )
    db.execute("UPDATE given SET plan = NULL WHERE fee IS NOT NULL AND random() < 0.2")


def test_text_helps_unasked_and_keeps_its_nulls_with_a_notice(db, accounts):
    assert over_holes(db, "max(abs(f.fee - w.fee))", "fee", "") < 3
    assert noticed(db, 'columns "plan", "deleted_on" keep their NULLs')
    assert over_holes(db, "count(f.plan)", "plan", "") == over_holes(db, "count(f.deleted_on)", "deleted_on", "") == 0


def test_a_star_fills_all_but_free_text_and_each_omission_has_its_reason(db, accounts):
    counts = f"SELECT count(plan), count(fee), count(deleted_on), count(note) FROM targeted_impute(NULL::given, {ALL})"
    assert rows(db, counts) == [(700, 700, 700, scalar(db, "SELECT count(note) FROM given"))]
    assert [notice.split(" left out: ")[0] for notice in db.notices] == [
        f'column "{name}" is' for name in ("note", "line", "extras")
    ]
    assert noticed(db, "free text") and noticed(db, "numbers the rows") and noticed(db, "its type")
    assert over_holes(db, "bool_and(f.note IS NOT NULL)", "note", "columns => '{*, note}'")
    refused(db, "SELECT targeted_impute(NULL::given, columns => '{extras}')", "42804", "jsonb")


def test_a_list_is_all_that_is_learned_from_unless_it_has_one_column(db, accounts):
    assert over_holes(db, "max(abs(f.fee - w.fee))", "fee", "columns => '{fee}'") < 3
    assert not noticed(db, "not named")
    assert over_holes(db, "stddev(f.fee - w.fee)", "fee", "columns => '{fee, noise}'") > 15
    assert noticed(db, '"plan", "deleted_on" are not named')


def test_long_text_is_given_up_before_it_uses_up_the_memory(db):
    query = "SELECT id, repeat(md5(id::text), 200) AS essay, id % 9 AS x, id % 9 * 2 AS y"
    with_holes(db, f"{query} FROM generate_series(1, 4000) id", "y")
    db.execute("SET targeted_mc.max_memory = '48MB'")
    assert right_share(db, "y") == 1 and noticed(db, '"essay" is left out: it holds long, free text')


def test_a_code_for_missing_is_sought_in_each_column_by_itself(db):
    query = "SELECT id, 2003 + id % 7 AS year, 20 + (40 * random())::int AS age, random() < 0.5 AS flag"
    with_holes(db, f"{query} FROM generate_series(1, 1000) id", "age")
    assert over_holes(db, "min(f.age)", "age", "") >= 20 and not db.notices
    db.execute("UPDATE given SET age = -999 WHERE id % 10 = 0")
    assert over_holes(db, "min(f.age)", "age", "") >= 20 and noticed(db, 'the value -999 in column "age"')


def test_options_of_the_matrix_model_are_honoured_or_reported(db):
    values = "SELECT id, x, x + random() AS y, 'kind ' || (3 * x)::int AS kind"
    with_holes(db, f"{values} FROM (SELECT id, random() AS x FROM generate_series(1, 300) id) s", "y", "kind")
    fills = "SELECT {0} FROM targeted_impute(NULL::given, columns => '{{{0}}}', {1}) ORDER BY id"
    assert column(db, fills.format("y", options(method="lmafit"))) != column(db, fills.format("y", options()))
    assert not db.notices
    assert column(db, fills.format("kind", options(max_rank=1))) == column(db, fills.format("kind", options()))
    assert noticed(db, "the options changed no fill")
    column(db, fills.format("y", options(sharded=True)))
    assert noticed(db, '"sharded" has no effect')


def test_one_typo_among_codes_changes_little(db):
    points = "SELECT id, random() AS x FROM generate_series(1, 500) id"
    with_holes(db, f"SELECT *, 1 + floor(5 * x)::int AS y FROM ({points}) p", "y")
    db.execute("INSERT INTO given VALUES (0, 0.5, 5000)")
    assert right_share(db, "y", "") > 0.95


@pytest.mark.parametrize("stand_in", ["9999-12-31", "1970-01-01"])
def test_a_date_that_stands_for_missing_is_not_learned_from(db, stand_in):
    with_holes(db, "SELECT id, date '2020-01-01' + (700 * random())::int AS day FROM generate_series(1, 500) id", "day")
    db.execute(f"UPDATE given SET day = '{stand_in}' WHERE id % 25 = 0")
    assert over_holes(db, "bool_and(f.day BETWEEN '2020-10-01' AND '2021-03-01')", "day")
    assert noticed(db, 'a date in column "day" is repeated far')


def test_a_code_for_missing_is_pointed_out_where_there_is_no_null(db):
    with_holes(db, "SELECT id, CASE WHEN id > 5 THEN random() ELSE -999 END AS y FROM generate_series(1, 50) id")
    assert scalar(db, "SELECT min(y) FROM targeted_impute(NULL::given)") == -999 and noticed(db, "-999")


def test_an_option_with_no_effect_changes_no_fill(db):
    waves = "SELECT id, sin(id / 9.0) + random() / 5 AS x, cos(id / 5.0) + random() / 5 AS y"
    with_holes(db, f"{waves} FROM generate_series(1, 400) id", "y")
    fills = "SELECT y FROM targeted_impute(NULL::given, order_by => 'id', {}) ORDER BY id"
    assert column(db, fills.format(options(sharded=True))) == column(db, fills.format(options()))


def test_a_range_for_numbers_leaves_flags_alone(db):
    values = "SELECT id, 1 + 4 * x AS y, 2 + 2 * x AS z, x > 0.8 AS flag"
    with_holes(db, f"{values} FROM (SELECT id, random() AS x FROM generate_series(1, 400) id) s", "flag")
    fills = "SELECT flag FROM targeted_impute(NULL::given, {}) ORDER BY id"
    with_range, without = (column(db, fills.format(options(method="lmafit", **own))) for own in ({"clip": [1, 5]}, {}))
    assert with_range == without and 0.1 < sum(without) / 400 < 0.3
