"""`targeted_refresh`: atomic, warm and stable."""

import numpy as np
import psycopg
import pytest

from helpers import column, fingerprint, in_background, is_waiting_for_lock, refused, rows, wait_until
from tools.database import fetch_cells, load, scalar
from tools.matrices import Cells, Planted, Ratings, purchases

CHANGE = "UPDATE ratings SET value = 6 - value WHERE col % 2 = 0"
REFRESH = "SELECT targeted_refresh('taste')"
TAGS = "SELECT block, axis, id, loading > 0 FROM targeted_members('taste') WHERE abs(loading) > 0.5"


def test_warm_is_as_accurate_as_cold_and_takes_in_new_lines(db):
    train, test = Ratings(1500, 600).draw(120_000).split(0.1)
    load(db, "test", test)
    load(db, "ratings", train.take((train.rows >= 45) & (train.cols >= 12)))
    db.execute("SELECT targeted_fit('taste', 'ratings', blocks => 2)")
    tags = set(rows(db, TAGS))
    load(db, "ratings", train)
    errors = []
    for warm in True, False:
        info = scalar(db, "SELECT targeted_refresh('taste', %s)", warm)
        assert (info["warm"], info["n_observed"]) == (warm, len(train))
        found = fetch_cells(
            db, "SELECT row AS row_id, col AS col_id, targeted_predict('taste', row, col) AS value FROM test"
        )
        errors.append(((found.values - test.values) ** 2).mean() ** 0.5)
        now = set(rows(db, TAGS))
        assert len(tags & now) > (0.85 if warm else 0.5) * len(tags)
        assert not any((*tag[:3], not tag[3]) in now for tag in tags)
        assert any(axis == "row" and int(name) < 45 for _, axis, name, _ in now)
    assert errors[0] < 1.005 * errors[1]


@pytest.mark.parametrize("warm", [True, False])
def test_planted_blocks_keep_their_numbers_and_gain_members(db, warm):
    case = Planted(0.5, (300, 300), rank=6, count=3, block_shape=(40, 40), noise=0.05)
    load(db, "ratings", case.cells)
    db.execute("CREATE VIEW early AS SELECT * FROM ratings WHERE row >= 20; SELECT targeted_fit('taste', 'early')")
    tags = set(rows(db, TAGS.replace("0.5", "0.7")))
    db.execute("CREATE OR REPLACE VIEW early AS TABLE ratings")
    assert scalar(db, "SELECT targeted_refresh('taste', %s)", warm)["warm"] == warm
    assert len(tags & set(rows(db, TAGS))) > 0.9 * len(tags)
    assert rows(db, "SELECT block, n_rows, n_cols FROM targeted_blocks('taste')") == [(k, 40, 40) for k in (1, 2, 3)]


def test_starts_from_scratch_when_the_data_is_no_longer_the_same(db, model):
    db.execute(CHANGE)
    assert not scalar(db, REFRESH)["warm"]


def test_readers_see_the_old_model_until_commit(db, session, model):
    reader, before = session(), fingerprint(db)
    reader.execute("SET lock_timeout = '2s'")
    with db.transaction():
        db.execute(f"{CHANGE}; {REFRESH}")
        after = fingerprint(db)
        assert fingerprint(reader) == before != after
    assert fingerprint(reader) == after


def test_two_refreshes_take_turns(db, session, model):
    second, observer = session(), session()
    db.execute(f"BEGIN; DELETE FROM ratings WHERE row = 0; {REFRESH}")
    with in_background(second, REFRESH) as waiting:
        wait_until(lambda: is_waiting_for_lock(observer, second))
        db.execute("COMMIT")
        assert waiting.result().fetchone()[0]["n_observed"] == scalar(db, "SELECT count(*) FROM ratings")
    assert fingerprint(db) == fingerprint(second)


@pytest.mark.parametrize(
    "damage, sqlstate",
    [
        ("TRUNCATE ratings", "22000"),
        ("DROP TABLE ratings", "42P01"),
        ("UPDATE ratings SET value = 'Infinity' WHERE row = 7", "22003"),
        ("ALTER TABLE ratings DROP value", "42703"),
        ("ALTER TABLE ratings ALTER row TYPE text", "42804"),
    ],
)
def test_a_bad_source_leaves_the_model_whole(db, session, model, damage, sqlstate):
    before = fingerprint(db)
    db.execute(damage)
    refused(db, REFRESH, sqlstate)
    assert fingerprint(session()) == before


