"""Times lines of Python for `features`, each in a process that is forked after the imports.

It is run as a script, and imports nothing of the benchmarks, so that it can time any checkout of rfpca.
"""

import csv
import gc
import json
import os
import runpy
import sys
import time
import traceback
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages

import h5py
import numpy as np

import rfpca_cli

LIBRARIES = ("scipy.fft", "scipy.ndimage", "jinja2", "natsort", "xopen", "charset_normalizer", "soundfile", "tifffile")


def command(words: str) -> None:
    sys.argv = ["rfpca", *words.split()]
    try:
        runpy.run_module("rfpca_cli", run_name="__main__")
    except SystemExit as end:
        if end.code:
            raise


def table(name: str = "out") -> list[dict[str, str]]:
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


def worst() -> int:
    """The place of the highest score in the table that was printed."""
    return int(np.argmax([float(row["score"]) for row in table()]))


def timed(folder: str, setup: str, statement: str, check: str) -> float:
    """The CPU seconds of `statement`. Its value is `result` in `check`, and what it prints is in the file `out`."""
    os.chdir(folder)
    for descriptor, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), descriptor)
    names = {"np": np, "h5py": h5py, "json": json, "Path": Path, "api": rfpca_cli}
    names |= {"command": command, "table": table, "worst": worst}
    exec(setup, names)
    began = time.process_time()
    names["result"] = eval(statement, names)
    seconds = time.process_time() - began
    sys.stdout.flush()
    assert eval(check, names), f"wrong output: {check}"
    return seconds


def main() -> None:
    warnings.simplefilter("ignore")
    own = [each.name for each in walk_packages(rfpca_cli.__path__, "rfpca_cli.")]
    for name in (*LIBRARIES, *(each for each in own if not each.endswith(("__main__", "cluster")))):
        with suppress(ImportError):
            import_module(name)
    with suppress(ImportError, SystemExit):  # earlier checkouts use Typer, which imports much at its first parse
        app = import_module("typer").Typer()
        app.command()(lambda number=0: None)
        app([])
    gc.freeze()  # a collection in a forked process would copy every page
    answers = os.fdopen(os.dup(1), "w")
    for line in sys.stdin:
        if child := os.fork():
            if os.waitpid(child, 0)[1]:
                print("nan", file=answers, flush=True)
            continue
        try:
            print(timed(*json.loads(line)), file=answers, flush=True)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)


if __name__ == "__main__":
    main()
