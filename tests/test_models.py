"""Fitting a stored model, and what it answers."""

import numpy as np
import psycopg
import pytest

from helpers import column, noticed, options, refused, rows
from tools.database import connect, load, peak_private_bytes, scalar
from tools.matrices import Planted, Ratings
from tools.server import running


@pytest.mark.parametrize("method", ["targeted", "paper"])
def test_same_as_the_one_shot_calls(db, ratings, method):
    arguments = f"'ratings', blocks => 2, {options(method=method)}"
    db.execute(f"SELECT targeted_fit('taste', {arguments})")
    differences = f"""SELECT count(*), count(*) FILTER (
            WHERE (c.value, c.value, c.stddev, c.block)
            IS DISTINCT FROM (targeted_predict('taste', row_id, col_id), e.value, e.stddev, e.block))
        FROM targeted_complete({arguments}) c, targeted_explain('taste', row_id, col_id) e"""
    [(count, different)] = rows(db, differences)
    assert count > 20_000 and different == 0
    assert rows(db, "SELECT * FROM targeted_members('taste')") == rows(db, f"SELECT * FROM svp_discover({arguments})")
    assert rows(db, "SELECT * FROM targeted_blocks('taste')") == rows(db, f"SELECT * FROM svp_blocks({arguments})")


def test_info(db, ratings):
    info = scalar(
        db, "SELECT targeted_fit('\"My taste\"', 'ratings', rank => 9, blocks => 1, options => '{\"seed\": 3}')"
    )
    assert info == scalar(db, "SELECT targeted_info('\"My taste\"')")
    expected = {
        "format": 3,
        "source": "public.ratings",
        "options": {"seed": 3},
        "n_observed": 9000,
        "rank": 9,
        "converged": True,
    }
    assert info | expected == info and len(info["blocks"]) == 1 and 0.7 < info["validation_rmse"] < 1
    assert scalar(db, "SELECT now() - %s::timestamptz BETWEEN '0' AND '1 min'", info["fitted_at"])


def test_bad_model_names(db, model):
    refused(db, "SELECT targeted_fit('taste', 'ratings')", "42P07", "targeted_refresh")
    refused(db, "SELECT targeted_fit('a; DROP TABLE ratings', 'ratings')", "42602")
    refused(db, "SELECT targeted_fit('nowhere.model', 'ratings')", "3F000")


def test_unknown_ids_fall_back_with_wider_intervals(db, ratings, model):
    found = [
        rows(db, f"SELECT * FROM targeted_explain('taste', {ids})")[0] for ids in ("1, 1", "1, -1", "-1, 1", "-1, -1")
    ]
    assert [each[3] for each in found[1:]] == ["row only", "col only", "mean"]
    assert all(1 <= each[0] <= 5 for each in found)
    assert found[3][0] == pytest.approx(ratings.values.mean(), abs=0.15)
    for ids, pair in (ratings.rows, "k, -1"), (ratings.cols, "-1, k"):
        well_known = np.flatnonzero(np.bincount(ids) >= 50).tolist()
        estimates = column(db, f"SELECT targeted_predict('taste', {pair}) FROM unnest(%s::int[]) k", well_known)
        assert len(well_known) > 20
        assert estimates == pytest.approx([ratings.values[ids == k].mean() for k in well_known], abs=0.1)
    assert found[0][1] < found[1][1] and found[0][1] < found[2][1]
    assert rows(db, "SELECT targeted_predict('taste', NULL, 1), targeted_predict('taste', 1, NULL::int)") == [
        (None, None)
    ]


def test_factors_multiply_to_the_estimate(db, ratings):
    db.execute(f"SELECT targeted_fit('taste', 'ratings', blocks => 0, {options(clip=False, effort='fast')})")
    row, col = rows(db, "SELECT bias, factors FROM targeted_factors('taste') WHERE id = '5'")
    assert row[0] + col[0] + np.dot(row[1], col[1]) == pytest.approx(
        scalar(db, "SELECT targeted_predict('taste', 5, 5)")
    )


