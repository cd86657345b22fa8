"""Joins throwaway servers into one partitioned table."""

from collections.abc import Sequence

from tools.database import Connection, connect
from tools.server import SUPERUSER, Server

COLUMNS = "(row int, col int, value float8)"


def attach(db: Connection, table: str, servers: Sequence[Server], bounds: Sequence[int]) -> None:
    """Server k gets an empty table `cells`, which is the partition for the rows from bounds[k] to bounds[k + 1]."""
    db.execute(f"CREATE EXTENSION IF NOT EXISTS postgres_fdw; CREATE TABLE {table} {COLUMNS} PARTITION BY RANGE (row)")
    for k, server in enumerate(servers):
        with connect(server.dsn()) as shard:
            shard.execute(f"CREATE EXTENSION targeted_mc; CREATE TABLE cells {COLUMNS}")
        db.execute(f"""
            CREATE SERVER shard{k} FOREIGN DATA WRAPPER postgres_fdw OPTIONS
                (host '{server.socket}', port '5432', dbname 'postgres',
                 extensions 'targeted_mc', async_capable 'true');
            CREATE USER MAPPING FOR CURRENT_USER SERVER shard{k} OPTIONS (user '{SUPERUSER}');
            CREATE FOREIGN TABLE {table}{k} PARTITION OF {table} FOR VALUES FROM ({bounds[k]}) TO ({bounds[k + 1]})
                SERVER shard{k} OPTIONS (table_name 'cells')""")
