"""A stored model of a wide table, for rows past its ranges and at the edges of its entities."""

import pytest

from helpers import noticed, options, refused, rows
from tools.database import scalar
from wide_tables import NORMAL


def explained(db, record, name, model="model"):
    """The fill of one column of a record, and its stddev."""
    query = f"SELECT value::float8, stddev FROM (SELECT {record}) r, targeted_fill_explain('{model}', r)"
    return rows(db, f"{query} WHERE column_name = '{name}'")[0]


@pytest.mark.parametrize("arguments", ["", ", order_by => 'ordered'"])
def test_next_years_dates_follow_their_row(db, arguments):
    db.execute(f"""
        CREATE TABLE orders AS
        SELECT k, day AS ordered, day + 1 + abs(hashint4(k)) % 5 AS shipped, day + interval '240 hours' AS billed
        FROM generate_series(0, 729) k, LATERAL (SELECT date '2023-01-01' + k AS day) d;
        SELECT targeted_fit_table('model', 'SELECT ordered, shipped, billed FROM orders WHERE k < 365',
            '{{*}}'{arguments})""")
    for draw in "NULL", 1:
        days, hours = rows(
            db,
            f"""SELECT avg(abs(f.shipped - o.shipped)), avg(abs(extract(epoch FROM f.billed - o.billed))) / 3600
                FROM orders o, jsonb_populate_record(o, '{{"shipped": null, "billed": null}}') r,
                     targeted_fill('model', r, {draw}) f
                WHERE o.k >= 365""",
        )[0]
        assert days < 3.5 and hours < 72


def test_a_number_past_the_range_says_how_far_off_it_may_be_or_follows_the_line(db):
    source = f"SELECT k / 100.0 AS x, k / 50.0 + 0.1 * {NORMAL} AS y FROM generate_series(0, 300) k"
    db.execute(f"SELECT setseed(0.1); SELECT targeted_fit_table('model', '{source}')")
    db.execute(f"SELECT targeted_fit_table('free', '{source}', {options(clip=False)})")
    assert explained(db, "10 AS x, NULL::float8 AS y", "y") == pytest.approx([6, 14], rel=0.05)
    value, stddev = explained(db, "10 AS x, NULL::float8 AS y", "y", "free")
    assert value == pytest.approx(20, abs=0.3) and stddev < 0.3


def test_the_next_month_of_a_panel_rests_on_its_last_one(db):
    """All the shops share one random walk, which says much of any month that the table has."""
    db.execute(f"""
        SELECT setseed(0.2);
        CREATE TABLE sales AS SELECT shop, 2000 + step / 12 AS year, 1 + step % 12 AS month, step,
            walk + 0.2 * {NORMAL} AS amount
        FROM (SELECT step, sum({NORMAL}) OVER (ORDER BY step) AS walk FROM generate_series(0, 120) step) AS walks,
             (SELECT 'shop ' || generate_series(1, 12) AS shop) AS shops;
        ALTER TABLE sales ADD PRIMARY KEY (shop, year, month)""")
    for source, order in [("shop, year, month", "NULL"), ("shop, step", "'step'")]:
        db.execute("DROP TABLE IF EXISTS model")
        info = scalar(
            db,
            f"""SELECT targeted_fit_table('model', 'SELECT {source}, amount FROM sales WHERE step < 120',
                                          order_by => {order}, {options(partition_by=["shop"])})""",
        )
        assert ["shop", *info["schema"]["order"]] == source.split(", ")
        value, stddev = explained(
            db, "'shop 3' AS shop, 2010 AS year, 1 AS month, 120 AS step, NULL::float8 AS amount", "amount"
        )
        assert value == pytest.approx(scalar(db, "SELECT avg(amount) FROM sales WHERE step = 119"), abs=0.7)
        assert 0.6 < stddev < 2.5


@pytest.mark.parametrize("count", [96, 98])
def test_a_meter_is_never_drawn_below_its_last_reading(db, count):
    db.execute(f"""SELECT setseed(0.3); CREATE TABLE meter AS
        SELECT day, sum(floor(20 * random() ^ 4)) OVER (ORDER BY day) AS total FROM generate_series(1, {count}) day;
        SELECT targeted_fit_table('model', 'meter', order_by => 'day', {options(clip=False)})""")
    draws = f"generate_series(1, 100) draw, targeted_fill('model', ROW({count + 1}, NULL)::meter, draw)"
    assert scalar(db, f"SELECT min(total) >= (SELECT max(total) FROM meter) FROM {draws}")


@pytest.mark.parametrize("entities, usual_rows", [(60, 4), (5, 60)])
def test_every_entity_is_known_whatever_its_rows_and_the_spelling_of_its_key(db, entities, usual_rows):
    db.execute(f"""
        SELECT setseed(0.4);
        CREATE TABLE marks AS SELECT nullif(k, 2)::numeric(6, 1) AS pupil,
            abs(hashint4(k)) % 100 + 0.3 * {NORMAL} AS mark
        FROM generate_series(1, {entities}) k, generate_series(1, CASE k WHEN 1 THEN 70 ELSE {usual_rows} END);
        SELECT targeted_fit_table('model', 'marks', {options(partition_by=["pupil"])})""")
    for number, spelled in (1, "1.0"), (2, "NULL::numeric"), (3, "3"):
        value, _ = explained(db, f"{spelled} AS pupil, NULL::float8 AS mark", "mark")
        assert value == pytest.approx(scalar(db, f"SELECT abs(hashint4({number})) % 100"), abs=3), spelled
    refused(db, "SELECT targeted_fill('model', r) FROM (SELECT now() AS pupil, 1 AS mark) r", "42804", "pupil")


def test_a_category_keeps_its_commonest_values(db):
    source = "SELECT ''v'' || k % 10500 AS code, k % 10500 % 7 AS size FROM generate_series(1, 31000) k"
    db.execute(f"SELECT targeted_fit_table('model', '{source}', '{{size}}', {options(effort='fast')})")
    assert noticed(db, 'commonest values of column "code"')
    found = [explained(db, f"'v{k}' AS code, NULL::int AS size", "size")[0] for k in (6, 10_492)]
    assert found == [6, 3]


def test_a_table_of_over_a_hundred_columns(db):
    columns = ", ".join(f"(k * 7919 % {j // 2 + 50})::float8 + {j % 2} AS c{j}" for j in range(104))
    db.execute(f"CREATE TABLE wide AS SELECT {columns} FROM generate_series(1, 120) k")
    db.execute(f"SELECT targeted_fit_table('model', 'wide', '{{c77}}', {options(effort='fast')})")
    fills = """wide w, targeted_fill('model', jsonb_populate_record(w, '{"c77": null}')) f"""
    assert scalar(db, f"SELECT avg(abs(f.c77 - w.c77)) FROM {fills}") < 1
