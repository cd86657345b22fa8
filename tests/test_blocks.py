"""Blocks that are found by their evidence: rings, stuck sensors and copied rows."""

import numpy as np
import pytest
from block_cases import THOROUGH, explained, members, noisy, ring_in_events, ring_in_ratings

from helpers import column, complete, noticed, options, refused, rmse, rows
from tools.database import fetch_blocks, load, scalar
from tools.implants import PATCHES, RINGS, with_patch, with_ring
from tools.matrices import Cells, Planted, Ratings, f_score, grid_cells, joined, purchases, waves


@pytest.mark.parametrize("units", ["shared", "columns"])
@pytest.mark.parametrize(
    "patch, pattern", [*zip(PATCHES, ["rank 2", "the same in every column", "the same in every row"], strict=True)]
)
def test_a_patch_is_found_and_named(db, patch, pattern, units):
    case = with_patch(noisy(), (40, 25), patch)
    load(db, "cells", case.cells)
    [block] = explained(db, options(units=units))
    assert f_score(case.block, [members(block)]) > 0.97
    assert (block["pattern"], block["supported"]) == (pattern, True)
    assert block["evidence"] > 200 and block["noise"] < 0.25 and block["lift"] == pytest.approx(1, abs=0.1)


def test_a_patch_of_zeros_in_noise(db):
    table = np.random.default_rng(0).normal(size=(200, 100))
    table[:40, :20] = 0
    load(db, "cells", grid_cells(table))
    for blocks in "NULL", 1:
        [block] = explained(db, f"blocks => {blocks}")
        assert block["pattern"] == "one value" and f_score((range(40), range(20)), [members(block)]) == 1


@pytest.mark.parametrize("seed", range(2))
def test_a_quiet_patch_that_is_a_good_part_of_the_table(db, seed):
    table = np.random.default_rng(seed).normal(size=(1500, 80))
    table[:450, :20] *= 0.2
    load(db, "cells", grid_cells(table).split(0.5, seed)[0])
    [block] = explained(db)
    assert f_score((range(450), range(20)), [members(block)]) > 0.95 and block["noise"] < 0.3


@pytest.mark.parametrize("noise", [0, 0.2])
def test_a_block_of_high_rank_is_weighed_whole(db, noise):
    case = Planted(1.0, (400, 400), rank=400, block_shape=(80, 80), block_rank=14, pi=2, noise=noise)
    load(db, "cells", case.cells)
    [block] = explained(db)
    assert case.f_score([members(block)]) == 1 and block["pattern"] == "rank 14"
    assert block["noise"] == pytest.approx(noise, abs=0.03)


def patch_in_drifting_series(seed):
    random = np.random.default_rng(seed)
    table = random.normal(size=(600, 6)).cumsum(0) @ random.normal(size=(6, 30))
    return with_patch(grid_cells(table + 0.3 * random.normal(size=(600, 30)).cumsum(0)), (60, 6), "rank 2", seed)


@pytest.mark.parametrize("seed", [4, 6])
def test_a_loose_cut_block_does_not_hide_a_patch(db, seed):
    case = patch_in_drifting_series(seed)
    load(db, "cells", case.cells)
    cut, found = (fetch_blocks(db, f"svp_discover('cells', {options(effort=each)})") for each in ("normal", "thorough"))
    assert 0 < f_score(case.block, cut) < 0.5, "the case needs a seed on which the cut block is loose"
    assert f_score(case.block, found) > 0.9


def test_a_notice_names_the_blocks_that_only_suit_the_fit(db):
    load(db, "cells", patch_in_drifting_series(4).cells)
    weak = [str(block["block"]) for block in explained(db) if block["evidence"] < 50]
    assert weak and noticed(db, f"do not stand out from the table: {', '.join(weak)}")


