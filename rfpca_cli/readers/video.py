"""Video, through PyAV. Each frame is an item.

A frame is known by its stamp: its time, or its number where the times are missing or out of order.
"""

from __future__ import annotations

import math
import os
import threading
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO, ClassVar, NamedTuple

import av
import av.logging
import numpy as np

from rfpca_cli.arrays import Ints, Numbers
from rfpca_cli.errors import UnreadableError, describe
from rfpca_cli.options import Shape
from rfpca_cli.readers.source import CUT_SHORT, Broken, Hints, NotItemsError, Source, with_notes
from rfpca_cli.readers.values import upright, upright_shape

FRAMES_PER_SOURCE = 2048
MAX_IDLE_DECODERS = 8
END_SLACK = 2.5  # a file is cut if it ends this many frames before its header says
GAP_FACTOR = 1.75  # frames are missing where two lie this many times further apart than is usual
USUAL_FRAME_RATE = 25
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

_logging_lock = threading.Lock()


class VideoFile(NamedTuple):
    path: str
    demuxer: str  # FFmpeg is told the format, so that no file can pass as a playlist and have it open others
    end: int | None  # only this many bytes are read

    def open(self) -> av.container.InputContainer:
        prefix = "" if self.end is None else f"subfile,,start,0,end,{self.end},,:"
        return av.open(f"{prefix}file:{self.path}", format=self.demuxer, metadata_errors="ignore")


@dataclass(frozen=True, kw_only=True)
class Frames(Source):
    read_in_order: ClassVar[bool] = True

    video: VideoFile
    pixel_format: str
    orientation: int
    timed: bool  # whether the stamps are times
    stamps: Ints = field(repr=False)
    keyframes: Ints = field(repr=False)
    decoders: DecoderPool = field(repr=False)

    def read(self, start: int, stop: int, target: Shape, *, as_stored: bool = False) -> Numbers:
        stamps = self.stamps[start:stop].tolist()
        decoder = self.decoders.take(self.video, stamps[0]) or Decoder(self.video, timed=self.timed)
        try:
            return np.stack([self._pixels(decoder, stamp) for stamp in stamps])
        finally:
            self.decoders.give_back(decoder)

    def _pixels(self, decoder: Decoder, stamp: int) -> Numbers:
        earlier = self.keyframes.searchsorted(stamp, "right")
        frame = decoder.frame(stamp, keyframe=int(self.keyframes[earlier - 1]) if earlier else None)
        rows, cols = upright_shape(self.shape, self.orientation)
        pixels = frame.to_ndarray(format=self.pixel_format, width=cols, height=rows)
        return upright(np.atleast_3d(pixels), self.orientation)


def probe(path: str, file: BinaryIO, demuxer: str, hints: Hints) -> list[Source]:
    end = _start_of_cut_fragment(file) if demuxer == "mov" else None
    video = VideoFile(os.path.join(os.getcwd(), path), demuxer, end)
    try:
        survey = Survey(video)
    except av.FFmpegError as error:
        cause = f"it cannot be decoded ({error.strerror or describe(error)})"
        if demuxer == "mov":
            cause += "; an MP4 or MOV file that was cut short has lost the index at its end"
        raise UnreadableError(cause) from None
    orientation = _orientation(survey.changes[0][1])
    ends = [int(survey.stamps.searchsorted(stamp)) for stamp, _ in survey.changes[1:]] + [len(survey.stamps)]
    sources: list[Source] = []
    for (_, frame), begin, end in zip(survey.changes, [0, *ends], ends, strict=False):
        grey = frame.format.name.startswith(("gray", "ya", "mono"))
        deep = max(component.bits for component in frame.format.components) > 8
        shallow_format, deep_format = ("gray", "gray16le") if grey else ("rgb24", "rgb48le")
        for first in range(begin, end, FRAMES_PER_SOURCE):
            stamps = survey.stamps[first : min(first + FRAMES_PER_SOURCE, end)]
            low, high = survey.keyframes.searchsorted([stamps[0], stamps[-1]], "right")
            source = Frames(
                name=path,
                first=first,
                count=len(stamps),
                video=video,
                timed=survey.timed,
                stamps=stamps,
                keyframes=survey.keyframes[max(low - 1, 0) : high],
                decoders=hints.shared.setdefault("decoders", DecoderPool()),
                shape=upright_shape((frame.height, frame.width), orientation),
                orientation=orientation,
                channels=1 if grey else 3,
                pixel_format=deep_format if deep else shallow_format,
                white=65535 if deep else 255,
                itemsize=2 if deep else 1,
                picture=True,
            )
            sources.append(source)
    if survey.is_cut:
        sources.append(Broken.of(path, UnreadableError(CUT_SHORT), first=len(survey.stamps)))
    return with_notes(sources, (f"{path} {note}" for note in survey.notes))


