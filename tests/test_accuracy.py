"""Small, seeded versions of the accuracy targets."""

import numpy as np
import pytest

from helpers import noticed, options, rows
from tools.database import fetch_blocks, fetch_cells, load, scalar
from tools.matrices import Planted, Ratings, f_score, grid_cells
from tools.server import ROOT

SMALL = {"shape": (400, 400), "rank": 12, "block_shape": (50, 50)}
NOISE_BACKGROUND = {"rank": 400, "block_rank": 3}


def plant(db, observed, **changes):
    case = Planted(observed, **SMALL | changes)
    load(db, "cells", case.cells)
    return case


def complete(db, arguments="blocks => NULL"):
    return fetch_cells(db, f"SELECT * FROM targeted_complete('cells', {arguments})")


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"count": 3},
        {"pi": 0.05},
        {"count": 2, "shared_rows": 20},
        {"rank": 3},
        {"block_shape": (150, 30)},
        {"shape": (1500, 150), "block_shape": (150, 40)},
        {"shape": (150, 1500), "block_shape": (40, 150)},
        {"block_shape": (25, 25), "pi": 20, "count": 2},
    ],
    ids=str,
)
def test_planted_blocks_are_found_and_completed_exactly(db, changes):
    case = plant(db, 0.4, **changes)
    found = fetch_blocks(db, "svp_discover('cells')")
    assert (len(found), case.f_score(found)) == (case.count, 1)
    assert case.relative_error(complete(db)) < 1e-8


def test_blocks_that_share_cells(db):
    case = Planted(0.5, **SMALL | {"count": 0})
    for start in 0, 35:
        case.truth[start : start + 60, start : start + 60] = 2 * case.gaussian((60, 60), 2)
    case.cells.values = case.truth[case.seen]
    load(db, "cells", case.cells)
    assert rows(db, "SELECT n_rows, n_cols, rank FROM svp_blocks('cells')") == [(60, 60, 2)] * 2
    assert case.relative_error(complete(db)) < 1e-8


def test_noisy_block(db):
    case = plant(db, 0.3, noise=0.1)
    found = complete(db)
    assert case.relative_error(found) < 4e-3 and case.relative_error(found, case.blocks[0]) < 2e-3


@pytest.mark.parametrize(
    "observed, changes", [(1, {}), (0.6, {}), (1, {"pi": 0.7}), (1, {"count": 2, "block_rank": 10})]
)
def test_blocks_in_a_full_rank_background(db, observed, changes):
    case = plant(db, observed, **NOISE_BACKGROUND | changes)
    found = fetch_blocks(db, "svp_discover('cells')")
    assert len(found) == case.count and case.f_score(found) >= 0.98


def test_fast_effort_still_finds_plain_blocks(db):
    case = plant(db, 0.4, count=2, noise=0.1)
    assert case.f_score(fetch_blocks(db, f"svp_discover('cells', {options(effort='fast')})")) > 0.99


def test_noisy_blocks_keep_no_spare_factor(db):
    # Each of the demo's three blocks is one pattern plus noise.
    db.execute((ROOT / "demo/ratings.sql").read_text())
    for seed in range(10):
        assert rows(db, f"SELECT rank FROM svp_blocks('ratings', {options(seed=seed)})") == [(1,)] * 3


@pytest.mark.parametrize("rank, noise", [(5, 0.1), (5, 0), (25, 0.1), (400, 0)])
def test_no_block_is_reported_where_there_is_none(db, rank, noise):
    plant(db, 0.4, count=0, rank=rank, noise=noise)
    assert rows(db, "SELECT * FROM svp_discover('cells')") == []
    assert noticed(db, "blocks => k")
    assert rows(db, "SELECT block, supported FROM svp_blocks('cells', blocks => 2)") == [(1, False), (2, False)]


def test_nor_where_a_weak_pattern_lies_under_loud_noise(db):
    for seed in range(6, 19, 3):
        plant(db, 0.5, shape=(200, 150), rank=1, count=0, noise=1.35, seed=seed)
        assert rows(db, "SELECT * FROM svp_blocks('cells')") == []


