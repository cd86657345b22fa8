"""Lists for what comes next: trend, repeats, and an evaluation that tells the truth about them."""

import numpy as np
import pytest

from helpers import column, noticed, options, refused, rows
from tools.database import load, scalar
from tools.matrices import orders

TIMED = options(time="value")


@pytest.fixture
def lines(db):
    """The table `lines(customer, product, at)`, of a shop whose products come and go and are bought again."""
    load(db, "cells", orders(600, 200, 25_000))
    db.execute("""CREATE TABLE lines AS
                  SELECT row AS customer, col AS product, timestamp '2025-01-01' + value * interval '1 day' AS at
                  FROM cells""")


def evaluation(db, source, **chosen):
    found = rows(db, f"SELECT method, ndcg FROM targeted_evaluate_ranking(%s, {options(**chosen)})", source)
    return dict(found)


def true_ndcg(db, repeats):
    """Of a model of the first four fifths of `lines`, worked out in SQL."""
    db.execute(f"""
        CREATE TABLE past AS SELECT * FROM lines ORDER BY at LIMIT 20000;
        SELECT targeted_fit('shop', 'past', {options(repeats=repeats)});
        CREATE TABLE hits AS SELECT DISTINCT customer, product FROM lines
        WHERE at > (SELECT max(at) FROM past) AND customer IN (SELECT customer FROM past)
          AND ({repeats} OR (customer, product) NOT IN (SELECT customer, product FROM past))""")
    gain = """SELECT coalesce(sum(1 / log(2, place + 1)), 0) FROM targeted_recommend('shop', c)
              JOIN hits ON (customer, product) = (c, col_id::int)"""
    ideal = "SELECT sum(1 / log(2, place + 1)) FROM generate_series(1, least(n, 10)) place"
    wanted = "SELECT customer AS c, count(*) AS n FROM hits GROUP BY 1"
    return scalar(db, f"SELECT avg(({gain}) / ({ideal}))::float8 FROM ({wanted}) w")


@pytest.mark.parametrize("repeats", [False, True])
def test_the_evaluation_is_true_and_the_lists_beat_the_naive_ones(db, lines, repeats):
    said = evaluation(db, "lines", split="latest", repeats=repeats)
    naive = ["popular", "recent best sellers", *["buy again"] * repeats]
    assert list(said) == [*naive, "estimate", "likely"]
    assert said["likely"] == pytest.approx(true_ndcg(db, repeats), rel=0.03)
    assert said["likely"] > 1.1 * max(said[method] for method in naive)
    assert said["recent best sellers"] > 1.5 * said["popular"]
    assert noticed(db, "repeat earlier ones") != repeats
    assert not noticed(db, "flatter") and not noticed(db, "scored higher")


def test_a_naive_list_that_wins_is_named(db):
    # Each half of the customers stays with its own products, until all turn to those that the others bought most.
    db.execute("""CREATE TABLE turn AS
                  SELECT c, c % 2 * 100 + (abs(hashint4(c * 9 + k)) % 1000 / 100.0) ^ 2 AS p, k AS day
                  FROM generate_series(1, 600) c, generate_series(1, 8) k
                  UNION ALL SELECT c, (c + 1) % 2 * 100 + k, 9
                  FROM generate_series(1, 600) c, generate_series(0, 1) k""")
    said = evaluation(db, "SELECT c, floor(p) AS p, day FROM turn", time="day", split="latest")
    best = max(said, key=said.get)
    assert said[best] > said["likely"] and noticed(db, f'"{best}" scored higher')


def test_a_split_by_time_needs_rows_on_both_sides(db, lines):
    for time in "1", "customer":
        source = f"SELECT customer, product, {time} AS t FROM lines"
        call = f"SELECT targeted_evaluate_ranking('{source}', {options(time='t', split='latest')})"
        refused(db, call, "22023", "before and after")


def test_a_random_split_of_timed_events_is_said_to_flatter(db, lines):
    assert evaluation(db, "SELECT customer, product FROM lines") and not noticed(db, "flatter")
    assert evaluation(db, "lines") and noticed(db, "flatter")


