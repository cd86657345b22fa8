"""Faults in workers, and long use."""

import contextlib

import psycopg
import pytest

from helpers import ENDLESS, dsn, fingerprint, refused, threads, wait_until
from tools.database import connect, load, process_status, scalar
from tools.matrices import Ratings
from tools.server import running


def test_a_panic_in_a_worker_is_an_ordinary_error(db, ratings):
    db.execute("CREATE FUNCTION panic() RETURNS int AS 'targeted_mc', 'targeted_panic_in_worker' LANGUAGE c")
    refused(db, "SELECT panic()", "XX000", "asked for by a test")
    assert scalar(db, "SELECT count(*) FROM svp_blocks('ratings', blocks => 1)") == 1


@pytest.fixture
def lean(installed, monkeypatch):
    """A backend whose size is the memory in use. By default glibc keeps some megabytes free for each thread."""
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    with running(installed, "lean") as server, connect(server.dsn()) as db:
        db.execute("CREATE EXTENSION targeted_mc")
        load(db, "ratings", Ratings(300, 120).draw(9000))
        db.execute("SELECT targeted_fit('taste', 'ratings', blocks => 2)")
        yield db


def test_a_thousand_calls_leak_nothing(lean):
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
                lean.execute(query, prepare=False)
        return process_status(lean.info.backend_pid, "RssAnon")

    settled = memory_after(120)
    # A cancelled worker can leave its heap untrimmed until the next call, but a leak would show in every reading.
    assert min(memory_after(count) for count in (1000, 8, 9, 10)) - settled < 1024
    wait_until(lambda: threads(lean) == 1)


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