@pytest.mark.parametrize("blow", ["pg_cancel_backend", "pg_terminate_backend"])
def test_an_interrupt_halfway_through_writing_leaves_the_model_whole(db, session, model, blow):
    before, victim = fingerprint(db), session()
    db.execute(f"""{CHANGE};
        CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NEW; END';
        CREATE TRIGGER stall BEFORE INSERT ON taste FOR EACH ROW WHEN (NEW.slot = 200) EXECUTE FUNCTION stall();
        SELECT pg_advisory_lock(1)""")
    with in_background(victim, REFRESH) as refresh:
        wait_until(lambda: is_waiting_for_lock(db, victim))
        db.execute(f"SELECT {blow}({victim.info.backend_pid})")
        assert isinstance(refresh.exception(), psycopg.OperationalError)
    assert fingerprint(session()) == before


def test_the_source_may_widen_and_gain_columns(db, model):
    db.execute("ALTER TABLE ratings ALTER row TYPE bigint, ADD note text; INSERT INTO ratings VALUES (1e12, 1, 5)")
    db.execute(REFRESH)
    assert scalar(db, "SELECT basis FROM targeted_explain('taste', 1e12, 1)") in ("background", "block")


@pytest.mark.parametrize("source", ["ratings", "SELECT * FROM ratings"])
def test_finds_its_source_under_any_search_path(db, ratings, source):
    db.execute(f"""CREATE SCHEMA shop; ALTER TABLE ratings SET SCHEMA shop; SET search_path = shop, public;
        SELECT targeted_fit('taste', '{source}');
        SET search_path = public; CREATE TABLE ratings AS SELECT 1, 2 AS b, 3 AS c;
        CREATE TEMP TABLE ratings AS TABLE ratings""")
    assert scalar(db, "SELECT targeted_refresh('shop.taste')")["n_observed"] == 9000
    assert column(db, "SHOW search_path") == ["public"]


def error_of(db, model, cells):
    load(db, "test", cells)
    return scalar(db, f"SELECT sqrt(avg((targeted_predict('{model}', row, col) - value) ^ 2)) FROM test")


@pytest.mark.parametrize("step", [20, 4])
def test_refreshes_take_up_a_new_pattern(db, step):
    random = np.random.default_rng(0)
    truth = 0.6 * random.normal(size=(600, 2)) @ random.normal(size=(2, 170))
    truth[:, 150:] = np.outer(random.normal(size=600), random.choice([-1, 1], 20))
    seen = random.random(truth.shape) < 0.3
    train, test = Cells(*seen.nonzero(), truth[seen] + random.normal(0, 0.6, seen.sum())).split(0.2)
    load(db, "ratings", train.take(train.cols < 150))
    db.execute("SELECT targeted_fit('taste', 'ratings')")
    for end in range(150 + step, 171, step):
        load(db, "ratings", train.take(train.cols < end))
        db.execute(REFRESH)
    db.execute("SELECT targeted_fit('fresh', 'ratings')")
    for cells in test, test.take(test.cols >= 150):
        assert error_of(db, "taste", cells) < 1.03 * error_of(db, "fresh", cells)


def test_a_moving_window_turns_cold(db):
    cells = Ratings(300, 120).draw(12_000)
    day = np.random.default_rng(1).permutation(len(cells)) % 40
    load(db, "ratings", cells.take(day < 20))
    db.execute("SELECT targeted_fit('taste', 'ratings')")
    warm = []
    for first in range(1, 7):
        load(db, "ratings", cells.take((day >= first) & (day < first + 20)))
        warm.append(scalar(db, REFRESH)["warm"])
    assert warm[0] and not all(warm)


@pytest.mark.parametrize("warm", [True, False])
def test_factors_stay_aligned(db, warm):
    load(db, "ratings", Planted(0.3, (400, 150), rank=4, count=0, noise=0.3).cells)
    db.execute("SELECT targeted_fit('taste', 'ratings'); INSERT INTO ratings VALUES (-1, 1, 1)")
    vectors = "SELECT factors[:4] FROM targeted_factors('taste') WHERE axis = 'col' AND block IS NULL"
    before = np.ravel(column(db, vectors))
    db.execute("SELECT targeted_refresh('taste', %s)", [warm])
    assert np.linalg.norm(np.ravel(column(db, vectors)) - before) < 0.1 * np.linalg.norm(before)