@pytest.mark.parametrize("seed", [0, 10])
def test_two_patches_that_one_model_fits_are_parted(db, seed):
    case = Planted(1.0, (200, 100), rank=100, count=3, block_shape=(30, 15), seed=seed)
    table = np.random.default_rng(seed).normal(size=(200, 100))
    for height, block in enumerate(case.blocks, start=5):
        table[np.ix_(*block)] += height
    load(db, "cells", grid_cells(table))
    assert len(explained(db, options(effort="normal"))) == 2, "the case needs a seed on which two are cut as one"
    found = explained(db)
    assert [block["block"] for block in found] == [1, 2, 3] and case.f_score(list(map(members, found))) == 1
    assert [block["n_rows"] for block in explained(db, "blocks => 2")] == [30, 30]
    assert scalar(db, "SELECT min(score) FROM svp_discover('cells')") > 0.9


def test_noise_and_lift_match_numpy(db):
    random = np.random.default_rng(0)
    table, seen = random.normal(size=(300, 300)), random.random((300, 300)) < 0.15
    table[:30, :30] *= 0.2
    seen[:30, :30] = True
    load(db, "cells", grid_cells(table).take(seen.ravel()))
    [block] = explained(db)
    expected = seen[:30].sum() * seen[:, :30].sum() / seen.sum()
    assert (block["pattern"], block["n_rows"], block["n_cols"]) == ("about one value", 30, 30)
    assert (block["noise"], block["lift"]) == pytest.approx((0.2, 900 / expected), rel=0.15)


@pytest.mark.parametrize("ring, pattern", [*zip(RINGS, ["one value", "one value", "rank 1"], strict=True)])
def test_a_ring_is_found_in_ratings(db, ring, pattern):
    case = ring_in_ratings(ring)
    load(db, "cells", case.cells)
    [block] = explained(db)
    assert f_score(case.block, [members(block)]) > 0.95 and block["pattern"] == pattern and block["lift"] > 3


def test_loadings_tell_two_camps_apart(db):
    load(db, "cells", ring_in_ratings("two camps").cells)
    sides = rows(db, "SELECT DISTINCT id::int % 2, loading > 0 FROM svp_discover('cells') WHERE axis = 'row'")
    assert sorted(sides) in ([(0, False), (1, True)], [(0, True), (1, False)])


@pytest.mark.parametrize("ring", ["new accounts", "hijacked accounts"])
def test_a_ring_that_is_cut_out_hardly_moves_honest_estimates(db, ring):
    honest = Ratings(500, 400).draw(20_000)
    case = with_ring(honest, (30, 20), ring)
    rest = case.cells.take(~(np.isin(case.cells.rows, case.block[0]) & np.isin(case.cells.cols, case.block[1])))
    asked = grid_cells(np.zeros((500, 400)))
    asked = asked.take(np.isin(asked.cols, case.block[1]) & ~np.isin(asked.rows, case.block[0]))
    before = complete(db, rest, asked)[0]
    moved, guarded = (complete(db, case.cells, asked, effort)[0] - before for effort in ("blocks => NULL", THOROUGH))
    assert column(db, "SELECT weight FROM svp_blocks('train')") == [1]
    assert rmse(guarded, 0) < 0.4 * rmse(moved, 0) and abs(guarded.mean()) < 0.01


def test_a_ring_is_found_in_events(db):
    case = ring_in_events()
    load(db, "cells", case.cells)
    found = explained(db)
    ring = max(found, key=lambda block: block["lift"])
    assert f_score(case.block, [members(ring)]) > 0.95
    assert (ring["pattern"], ring["noise"], ring["supported"]) == ("dense", None, False)
    assert [block["evidence"] for block in found] == sorted((block["evidence"] for block in found), reverse=True)
    for source in "cells", "SELECT row, col FROM cells":
        assert column(db, f"SELECT row_ids FROM svp_blocks('{source}', blocks => 1)") == [found[0]["row_ids"]]
    assert len(explained(db, "blocks => 50")) < 50 and noticed(db, "of the 50 asked for")


@pytest.mark.parametrize("is_transposed", [False, True])
def test_one_stuck_series_is_found(db, is_transposed):
    table = waves(600, 5).round(2)
    table[200:260, 3] = table[200, 3]
    load(db, "cells", grid_cells(table.T if is_transposed else table))
    [block] = explained(db)
    moments, series = members(block)[:: -1 if is_transposed else 1]
    assert (block["pattern"], sorted(moments), list(series)) == ("one value", list(range(200, 260)), [3])


