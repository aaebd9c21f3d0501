import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from rfpca_cli import screen
from tests import textbook
from tests.store.released import unpack_release
from tests.support import pictures, reference_file, refused, report_cards, rfpca, write_folder, write_hdf5, write_npy

GREY, COLOUR = pictures(12), pictures(12, colour=True)


def test_a_folder_an_npy_and_an_hdf5_file_give_the_same_weights(tmp_path):
    items = pictures(60, (40, 30))
    sources = (
        write_folder(tmp_path / "f", items),
        write_npy(tmp_path / "a.npy", items * 1.0),
        write_hdf5("a.h5", data=items),
    )
    first, *others = (rfpca("score", source) for source in sources)
    for other in others:
        assert other.column("weight").tolist() == first.column("weight").tolist()
        assert other.column("score").tolist() == first.column("score").tolist()


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["u1", "<i2", ">u2", ">i4", "u8", "f2", ">f4", "f8", "longdouble"])
def test_any_real_type_in_any_order(reads_as, grey_model, dtype, order):
    items = np.array(GREY, dtype, order=order)
    np.save("a.npy", items)
    np.savez_compressed("a.npz", frames=items, labels=np.arange(12), flat=items[0])
    reads_as(["a.npy", "a.npz"], grey_model, np.concatenate([GREY, GREY]))


def test_booleans(reads_as, grey_model, tmp_path):
    reads_as(write_npy(tmp_path / "a.npy", GREY > 128), grey_model, (GREY > 128) * 1.0)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    ("stored", "expected", "options"),
    [
        (GREY[..., None], GREY, {}),
        (GREY[:, None], GREY, {}),
        (GREY.transpose(1, 2, 0), GREY, {"axis": 2}),
        (GREY.transpose(1, 0, 2), GREY, {"axis": -2}),
        (GREY.reshape(12, -1), GREY, {"shape": "24x20"}),
        (GREY.reshape(12, -1).T, GREY, {"shape": (24, 20), "axis": 1}),
        (GREY[0], GREY[:1], {}),
        (COLOUR, COLOUR, {}),
        (COLOUR[0], COLOUR[:1], {}),
        (COLOUR.transpose(0, 3, 1, 2), COLOUR, {}),
        (COLOUR.transpose(1, 2, 3, 0), COLOUR, {"axis": 3}),
    ],
)
def test_layouts(reads_as, grey_model, colour_model, stored, expected, options, order):
    np.save("a.npy", np.array(stored, order=order))
    write_hdf5("a.h5", data=stored)
    for path in ("a.npy", "a.h5"):
        reads_as(path, grey_model if expected.ndim == 3 else colour_model, expected, **options)


def stained(count, channels, seed):
    """Counts, with the channels first. The first channel is 400 times as bright as the last."""
    scenes = pictures(channels, seed=7) * np.geomspace(100, 0.25, channels)[:, None, None]
    return np.random.default_rng(seed).poisson(scenes, (count, *scenes.shape)).astype(np.uint16)


@pytest.mark.parametrize(
    ("channels", "order"), [(2, (0, 1, 2, 3)), (3, (0, 1, 2, 3)), (4, (0, 2, 3, 1)), (7, (0, 2, 3, 1))]
)
def test_a_fault_in_any_channel_is_found(channels, order):
    later = stained(channels + 40, channels, seed=1)
    for channel in range(channels):
        later[channel, channel, 8:14, 5:11] //= 2
    write_npy("later.npy", later.transpose(order))
    rfpca("fit", write_npy("a.npy", stained(80, channels, seed=0).transpose(order)), "--clean", "-o", "model")
    rows = screen("later.npy", "model")
    assert all(row.outlier and 7 <= row.place[0] <= 14 and 4 <= row.place[1] <= 11 for row in rows[:channels])
    assert sum(row.outlier for row in rows[channels:]) <= 3


def test_five_channels_in_every_output(grey_model):
    items = stained(40, 5, seed=0)
    items[3, 4] = 0
    write_npy("a.npy", items)
    done = rfpca("detect", "a.npy", "--report", "page.html", "--maps", "maps", "--keep", "kept.npy")
    flagged = done.column("index").astype(int)
    assert flagged[0] == 3
    assert len(list(Path("maps").iterdir())) == len(report_cards(Path("page.html").read_text())) == len(flagged)
    assert np.array_equal(np.load("kept.npy"), np.delete(items, flagged, axis=0))
    rfpca("project", "a.npy", "--rank", "24x100", "--reconstruct", "-o", "again.npy", "--report", "parts.html")
    assert np.load("again.npy") == pytest.approx(items.transpose(0, 2, 3, 1), abs=0.1)
    assert np.argmax(rfpca("score", "a.npy", "--channel", 4).column("score")) == 3
    assert np.max(rfpca("score", "a.npy", "--channel", 3).column("score")[3]) < 2
    refused("score", "a.npy", "-m", grey_model, saying=["a.npy", "5 channels"])


def test_a_constant_fourth_channel_hides_nothing():
    items = pictures(80, colour=True)
    items[5, 8:14, 5:11] += 60
    rows = screen(np.concatenate([items, np.full_like(items[..., :1], 255)], axis=3))
    assert rows[5].score == max(row.score for row in rows) > 3
    assert sum(row.outlier for row in rows) <= 5