def test_factors_feed_pgvector(db, model, installed):
    if not installed.has_extension("vector"):
        pytest.skip("this server has no pgvector")
    # Some builds of pgvector need instructions that the processor lacks, and crash a server on their own.
    with running(installed, "probe") as probe, connect(probe.dsn()) as alone:
        try:
            alone.execute("CREATE EXTENSION vector")
        except psycopg.OperationalError:
            pytest.skip("this build of pgvector does not run on this processor")
    db.execute("""CREATE EXTENSION vector; CREATE TABLE items AS
        SELECT id, factors, factors::vector AS embedding
        FROM targeted_factors('taste') WHERE axis = 'col' AND block IS NULL""")
    ids, factors = zip(*rows(db, "SELECT id, factors FROM items"), strict=True)
    nearest = column(
        db, "SELECT id FROM items ORDER BY embedding <-> (SELECT embedding FROM items WHERE id = '0') LIMIT 5"
    )
    assert nearest == [ids[k] for k in np.argsort(np.linalg.norm(np.subtract(factors, factors[0]), axis=1))[:5]]


def test_recommends_the_best_unobserved_columns(db, ratings):
    db.execute(f"SELECT targeted_fit('free', 'ratings', {options(clip=False, ranking='estimate')})")
    db.execute(f"SELECT targeted_fit('capped', 'ratings', {options(clip=[1, 2], ranking='estimate')})")
    by_hand = """SELECT col::text FROM ratings GROUP BY col HAVING count(*) >= 5 AND NOT bool_or(row = 42)
                 ORDER BY targeted_predict('free', 42, col) DESC LIMIT 10"""
    assert rows(db, "SELECT place, col_id, value FROM targeted_recommend('capped', 42)") == [
        (place, col, 2) for place, col in enumerate(column(db, by_hand), 1)
    ]
    repeats = """SELECT count(*) FROM generate_series(0, 299) u, targeted_recommend('free', u, 1000)
                 WHERE EXISTS (SELECT FROM ratings WHERE row = u AND col = col_id::int)"""
    assert scalar(db, repeats) == 0
    listed = scalar(db, "SELECT count(*) FROM generate_series(0, 299) u, targeted_recommend('free', u, 1000)")
    assert listed + len(ratings) == 300 * len(set(ratings.cols))


def test_recommendation_edges(db, ratings):
    db.execute("""INSERT INTO ratings SELECT DISTINCT 1000, col, 3 FROM ratings;
                  INSERT INTO ratings VALUES (1000, 777, 5); SELECT targeted_fit('taste', 'ratings')""")
    assert rows(db, "SELECT * FROM targeted_recommend('taste', 1000)") == []
    assert (
        rows(db, "SELECT * FROM targeted_recommend('taste', NULL)")
        == rows(db, "SELECT * FROM targeted_recommend('taste', 1, 0)")
        == []
    )
    assert (
        scalar(
            db, "SELECT count(*) FROM generate_series(0, 299) u, targeted_recommend('taste', u, 1) WHERE col_id = '777'"
        )
        == 0
    )
    two = column(db, "SELECT col_id FROM targeted_recommend('taste', 42, 5)")[-2:]
    candidates = f"VALUES ({two[1]}), ({two[0]}), ({two[0]}), (-5), (NULL)"
    assert (
        column(
            db,
            f"SELECT col_id FROM targeted_recommend('taste', 42, 10, '{candidates}')",
        )
        == two
    )
    popular = column(db, "SELECT col::text FROM ratings GROUP BY col ORDER BY count(*) DESC LIMIT 15")
    for_a_stranger = set(column(db, "SELECT col_id FROM targeted_recommend('taste', 'stranger', 5)"))
    assert len(for_a_stranger) == 5 and for_a_stranger <= set(popular)
    refused(db, "SELECT targeted_recommend('taste', 1, -1)", "22023")