def test_series_that_often_stand_still_are_not_stuck(db):
    steps = np.random.default_rng(0).choice([-1, 0, 1], (2000, 8), p=[0.04, 0.92, 0.04])
    load(db, "cells", grid_cells(20 + 0.5 * steps.cumsum(axis=0)))
    found, used = (
        rows(db, f"SELECT block, n_observed FROM svp_blocks('cells', {options(effort=each)})")
        for each in ("thorough", "normal")
    )
    assert found == used


def test_the_mask_alone_makes_no_block_of_values(db):
    dense = ring_in_events().cells
    load(db, "cells", Cells(dense.rows, dense.cols, np.random.default_rng(0).integers(1, 6, len(dense)).astype(float)))
    assert explained(db) == [] and noticed(db, "supports no block")


def beside_a_loud_block():
    loud = Planted(0.6, (300, 200), rank=6, block_shape=(60, 50), pi=3, noise=0.3)
    return loud, with_patch(loud.cells, (4, 40), "copied", seed=1)


def test_further_blocks_follow_those_that_are_used(db):
    loud, copied = beside_a_loud_block()
    load(db, "cells", copied.cells)
    [used] = fetch_blocks(db, f"svp_discover('cells', {options(effort='normal')})")
    first, second = fetch_blocks(db, "svp_discover('cells')")
    assert f_score(used, [first]) > 0.95 and loud.f_score([first]) > 0.95 and f_score(copied.block, [second]) > 0.9
    assert len(fetch_blocks(db, "svp_discover('cells', blocks => 1)")) == 1
    assert fetch_blocks(db, "svp_discover('cells', blocks => 0)") == []
    apart = fetch_blocks(db, f"svp_discover('cells', {options(overlap=False)})")
    assert len(apart) == 2 and not any(np.intersect1d(*sides).size for sides in zip(*apart, strict=True))


def test_at_most_ten_further_blocks_unasked(db):
    copies = [Cells(*(ids + 12 * k for ids in np.indices((12, 12)).reshape(2, -1)), np.ones(144)) for k in range(14)]
    load(db, "cells", joined(*copies, purchases(800, 400, 2000)))
    assert len(explained(db, "blocks => 14")) == 14 and not noticed(db, "more blocks")
    assert len(explained(db)) == 10 and noticed(db, "more blocks than are listed")


def test_a_block_on_the_diagonal_counts_each_pair_once(db):
    def evidence(rows, cols):
        upper = np.triu(np.random.default_rng(0).normal(size=(150, 150)), 1)
        upper[rows, cols] *= 0.05
        load(db, "cells", grid_cells(upper).take(upper.ravel() != 0))
        [block] = explained(db, options(symmetric=True))
        return block["evidence"]

    # Each has about 400 distinct cells.
    assert 0.7 < evidence(slice(29), slice(29)) / evidence(slice(20), slice(100, 120)) < 1.5


def test_a_symmetric_table_has_each_block_once(db):
    upper = np.triu(np.random.default_rng(0).normal(size=(150, 150)), 1)
    upper[:20, 100:120] = 0.25
    load(db, "cells", grid_cells(upper).take(upper.ravel() != 0))
    fitted = scalar(db, f"SELECT targeted_fit('model', 'cells', {options(symmetric=True, effort='thorough')})")
    for info in fitted, scalar(db, "SELECT targeted_refresh('model')"):
        assert [(block["n_rows"], block["n_cols"]) for block in info["blocks"]] == [(20, 20)]


def test_estimates_stay_where_no_block_is_used(db):
    asked = "SELECT r, c FROM generate_series(0, 299, 7) r, generate_series(0, 99, 3) c"
    for cells in noisy(), ring_in_events().cells:
        load(db, "cells", cells)
        estimates = []
        for effort in "normal", "thorough":
            db.execute(f"DROP TABLE IF EXISTS model; SELECT targeted_fit('model', 'cells', {options(effort=effort)})")
            estimates.append(column(db, f"SELECT targeted_predict('model', r, c) FROM ({asked}) cells"))
        assert estimates[0] == estimates[1] and len(set(estimates[0])) > 100