def test_a_repurchase_is_no_discovery(db):
    db.execute("""CREATE TABLE kits AS
                  SELECT c, c % 40 * 5 + part AS p, 1 AS day FROM generate_series(1, 1000) c, generate_series(0, 4) part
                  UNION ALL SELECT c, c % 40 * 5 + c % 3, 2 FROM generate_series(1, 900) c""")
    assert evaluation(db, "kits", time="day", split="latest")["likely"] == 0
    assert noticed(db, "100% of the hidden cells repeat")


def test_a_changed_rating_leaves_its_first_value_in_the_past(db):
    db.execute("""CREATE TABLE stars AS SELECT r, c, 1 + (r + c) % 2 AS stars, 1 AS day
                  FROM generate_series(1, 40) r, generate_series(1, 20) c;
                  INSERT INTO stars SELECT r, c, stars + 2, 2 FROM stars WHERE r <= 10""")
    found = dict(rows(db, f"SELECT method, mae FROM targeted_evaluate('stars', {options(time='day', split='latest')})"))
    assert found["mean"] == pytest.approx(2)


@pytest.mark.parametrize("value", ["", ", 1 + (c + k) % 5 AS stars"], ids=["events", "ratings"])
@pytest.mark.parametrize("stray", [0, 40_000], ids=["tidy", "a mistyped year"])
def test_what_is_dead_goes_for_every_row(db, value, stray):
    db.execute(f"""
        SELECT setseed(0.1);
        CREATE TABLE sales AS
        SELECT c, (random() * 19)::int AS p, (random() * 59)::int + {stray} * (c = 1)::int AS day{value}
        FROM generate_series(1, 1000) c, generate_series(1, 6) k
        UNION ALL SELECT c, 20 + (random() * 19)::int, 330 + (random() * 29)::int{value}
        FROM generate_series(2, 300) c, generate_series(1, 4) k""")
    info = scalar(db, f"SELECT targeted_fit('shop', 'sales', {options(time='day')})")
    assert info["ranking_settings"]["trend"]["strength"] > 0 and 1 < info["ranking_settings"]["trend"]["half_life"] < 60
    for who in "generate_series(2, 100)", "generate_series(901, 1000)", "generate_series(-1, -1)":
        assert scalar(db, f"SELECT avg((col_id::int < 20)::int) FROM {who} c, targeted_recommend('shop', c)") < 0.02


# Day 300 is two months before the end: too late for the habit's own age to hide the product.
@pytest.mark.parametrize("last_day, share", [(300, 0), (360, 1)], ids=["withdrawn", "still on sale"])
def test_a_habit_ends_when_its_product_does(db, lines, last_day, share):
    db.execute(f"""INSERT INTO lines SELECT customer, 999, timestamp '2025-01-01' + day * interval '1 day'
                   FROM generate_series(0, 599) customer, generate_series(0, {last_day}, 15) day""")
    db.execute(f"SELECT targeted_fit('shop', 'lines', {options(repeats=True)})")
    listed = "SELECT count(*) FROM generate_series(0, 599) c, targeted_recommend('shop', c) WHERE col_id = '999'"
    assert scalar(db, listed) / 600 == pytest.approx(share, abs=0.05)


def test_a_refresh_moves_the_present(db):
    load(db, "cells", orders(600, 200, 25_000))
    db.execute(f"SELECT targeted_fit('shop', 'cells', {TIMED})")
    db.execute("INSERT INTO cells SELECT c, 999, 380 FROM generate_series(1, 300) c")
    assert scalar(db, "SELECT targeted_refresh('shop')")["warm"]
    assert scalar(db, "SELECT col_id FROM targeted_recommend('shop', -1, 1)") == "999"


