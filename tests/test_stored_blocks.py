"""A stored model's surveyed blocks, through updates and refreshes."""

import numpy as np
import pytest
from block_cases import THOROUGH, explained, members, ring_in_events, ring_in_ratings

from helpers import column, noticed, rows
from tools.database import load, scalar
from tools.matrices import f_score, grid_cells


@pytest.mark.parametrize("make", [ring_in_ratings, ring_in_events])
def test_a_stored_model_keeps_draws_and_refreshes_its_blocks(db, make):
    case = make()
    load(db, "cells", case.cells)
    found, info = explained(db), scalar(db, f"SELECT targeted_fit('model', 'cells', {THOROUGH})")
    keys = "block", "pattern", "evidence", "noise", "lift", "supported", "n_rows", "n_cols"
    assert [[block[key] for key in keys] for block in info["blocks"]] == [
        [block[key] for key in keys] for block in found
    ]
    assert rows(db, "SELECT * FROM targeted_members('model')") == rows(db, "SELECT * FROM svp_discover('cells')")
    [ring] = [block for block in found if f_score(case.block, [members(block)]) > 0.9]
    assert f"Block {ring['block']}: {ring['n_rows']} &#215; {ring['n_cols']}<" in scalar(
        db, "SELECT targeted_plot('model')"
    )

    account, recruit = case.block[0][0], 5000
    db.execute(f"INSERT INTO cells SELECT {recruit}, col, value FROM cells WHERE row = {account}")
    assert scalar(db, f"SELECT targeted_update('model', ARRAY[{account}, {recruit}])") == 2
    assert scalar(db, "SELECT targeted_refresh('model')")["warm"]
    in_blocks = f"SELECT block FROM targeted_members('model') WHERE axis = 'row' AND id = '{recruit}'"
    assert ring["block"] in column(db, in_blocks)

    db.execute(
        "DELETE FROM cells WHERE row = ANY(%s) AND col = ANY(%s)",
        [[recruit, *case.block[0].tolist()], case.block[1].tolist()],
    )
    assert ring["block"] not in [block["block"] for block in scalar(db, "SELECT targeted_refresh('model')")["blocks"]]


def test_an_update_puts_no_honest_row_into_a_ring(db):
    case = ring_in_ratings()
    load(db, "cells", case.cells)
    db.execute(f"SELECT targeted_fit('model', 'cells', {THOROUGH})")
    query = "SELECT targeted_predict('model', r, c) FROM generate_series(0, 529) r, unnest(%s::int[]) c"
    before = np.array(column(db, query, case.block[1].tolist()))
    db.execute("SELECT targeted_update('model', ARRAY(SELECT DISTINCT row FROM cells))")
    assert np.abs(column(db, query, case.block[1].tolist()) - before).max() < 0.6


def test_a_refresh_lists_the_ten_strongest(db):
    def sizes(call):
        return sorted(block["n_rows"] for block in scalar(db, f"SELECT {call}")["blocks"])

    # The patches are small, so that some have too few held-out cells to be used for estimates.
    table = np.random.default_rng(0).normal(size=(400, 120))
    for k in range(12):
        table[30 * k : 30 * k + 5, 10 * k : 10 * k + 10] = table[30 * k, 10 * k : 10 * k + 10]
    load(db, "cells", grid_cells(table))
    first = sizes(f"targeted_fit('model', 'cells', {THOROUGH})")
    assert len(first) >= 10 and set(first) == {5}
    assert len(first) == len(sizes("targeted_refresh('model')"))
    db.execute("UPDATE cells SET value = sin(col) WHERE row >= 390 AND col < 20")
    assert sizes("targeted_refresh('model')") == [*first[1:], 10]


def test_a_refresh_makes_up_the_number_when_a_ring_has_gone(db):
    case = ring_in_ratings()
    load(db, "cells", case.cells)
    db.execute(f"SELECT targeted_fit('model', 'cells', blocks => 2, {THOROUGH})")
    db.execute("DELETE FROM cells WHERE row = ANY(%s) AND col = ANY(%s)", [side.tolist() for side in case.block])
    assert len(scalar(db, "SELECT targeted_refresh('model')")["blocks"]) == 2 and not noticed(db, "has room")
