"""Recommendations by the chance that a row chooses a column, from events and from ratings."""

import numpy as np
import pytest

from helpers import column, load_fixture, noticed, options, refused, rows
from tools.database import load, scalar
from tools.matrices import KINDS, Planted, Ratings, purchases


@pytest.fixture(params=["events", "ratings"])
def shop(db, request):
    """The model `shop`. It has more columns than are ever loaded at once."""
    cells = purchases(1000, 600, 30_000)
    if request.param == "ratings":
        cells.values = np.random.default_rng(0).integers(1, 4, len(cells)) + 2.0 * (
            (cells.rows - cells.cols) % KINDS == 0
        )
    load(db, "orders", cells)
    info = scalar(db, "SELECT targeted_fit('shop', 'orders')")
    assert (info["ranking"], info["feedback"]) == ("likely", "values" if request.param == "ratings" else "events")


def test_lists_are_personal_new_and_in_the_order_of_the_score(db, session, shop):
    lists = "generate_series(0, 199) u, targeted_recommend('shop', u)"
    assert scalar(db, f"SELECT avg((col_id::int % {KINDS} = u % {KINDS})::int) FROM {lists}") > 0.85
    assert scalar(db, f"SELECT count(*) FROM {lists} JOIN orders ON col = col_id::int WHERE row = u") == 0
    assert scalar(db, f"SELECT bool_and(value = targeted_predict('shop', u, col_id)) FROM {lists}")
    for row in 3, 500, -1:
        by_score = f"""SELECT col::text FROM orders GROUP BY col
                       ORDER BY targeted_score('shop', {row}, col) DESC NULLS LAST, orders.col LIMIT 10"""
        assert column(session(), f"SELECT col_id FROM targeted_recommend('shop', {row})") == column(db, by_score)
    assert scalar(db, "SELECT count(targeted_score('shop', row, col)) FROM orders WHERE row < 50") == 0


def test_evaluation_beats_the_most_popular(db, shop):
    found = {row[0]: row[1:] for row in rows(db, "SELECT * FROM targeted_evaluate_ranking('orders')")}
    assert list(found) == ["popular", "estimate", "likely"]
    assert all(found["likely"][k] > 1.5 * found["popular"][k] > 0 for k in range(3))


def test_a_new_row_gets_what_the_same_stored_row_does(db, shop):
    stored = column(db, "SELECT col_id FROM targeted_recommend('shop', 7)")
    arrays = "(SELECT array_agg(col) AS cols, array_agg(value) AS ratings FROM orders WHERE row = 7) own"
    assert (
        len(
            set(stored) & set(column(db, f"SELECT col_id FROM {arrays}, targeted_recommend_new('shop', cols, ratings)"))
        )
        >= 8
    )
    nobody = column(db, "SELECT col_id FROM targeted_recommend_new('shop', NULL::int[], NULL)")
    assert nobody == column(db, "SELECT col_id FROM targeted_recommend('shop', -1)") and len(nobody) == 10


def test_because_names_the_rows_own_columns(db, shop):
    best = scalar(db, "SELECT col_id FROM targeted_recommend('shop', 7)")
    places, causes, shares = zip(*rows(db, f"SELECT * FROM targeted_because('shop', 7, {best}, 1000)"), strict=True)
    assert set(causes) <= set(column(db, "SELECT col::text FROM orders WHERE row = 7"))
    assert places[0] == 1 and list(shares) == sorted(shares, reverse=True) and sum(shares) == pytest.approx(1)
    assert int(causes[0]) % KINDS == int(best) % KINDS
    assert rows(db, "SELECT * FROM targeted_because('shop', -1, 1)") == []


