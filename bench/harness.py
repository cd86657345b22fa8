"""Timing and printing."""

import os
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from tools.database import Connection, connect, load
from tools.matrices import Cells
from tools.server import Server

THREADS = min(len(os.sched_getaffinity(0)), 8)


@dataclass
class Bench:
    server: Server
    runs: int
    data: Path | None

    def connect(self) -> Connection:
        """A new backend, in which a plain query runs as one process."""
        db = connect(self.server.dsn())
        db.execute(f"SET targeted_mc.threads = {THREADS}; SET max_parallel_workers_per_gather = 0; SET jit = off")
        return db

    def load(self, table: str, cells: Cells) -> None:
        with self.connect() as db:
            load(db, table, cells)
            db.execute(f"VACUUM (FREEZE, ANALYZE) {table}")

    def files(self, columns: set[str]) -> list[Path]:
        """The CSV files in the data folder that have these columns."""
        paths = sorted(self.data.glob("*.csv*")) if self.data else []
        return [path for path in paths if "labels" not in path.name and columns <= set(pd.read_csv(path, nrows=0))]

    def named_files(self, names: Iterable[str], columns: Sequence[str]) -> Iterator[tuple[str, Path]]:
        """Those of these files that the data folder has. It says which it lacks."""
        paths = {path.name.split(".")[0]: path for path in self.files(set(columns))}
        for name in names:
            if name in paths:
                yield name, paths[name]
            else:
                print(f"\nLeft out: DATA has no {name}.csv or {name}.csv.gz with the columns {', '.join(columns)}.")

    def in_turns(self, *timers: Callable[[], float]) -> list[float]:
        """The median of each timer's seconds. They take turns, so that a slow spell of the machine slows all alike."""
        rounds = [[timer() for timer in timers] for _ in range(self.runs)]
        return [statistics.median(times) for times in zip(*rounds, strict=True)]

    def medians(self, *works: Callable[[], object]) -> list[float]:
        return self.in_turns(*(partial(timed, work) for work in works))

    def seconds(self, *queries: str, setup: str = "") -> list[float]:
        with self.connect() as db:
            db.execute(setup)
            return self.medians(*(partial(db.execute, query) for query in queries))


def timed(work: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints Markdown, a row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print("|", " | ".join(f"{item:.4g}" if isinstance(item, float) else str(item) for item in row), "|", flush=True)
