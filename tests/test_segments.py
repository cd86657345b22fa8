"""Segments: a tag for every row and column, with traits to name them by."""

import numpy as np
import pytest

from accuracy.cases import films
from helpers import column, load_fixture, noticed, options, refused, rows
from tools.database import load, scalar
from tools.matrices import KINDS, Ratings, grid_cells, purchases


def tastes(count, seed=0):
    """Row k has taste k % count, beside a level of its own."""
    random = np.random.default_rng(seed)
    table = random.normal(size=(count, 100))[np.arange(500) % count]
    return grid_cells(table + random.normal(size=(500, 1)) + random.normal(size=table.shape)).split(0.55, seed)[0]


def tags(db, call):
    return dict(rows(db, f"SELECT id::int, segment FROM {call}"))


def purity(found, count):
    """The share of ids whose segment is the usual one for their remainder."""
    table = np.zeros((count, max(found.values()) + 1))
    np.add.at(table, ([id % count for id in found], list(found.values())), 1)
    return min(table.max(axis=0).sum(), table.max(axis=1).sum()) / len(found)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_number_is_estimated(db, count):
    load(db, "cells", tastes(count))
    found = tags(db, "svp_segments('cells')")
    assert len(found) == 500 and set(found.values()) == set(range(1, count + 1)) and purity(found, count) > 0.98
    assert noticed(db, "only one") == (count == 1)


def test_a_taste_that_is_cut_out_as_a_block_stays_one_segment(db):
    load(db, "cells", tastes(7, seed=1))
    db.execute("SELECT targeted_fit('taste', 'cells')")
    assert scalar(db, "SELECT count(*) FROM targeted_blocks('taste') WHERE weight = 1") > 0
    assert purity(tags(db, "targeted_segments('taste')"), 7) > 0.99


def test_a_stored_model_agrees_and_orders_its_members(db):
    load(db, "cells", tastes(3))
    db.execute("INSERT INTO cells VALUES (900, 1, 0.3), (901, 1, NULL); SELECT targeted_fit('model', 'cells')")
    members = rows(db, "SELECT * FROM targeted_segments('model')")
    assert members == rows(db, "SELECT * FROM svp_segments('cells')")
    sizes = [sum(member[0] == segment for member in members) for segment in (1, 2, 3)]
    assert sizes == sorted(sizes, reverse=True)
    assert [member[3] for member in members] == [place + 1 for size in sizes for place in range(size)]
    scores = {member[1]: member[2] for member in members}
    assert scores["901"] < 0.4 and scores["900"] < 0.8 and np.median(list(scores.values())) > 0.95
    assert scalar(
        db, "SELECT bool_and(targeted_segment('model', 'row', id::int) = segment) FROM targeted_segments('model')"
    )
    assert scalar(db, "SELECT targeted_segment('model', 'row', -1)") is None
    assert scalar(db, "SELECT count(*) FROM targeted_segments('model', 'col')") == 100


def test_traits_are_the_plain_means_and_need_evidence(db):
    load(db, "cells", tastes(3))
    db.execute("INSERT INTO cells VALUES (0, 777, 6), (1, 777, -6); SELECT targeted_fit('model', 'cells')")
    traits = rows(db, "SELECT * FROM targeted_segment_traits('model', n => 4)")
    assert [(each[0], each[2]) for each in traits] == [
        (segment, place) for segment in (1, 2, 3) for place in (1, 2, 3, 4)
    ]
    for segment, _, _, col, *figures in traits:
        inside = f"targeted_segment('model', 'row', row) = {segment}"
        means = f"""avg(value) FILTER (WHERE {inside}), avg(value) FILTER (WHERE NOT {inside}),
                    count(*) FILTER (WHERE {inside})"""
        assert figures == pytest.approx(rows(db, f"SELECT {means} FROM cells WHERE col = {col}")[0])
        assert col != "777" and abs(figures[0] - figures[1]) > 1.5


@pytest.mark.parametrize("warm", [True, False])
def test_tags_survive_a_refresh(db, warm):
    old, new = Ratings(600, 200).draw(40_000).split(0.05)
    load(db, "cells", old)
    db.execute(f"SELECT targeted_fit('model', 'cells', {options(row_segments=5, col_segments=4)})")
    before = [tags(db, f"targeted_segments('model', '{axis}')") for axis in ("row", "col")]
    load(db, "cells", new, append=True)
    db.execute(
        f"INSERT INTO cells SELECT 999, col, value FROM cells WHERE row = 3; SELECT targeted_refresh('model', {warm})"
    )
    for axis, old_tags in zip(("row", "col"), before, strict=True):
        now = tags(db, f"targeted_segments('model', '{axis}')")
        known = column(db, f"SELECT {axis} FROM cells WHERE row < 999 GROUP BY 1 HAVING count(*) >= 50")
        assert np.mean([now[id] == old_tags[id] for id in known]) >= 0.9
    assert scalar(db, "SELECT targeted_segment('model', 'row', 999) = targeted_segment('model', 'row', 3)")