def test_a_vanished_blocks_number_is_never_used_again(db):
    numbers = []
    for seed, count in enumerate([1, 0, 1]):
        load(db, "ratings", Planted(0.5, (300, 300), rank=6, count=count, block_shape=(40, 40), seed=seed).cells)
        info = scalar(
            db, "SELECT targeted_refresh('taste', false)" if seed else "SELECT targeted_fit('taste', 'ratings')"
        )
        numbers.append([block["block"] for block in info["blocks"]])
    assert numbers == [[1], [], [2]]


def test_refit_changes_the_arguments_and_keeps_views_and_grants(db, session, model):
    db.execute("CREATE VIEW one AS SELECT targeted_predict('taste', 1, 1); GRANT SELECT ON taste, one TO bob")
    before = scalar(db, "TABLE one")
    refused(db, "SELECT targeted_refit('taste', rank => 0)", "22023")
    refused(session("bob"), "SELECT targeted_refit('taste')", "42501")
    info = scalar(db, """SELECT targeted_refit('taste', rank => 2, options => '{"seed": 1}')""")
    assert (info["rank"], info["options"], info["requested"]["blocks"]) == (2, {"seed": 1}, None)
    assert scalar(session("bob"), "TABLE one") != before and scalar(db, REFRESH)["rank"] == 2


@pytest.mark.parametrize("kind", ["ratings", "events"])
def test_links_that_are_kept_after_a_small_change_serve_as_new_ones_would(db, kind):
    cells = purchases(9000, 600, 310_000)
    if kind == "ratings":
        liking = np.random.default_rng(1).normal(size=(9000, 60))[cells.rows, cells.cols % 60]
        cells.values = (3 + liking + np.random.default_rng(2).normal(0, 0.5, len(cells))).round().clip(1, 5)
    # One column comes and two go, so that the others get new numbers.
    train, test = cells.split(0.05)
    load(db, "test", test.take(test.cols > 1))
    load(db, "ratings", train.take(train.cols != 5).split(0.005, seed=1)[0])
    assert scalar(db, "SELECT targeted_fit('taste', 'ratings')")["ranking"] == "likely"
    load(db, "ratings", train.take(train.cols > 1))
    measures = """SELECT (SELECT count(*) FROM generate_series(0, 8999) r, targeted_recommend('taste', r), test
                          WHERE (row, col) = (r, col_id::int)),
                         (SELECT avg((targeted_predict('taste', row, col) - value) ^ 2) FROM test),
                         (SELECT avg(targeted_score('taste', r, 5)) FROM generate_series(0, 8999, 5) r)"""
    after_the_new_one = "SELECT col_id FROM targeted_recommend_new('taste', ARRAY[5], ARRAY[5.0])"
    lists, found = [], []
    for warm in True, False:
        info = scalar(db, "SELECT targeted_refresh('taste', %s)", warm)
        assert info["warm"] == info["kept_links"] == warm and (kind == "events" or "neighbours" in info["corrections"])
        lists.append(set(column(db, after_the_new_one)))
        found.append(rows(db, measures)[0])
    assert found[0][:2] == pytest.approx(found[1][:2], rel=0.03)
    # The new column's scores follow the settings too, which the cold refresh chooses again.
    assert found[0][2] == pytest.approx(found[1][2], rel=0.15)
    assert len(lists[0] & lists[1]) >= 7


def test_links_are_kept_for_seven_refreshes_and_lose_nothing_by_then(db):
    train, test = purchases(9000, 600, 310_000).split(0.05)
    load(db, "test", test)
    hits = """SELECT count(*) FROM generate_series(0, 8999) r, targeted_recommend('taste', r), test
              WHERE (row, col) = (r, col_id::int)"""
    order, kept, found = np.random.default_rng(0).permutation(len(train)), [], []
    for night in range(9):
        load(db, "ratings", train.take(order[: len(train) - 1300 * (8 - night)]))
        kept.append(scalar(db, REFRESH if night else "SELECT targeted_fit('taste', 'ratings')")["kept_links"])
        found.append(scalar(db, hits))
    assert kept == [False, *7 * [True], False]
    assert found[7] == pytest.approx(found[8], rel=0.03)
