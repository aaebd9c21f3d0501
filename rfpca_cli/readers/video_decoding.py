"""Opening a video, getting at its frames, and finding out which frames it holds."""

import threading
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import av
import av.logging
import numpy as np
from av.container import InputContainer
from av.stream import Disposition

from rfpca_cli.arrays import Ints
from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.source import NotItemsError

# MERGED sources.readers.video.decoding
# Opening a video, and getting at its frames.


class Film(NamedTuple):
    """A video file. FFmpeg is told its format, so that no file can pass as a playlist and have it open others."""

    path: str
    demuxer: str
    end: int | None = None  # only this many bytes of it are read

    def opened(self) -> InputContainer:
        prefix = "" if self.end is None else f"subfile,,start,0,end,{self.end},,:"
        return av.open(f"{prefix}file:{self.path}", format=self.demuxer, metadata_errors="ignore")


def video_streams(container: InputContainer) -> list[Any]:
    streams = [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]
    if not streams:
        raise NotItemsError("it holds no video", "Give a file with pictures in it.")
    if not streams[0].codec_context.is_open:
        streams[0].codec_context.thread_count = 1  # our own threads share out the work
    return streams


def decoded(
    container: InputContainer, see: Callable[[Any], None] = lambda packet: None
) -> Iterator[tuple[int | None, av.VideoFrame | None]]:
    """Each frame of the first video stream with its time, and None in place of one that fails to decode.

    `see` is shown the packets of every stream, and None if the file breaks off.
    """
    stream = video_streams(container)[0]

    def packets() -> Iterator[Any]:
        try:
            for packet in container.demux():
                if packet.size:
                    see(packet)
                    yield from [packet] * (packet.stream_index == stream.index)
        except (av.FFmpegError, IndexError):  # PyAV raises IndexError for a stream that begins midway
            see(None)
        yield None  # makes the decoder give up the frames that it holds

    for packet in packets():
        try:
            frames = stream.codec_context.decode(packet)
        except av.FFmpegError:
            yield from [(packet.pts, None)] if packet is not None else []
        else:
            yield from ((frame.pts, frame) for frame in frames)


class Decoder:
    """Gives frames by rising stamps. A stamp is a frame's time, or its number where the times are unsafe."""

    def __init__(self, film: Film, timed: bool) -> None:
        self.film, self._timed, self._container = film, timed, film.opened()
        self.next_stamp: float = -float("inf")
        self._start()

    def _start(self) -> None:
        self._frames = (
            (time if self._timed else number, frame)
            for number, (time, frame) in enumerate(decoded(self._container))
            if frame is not None
        )
        self._current: tuple[Any, av.VideoFrame] | None = None

    def frame(self, stamp: int, keyframe: int | None) -> av.VideoFrame:
        """`keyframe` is the time from which it can be decoded, if that is not the file's start."""
        if keyframe is not None and keyframe > self.next_stamp and not self._jump_to(keyframe):
            self._container.close()
            self._container = self.film.opened()
            self._start()
        self.next_stamp = stamp + 1
        if (frame := self._advance_to(stamp)) is None or frame.is_corrupt:
            raise UnreadableError("the frame is cut or damaged")
        return frame

    def _jump_to(self, keyframe: int) -> bool:
        """Without an index FFmpeg may land just after it, so the second try aims a second earlier."""
        stream = video_streams(self._container)[0]
        for aim in (keyframe, keyframe - round(1 / stream.time_base)):
            with suppress(av.FFmpegError):
                self._container.seek(aim, stream=stream)
                self._start()
                if self._advance_to(keyframe) is not None:
                    return True
        return False

    def _advance_to(self, stamp: int) -> av.VideoFrame | None:
        while self._current is None or self._current[0] is None or self._current[0] < stamp:
            self._current = next(self._frames, None)
            if self._current is None:
                return None
        return self._current[1] if self._current[0] == stamp else None

    def close(self) -> None:
        self._container.close()


# MERGED sources.readers.video.survey
# Which frames a video holds, and what is wrong with it. It is decoded once for this, since its packets can mislead.

END_SLACK = 2.5  # a file is cut if it ends this many frames before its header says
GAP = 1.75  # frames are missing where two lie this many times further apart than is usual

_logging_lock = threading.Lock()


