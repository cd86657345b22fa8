"""The arguments and results of the one-shot functions."""

import pytest

from helpers import column, noticed, options, refused, rows
from tools.database import scalar

ALL = "SELECT * FROM targeted_complete({}) ORDER BY 1, 2"


def test_returns_the_missing_cells_or_all(db, ratings):
    area = len(set(ratings.rows)) * len(set(ratings.cols))
    summary = "SELECT count(*), bool_or(observed), min(value) >= 1, max(value) <= 5, min(stddev) > 0"
    assert rows(db, f"{summary} FROM targeted_complete('ratings')") == [(area - 9000, False, True, True, True)]
    same = """SELECT count(*), count(*) FILTER (WHERE observed AND c.value = r.value AND stddev = 0)
              FROM targeted_complete('ratings', include_observed => true) c
              LEFT JOIN ratings r ON (row, col) = (row_id::int, col_id::int)"""
    assert rows(db, same) == [(area, 9000)]


def test_cells_gives_one_result_for_each_pair(db, ratings):
    row, col, value = ratings.rows[0], ratings.cols[0], ratings.values[0]
    wanted = f"VALUES (''{row}'', {col}), (''{row}'', {col}), (''nobody'', {col}), (''9999'', 9999), (NULL, 1)"
    found = rows(db, f"SELECT row_id, value, stddev, observed FROM targeted_complete('ratings', cells => '{wanted}')")
    assert found[:2] == [(str(row), value, 0, True)] * 2 and found[4] == (None, None, None, False)
    assert found[2][0] == "nobody" and 1 < found[2][1] < 5 and 0 < found[2][2] < found[3][2]
    assert found[2][1] == pytest.approx(ratings.values[ratings.cols == col].mean(), abs=0.1)
    assert found[3][1] == pytest.approx(ratings.values.mean(), abs=0.15)


@pytest.mark.parametrize("row_id", ["row - 20", "row::bigint << 33", "row::text", "lpad(row::text, 300, ''0'')"])
def test_many_wanted_cells_keep_their_order_and_match_the_whole_result(db, ratings, row_id):
    source = f"'SELECT {row_id}, col, value FROM ratings'"
    db.execute(f"CREATE TABLE whole AS SELECT * FROM targeted_complete({source}, include_observed => true)")
    # Enough of them to fill several batches, by count or by bytes.
    db.execute("""CREATE TABLE wanted AS SELECT row_id, col_id::int, row_number() OVER () AS ordinality
                  FROM (SELECT * FROM whole, generate_series(1, 5) k ORDER BY md5(row_id || col_id || k)) AS mixed""")
    assert scalar(db, "SELECT count(*) FROM wanted") > 70_000
    call = f"targeted_complete({source}, cells => 'SELECT row_id, col_id FROM wanted ORDER BY ordinality')"
    expected = """SELECT whole.*, ordinality FROM wanted w
                  JOIN whole ON (w.row_id, w.col_id::text) = (whole.row_id, whole.col_id)"""
    assert rows(db, f"SELECT * FROM {call} WITH ORDINALITY") == rows(db, f"{expected} ORDER BY ordinality")


def test_neither_row_order_nor_threads_change_a_result(db, ratings):
    db.execute("SET targeted_mc.threads = 1")
    expected = rows(db, ALL.format("'ratings', blocks => 2"))
    db.execute("SET targeted_mc.threads = 5")
    assert rows(db, ALL.format("'SELECT * FROM ratings ORDER BY random()', blocks => 2")) == expected
    assert rows(db, ALL.format(f"'ratings', blocks => 2, {options(seed=7)}")) != expected


@pytest.mark.parametrize(
    "source",
    [
        '\'SELECT value AS "VALUE", 0 AS extra, col AS "Col", row FROM ratings\'',
        "'SELECT col AS col_id, value, row AS row_id FROM ratings;'",
        "'SELECT row AS a, col AS b, value AS c FROM ratings -- a comment'",
        "'SELECT value AS a, row AS \"B b\", col AS c, 1 AS d FROM ratings', 'B b', 'C', 'a'",
        "'SELECT value AS stars, row AS a, col AS b FROM ratings', value_column => 'stars'",
        "'TABLE ratings'",
        "' PUBLIC.\"ratings\" '",
    ],
)
def test_ways_to_give_a_source(db, ratings, source):
    assert rows(db, ALL.format(source)) == rows(db, ALL.format("'ratings'"))


