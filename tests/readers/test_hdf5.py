import os
import subprocess
import sys
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

from tests.support import pictures, refused, rfpca, write_hdf5

ITEMS = pictures(12)


@pytest.fixture
def nexus():
    with h5py.File("scan.nxs", "w") as file:
        file["entry/data/frames"], file["entry/dark"], file["entry/angles"] = ITEMS, ITEMS[:2] // 9, np.arange(12)
        file["entry/loop"] = h5py.SoftLink("/entry")
    return "scan.nxs"


def test_several_stacks_are_listed_and_one_can_be_chosen(nexus, reads_as, grey_model):
    refused("score", nexus, saying=["2 stacks", "/entry/dark", "--dataset /entry/data/frames"])
    refused("score", nexus, "--dataset", "/entry/nothing", saying=["/entry/nothing", "/entry/dark"])
    reads_as(nexus, grey_model, ITEMS, dataset="entry/data/frames")


def test_the_nexus_default_is_followed(nexus, reads_as, grey_model):
    with h5py.File(nexus, "a") as file:
        file.attrs["default"], file["entry"].attrs["default"] = "entry", np.array([b"data"])
        file["entry/data"].attrs["signal"] = np.bytes_("frames")
    reads_as(nexus, grey_model, ITEMS)
    with h5py.File(nexus, "a") as file:
        del file["entry/data/frames"]
        file["entry/data/frames"] = h5py.ExternalLink("gone.h5", "/frames")
    refused("score", nexus, saying=["/entry/data/frames", "broken link"])


def test_links_beside_the_data(reads_as, grey_model):
    with h5py.File(write_hdf5("a.h5", data=ITEMS), "a") as file:
        file["same"], file["soft"] = file["frames"], h5py.SoftLink("/frames")
        file["broken"], file["gone"] = h5py.SoftLink("/nowhere"), h5py.ExternalLink("gone.h5", "/x")
    with h5py.File("master.h5", "w") as file:
        file["linked"] = h5py.ExternalLink("a.h5", "/frames")
    os.chmod("a.h5", 0o444)
    reads_as(["a.h5", "master.h5"], grey_model, np.concatenate([ITEMS, ITEMS]))
    assert "/gone is broken" in rfpca("score", "a.h5", "-m", grey_model).err


@pytest.mark.parametrize("chunks", [(1, 24, 20), (5, 7, 7), (12, 1, 20)])
def test_any_chunks(reads_as, grey_model, chunks):
    reads_as(write_hdf5("a.h5", data=ITEMS, chunks=chunks, compression="gzip"), grey_model, ITEMS)


def test_compression_plugins(grey_model):
    write_hdf5("packed.h5", data=ITEMS, **pytest.importorskip("hdf5plugin").Bitshuffle())
    found, expected = (rfpca("score", path, "-m", grey_model) for path in ("packed.h5", write_hdf5("a.h5", data=ITEMS)))
    assert found.column("weight") == pytest.approx(expected.column("weight"))
    refused("score", "packed.h5", "-m", grey_model, without=("hdf5plugin",), saying=["packed.h5", "pip install"])


@pytest.fixture
def virtual(tmp_path):
    (tmp_path / "run").mkdir()
    layout = h5py.VirtualLayout((12, 24, 20), np.uint8)
    for at in (0, 6):
        write_hdf5(f"run/part{at}.h5", data=ITEMS[at : at + 6])
        layout[at : at + 6] = h5py.VirtualSource(f"part{at}.h5", "frames", (6, 24, 20))
    with h5py.File("run/all.h5", "w") as file:
        file.create_virtual_dataset("frames", layout)
    return "run/all.h5"


def test_a_virtual_dataset_is_never_read_as_zeros(virtual, reads_as, grey_model):
    reads_as(virtual, grey_model, ITEMS)
    with h5py.File(write_hdf5("run/part6.h5", shape=(6, 24, 20), dtype="u1", chunks=(1, 24, 20)), "a") as file:
        file["frames"][:4] = ITEMS[6:10]
    assert np.isnan(rfpca("score", virtual, "-m", grey_model).column("weight")).tolist() == [False] * 10 + [True] * 2
    os.remove("run/part6.h5")
    refused("score", virtual, "-m", grey_model, saying=["part6.h5", "missing"])


def test_items_that_were_never_written_are_unreadable(grey_model):
    with h5py.File(write_hdf5("a.h5", shape=ITEMS.shape, dtype="u1", chunks=(1, 24, 20)), "a") as file:
        file["frames"][:9] = ITEMS[:9]
    done = rfpca("score", "a.h5", "-m", grey_model)
    assert [row["reason"] == "unreadable" for row in done.rows] == [False] * 9 + [True] * 3
    assert done.err.count("never written") == 1


@contextmanager
def held_open(path, libver, *, swmr=False):
    script = f"""
import h5py
file = h5py.File({path!r}, "a", libver={libver!r})
if {swmr}:
    file.swmr_mode = True
print(flush=True)
input()
"""
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        yield
        writer.communicate(b"\n")


@pytest.mark.parametrize(
    ("libver", "swmr", "readable"), [("earliest", False, True), ("latest", True, True), ("latest", False, False)]
)
def test_a_file_that_another_program_is_writing(grey_model, libver, swmr, readable):
    with h5py.File("live.h5", "w", libver=libver) as file:
        file.create_dataset("frames", data=ITEMS, maxshape=(None, 24, 20))
    expected = rfpca("score", "live.h5", "-m", grey_model).out
    with held_open("live.h5", libver, swmr=swmr):
        if readable:
            assert rfpca("score", "live.h5", "-m", grey_model).out == expected
        else:
            refused("score", "live.h5", "-m", grey_model, saying=["live.h5", "another program is writing"])


def test_a_locked_source_of_a_virtual_dataset(virtual, reads_as, grey_model):
    with held_open("run/part6.h5", "earliest"):
        reads_as(virtual, grey_model, ITEMS)