def test_a_released_model_still_drops_a_fourth_channel_even_after_accept():
    unpack_release("version4-accepted")
    shape = json.loads(rfpca("info", "model", "--json").out)["input_shape"]
    items = pictures(6, shape, colour=True)
    write_npy("three.npy", items)
    write_npy("four.npy", np.concatenate([items, items[::-1, ..., :1]], axis=3))
    rfpca("accept", "four.npy", "-m", "model", "-o", "wider")
    for model in ("model", "wider"):
        three, four = (rfpca("score", path, "-m", model).column("score") for path in ("three.npy", "four.npy"))
        assert three.tolist() == four.tolist()


def test_many_items_on_the_last_axis(reads_as, grey_model, tmp_path):
    items = pictures(2500).astype(float)
    reads_as(write_npy(tmp_path / "a.npy", items.transpose(1, 2, 0).copy()), grey_model, items, axis=2)


def test_a_folder_of_single_matrices(tmp_path):
    for kind, items in (("grey", GREY), ("colour", COLOUR)):
        (tmp_path / kind).mkdir()
        for number, item in enumerate(items):
            np.save(f"{kind}/{number}.npy", item)
        np.save(f"{kind}.npy", items)
    refused("score", "colour", saying=["24x20x3", "--shape 24x20", "--axis 0"])
    for kind, options in (("grey", []), ("colour", ["--shape", "24x20"])):
        assert rfpca("score", kind, *options).column("weight") == pytest.approx(
            rfpca("score", f"{kind}.npy").column("weight")
        )


@pytest.mark.parametrize(
    ("array", "options", "saying"),
    [
        (GREY.reshape(12, -1), [], ["12x480", "--shape"]),
        (GREY.reshape(12, -1), ["--shape", "7x7"], ["7x7"]),
        (GREY, ["--axis", 3], ["no axis 3"]),
        (GREY, ["--dataset", "x"], ["--dataset"]),
        (GREY * 1j, [], ["complex"]),
        (np.array([{}, []], object), [], ["pickled"]),
        (np.full((9, 3, 3), "a"), [], ["not numbers"]),
        (np.zeros((0, 3, 3)), [], ["0x3x3"]),
        (np.zeros((9, 3, 8, 3)), [], ["--shape 3x8 or --shape 8x3"]),
        (np.zeros((9, 17, 20, 18)), [], ["no channel axis"]),
    ],
)
def test_what_cannot_be_read_is_named(array, options, saying):
    np.save("odd.npy", array)
    refused("fit", "odd.npy", "-o", "model", *options, saying=["odd.npy", *saying])


def test_a_cut_npy_and_a_damaged_npz(tmp_path, grey_model):
    np.save("a.npy", GREY)
    np.savez("a.npz", GREY)
    Path("a.npy").write_bytes(Path("a.npy").read_bytes()[:-1])
    content = bytearray(Path("a.npz").read_bytes())
    content[3000] ^= 1
    Path("a.npz").write_bytes(content)
    refused("score", "a.npy", "-m", grey_model, saying=["a.npy", "cut short"])
    refused("score", "a.npz", "-m", grey_model, saying=["a.npz", "CRC"])


def test_several_arrays_are_listed(reads_as, grey_model):
    np.savez("a.npz", train=GREY[:8], test=GREY[8:])
    refused("score", "a.npz", saying=["train (8x24x20)", "test (4x24x20)", "--dataset train"])
    refused("score", "a.npz", "--dataset", "tset", saying=["tset", "test"])
    reads_as("a.npz", grey_model, GREY[8:], dataset="test")


def write_matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("X", data=array.T).attrs["MATLAB_class"] = np.bytes_("uint8")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize(
    "write", [write_matlab_73, lambda path, array: scipy.io.savemat(path, {"X": array, "note": "a"})]
)
def test_matlab_has_items_last_and_is_not_transposed(reads_as, grey_model, colour_model, write):
    write("grey.mat", GREY.transpose(1, 2, 0))
    write("colour.mat", COLOUR.transpose(1, 2, 3, 0))
    write("flat.mat", GREY.mT.reshape(12, -1))
    reads_as("grey.mat", grey_model, GREY)
    reads_as("colour.mat", colour_model, COLOUR)
    reads_as("flat.mat", grey_model, GREY, shape="24x20")


def test_a_file_that_matlab_wrote():
    found, expected = (rfpca("score", reference_file(f"outliers_5pct.{kind}")) for kind in ("mat", "npy"))
    assert found.column("weight") == pytest.approx(expected.column("weight"))


def test_shape_turns_a_stack_into_vectors(tmp_path):
    items = pictures(200, (4, 3))
    found = rfpca("score", write_npy(tmp_path / "a.npy", items), "--shape", "12x1", "--plain").column("weight")
    assert found == pytest.approx(textbook.fit(items.reshape(200, 12, 1), tol=1e-13).weights, rel=1e-3)


@pytest.mark.parametrize("frames", [20, 90])
def test_square_frames_that_may_lie_on_the_last_axis_are_pointed_out(frames):
    write_npy("a.npy", pictures(frames, (32, 32)).transpose(1, 2, 0))
    assert "give --axis 2" in rfpca("project", "a.npy", "-q").err
