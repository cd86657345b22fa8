"""Joins throwaway servers into a Citus cluster. Citus must be installed beside PostgreSQL."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from tools.database import Connection, connect
from tools.server import Installation, Server, running

WORKERS = 2


@dataclass
class Cluster:
    coordinator: Server
    workers: list[Server]

    def join(self, database: str = "postgres") -> Connection:
        """Gives this database of every server both extensions, and connects to the coordinator's."""
        for server in self.coordinator, *self.workers:
            with connect(server.dsn(database)) as db:
                db.execute("CREATE EXTENSION citus")
        db = connect(self.coordinator.dsn(database))
        db.execute("SELECT citus_set_coordinator_host(%s, 5432)", [str(self.coordinator.socket)])
        for worker in self.workers:
            db.execute("SELECT citus_add_node(%s, 5432)", [str(worker.socket)])
        db.execute("CREATE EXTENSION targeted_mc")
        return db


@contextmanager
def cluster(installed: Installation, settings: Mapping[str, str] = {}) -> Iterator[Cluster]:
    def start(name: str) -> Server:
        own = {
            "shared_preload_libraries": "citus",
            "citus.enable_statistics_collection": "off",
            # Each server listens on its socket alone, and Citus also connects back to it.
            "citus.local_hostname": str(Server(installed, name).socket),
            "citus.node_conninfo": "sslmode=disable",
        }
        return stack.enter_context(running(installed, name, own | dict(settings)))

    with ExitStack() as stack:
        yield Cluster(start("coordinator"), [start(f"worker{k}") for k in range(WORKERS)])
