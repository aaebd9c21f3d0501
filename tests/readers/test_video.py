"""Video and channels. The oracle for lossy video is PyAV decoding the file from its start."""

import struct
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile

from rfpca_cli import RFPCA, RfpcaWarning, screen
from rfpca_cli.options import ReadSettings
from rfpca_cli.readers import video as reader
from rfpca_cli.readers.source import Hints
from tests.support import pictures, refused, rfpca, write_folder, write_npy

KINDS = [
    ("mp4", "libx264"),
    ("mov", "mpeg4"),
    ("mkv", "libx264"),
    ("avi", "mjpeg"),
    ("avi", "libx264"),
    ("avi", "mpeg4"),
]
STREAMS = [("ts", "libx264"), ("h264", "libx264"), ("mpg", "mpeg2video"), ("mjpeg", "mjpeg"), ("wmv", "wmv2")]


def write_video(path, frames, codec, pixels=None, muxer=None, **options):
    muxer = muxer or ({"movflags": "faststart"} if path.endswith(("mp4", "mov")) else {})
    with av.open(path, "w", options=muxer) as container:
        stream = container.add_stream(codec, rate=25, options={"g": "12", **options})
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


@pytest.mark.parametrize(("suffix", "codec"), KINDS + STREAMS)
def test_each_frame_is_an_item_in_any_order_of_reading(monkeypatch, reads_as, colour_model, suffix, codec):
    monkeypatch.setattr(reader, "FRAMES_PER_SOURCE", 17)
    monkeypatch.setattr("rfpca_cli.prepare.loading.PART_FILES", 1)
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


def test_a_picture_that_is_refreshed_in_strips_has_no_unreadable_frame(monkeypatch):
    monkeypatch.setattr(reader, "FRAMES_PER_SOURCE", 17)
    options = {"x264-params": "intra-refresh=1:keyint=10:bframes=0:scenecut=0"}
    path = write_video("a.mp4", pictures(60, (48, 40), colour=True), "libx264", **options)
    with av.open(path) as container, open(path, "rb") as file:
        frames = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
        last = reader.probe(path, file, "mov", Hints(ReadSettings()))[-1]
    assert np.array_equal(last.read(0, last.count, last.shape), frames[51:])


@pytest.mark.parametrize("which", [0, 3])
def test_a_damaged_stretch_is_reported(grey_model, which):
    path = Path(write_video("a.mkv", pictures(60), "ffv1", "gray", {"cluster_time_limit": "300"}, g="1"))
    clusters = path.read_bytes().split(mark := b"\x1f\x43\xb6\x75")
    clusters[which + 1] = bytes(12) + clusters[which + 1][12:]
    path.write_bytes(mark.join(clusters))
    with pytest.warns(RfpcaWarning, match="a.mkv is damaged"):
        assert len(screen(path, grey_model)) == len(decoded(path)) < 60


def test_dropped_frames_and_a_change_of_size_are_reported(grey_model):
    write_video("0.mkv", pictures(12), "mjpeg")
    write_video("1.mkv", pictures(3, (48, 40)), "mjpeg")
    with av.open("a.mkv", "w") as joined, av.open("0.mkv") as first, av.open("1.mkv") as second:
        stream = joined.add_stream_from_template(first.streams.video[0])
        for at, packet in enumerate(each for part in (first, second) for each in part.demux() if each.size):
            packet.stream, packet.pts, packet.dts = stream, *[40 * at + 160 * (at > 5)] * 2
            joined.mux(packet)
    done = rfpca("score", "a.mkv", "-m", grey_model)
    assert len(done.rows) == 15
    assert "lacks about 4 frames, going by its times; the first gap is after frame 5" in done.err
    assert "3 images of another size" in done.err


@pytest.mark.parametrize(
    ("path", "muxer", "mark"),
    [
        ("a.mp4", {"movflags": "frag_keyframe+empty_moov"}, b"trun"),
        ("a.mp4", {"movflags": "frag_keyframe+empty_moov"}, b"mdat"),
        ("a.mkv", {"live": "1", "cluster_time_limit": "400"}, b"\x1f\x43\xb6\x75"),
    ],
)
def test_a_recording_that_was_streamed_to_disk_and_cut(grey_model, path, muxer, mark):
    data = Path(write_video(path, pictures(60), "mpeg4", muxer=muxer, sc_threshold="1000000000")).read_bytes()
    Path(path).write_bytes(data[: data.rindex(mark) + 30])
    *rows, last = screen(path, grey_model)
    assert last.reason == "unreadable"
    assert sum(row.score is not None for row in rows) >= 48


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