def test_block_figures_match_numpy(db):
    case = plant(db, 1, **NOISE_BACKGROUND)
    (inside, cols), everything = case.blocks[0], np.arange(400)
    outside, other_cols = np.setdiff1d(everything, inside), np.setdiff1d(everything, cols)
    _, values, right = np.linalg.svd(case.truth[np.ix_(inside, cols)])
    gamma = np.abs(np.linalg.svd(case.truth[np.ix_(outside, cols)])[2][:8] @ right[0]).max()
    projections = np.abs(case.truth[:, cols] @ right[0]) / np.linalg.norm(case.truth, axis=1)
    [found] = rows(db, "SELECT rank, n_observed, weight, pi, delta, gamma FROM svp_blocks('cells')")
    assert found[:3] == (3, 2500, 1)
    assert found[3] == pytest.approx(
        (values[0] / np.linalg.norm(case.truth[np.ix_(outside, other_cols)], 2)) ** 2, rel=0.1
    )
    assert found[4] == pytest.approx(projections[inside].mean() - projections[outside].mean(), abs=0.02)
    assert found[5] == pytest.approx(gamma, abs=0.1)

    block = case.truth[np.ix_(np.sort(inside), cols)]
    loadings = [
        loading
        for (loading,) in rows(db, "SELECT loading FROM svp_discover('cells') WHERE axis = 'row' ORDER BY id::int")
    ]
    assert abs(np.corrcoef(loadings, np.linalg.svd(block - block.mean(axis=0))[0][:, 0])[0, 1]) > 0.999


@pytest.mark.parametrize("strategy", ["increasing", "decreasing"])
@pytest.mark.parametrize("observed", [0.3, 0.9])
def test_lmafit_estimates_the_rank(db, strategy, observed):
    case = plant(db, observed, count=0)
    assert case.relative_error(complete(db, options(method="lmafit", rank_strategy=strategy))) < 1e-6


@pytest.mark.parametrize("estimator", ["incremental", "zero_fill", "power", "aggregate"])
@pytest.mark.parametrize("observed", [1, 0.7])
def test_published_svp(db, estimator, observed):
    case = plant(db, observed, **NOISE_BACKGROUND, pi=2)
    assert (
        case.f_score(
            fetch_blocks(db, f"svp_discover('cells', blocks => 1, {options(method='paper', estimator=estimator)})")
        )
        > 0.75
    )
    assert case.f_score(fetch_blocks(db, f"svp_discover('cells', {options(estimator=estimator)})")) == 1


def test_published_rules_for_several_blocks(db):
    case = plant(db, 1, **NOISE_BACKGROUND, pi=4, count=2, shared_rows=20)
    by_delta = rows(db, f"SELECT delta FROM svp_blocks('cells', {options(method='paper', delta=0.15, max_rank=3)})")
    assert 1 <= len(by_delta) <= 3 and min(by_delta) > (0.15,)
    discover = "svp_discover('cells', {})"
    first, *_ = fetch_blocks(db, discover.format(options(method="paper", delta=0.15, max_rank=3)))
    assert f_score(first, case.blocks) > 0.55
    assert rows(db, "SELECT * FROM " + discover.format(options(method="paper", delta=0.5, max_rank=3))) == []
    for overlap in False, True:
        first, second = fetch_blocks(
            db, f"svp_discover('cells', blocks => 2, {options(method='paper', overlap=overlap)})"
        )
        assert (len(np.intersect1d(first[0], second[0])) > 0) == overlap
    first, second = fetch_blocks(db, f"svp_discover('cells', blocks => 2, {options(overlap=False)})")
    assert len(np.intersect1d(first[0], second[0])) == 0


def test_published_completion(db):
    case = plant(db, 0.4, pi=3)
    assert case.relative_error(complete(db, "blocks => 1, " + options(method="paper"))) < 0.2
    assert rows(
        db, f"SELECT DISTINCT stddev FROM targeted_complete('cells', {options(method='lmafit', max_rank=2)})"
    ) == [(None,)]


