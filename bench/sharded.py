"""Fits across servers, on each engine that is installed, beside the same fit in one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bench.harness import THREADS, Bench, table, timed
from bench.ratings import rmse
from tools.citus import cluster
from tools.database import connect, fetch_cells, load, peak_private_bytes, scalar
from tools.matrices import Cells, Ratings, joined
from tools.server import Server, running
from tools.shards import COLUMNS, attach

SETTINGS = {"targeted_mc.threads": str(THREADS), "jit": "off", "autovacuum": "off", "max_wal_size": "8GB"}
CITUS_SHARDS = 8
FOREIGN_SHARDS = 3
FIT = "DROP TABLE IF EXISTS taste; SELECT targeted_fit('taste', 'everywhere', options => '{{\"sharded\": {}}}')"
HEADER = ["cells", "engine", "RMSE", "seconds", "CPU seconds", "coordinator's peak MB", "passes", "MB passed"]


def cpu_seconds(server: Server) -> float:
    """Of all its processes, those that have ended included."""
    postmaster = (server.data / "postmaster.pid").read_text().split()[0]
    ticks = 0
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            stat = (process / "stat").read_text().rsplit(")", 1)[1].split()
            ticks += sum(map(int, stat[11:15])) if postmaster in (process.name, stat[1]) else 0
    return ticks / 100


@dataclass
class Engine:
    """Servers of which the first has the table `everywhere`."""

    name: str
    servers: list[Server]
    bounds: list[int] | None = None

    def load(self, cells: Cells) -> None:
        with connect(self.servers[0].dsn()) as db:
            if not self.bounds:
                db.execute("TRUNCATE everywhere")
                load(db, "everywhere", cells, append=True)
                db.execute("VACUUM (FREEZE, ANALYZE) everywhere")
                return
        for server, low, high in zip(self.servers[1:], self.bounds, self.bounds[1:], strict=False):
            with connect(server.dsn()) as shard:
                load(shard, "cells", cells.take((cells.rows >= low) & (cells.rows < high)))
                shard.execute("VACUUM (FREEZE, ANALYZE) cells")

    def measure(self, query: str, test: Cells) -> list[object]:
        with connect(self.servers[0].dsn()) as db:
            before = sum(map(cpu_seconds, self.servers))
            seconds = timed(db.execute, query)
            cpu, peak = sum(map(cpu_seconds, self.servers)) - before, peak_private_bytes(db) >> 20
            sharded = scalar(db, "SELECT targeted_info('taste')")["sharded"]
            load(db, "test", test)
            estimates = "SELECT row AS row_id, col AS col_id, targeted_predict('taste', row, col) AS value FROM test"
            traffic = [sharded["passes"], sharded["bytes"] >> 20] if sharded else ["", ""]
            return [self.name, rmse(test, fetch_cells(db, estimates).values), seconds, cpu, peak, *traffic]


@contextmanager
def plain(bench: Bench, shards: int, rows: int) -> Iterator[Engine]:
    """One server, and one more for each of the `shards`."""
    with ExitStack() as stack:
        installed = bench.server.installation
        servers = [stack.enter_context(running(installed, f"plain{k}", SETTINGS)) for k in range(1 + shards)]
        bounds = [rows * k // shards for k in range(shards + 1)] if shards else None
        with connect(servers[0].dsn()) as db:
            db.execute("CREATE EXTENSION targeted_mc")
            if bounds:
                attach(db, "everywhere", servers[1:], bounds)
            else:
                db.execute(f"CREATE TABLE everywhere {COLUMNS}")
        yield Engine("postgres_fdw" if shards else "local", servers, bounds)


def engines(bench: Bench, rows: int) -> Iterator[Engine]:
    """For row ids from zero up to `rows`."""
    if bench.server.installation.has_extension("citus"):
        with cluster(bench.server.installation, SETTINGS) as servers, servers.join() as db:
            db.execute(f"CREATE TABLE everywhere {COLUMNS}")
            db.execute(f"SELECT create_distributed_table('everywhere', 'row', shard_count => {CITUS_SHARDS})")
            yield Engine("Citus", [servers.coordinator, *servers.workers])
    with plain(bench, FOREIGN_SHARDS, rows) as engine:
        yield engine


def across_servers(bench: Bench) -> None:
    shape = 60_000, 3700
    splits = [Ratings(*shape).draw(count).split(0.01) for count in (3_370_000, 10_100_000)]

    def measured() -> Iterator[list[object]]:
        for engine in engines(bench, shape[0]):
            for train, test in splits:
                engine.load(train)
                yield [len(train), *engine.measure(FIT.format("true"), test)]
        with plain(bench, 0, shape[0]) as engine:
            train, test = splits[-1]
            engine.load(train)
            yield [len(train), *engine.measure(FIT.format("false"), test)]

    table("60,000 × 3,700 ratings, one run each", HEADER, measured())


def many_rows(bench: Bench) -> None:
    """Over ten million rows, under the default memory limit. Most are short, and a few are long."""
    users, parts = 1_300_000, 14
    ratings = Ratings(users, 3700)
    draws = [ratings.draw(20_000_000, range(60_000)), *(ratings.draw(2_400_000) for _ in range(1, parts))]
    cells = joined(*(Cells(part.rows + k * users, part.cols, part.values) for k, part in enumerate(draws)))
    train, test = cells.split(0.0003)

    def measured() -> Iterator[list[object]]:
        for engine in engines(bench, parts * users):
            engine.load(train)
            found = engine.measure(FIT.format("true").replace("options", "rank => 20, options"), test)
            yield [int(np.count_nonzero(np.bincount(train.rows))), len(train), *found]

    table("Many rows of ratings at rank 20, one run each", ["rows", *HEADER], measured())
