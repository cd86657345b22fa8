"""Columns in units of their own, skewed values, rare values, codes for "missing", and symmetric tables."""

import numpy as np
import pytest

from helpers import column, complete, noticed, options, refused, rmse, rows
from tools.database import load, scalar
from tools.matrices import Cells, Ratings, grid_cells, measures


def test_each_column_is_estimated_in_its_own_units(db):
    truth = measures(800, 12)
    train, test = grid_cells(truth).split(0.2)
    values, stddevs = complete(db, train, test)
    for col in range(12):
        own = test.cols == col
        assert rmse(values[own], test.values[own]) < 0.75 * truth[:, col].std()
    assert 0.86 < np.mean(np.abs(values - test.values) < 1.645 * stddevs) < 0.94
    assert scalar(db, "SELECT targeted_fit('model', 'train')")["units"] == "columns"


def test_changing_one_columns_unit_changes_no_other(db):
    train, test = grid_cells(measures(400, 8)).split(0.2)
    before = complete(db, train, test, options(units="columns"))[0]
    train.values[train.cols == 3] *= 1e9
    after = complete(db, train, test, options(units="columns"))[0]
    assert after / np.where(test.cols == 3, 1e9, 1) == pytest.approx(before, rel=0.02, abs=1e-3)


def test_a_tall_table_is_fitted_from_a_sample_with_its_local_models(db):
    train, test = grid_cells(measures(64_000, 5)).split(0.1)
    load(db, "cells", train)
    load(db, "wanted", test := test.take(np.arange(0, len(test), 10)))
    info = scalar(db, f"SELECT targeted_fit('tall', 'cells', {options(effort='fast')})")
    assert info["converged"] and "local models" in info["corrections"] and info["blocks"] == []
    spreads = np.array([train.values[train.cols == col].std() for col in range(5)])

    def errors(model):
        found = np.array(column(db, f"SELECT targeted_predict('{model}', row, col) FROM wanted"))
        return (found - test.values) / spreads[test.cols]

    assert rmse(errors("tall"), 0) < 0.7
    # Up to 60,000 rows, a table is fitted whole.
    assert info["n_rows"] > 60_000
    db.execute(f"SELECT targeted_fit('whole', 'SELECT * FROM cells WHERE row < 50000', {options(effort='fast')})")
    in_both = test.rows < 50_000
    assert rmse(errors("tall")[in_both], 0) < 1.03 * rmse(errors("whole")[in_both], 0)


def test_intervals_hold_where_factors_are_nearly_as_many_as_measures(db):
    held = []
    for seed in range(8):
        random = np.random.default_rng(seed)
        table = (random.normal(size=(500, 24)) * 0.7 ** np.arange(24)) @ random.normal(size=(24, 24))
        train, test = grid_cells(table * 10.0 ** (np.arange(24) % 5)).split(0.2)
        found, stddev = complete(db, train, test, options(units="columns"))
        held.append(np.mean(np.abs(found - test.values) < 1.645 * stddev))
    assert 0.87 < np.mean(held) < 0.93 and min(held) > 0.8


@pytest.mark.parametrize("width", [4, 5, 7])
def test_short_rows_get_no_units_of_their_own_by_chance(db, width):
    for seed in range(3):
        random = np.random.default_rng(seed)
        table = 3 + 0.4 * random.normal(size=(400, 1)) + 0.2 * random.normal(size=(400, width))
        train, test = grid_cells(table).split(0.2)
        found, stddev = complete(db, train, test)
        assert np.mean(np.abs(found - test.values) < 1.645 * stddev) > 0.83
        assert np.array_equal(found, complete(db, train, test, options(units="shared"))[0])


def test_ratings_keep_one_scale(db, ratings):
    info = scalar(db, "SELECT targeted_fit('model', 'ratings')")
    assert (info["units"], info["transform"], info["ordered"], info["feedback"]) == ("shared", False, False, "values")


def test_fills_of_skewed_counts_add_up(db):
    random = np.random.default_rng(1)
    rates = np.exp(random.normal(0, 1, (500, 1)) + random.normal(0, 1, 80) + random.normal(0, 0.7, (500, 80)))
    train, test = grid_cells(random.poisson(rates).astype(float)).split(0.3)
    values = complete(db, train, test)[0]
    assert values.min() >= 0 and values.sum() == pytest.approx(test.values.sum(), rel=0.1)


