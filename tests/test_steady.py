"""A change that should not matter does not, and no naive answer wins by much at any size."""

import numpy as np
import pandas as pd
import pytest

from helpers import column, complete, options, rmse, rows
from tools.database import load, scalar
from tools.matrices import grid_cells, measures, running_totals, waves

WIDTH = 5


def prices(moments, width, seed):
    random = np.random.default_rng(seed)
    return 100 * np.exp(np.cumsum(random.normal(0, 0.02, (moments, 1)) + random.normal(0, 0.01, (moments, width)), 0))


def noise(records, width, seed):
    return np.random.default_rng(seed).normal(20, 3, (records, width))


KINDS = [measures, waves, running_totals, prices]
CHANGES = {
    "other units": lambda table, random: table * 10.0 ** np.arange(-4, 6, 2) + 1e4 * random.random(WIDTH),
    "one far offset": lambda table, random: table + 1e6 * (np.arange(WIDTH) == 2),
    "loud noise": lambda table, random: np.c_[table, 1e4 * random.standard_t(2, (len(table), 2))],
    "skewed noise": lambda table, random: np.c_[table, random.lognormal(0, 2, len(table))],
    "a rare flag and a constant": lambda table, random: np.c_[table, random.random(len(table)) < 0.01, 0 * table[:, 0]],
    "copies": lambda table, random: np.c_[table, 7 - 2 * table[:, :3]],
}


def with_holes(table, seed):
    return np.where(np.random.default_rng([seed, 1]).random(table.shape) < 0.2, np.nan, table)


def filled(db, given):
    cells, result = grid_cells(given), given.copy()
    holes = np.isnan(cells.values)
    result[np.isnan(given)] = complete(db, cells.take(~holes), cells.take(holes))[0]
    return result


def error(result, truth, given):
    """The mean over the first columns of the RMSE in their holes, as a share of their spread."""
    own = [np.isnan(given[:, col]) for col in range(WIDTH)]
    return np.mean([rmse(result[own[k], k], truth[own[k], k]) / np.nanstd(given[:, k]) for k in range(WIDTH)])


@pytest.mark.parametrize("kind", KINDS)
def test_harmless_changes(db, kind):
    truth = kind(600, WIDTH, 1)
    given = with_holes(truth, 1)
    before = error(filled(db, given), truth, given)
    for name, change in CHANGES.items():
        changed, its_truth = (change(table, np.random.default_rng(2)) for table in (given, truth))
        assert error(filled(db, changed), its_truth, changed) < 1.1 * before, name


def test_a_constant_column_harms_no_other(db):
    for seed in range(12):
        random = np.random.default_rng(seed)
        truth = random.normal(size=(600, 2)) @ random.normal(size=(2, WIDTH)) + random.normal(0, 0.2, (600, WIDTH))
        given = with_holes(truth, seed)
        beside = filled(db, np.c_[given, np.full(600, 2024)])
        assert error(beside, truth, given) < 1.05 * error(filled(db, given), truth, given), seed


@pytest.mark.parametrize("units", ["columns", "rows"])
@pytest.mark.parametrize("moments", [6, 300])
def test_constant_lines_alone_give_their_values(db, units, moments):
    table = np.tile([3.0, -50, 2024, 0], (moments, 1))
    test, _ = store(db, table if units == "columns" else table.T, options(units=units))
    for call in "1", "targeted_update('model', ARRAY(SELECT row FROM train))", "targeted_refresh('model')":
        db.execute(f"SELECT {call}")
        assert predicted(db) == pytest.approx(test.values), call


def test_a_fit_with_a_factor_for_each_column_is_not_taken_for_exact(db):
    """Beside these offsets the noise is under the solver's floor."""
    for seed in range(12):
        truth = running_totals(800, WIDTH, seed) + 6e4 * np.random.default_rng(seed).random(WIDTH)
        given = with_holes(truth, seed)
        simple = pd.DataFrame(given).interpolate(limit_direction="both").to_numpy()
        assert error(filled(db, given), truth, given) < 1.1 * error(simple, truth, given), seed


@pytest.mark.parametrize("kind", [noise, waves, running_totals, prices])
@pytest.mark.parametrize("shape", [(16, 1), (12, 3), (30, 1), (20, 4), (150, 2)])
def test_the_naive_answer_never_wins_by_much(db, kind, shape):
    ours, naive = [], []
    for seed in range(20):
        truth = kind(*shape, seed)
        given = pd.DataFrame(with_holes(truth, seed))
        simple = given.fillna(given.mean()) if kind is noise else given.interpolate(limit_direction="both")
        if given.isna().any(axis=None):
            ours += list((filled(db, given.to_numpy()) - truth)[given.isna()])
            naive += list((simple.to_numpy() - truth)[given.isna()])
    assert rmse(ours, 0) < 1.15 * rmse(naive, 0)


