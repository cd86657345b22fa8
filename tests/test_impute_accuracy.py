"""targeted_impute beside the naive answers: on keys, on what no Gaussian can follow, and on real tables."""

import pytest

from helpers import noticed, options, rows
from tools.database import scalar
from tools.tables import real_table
from wide_tables import ALL, over_holes, right_share, with_holes


def error(db, name, arguments=""):
    """The RMSE of a column's fills, over its standard deviation."""
    return over_holes(db, f"sqrt(avg((f.{name} - w.{name}) ^ 2)) / stddev(w.{name})", name, arguments)


# Each figure is the error beside that of the columns' means and modes. It has 5% to spare.
@pytest.mark.parametrize(
    "package, item, key, most",
    [
        ("AER", "CreditCard", (), 0.78),
        ("Ecdat", "Caschool", (), 0.54),
        ("HLMdiag", "autism", (), 0.6),
        ("wooldridge", "meap93", (), 0.315),
        ("plm", "Produc", ("state", "year"), 0.056),
        ("plm", "EmplUK", ("firm", "year"), 0.2),
    ],
)
def test_real_tables(db, package, item, key, most):
    table = real_table(package, item, key)
    table.load(db)
    naive = table.errors(table.centres())
    for seed in range(2):
        errors = table.errors(table.filled(db, f'{{"seed": {seed}}}'))
        assert errors.mean() / naive.mean() < most and (errors / naive).max() < 1.15


def test_steps_that_no_gaussian_can_follow(db):
    points = "SELECT id, random() AS a, random() AS b FROM generate_series(1, 3000) id"
    with_holes(db, f"SELECT *, (floor(4 * a) + floor(4 * b))::int % 2 + 0.01 * random() AS y FROM ({points}) p", "y")
    assert error(db, "y") < 0.45


@pytest.mark.parametrize("seed", range(3))
def test_no_wild_fills_beside_rare_categories(db, seed):
    assets = "CASE WHEN random() < 0.4 THEN exp(8 + 3 * random() ^ 4) ELSE 0 END"
    query = f"SELECT id, {assets} AS assets, 'job ' || floor(40 * random() ^ 6) AS job, exp(5 * random()) AS debt"
    with_holes(db, f"{query} FROM generate_series(1, 1500) id", "assets", "job", "debt")
    assert error(db, "assets", f"{ALL}, {options(seed=seed)}") < 1.03
    assert over_holes(db, "max(f.assets) / avg(w.assets)", "assets", f"{ALL}, {options(seed=seed)}") < 3


def test_a_typo_bends_no_fill(db):
    people = "SELECT id, random() AS x FROM generate_series(1, 500) id"
    with_holes(db, f"SELECT id, x, 150 + 40 * x + random() AS y FROM ({people}) p", "y")
    db.execute("INSERT INTO given VALUES (0, 0.5, 1.7e6)")
    assert error(db, "y") < 0.1


def test_a_sparse_column_loses_nothing_in_a_tall_table(db):
    points = "SELECT id, random() AS a, random() AS b FROM generate_series(1, 150000) id"
    with_holes(db, f"SELECT *, a + 2 * b ^ 2 + 0.1 * random() AS y FROM ({points}) p")
    db.execute("UPDATE given SET y = NULL WHERE id > 200")
    # With so few values, one seed differs from the next by a tenth.
    tall, short = (
        sum(error(db, "y", f"'SELECT * FROM given WHERE id <= {count}', {options(seed=seed)}") for seed in range(3)) / 3
        for count in (150_000, 30_000)
    )
    assert tall < min(0.1, 1.1 * short)


def test_columns_that_go_missing_together_are_held_out_together(db):
    points = "SELECT id, x, x + random() AS y FROM (SELECT id, random() AS x FROM generate_series(1, 1500) id) s"
    with_holes(db, f"SELECT *, 1.8 * y + 32 AS again FROM ({points}) p", "y")
    db.execute("UPDATE given SET again = NULL WHERE y IS NULL")
    assert error(db, "y") < 1.04 * error(db, "y", "columns => '{x, y}'")


