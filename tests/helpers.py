import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import psycopg
import pytest

from tools.database import connect, load, process_status, scalar
from tools.server import ROOT, running

# Noise that LMaFit cannot fit, to a tolerance that it cannot reach: a call that only an interrupt ends.
ENDLESS = """rank => 40, options => '{"method": "lmafit", "tolerance": 1e-15, "max_iterations": 1000000000}'"""


def options(**values):
    return f"options => '{json.dumps(values)}'"


def rows(db, query, *parameters):
    return db.execute(query, parameters or None).fetchall()


def column(db, query, *parameters):
    return [row[0] for row in rows(db, query, *parameters)]


def refused(db, query, sqlstate, *words):
    """The query fails with this SQLSTATE and a hint, and its report has all the words."""
    with pytest.raises(psycopg.Error) as caught:
        db.execute(query)
    report = caught.value.diag
    assert report.sqlstate == sqlstate, str(caught.value)
    assert report.message_hint
    for word in words:
        assert word in str(caught.value), str(caught.value)


def noticed(db, words):
    return any(words in notice for notice in db.notices)


def phases_begun(db):
    """In order. The connection needs `client_min_messages = debug1`."""
    return re.findall(r"targeted_mc: began (.*?)(?: None None)?$", "\n".join(db.notices), re.MULTILINE)


def threads(db):
    return process_status(db.info.backend_pid, "Threads")


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


@contextmanager
def in_background(db, query):
    """Gives the query's future. The query is cancelled if the test leaves it running."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(db.execute, query)
        try:
            yield future
        finally:
            if not future.done():
                db.cancel()


def is_waiting_for_lock(observer, db):
    return scalar(observer, "SELECT cardinality(pg_blocking_pids(%s)) > 0", db.info.backend_pid)


def beside_open_transaction(session, change, query):
    """The rows of `query`, which starts while `change` holds its locks, and goes on when that commits."""
    writer, reader = session(), session()
    writer.execute(f"BEGIN; {change}")
    with in_background(reader, query) as waiting:
        wait_until(lambda: waiting.done() or is_waiting_for_lock(writer, reader))
        writer.execute("COMMIT")
        return waiting.result().fetchall()


def failure(db, query):
    """The report of the error that the query raises."""
    with pytest.raises(psycopg.Error) as caught:
        db.execute(query)
    return caught.value.diag


def fingerprint(db, model="taste"):
    """A digest of many of a model's estimates."""
    grid = "generate_series(0, 299, 7) r, generate_series(0, 119, 5) c"
    return scalar(db, f"SELECT md5(string_agg(targeted_explain('{model}', r, c)::text, '' ORDER BY r, c)) FROM {grid}")


def dsn(db):
    return f"host={db.info.host} port={db.info.port} dbname={db.info.dbname} user={db.info.user}"


def copy_by_dump(server, source, target):
    dump = server.installation.run("pg_dump", dsn(source))
    server.installation.run("psql", "-X", "--set=ON_ERROR_STOP=1", dsn(target), stdin=dump)


def create_hash_partitioned(db, table, partitions, row_type="int"):
    """An empty table of (row, col, value), partitioned by its row id."""
    db.execute(f"CREATE TABLE {table} (row {row_type}, col int, value float8) PARTITION BY HASH (row)")
    for k in range(partitions):
        db.execute(f"CREATE TABLE part{k} PARTITION OF {table} FOR VALUES WITH (MODULUS {partitions}, REMAINDER {k})")


def complete(db, train, test, arguments="blocks => NULL"):
    """The estimates and standard deviations of the test cells. The tables `train` and `test` stay."""
    load(db, "train", train)
    load(db, "test", test)
    return np.array(rows(db, f"SELECT value, stddev FROM targeted_complete('train', cells => 'test', {arguments})")).T


def rmse(estimates, truth):
    return np.sqrt(np.mean((np.asarray(estimates) - truth) ** 2))


def load_fixture(db, server, name):
    script = (ROOT / f"tests/fixtures/{name}.sql").read_text()
    server.installation.run("psql", "-X", "--set=ON_ERROR_STOP=1", dsn(db), stdin=script)


def check_recorded_answers(db):
    """The models of a fixture give what its table `answers` has recorded."""
    now = """SELECT e.value, e.stddev, targeted_score(model::regclass, r, c), e.block, e.basis,
                    targeted_segment(model::regclass, 'row', r),
                    ARRAY(SELECT col_id FROM targeted_recommend(model::regclass, r, 3)),
                    ARRAY(SELECT id FROM targeted_segment_traits(model::regclass, 'row', 1))
             FROM answers, targeted_explain(model::regclass, r, c) e ORDER BY model, r, c"""
    then = "SELECT value, stddev, score, block, basis, segment, best, traits FROM answers ORDER BY model, r, c"
    for found, expected in zip(rows(db, now), rows(db, then), strict=True):
        assert found[:3] == pytest.approx(expected[:3]) and found[3:] == expected[3:]


@contextmanager
def watched_server(installed, name):
    """A server whose new databases have the extension. Its log must show no crash and no stray warning."""
    with running(installed, name) as server:
        with connect(server.dsn("template1")) as db:
            db.execute("CREATE EXTENSION targeted_mc; CREATE ROLE alice LOGIN; CREATE ROLE bob LOGIN")
        yield server
        log = server.log.read_text(errors="replace").splitlines()
        assert [
            line
            for line in log
            if re.search("terminated by signal|WARNING(?!.* model |.*no connection to the server)", line)
        ] == []
