"""The settings, and the memory that calls really take."""

import re
import subprocess

import psycopg
import pytest

from helpers import column, failure, noticed, options, phases_begun, refused, wait_until
from tools.database import load, peak_private_bytes, process_status, scalar
from tools.matrices import Planted, Ratings, grid_cells, measures, purchases

ONE_CELL = "SELECT value FROM targeted_complete('cells', cells => 'SELECT -1, -1', {})"
MEGABYTE = 1 << 20


def test_defaults(db):
    db.execute("LOAD 'targeted_mc'; RESET targeted_mc.progress")
    settings = [
        scalar(db, f"SHOW targeted_mc.{name}") for name in ("threads", "max_memory", "max_output_cells", "progress")
    ]
    assert settings == ["0", "4GB", "100000000", "5s"]


def test_max_output_cells(db):
    refused(
        db,
        "SELECT targeted_complete('SELECT k, k, 1 FROM generate_series(1, 20000) k')",
        "53400",
        "399980000",
        "cells =>",
    )
    db.execute("SET targeted_mc.max_output_cells = 2")
    source = "'VALUES (1, 1, 1), (2, 2, 1)'"
    assert len(column(db, f"SELECT targeted_complete({source})")) == 2
    refused(db, f"SELECT targeted_complete({source}, include_observed => true)", "53400", "4 cells")
    assert len(column(db, f"SELECT targeted_complete({source}, cells => 'VALUES (1, 1), (1, 2), (2, 1)')")) == 3


@pytest.mark.parametrize("row", ["k % 1000", "k", "repeat(k::text, 2000)"])
def test_an_endless_source_is_refused_within_the_limit(db, row):
    db.execute("SET targeted_mc.max_memory = '32MB'")
    source = f"SELECT {row}, k % 997, 1 FROM (SELECT generate_series(1, 1e12::bigint)) AS endless (k)"
    refused(db, f"SELECT svp_discover('{source}')", "53400", "MB", "max_memory")
    assert peak_private_bytes(db) < 32 * MEGABYTE


@pytest.mark.parametrize(
    "cells, arguments",
    [
        (lambda: Ratings(3000, 2000).draw(600_000), options()),
        (lambda: Ratings(60_000, 300).draw(300_000), options(effort="fast")),
        (lambda: Ratings(70_000, 100).draw(1_000_000), options()),
        (lambda: Planted(0.6).cells, options()),
        (lambda: purchases(30_000, 4000, 600_000), options()),
        (lambda: grid_cells(measures(12_000, 8)), options()),
        (lambda: Planted(0.6).cells, "blocks => 2, " + options(method="paper", overlap=True, max_iterations=20)),
    ],
    ids=["ratings", "tall", "sampled", "planted", "events", "measures", "paper"],
)
def test_the_budget_covers_the_measured_peak(db, session, cells, arguments):
    load(db, "cells", cells())
    check_budget(session, ONE_CELL.format(arguments))


def test_the_budget_covers_a_stored_table(db, session):
    columns = ", ".join(f"sin(k / {j + 3.0}) + random() AS c{j}" for j in range(4))
    db.execute(f"CREATE TABLE wide AS SELECT k, {columns}, 'v' || k % 40 AS kind FROM generate_series(1, 4000) k")
    check_budget(session, "SELECT targeted_fit_table('model', 'wide', '{*}', 'k')")
    reader = session()
    reader.execute("SET targeted_mc.max_memory = '1MB'")
    refused(reader, "SELECT targeted_fill('model', json_populate_record(NULL::wide, '{}'))", "53400", "max_memory")


def check_budget(session, query):
    """Raises the limit to each need that a refusal names, until the query runs."""
    limit = 1
    while True:
        attempt = session()
        attempt.execute(f"SELECT targeted_complete('SELECT 1, 1, 1'); SET targeted_mc.max_memory = '{limit}MB'")
        before = peak_private_bytes(attempt)
        try:
            attempt.execute(query)
            break
        except psycopg.errors.ConfigurationLimitExceeded as refusal:
            need = int(re.search(r"at least (\d+)MB", str(refusal))[1])
            assert need > limit and peak_private_bytes(attempt) - before < (limit + 4) * MEGABYTE
            limit = need
    assert limit * MEGABYTE / 3 < peak_private_bytes(attempt) - before < limit * MEGABYTE


def test_a_cap_on_address_space_gives_errors_and_no_crash(db, session, installed):
    load(db, "cells", Ratings(20_000, 2000).draw(1_000_000))
    outcomes = set()
    for spare in 2, 20, 60, 100, 150, 200, 260, 320, 1000:
        capped = session()
        capped.execute("LOAD 'targeted_mc'; SET targeted_mc.threads = 2; SET jit = off")
        pid = capped.info.backend_pid
        cap = process_status(pid, "VmSize") * 1024 + spare * MEGABYTE
        account = installed.account
        identity = {"user": account.pw_uid, "group": account.pw_gid} if account else {}
        subprocess.run(["prlimit", f"--pid={pid}", f"--as={cap}"], check=True, **identity)
        try:
            capped.execute(ONE_CELL.format(options(effort="fast")))
            outcomes.add("done")
        except psycopg.OperationalError as error:
            outcomes.add(error.sqlstate)
        assert scalar(capped, "SELECT 1") == 1
    assert {"done", "53200"} <= outcomes <= {"done", "53200", "53000"}


def test_progress(db):
    load(db, "cells", Ratings(2000, 1000).draw(200_000))
    db.execute("SET targeted_mc.progress = 0;" + ONE_CELL.format(options()))
    assert not noticed(db, "targeted_mc:")
    db.execute("SET targeted_mc.progress = '1ms'")

    def reports_an_iteration():
        db.execute(ONE_CELL.format(options()))
        return any(re.match(r"targeted_mc: fitting .*, iteration \d+, relative error \d", text) for text in db.notices)

    # Progress is sampled, so one quick call may be missed.
    wait_until(reports_an_iteration)


def test_progress_gives_no_iteration_in_a_phase_that_counts_none(db, ratings):
    db.execute("SET targeted_mc.progress = '1ms'; SELECT targeted_fit('shop', 'SELECT row, col FROM ratings')")
    assert noticed(db, "targeted_mc:") and not noticed(db, "iteration 0")


def test_debug_messages_name_even_the_shortest_phases_in_order(db):
    load(db, "cells", Ratings(100, 50).draw(1000))
    db.execute("SET client_min_messages = debug1;" + ONE_CELL.format(options()))
    phases = ["reading the source", "choosing units", "preparing", "fitting the background", "building the model"]
    assert [phase for phase in dict.fromkeys(phases_begun(db)) if phase in phases] == phases


def test_the_hint_raises_the_memory_limit_from_a_new_connection(db, session, ratings):
    db.execute("SET targeted_mc.max_memory = '1MB'")
    hint = failure(db, "SELECT targeted_fit('taste', 'ratings')").message_hint
    session().execute(re.search("ALTER .*?MB'", hint)[0].replace("...", db.info.dbname))
    assert scalar(session(), "SELECT targeted_fit('taste', 'ratings')")["n_observed"] == 9000