def test_own_columns_go_by_how_often_and_how_lately(db, lines):
    db.execute("""INSERT INTO lines SELECT 9000, product, timestamp '2025-01-01' + day * interval '1 day'
                  FROM (VALUES (1, 300, 330), (2, 0, 30), (3, 330, 330)) own (product, first, last),
                       generate_series(first, last, 3) day""")
    info = scalar(db, f"SELECT targeted_fit('shop', 'lines', {options(repeats=True)})")
    assert info["ranking_settings"]["repeats"]["weight"] > 0
    scores = "SELECT targeted_score('shop', 9000, p) FROM generate_series(1, 3) p"
    often, long_ago, once = column(db, scores)
    assert often > max(long_ago, once) and scalar(db, "SELECT col_id FROM targeted_recommend('shop', 9000)") == "1"
    assert scalar(db, "SELECT col_id FROM targeted_because('shop', 9000, 1)") == "1"
    assert scalar(db, "SELECT targeted_predict('shop', 9000, 1)") == often

    db.execute("SELECT targeted_update('shop', ARRAY[9000])")
    assert column(db, scores) == pytest.approx([often, long_ago, once])
    db.execute("INSERT INTO lines SELECT 9000, 3, '2026-01-02' FROM generate_series(1, 30)")
    db.execute("SELECT targeted_update('shop', ARRAY[9000])")
    assert scalar(db, "SELECT col_id FROM targeted_recommend('shop', 9000)") == "3"
    assert scalar(db, "SELECT col_id FROM targeted_recommend_new('shop', ARRAY[1, 2], ARRAY[1, 40])") == "2"


def test_repeats_that_come_counted_count(db, lines):
    counted = (
        "SELECT customer, product, count(*) FROM lines GROUP BY 1, 2 UNION ALL VALUES (9000, 1, 10), (9000, 2, 50)"
    )
    refused(db, f"SELECT targeted_fit('shop', '{counted}', {options(repeats=True)})", "22023", "feedback")
    db.execute(f"SELECT targeted_fit('shop', '{counted}', {options(repeats=True, feedback='events')})")
    assert column(db, "SELECT col_id FROM targeted_recommend('shop', 9000, 2)") == ["2", "1"]
    # One line that slipped in twice does not turn the counts into quantities.
    slipped = f"SELECT *, 1 + hashint8(count) % 2 AS day FROM ({counted} UNION ALL VALUES (9000, 1, 1)) c"
    db.execute(f"SELECT targeted_fit('slipped', '{slipped}', {options(repeats=True, feedback='events', time='day')})")
    assert column(db, "SELECT col_id FROM targeted_recommend('slipped', 9000, 2)") == ["2", "1"]
    assert evaluation(db, counted, repeats=True, feedback="events") and noticed(db, "no repeat can be hidden")


def test_where_nobody_buys_twice_repeats_fill_no_lists(db, lines):
    once = "SELECT customer, product, min(at) FROM lines GROUP BY 1, 2"
    said = [evaluation(db, once, split="latest", repeats=repeats)["likely"] for repeats in (False, True)]
    assert said[1] > 0.9 * said[0]


def test_two_ids_and_a_time_are_events_through_every_change(db, lines):
    info = scalar(db, "SELECT targeted_fit('shop', 'lines')")
    assert (info["feedback"], info["time"], info["options"]) == ("events", "at", {})
    db.execute(f"SELECT targeted_fit('named', 'lines', {options(time='at')})")
    lists = "SELECT col_id, value FROM generate_series(-1, 20) c, targeted_recommend('{}', c)"
    assert rows(db, lists.format("shop")) == rows(db, lists.format("named"))
    db.execute("ALTER TABLE lines ADD shipped date")
    for call in "refresh('shop', false)", "refit('shop', rank => 5)":
        assert scalar(db, f"SELECT targeted_{call}")["time"] == "at"
        assert rows(db, lists.format("shop")) == rows(db, lists.format("named"))
    refused(db, "SELECT targeted_fit('other', 'lines')", "42702", "option time")