def test_a_near_copy_is_followed_where_it_is_given(db):
    points = "SELECT id, x, x + random() AS y FROM (SELECT id, random() AS x FROM generate_series(1, 1500) id) s"
    with_holes(db, f"SELECT *, exp(3 * y) AS z FROM ({points}) p", "y", "z")
    assert over_holes(db, "sqrt(avg((f.y - w.y) ^ 2) FILTER (WHERE g.z IS NOT NULL))", "y", "") < 0.01


VISITS = """SELECT 6 * patient + visit AS id, patient, visit, height, smoker, weight + 2 * visit * trend AS weight
            FROM (SELECT patient, round(150 + 40 * random()) AS height, random() < 0.3 AS smoker,
                         60 + 30 * random() AS weight, random() - 0.5 AS trend
                  FROM generate_series(1, 200) patient) p, generate_series(1, 6) visit"""


@pytest.mark.parametrize("key", ["patient, visit", "visit, patient"])
def test_the_visits_of_a_patient_inform_each_other_in_order(db, key):
    with_holes(db, VISITS, "height", "smoker", "weight", key=key)
    assert right_share(db, "height", "") == right_share(db, "smoker", "") == 1
    by_own_mean = """SELECT sqrt(avg((mean - w.weight) ^ 2)) / stddev(w.weight) FROM whole w
                     JOIN (SELECT *, avg(weight) OVER (PARTITION BY patient) AS mean FROM given) g USING (id)
                     WHERE g.weight IS NULL"""
    assert error(db, "weight") < 0.7 * scalar(db, by_own_mean) and noticed(db, 'in the order of "visit"')


@pytest.mark.parametrize("arguments", ["", options(partition_by="patient")])
def test_an_entity_needs_neither_a_key_nor_an_order(db, arguments):
    with_holes(db, VISITS, "height", "smoker")
    assert right_share(db, "height", arguments) > 0.98 and right_share(db, "smoker", arguments) > 0.98
    assert not noticed(db, "in the order of")


def test_a_year_and_a_month_are_one_time(db):
    months = "generate_series(1, 8) shop, generate_series(2001, 2010) year, generate_series(1, 12) month"
    sales = "10 * shop + 5 * sin((12 * year + month) / 9.0 + shop) + 0.1 * random()"
    query = f"SELECT 10 ^ 6 * shop + 12 * year + month AS id, shop, year, month, {sales} AS sales FROM {months}"
    with_holes(db, query, key="shop, year, month")
    db.execute("UPDATE given SET sales = NULL WHERE month IN (12, 1) AND year BETWEEN 2002 AND 2009 AND random() < 0.7")
    assert over_holes(db, "max(abs(f.sales - w.sales))", "sales", "columns => '{sales}'") < 0.3
    assert noticed(db, 'in the order of "year", "month"')


@pytest.mark.parametrize(
    "change",
    [
        "SELECT",
        "ALTER TABLE given DROP CONSTRAINT given_pkey",
        "ALTER TABLE given DROP CONSTRAINT given_pkey, ADD PRIMARY KEY (half, id)",
    ],
)
def test_an_id_is_no_order_unasked(db, change):
    query = "SELECT 3 * k AS id, k % 2 AS half, sin(k / 40.0) AS y, random() AS x FROM generate_series(1, 600) k"
    with_holes(db, query, "y")
    db.execute(change)
    assert error(db, "y") > 0.95 and error(db, "y", "order_by => 'id'") < 0.05


def test_fills_follow_neither_the_order_of_the_rows_nor_the_threads(db):
    real_table("AER", "CreditCard").load(db)
    query = f"SELECT * FROM targeted_impute(NULL::wide, %s, {ALL}) ORDER BY id"
    db.execute("SET targeted_mc.threads = 1")
    first = rows(db, query, "wide")
    db.execute("SET targeted_mc.threads = 3")
    assert rows(db, query, "SELECT * FROM wide ORDER BY random()") == first