class Decoder:
    """An open video, which gives frames by rising stamps."""

    def __init__(self, video: VideoFile, *, timed: bool) -> None:
        self.video = video
        self.next_stamp = -math.inf
        self._timed = timed
        self._container = video.open()
        self._start()

    def frame(self, stamp: int, keyframe: int | None) -> av.VideoFrame:
        """Decode one frame. `keyframe` is the time from which it can be decoded, if that is not the file's start."""
        if keyframe is not None and keyframe > self.next_stamp and not self._jump_to(keyframe):
            self._container.close()
            self._container = self.video.open()
            self._start()
        self.next_stamp = stamp + 1
        frame = self._advance_to(stamp)
        if frame is None or frame.is_corrupt:
            raise UnreadableError("the frame is cut or damaged")
        return frame

    def close(self) -> None:
        self._container.close()

    def _start(self) -> None:
        decoded = enumerate(_decode(self._container))
        self._frames = ((time if self._timed else at, frame) for at, (time, frame) in decoded if frame is not None)
        self._stamp: int | None = None
        self._frame: av.VideoFrame | None = None

    def _jump_to(self, keyframe: int) -> bool:
        """Seek a key frame. Without an index FFmpeg may land just after it, so a second try aims a second earlier."""
        stream = _video_streams(self._container)[0]
        for aim in (keyframe, keyframe - round(1 / stream.time_base)):
            with suppress(av.FFmpegError):
                self._container.seek(aim, stream=stream)
                self._start()
                if self._advance_to(keyframe) is not None:
                    return True
        return False

    def _advance_to(self, stamp: int) -> av.VideoFrame | None:
        while self._stamp is None or self._stamp < stamp:
            self._stamp, self._frame = next(self._frames, (None, None))
            if self._frame is None:
                return None
        return self._frame if self._stamp == stamp else None


