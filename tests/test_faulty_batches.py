"""Faults in loaded data: batches in the wrong unit, codes, stuck sensors and copied records, one or many at once."""

import numpy as np
import pytest
from block_cases import explained, members

from tools.database import load
from tools.matrices import f_score, grid_cells


def found_in(db, table):
    load(db, "cells", grid_cells(table))
    return explained(db)


def listed(block):
    return tuple(sorted(side.tolist()) for side in members(block))


def prices():
    """Forty cities' prices, which rise together for 180 months."""
    random = np.random.default_rng(0)
    trend = np.linspace(0, 0.6, 180) + random.normal(0, 0.01, (40, 180)).cumsum(axis=1)
    return np.exp(random.normal(12, 0.3, (40, 1)) + trend + random.normal(0, 0.05, (40, 180))).round(-2)


def temperatures():
    """Three stations near each other, by the hour."""
    random, hours = np.random.default_rng(0), np.arange(4000)
    weather = 15 * np.sin(hours / 700) + 4 * np.sin(hours * np.pi / 12) + random.normal(0, 0.3, 4000).cumsum()
    return (50 + weather + random.normal(0, 1, (3, 4000))).round()


def answers():
    """A questionnaire with 25 items, from 1 to 6."""
    random = np.random.default_rng(0)
    traits = random.normal(size=(2500, 5)) @ random.normal(0, 0.4, (5, 25))
    return np.clip((3.5 + traits + random.normal(0, 1.2, traits.shape)).round(), 1, 6)


@pytest.mark.parametrize("factor", [1e-3, 10, 1e3])
def test_a_batch_in_another_unit(db, factor):
    table = prices()
    table[:6, 60:84] *= factor
    strongest = max(found_in(db, table), key=lambda block: block["evidence"])
    assert listed(strongest) == (list(range(6)), list(range(60, 84)))


@pytest.mark.parametrize("seed", [0, 5, 6])
def test_raised_patches_that_the_background_has_learned(db, seed):
    table = np.random.default_rng(seed).normal(size=(200, 100))
    patches = [(range(28 * k, 28 * k + 30), range(14 * k, 14 * k + 15)) for k in range(3)]
    for height, patch in enumerate(patches, start=5):
        table[np.ix_(*patch)] += height
    found = list(map(members, found_in(db, table)))
    assert min(f_score(patch, found) for patch in patches) > 0.95


def test_the_tail_of_two_related_measures_is_no_block(db):
    random = np.random.default_rng(0)
    table = random.normal(size=(4000, 2)) @ random.normal(size=(2, 8)) + random.normal(0, 0.5, (4000, 8))
    table[:, :2] = 2 * random.standard_t(3, (4000, 1)) + random.normal(0, 1, (4000, 2))
    assert [block for block in found_in(db, table) if block["evidence"] > 50] == []


def test_a_code_for_missing_is_no_step_of_the_scale(db):
    table = answers()
    table[:40, 15:20] = 99
    assert list(map(listed, found_in(db, table))) == [(list(range(40)), list(range(15, 20)))]


def test_a_dead_sensor_makes_no_block_of_the_healthy_hours(db):
    table = temperatures()
    table[1, 1400:1900] = 0
    assert list(map(listed, found_in(db, table))) == [([1], list(range(1400, 1900)))]


def test_a_batch_that_stretches_the_units_makes_no_block_of_the_healthy_hours(db):
    table = temperatures()[:1] + np.random.default_rng(0).normal(0, 0.3, 4000).round(1)
    table[0, 1400:1500] *= 1000
    [block] = found_in(db, table)
    assert listed(block)[1] == list(range(1400, 1500))
    assert block["pattern"] == "about one value" and block["noise"] > 1


def test_each_of_many_stuck_stretches_is_a_block(db):
    table, starts = temperatures(), range(200, 3800, 400)
    for k, start in enumerate(starts):
        table[k % 3, start : start + 96] = table[k % 3, start]
    found = sorted(map(listed, found_in(db, table)), key=lambda block: block[1])
    assert [series for series, _ in found] == [[k % 3] for k in range(len(starts))]
    ends = [(hours[0], hours[-1]) for _, hours in found]
    assert np.abs(np.subtract(ends, [(start, start + 95) for start in starts])).max() <= 3


def test_a_stuck_stretch_that_is_a_fifth_of_its_series(db):
    table = prices()
    table[3, 60:96] = table[3, 60]
    assert ([3], list(range(60, 96))) in map(listed, found_in(db, table))


def test_series_that_stick_together_are_one_block(db):
    table = prices()
    table[:15, 60:90] = table[:15, [60]]
    [block] = [block for block in found_in(db, table) if block["evidence"] > 50]
    assert listed(block) == (list(range(15)), list(range(60, 90))) and block["pattern"] == "the same in every column"


def test_each_group_of_copied_records_is_a_block(db):
    table = answers()
    table[:72] = np.repeat(table[:8], 9, axis=0)
    found = found_in(db, table)
    assert sorted(listed(block)[0] for block in found) == [list(range(9 * k, 9 * k + 9)) for k in range(8)]
    assert {block["pattern"] for block in found} == {"the same in every row"}