def test_the_order_of_the_rows_is_used_when_asked_for(db):
    with_holes(db, "SELECT id, sin(id / 20.0) AS y FROM generate_series(1, 400) id", "y")
    assert error(db, "y", f"'SELECT * FROM given ORDER BY id', {options(ordered='rows')}") < 0.05


def test_the_order_of_the_rows_is_kept_within_each_entity(db):
    query = "SELECT id, 'line ' || id % 2 AS line, sin(id / 20.0 + id % 2) AS y FROM generate_series(1, 400) id"
    with_holes(db, query, "y")
    assert error(db, "y", f"'SELECT * FROM given ORDER BY id', {options(ordered='rows', partition_by='line')}") < 0.05


def test_the_order_of_the_rows_does_not_matter_where_values_are_sampled(db):
    points = "SELECT id, random() AS x FROM generate_series(1, 25000) id"
    with_holes(db, f"SELECT *, exp(3 * x) + random() AS y FROM ({points}) p", "y")
    query = f"SELECT y FROM targeted_impute(NULL::given, %s, {options(effort='fast')}) ORDER BY id"
    assert rows(db, query, "given") == rows(db, query, "SELECT * FROM given ORDER BY x")


@pytest.mark.parametrize("key", ["PRIMARY KEY (lat, lon)", "UNIQUE (lat, lon)"])
def test_measures_in_a_key_still_help(db, key):
    points = "SELECT id, random() AS lat, random() AS lon FROM generate_series(1, 500) id"
    with_holes(db, f"SELECT *, 30 * lat + lon AS y FROM ({points}) p", "y")
    db.execute(f"ALTER TABLE given DROP CONSTRAINT given_pkey, ADD {key}")
    assert error(db, "y") < 0.05


def test_a_census_is_filled_by_its_line_and_a_known_multiple_by_its_row(db):
    panel = """SELECT 100 * state + year AS id, state, year, size * exp(growth * year) AS people, random() AS rain
               FROM (SELECT state, exp(4 * random()) AS size, 0.02 * random() AS growth
                     FROM generate_series(1, 40) state) s, generate_series(0, 22) year"""
    with_holes(db, f"SELECT *, 2 * rain AS twice FROM ({panel}) p", key="state, year")
    db.execute("UPDATE given SET people = NULL, twice = NULL WHERE year NOT IN (3, 13, 20)")
    assert over_holes(db, "max(abs(ln(f.people / w.people)))", "people", "") < 0.1
    assert error(db, "twice") < 0.1


def test_one_more_column_than_is_fitted_whole_changes_little(db):
    errors = []
    for width in 100, 101:
        others = ", ".join(f"a * sin({k}) + b * cos({k}) + random() AS c{k}" for k in range(width - 1))
        points = "SELECT id, random() AS a, random() AS b FROM generate_series(1, 600) id"
        with_holes(db, f"SELECT id, a + b + 0.3 * random() AS y, {others} FROM ({points}) p", "y")
        errors.append(error(db, "y"))
        db.execute("DROP TABLE whole, given")
    assert errors[1] == pytest.approx(errors[0], rel=0.2) and errors[0] < 0.5


def test_three_values_for_each_of_a_few_entities_show_their_order(db):
    weights = "SELECT 20 * rat + day AS id, rat, day, 30 * (7 * rat % 16) + 4 * day + random() AS grams"
    with_holes(db, f"{weights} FROM generate_series(1, 16) rat, generate_series(0, 10) day", key="rat, day")
    db.execute("UPDATE given SET grams = NULL WHERE day % 5 > 0")
    # A rat's own mean is off by 10 on average.
    assert over_holes(db, "avg(abs(f.grams - w.grams))", "grams", "") < 1.5 and noticed(db, 'in the order of "day"')
