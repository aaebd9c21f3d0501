"""A real Dask scheduler and worker processes on loopback."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

DASK = (sys.executable, "-m", "dask")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@dataclass
class LocalCluster:
    address: str
    workers: list[subprocess.Popen]


@contextmanager
def local_cluster(scratch: Path, workers: int) -> Iterator[LocalCluster]:
    from distributed import Client

    def start(*arguments: object) -> subprocess.Popen:
        with (scratch / "dask.log").open("ab") as log:
            processes.append(
                subprocess.Popen([*DASK, *map(str, arguments), *LOOPBACK], stdout=log, stderr=log, cwd=scratch)
            )
        return processes[-1]

    processes: list[subprocess.Popen] = []
    described = scratch / "scheduler.json"
    try:
        start("scheduler", "--port", 0, "--scheduler-file", described)
        deadline = time.monotonic() + 60
        while not (described.exists() and described.read_text().rstrip().endswith("}")):
            if time.monotonic() > deadline:
                raise TimeoutError((scratch / "dask.log").read_text())
            time.sleep(0.1)
        address = json.loads(described.read_text())["address"]
        started = [start("worker", address, "--nthreads", 1, "--no-nanny") for _ in range(workers)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=60)
        yield LocalCluster(address, started)
    finally:
        for process in processes:
            process.kill()
            process.wait()
