"""Worker processes, through the real command. They start at once here, however short the job."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.support import SAMPLES, pictures, rfpca, write_npy

pytestmark = pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it finds processes in /proc")

# It has no __main__ guard. The parent waits for its workers, so that they must do some of the work.
PROGRAM = """
import os, signal, sys, time
from rfpca_cli.parallel import workers as processes
from rfpca_cli.parallel import workers as worker
from rfpca_cli.prepare import loading

print("started", file=open("starts", "a"), flush=True)
signal.signal(signal.SIGINT, signal.default_int_handler)
processes.WATCHED_SECONDS, processes.WORTH_SECONDS = 0, float("-inf")
loading.PART_ITEMS = 50
apply, run = worker.Worker.apply, processes._Pool._take

def noted(self, argument):
    result = apply(self, argument)
    open("done by a worker", "w").close()
    return result

def take(self):
    while self._workers and not (self._free or self._closed or os.path.exists("done by a worker")):
        time.sleep(0.01)
    return run(self)

worker.Worker.apply, processes._Pool._take = noted, take
from rfpca_cli.cli import main
main()
"""


def eager(*arguments):
    Path("script.py").write_text(PROGRAM)
    return [sys.executable, "script.py", *map(str, arguments)]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    items = np.tile(pictures(100), (5, 1, 1))
    items[::70, 3:6, 3:6] = 255
    return write_npy(tmp_path_factory.mktemp("stack") / "a.npy", items)


def children(process):
    return [
        int(each) for task in Path(f"/proc/{process.pid}/task").iterdir() for each in _read(task / "children").split()
    ]


def _read(path):
    try:
        return path.read_text()
    except OSError:
        return ""


def is_alive(pid):
    return _read(Path(f"/proc/{pid}/stat")).rpartition(") ")[2][:1] not in ("", "Z")


@contextmanager
def at_work(*arguments):
    """The command, and its two workers once one of them has done a part."""
    with subprocess.Popen(
        eager(*arguments, "--jobs", 3, "-q"), stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        while not Path("done by a worker").exists():
            assert process.poll() is None
            time.sleep(0.01)
        workers = children(process)
        assert len(workers) == 2
        yield process, workers


def test_workers_change_no_byte_even_if_they_die(grey_model, stack):
    arguments = "score", *[stack] * 8, "-m", grey_model, "--explain", "--memory", "400M"
    expected = rfpca(*arguments, "--jobs", 1).out.encode()
    with at_work(*arguments, "-o", "rows.csv") as (process, workers):
        os.kill(workers[0], signal.SIGKILL)
        assert (process.wait(), Path("rows.csv").read_bytes()) == (0, expected)
    assert Path("starts").read_text() == "started\n"


def test_tables_are_parsed_by_workers_for_a_fit_too():
    folders = [SAMPLES / "cycles"] * 12
    subprocess.run(eager("fit", *folders, "-o", "shared", "--jobs", 2, "-q"), check=True)
    subprocess.run(eager("fit", *folders, "-o", "alone", "--jobs", 1, "-q"), check=True)
    assert Path("done by a worker").exists()
    assert Path("shared").read_bytes() == Path("alone").read_bytes()


@pytest.mark.parametrize(
    ("ending", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9), ("closed pipe", 141)]
)
def test_no_worker_outlives_the_command(grey_model, stack, ending, status):
    with at_work(
        "score",
        *[stack] * 300,
        "-m",
        grey_model,
        "--format",
        "csv",
        "--memory",
        "400M",
        *["-o", os.devnull] * (status != 141),
    ) as (process, workers):
        process.stdout.close() if ending == "closed pipe" else process.send_signal(ending)
        assert (process.wait(30), process.stderr.read()) == (status, b"")
    deadline = time.monotonic() + 30
    while any(map(is_alive, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_small_budget_leaves_no_room_for_a_worker(grey_model, stack):
    subprocess.run(
        eager("detect", *[stack] * 4, "-m", grey_model, "--jobs", 2, "--memory", "110M", "-o", "a.csv"), check=True
    )
    assert not Path("done by a worker").exists()
