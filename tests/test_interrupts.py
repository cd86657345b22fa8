"""Cancel, timeout, terminate and shutdown."""

import time

import numpy as np
import psycopg
import pytest

from helpers import ENDLESS, in_background, noticed, options, phases_begun, threads, wait_until
from tools.database import connect, load, scalar
from tools.implants import with_ring
from tools.matrices import Planted, Ratings, grid_cells, measures, purchases
from tools.server import running

pytestmark = pytest.mark.alone

# The promise for an interrupt. It bounds a wait, and does not measure speed.
PROMPT = 0.2
ENDLESS_CALL = f"SELECT targeted_complete('cells', cells => 'SELECT 1, 1', {ENDLESS})"


def start_noise(db):
    load(db, "cells", Planted(0.3, rank=1000, count=0).cells)
    db.execute("SET targeted_mc.threads = 3; SET targeted_mc.progress = '5ms'")


@pytest.fixture
def large(db):
    load(db, "cells", Planted(0.5, (1500, 1500), count=2).cells)


@pytest.mark.parametrize(
    "arguments, phases",
    [
        (
            options(),
            [
                "reading the source",
                "preparing",
                "fitting the background",
                "looking for blocks",
                "refining blocks",
                "fitting all cells",
                "finishing with LMaFit",
                "writing results",
            ],
        ),
        ("blocks => 1, " + options(method="paper"), ["looking for blocks", "completing the remainder"]),
    ],
    ids=["targeted", "paper"],
)
def test_cancel_in_every_phase(db, large, arguments, phases):
    cancel_in_each(db, f"SELECT count(*) FROM targeted_complete('cells', {arguments})", phases)


@pytest.mark.parametrize(
    "cells, call, phases",
    [
        (
            lambda: Ratings(4000, 2000).draw(400_000),
            "targeted_fit('model', 'cells')",
            ["finding neighbours", "finding segments", "linking columns", "writing the model"],
        ),
        (
            lambda: purchases(20_000, 5000, 600_000),
            "targeted_evaluate_ranking('cells')",
            ["linking columns", "scoring the lists"],
        ),
        (
            lambda: grid_cells(measures(20_000, 16)).split(0.1)[0],
            "targeted_complete('cells')",
            ["choosing units", "fitting local models"],
        ),
        (
            lambda: grid_cells(np.random.default_rng(0).normal(size=(8000, 30)).cumsum(axis=0)).split(0.1)[0],
            "targeted_complete('cells', blocks => 0)",
            ["filling series"],
        ),
        (
            lambda: with_ring(Ratings(4000, 2000).draw(400_000), (50, 30), "new accounts").cells,
            "svp_explain('cells')",
            ["weighing blocks", "surveying blocks"],
        ),
    ],
    ids=["ratings", "events", "measures", "series", "survey"],
)
def test_cancel_in_the_later_stages(db, cells, call, phases):
    load(db, "cells", cells())
    cancel_in_each(db, f"SELECT {call}", phases)


def test_cancel_while_a_wide_table_is_filled(db):
    columns = ", ".join(f"nullif(k * {j + 2} % 101, 0) * random() AS c{j}" for j in range(12))
    db.execute(f"CREATE TABLE wide AS SELECT {columns} FROM generate_series(1, 50000) k")
    phases = [
        "reading the source",
        "fitting local models",
        "growing trees",
        "filling the holes",
        "comparing related rows",
    ]
    cancel_in_each(db, "SELECT targeted_impute(NULL::wide)", phases)


def test_cancel_while_a_wide_table_is_stored_and_served(db):
    columns = ", ".join(f"(k * {j + 2} % 101 + random())::int AS c{j}, 'v' || k * {j} % 7 AS t{j}" for j in range(1, 4))
    db.execute(f"CREATE TABLE wide AS SELECT k, {columns} FROM generate_series(1, 20000) k")
    fit = "SELECT targeted_fit_table('model', 'wide', '{*}', 'k')"
    cancel_in_each(
        db, fit, ["growing trees", "trying rows that lack much", "comparing related rows", "packing the model"]
    )
    db.execute(f"{fit}; SET statement_timeout = '300ms'")
    started = time.monotonic()
    with pytest.raises(psycopg.errors.QueryCanceled):
        db.execute(
            "SELECT count(targeted_fill('model', json_populate_record(NULL::wide, '{}'), a.k)) FROM wide a, wide b"
        )
    assert time.monotonic() - started < 0.3 + PROMPT


def test_other_connections_see_the_phase(db, session):
    start_noise(db)
    db.execute("SET application_name = 'nightly'")
    other, name = session(), f"SELECT application_name FROM pg_stat_activity WHERE pid = {db.info.backend_pid}"
    with in_background(db, ENDLESS_CALL):
        wait_until(lambda: scalar(other, name).startswith("nightly [targeted_mc: completing"))
    assert scalar(other, name) == "nightly"


def cancel_in_each(db, query, phases):
    """For each phase, runs the query and cancels it as soon as that first begins. A short one may be over by then."""
    db.execute("SET client_min_messages = debug1")
    for phase in phases:
        db.notices.clear()
        # On a fast machine the query may end before the cancel arrives. The sleep is then there to take it.
        with in_background(db, f"{query}; SELECT pg_sleep(10)") as call:
            wait_until(lambda phase=phase: phase in phases_begun(db) or call.done(), 120)
            assert not call.done(), f"the query ended without {phase}: {call.exception()}"
            asked = time.monotonic()
            db.cancel()
            assert isinstance(call.exception(), psycopg.errors.QueryCanceled), phase
            assert time.monotonic() - asked < PROMPT, phase
        wait_until(lambda: threads(db) == 1, PROMPT)


def test_statement_timeout(db):
    start_noise(db)
    db.execute("SET statement_timeout = '500ms'")
    started = time.monotonic()
    with pytest.raises(psycopg.errors.QueryCanceled, match="statement timeout"):
        db.execute(ENDLESS_CALL)
    assert time.monotonic() - started < 0.5 + PROMPT
    wait_until(lambda: threads(db) == 1, PROMPT)


def test_terminate(db, session):
    start_noise(db)
    other = session()
    with in_background(db, ENDLESS_CALL) as call:
        wait_until(lambda: noticed(db, "completing"))
        assert threads(db) == 4
        asked = time.monotonic()
        other.execute(f"SELECT pg_terminate_backend({db.info.backend_pid})")
        assert isinstance(call.exception(), psycopg.errors.AdminShutdown)
        assert time.monotonic() - asked < PROMPT


def test_fast_shutdown(installed):
    with running(installed, "doomed") as server, connect(server.dsn()) as db:
        db.execute("CREATE EXTENSION targeted_mc")
        start_noise(db)
        with in_background(db, ENDLESS_CALL) as call:
            wait_until(lambda: threads(db) == 4)
            installed.run("pg_ctl", "stop", "--no-wait", "-m", "fast", "-D", server.data)
            assert isinstance(call.exception(PROMPT), psycopg.errors.AdminShutdown)
        wait_until(lambda: not (server.data / "postmaster.pid").exists())
        assert "database system is shut down" in server.log.read_text()
