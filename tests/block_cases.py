"""Tables and calls that the tests of blocks share."""

import numpy as np

from helpers import options
from tools.implants import with_ring
from tools.matrices import Planted, Ratings, purchases

THOROUGH = options(effort="thorough")


def noisy(seed=0):
    return Planted(0.7, (300, 100), rank=8, count=0, noise=0.5, seed=seed).cells


def ring_in_ratings(ring="new accounts"):
    return with_ring(Ratings(500, 400).draw(20_000), (30, 20), ring)


def ring_in_events():
    return with_ring(purchases(800, 400, 12_000), (30, 20), "hijacked accounts")


def explained(db, arguments="blocks => NULL"):
    result = db.execute(f"SELECT * FROM svp_explain('cells', {arguments})")
    return [dict(zip((each.name for each in result.description), row, strict=True)) for row in result]


def members(block):
    return np.array(block["row_ids"], int), np.array(block["col_ids"], int)
