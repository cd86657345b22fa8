"""Many calls in one backend."""

import contextlib

import psycopg
import pytest

from helpers import ENDLESS, threads, wait_until, watched_server
from tools.database import peak_private_bytes, process_status, scalar


@pytest.fixture
def server(installed, monkeypatch):
    """Its backends' size is the memory in use. By default glibc keeps some megabytes free for each thread."""
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    with watched_server(installed, "lean") as server:
        yield server


def test_a_thousand_calls_leak_nothing(db, model, people):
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
            "SELECT targeted_fill('body', p, id), targeted_fill_explain('body', p) FROM people p WHERE id % 35 = 0",
            None,
        ),
        (
            "SELECT targeted_fit_table('passing', 'SELECT height, town FROM people LIMIT 9'); "
            "SELECT targeted_fill('passing', p) FROM people p WHERE id = 7; DROP TABLE passing",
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
    # A cancelled worker can leave its heap untrimmed until the next call, but a leak would show in every reading.
    assert min(memory_after(count) for count in (1000, 10, 11, 12)) - settled < 1024
    wait_until(lambda: threads(db) == 1)


def test_one_statement_fills_many_records_in_constant_memory(db, people):
    db.execute("CREATE DOMAIN past AS date CHECK (VALUE < '2000-01-01'); CREATE TABLE blanks (LIKE people)")
    db.execute("ALTER TABLE blanks ALTER born TYPE past; INSERT INTO blanks (id) SELECT generate_series(1, 20000)")
    query = "SELECT count(targeted_fill('body', b, nullif(id % 2, 0))) FROM blanks b WHERE id <= {}"
    db.execute(query.format(500))
    before = peak_private_bytes(db)
    assert scalar(db, query.format(20_000)) == 20_000
    assert peak_private_bytes(db) - before < 1 << 20