def test_the_order_of_the_lines_changes_nothing(db, lines):
    lists = []
    for order in "at", "random()":
        source = f"SELECT customer, product, at::date, 1 + customer % 3 AS w FROM lines ORDER BY {order}"
        db.execute(f"SELECT targeted_fit('pg_temp.shop', '{source}', {options(repeats=True, weight='w')})")
        lists.append(rows(db, "SELECT r.* FROM generate_series(-1, 20) c, targeted_recommend('shop', c) r"))
        db.execute("DROP TABLE shop")
    assert lists[0] == lists[1]


@pytest.mark.parametrize("value, is_noticed", [("1 + (random() * 11)::int", True), ("random()", False)])
def test_quantities_with_repeats_get_a_notice(db, lines, value, is_noticed):
    db.execute(f"SELECT targeted_fit('shop', 'SELECT customer, product, {value} FROM lines')")
    assert noticed(db, "quantities of repeated orders") == is_noticed


@pytest.mark.parametrize("time", ["1", "NULL::int", "customer", "(product - 100) * 1e306", "product * 1e-320"])
def test_times_that_tell_nothing_do_no_harm(db, lines, time):
    source = f"SELECT customer, product, ({time})::float8 AS t FROM lines"
    db.execute(f"SELECT targeted_fit('shop', %s, {options(time='t', repeats=True)})", [source])
    chances = np.array(column(db, "SELECT value FROM generate_series(-1, 20) c, targeted_recommend('shop', c)"))
    assert len(chances) == 220 and ((chances > 0) & (chances <= 1)).all()


def lists_by_time(db, time):
    """The pairs of customer and product that a model recommends."""
    source = "SELECT customer, product" + (f", ({time})::float8 AS t" if time else "") + " FROM lines"
    chosen = options(repeats=True, time="t") if time else options(repeats=True)
    db.execute("DROP TABLE IF EXISTS shop")
    db.execute(f"SELECT targeted_fit('shop', %s, {chosen})", [source])
    return set(rows(db, "SELECT c, col_id FROM generate_series(-1, 20) c, targeted_recommend('shop', c)"))


@pytest.mark.parametrize(
    "time, like",
    [("1", None), ("NULL::int", None), ("product * 1e100", "product"), ("product * 1e-100", "product")],
)
def test_equal_times_count_as_none_and_their_unit_does_not_matter(db, lines, time, like):
    assert len(lists_by_time(db, time) & lists_by_time(db, like)) > 0.95 * 220


def test_an_unknown_time_is_the_same_at_a_fit_and_at_an_update(db, lines):
    db.execute("UPDATE lines SET at = NULL WHERE customer = 5 AND product % 2 = 0 OR customer = 6")
    db.execute(f"SELECT targeted_fit('shop', 'lines', {options(repeats=True)})")
    scores = "SELECT targeted_score('shop', c, p) FROM generate_series(5, 6) c, generate_series(0, 199) p"
    before = column(db, scores)
    db.execute("SELECT targeted_update('shop', ARRAY[5, 6])")
    assert column(db, scores) == pytest.approx(before)


def test_a_time_that_is_not_taken_for_one_is_pointed_out(db, lines):
    def fit(third, arguments=""):
        return f"SELECT targeted_fit('pg_temp.shop', 'SELECT customer, product, {third} FROM lines'{arguments})"

    ids = ", row_column => 'customer', col_column => 'product'"
    refused(db, fit("at::text"), "22P02", "cast it to date")
    refused(db, fit("at", ", value_column => 'at'"), "42804", "option time")
    refused(db, fit("at, 1 AS shop, 2 AS till", f"{ids}, {options(time='at')}"), "42702", '"feedback": "events"')
    for call, words in [
        (fit("at"), None),
        (fit("extract(epoch FROM at)::bigint"), "could be Unix times"),
        (fit("1000 * extract(epoch FROM at)::bigint"), "could be Unix times"),
        (fit("at, 1 AS shop", f"{ids}, {options(feedback='events')}"), 'column "at" is not used'),
    ]:
        db.notices.clear()
        db.execute(f"{call}; DROP TABLE shop")
        assert noticed(db, words) if words else not db.notices