def test_a_call_gives_the_same_estimates_where_no_block_is_used(db):
    for cells in noisy(), ring_in_events().cells:
        asked = cells.take(np.arange(0, len(cells), 7))
        asked.cols = np.roll(asked.cols, 1000)
        assert np.array_equal(complete(db, cells, asked)[0], complete(db, cells, asked, THOROUGH)[0])


def test_blocks_are_explained_at_any_effort_and_method(db):
    load(db, "cells", beside_a_loud_block()[0].cells)
    [stored] = scalar(db, "SELECT targeted_fit('model', 'cells')")["blocks"]
    assert stored["pattern"] == "rank 2" and stored["evidence"] > 500
    [published] = explained(db, "blocks => 1, " + options(method="paper"))
    assert published["pattern"].startswith("rank") and published["evidence"] is None
    _, filler = explained(db, "blocks => 2")
    assert filler["evidence"] < 0 and not filler["supported"]


def test_thorough_is_refused_where_it_cannot_be_honoured(db, ratings):
    refused(db, f"SELECT svp_explain('ratings', {options(effort='thorough', method='paper')})", "22023", "thorough")
    refused(db, f"SELECT targeted_fit('m', 'ratings', {options(effort='thorough', sharded=True)})", "22023", "thorough")
    refused(db, f"SELECT targeted_fit('m', 'ratings', blocks => 2, {options(feedback='events')})", "22023", "thorough")


def test_short_of_memory_the_default_says_so_and_the_option_fails(db):
    load(db, "cells", Planted(1, (600, 400), rank=12, block_shape=(60, 50), noise=0.3).cells)
    db.execute("SET targeted_mc.max_memory = '40MB'")
    assert len(fetch_blocks(db, "svp_discover('cells')")) == 1 and noticed(db, "needs more memory")
    refused(db, f"SELECT svp_discover('cells', {THOROUGH})", "53400", "max_memory")
    refused(db, "SELECT svp_discover('SELECT row, col FROM cells', blocks => 2)", "53400", "max_memory")


@pytest.mark.parametrize(
    "source",
    [
        "SELECT 1, 1, 2.5",
        "SELECT 1, c, c % 7 FROM generate_series(1, 500) c",
        "SELECT r, c, 3 FROM generate_series(1, 30) r, generate_series(1, 30) c",
        "SELECT r, c FROM generate_series(1, 30) r, generate_series(1, 30) c",
        "SELECT r, r, sin(r) FROM generate_series(1, 500) r",
        "SELECT r, r FROM generate_series(1, 500) r",
        "SELECT r, c, hashint4(r * 99 + c) * 1e298 FROM generate_series(1, 30) r, generate_series(1, 30) c",
        "SELECT k / 30, k % 30, CASE WHEN k > 30 AND k % 30 > 0 THEN hashint4(k) END FROM generate_series(0, 899) k",
    ],
)
def test_odd_tables_have_no_block(db, source):
    assert rows(db, "SELECT * FROM svp_explain(%s)", source) == []
    db.execute(f"SELECT targeted_fit('model', %s, blocks => 1, {THOROUGH})", [source])
    assert not any((block["evidence"] or 0) > 50 for block in scalar(db, "SELECT targeted_info('model')")["blocks"])


def test_threads_change_nothing(db):
    load(db, "cells", ring_in_ratings().cells)
    results = [db.execute(f"SET targeted_mc.threads = {count}") and explained(db) for count in (1, 3)]
    assert results[0] and results[0] == results[1]


def test_block_rank_is_kept(db):
    load(db, "cells", ring_in_ratings().cells)
    assert column(db, f"SELECT rank FROM svp_blocks('cells', {options(block_rank=3)})") == [3]


def test_no_member_is_named_for_one_cell(db):
    cells = with_patch(Planted(0.3, (400, 60), rank=4, count=0, noise=0.5).cells, (80, 20), "copied").cells
    load(db, "cells", cells)
    [block] = explained(db)
    assert min(np.isin(cells.cols[cells.rows == row], members(block)[1]).sum() for row in members(block)[0]) >= 2
