import os
import subprocess
import sys

import numpy as np
import pytest

from rfpca_cli import RFPCA, screen
from rfpca_cli.parallel.local import submit_ahead
from rfpca_cli.readers.pictures import Picture
from tests.harness import LAUNCHER
from tests.support import command, pictures, rfpca, write_folder, write_hdf5


def test_threads_and_spilling_change_no_byte(tmp_path):
    (tmp_path / "spill").mkdir()
    write_hdf5("a.h5", data=pictures(1500, (40, 30)) * 1.0, compression="lzf", chunks=(10, 40, 30))
    rfpca("fit", "a.h5", "-o", "roomy", "--jobs", 2)
    rfpca("fit", "a.h5", "-o", "tight", "--jobs", 1, "--memory", "16M", env={**os.environ, "TMPDIR": "spill"})
    assert (tmp_path / "roomy").read_bytes() == (tmp_path / "tight").read_bytes()
    assert not any((tmp_path / "spill").iterdir())


@pytest.mark.slow
def test_memory_stays_far_below_the_size_of_the_data():
    stack = np.lib.format.open_memmap("large.npy", "w+", np.float64, (50_000, 32, 32))
    for start in range(0, len(stack), 5000):
        stack[start : start + 5000] = np.random.default_rng(start).random((5000, 32, 32))
    rebuild = ["project", "-m", "model", "--rank", "8x8", "--reconstruct", "-o", "z.npy"]
    for arguments in (["fit", "-o", "model"], rebuild):
        measured = [sys.executable, "-c", LAUNCHER, *command(*arguments, "large.npy", "--memory", "64M")]
        assert float(subprocess.check_output(measured).split()[1]) * 2**20 < stack.nbytes / 2


def test_each_image_is_decoded_once(tmp_path, monkeypatch):
    folder, decoded, read = write_folder(tmp_path, pictures(120)), [], Picture.read
    monkeypatch.setattr(Picture, "read", lambda *args, **more: decoded.append(1) or read(*args, **more))
    screen(folder, RFPCA())
    assert len(decoded) == 120


def test_a_slow_reader_holds_the_work_back():
    submitted = []
    window = submit_ahead(lambda number: submitted.append(number) or number, range(100), ahead=4)
    assert [next(window), next(window)] == [0, 1]
    assert len(submitted) == 6
    assert list(window) == list(range(2, 100))
