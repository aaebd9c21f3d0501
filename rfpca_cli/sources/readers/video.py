"""Video through PyAV. Each frame is an item, in the order in which it is shown."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from rfpca_cli.errors import RfpcaError, UnreadableError, describe, install_hint
from rfpca_cli.model.items import Ints, Numbers
from rfpca_cli.settings import Shape
from rfpca_cli.sources.readers.hints import Hints
from rfpca_cli.sources.readers.orientation import upright, upright_shape
from rfpca_cli.sources.source import Broken, NotItemsError, Source

if TYPE_CHECKING:
    from av import VideoFrame
    from av.container import InputContainer

# FFmpeg is told the format, so that no file can pass as a playlist and have it open others.
DEMUXERS = {"MP4": "mov", "AVI": "avi", "MKV": "matroska"}
FRAMES_PER_SOURCE = 2048
OPEN_DECODERS = 8
END_SLACK = 2.5  # a file is cut if it ends this many frames before its header says
# By the signs of a display matrix's first four entries, EXIF's number for the same turn or flip.
ORIENTATIONS = {
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}


class Decoder:
    """Gives frames by rising stamps. A stamp is a frame's time, or its number where the times are unsafe."""

    def __init__(self, path: str, kind: str, timed: bool) -> None:
        self.path, self.next_stamp, self._timed = path, -np.inf, timed
        self._container = _opened(path, kind)
        self._stream = _stream_of(self._container)
        self._frames = self._decoded()
        self._waiting: tuple[int, VideoFrame] | None = None

    def _decoded(self) -> Iterator[tuple[int, "VideoFrame"]]:
        from av import FFmpegError

        number = 0
        for packet in self._container.demux(self._stream):
            try:
                frames = packet.decode()
            except FFmpegError:  # only this frame is lost
                number += 1
                continue
            for frame in frames:
                yield frame.pts if self._timed else number, frame
                number += 1

    def frame(self, stamp: int, keyframe: int) -> "VideoFrame":
        if self._timed and keyframe > max(self.next_stamp, self._stream.start_time or 0):
            self._container.seek(keyframe, stream=self._stream)
            self._frames, self._waiting = self._decoded(), None
        self.next_stamp = stamp + 1
        while self._waiting is None or self._waiting[0] < stamp:
            self._waiting = next(self._frames, None)
            if self._waiting is None:
                break
        if self._waiting is None or self._waiting[0] != stamp or self._waiting[1].is_corrupt:
            raise UnreadableError("the frame is cut or damaged")
        return self._waiting[1]

    def close(self) -> None:
        self._container.close()


class Decoders:
    """The idle decoders of one run. A frame depends on those before it, so going on is far cheaper than seeking."""

    def __init__(self) -> None:
        self._lock, self._idle = threading.Lock(), list[Decoder]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Decoders, ()

    def take(self, path: str, stamp: int) -> Decoder | None:
        with self._lock:
            usable = [each for each in self._idle if each.path == path and each.next_stamp <= stamp]
            if (best := max(usable, key=lambda each: each.next_stamp, default=None)) is not None:
                self._idle.remove(best)
            return best

    def give_back(self, decoder: Decoder) -> None:
        with self._lock:
            self._idle.append(decoder)
            if len(self._idle) > OPEN_DECODERS:
                self._idle.pop(0).close()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    __del__ = close  # a Dask worker's copy has no run to close it


