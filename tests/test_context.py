"""What else a table knows: order, time, features and weights."""

import numpy as np
import pytest

from helpers import column, complete, noticed, options, refused, rmse, rows
from tools.database import load, scalar
from tools.matrices import Cells, Ratings, grid_cells


def sensors(hours, noise=0.2):
    random, shifts = np.random.default_rng(0), np.arange(10) / 3
    waves = 5 * np.sin(2 * np.pi * (hours[:, None] + shifts) / 24) + 3 * np.sin(hours[:, None] / (20 + 9 * shifts))
    return 15 + waves + random.normal(0, noise, waves.shape)


def test_whole_moments_are_filled_better_than_by_a_straight_line(db):
    hours = np.arange(720)
    table, missing = sensors(hours), np.random.default_rng(1).random(720) < 0.15
    cells = grid_cells(table)
    train, test = cells.take(~missing[cells.rows]), cells.take(missing[cells.rows])
    line = np.column_stack([np.interp(hours, hours[~missing], values[~missing]) for values in table.T])
    values, stddevs = complete(db, train, test)
    assert rmse(values, test.values) < rmse(line[test.rows, test.cols], test.values)
    assert np.mean(np.abs(values - test.values) < 1.645 * stddevs) > 0.8
    assert scalar(db, "SELECT targeted_fit('model', 'train')")["ordered"] == "rows"
    assert column(db, "SELECT targeted_predict('model', row, col) FROM test") == list(values)
    assert rmse(complete(db, train, test, options(ordered=False))[0], test.values) > 3


def test_uncertainty_grows_in_a_long_gap(db):
    random = np.random.default_rng(2)
    cells = grid_cells(random.normal(size=(600, 6)).cumsum(axis=0))
    gap = (cells.rows >= 300) & (cells.rows < 340)
    stddevs = complete(db, cells.take(~gap), cells.take(gap & (cells.cols == 0)))[1]
    assert stddevs[20] > 1.5 * max(stddevs[0], stddevs[-1])


def test_uneven_timestamps(db):
    minutes = np.unique(np.random.default_rng(3).integers(0, 30_000, 1500))
    cells = grid_cells(sensors(minutes / 60))
    load(db, "cells", Cells(minutes[cells.rows], cells.cols, cells.values))
    moment = "timestamp ''2024-01-01'' + {} * interval ''1 min''"
    db.execute(f"SELECT targeted_fit('model', 'SELECT {moment.format('row')}, col, value FROM cells')")
    asked = np.arange(100, 29_000, 997)
    found = [
        scalar(db, f"SELECT targeted_predict('model', timestamp '2024-01-01' + interval '{minute} min', 4)")
        for minute in asked
    ]
    assert rmse(found, sensors(asked / 60, noise=0)[:, 4]) < 0.3


def test_the_latest_value_can_win(db):
    source = "'SELECT * FROM (VALUES (1, 1, 5, 1), (1, 1, 1, 2), (1, 1, 3, NULL), (2, 1, 3, 1)) r (i, j, v, at)'"
    call = f"SELECT value FROM targeted_complete({source}, include_observed => true, {{}})"
    assert scalar(db, call.format(options(time="at", duplicates="latest"))) == 1 and noticed(db, "NULL")
    refused(db, call.format(options(duplicates="latest")), "22023", "time")


def test_moods_that_pass_are_learned_from_time(db):
    random = np.random.default_rng(4)
    cells = Ratings(400, 200).draw(25_000)
    days = random.integers(5, size=len(cells))
    cells.values += random.normal(0, 0.7, (400, 5))[cells.rows, days]
    db.execute("CREATE TABLE dated (row int, col int, value float8, at date)")
    db.execute(
        "INSERT INTO dated SELECT r, c, v, date '2020-01-01' + 30 * d "
        "FROM unnest(%s::int[], %s::int[], %s::float8[], %s::int[]) t (r, c, v, d)",
        [each.tolist() for each in (cells.rows, cells.cols, cells.values, days)],
    )
    error = """SELECT sqrt(avg((c.value - d.value) ^ 2))
               FROM targeted_complete('SELECT * FROM dated WHERE (row + col) % 7 > 0',
               cells => 'SELECT row, col, at FROM dated WHERE (row + col) % 7 = 0', {}) c
               JOIN dated d ON (row_id::int, col_id::int) = (row, col)"""
    assert scalar(db, error.format(options(time="at"))) < 0.95 * scalar(db, error.format(options()))
    latest = options(time="at", split="latest")
    assert len(rows(db, f"SELECT * FROM targeted_evaluate_ranking('dated', {latest})")) == 4