class DecoderPool:
    """The idle decoders of one run. A frame depends on those before it, so going on is far cheaper than seeking."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[Decoder] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return DecoderPool, ()  # another process starts with an empty one

    def take(self, video: VideoFile, stamp: int) -> Decoder | None:
        """Take the decoder that is nearest before this stamp."""
        with self._lock:
            usable = [each for each in self._idle if each.video == video and each.next_stamp <= stamp]
            nearest = max(usable, key=lambda each: each.next_stamp, default=None)
            if nearest:
                self._idle.remove(nearest)
            return nearest

    def give_back(self, decoder: Decoder) -> None:
        with self._lock:
            self._idle.append(decoder)
            if len(self._idle) > MAX_IDLE_DECODERS:
                self._idle.pop(0).close()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    __del__ = close  # a worker's pool has no run to close it


class Survey:
    """Which frames a video holds, and what is wrong with it. It is decoded once for this, since packets can mislead."""

    stamps: Ints  # of every frame that gets a row
    keyframes: Ints  # the stamps that decoding can start from

    def __init__(self, video: VideoFile) -> None:
        self.changes: list[tuple[int, av.VideoFrame]] = []  # the stamp and frame at which each size and type begins
        self.notes: list[str] = []
        self.timed = True
        self.is_cut = video.end is not None
        self._packet_times = array("q")
        self._packet_count = 0
        self._last_dts = 0
        self._end_seconds = 0.0
        self._errors_before_last_packet = 0
        with _logged_errors() as self._errors, video.open() as container:
            self._stream, *others = _video_streams(container)
            self._find_frames(container)
            self.is_cut |= self._ends_early(container, video.demuxer)
        if others:
            self.notes.append(f"holds {len(others) + 1} video streams, and only the first was read")
        if self._errors and not self.is_cut:
            _, _, message = self._errors[0]
            self.notes.append(f"is damaged, and frames may be lost; FFmpeg says: {message.strip()}")

    def _on_packet(self, packet: Any) -> None:
        if packet is None:
            self.is_cut = True
            return
        time = packet.pts if packet.pts is not None else packet.dts
        end = (time or 0) + (packet.duration or 0)
        self._end_seconds = max(self._end_seconds, float(end * (packet.time_base or 0)))
        self._errors_before_last_packet = len(self._errors)
        if packet.stream_index == self._stream.index:
            self._packet_count += 1
            self._last_dts = packet.dts or 0
            if packet.pts is not None and not packet.is_discard:
                self._packet_times.append(packet.pts)

    def _find_frames(self, container: Any) -> None:
        times = array("q")
        key_times = array("q")
        failed_times = []
        last_form = None
        for number, (time, frame) in enumerate(_decode(container, self._on_packet)):
            self.timed &= time is not None
            if frame is None:
                failed_times.append(time or 0)
                continue
            times.append(time or 0)
            # A recovery point is flagged as a key frame too, but the picture is whole only some frames later.
            if frame.key_frame and frame.pict_type == av.video.frame.PictureType.I:
                key_times.append(time or 0)
            form = (frame.width, frame.height, frame.format.name)
            if form != last_form:
                self.changes.append((number, frame))
                last_form = form
        if not times:
            raise UnreadableError("no frame of it can be decoded")
        self.timed &= bool((np.diff(times) > 0).all())
        if not self.timed:
            self.stamps = np.arange(len(times) + len(failed_times))
            self.keyframes = np.zeros(0, np.int64)
            return
        # A decoder drops the frames before the first key frame, and reports no error.
        failed_times += [time for time in self._packet_times if time < times[0]]
        self.stamps = np.union1d(times, np.array(failed_times, np.int64))
        self.keyframes = np.array(key_times[1:], np.int64)
        self.changes = [(frame.pts or 0, frame) for _, frame in self.changes]
        steps = np.diff(self.stamps)
        usual = np.median(steps) if len(steps) else 0
        if len(gaps := np.flatnonzero(steps > GAP_FACTOR * usual)):
            self.notes.append(
                f"lacks about {int(np.rint(steps[gaps] / usual - 1).sum()):,} frames, going by its times; "
                f"the first gap is after frame {gaps[0]:,}, and `index` counts only the frames that are there"
            )

    def _ends_early(self, container: Any, demuxer: str) -> bool:
        if any(demuxer in origin for _, origin, _ in self._errors[self._errors_before_last_packet :]):
            return True
        if demuxer == "matroska":
            frame_seconds = 1 / float(self._stream.guessed_rate or USUAL_FRAME_RATE)
            return self._end_seconds + END_SLACK * frame_seconds < (container.duration or 0) / av.time_base
        if demuxer == "avi":  # its header counts the frames that the camera dropped, too
            return self._last_dts + 1 < self._stream.frames
        return self._packet_count < self._stream.frames


def _start_of_cut_fragment(file: BinaryIO) -> int | None:
    """Where an MP4's last fragment starts, if the file ends within that one's header. FFmpeg would refuse it all."""
    size = os.fstat(file.fileno()).st_size
    start = 0
    while len(header := file.read(16)) >= 8:
        length = int.from_bytes(header[:4])
        if length == 1:  # a length of 64 bits follows the box's name
            length = int.from_bytes(header[8:])
        if length < 8:
            break
        if header[4:8] == b"moof" and start + length + 8 >= size:
            return start
        start = file.seek(min(start + length, size))
    return None


def _video_streams(container: av.container.InputContainer) -> list[Any]:
    streams = [each for each in container.streams.video if not each.disposition & av.stream.Disposition.attached_pic]
    if not streams:
        raise NotItemsError("it holds no video", "Give a file with pictures in it.")
    if not streams[0].codec_context.is_open:
        streams[0].codec_context.thread_count = 1  # our own threads share out the work
    return streams


def _decode(
    container: av.container.InputContainer, on_packet: Callable[[Any], None] = lambda packet: None
) -> Iterator[tuple[int | None, av.VideoFrame | None]]:
    """Each frame of the first video stream with its time, and None in place of one that fails to decode.

    `on_packet` is shown the packets of every stream, and None if the file breaks off.
    """
    stream = _video_streams(container)[0]
    try:
        for packet in container.demux():
            if not packet.size:
                continue
            on_packet(packet)
            if packet.stream_index == stream.index:
                try:
                    yield from ((frame.pts, frame) for frame in stream.codec_context.decode(packet))
                except av.FFmpegError:
                    yield packet.pts, None
    except (av.FFmpegError, IndexError):  # PyAV raises IndexError for a stream that begins midway
        on_packet(None)
    with suppress(av.FFmpegError):  # None makes the decoder give up the frames that it holds
        yield from ((frame.pts, frame) for frame in stream.codec_context.decode(None))


@contextmanager
def _logged_errors() -> Iterator[list[tuple[int, str, str]]]:
    """Collect FFmpeg's log, the only place where it tells of a damaged stretch. Its settings belong to the process."""
    with _logging_lock:
        level = av.logging.get_level()
        skipping = av.logging.get_skip_repeated()
        av.logging.set_level(av.logging.ERROR)
        av.logging.set_skip_repeated(False)
        try:
            with av.logging.Capture() as errors:
                yield errors
        finally:
            av.logging.set_level(level)
            av.logging.set_skip_repeated(skipping)


def _orientation(frame: av.VideoFrame) -> int:
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 1
    entries = np.frombuffer(bytes(matrix), np.int32).reshape(3, 3)[:2, :2].ravel()
    signs = np.where(np.abs(entries) > np.abs(entries).max() / 2, np.sign(entries), 0)
    return ORIENTATIONS.get(tuple(signs.tolist()), 1)
