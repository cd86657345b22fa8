"""How good a stored model's fills of new rows are, and whether it says so truly."""

import numpy as np
import pandas as pd
import pytest

from helpers import options, rows
from tools.database import scalar
from tools.tables import real_table
from wide_tables import NORMAL


@pytest.mark.parametrize("package, item", [("ISLR", "Auto"), ("AER", "HousePrices")])
def test_new_rows_of_a_real_table_are_filled_as_well_as_stated(db, package, item):
    table = real_table(package, item)
    table.load(db)
    table.hidden.loc[table.hidden.index % 3 > 0] = False
    info = scalar(db, "SELECT targeted_fit_table('model', 'SELECT * FROM wide WHERE id % 3 > 0', '{*}')")
    apart = table.errors(table.fetch(db, "SELECT f.* FROM wide w, targeted_fill('model', w) f ORDER BY id"))
    assert apart.mean() < 1.12 * table.errors(table.filled(db)).mean()
    stated = pd.Series({name: own["error"] / own["naive_error"] for name, own in info["accuracy"].items()})
    assert stated.mean() == pytest.approx(apart.mean(), rel=0.15)
    covered = [
        abs(float(value) - table.truth[name][row]) <= 1.645 * stddev
        for row, name, value, stddev, _ in rows(db, "SELECT id, e.* FROM wide w, targeted_fill_explain('model', w) e")
        if table.hidden[name][row] and stddev is not None
    ]
    assert 0.84 < np.mean(covered) < 0.96


def test_spreads_and_chances_hold_for_rows_that_lack_what_the_source_never_did(db):
    db.execute(f"""
        SELECT setseed(0.3);
        CREATE TABLE whole AS SELECT id, x, x + 0.1 * {NORMAL} AS copy, x + {NORMAL} AS hint, x + {NORMAL} > 1 AS flag
        FROM (SELECT id, {NORMAL} AS x FROM generate_series(1, 3000) id) AS drawn;
        SELECT targeted_fit_table('model', 'SELECT x, copy, hint, flag FROM whole WHERE id <= 1500')""")
    for known, stddev in ("copy, hint", 0.1), ("hint", 0.5**0.5), ("0", 1):
        explained = f"""FROM whole w, LATERAL (SELECT {known}, NULL::float8 AS x, NULL::bool AS flag) r,
                        targeted_fill_explain('model', r) WHERE id > 1500 AND column_name ="""
        found = rows(db, f"SELECT sqrt(avg(stddev ^ 2)), sqrt(avg((value::float8 - w.x) ^ 2)) {explained} 'x'")[0]
        assert found == pytest.approx([stddev, stddev], rel=0.12), known
        stated, right = rows(
            db, f"SELECT avg(probability), avg((value::bool = w.flag)::int)::float8 {explained} 'flag'"
        )[0]
        assert stated == pytest.approx(right, abs=0.04), known


def test_a_lookup_is_exact(db):
    db.execute("""
        CREATE TABLE places AS
        SELECT 'code ' || code AS postcode, 'town ' || abs(hashint4(code)) % 150 AS town,
            abs(hashint4(-code)) % 500 AS rate
        FROM generate_series(1, 600) code, generate_series(1, 4);
        SELECT targeted_fit_table('model', 'places', '{*}')""")
    blank = "json_populate_record(NULL::places, json_build_object('postcode', postcode))"
    for draw in "NULL", 1:
        assert scalar(db, f"SELECT avg((targeted_fill('model', {blank}, {draw}) = p)::int) FROM places p") > 0.98


def test_the_size_does_not_follow_the_rows(db):
    """A forest that does not help is not stored. Diagonal stripes make each column need one, at both sizes."""

    def size(count):
        source = f"""SELECT a, (100 * b)::int AS b, 'v' || floor(5 * (a + b))::int % 5 AS c
                     FROM (SELECT random() AS a, random() AS b FROM generate_series(1, {count})) AS drawn"""
        db.execute("SELECT targeted_fit_table(%s, %s, '{*}')", [f"model{count}", source])
        return scalar(db, f"SELECT sum(length(data)) FROM model{count}")

    assert size(40_000) < 1.5 * size(4000) < 2e6


