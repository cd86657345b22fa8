"""Runs SQL files, and then psql if asked, on a throwaway server."""

import argparse
import signal
import subprocess
import sys
from collections.abc import Callable

from tools.server import Server, clean_environment, installation, running


def run_files(files: list[str], interactive: bool, prepare: Callable[[Server], None] = lambda _: None) -> int:
    """Gives psql's exit status."""
    with installation() as installed, running(installed) as server:
        prepare(server)
        psql = [str(installed.bin / "psql"), *server.client_arguments(), "--no-psqlrc"]
        script = ["--quiet", "--set=ON_ERROR_STOP=1", "--pset=pager=off", "--command=CREATE EXTENSION targeted_mc"]
        status = subprocess.call([*psql, *script, *(f"--file={file}" for file in files)], env=clean_environment())
        if status == 0 and interactive:
            print(f"A throwaway server, gone when you quit. Other clients reach it with: {server.dsn()}", flush=True)
            # Ctrl-C is psql's to handle.
            signal.signal(signal.SIGINT, lambda *_: None)
            status = subprocess.call(psql, env=clean_environment())
        return status


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--interactive", action="store_true")
    arguments = parser.parse_args()
    return run_files(arguments.files, arguments.interactive)


if __name__ == "__main__":
    sys.exit(main())
