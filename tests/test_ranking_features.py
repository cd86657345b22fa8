"""Features and weights in recommendations."""

import numpy as np
import pytest

from helpers import column, options, rows
from tools.database import load, scalar
from tools.matrices import KINDS, purchases

DESCRIBED = options(row_features="buyers", col_features="products")
NEW_PRODUCTS, NEW_BUYERS = "generate_series(300, 309)", "generate_series(1000, 1009)"


@pytest.fixture(params=["events", "ratings"])
def shop(db, request):
    """The model `shop`, with ten products and ten buyers that have only features. One feature of each is noise."""
    cells = purchases(1000, 300, 20_000)
    if request.param == "ratings":
        cells.values = np.random.default_rng(0).integers(1, 6, len(cells)).astype(float)
    load(db, "orders", cells)
    for table, last in ("buyers", 1009), ("products", 309):
        db.execute(f"""CREATE TABLE {table} AS SELECT id, 'kind ' || id % {KINDS} AS kind, hashint4(id) AS noise
                       FROM generate_series(0, {last}) id""")
    db.execute(f"SELECT targeted_fit('shop', 'orders', {DESCRIBED})")
    return request.param


def share_of_own_kind(db, lists):
    return scalar(db, f"SELECT avg((col_id::int % {KINDS} = id % {KINDS})::int) FROM {lists}")


def test_a_new_item_is_listed_for_the_right_people(db, shop):
    lists = f"generate_series(0, 299) id, targeted_recommend('shop', id, 2, 'SELECT {NEW_PRODUCTS}')"
    assert share_of_own_kind(db, lists) > 0.97
    # A kind has 60 older products, of which a new one should come before some and after others.
    among_all = "generate_series(0, 299) id, targeted_recommend('shop', id, 50) WHERE col_id::int >= 300"
    assert share_of_own_kind(db, among_all) > 0.95
    assert scalar(db, f"SELECT count(DISTINCT id) FROM {among_all}") > 150
    causes = column(db, f"SELECT col_id::int % {KINDS} FROM targeted_because('shop', 10, 300)")
    assert set(causes) == {0}


def test_a_new_item_has_similar_items_and_a_segment(db, shop):
    same = f"targeted_segment('shop', 'col', id) = targeted_segment('shop', 'col', id % {KINDS})"
    assert scalar(db, f"SELECT bool_and({same}) FROM {NEW_PRODUCTS} id")
    if shop == "ratings":
        # Rated products are alike by who likes them, so give each buyer a taste for each kind.
        db.execute(f"""TRUNCATE orders;
                       INSERT INTO orders
                       SELECT r, c, 3 + hashint4(r * {KINDS} + c % {KINDS}) % 2 + hashint4(r * 999 + c) % 2
                       FROM generate_series(0, 999) r, generate_series(0, 299) c WHERE hashint4(c * 1000 + r) % 8 = 0;
                       SELECT targeted_refresh('shop', false)""")
    similar = f"(SELECT p AS id, s.id AS col_id FROM {NEW_PRODUCTS} p, targeted_similar('shop', 'col', p) s) similar_to"
    assert share_of_own_kind(db, similar) > 0.95


def test_a_new_user_gets_their_groups_favourites(db, shop):
    assert share_of_own_kind(db, f"{NEW_BUYERS} id, targeted_recommend('shop', id)") > 0.9
    favourite = scalar(db, f"SELECT col FROM orders WHERE row % {KINDS} = 0 GROUP BY 1 ORDER BY count(*) DESC LIMIT 1")
    assert str(favourite) in column(db, "SELECT col_id FROM targeted_recommend('shop', 1000, 3)")


def test_an_estimate_is_the_score_and_survives_an_update(db, shop):
    cells = "FROM unnest(ARRAY[3, 1003]) r, generate_series(295, 309) c ORDER BY r, c"
    before = column(db, f"SELECT targeted_score('shop', r, c) {cells}")
    if shop == "events":
        assert rows(db, f"SELECT targeted_predict('shop', r, c) {cells}")[5:15] == [(score,) for score in before[5:15]]
    segment = scalar(db, "SELECT targeted_segment('shop', 'row', 1003)")
    db.execute("SELECT targeted_update('shop', ARRAY[3, 1003])")
    # A score for ratings includes the chance of liking, from factors that the update fits again.
    after = column(db, f"SELECT targeted_score('shop', r, c) {cells}")
    assert after == pytest.approx(before, rel=0 if shop == "events" else 0.05)
    assert segment is not None and scalar(db, "SELECT targeted_segment('shop', 'row', 1003)") == segment
    assert scalar(db, "SELECT targeted_info('shop')")["ranking_settings"]["col_features"] is not None


def ndcg(db, source, **chosen):
    return scalar(
        db, f"SELECT ndcg FROM targeted_evaluate_ranking('{source}', {options(**chosen)}) WHERE method = 'likely'"
    )


def test_a_first_order_does_not_spoil_a_new_users_list(db, shop):
    # Each orders the least popular product of another kind.
    db.execute(f"""INSERT INTO orders SELECT id, (SELECT col FROM orders WHERE col % {KINDS} = (id + 1) % {KINDS}
                                                  GROUP BY 1 ORDER BY count(*), 1 LIMIT 1), 1 FROM {NEW_BUYERS} id""")
    db.execute(f"SELECT targeted_update('shop', ARRAY(SELECT {NEW_BUYERS}))")
    assert share_of_own_kind(db, f"{NEW_BUYERS} id, targeted_recommend('shop', id)") > 0.5


@pytest.mark.parametrize("is_rated", [False, True], ids=["events", "ratings"])
def test_features_help_short_rows_and_useless_ones_do_no_harm(db, is_rated):
    load(db, "orders", purchases(3000, 1000, 9000))
    if is_rated:
        db.execute("UPDATE orders SET value = 1 + abs(hashint4(col) % 3) + abs(hashint4(row * 1000 + col) % 3)")
    plain = ndcg(db, "orders")
    # Ids that had only features would change which cells are hidden.
    kinds = f"SELECT DISTINCT row, (row % {KINDS})::text FROM orders"
    assert ndcg(db, "orders", row_features=kinds) > 1.3 * plain
    noise = "SELECT DISTINCT {0}, hashint4({0}), (hashint4({0} + 1) % 9)::text FROM orders"
    assert ndcg(db, "orders", row_features=noise.format("row"), col_features=noise.format("col")) > 0.98 * plain


def test_light_events_count_for_little(db):
    load(db, "orders", purchases(1000, 300, 20_000))
    load(db, "glances", purchases(1000, 300, 40_000, seed=1))
    db.execute("""CREATE TABLE visits AS SELECT row, col, 50 AS worth FROM orders
                  UNION ALL SELECT row, (col + 1) % 300, 1 FROM glances""")
    lists = "generate_series(0, 299) id, targeted_recommend('{}', id)"
    db.execute("SELECT targeted_fit('plain', 'SELECT row, col FROM visits')")
    db.execute(f"SELECT targeted_fit('weighed', 'visits', {options(weight='worth')})")
    assert share_of_own_kind(db, lists.format("plain")) < 0.4 < 0.8 < share_of_own_kind(db, lists.format("weighed"))
    db.execute(f"SELECT targeted_fit('equal', 'SELECT row, col, 7 AS worth FROM visits', {options(weight='worth')})")
    assert rows(db, f"SELECT col_id FROM {lists.format('equal')}") == rows(
        db, f"SELECT col_id FROM {lists.format('plain')}"
    )