def test_clip(db, ratings):
    extremes = "SELECT min(value), max(value) FROM targeted_complete('ratings', {})"
    assert rows(db, extremes.format(options(clip=[3, 3.5]))) == [(3, 3.5)]
    assert rows(db, extremes.format(options(clip=False)))[0][1] > 5
    counts = "SELECT row, col, greatest(0, value - 3.5 + sin(row * col) / 9) FROM ratings"
    assert scalar(db, f"SELECT min(value) FROM targeted_complete('{counts}')") == 0


def test_discover_and_blocks_agree(db, ratings):
    listed = """SELECT block, array_agg(id) FILTER (WHERE axis = 'row'), array_agg(id) FILTER (WHERE axis = 'col')
                FROM svp_discover('ratings', blocks => 2) GROUP BY block ORDER BY block"""
    assert rows(db, listed) == rows(db, "SELECT block, row_ids, col_ids FROM svp_blocks('ratings', blocks => 2)")
    assert set(column(db, "SELECT DISTINCT block FROM targeted_complete('ratings', blocks => 2)")) == {None, 1, 2}


@pytest.mark.parametrize("method", ["targeted", "lmafit"])
def test_says_when_it_stops_early(db, ratings, method):
    db.execute(f"SELECT count(*) FROM targeted_complete('ratings', {options(method=method, max_iterations=1)})")
    assert noticed(db, "stopped before converging")


def test_bad_input_gets_a_sqlstate_and_a_hint(db, ratings):
    for arguments, sqlstate, *words in [
        ("'nowhere'", "42P01", "nowhere"),
        ("'SELECT * FROM nowhere'", "42P01", "nowhere"),
        ("'my table'", "42601"),
        ("''", "42601"),
        ("NULL", "22004", "source"),
        ("'ratings', 'row', 'coll'", "42703", 'Did you mean "col"?', "value"),
        ("'ratings', 'row', 'row'", "42702"),
        ("'SELECT 1 AS a, 2 AS b, 3 AS c, 4 AS d'", "42702", "a, b, c, d"),
        ("'SELECT 1, 2, current_date AS day', value_column => 'day'", "42804", "date"),
        ("'SELECT ''{}''::json, 2, 3'", "42883", "json"),
        ("'SELECT 1, 2, ''five'''", "22P02", "five", "row 1, column 2"),
        ("'ratings', cells => 'SELECT 1'", "42703", "cells"),
        ("'ratings', rank => 0", "22023", "rank"),
        ("'ratings', rank => 200", "22023", f"at most {len(set(ratings.cols))}"),
        ("'ratings', blocks => -1", "22023", "blocks"),
        (f"'ratings', {options(metod='paper')}", "22023", 'Did you mean "method"?'),
        (f"'ratings', {options(effort='fsat')}", "22023", 'Did you mean "fast"?'),
        (f"'ratings', {options(vectors=0)}", "22023", "the nearest is 1"),
        (f"'ratings', blocks => 1, {options(method='lmafit')}", "22023"),
        ("'ratings', options => '[]'", "22023"),
        ("'ratings', options => '{\"delta\": 1e999}'", "22023"),
    ]:
        refused(db, f"SELECT * FROM targeted_complete({arguments})", sqlstate, *words)
    for holdout in "0", "1", "'NaN'":
        refused(db, f"SELECT * FROM targeted_evaluate('ratings', holdout => {holdout})", "22023", "holdout")
    refused(db, "SELECT * FROM targeted_evaluate('SELECT 1, 1, 1')", "22023", "1 observed cell")


def test_every_function_has_a_comment(db):
    ours = "SELECT obj_description(oid, 'pg_proc') FROM pg_proc WHERE probin LIKE '%targeted_mc'"
    assert len(column(db, ours)) >= 16 and all(column(db, ours))


def test_cells_whose_ids_are_swapped_are_pointed_out(db):
    source = "SELECT 'r' || r, 'c' || c, r * c FROM generate_series(1, 9) r, generate_series(1, 9) c"
    for cells, is_noticed in ("VALUES ('r1', 'new'), ('new', 'new')", False), ("VALUES ('c1', 'r1')", True):
        db.execute("SELECT * FROM targeted_complete(%s, cells => %s)", [source, cells])
        assert bool(noticed(db, "none of the ids in cells")) == is_noticed
