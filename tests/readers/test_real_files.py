"""Files as instruments and other programs really write them."""

import io
import os
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from rfpca_cli import RFPCA, RfpcaError, RfpcaWarning, screen
from rfpca_cli.outputs.files import check_distinct
from tests.support import pictures, write_folder, write_npy

ITEMS = pictures(6)


def test_a_metamorph_stack(reads_as, grey_model):
    times = (33629, "2I", 6, [1] * 12, True)
    tifffile.imwrite("a.stk", ITEMS, truncate=True, extratags=[times], photometric="minisblack")
    Path("a.stk").write_bytes(Path("a.stk").read_bytes().replace(b'{"shape"', b"a stack "))
    reads_as("a.stk", grey_model, ITEMS)


@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_several_stacks_with_one_header_each(reads_as, colour_model, planar):
    items = pictures(6, colour=True)
    with tifffile.TiffWriter("a.tif") as file:
        for half in np.split(items if planar == "contig" else np.moveaxis(items, 3, 1), 2):
            file.write(half, photometric="rgb", planarconfig=planar, truncate=True)
    reads_as("a.tif", colour_model, items)


def test_a_raw_photo_gives_its_picture_the_right_way_up(reads_as, grey_model):
    with tifffile.TiffWriter("a.dng") as file:
        file.write(np.zeros((3, 3, 3), "u1"), photometric="rgb", subfiletype=1, subifds=2, extratags=[(274, "H", 1, 6)])
        file.write(ITEMS[0, ::2, ::2], subfiletype=1)
        file.write(np.rot90(ITEMS[0]))
    reads_as("a.dng", grey_model, ITEMS[:1])
    tifffile.imwrite("preview.tif", ITEMS[0], subfiletype=1)
    with pytest.warns(RfpcaWarning, match="only previews"):
        screen("preview.tif", grey_model)


@pytest.mark.parametrize(
    "options",
    [
        {"description": "state.configPath=C:", "contiguous": False},
        {"description": "ImageJ=1.5\nimages=many\nchannels=some"},
        {"description": '{"shape": "odd", "truncated": true}'},
        {"description": "<?xml version='1.0'?><OME SizeC='x'></OME>"},
        {"extratags": [(274, "s", 0, "up"), (42113, "s", 0, "none")]},
    ],
)
@pytest.mark.parametrize("count", [1, 12])
def test_odd_tiff_metadata_loses_no_page(reads_as, grey_model, options, count):
    with tifffile.TiffWriter("a.tif") as file:
        for item in pictures(count):
            file.write(item, metadata=None, **options)
    reads_as("a.tif", grey_model, pictures(count))


def test_no_data_and_empty_tiles_are_missing(reads_as, grey_model):
    stored, expected = ITEMS[0].astype("i2"), ITEMS[:1].astype(float)
    stored[2, 3], expected[0, 2, 3], expected[0, 16:, 16:] = -99, np.nan, np.nan
    tiles = iter([stored[:16, :16], stored[:16, 16:], stored[16:, :16], None])
    tifffile.imwrite("a.tif", tiles, shape=(24, 20), dtype="i2", tile=(16, 16), extratags=[(42113, "s", 0, "-99")])
    reads_as("a.tif", grey_model, expected)


def test_one_band_of_many():
    for number, item in enumerate(pictures(8)):
        tifffile.imwrite(f"{number}.tif", [*ITEMS[:4], item], photometric="minisblack", planarconfig="separate")
    assert [row.weight for row in screen(".", channel=4)] == pytest.approx([row.weight for row in screen(pictures(8))])
    with pytest.raises(RfpcaError, match="5 bands"):
        screen(".")


def chunk(kind, content, *, damaged=False):
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content) ^ damaged)


def encoded(item, form, **options):
    Image.fromarray(item).save(buffer := io.BytesIO(), form, **options)
    return buffer.getvalue()


TURNED = Image.Exif()
TURNED[274] = 6
AS_TEXT = b"Raw profile type exif\0\0" + zlib.compress(b"\nexif\n 32\n" + TURNED.tobytes().hex().encode())


@pytest.mark.parametrize("at", [33, -12], ids=["before the pixels", "after them"])
@pytest.mark.parametrize(
    ("metadata", "turns"),
    [
        (chunk(b"eXIf", TURNED.tobytes()[6:]), 1),
        (chunk(b"zTXt", AS_TEXT), 1),
        (chunk(b"eXIf", b"rubbish"), 0),
        (chunk(b"tEXt", b"Comment\0text", damaged=True), 0),
        (chunk(b"zTXt", b"Comment\0\0" + zlib.compress(bytes(1 << 22))), 0),
        (chunk(b"iCCP", b"name\0\7"), 0),
    ],
    ids=lambda value: value[4:8].decode() if isinstance(value, bytes) else "",
)
def test_png_metadata_anywhere_and_in_any_state(reads_as, grey_model, metadata, turns, at):
    data = encoded(np.rot90(ITEMS[0], turns), "PNG")
    Path("a.png").write_bytes(data[:at] + metadata + data[at:])
    reads_as("a.png", grey_model, ITEMS[:1])