@pytest.fixture
def films(db):
    """Ratings that follow each film's genre and year, with a tenth of the films held out whole."""
    db.execute("""CREATE TABLE films AS SELECT k AS id, 1950 + k * 7 % 70 AS year, ARRAY['genre ' || k % 4] AS genres
                  FROM generate_series(0, 299) k""")
    random, ids = np.random.default_rng(5), np.arange(300)
    table = random.normal(size=(300, 4))[:, ids % 4] + ids * 7 % 70 / 35 + random.normal(0, 0.4, (300, 300))
    cells = grid_cells(table).split(0.8)[0]
    return cells.take(cells.cols % 10 != 3), cells.take(cells.cols % 10 == 3)


def test_features_estimate_and_recommend_new_columns(db, films):
    train, test = films
    assert rmse(complete(db, train, test, options(col_features="films"))[0], test.values) < 0.6
    assert rmse(complete(db, train, test)[0], test.values) > 1
    db.execute(f"SELECT targeted_fit('model', 'train', {options(col_features='films')})")
    db.execute("INSERT INTO films SELECT 900, year, genres FROM films WHERE id = 1; SELECT targeted_refresh('model')")
    assert (
        scalar(
            db,
            "SELECT corr(targeted_predict('model', u, 900), targeted_predict('model', u, 1)) "
            "FROM generate_series(0, 299) u",
        )
        > 0.9
    )
    unrated = "SELECT id FROM films EXCEPT SELECT col FROM train"
    places = column(
        db,
        f"""SELECT place FROM generate_series(0, 299) u, targeted_recommend('model', u, 1000, '{unrated}')
            WHERE col_id = '900' ORDER BY targeted_predict('model', u, 1) DESC""",
    )
    # Of the other new films, 15 are later ones of film 1's genre, which everyone likes more, and 15 are of another.
    assert len(places) == 300 and np.median(places[:50]) == 16 and np.median(places[-50:]) == 31
    assert "900" in column(db, "SELECT col_id FROM targeted_recommend('model', 1, 1000)")


def test_useless_and_untidy_features(db, session, films):
    train, test = films[0].split(0.2, seed=1)
    plain = rmse(complete(db, train, test)[0], test.values)
    db.execute("""CREATE TABLE junk AS SELECT id, hashint4(id) AS a, md5(id::text) AS b, NULL::int AS c,
                  CASE WHEN id = 1 THEN 'Infinity'::float8 ELSE sin(id ^ 2) END AS d FROM films""")
    assert rmse(complete(db, train, test, options(col_features="junk"))[0], test.values) < 1.001 * plain
    assert noticed(db, '"b" is not used') and noticed(db, "NaN or infinite")
    call = "SELECT targeted_complete('train', {})"
    refused(db, call.format(options(col_features="TABLE films UNION ALL TABLE films")), "21000")
    refused(db, call.format(options(col_features="DELETE FROM films RETURNING *")), "25006")
    db.execute("GRANT SELECT ON train TO bob")
    refused(session("bob"), call.format(options(col_features="films")), "42501")


def test_weights(db):
    random = np.random.default_rng(6)
    truth = grid_cells(random.normal(size=(200, 3)) @ random.normal(size=(3, 80)))
    train, test = truth.split(0.6)
    train.values += random.normal(0, np.where((train.rows + train.cols) % 2, 0.2, 2))
    plain = rmse(complete(db, train, test)[0], test.values)

    def weighted(weight, more=""):
        source = f"SELECT *, {weight} AS n FROM train {more}"
        return f"SELECT value FROM targeted_complete('{source}', cells => 'test', {options(weight='n')})"

    assert rmse(column(db, weighted("1 + 99 * ((row + col) % 2)")), test.values) < 0.5 * plain
    assert column(db, weighted("1", "UNION ALL SELECT row, col, 99, 0 FROM test")) == column(db, weighted("1"))
    refused(db, weighted("-1"), "22003", "weight")