def test_rows_that_always_agree_bend_nothing(db):
    cells = tastes(2)
    cells.values = np.sign(np.round(cells.values / 2))
    load(db, "cells", cells)
    plain = purity(tags(db, "svp_segments('cells', segments => 2)"), 2)
    db.execute("INSERT INTO cells SELECT row, col, 1 FROM generate_series(1000, 1099) row, generate_series(0, 99) col")
    assert purity(tags(db, "svp_segments('cells', segments => 2) WHERE id::int < 1000"), 2) >= plain - 0.01 > 0.9


def test_events_have_segments(db):
    load(db, "cells", purchases(800, 200, 25_000))
    for axis in "row", "col":
        assert (
            purity(
                tags(db, f"svp_segments('SELECT row, col FROM cells', segments => {KINDS}, axis => '{axis}')"), KINDS
            )
            > 0.9
        )


def test_edges(db, server):
    load_fixture(db, server, "format_1")
    refused(db, "SELECT targeted_segments('taste')", "55000", "targeted_refresh")
    refused(db, "SELECT svp_segments('ratings', segments => 0)", "22023")
    refused(db, "SELECT svp_segments('ratings', axis => 'film')", "22023")
    assert tags(db, "svp_segments('SELECT 7, 1, 3', segments => 4)") == {7: 1} and noticed(db, "room for 1 segment")
    assert tags(db, "svp_segments('SELECT 7, 1, 3 WHERE false')") == {}


def shoppers(value, own=0.15, other=0.01, seed=0):
    """Row k mostly has the columns of kind k % 4. `value` gets a generator and the shape."""
    random = np.random.default_rng(seed)
    is_own = np.arange(1000)[:, None] % 4 == np.arange(200) % 4
    has = random.random(is_own.shape) < np.where(is_own, own, other) * random.lognormal(0, 0.3, (1000, 1))
    return grid_cells(value(random, has.shape)).take(has.ravel())


def spending(random, shape):
    return random.lognormal(3, 0.5, shape) * random.lognormal(0, 0.5, (shape[0], 1))


def stars(random, shape):
    return random.integers(1, 6, shape).astype(float)


@pytest.mark.parametrize("value, own, other", [(spending, 0.25, 0.01), (stars, 0.25, 0.01), (spending, 0.8, 0.2)])
def test_rows_that_differ_only_in_which_cells_they_have(db, value, own, other):
    load(db, "cells", shoppers(value, own, other))
    db.execute("SELECT targeted_fit('model', 'cells')")
    for axis in "row", "col":
        found = tags(db, f"targeted_segments('model', '{axis}')")
        assert len(set(found.values())) == 4 and purity(found, 4) > 0.97
    db.execute("INSERT INTO cells SELECT row + 5000, col, value FROM cells WHERE row < 100")
    db.execute("SELECT targeted_update('model', ARRAY(SELECT generate_series(5000, 5099)))")
    same = "targeted_segment('model', 'row', k) = targeted_segment('model', 'row', k + 5000)"
    assert scalar(db, f"SELECT avg(({same})::int) FROM generate_series(0, 99) k") > 0.97


def test_cells_that_are_missing_at_random_make_no_segments(db):
    load(db, "cells", shoppers(stars, 0.08, 0.08))
    assert set(tags(db, "svp_segments('cells')").values()) == {1}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("asked", ["4", "NULL"])
def test_a_rare_group_keeps_its_own_segment(db, seed, asked):
    random = np.random.default_rng(seed)
    groups = np.where(np.arange(1500) < 35, 3, np.arange(1500) % 3)
    table = random.normal(size=40) + 3 * (np.arange(40) % 8 == groups[:, None]) + random.normal(size=(1500, 40))
    load(db, "cells", grid_cells(table))
    found = tags(db, f"svp_segments('cells', segments => {asked})")
    assert {id for id, segment in found.items() if segment == 4} == set(range(35))


@pytest.mark.parametrize("axis", ["row", "col"])
def test_the_number_is_steady_where_tastes_shade_into_each_other(db, axis):
    counts = []
    for seed in range(4):
        load(db, "cells", films().split(0.05, seed)[0])
        counts.append(len(set(tags(db, f"svp_segments('SELECT row, col FROM cells', axis => '{axis}')").values())))
    assert min(counts) >= 2 and max(counts) - min(counts) <= 1