def test_rows_that_say_nothing_of_each_other_are_not_kept(db):
    source = "SELECT k / 6 shop, k % 6 week, random() a, random() b, random() c FROM generate_series(1, 3000) k"
    db.execute("SELECT setseed(0.1)")
    db.execute(
        f"SELECT targeted_fit_table('model', %s, order_by => 'week', {options(partition_by=['shop'])})", [source]
    )
    assert scalar(db, "SELECT count(*) FROM model WHERE part = 1") == 0
    assert "skipped" in scalar(db, "SELECT targeted_info('model')")["stages"]["entity's rows"]


def test_a_known_entity_informs_its_next_row_and_a_new_one_is_not_misled(db):
    db.execute(f"""
        SELECT setseed(0.4);
        CREATE TABLE visits AS
        SELECT 'p' || person AS person, day, dose, 10 * level + 3 * dose + 0.3 * {NORMAL} AS response, born, blood
        FROM (SELECT person, {NORMAL} AS level, random() AS born, (random() * 3)::int::text AS blood
              FROM generate_series(1, 300) person) AS people,
             LATERAL (SELECT date '2025-01-01' + 30 * visit AS day, {NORMAL} + 0 * level AS dose
                      FROM generate_series(1, 6) visit) AS own;
        ALTER TABLE visits ADD PRIMARY KEY (person, day);
        SELECT targeted_fit_table(
            'model', $$SELECT * FROM visits WHERE day < '2025-06-15' AND person > 'p2'$$, '{{*}}')""")
    query = """SELECT sqrt(avg((f.response - v.response) ^ 2)), avg((f.blood = v.blood)::int),
                      sqrt(avg((SELECT stddev ^ 2 FROM targeted_fill_explain('model', r)
                          WHERE column_name = 'response')))
               FROM visits v, jsonb_populate_record(v, '{{"response": null, "blood": null}}') r,
                   targeted_fill('model', r) f
               WHERE v.day > '2025-06-15' AND v.person {} 'p2'"""
    (known, blood, stated), (new, _, stated_new) = (rows(db, query.format(test))[0] for test in (">", "<"))
    mean = scalar(db, "SELECT sqrt(avg(response ^ 2)) FROM visits WHERE day > '2025-06-15' AND person < 'p2'")
    # The entity's last value would miss by 4.3.
    assert known < 0.7 and blood == 1 and stated == pytest.approx(known, rel=0.35)
    assert new < 1.05 * mean and stated_new == pytest.approx(new, rel=0.25)


def test_a_series_fills_its_gaps_and_is_trusted_less_past_its_end(db):
    db.execute(f"""
        SELECT setseed(0.5);
        CREATE TABLE readings AS
        SELECT device, timestamp '2025-01-01' + step * interval '1h' AS at, step,
               sum({NORMAL}) OVER earlier AS walk, sum(1 + (random() < 0.1)::int * 40) OVER earlier AS meter
        FROM generate_series(1, 8) device, generate_series(1, 400) step
            WINDOW earlier AS (PARTITION BY device ORDER BY step);
        SELECT targeted_fit_table('model',
                                  'SELECT device, at, walk, meter FROM readings WHERE step <= 300 AND step % 10 <> 5',
                                  order_by => 'at', {options(partition_by=["device"])})""")
    blank = """FROM readings v, jsonb_populate_record(v, '{"walk": null, "meter": null}') r"""

    def error_and_stddev(condition):
        return rows(
            db,
            f"""SELECT sqrt(avg((value::float8 - v.walk) ^ 2)), avg(stddev) {blank}, targeted_fill_explain('model', r)
                WHERE column_name = 'walk' AND {condition}""",
        )[0]

    # A straight line misses a random walk by the root of a half, and its last value by the root of the steps.
    assert error_and_stddev("v.step < 300 AND v.step % 10 = 5") == pytest.approx([0.5**0.5] * 2, rel=0.25)
    assert error_and_stddev("v.step < 300 AND v.step % 10 = 2")[0] == pytest.approx(0.5**0.5, rel=0.25)
    for steps in 1, 50:
        assert error_and_stddev(f"v.step = 300 + {steps}")[1] == pytest.approx(steps**0.5, rel=0.4)
    between = """JOIN readings a ON (a.device, a.step) = (f.device, f.step - 1)
                 JOIN readings b ON (b.device, b.step) = (f.device, f.step + 1) WHERE f.step < 300
                     AND f.step % 10 = 5"""
    is_between = "bool_and(f.meter BETWEEN a.meter AND b.meter)"
    assert scalar(db, f"SELECT {is_between} {blank}, targeted_fill('model', r, 1) f {between}")
