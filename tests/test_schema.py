"""What a model says that its data is, and what a refresh keeps of that."""

import numpy as np
import pytest

from helpers import noticed, options
from tools.database import load, scalar
from tools.matrices import Cells, grid_cells, measures, purchases, waves


def test_info_gives_each_finding_with_its_reason(db):
    table = np.c_[measures(400, 4), np.arange(400) * 7 % 11 < 3, np.full(400, 2024)]
    load(db, "cells", grid_cells(np.random.default_rng(0).permutation(table)).split(0.2)[0])
    info = scalar(db, "SELECT targeted_fit('model', 'cells')")
    schema, stages = info["schema"], info["stages"]
    assert schema.pop("column_kinds") == {"continuous": 4, "binary": 1, "constant": 1}
    found = {subject: finding["value"] for subject, finding in schema.items()}
    assert found == {"feedback": "values", "ratings": False, "units": "columns", "ordered": False}
    assert "flags" in schema["units"]["reason"] and "neighbouring" in schema["ordered"]["reason"]
    assert stages["local models"]["weight"] > 0.3 and stages["series"] == {"skipped": "no axis is ordered"}
    assert "different units" in stages["row means"]["skipped"]


def test_options_win_over_guesses(db):
    load(db, "cells", grid_cells(waves(200, 3)))
    info = scalar(
        db, f"SELECT targeted_fit('model', 'cells', {options(ordered=False, units='columns', effort='fast')})"
    )
    assert info["schema"]["ordered"] == {"value": False, "reason": "the option ordered says so"}
    assert info["units"] == "columns" and info["stages"]["neighbours"] == {"skipped": "the effort is fast"}


@pytest.mark.parametrize("refresh", ["targeted_refresh('model')", "targeted_refresh('model', warm => false)"])
def test_events_stay_events_until_a_refit(db, refresh):
    load(db, "orders", purchases(400, 100, 4000))
    db.execute("SELECT targeted_fit('model', 'orders')")
    assert scalar(db, f"SELECT {refresh}")["feedback"] == "events" and not noticed(db, "now suggests")
    db.execute("UPDATE orders SET value = 2 WHERE ctid = '(0, 1)'")
    for _ in range(2):
        db.notices.clear()
        feedback = scalar(db, f"SELECT {refresh}")["schema"]["feedback"]
        assert (feedback["value"], feedback["looks_like"]) == ("events", "values") and noticed(db, "targeted_refit")
    assert scalar(db, "SELECT targeted_refit('model')")["feedback"] == "values"
    assert noticed(db, "nearly every value is 1")


def test_values_stay_values(db, ratings):
    db.execute("SELECT targeted_fit('model', 'ratings'); UPDATE ratings SET value = 1")
    assert scalar(db, "SELECT targeted_refresh('model')")["feedback"] == "values" and noticed(db, "now suggests")


def test_a_refresh_that_needs_other_units_says_so(db):
    random = np.random.default_rng(1)
    load(
        db,
        "cells",
        grid_cells(random.normal(size=(500, 2)) @ np.sign(random.normal(size=(2, 10))) + random.normal(size=(500, 10))),
    )
    assert scalar(db, "SELECT targeted_fit('model', 'cells')")["units"] == "shared"
    load(db, "cells", Cells(np.arange(500), np.full(500, 10), random.normal(0, 1e4, 500)), append=True)
    info = scalar(db, "SELECT targeted_refresh('model')")
    assert (info["units"], info["warm"]) == ("columns", False) and noticed(db, 'now has "units": "columns"')


def test_a_series_that_has_grown_gains_its_order(db):
    cells = grid_cells(waves(300, 2))
    load(db, "cells", cells.take(cells.rows < 3))
    assert scalar(db, "SELECT targeted_fit('model', 'cells')")["ordered"] is False
    load(db, "cells", cells.take(cells.rows >= 3), append=True)
    assert scalar(db, "SELECT targeted_refresh('model')")["ordered"] == "rows" and noticed(db, 'now has "ordered"')


def test_a_kept_order_shows_in_the_stored_model(db):
    load(db, "cells", grid_cells(waves(300, 2)))
    db.execute("SELECT targeted_fit('model', 'cells'); UPDATE cells SET value = hashint4(2 * row + col)")
    refreshed = scalar(db, "SELECT targeted_refresh('model')")
    assert refreshed["schema"]["ordered"]["looks_like"] is False and refreshed["ordered"] == "rows"
    assert scalar(db, "SELECT targeted_info('model')") == refreshed


def test_an_order_is_found_behind_a_long_constant_series(db):
    table = np.c_[np.full(70_000, 50), np.r_[np.full(62_000, 50), waves(8000, 1)[:, 0]]].T
    load(db, "cells", grid_cells(table))
    assert scalar(db, f"SELECT targeted_fit('model', 'cells', {options(effort='fast')})")["ordered"] == "cols"