class Survey:
    stamps: Ints  # of every frame that gets a row, as a Decoder takes them
    keyframes: Ints  # the stamps that decoding can start from

    def __init__(self, film: Film) -> None:
        self.forms: list[tuple[int, av.VideoFrame]] = []  # the first frame of each size and type, with its stamp
        self.notes: list[str] = []
        self.cut = film.end is not None
        self._packet_times, self._packets, self._last_dts, self._end, self._errors_seen = array("q"), 0, 0, 0.0, 0
        with _logged_errors() as self._errors, film.opened() as container:
            self._stream, *others = video_streams(container)
            self._decode(container)
            self.cut |= self._ends_early(container, film.demuxer)
        if others:
            self.notes.append(f"holds {len(others) + 1} video streams, and only the first was read")
        if self._errors and not self.cut:
            self.notes.append(f"is damaged, and frames may be lost; FFmpeg says: {self._errors[0][2].strip()}")

    def _see(self, packet: Any) -> None:
        if packet is None:
            self.cut = True
            return
        time = packet.pts if packet.pts is not None else packet.dts
        self._end = max(self._end, float(((time or 0) + (packet.duration or 0)) * (packet.time_base or 0)))
        self._errors_seen = len(self._errors)
        if packet.stream_index == self._stream.index:
            self._packets, self._last_dts = self._packets + 1, packet.dts or 0
            self._packet_times.extend([] if packet.pts is None or packet.is_discard else [packet.pts])

    def _decode(self, container: Any) -> None:
        times, keys, failed, count, last_form = array("q"), array("q"), list[int](), 0, None
        self.timed = True
        for count, (time, frame) in enumerate(decoded(container, self._see), 1):
            self.timed &= time is not None
            if frame is None:
                failed.append(time or 0)
                continue
            times.append(time or 0)
            # A recovery point is marked as a key frame too, but the picture is whole only some frames later.
            keys.extend([time or 0] * (frame.key_frame and frame.pict_type == av.video.frame.PictureType.I))
            if (form := (frame.width, frame.height, frame.format.name)) != last_form:
                self.forms.append((count - 1, frame))
                last_form = form
        if not times:
            raise UnreadableError("no frame of it can be decoded")
        self.timed &= bool((np.diff(times) > 0).all())
        if not self.timed:
            self.stamps, self.keyframes = np.arange(count), np.zeros(0, np.int64)
            return
        # A decoder drops the frames before the first key frame, and reports no error.
        failed += [time for time in self._packet_times if time < times[0]]
        self.stamps, self.keyframes = np.union1d(times, np.array(failed, np.int64)), np.array(keys[1:], np.int64)
        self.forms = [(frame.pts or 0, frame) for _, frame in self.forms]
        self._note_gaps()

    def _note_gaps(self) -> None:
        steps = np.diff(self.stamps)
        if len(steps) and len(gaps := np.flatnonzero(steps > GAP * (usual := np.median(steps)))):
            self.notes.append(
                f"lacks about {int(np.rint(steps[gaps] / usual - 1).sum()):,} frames, going by its times; "
                f"the first gap is after frame {gaps[0]:,}, and `index` counts only the frames that are there"
            )

    def _ends_early(self, container: Any, demuxer: str) -> bool:
        if any(demuxer in name for _, name, _ in self._errors[self._errors_seen :]):  # after the last packet
            return True
        if demuxer == "matroska":
            frame_time = 1 / float(self._stream.guessed_rate or 25)
            return bool(self._end + END_SLACK * frame_time < (container.duration or 0) / 1e6)
        # AVI counts the frames that the camera dropped, too.
        return bool((self._last_dts + 1 if demuxer == "avi" else self._packets) < self._stream.frames)


@contextmanager
def _logged_errors() -> Iterator[list[tuple[int, str, str]]]:
    """FFmpeg skips a damaged stretch, and says so only in its log. The log's settings belong to the whole process."""
    with _logging_lock:
        level, skipping = av.logging.get_level(), av.logging.get_skip_repeated()
        av.logging.set_level(av.logging.ERROR)
        av.logging.set_skip_repeated(False)
        try:
            with av.logging.Capture() as errors:
                yield errors
        finally:
            av.logging.set_level(level)
            av.logging.set_skip_repeated(skipping)
