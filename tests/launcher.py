"""Runs the real command in processes that are forked from one which has done the imports.

Those take most of a short command's time, and the tests run thousands. Timed commands and the manual's start afresh.
"""

import gc
import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages
from tempfile import TemporaryDirectory
from threading import local
from weakref import finalize

# The libraries that the package imports only when it needs them.
LIBRARIES = (
    "charset_normalizer",
    "xopen",
    "natsort",
    "jinja2",
    "tifffile",
    "scipy.io",
    "scipy.linalg",
    "scipy.fft",
    "rich.table",
    "rich.progress",
)
NOT_IMPORTED = ("rfpca_cli.__main__", "rfpca_cli.api", "rfpca_cli.parallel.cluster", "rfpca_cli.readers.video")
STREAMS = ("in", "out", "err")
_own = local()


def _server():
    """Each thread has its own, which ends with the thread."""
    if not hasattr(_own, "server"):
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}  # as the command sets it, before NumPy loads
        # Keeping freed memory saves page faults.
        environment |= {"MALLOC_TRIM_THRESHOLD_": str(1 << 30), "MALLOC_MMAP_THRESHOLD_": str(1 << 25)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        _own.server = subprocess.Popen([sys.executable, "-P", __file__], env=environment, text=True, bufsize=1, **pipes)
        _own.ending = _Ending(_own.server)
    return _own.server


class _Ending:
    def __init__(self, server):
        finalize(self, server.communicate)


def launch(arguments, cwd=None, input=b""):
    if not hasattr(os, "fork"):
        return subprocess.run(
            [sys.executable, "-m", "rfpca_cli", *arguments], cwd=cwd, input=input, capture_output=True
        )
    with TemporaryDirectory() as scratch:
        files = [Path(scratch, name) for name in STREAMS]
        files[0].write_bytes(input)
        request = [arguments, os.path.abspath(cwd or "."), dict(os.environ), list(map(str, files))]
        print(json.dumps(request), file=_server().stdin)
        status = int(_server().stdout.readline())
        return subprocess.CompletedProcess(arguments, status, files[1].read_bytes(), files[2].read_bytes())


def _serve():
    """It returns only in a forked process, which is then set up to run one command."""
    own = (each.name for each in walk_packages(import_module("rfpca_cli").__path__, "rfpca_cli."))
    for name in (*LIBRARIES, *(each for each in own if not each.startswith(NOT_IMPORTED))):
        import_module(name)
    gc.freeze()  # a collection in a forked process would copy every page
    for line in sys.stdin:
        arguments, cwd, environment, files = json.loads(line)
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        for descriptor, path in enumerate(files):
            os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT if descriptor else os.O_RDONLY), descriptor)
        os.chdir(cwd)
        os.environ.clear()
        os.environ.update(environment)
        sys.argv = ["rfpca", *arguments]
        return
    sys.exit()


if __name__ == "__main__":
    _serve()
    import_module("rfpca_cli.cli").main()
