"""Which dataset is taken, which of its values are there, and what they mean."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest

from rfpca_cli import RfpcaError, RfpcaWarning, screen
from tests.support import pictures, rfpca, write_hdf5

ITEMS = pictures(12)
SHAPE = ITEMS.shape[1:]


def unreadable(path, model, **options):
    return [at for at, row in enumerate(screen(path, model, **options)) if row.reason == "unreadable"]


def partly_written(path, items, written):
    with h5py.File(write_hdf5(path, shape=items.shape, dtype=items.dtype, chunks=(1, *items.shape[1:])), "a") as file:
        file["frames"][:written] = items[:written]
    return h5py.VirtualSource(path, "frames", items.shape)


def virtual(layout, path="all.h5"):
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("frames", layout)
    return path


@pytest.mark.parametrize("style", ["group", "dataset", "none"])
def test_a_frame_does_not_lose_to_a_small_stack(reads_as, grey_model, style):
    with h5py.File("a.nxs", "w") as file:
        file["entry/data/frame"], file["entry/sample/orientation"] = ITEMS[0], np.eye(3)[None]
        file.attrs["default"] = "nothing"
        if style != "none":
            node, mark = ("entry/data", "frame") if style == "group" else ("entry/data/frame", 1)
            file[node].attrs["signal"] = mark
    if style == "none":
        with pytest.raises(RfpcaError, match="--dataset /entry/data/frame"):
            screen("a.nxs", grey_model)
    else:
        reads_as("a.nxs", grey_model, ITEMS[:1])


def test_a_larger_stack_beside_the_signal_is_named(grey_model):
    with h5py.File("a.nxs", "w") as file:
        file["data/sum"], file["raw"] = ITEMS[0], ITEMS
        file["data"].attrs["signal"] = "sum"
    with pytest.warns(RfpcaWarning, match="not the larger /raw"):
        screen("a.nxs", grey_model)


def test_a_master_file_gives_its_run_once(reads_as, grey_model):
    Path("run").mkdir()
    with h5py.File("run/master.h5", "w") as master:
        master["entry/instrument/pixel_mask"] = np.zeros(SHAPE)
        for number, piece in enumerate(np.split(ITEMS, 3), 1):
            write_hdf5(f"run/piece{number}.h5", data=piece)
            master[f"entry/data/data_{number:06}"] = h5py.ExternalLink(f"piece{number}.h5", "frames")
    reads_as("run", grey_model, ITEMS)
    assert [(row.source, row.index) for row in screen("run", grey_model)] == [("run/master.h5", at) for at in range(12)]
    os.remove("run/piece3.h5")
    with pytest.warns(RfpcaWarning, match="broken link to piece3.h5"):
        assert unreadable("run", grey_model) == [8]


@pytest.mark.parametrize("size", [512, 1 << 20])
def test_a_user_block_of_any_size_and_content(reads_as, grey_model, size):
    with h5py.File("a.h5", "w", userblock_size=size) as file:
        file["frames"] = ITEMS
    with open("a.h5", "r+b") as file:
        file.write(b"\x89PNG\r\n")
    reads_as("a.h5", grey_model, ITEMS)


@pytest.mark.parametrize("dataset", [None, "frames"])
@pytest.mark.parametrize("content", [{}, {"frames": ITEMS[:0]}, {"exposure": 0.1}])
def test_an_unfinished_file_gets_a_row(grey_model, content, dataset):
    write_hdf5("scan1.h5", data=ITEMS)
    with h5py.File("scan2.h5", "w") as file:
        file.update(content)
    assert unreadable(".", grey_model, dataset=dataset) == [12]


def test_a_file_that_has_only_its_settings_so_far_gets_a_row(grey_model):
    for number in range(3):
        with h5py.File(f"scan{number}.h5", "w") as file:
            file.update({"orientation": np.eye(3)} | ({} if number == 1 else {"frames": ITEMS}))
    assert unreadable(".", grey_model) == [12]


def test_a_file_of_settings_is_passed_over(grey_model):
    write_hdf5("scan1.h5", data=ITEMS)
    write_hdf5("settings.h5", data=[1, 2])
    assert len(screen(".", grey_model)) == 12


def test_writers_that_take_turns(grey_model):
    layout = h5py.VirtualLayout(ITEMS.shape, "u1")
    for writer, written in enumerate((4, 2, 0)):
        layout[writer::3] = partly_written(f"w{writer}.h5", ITEMS[writer::3], written)
    assert unreadable(virtual(layout), grey_model) == [2, 5, 7, 8, 10, 11]


@pytest.mark.parametrize(
    ("taken", "lost"), [(np.s_[:12], [9, 10, 11]), (np.s_[4:16], range(5, 12)), (np.s_[::2], range(5, 12))]
)
def test_a_source_that_is_shorter_than_its_mapping(grey_model, taken, lost):
    write_hdf5("source.h5", data=ITEMS[:9])
    layout = h5py.VirtualLayout(ITEMS.shape, "u1")
    layout[:] = h5py.VirtualSource("source.h5", "frames", (24, *SHAPE))[taken]
    assert unreadable(virtual(layout), grey_model) == list(lost)


@pytest.mark.parametrize("numbered", [False, True])
def test_mappings_that_grow_with_their_sources(grey_model, numbered):
    """Two writers take turns, and the second is behind: with one growing file each, or with a file for each frame."""
    endless, properties = h5py.h5s.UNLIMITED, h5py.h5p.create(h5py.h5p.DATASET_CREATE)

    def every(start, stride):
        space = h5py.h5s.create_simple((0, *SHAPE), (endless, *SHAPE))
        space.select_hyperslab((start, 0, 0), (endless, 1, 1), (stride, 1, 1), (1, *SHAPE))
        return space

    for writer, items in enumerate((ITEMS[::2], ITEMS[1:8:2])):
        if numbered:
            for number, item in enumerate(items):
                write_hdf5(f"w{writer}_{number}.h5", data=item)
        else:
            write_hdf5(f"w{writer}_.h5", data=items, maxshape=(None, *SHAPE))
        taken = h5py.h5s.create_simple(SHAPE) if numbered else every(0, 1)
        properties.set_virtual(every(writer, 2), f"w{writer}_{'%b' * numbered}.h5".encode(), b"frames", taken)
    with h5py.File("all.h5", "w") as file:
        h5py.h5d.create(file.id, b"frames", h5py.h5t.NATIVE_UINT8, every(0, 1), dcpl=properties)
    if numbered:
        with pytest.raises(RfpcaError, match="numbered series, w0_%b"):
            screen("all.h5", grey_model)
    else:
        assert unreadable("all.h5", grey_model) == [9]


def test_a_source_for_each_item_on_the_last_axis(grey_model):
    layout = h5py.VirtualLayout((*SHAPE, 4), "u1")
    for at in range(4):
        write_hdf5(f"{at}.h5", **({"shape": SHAPE, "dtype": "u1"} if at == 2 else {"data": ITEMS[at]}))
        layout[..., at] = h5py.VirtualSource(f"{at}.h5", "frames", SHAPE)
    assert unreadable(virtual(layout), grey_model, axis=2) == [2]


def test_a_gap_between_modules_is_missing_and_a_module_that_fell_behind_loses_the_frame(reads_as, grey_model):
    layout, expected = h5py.VirtualLayout(ITEMS.shape, "u1"), ITEMS.astype(float)
    layout[:, :14], layout[:, 15:] = (
        partly_written("top.h5", ITEMS[:, :14], 12),
        partly_written("low.h5", ITEMS[:, 15:], 10),
    )
    assert unreadable(virtual(layout), grey_model) == [10, 11]
    partly_written("low.h5", ITEMS[:, 15:], 12)
    expected[:, 14] = np.nan
    reads_as("all.h5", grey_model, expected)


def test_chunks_that_were_never_written_are_missing(reads_as, grey_model):
    with h5py.File(write_hdf5("a.h5", shape=ITEMS.shape, dtype="u1", chunks=(2, 8, 20)), "a") as file:
        file["frames"][:10], file["frames"][10:, :16] = ITEMS[:10], ITEMS[10:, :16]
    expected = ITEMS.astype(float)
    expected[10:, 16:] = np.nan
    reads_as("a.h5", grey_model, expected)


def test_a_short_raw_file_and_a_declared_fill_show_what_is_unwritten(grey_model):
    Path("raw").write_bytes(ITEMS[:10].tobytes())
    write_hdf5("a.h5", shape=ITEMS.shape, dtype="u1", external=[("raw", 0, ITEMS.nbytes)])
    with h5py.File(write_hdf5("b.h5", shape=ITEMS.shape, dtype="u1", fillvalue=255), "a") as file:
        file["frames"][:10] = ITEMS[:10]
    assert unreadable("a.h5", grey_model) == unreadable("b.h5", grey_model) == [10, 11]


@pytest.mark.parametrize(
    "prefix", ["{here}/sources", "nowhere:{here}/sources", "{here}/C:/sources", "${{ORIGIN}}/../sources"]
)
def test_sources_are_found_where_hdf5_finds_them(grey_model, prefix):
    """The colon stands for a Windows drive's."""
    folder = Path("C:/sources" if "C:" in prefix else "sources")
    folder.mkdir(parents=True)
    Path("run").mkdir()
    expected = [row.weight for row in screen(write_hdf5(folder / "part.h5", data=ITEMS), grey_model)]
    layout = h5py.VirtualLayout(ITEMS.shape, "u1")
    layout[:] = h5py.VirtualSource("part.h5", "frames", ITEMS.shape)
    environment = {**os.environ, "HDF5_VDS_PREFIX": prefix.format(here=os.getcwd())}
    done = rfpca("score", virtual(layout, "run/all.h5"), "-m", grey_model, env=environment)
    assert done.column("weight") == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("attributes", "fill"),
    [
        ({"_FillValue": np.int16([-999])}, None),
        ({"missing_value": [-1, -999]}, None),
        ({"valid_range": np.int16([0, 3000])}, None),
        ({"valid_min": 0}, None),
        ({}, -999),
    ],
)
def test_declared_marks_and_scales_are_applied(reads_as, grey_model, attributes, fill):
    packed, expected = (ITEMS.astype("i2") - 10) * 4, ITEMS.astype(float)
    packed[3, 4:6, 5], expected[3, 4:6, 5] = -999, np.nan
    with h5py.File(write_hdf5("a.nc", data=packed, fillvalue=fill), "a") as file:
        file["frames"].attrs.update(attributes, scale_factor=0.25, add_offset=10.0, units=h5py.Empty("f"))
    reads_as("a.nc", grey_model, expected)
