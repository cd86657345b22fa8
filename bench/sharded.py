"""A fit across three servers, beside the same fit in one."""

from contextlib import ExitStack

from bench.harness import THREADS, Bench, table, timed
from bench.ratings import rmse
from tools.database import Connection, connect, fetch_cells, load, peak_private_bytes, scalar
from tools.matrices import Cells, Ratings
from tools.server import running
from tools.shards import attach

BOUNDS = [0, 10_000, 30_000, 60_000]
FIT = "DROP TABLE IF EXISTS taste; SELECT targeted_fit('taste', 'everywhere', options => '{{\"sharded\": {}}}')"
REMOTE = "SELECT pid FROM pg_stat_activity WHERE application_name LIKE 'postgres_fdw%' ORDER BY backend_start DESC"


def cpu_seconds(pid: int) -> float:
    with open(f"/proc/{pid}/stat") as stat:
        return sum(map(int, stat.read().rsplit(")")[1].split()[11:13])) / 100


def measure(db: Connection, query: str, shards: list[Connection], test: Cells) -> list[object]:
    seconds = timed(db.execute, query)
    pids = [db.info.backend_pid, *(scalar(shard, REMOTE) for shard in shards)]
    cpu, peak = sum(map(cpu_seconds, pids)), peak_private_bytes(db) >> 20
    replies = scalar(db, "SELECT (targeted_info('taste') #>> '{sharded, bytes}')::bigint")
    found = fetch_cells(
        db, "SELECT row AS row_id, col AS col_id, targeted_predict('taste', row, col) AS value FROM test"
    )
    return [rmse(test, found.values), seconds, cpu, peak, "" if replies is None else replies >> 20]


def across_servers(bench: Bench) -> None:
    rows = []
    with ExitStack() as stack:
        settings = {"targeted_mc.threads": str(THREADS), "jit": "off", "wal_level": "minimal", "max_wal_senders": "0"}
        servers = [stack.enter_context(running(bench.server.installation, f"shard{k}", settings)) for k in range(3)]
        shards = [stack.enter_context(connect(server.dsn())) for server in servers]
        attach(stack.enter_context(bench.connect()), "everywhere", servers, BOUNDS)
        for count in 3_400_000, 10_100_000:
            train, test = Ratings(BOUNDS[-1], 3700).draw(count).split(0.01)
            for shard, low, high in zip(shards, BOUNDS, BOUNDS[1:], strict=False):
                load(shard, "cells", train.take((train.rows >= low) & (train.rows < high)))
                shard.execute("VACUUM (FREEZE) cells")
            bench.load("test", test)
            with bench.connect() as db:
                rows.append([len(train), "sharded", *measure(db, FIT.format("true"), shards, test)])
        bench.load("train", train)
        with bench.connect() as db:
            rows.append(
                [len(train), "local", *measure(db, FIT.format("false").replace("everywhere", "train"), [], test)]
            )
    header = ["cells", "", "RMSE", "seconds", "CPU seconds", "coordinator's peak MB", "MB passed"]
    table("60,000 × 3,700 ratings, one run each", header, rows)