def test_an_order_lines_table_with_repeats(db):
    load(db, "cells", purchases(600, 200, 15_000))
    db.execute("CREATE TABLE lines AS SELECT row AS buyer, col AS product FROM cells, generate_series(0, row % 3)")
    assert scalar(db, "SELECT targeted_fit('shop', 'lines')")["feedback"] == "events"
    assert not noticed(db, "duplicate")
    assert scalar(db, f"SELECT avg((id::int % {KINDS} = 0)::int) FROM targeted_similar('shop', 'col', 0)") >= 0.9
    assert scalar(db, "SELECT bool_and(targeted_predict('shop', 1, k) BETWEEN 0 AND 1) FROM generate_series(-1, 200) k")
    assert column(
        db, "SELECT col_id::int % 5 FROM targeted_recommend_new('shop', ARRAY[2, 7, 12, 17, 22, 27], NULL, 1)"
    ) == [2]
    db.execute("ALTER TABLE lines ADD note text; INSERT INTO lines VALUES (9999, 1)")
    assert scalar(db, "SELECT targeted_refresh('shop')")["warm"]
    refused(db, "SELECT targeted_evaluate('SELECT buyer, product FROM lines')", "22023", "targeted_evaluate_ranking")


def test_cells_that_are_missing_at_random_are_ranked_by_estimate(db):
    load(db, "cells", Planted(0.3, (300, 200), rank=4, count=0, noise=0.3).cells)
    db.execute(f"SELECT targeted_fit('likely', 'cells'), targeted_fit('plain', 'cells', {options(ranking='estimate')})")
    lists = "SELECT col_id FROM generate_series(0, 20) u, targeted_recommend('{}', u)"
    assert column(db, lists.format("likely")) == column(db, lists.format("plain"))
    best = scalar(db, "SELECT col_id FROM targeted_recommend('plain', 1)")
    assert (
        scalar(
            db, f"SELECT count(*) FROM targeted_because('plain', 1, {best}) JOIN cells ON (row, col) = (1, col_id::int)"
        )
        == 3
    )


def test_a_new_row_follows_the_models_duplicates(db, ratings):
    query = "SELECT col_id, value FROM targeted_recommend_new('taste', '{}', '{}')"
    db.execute(f"SELECT targeted_fit('taste', 'ratings', {options(duplicates='max')})")
    assert rows(db, query.format("{1, 1}", "{1, 5}")) == rows(db, query.format("{1}", "{5}"))
    db.execute(f"SELECT targeted_refit('taste', {options(duplicates='error')})")
    refused(db, query.format("{1, 1}", "{1, 5}"), "21000", "column 1")


def test_a_model_from_the_first_release_keeps_its_order_until_asked(db, server):
    load_fixture(db, server, "format_1")
    load(db, "orders", purchases(1000, 300, 30_000))
    db.execute("TRUNCATE ratings; INSERT INTO ratings SELECT 'viewer ' || row, col, 1 + (row + col) % 5 FROM orders")
    for call in "refresh('taste')", "refresh('taste', false)", "refit('taste', rank => 3)":
        assert scalar(db, f"SELECT targeted_{call}")["ranking"] == "estimate"
    assert scalar(db, f"SELECT targeted_refit('taste', {options(ranking='likely')})")["ranking"] == "likely"


@pytest.mark.parametrize("ranking", ["likely", "estimate"])
def test_because_never_cites_a_column_that_the_row_disliked(db, ranking):
    load(db, "stars", Ratings(500, 200).draw(20_000))
    db.execute("""INSERT INTO stars SELECT row, col, 1 + row % 5
                  FROM generate_series(600, 799) row, generate_series(row % 4, 199, 4) col""")
    db.execute(f"SELECT targeted_fit('taste', 'stars', {options(ranking=ranking)})")
    db.execute("SELECT targeted_update('taste', ARRAY(SELECT generate_series(0, 49)))")
    cited = """SELECT min(stars.value), count(*) FROM generate_series(0, 99) u, targeted_recommend('taste', u, 3) r,
               targeted_because('taste', u, r.col_id) why, stars WHERE (row, col) = (u, why.col_id::int)"""
    least, count = rows(db, cited)[0]
    assert least >= 4 and count > 400