@pytest.mark.parametrize("usual, rare, share", [(5, 1, 0.25), (0, 1, 0.1)])
def test_rare_values_are_data(db, usual, rare, share):
    chances = np.where(np.arange(100) < 10, share, 0.001)
    truth = np.where(np.random.default_rng(2).random((600, 100)) < chances, rare, usual).astype(float)
    train, test = grid_cells(truth).split(0.5)
    values, stddevs = complete(db, train, test)
    assert stddevs[test.cols < 10].mean() > 3 * stddevs[test.cols >= 10].mean()
    assert values[test.cols < 10].mean() == pytest.approx(usual + share * (rare - usual), abs=0.04 * abs(rare - usual))


def test_a_code_for_missing_is_pointed_out_and_can_be_declared(db):
    train, test = grid_cells(measures(300, 10)).split(0.2)
    coded = np.random.default_rng(3).random(len(train)) < 0.02
    clean = complete(db, train.take(~coded), test)[0]
    assert not noticed(db, "looks like a code")
    train.values[coded] = -99999
    assert np.array_equal(complete(db, train, test, options(missing=[-99999]))[0], clean)
    complete(db, train, test)
    assert noticed(db, "-99999 is repeated far from the others")


def test_an_ordinary_value_that_is_the_least_of_one_column_is_no_code(db):
    table = np.random.default_rng(5).normal(0, 4, (200, 6)).round()
    table[:, 0] = np.maximum(table[:, 0] + 6, -1)
    complete(db, *grid_cells(table).split(0.1))
    assert not noticed(db, "looks like a code")
    table[:, 1:] += 30
    complete(db, *grid_cells(table).split(0.1))
    assert noticed(db, "-1 is repeated")


def test_a_symmetric_table_uses_the_mirror(db):
    points = np.random.default_rng(4).normal(size=(80, 2))
    cells = grid_cells(np.linalg.norm(points[:, None] - points, axis=2))
    train, test = cells.take(cells.rows < cells.cols).split(0.4)
    values = complete(db, train, test, options(symmetric=True))[0]
    mirrored = complete(db, train, Cells(test.cols, test.rows, test.values), options(symmetric=True))[0]
    assert np.array_equal(values, mirrored) and rmse(values, test.values) < 0.15 * test.values.std()
    refused(db, f"SELECT targeted_complete('SELECT 1, true, 1', {options(symmetric=True)})", "42804")
    db.execute(f"SELECT targeted_fit('model', 'train', {options(symmetric=True)})")
    refused(db, "SELECT targeted_update('model', ARRAY[1])", "0A000", "symmetric")


def test_evaluation_by_column(db):
    load(db, "cells", grid_cells(measures(500, 6)))
    found = rows(db, "SELECT col_id, n_hidden, rmse / mean_rmse FROM targeted_evaluate_columns('cells')")
    assert [col for col, _, _ in found] == list("012345")
    assert all(60 < hidden < 140 and ratio < 0.9 for _, hidden, ratio in found)


def test_ids_that_differ_only_in_case_are_pointed_out(db):
    column(db, "SELECT targeted_complete($$VALUES ('Ann', 1, 2), ('ann', 2, 3)$$)")
    assert noticed(db, "letter case")


def test_a_few_wild_typos_do_no_harm(db):
    train, test = Ratings(400, 150).draw(20_000).split(0.2)
    clean = rmse(complete(db, train, test)[0], test.values)
    train.values[:8] = 5000
    assert rmse(complete(db, train, test)[0], test.values) < 1.01 * clean


def test_one_heavy_tailed_measure_keeps_its_totals(db):
    random = np.random.default_rng(5)
    table = np.ceil(np.exp(1 + random.normal(0, 0.6, 150) + random.normal(0, 2, (1200, 150))))
    train, test = grid_cells(table).split(0.8)
    assert complete(db, train, test.split(0.9, seed=1)[0])[0].mean() == pytest.approx(table.mean(), rel=0.12)


def test_short_heavy_tailed_columns_keep_their_totals(db):
    random = np.random.default_rng(0)
    levels = random.normal(0, 0.4, (1500, 1)) + np.append(random.normal(0, 0.6, 199), -2.2)
    table = np.ceil(np.exp(1 + levels + random.normal(0, 2, (1500, 200))))
    train, test = grid_cells(table).split(0.86)
    assert complete(db, train, test.split(0.9, seed=1)[0])[0].mean() == pytest.approx(train.values.mean(), rel=0.1)
