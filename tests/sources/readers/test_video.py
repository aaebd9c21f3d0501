"""Video and channels. The oracle for lossy video is PyAV decoding the file from its start."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile

from rfpca_cli import RFPCA, screen
from rfpca_cli.sources.readers import video
from tests.support import pictures, refused, rfpca, write_folder, write_npy

av = pytest.importorskip("av")
KINDS = [
    ("mp4", "libx264"),
    ("mov", "mpeg4"),
    ("mkv", "libx264"),
    ("avi", "mjpeg"),
    ("avi", "libx264"),
    ("avi", "mpeg4"),
]


def write_video(path, frames, codec, pixels=None):
    with av.open(path, "w", options={"movflags": "faststart"} if path.endswith(("mp4", "mov")) else {}) as container:
        stream = container.add_stream(codec, rate=25, options={"g": "12"})
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = pixels or ("yuvj420p" if codec == "mjpeg" else "yuv420p")
        for frame in frames:
            form = "rgb24" if frame.ndim == 3 else "gray" if frame.itemsize == 1 else "gray16le"
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), form)))
        container.mux(stream.encode())
    return path


def decoded(path):
    with av.open(path) as container:
        return np.array([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])


@pytest.mark.parametrize(("suffix", "codec"), KINDS)
def test_each_frame_is_an_item_in_any_order_of_reading(monkeypatch, reads_as, colour_model, suffix, codec):
    monkeypatch.setattr(video, "FRAMES_PER_SOURCE", 17)
    monkeypatch.setattr("rfpca_cli.sources.loading.PART_FILES", 1)
    path = write_video(f"a.{suffix}", pictures(90, colour=True), codec)
    reads_as([path, path], colour_model, np.tile(decoded(path), (2, 1, 1, 1)))
    assert [row.index for row in screen(path, colour_model)] == list(range(90))


@pytest.mark.parametrize(("suffix", "codec"), KINDS)
def test_a_cut_file_gives_its_good_frames_and_a_row(colour_model, suffix, codec):
    path = Path(write_video(f"a.{suffix}", pictures(90, colour=True), codec))
    whole = screen(path, colour_model)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    *rows, last = screen(path, colour_model)
    assert last.reason == "unreadable"
    assert 25 < len(rows) < 90
    assert [row.weight for row in rows[:-4]] == [row.weight for row in whole[: len(rows) - 4]]


@pytest.mark.parametrize(("turns", "flip"), [(1, False), (2, False), (3, False), (0, True), (1, True)])
def test_rotation_is_applied(reads_as, grey_model, turns, flip):
    """The metadata asks for a counterclockwise turn, and then the flip."""
    items = pictures(4)
    stored = np.rot90(items[:, :, ::-1] if flip else items, -turns, axes=(1, 2))
    data = Path(write_video("a.mov", stored, "png", "gray")).read_bytes()
    (cos, sin), mirror = [(1, 0), (0, 1), (-1, 0), (0, -1)][turns], -1 if flip else 1
    matrix = struct.pack(">5i", *(entry << 16 for entry in (mirror * cos, -sin, 0, mirror * sin, cos)))
    at = data.index(b"tkhd") + 44  # the track header's display matrix
    Path("a.mov").write_bytes(data[:at] + matrix + data[at + len(matrix) :])
    reads_as("a.mov", grey_model, items)


def test_sixteen_bits_are_kept():
    items = pictures(12).astype(np.uint16) * 200 + 7
    screen(write_video("a.mkv", items, "ffv1", "gray16le"), model := RFPCA())
    assert model.mean_ == pytest.approx(RFPCA().fit(items).mean_)


def test_video_is_read_when_named_or_alone_in_its_folder(tmp_path, grey_model):
    write_folder(tmp_path / "stills", pictures(2))
    Path("films").mkdir()
    for folder in ("stills", "films"):
        write_video(f"{folder}/a.mkv", pictures(3), "ffv1", "gray")
    Path("films/log.csv").write_text("a,b\n1,2\n")
    found = [row["source"] for row in rfpca("score", "stills", "films", "stills/a.mkv", "-m", grey_model).rows]
    assert found == ["stills/frame0.png", "stills/frame1.png", *["films/a.mkv"] * 3, *["stills/a.mkv"] * 3]
    refused("score", "films", without=("av",), saying=["films/a.mkv", 'pip install ".[video]"'])
    rfpca("score", "stills", "-m", grey_model, without=("av",))


@pytest.mark.parametrize(
    "write",
    [
        lambda stack: tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TCYX"}),
        lambda stack: tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TCYX"}, truncate=True),
        lambda stack: tifffile.imwrite("a.tif", stack.swapaxes(0, 1), ome=True, metadata={"axes": "CTYX"}),
        lambda stack: tifffile.imwrite("a.tif", stack, metadata={"axes": "TCYX"}),
        lambda stack: write_npy("a.npy", stack),
        lambda stack: write_npy("a.npy", np.moveaxis(stack, 1, -1)),
    ],
)
def test_one_channel_of_a_stack(write):
    stack = pictures(24).reshape(12, 2, 24, 20)
    write(stack)
    (path,) = Path().glob("a.*")
    rows = screen(path, model := RFPCA(), channel=1)
    assert model.mean_ == pytest.approx(RFPCA().fit(stack[:, 1]).mean_)
    model.save("model")
    assert screen(path, "model") == rows
    assert [row.index for row in rows] == list(range(12))


def test_channels_that_do_not_exist_or_are_not_chosen(tmp_path):
    tifffile.imwrite("a.tif", pictures(24).reshape(12, 2, 24, 20), imagej=True, metadata={"axes": "TCYX"})
    assert "give --channel" in rfpca("score", "a.tif").err
    refused("score", "a.tif", "--channel", 2, saying=["a.tif has 2 channels", "from 0 to 1"])
    refused("score", write_npy("grey.npy", pictures(9)), "--channel", 0, saying=["--channel applies to"])
    items = pictures(9, colour=True)
    screen(write_folder(tmp_path / "colour", items), model := RFPCA(), channel=2)
    assert model.mean_ == pytest.approx(RFPCA().fit(items[..., 2]).mean_)
