"""Calls beside extensions that hook into the planner and the executor."""

from contextlib import contextmanager

import pytest

from tools.citus import cluster
from tools.database import connect, scalar
from tools.server import OBSERVED, running

CELLS = """SELECT r AS row, c AS col, (1 + r * c % 5)::float8 AS value
           FROM generate_series(1, 40) r, generate_series(1, 20) c WHERE (r + 3 * c) % 7 < 5"""
# Each way in which a source is read, and a model written.
CALLS = [
    "SELECT * FROM targeted_complete('spread', include_observed => true)",
    "SELECT * FROM targeted_complete('SELECT * FROM spread WHERE row < 30', cells => 'TABLE spread ORDER BY 1, 2')",
    "SELECT count(value) FROM targeted_impute(NULL::spread, 'SELECT row, col, nullif(value, 2) FROM spread')",
    "SELECT targeted_fit_table('filler', 'spread') -> 'n_observed'",
    "SELECT targeted_fill('filler', r)::text FROM (SELECT 1 AS row, 2 AS col, NULL::float8 AS value) r",
    "SELECT targeted_fit('taste', 'spread') -> 'n_observed'",
    "SELECT * FROM targeted_recommend('taste', 1, 3, 'SELECT col FROM spread')",
    """CREATE FUNCTION keep_up() RETURNS trigger LANGUAGE plpgsql
       AS $$ BEGIN PERFORM targeted_update('taste', ARRAY[NEW.row]); RETURN NULL; END $$;
       CREATE TABLE changes (row int); CREATE TRIGGER keep_up AFTER INSERT ON changes
       FOR EACH ROW EXECUTE FUNCTION keep_up()""",
    *(f"INSERT INTO spread VALUES ({row}, 1, 5); INSERT INTO changes VALUES ({row})" for row in range(50, 60)),
    "SELECT targeted_update('taste', ARRAY[1, 2, 3])",
    "BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO spread VALUES (50, 2, 1); INSERT INTO changes VALUES (50); COMMIT",
    "SELECT targeted_score('taste', row, col) FROM generate_series(48, 60) row, generate_series(1, 3) col",
    "SELECT targeted_refresh('taste') -> 'n_observed'",
]


def answers(db):
    results = map(db.execute, CALLS)
    return [result.fetchall() for result in results if result.description]


@pytest.fixture
def usual(db):
    db.execute(f"CREATE TABLE spread AS {CELLS}")
    return answers(db)


@contextmanager
def beside(installed, extension, settings):
    if not installed.has_extension(extension):
        pytest.skip(f"this server has no {extension}")
    with running(installed, extension, settings) as server, connect(server.dsn()) as db:
        db.execute(f"CREATE EXTENSION {extension}; CREATE EXTENSION targeted_mc; CREATE TABLE spread AS {CELLS}")
        yield db


def test_a_table_that_citus_distributes_is_a_source(installed, usual):
    if not installed.has_extension("citus"):
        pytest.skip("this server has no citus")
    with cluster(installed) as servers, servers.join() as db:
        db.execute(f"CREATE TABLE spread AS {CELLS}")
        db.execute("SELECT create_distributed_table('spread', 'row', shard_count => 4)")
        assert answers(db) == usual


def test_extensions_that_watch_every_statement(installed, usual):
    with beside(installed, "pgaudit", OBSERVED) as db:
        db.execute("CREATE EXTENSION pg_stat_statements")
        assert answers(db) == usual
        assert scalar(db, "SELECT count(*) FROM pg_stat_statements WHERE query LIKE 'INSERT INTO public.taste%'") > 0