@dataclass(frozen=True, kw_only=True)
class Frames(Source):
    kind: str
    pixel_format: str
    orientation: int
    timed: bool
    stamps: Ints = field(repr=False)
    keyframes: Ints = field(repr=False)  # for each frame, the stamp from which it can be decoded
    decoders: Decoders = field(repr=False)

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        decoder = self.decoders.take(self.path, int(self.stamps[start])) or Decoder(self.path, self.kind, self.timed)
        rows, cols = upright_shape(self.shape, self.orientation)
        try:
            pairs = zip(self.stamps[start:stop].tolist(), self.keyframes[start:stop].tolist(), strict=True)
            frames = (
                decoder.frame(*pair).to_ndarray(format=self.pixel_format, width=cols, height=rows) for pair in pairs
            )
            return np.stack([upright(np.atleast_3d(frame), self.orientation) for frame in frames])
        finally:
            self.decoders.give_back(decoder)


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    try:
        from av import FFmpegError
    except ImportError:
        raise RfpcaError(f"{path} is a video, which needs PyAV", install_hint("video")) from None
    try:
        with _opened(path, kind) as container:
            frame = next(container.decode(_stream_of(container)), None)
            if frame is None:
                raise UnreadableError("no frame of it can be decoded")
            form, films = _form(frame), len(_films(container))
        with _opened(path, kind) as container:
            stamps, keyframes, timed, cut = _index(container, kind)
    except FFmpegError as error:
        hint = "; an MP4 or MOV file that was cut short has lost the index at its end" * (kind == "MP4")
        raise UnreadableError(f"it cannot be decoded ({error.strerror or describe(error)}){hint}") from None
    form |= {"name": path, "kind": kind, "timed": timed, "decoders": hints.shared.setdefault("decoders", Decoders())}
    runs = [slice(first, first + FRAMES_PER_SOURCE) for first in range(0, len(stamps), FRAMES_PER_SOURCE)]
    sources: list[Source] = [
        Frames(first=run.start, count=len(stamps[run]), stamps=stamps[run], keyframes=keyframes[run], **form)
        for run in runs
    ]
    if films > 1 and sources:
        sources[0] = replace(sources[0], notes=(f"{path} holds {films} video streams, and only the first was read",))
    return sources + [Broken.of(path, UnreadableError("the file is cut short"), first=len(stamps))] * cut


def _opened(path: str, kind: str) -> "InputContainer":
    import av

    return av.open(f"file:{path}", format=DEMUXERS[kind], metadata_errors="ignore")


def _films(container: "InputContainer") -> list[Any]:
    from av.stream import Disposition

    return [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]


def _stream_of(container: "InputContainer") -> Any:
    if not (films := _films(container)):
        raise NotItemsError("it holds no video", "Give a file with pictures in it.")
    films[0].codec_context.thread_count = 1  # our own threads share out the work
    return films[0]


def _form(frame: "VideoFrame") -> dict[str, Any]:
    matrix = frame.side_data.get("DISPLAYMATRIX")
    entries = np.zeros(4) if matrix is None else np.frombuffer(bytes(matrix), np.int32)[[0, 1, 3, 4]]
    signs = np.sign(entries) * (np.abs(entries) > np.abs(entries).max() / 2)
    orientation = ORIENTATIONS.get(tuple(signs.astype(int).tolist()), 1)
    grey = frame.format.name.startswith(("gray", "ya", "mono"))
    deep = max(component.bits for component in frame.format.components) > 8
    return {
        "shape": upright_shape((frame.height, frame.width), orientation),
        "orientation": orientation,
        "channels": 1 if grey else 3,
        "pixel_format": (("rgb24", "rgb48le"), ("gray", "gray16le"))[grey][deep],
        "white": 65535 if deep else 255,
        "itemsize": 1 + deep,
        "picture": True,
    }


def _index(container: "InputContainer", kind: str) -> tuple[Ints, Ints, bool, bool]:
    """With no decoding: the frames' stamps and keyframes, whether those are times, and whether the file is cut."""
    from array import array

    from av import FFmpegError

    stream, times, keys = _stream_of(container), array("q"), array("q")
    packets, untimed, cut, end, last = 0, 0, False, 0.0, 0
    try:
        for packet in container.demux():
            if not packet.size:
                continue
            stamp = packet.pts if packet.pts is not None else packet.dts
            end = max(end, float(((stamp or 0) + (packet.duration or 0)) * (packet.time_base or 0)))
            if packet.stream_index == stream.index:
                packets, last, cut = packets + 1, packet.dts or 0, packet.is_corrupt
                keys.extend([stamp or 0] * packet.is_keyframe)
                if not (packet.is_discard or cut):
                    times.append(stamp or 0)
                    untimed += packet.pts is None
    except FFmpegError:
        cut = True
    if kind == "MKV":
        frame_time = 1 / float(stream.guessed_rate or 25)
        cut |= end + END_SLACK * frame_time < (container.duration or 0) / 1e6
    else:  # AVI counts the frames that the camera dropped, too
        cut |= (last + 1 if kind == "AVI" else packets) < stream.frames
    stamps = np.unique(times)
    # AVI stores no time of showing, so its frames are out of order where the codec reorders them.
    reordered = kind == "AVI" and stream.codec_context.has_b_frames
    if untimed or reordered or len(stamps) < len(times) or not len(keys):
        return np.arange(len(times)), np.zeros(len(times), np.int64), False, cut
    starts = np.unique(keys)
    return stamps, starts[np.maximum(np.searchsorted(starts, stamps, "right") - 1, 0)], True, cut
