"""Gaps as sensors have them: lost days, slow and unsynchronised clocks, meters, and many devices in one table."""

import numpy as np
import pytest

from helpers import column, complete, noticed, options, refused, rmse, rows
from tools.database import load, scalar
from tools.matrices import grid_cells


def filled(db, table, missing, arguments="blocks => NULL"):
    """The errors and the standard deviations at the missing cells, with those cells."""
    cells = grid_cells(table)
    test = cells.take(missing[cells.rows, cells.cols])
    values, stddevs = complete(db, cells.take(~missing[cells.rows, cells.cols]), test, arguments)
    return values - test.values, stddevs, test


def line_errors(table, missing):
    steps = np.arange(len(table))
    lines = [np.interp(steps, steps[~gaps], values[~gaps]) for values, gaps in zip(table.T, missing.T, strict=True)]
    return (np.column_stack(lines) - table)[missing]


def coverage(errors, stddevs):
    return np.mean(np.abs(errors) <= 1.645 * stddevs)


def traffic(random, days, sensors):
    """Two rush hours a day, in quarters of an hour, with quiet weekends and a noise of 1."""
    hours = np.arange(96 * days)[:, None] / 4
    rush = sum(np.exp(-((hours % 24 - peak - random.normal(0, 0.5, sensors)) ** 2)) for peak in (8, 18))
    return 10 + 40 * rush * np.where(hours // 24 % 7 < 5, 1, 0.3) + random.normal(size=rush.shape)


@pytest.mark.parametrize("sensors", [1, 8])
def test_a_lost_day_is_filled_from_the_same_day_of_other_weeks(db, sensors):
    random = np.random.default_rng(0)
    table = traffic(random, 70, sensors)
    errors, stddevs, _ = filled(db, table, (random.random((70, sensors)) < 0.15).repeat(96, axis=0))
    assert rmse(errors, 0) < 1.4 and 0.84 < coverage(errors, stddevs) < 0.96
    assert scalar(db, "SELECT targeted_fit('model', 'train')")["stages"]["series"]["period"] == 96


def test_a_last_day_that_no_sensor_reported_keeps_its_cycle(db):
    table = traffic(np.random.default_rng(1), 24, 3)
    missing = np.zeros(table.shape, bool)
    missing[-96:] = missing[96 * 12 : 96 * 13] = True
    assert rmse(filled(db, table, missing)[0], 0) < 2


def test_intervals_hold_in_short_gaps_and_in_long_ones(db):
    random = np.random.default_rng(2)
    table = random.normal(size=(6000, 8)).cumsum(axis=0) + random.normal(size=(6000, 8))
    long = (random.random((150, 8)) < 0.15).repeat(40, axis=0)
    errors, stddevs, test = filled(db, table, long | (random.random(table.shape) < 0.05))
    in_long = long[test.rows, test.cols]
    assert stddevs[in_long].mean() > 1.7 * stddevs[~in_long].mean()
    assert all(0.86 < coverage(errors[own], stddevs[own]) < 0.94 for own in (in_long, ~in_long))


def smooth(random, ticks):
    ticks, sensors = np.arange(ticks)[:, None], np.arange(4)
    table = 4 * np.sin(ticks / (170 + 40 * sensors) + sensors) + np.sin(ticks / 60 + 2 * sensors)
    return table + random.normal(0, 0.05, table.shape)


def test_intervals_hold_for_slow_sensors(db):
    table = smooth(np.random.default_rng(3), 4000)
    missing = np.arange(4000)[:, None] % np.array([1, 1, 12, 25]) > 0
    errors, stddevs, test = filled(db, table, missing)
    assert rmse(errors, 0) < 1.05 * rmse(line_errors(table, missing), 0)
    assert all(0.84 < coverage(errors[test.cols == slow], stddevs[test.cols == slow]) < 0.97 for slow in (2, 3))


def test_sensors_with_their_own_clocks(db):
    random = np.random.default_rng(4)
    table = smooth(random, 8000)
    # Each tick is read by one sensor at most, and the others are asked for there.
    missing = random.integers(8, size=(8000, 1)) != np.arange(4)
    errors, stddevs, _ = filled(db, table, missing)
    assert rmse(errors, 0) < 0.9 * rmse(line_errors(table, missing), 0)
    assert 0.84 < coverage(errors, stddevs) < 0.96


@pytest.mark.parametrize("sign", [1, -1])
def test_a_meter_does_not_run_backward(db, sign):
    random = np.random.default_rng(5)
    use = random.exponential(size=(900, 5)) * (random.random((900, 5)) < 0.3)
    table = sign * (random.uniform(0, 50_000, 5) + use.cumsum(axis=0))
    missing = (random.random((150, 5)) < 0.15).repeat(6, axis=0)
    missing[[0, -1]] = False
    errors, _, test = filled(db, table, missing)
    given = np.where(missing, np.nan, sign * table)
    before, after = np.fmax.accumulate(given), np.fmin.accumulate(given[::-1])[::-1]
    fills = sign * (test.values + errors)
    assert np.all(before[missing] - 1e-6 <= fills) and np.all(fills <= after[missing] + 1e-6)
    assert rmse(errors, 0) < 1.05 * rmse(line_errors(table, missing), 0)
    given[missing] = fills
    assert np.diff(given, axis=0).min() > -0.1


def test_an_appended_moment_is_not_held_to_an_earlier_rise(db):
    db.execute("""CREATE TABLE cells AS SELECT t, s, s + least(t, 24 - t) + 0.1 * sin(7 * t * s) AS v
                  FROM generate_series(1, 12) t, generate_series(1, 4) s;
                  SELECT targeted_fit('model', 'cells');
                  INSERT INTO cells SELECT 18, s, s + 6 FROM generate_series(2, 4) s;
                  SELECT targeted_update('model', ARRAY[18])""")
    assert scalar(db, "SELECT targeted_predict('model', 18, 1)") == pytest.approx(7, abs=2)


def test_a_series_that_an_update_adds_is_filled_from_the_others(db):
    random = np.random.default_rng(12)
    waves = np.sin(np.arange(400) / random.uniform(3, 30, (30, 1)) + random.uniform(0, 6, (30, 1)))
    train, test = grid_cells(random.normal(size=(110, 30)) @ waves + random.normal(0, 0.03, (110, 400))).split(0.2)
    load(db, "cells", train.take(train.rows < 100))
    load(db, "later", train.take(train.rows >= 100))
    load(db, "test", test.take(test.rows >= 100))
    assert scalar(db, "SELECT targeted_fit('model', 'cells')")["ordered"] == "cols"
    db.execute(
        "INSERT INTO cells TABLE later; SELECT targeted_update('model', ARRAY(SELECT generate_series(100, 109)))"
    )
    assert scalar(db, "SELECT sqrt(avg((targeted_predict('model', row, col) - value) ^ 2)) FROM test") < 0.1


def test_an_infinite_time_leaves_the_order(db):
    source = """SELECT date ''2025-01-01'' + d, 1, sin(d / 9.0) FROM generate_series(0, 199) d WHERE d <> 50
                UNION ALL VALUES (date ''infinity'', 1, 0), (date ''-infinity'', 1, 0)"""
    fill = scalar(db, f"SELECT value FROM targeted_complete('{source}', cells => 'VALUES (date ''2025-02-20'', 1)')")
    assert fill == pytest.approx(np.sin(50 / 9), abs=0.02)


def test_the_last_series_gets_its_peer_as_the_first_does(db):
    random = np.random.default_rng(6)
    walks = random.normal(size=(300, 140)).cumsum(axis=0)
    table = np.hstack([walks, walks]) + random.normal(0, 0.05, (300, 280))
    missing = np.zeros(table.shape, bool)
    missing[100:130, :140:2] = missing[200:230, 141::2] = True
    errors, _, test = filled(db, table, missing)
    assert max(rmse(errors[test.cols < 140], 0), rmse(errors[test.cols >= 140], 0)) < 0.3


def test_a_copy_with_the_same_gaps_does_no_harm(db):
    random = np.random.default_rng(11)
    table = (random.normal(size=(2000, 1)) + random.normal(0, 0.2, (2000, 4))).cumsum(axis=0)
    missing = (random.random((100, 4)) < 0.15).repeat(20, axis=0)
    plain = filled(db, table, missing)[0]
    errors, stddevs, test = filled(db, np.c_[table, 32 + 1.8 * table], np.c_[missing, missing])
    assert rmse(errors[test.cols < 4], 0) < 1.1 * rmse(plain, 0) and 0.82 < coverage(errors, stddevs) < 0.97


def test_smooth_series_are_not_cut_into_blocks(db):
    random = np.random.default_rng(7)
    ticks = np.arange(2000)[:, None]
    table = sum(np.sin(ticks / random.uniform(20, 300, 20) + random.uniform(0, 6, 20)) for _ in range(3))
    load(db, "cells", grid_cells(table + random.normal(0, 0.05, table.shape)).split(0.2)[0])
    info = scalar(db, "SELECT targeted_fit('model', 'cells')")
    assert info["blocks"] == [] and info["stages"]["series"]["weight"] > 0.9


def test_evaluation_gives_the_naive_answers_along_an_order(db):
    # The steps of a sawtooth are straight but for one in 24, and each hour has one value.
    db.execute("""CREATE TABLE saw AS SELECT timestamp '2025-01-01' + h * interval '1 hour' AS at, s, s + h % 24 AS v
                  FROM generate_series(0, 999) h, generate_series(1, 3) s""")
    found = {method: errors for method, *errors in rows(db, "SELECT method, rmse, mae FROM targeted_evaluate('saw')")}
    assert found["time-of-day means"] == [0, 0] and 0.5 < found["linear interpolation"][1] < 2
    assert found["targeted"][0] < 0.1
    unordered = column(db, f"SELECT method FROM targeted_evaluate('saw', {options(ordered=False)})")
    assert set(found) - set(unordered) == {"linear interpolation", "time-of-day means"}


def test_a_stray_timestamp_changes_no_fill_and_the_years_between_are_unsure(db):
    table = traffic(np.random.default_rng(8), 14, 2)
    missing = np.random.default_rng(9).random(table.shape) < 0.1
    plain, stddevs, test = filled(db, table, missing)
    db.execute("INSERT INTO train VALUES (-1900000, 0, 11)")
    values = column(db, "SELECT value FROM targeted_complete('train', cells => 'test')")
    assert rmse(values, test.values) < 1.05 * rmse(plain, 0)
    value, stddev = rows(db, "SELECT value, stddev FROM targeted_complete('train', cells => 'VALUES (-900000, 0)')")[0]
    assert table.min() < value < table.max() and stddev > 3 * stddevs.mean()
    assert abs(value - table[:, 0].mean()) < 0.75 * table[:, 0].std()


def test_a_gap_longer_than_the_data_has_a_wide_interval(db):
    table = np.random.default_rng(10).normal(size=(1200, 3)).cumsum(axis=0)
    missing = np.zeros(table.shape, bool)
    missing[100:1100] = True
    errors, stddevs, test = filled(db, table, missing)
    assert stddevs[np.abs(test.rows - 600) < 300].min() > 3 and coverage(errors, stddevs) > 0.6


@pytest.mark.parametrize("lost", [slice(None, 60), slice(-60, None)], ids=["first", "last"])
def test_far_past_an_end_a_series_keeps_its_level_and_its_cycle(db, lost):
    random, steps = np.random.default_rng(11), np.arange(800)[:, None]
    missing = np.zeros((800, 1), bool)
    missing[lost] = True
    errors, stddevs, _ = filled(db, random.normal(0.3, 1, (800, 1)).cumsum(axis=0), missing)
    # The series' mean is about 110 away.
    assert np.abs(errors).max() < 40 and stddevs.max() > 1.5 * np.median(np.sort(stddevs)[:30])
    errors, _, _ = filled(db, 10 * np.sin(2 * np.pi * steps / 20) + random.normal(0, 0.5, (800, 1)), missing)
    assert rmse(errors, 0) < 1


def test_far_past_an_end_noise_is_no_less_sure(db):
    noise = np.random.default_rng(12).normal(size=(1000, 1))
    _, stddevs, _ = filled(db, noise, np.arange(1000)[:, None] >= 600, options(ordered="rows"))
    assert 0.8 < stddevs.min() <= stddevs.max() < 1.3


@pytest.mark.parametrize("source", ["VALUES (1, 1, 5.0)", "VALUES (1, 1, 4.0), (1, 2, 5.0), (1, 3, 6.0)"])
def test_readings_at_one_time(db, source):
    call = f"targeted_complete('{source}', cells => 'VALUES (9, 1)', {options(ordered='rows')})"
    value, stddev = rows(db, f"SELECT value, stddev FROM {call}")[0]
    assert 4 <= value <= 6 and stddev > 0.5


@pytest.fixture
def devices(db):
    """Ten devices at far levels, each with its own phase. `truth` has what `readings` lacks."""
    db.execute("""SELECT setseed(0.1);
                  CREATE TABLE truth AS
                  SELECT d % 2 = 0 AS indoors, d / 2 AS device, timestamp '2025-01-01' + h * interval '1 hour' AS at,
                         7 * d + 3 * sin(2 * pi() * h / 24 + d) + 0.2 * random() AS celsius,
                         50 + 5 * cos(h / 30.0 + d) + random() AS humidity, random() < 0.1 OR h / 24 = d AS is_lost
                  FROM generate_series(0, 9) d, generate_series(0, 299) h;
                  CREATE TABLE readings (indoors bool, device int, at timestamp, celsius float8, humidity float8);
                  INSERT INTO readings
                  SELECT indoors, device, at, CASE WHEN NOT is_lost THEN celsius END, humidity FROM truth""")


def impute_error(db, arguments="", where="true"):
    return scalar(
        db,
        f"""SELECT sqrt(avg((f.celsius - t.celsius) ^ 2)) FROM targeted_impute(NULL::readings{arguments}) f
            JOIN truth t USING (indoors, device, at) WHERE is_lost AND {where}""",
    )


BY_DEVICE = f", order_by => 'at', {options(partition_by=['indoors', 'device'])}"


def test_each_entity_has_its_own_series(db, devices):
    named = impute_error(db, BY_DEVICE)
    assert named < 0.15 and not db.notices
    db.execute("ALTER TABLE readings ADD PRIMARY KEY (indoors, device, at)")
    shuffled = ", 'SELECT * FROM readings ORDER BY random()'"
    for arguments in "", ", order_by => 'at'", shuffled:
        assert impute_error(db, arguments) == pytest.approx(named, rel=1e-9)
    assert not db.notices
    assert impute_error(db, f", {options(ordered=False)}") > 2


def test_ties_in_an_order_are_pointed_out(db, devices):
    impute_error(db, ", order_by => 'at'")
    assert noticed(db, "the order has ties: 3000 rows")
    db.execute("INSERT INTO readings SELECT * FROM readings WHERE celsius IS NOT NULL LIMIT 2")
    assert impute_error(db, BY_DEVICE) < 0.15 and noticed(db, "the order has ties: 4 rows")


def test_an_entity_with_few_values_or_none_is_still_filled(db, devices):
    db.execute("""UPDATE readings SET humidity = NULL WHERE device = 0;
                  DELETE FROM readings WHERE device = 1 AND at > '2025-01-01 12:00'""")
    low, high = rows(db, f"SELECT min(humidity), max(humidity) FROM targeted_impute(NULL::readings{BY_DEVICE})")[0]
    assert 44 < low < high < 57
    unmeasured = f"""SELECT count(f.humidity), sqrt(avg((f.humidity - t.humidity) ^ 2)) / stddev(t.humidity)
                     FROM targeted_impute(NULL::readings{BY_DEVICE}) f JOIN truth t USING (indoors, device, at)
                     WHERE device = 0"""
    [(count, error)] = rows(db, unmeasured)
    assert count == 600 and error < 1.1
    assert impute_error(db, BY_DEVICE, "device > 1") < 0.15 and impute_error(db, BY_DEVICE, "device = 1") < 1.5


@pytest.mark.parametrize("years", [5, 8, 9, 14, 30])
def test_a_short_panel_of_very_different_sizes(db, years):
    """The lengths lie on both sides of that from which an entity's series is modelled."""
    random = np.random.default_rng(years)
    table = random.lognormal(12, 2, 60) * np.exp(random.uniform(0.01, 0.1, (years, 60)).cumsum(axis=0))
    missing = random.random(table.shape) < 0.15
    missing[[0, -1]] = False
    load(db, "cells", grid_cells(np.where(missing, np.nan, table)))
    db.execute("""CREATE TABLE panel (country int, year int, people float8, PRIMARY KEY (country, year));
                  INSERT INTO panel SELECT col, row, nullif(value, 'NaN') FROM cells""")
    query = "SELECT people FROM targeted_impute(NULL::panel, order_by => 'year') ORDER BY year, country"
    errors = (np.reshape(column(db, query), table.shape) - table)[missing]
    assert rmse(errors / table[missing], 0) < 1.15 * rmse(line_errors(table, missing) / table[missing], 0)


def test_fields_that_say_more_than_the_order_fill_each_other(db):
    db.execute("""SELECT setseed(0.2);
                  CREATE TABLE visits (person int, day date, a float8, b float8, PRIMARY KEY (person, day));
                  INSERT INTO visits
                  SELECT p, date '2025-01-01' + 30 * k + p % 7, a, CASE WHEN random() < 0.8 THEN 2 * a END
                  FROM (SELECT p, k, random() AS a FROM generate_series(1, 200) p, generate_series(1, 4) k) t""")
    [(count, error)] = rows(db, "SELECT count(b), max(abs(b - 2 * a)) FROM targeted_impute(NULL::visits)")
    assert count == 800 and error < 0.05


def test_tied_rows_give_the_same_fills_in_any_order(db, devices):
    db.execute(
        "INSERT INTO readings SELECT indoors, device, at, celsius + 1, humidity FROM readings WHERE celsius > 60"
    )
    source = ", 'SELECT * FROM readings ORDER BY celsius {}'"
    first, second = (impute_error(db, source.format(way) + BY_DEVICE) for way in ("ASC", "DESC"))
    assert first == pytest.approx(second, rel=1e-9)


def test_a_key_with_an_id_for_each_row_names_no_entity(db):
    db.execute("""CREATE TABLE log (id serial, at date, v float8, PRIMARY KEY (id, at));
                  INSERT INTO log (at, v) SELECT date '2025-01-01' + d, CASE WHEN d <> 50 THEN sin(d / 9.0) END
                  FROM generate_series(0, 199) d""")
    fill = scalar(db, "SELECT v FROM targeted_impute(NULL::log, order_by => 'at') WHERE id = 51")
    assert fill == pytest.approx(np.sin(50 / 9), abs=0.01)


def test_partition_by_is_refused_where_it_cannot_be_honoured(db, devices):
    call = "SELECT targeted_impute(NULL::readings, {})"
    refused(db, call.format(f"order_by => 'at', {options(partition_by='at')}"), "22023", "also in partition_by")
    refused(db, call.format(f"order_by => 'at', {options(partition_by='device', ordered=False)}"), "22023", "ordered")
    refused(db, call.format(f"order_by => 'at', {options(partition_by='devise')}"), "42703", "device")
    refused(db, call.format(f"order_by => 'at', {options(partition_by=[1])}"), "22023", "names of columns")
    db.execute("ALTER TABLE readings ADD PRIMARY KEY (indoors, device, at)")
    source = "'TABLE readings UNION ALL VALUES (true, 1, NULL::timestamp, 1, 1)'"
    refused(db, call.format(f"{source}, {options(partition_by='device')}"), "22004", '"at"')
    refused(
        db, f"SELECT targeted_complete('VALUES (1, 1, 1.0)', {options(partition_by='a')})", "22023", "targeted_impute"
    )


@pytest.mark.parametrize("lost", range(4))
def test_intervals_widen_in_a_long_gap_of_series_that_skip_the_same_days(db, lost):
    steps = np.random.default_rng(13).normal(size=(1400, 5))
    table = (steps[:, :4] + 1.5 * steps[:, 4:]).cumsum(axis=0)
    missing = np.zeros(table.shape, bool)
    missing[np.arange(1400) % 7 > 4] = True
    missing[700:756, lost] = True
    _, stddevs, test = filled(db, table, missing)
    # Given the other three, a step has a variance of 1.29, and the gap is a bridge of 59 steps.
    assert stddevs[(test.rows == 728) & (test.cols == lost)] == pytest.approx(np.sqrt(1.29 * 59 / 4), rel=0.25)
