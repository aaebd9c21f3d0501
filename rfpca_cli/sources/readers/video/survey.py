"""Which frames a video holds, and what is wrong with it. It is decoded once for this, since its packets can mislead."""

import threading
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import av
import av.logging
import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.errors import UnreadableError
from rfpca_cli.sources.readers.video.decoding import Film, decoded, video_streams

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
