"""Runs the real command in processes that are forked from one which has done the imports.

Those take most of a short command's time, and the tests run hundreds. The manual's tests start the command afresh.
"""

import json
import os
import subprocess
import sys
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

IMPORTED = (
    "rfpca_cli.cli.screen_runner",
    "rfpca_cli.jobs.fit",
    "rfpca_cli.sources.readers.images.pillow",
    "natsort",
    "jinja2",
)
STREAMS = ("in", "out", "err")


@cache
def _server():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}  # as the command sets it, before NumPy loads
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-P", __file__], env=environment, text=True, bufsize=1, **pipes)


def launch(arguments, cwd=None, input=b""):
    with TemporaryDirectory() as scratch:
        files = [Path(scratch, name) for name in STREAMS]
        files[0].write_bytes(input)
        request = [arguments, os.path.abspath(cwd or "."), dict(os.environ), list(map(str, files))]
        print(json.dumps(request), file=_server().stdin)
        status = int(_server().stdout.readline())
        return subprocess.CompletedProcess(arguments, status, files[1].read_bytes(), files[2].read_bytes())


def _serve():
    """It returns only in a forked process, which is then set up to run one command."""
    for name in IMPORTED:
        import_module(name)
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