def test_ratings_beat_the_simpler_methods_with_honest_intervals(db):
    load(db, "cells", Ratings(800, 400).draw(60_000))
    scores = {row[0]: row[1:] for row in rows(db, "SELECT method, rmse, coverage_90 FROM targeted_evaluate('cells')")}
    assert list(scores) == ["mean", "column means", "row means", "biases", "lmafit", "paper", "global", "targeted"]
    assert scores["targeted"][0] <= 1.002 * scores["global"][0] < 0.97 * scores["biases"][0] < scores["mean"][0]
    assert scores["targeted"][0] < scores["lmafit"][0] and scores["lmafit"][1] is None
    assert 0.87 <= scores["targeted"][1] <= 0.93


def test_groups_on_ordinary_ratings_are_distinct(db, ratings):
    groups = fetch_blocks(db, "svp_discover('ratings', blocks => 4)")
    cells = [{(row, col) for row in rows_ for col in cols} for rows_, cols in groups]
    assert len(groups) == 4 and min(len(side) for group in groups for side in group) >= 10
    assert all(
        len(cells[later] & cells[earlier]) <= len(cells[later]) / 2 for later in range(4) for earlier in range(later)
    )
    assert rows(
        db,
        "SELECT min(score) >= 0.5, max(score) <= 1, min(loading) < 0, max(loading) > 0 "
        "FROM svp_discover('ratings', blocks => 1)",
    ) == [(True,) * 4]
    # A row rates the columns of its own sign above what the two means lead one to expect.
    agreement = """WITH members AS (SELECT axis, id::int, loading FROM svp_discover('ratings', blocks => 1)),
                   centred AS (SELECT row, col, value - avg(value) OVER (PARTITION BY row)
                                                      - avg(value) OVER (PARTITION BY col) AS rest FROM ratings)
                   SELECT corr(r.loading * c.loading, rest) FROM centred
                   JOIN members r ON (r.axis, r.id) = ('row', row) JOIN members c ON (c.axis, c.id) = ('col', col)"""
    assert scalar(db, agreement) > 0.45


def test_a_constant_patch_is_found_unasked(db):
    found = []
    for seed in range(6):
        table = np.random.default_rng(seed).normal(size=(200, 100))
        table[:40, :20] = 5
        load(db, "cells", grid_cells(table))
        found += rows(db, "SELECT n_rows, n_cols FROM svp_blocks('cells')")
    assert found == [(40, 20)] * 6


@pytest.mark.parametrize("seed", range(3))
def test_three_raised_patches_are_found_unasked(db, seed):
    table = np.random.default_rng(seed).normal(size=(200, 100))
    for k in range(3):
        table[30 * k : 30 * k + 30, 15 * k : 15 * k + 15] += 5 + k
    load(db, "cells", grid_cells(table))
    found = sorted((sorted(rows_), set(cols)) for rows_, cols in fetch_blocks(db, "svp_discover('cells')"))
    assert [rows_ for rows_, _ in found] == [list(range(30 * k, 30 * k + 30)) for k in range(3)]
    patches = [set(range(15 * k, 15 * k + 15)) for k in range(3)]
    assert [cols for _, cols in found] == patches


def test_an_exact_table_is_completed_from_barely_enough_cells(db):
    case = Planted(0.125, (400, 400), rank=18, count=0)
    assert len(case.cells) < 1.45 * 18 * (800 - 18), "cells for each degree of freedom"
    load(db, "cells", case.cells)
    assert case.relative_error(fetch_cells(db, "SELECT * FROM targeted_complete('cells')")) < 1e-6


def test_four_diagonal_patches(db):
    table = np.random.default_rng(0).normal(size=(200, 100))
    table += np.where(np.arange(200)[:, None] // 50 == np.arange(100) // 25, 5 + np.arange(100) // 25, 0)
    load(db, "cells", grid_cells(table))
    found = {
        (*np.unique(rows_ // 50), *np.unique(cols // 25), len(rows_), len(cols))
        for rows_, cols in fetch_blocks(db, "svp_discover('cells', blocks => 4)")
    }
    assert found == {(k, k, 50, 25) for k in range(4)}


def test_a_rank_that_stalls_for_want_of_cells_gets_past_it(db):
    case = Planted(0.1, (500, 500), rank=12, block_shape=(60, 60), noise=0.1)
    load(db, "cells", case.cells)
    assert case.relative_error(fetch_cells(db, "SELECT * FROM targeted_complete('cells')")) < 0.075
