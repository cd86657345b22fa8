"""A source whose partitions live on other servers."""

import pytest

from helpers import rows
from tools.database import connect, load
from tools.server import running


def test_foreign_partitions_give_the_result_of_one_local_table(db, installed, ratings):
    if not installed.has_extension("postgres_fdw"):
        pytest.skip("this server has no postgres_fdw")
    db.execute("CREATE EXTENSION postgres_fdw; CREATE TABLE spread (LIKE ratings) PARTITION BY RANGE (row)")
    with running(installed, "east") as east, running(installed, "west") as west:
        for name, server, low, high in ("east", east, 0, 150), ("west", west, 150, 300):
            with connect(server.dsn()) as remote:
                load(remote, "ratings", ratings.take((ratings.rows >= low) & (ratings.rows < high)))
            db.execute(f"""
                CREATE SERVER {name} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (
                    host '{server.socket}', port '5432', dbname 'postgres', fetch_size '10000', async_capable 'true');
                CREATE USER MAPPING FOR CURRENT_USER SERVER {name};
                CREATE FOREIGN TABLE {name} PARTITION OF spread FOR VALUES FROM ({low}) TO ({high})
                    SERVER {name} OPTIONS (table_name 'ratings')""")
        query = "SELECT * FROM targeted_complete('{}', blocks => 1)"
        assert rows(db, query.format("spread")) == rows(db, query.format("ratings"))
        db.execute("SELECT targeted_fit('taste', 'spread')")
        assert rows(db, "SELECT targeted_refresh('taste') -> 'n_observed'") == [(9000,)]
