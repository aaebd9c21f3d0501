import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import pictures, write_npy

# Sends the signal from a finaliser, where Python drops its exception, just before the file is complete.
PROGRAM = """
import os, signal, sys
from rfpca_cli.cli import main

class Finalised:
    def __del__(self):
        signal.raise_signal(number)

number = int(sys.argv.pop())
signal.signal(signal.SIGINT, signal.default_int_handler)
os.fsync = lambda descriptor: Finalised()
main()
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_lands_in_a_finaliser_still_stops_the_run(grey_model, number):
    Path("maps.h5").write_text("earlier")
    arguments = ["score", write_npy("a.npy", pictures(3)), "-m", grey_model, "--maps", "maps.h5", str(int(number))]
    done = subprocess.run([sys.executable, "-c", PROGRAM, *arguments], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (128 + number, "")
    assert Path("maps.h5").read_text() == "earlier"
    assert not list(Path().glob(".*"))
