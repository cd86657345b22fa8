"""Runs the benchmark on a throwaway server, and prints Markdown tables."""

import argparse
from pathlib import Path

from bench import (
    blocks,
    boundary,
    fills,
    future,
    headline,
    implants,
    inference,
    paper,
    ranking,
    ratings,
    series,
    sharded,
    tables,
    updates,
)
from bench.harness import THREADS, Bench
from tools.server import installation, pg_config, running

USUAL = [
    headline.headline,
    ratings.beside_peers,
    ratings.shapes,
    ratings.real,
    series.gaps,
    series.series_time,
    tables.imputing,
    fills.new_rows,
    fills.fill_time,
    ranking.recommending,
    future.future,
    ranking.serving,
    ranking.wide_events,
    updates.updating,
    sharded.across_servers,
    ratings.scaling,
    ratings.threads,
    boundary.transfer,
    boundary.stored,
    boundary.refresh,
    blocks.search_cost,
    implants.implants,
    implants.ring_effect,
    paper.completion,
    paper.sanity,
    paper.discovery,
    paper.completion_time,
    paper.discovery_time,
    paper.yeast,
    paper.traffic,
]
EXTRA = [
    *headline.EACH_JOB,
    inference.inference,
    blocks.breakdown,
    ratings.real_beside_libmf,
    tables.tall_table,
    ranking.many_events,
    ratings.huge,
    sharded.many_rows,
]
PARTS = {part.__name__: part for part in [*USUAL, *EXTRA]}
SETTINGS = {
    "shared_buffers": "2GB",
    "max_wal_size": "8GB",
    "wal_level": "minimal",
    "max_wal_senders": "0",
    "autovacuum": "off",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all but the last {len(EXTRA)} by default")
    parser.add_argument("--data", type=Path, help="a folder of CSV files with the columns row, col, and value or time")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    print(f"{pg_config('version')}, {THREADS} threads, medians of {arguments.runs} runs")
    with installation() as installed, running(installed, settings=SETTINGS) as server:
        bench = Bench(server, arguments.runs, arguments.data)
        with bench.connect() as db:
            db.execute("CREATE EXTENSION targeted_mc")
        for part in [PARTS[name] for name in arguments.parts] or USUAL:
            part(bench)


if __name__ == "__main__":
    main()
