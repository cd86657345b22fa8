"""Numbered draws, for multiple imputation."""

import numpy as np
import pandas as pd
import pytest

from helpers import column, rows
from tools.database import scalar
from tools.inference import least_squares, pooled
from tools.tables import load_frame
from wide_tables import NORMAL

CLAIMS = f"""
    SELECT setseed(0.6);
    CREATE TABLE claims AS
    SELECT id, age, 'make ' || model / 6 AS make, 'model ' || model AS model, (random() < 0.06) AS rare,
           CASE WHEN random() < 0.3 + 0.1 * sign(age) THEN round(exp(5 + {NORMAL})::numeric, 2)
               ELSE 0 END::float8 AS paid,
           age + 0.3 * {NORMAL} AS tenure
    FROM (SELECT id, {NORMAL} AS age, floor(30 * random() ^ 2)::int AS model FROM generate_series(1, 2000) id) AS drawn;
    ALTER TABLE claims ADD PRIMARY KEY (id); SELECT targeted_fit_table('model', 'claims', '{{*}}')"""


def test_a_draw_is_the_same_each_time_and_differs_by_number_and_by_record(db, session, people):
    query = "SELECT f::text FROM people p, targeted_fill('body', p, {}) f WHERE p.height IS NULL ORDER BY p.id"
    first = column(db, query.format(1))
    assert first == column(session(), query.format(1))
    assert sum(a == b for a, b in zip(first, column(db, query.format(-2)), strict=True)) < len(first) / 4
    alike = "SELECT id, NULL::float8 AS height FROM generate_series(1, 300) id"
    spread = scalar(db, f"SELECT stddev((to_jsonb(targeted_fill('body', r, 1)) ->> 'height')::float8) FROM ({alike}) r")
    assert spread == pytest.approx(9, rel=0.25)


@pytest.mark.parametrize("known", [[], ["make"], ["age", "model"]], ids=str)
def test_draws_look_like_the_table(db, known):
    db.execute(CLAIMS)
    given = ", ".join(f"'{name}', c.{name}" for name in ["id", *known])
    db.execute(f"""CREATE TABLE drawn AS SELECT f.* FROM claims c,
                   targeted_fill('model', json_populate_record(NULL::claims, json_build_object({given})), c.id) f""")
    summary = """SELECT avg((paid = 0)::int), avg(rare::int), corr(age, tenure), corr(sign(age), sign(paid)),
                        stddev(age), avg(ln(nullif(paid, 0))) / 5 FROM {}"""
    found, true = (np.array(rows(db, summary.format(name))[0], float) for name in ("drawn", "claims"))
    assert (np.abs(found - true) < [0.05, 0.02, 0.02, 0.11, 0.07, 0.05]).all(), (found, true)
    assert scalar(db, "SELECT bool_and(paid = round(paid::numeric, 2)::float8) FROM drawn")
    assert rows(db, "SELECT make, model FROM drawn EXCEPT SELECT make, model FROM claims") == []
    counts = "SELECT model, count(*) AS n FROM {} GROUP BY 1"
    both = f"({counts.format('drawn')}) a FULL JOIN ({counts.format('claims')}) b USING (model)"
    assert scalar(db, f"SELECT max(abs(coalesce(a.n, 0) - b.n)) / 2000.0 FROM {both}") < 0.035


def test_a_count_stays_zero_where_the_table_always_has_it_so(db):
    db.execute(f"""SELECT setseed(0.8); CREATE TABLE work AS
        SELECT id, age, works::int AS works, (works::int * exp(7 + 0.6 * {NORMAL}))::int AS hours
        FROM (SELECT id, age, age + {NORMAL} > 0 AS works
              FROM (SELECT id, {NORMAL} AS age FROM generate_series(1, 700) id) a) b;
        SELECT targeted_fit_table('model', 'work')""")
    drawn = """work w, targeted_fill('model', jsonb_populate_record(w, '{"works": null, "hours": null}'), w.id) f"""
    assert scalar(db, f"SELECT avg(((f.hours > 0) <> (f.works = 1))::int) FROM {drawn}") < 0.02


def test_each_draw_has_an_error_of_its_own_as_large_as_the_models(db):
    """Noise averages out over 400 records, and the error of a line that was fitted to 60 rows does not."""
    db.execute(f"""SELECT setseed(0.7); SELECT targeted_fit_table('model', 'SELECT x, x + {NORMAL} AS y,
                   random() < 0.5 AS flag FROM (SELECT {NORMAL} AS x FROM generate_series(1, 60)) AS drawn');
                   CREATE TABLE blanks AS SELECT id, 1.0 AS x, NULL::float8 AS y, NULL::bool AS flag
                   FROM generate_series(1, 400) id""")
    means = """SELECT avg(f.y) AS y, avg(f.flag::int) AS share
               FROM generate_series(1, 40) draw, blanks b, targeted_fill('model', b, draw) f GROUP BY draw"""
    of_mean, of_share = rows(db, f"SELECT stddev(y), stddev(share)::float8 FROM ({means}) AS means")[0]
    standard_error = (2 / 60) ** 0.5
    assert 0.7 < of_mean / standard_error < 2.2 and 0.7 < of_share / (0.5 * standard_error) < 2.2


def test_draws_undo_the_bias_of_single_fills(db):
    single, drawn = [], []
    for seed in range(40):
        random = np.random.default_rng(seed)
        cause = random.normal(size=300)
        frame = pd.DataFrame({"outcome": 0.5 * cause + random.normal(size=300), "cause": cause})
        load_frame(db, frame.assign(cause=frame.cause.mask(random.random(300) < 1 / (1 + np.exp(-frame.outcome)))))
        db.execute("DROP TABLE IF EXISTS model; SELECT targeted_fit_table('model', 'wide')")

        def regress(draw):
            filled = np.array(rows(db, f"SELECT f.outcome, f.cause FROM wide w, targeted_fill('model', w, {draw}) f"))
            return least_squares(filled[:, 0], filled[:, 1:])

        single.append(regress("NULL"))
        drawn.append(pooled([regress(draw) for draw in range(8)]))
    assert np.mean([fit.estimates for fit in single]) > 0.65
    assert np.mean([fit.estimates for fit in drawn]) == pytest.approx(0.5, abs=0.05)
    assert np.mean([fit.covers(0.5) for fit in single]) < 0.3 and np.mean([fit.covers(0.5) for fit in drawn]) > 0.8
