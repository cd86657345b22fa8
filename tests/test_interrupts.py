"""Cancel, timeout, terminate and shutdown; faults in workers; and long use."""

import contextlib
import time

import numpy as np
import psycopg
import pytest

from helpers import ENDLESS, dsn, fingerprint, in_background, noticed, options, refused, wait_until
from tools.database import connect, load, process_status, scalar
from tools.matrices import Planted, Ratings, grid_cells, measures, purchases
from tools.server import running

# The promise for an interrupt. It bounds a wait, and does not measure speed.
PROMPT = 0.2
ENDLESS_CALL = f"SELECT targeted_complete('cells', cells => 'SELECT 1, 1', {ENDLESS})"


def threads(db):
    return process_status(db.info.backend_pid, "Threads")


def start_noise(db):
    load(db, "cells", Planted(0.3, rank=1000, count=0).cells)
    db.execute("SET targeted_mc.threads = 3; SET targeted_mc.progress = '5ms'")


@pytest.fixture
def large(db):
    load(db, "cells", Planted(0.5, (1500, 1500), count=2).cells)
    db.execute("SET targeted_mc.progress = '1ms'")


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
            ["finding neighbours", "finding segments", "linking columns"],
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
    ],
    ids=["ratings", "events", "measures", "series"],
)
def test_cancel_in_the_later_stages(db, cells, call, phases):
    load(db, "cells", cells())
    db.execute("SET targeted_mc.progress = '1ms'")
    cancel_in_each(db, f"SELECT {call}", phases)


def test_other_connections_see_the_phase(db, session):
    start_noise(db)
    db.execute("SET application_name = 'nightly'")
    other, name = session(), f"SELECT application_name FROM pg_stat_activity WHERE pid = {db.info.backend_pid}"
    with in_background(db, ENDLESS_CALL):
        wait_until(lambda: scalar(other, name).startswith("nightly [targeted_mc: completing"))
    assert scalar(other, name) == "nightly"


def cancel_in_each(db, query, phases):
    for phase in phases:
        db.notices.clear()
        with in_background(db, query) as call:
            wait_until(lambda phase=phase: noticed(db, phase) or call.done(), 120)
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


def test_a_panic_in_a_worker_is_an_ordinary_error(db, ratings):
    db.execute("CREATE FUNCTION panic() RETURNS int AS 'targeted_mc', 'targeted_panic_in_worker' LANGUAGE c")
    refused(db, "SELECT panic()", "XX000", "asked for by a test")
    assert scalar(db, "SELECT count(*) FROM svp_blocks('ratings', blocks => 1)") == 1


def test_a_thousand_calls_leak_nothing(db, model):
    small = "'SELECT row::text, col, value FROM ratings WHERE row < 12 AND col < 20'"
    calls = [
        (f"SELECT count(*) FROM targeted_complete({small})", None),
        ("SELECT targeted_predict('taste', 1, 1), targeted_recommend('taste', 2)", None),
        (
            "SELECT targeted_complete('SELECT row, col, value / (row - 250) FROM ratings')",
            psycopg.errors.DivisionByZero,
        ),
        ("SELECT count(*) FROM targeted_factors('taste')", None),
        (
            "SELECT targeted_update('taste', '{3}'), targeted_because('taste', 3, 4), targeted_segment_traits('taste')",
            None,
        ),
        ("SELECT targeted_impute(NULL::ratings, 'SELECT row, nullif(col, 3), value FROM ratings WHERE row < 3')", None),
        (
            f"SELECT targeted_fit('passing', {small}); "
            "SELECT targeted_similar('passing', 'col', 1); DROP TABLE passing",
            None,
        ),
        (
            f"SET LOCAL statement_timeout = 15; SELECT targeted_complete('ratings', {ENDLESS})",
            psycopg.errors.QueryCanceled,
        ),
    ]

    def memory_after(count):
        for number in range(count):
            query, error = calls[number % len(calls)]
            with pytest.raises(error) if error else contextlib.nullcontext():
                db.execute(query, prepare=False)
        return process_status(db.info.backend_pid, "RssAnon")

    settled = memory_after(120)
    assert memory_after(1002) - settled < 2048
    wait_until(lambda: threads(db) == 1, PROMPT)


def test_eight_clients_for_a_minute_see_no_error_and_no_mixed_model(db, installed, model):
    # Every refresh turns the ratings upside down, so estimates from two fits could not add up to either total.
    db.execute("""
        CREATE TABLE flip AS SELECT false AS flipped;
        CREATE VIEW current AS SELECT row, col, CASE WHEN flipped THEN 100 - value ELSE value END FROM ratings, flip;
        SELECT targeted_fit('live', 'current', blocks => 0, options => '{"effort": "fast"}')""")
    one_model = "SELECT 1 / (max(value) - min(value) <= 4)::int FROM"
    scripts = {
        "predict@10": f"{one_model} generate_series(0, 299) k, targeted_predict('live', k, k % 120) AS value",
        "recommend@10": f"{one_model} generate_series(0, 299, 30) k, targeted_recommend('live', k)",
        "refresh@1": "UPDATE flip SET flipped = NOT flipped;\nSELECT targeted_refresh('live')",
    }
    for name, script in scripts.items():
        (installed.folder / name.split("@")[0]).write_text(script + ";\n")
    before = fingerprint(db, "live")
    report = installed.run("pgbench", "-n", "-c8", "-T60", *(f"--file={name}" for name in scripts), dsn(db))
    assert "aborted" not in report and "duration: 60 s" in report
    assert fingerprint(db, "live") != before