def test_a_new_row_is_folded_into_its_block(db):
    case = Planted(0.5, (300, 300), rank=5, block_shape=(50, 50))
    member, outsider = case.blocks[0][0][0], np.setdiff1d(range(300), case.blocks[0][0])[0]
    load(db, "cells", case.cells.take(~np.isin(case.cells.rows, [member, outsider])))
    db.execute("SELECT targeted_fit('model', 'cells')")
    for row, blocks in (member, {None, 1}), (outsider, {None}):
        known = case.cells.take(case.cells.rows == row)
        found = rows(
            db,
            "SELECT col_id::int, value, block FROM targeted_recommend_new('model', %s, %s, 300)",
            known.cols.tolist(),
            known.values.tolist(),
        )
        cols, values, tags = zip(*found, strict=True)
        assert sorted(cols) == list(np.setdiff1d(range(300), known.cols)) and set(tags) == blocks
        assert values == pytest.approx(case.truth[row, list(cols)], abs=1e-3)


def test_new_row_arguments(db, model):
    query = "SELECT col_id FROM targeted_recommend_new('taste', {})"
    expected = column(db, query.format("ARRAY[1, 2], ARRAY[5, 1]"))
    assert column(db, query.format("'{1, 2, 9999, NULL}', '{5, 1, 3, 3}'")) == expected and noticed(
        db, "ignored 1 column"
    )
    assert column(db, query.format("%s, %s"), ["1", "2"], [5.0, 1.0]) == expected
    assert column(db, query.format("'{}', '{}'")) == column(db, "SELECT col_id FROM targeted_recommend('taste', -1)")
    refused(db, query.format("ARRAY[1, 2], ARRAY[5]"), "2202E")
    refused(db, query.format("ARRAY[1], '{Infinity}'"), "22003", "column 1")


def test_similar(db):
    case = Planted(0.6, (100, 80), rank=4, count=0, noise=0.05)
    case.cells.values[case.cells.cols == 1] = case.truth[case.seen[:, 1], 0]
    load(db, "cells", case.cells)
    db.execute("SELECT targeted_fit('model', 'cells')")
    places, ids, similarities = zip(*rows(db, "SELECT * FROM targeted_similar('model', 'col', 0, 3)"), strict=True)
    assert places == (1, 2, 3) and ids[0] == "1" and 1 >= similarities[0] > 0.98 and similarities[1] >= similarities[2]
    assert rows(db, "SELECT * FROM targeted_similar('model', 'row', -1)") == [] and noticed(db, "has no row")
    refused(db, "SELECT targeted_similar('model', 'film', 0)", "22023", "'col'")


def test_a_large_model_is_read_a_line_at_a_time_and_in_bounded_memory(db, session):
    load(db, "ratings", Ratings(20_000, 500).draw(200_000))
    db.execute("SELECT targeted_fit('taste', 'ratings', rank => 2, blocks => 0)")
    sample = "SELECT targeted_explain('taste', u, 3) FROM generate_series(-1, 40) u"
    fresh = session()
    by_index = rows(fresh, sample)
    everyone = "SELECT count(*) FROM generate_series(0, {}) u, LATERAL targeted_recommend('taste', u % 20000)"
    assert scalar(fresh, everyone.format(1999)) == 20_000
    before = peak_private_bytes(fresh)
    assert scalar(fresh, everyone.format(39_999)) == 400_000
    assert peak_private_bytes(fresh) - before < 8 << 20
    assert rows(fresh, sample) == by_index

    tight = session()
    tight.execute("SET targeted_mc.max_memory = '1MB'")
    assert rows(tight, sample) == by_index
    refused(tight, "SELECT targeted_members('taste')", "53400")
    db.execute("DELETE FROM taste WHERE row_id = 5")
    refused(session(), "SELECT targeted_predict('taste', 5, 3)", "XX001")