def predicted(db):
    return np.array(column(db, "SELECT targeted_predict('model', row, col) FROM test"))


def store(db, table, arguments="blocks => NULL"):
    train, test = grid_cells(table).split(0.2)
    load(db, "train", train)
    load(db, "test", test)
    return test, scalar(db, f"SELECT targeted_fit('model', 'train', {arguments})")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_transposed", [False, True])
def test_unchanged_rows_keep_their_accuracy(db, kind, is_transposed):
    table = kind(500, WIDTH, 3)
    test, _ = store(db, table.T if is_transposed else table)
    spreads = table.std(axis=0)[test.rows if is_transposed else test.cols]
    before = rmse((predicted(db) - test.values) / spreads, 0)
    for call in "targeted_update('model', ARRAY(SELECT row FROM train))", "targeted_refresh('model')":
        db.execute(f"SELECT {call}")
        assert rmse((predicted(db) - test.values) / spreads, 0) < 1.03 * before, call


def test_an_updated_row_keeps_its_weights(db):
    random = np.random.default_rng(6)
    train, test = grid_cells(random.normal(size=(200, 3)) @ random.normal(size=(3, 60))).split(0.5)
    train.values += random.normal(0, np.where((train.rows + train.cols) % 2, 0.2, 2))
    load(db, "train", train)
    load(db, "test", test)
    db.execute("ALTER TABLE train ADD n int GENERATED ALWAYS AS (1 + 99 * ((row + col) % 2)) STORED")
    db.execute(f"SELECT targeted_fit('model', 'train', {options(weight='n')})")
    before = rmse(predicted(db), test.values)
    db.execute("SELECT targeted_update('model', ARRAY(SELECT row FROM train))")
    assert rmse(predicted(db), test.values) < 1.05 * before


def test_a_new_moment_follows_the_series_and_its_own_cells(db):
    table = prices(400, WIDTH, 4)
    store(db, table)
    for col in range(1, WIDTH):
        db.execute("INSERT INTO train VALUES (400, %s, %s)", (col, 1.06 * table[-1, col]))
    db.execute("SELECT targeted_update('model', ARRAY[400])")
    assert scalar(db, "SELECT targeted_predict('model', 400, 0)") == pytest.approx(1.06 * table[-1, 0], rel=0.03)


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_deleted_reading_does_not_come_back(db, is_transposed):
    table = waves(400, WIDTH, 5)
    truth, table[200, 1] = table[200, 1], table[200, 1] + 30
    row, col = (1, 200) if is_transposed else (200, 1)
    load(db, "train", grid_cells(table.T if is_transposed else table))
    db.execute("SELECT targeted_fit('model', 'train')")
    db.execute(f"DELETE FROM train WHERE (row, col) = ({row}, {col}); SELECT targeted_update('model', ARRAY[{row}])")
    assert scalar(db, "SELECT targeted_predict('model', %s, %s)", row, col) == pytest.approx(truth, abs=8)


@pytest.mark.parametrize("units", ["columns", "rows"])
def test_a_typo_in_an_updated_row_does_not_spread(db, units):
    table = measures(300, 24)
    test, _ = store(db, table if units == "columns" else table.T, options(units=units))
    before = predicted(db)
    db.execute("UPDATE train SET value = 1e9 WHERE (row, col) = (7, (SELECT min(col) FROM train WHERE row = 7))")
    db.execute("SELECT targeted_update('model', ARRAY[7])")
    spreads = table.std(axis=0)[test.cols if units == "columns" else test.rows]
    assert np.abs((predicted(db) - before) / spreads).max() < 0.5


@pytest.mark.parametrize(
    "levels, spread, shares",
    [((15, 35), 2, None), ((15, 35), 2, (0.7, 0.3)), ((15, 19), 0.6, None), ((0, 10, 20), 1.5, None)],
)
def test_rounding_keeps_segments_that_differ_in_level(db, levels, spread, shares):
    random = np.random.default_rng(7)
    groups = random.choice(len(levels), 240, p=shares)
    load(db, "cells", grid_cells(np.round(np.array(levels)[groups, None] + random.normal(0, spread, (240, 16)))))
    found = {(groups[int(row)], segment) for row, segment in rows(db, "SELECT id, segment FROM svp_segments('cells')")}
    assert len(found) == len({segment for _, segment in found}) == len(levels)