@pytest.mark.parametrize("segment", [b"\xe1Exif\0\0rubbish", b"\xe2MPF\0II"])
def test_bad_jpeg_metadata(reads_as, grey_model, segment):
    data = encoded(ITEMS[0], "JPEG")
    Path("a.jpg").write_bytes(
        data[:2] + b"\xff" + segment[:1] + struct.pack(">H", len(segment) + 1) + segment[1:] + data[2:]
    )
    reads_as("a.jpg", grey_model, np.asarray(Image.open(io.BytesIO(data)))[None])


def test_pgm_files_whose_limit_is_their_peak_and_that_hold_several(reads_as):
    items = (pictures(30).astype(int) * 4).astype(">u2")
    items[:, 0, 0] = 1010 + np.arange(30)
    Path("a.pgm").write_bytes(b"".join(b"P5 20 24 %d\n" % item.max() + item.tobytes() for item in items))
    screen("a.pgm", model := RFPCA())
    model.save("model")
    assert model.mean_ == pytest.approx(RFPCA().fit(items).mean_)
    reads_as("a.pgm", "model", items)


def test_an_npy_file_that_was_saved_in_batches(reads_as, grey_model):
    with open("a.npy", "wb") as file:
        for batch in (np.arange(3), ITEMS[:2], ITEMS[2:5], np.asfortranarray(ITEMS[5:].astype(float))):
            np.save(file, batch)
    reads_as("a.npy", grey_model, ITEMS)
    os.truncate("a.npy", os.path.getsize("a.npy") - 1)
    with pytest.warns(RfpcaWarning) as caught:
        rows = screen("a.npy", grey_model)
    assert [(row.index, row.reason == "unreadable") for row in rows] == [(at, at == 5) for at in range(6)]
    assert any("another shape, which were not read: 3" in str(warning.message) for warning in caught)


def as_cells(items):
    cells = np.empty(len(items), object)
    cells[:] = list(items)
    return cells


@pytest.mark.parametrize(
    "variables",
    [
        {"scan": {"camera": {"frames": np.moveaxis(ITEMS, 0, -1)}, "name": "first", "pose": np.eye(3)}},
        {"frames": as_cells(ITEMS), "pose": np.eye(3)},
        {"shots": np.array([(item, 0.5) for item in ITEMS], [("image", object), ("time", object)])},
        {"frames": np.moveaxis(ITEMS, 0, -1), "settings": {"darks": np.ones((24, 20, 2))}},
    ],
    ids=["struct", "cells", "struct array", "beside a struct"],
)
def test_a_stack_within_a_matlab_variable(reads_as, grey_model, variables):
    scipy.io.savemat("a.mat", variables, do_compression=True)
    reads_as("a.mat", grey_model, ITEMS)


def test_matlab_4_and_a_matlab_object(reads_as, grey_model):
    scipy.io.savemat("old.mat", {"frame": ITEMS[0].astype(float)}, format="4")
    scipy.io.savemat("new.mat", {"frames": np.moveaxis(ITEMS[1:], 0, -1)})
    opaque = struct.pack("<4I", 6, 8, 17, 0) + b"".join(
        struct.pack("<II8s", 1, 4, name) for name in (b"note", b"MCOS", b"cell")
    )
    data = Path("new.mat").read_bytes()
    note = struct.pack("<II", 14, len(opaque) + 8) + opaque + struct.pack("<II", 14, 0)
    Path("new.mat").write_bytes(data[:128] + note + data[128:] + note)
    reads_as(["old.mat", "new.mat"], grey_model, ITEMS)


@pytest.mark.parametrize(
    ("name", "head", "cause"),
    [
        ("a.hdf", b"\x0e\x03\x13\x01", "HDF4"),
        ("a.nc", b"CDF\x01", "netCDF-3"),
        ("a.mat", b"# Created by Octave 9", "Octave"),
        ("a.png", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.cr2", b"II*\0\x10\0\0\0CR\x02\0", "raw photo"),
    ],
)
def test_another_format_is_called_by_its_name(name, head, cause):
    Path(name).write_bytes(head + bytes(100))
    with pytest.raises(RfpcaError, match=cause):
        screen(name)


@pytest.mark.parametrize("form", ["TIFF", "PNG", "JPEG", "BMP"])
def test_a_damaged_mask_is_named(form):
    data = encoded(ITEMS[0], form, **({"compression": "tiff_adobe_deflate"} if form == "TIFF" else {}))
    Path("mask").write_bytes(data[:40] + bytes(60) + data[100:] if form == "TIFF" else data[:-150])
    with pytest.raises(RfpcaError, match="cannot read the mask mask"):
        RFPCA(mask="mask").fit(ITEMS)


def test_a_drive_whose_inodes_are_all_zero(monkeypatch, grey_model):
    for folder in ("in/a", "in/b"):
        write_folder(Path(folder), ITEMS[:2])
    Path("in/b/loop").symlink_to("..")
    write_npy("earlier.npy", ITEMS)
    model, stat = RFPCA.load(grey_model), os.stat
    monkeypatch.setattr(
        os, "stat", lambda *given, **options: os.stat_result(((s := stat(*given, **options))[0], 0, *s[2:]))
    )
    assert len(screen("in", model)) == 4
    check_distinct(["earlier.npy"], ["in/a/frame0.png"])
    with pytest.raises(RfpcaError, match="one of the inputs"):
        check_distinct(["earlier.npy"], ["in/../earlier.npy"])
