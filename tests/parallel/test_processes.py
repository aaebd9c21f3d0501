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

# It has no __main__ guard. The parent is slow until a worker has done a part, so that the workers must do some.
PROGRAM = """
import os, signal, time
import loky
from rfpca_cli.parallel import workers
from rfpca_cli.prepare import loading

print("started", file=open("starts", "a"), flush=True)
signal.signal(signal.SIGINT, signal.default_int_handler)
workers.WATCHED_SECONDS, workers.WORTH_SECONDS = 0, float("-inf")
loading.PART_ITEMS = 50
loky.cpu_count = lambda: 3
submit, load = loky.ProcessPoolExecutor.submit, loading.Part.__call__

def note(future):
    if future.exception() is None and future.result() is not None:
        open("done by a worker", "w").close()

def noted_submit(self, *arguments):
    open("worker started", "w").close()
    future = submit(self, *arguments)
    future.add_done_callback(note)
    return future

def slow_load(self):
    if os.path.exists("worker started") and not os.path.exists("done by a worker"):
        time.sleep(1)
    return load(self)

loky.ProcessPoolExecutor.submit, loading.Part.__call__ = noted_submit, slow_load
from rfpca_cli.cli import main
main()
"""

# Each worker dies when it has written half of its first large result.
DYING_WORKER = """
import os
from multiprocessing.connection import Connection
send = Connection._send

def send_half(self, content):
    if len(content) > 1000:
        send(self, content[:500])
        open("died", "w").close()
        open("done by a worker", "w").close()
        os._exit(1)
    send(self, content)

if "--pipe" in __import__("sys").orig_argv:
    Connection._send = send_half
"""


def eager(*arguments, first=""):
    Path("program").mkdir(exist_ok=True)
    Path("program/script.py").write_text(first + PROGRAM)
    return [sys.executable, "program/script.py", *map(str, arguments)]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    items = np.tile(pictures(100), (5, 1, 1))
    items[::70, 3:6, 3:6] = 255
    return write_npy(tmp_path_factory.mktemp("stack") / "a.npy", items)


def children(process):
    tasks = Path(f"/proc/{process.pid}/task").iterdir()
    return [int(pid) for task in tasks for pid in _read(task / "children").split()]


def is_worker(pid):
    """Whether it is no resource tracker."""
    return "--pipe" in _read(Path(f"/proc/{pid}/cmdline"))


def _read(path):
    try:
        return path.read_text()
    except OSError:
        return ""


def is_alive(pid):
    return _read(Path(f"/proc/{pid}/stat")).rpartition(") ")[2][:1] not in ("", "Z")


@contextmanager
def at_work(*arguments):
    """The command and its children, once one of its two workers has done a part."""
    command = eager(*arguments, "--jobs", 3, "-q")
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True) as process:
        while not Path("done by a worker").exists():
            assert process.poll() is None
            time.sleep(0.01)
        started = children(process)
        assert sum(map(is_worker, started)) == 2
        yield process, started


def test_workers_change_no_byte_even_if_they_die(grey_model, stack):
    arguments = "score", *[stack] * 8, "-m", grey_model, "--explain", "--memory", "400M"
    expected = rfpca(*arguments, "--jobs", 1).out.encode()
    with at_work(*arguments, "-o", "rows.csv") as (process, started):
        os.kill(next(filter(is_worker, started)), signal.SIGKILL)
        assert (process.wait(), Path("rows.csv").read_bytes()) == (0, expected)
    assert Path("starts").read_text() == "started\n"


def test_a_worker_may_die_while_it_sends_a_result(grey_model, stack):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(DYING_WORKER)
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([os.path.abspath("site"), *sys.path])}
    arguments = "score", *[stack] * 4, "-m", grey_model, "--memory", "400M"
    found = subprocess.check_output(eager(*arguments, "--jobs", 2), env=environment, text=True, timeout=120)
    assert Path("died").exists()
    assert found == rfpca(*arguments, "--jobs", 1).out


@pytest.mark.slow
def test_tables_are_parsed_by_workers_for_a_fit_too():
    folders = [SAMPLES / "cycles"] * 12
    Path("signal.py").write_text("open('imported from the current folder', 'w')")
    subprocess.run(eager("fit", *folders, "-o", "shared", "--jobs", 2, "-q"), check=True)
    subprocess.run(eager("fit", *folders, "-o", "alone", "--jobs", 1, "-q"), check=True)
    assert Path("done by a worker").exists()
    assert not Path("imported from the current folder").exists()
    assert Path("shared").read_bytes() == Path("alone").read_bytes()


@pytest.mark.parametrize(
    ("end", "status"),
    [
        pytest.param(lambda process: os.killpg(process.pid, signal.SIGINT), 130, id="Ctrl-C"),
        pytest.param(subprocess.Popen.terminate, 143, id="terminated"),
        pytest.param(subprocess.Popen.kill, -9, id="killed"),
        pytest.param(lambda process: process.stdout.close(), 141, id="closed pipe"),
    ],
)
def test_no_worker_outlives_the_command(grey_model, stack, end, status):
    arguments = ["score", *[stack] * 300, "-m", grey_model, "--format", "csv", "--memory", "400M"]
    if status != 141:
        arguments += ["-o", os.devnull]
    with at_work(*arguments) as (process, started):
        end(process)
        assert (process.wait(30), process.stderr.read()) == (status, b"")
    deadline = time.monotonic() + 30
    while any(map(is_alive, started)):
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("memory", "first", "expected"),
    [
        pytest.param("400M", "", True, id="as usual"),
        pytest.param("110M", "", False, id="a small budget"),
        pytest.param("400M", "import sys; sys.frozen = True", False, id="a frozen application"),
    ],
)
def test_whether_a_worker_is_started(grey_model, stack, memory, first, expected):
    arguments = "detect", *[stack] * 4, "-m", grey_model, "--jobs", 2, "--memory", memory, "-o", "a.csv"
    subprocess.run(eager(*arguments, first=first), check=True)
    assert Path("worker started").exists() == expected
