"""A video as sources. This module imports PyAV only when it is used, so that its absence gets a message."""

import os
import socket
import threading
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, BinaryIO, ClassVar

import numpy as np

from rfpca_cli.arrays import Ints, Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError, describe, install_hint
from rfpca_cli.options import Shape
from rfpca_cli.readers.source import Broken, Hints, Source
from rfpca_cli.readers.values import upright, upright_shape

# MERGED sources.readers.video.reader

if TYPE_CHECKING:
    from av import VideoFrame

    from rfpca_cli.readers.video_decoding import Decoder, Film

FRAMES_PER_SOURCE = 2048
OPEN_DECODERS = 8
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


class Decoders:
    """The idle decoders of one run. A frame depends on those before it, so going on is far cheaper than seeking."""

    def __init__(self) -> None:
        self._lock, self._idle = threading.Lock(), list["Decoder"]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Decoders, ()

    def take(self, film: "Film", stamp: int) -> "Decoder | None":
        with self._lock:
            usable = [each for each in self._idle if each.film == film and each.next_stamp <= stamp]
            if (best := max(usable, key=lambda each: each.next_stamp, default=None)) is not None:
                self._idle.remove(best)
            return best

    def give_back(self, decoder: "Decoder") -> None:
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
    read_in_order: ClassVar[bool] = True

    demuxer: str
    end: int | None
    pixel_format: str
    orientation: int
    timed: bool
    stamps: Ints = field(repr=False)
    keyframes: Ints = field(repr=False)
    decoders: Decoders = field(repr=False)

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        _check_installed(f"{self.name} is a video, which needs PyAV, and the worker on {socket.gethostname()} lacks it")
        from rfpca_cli.readers.video_decoding import Decoder, Film

        film, stamps = Film(self.path, self.demuxer, self.end), self.stamps[start:stop].tolist()
        keyframes = [int(self.keyframes[at - 1]) if at else None for at in self.keyframes.searchsorted(stamps, "right")]
        decoder = self.decoders.take(film, stamps[0]) or Decoder(film, self.timed)
        rows, cols = upright_shape(self.shape, self.orientation)
        try:
            frames = (
                decoder.frame(*pair).to_ndarray(format=self.pixel_format, width=cols, height=rows)
                for pair in zip(stamps, keyframes, strict=True)
            )
            return np.stack([upright(np.atleast_3d(frame), self.orientation) for frame in frames])
        finally:
            self.decoders.give_back(decoder)


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    """`kind` is FFmpeg's name for the format."""
    _check_installed(f"{path} is a video, which needs PyAV")
    from av import FFmpegError

    from rfpca_cli.readers.video_decoding import Film, Survey

    film = Film(path, kind, _before_cut_fragment(file) if kind == "mov" else None)
    try:
        survey = Survey(film)
    except FFmpegError as error:
        hint = "; an MP4 or MOV file that was cut short has lost the index at its end" * (kind == "mov")
        raise UnreadableError(f"it cannot be decoded ({error.strerror or describe(error)}){hint}") from None
    stamps, keyframes, orientation = survey.stamps, survey.keyframes, _orientation(survey.forms[0][1])
    decoders = hints.shared.setdefault("decoders", Decoders())
    shared = {"name": path, "demuxer": kind, "end": film.end, "timed": survey.timed, "decoders": decoders}
    changes = [0, *stamps.searchsorted([stamp for stamp, _ in survey.forms[1:]]).tolist(), len(stamps)]
    sources: list[Source] = []
    for (_, frame), (begin, end) in zip(survey.forms, pairwise(changes), strict=True):
        for first in range(begin, end, FRAMES_PER_SOURCE):
            own = stamps[first : min(first + FRAMES_PER_SOURCE, end)]
            low, high = keyframes.searchsorted(own[[0, -1]], "right")
            keys, form = keyframes[max(low - 1, 0) : high], shared | _form(frame, orientation)
            sources.append(Frames(first=first, count=len(own), stamps=own, keyframes=keys, **form))
    sources[0] = replace(sources[0], notes=tuple(f"{path} {note}" for note in survey.notes))
    return sources + [Broken.of(path, UnreadableError("the file is cut short"), first=len(stamps))] * survey.cut


def _check_installed(cause: str) -> None:
    try:
        import av  # noqa: F401
    except ImportError:
        raise RfpcaError(cause, install_hint("video")) from None


def _before_cut_fragment(file: BinaryIO) -> int | None:
    """Where an MP4's last fragment starts, if the file ends within that one's header. FFmpeg would refuse it all."""
    at, size = 0, os.fstat(file.fileno()).st_size
    while len(header := file.read(16)) >= 8:
        length = int.from_bytes(header[:4])
        length = int.from_bytes(header[8:]) if length == 1 else length
        if length < 8:
            break
        if header[4:8] == b"moof" and at + length + 8 >= size:
            return at
        at = file.seek(min(at + length, size))
    return None


def _orientation(frame: "VideoFrame") -> int:
    matrix = frame.side_data.get("DISPLAYMATRIX")
    entries = np.zeros(4) if matrix is None else np.frombuffer(bytes(matrix), np.int32)[[0, 1, 3, 4]]
    signs = np.sign(entries) * (np.abs(entries) > np.abs(entries).max() / 2)
    return ORIENTATIONS.get(tuple(signs.astype(int).tolist()), 1)


def _form(frame: "VideoFrame", orientation: int) -> dict[str, Any]:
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
