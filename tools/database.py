"""Moving cells into and out of a database, and watching its backends."""

from typing import Any

import numpy as np
import psycopg

from tools.matrices import Block, Cells

Connection = psycopg.Connection[Any]


def connect(dsn: str) -> Connection:
    return psycopg.connect(dsn, autocommit=True, client_encoding="utf8")


def load(db: Connection, table: str, cells: Cells, append: bool = False) -> None:
    """Fills table(row, col, value) by binary COPY."""
    if not append:
        db.execute(f"DROP TABLE IF EXISTS {table}; CREATE TABLE {table} (row int, col int, value float8)")
    records = np.zeros(len(cells), ">i2,>i4,>i4,>i4,>i4,>i4,>f8")
    for field, content in enumerate([3, 4, cells.rows, 4, cells.cols, 8, cells.values]):
        records[f"f{field}"] = content
    with db.cursor().copy(f"COPY {table} FROM STDIN BINARY") as copy:
        copy.write(b"PGCOPY\n\xff\r\n\0" + bytes(8))
        for start in range(0, len(records), 100_000):
            copy.write(records[start : start + 100_000].tobytes())
        copy.write(b"\xff\xff")


def scalar(db: Connection, query: str, *parameters: object) -> Any:
    row = db.execute(query, parameters or None).fetchone()
    assert row is not None, f"no row from {query}"
    return row[0]


def fetch_cells(db: Connection, query: str) -> Cells:
    """From a query that gives row_id, col_id and value."""
    lists = "array_agg(row_id::int), array_agg(col_id::int), array_agg(value)"
    found = db.execute(f"SELECT {lists} FROM ({query}) AS cells", binary=True).fetchall()[0]
    return Cells(*(np.array(column or []) for column in found))


def fetch_blocks(db: Connection, members: str) -> list[Block]:
    """From a call such as svp_discover('ratings')."""
    sides = ", ".join(f"array_agg(id::int) FILTER (WHERE axis = '{axis}')" for axis in ("row", "col"))
    found = db.execute(f"SELECT {sides} FROM {members} GROUP BY block ORDER BY block")
    return [(np.array(rows), np.array(cols)) for rows, cols in found]


def process_status(pid: int, field: str) -> int:
    """A number from /proc/PID/status. Sizes are in kB."""
    with open(f"/proc/{pid}/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(f"{field}:"))


def peak_private_bytes(db: Connection) -> int:
    """The most memory that the connection's backend has held, without shared buffers and mapped files."""
    pid = db.info.backend_pid
    return 1024 * (process_status(pid, "VmHWM") - process_status(pid, "RssShmem") - process_status(pid, "RssFile"))
