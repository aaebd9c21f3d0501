"""Decoding sound from start to end, into a scratch file. No stated length is trusted, and nothing seeks.

FFmpeg decodes MP3 and FLAC, since libsndfile stops at their stated or guessed length. libsndfile decodes the rest: it
keeps the rate of Opus, which FFmpeg does not.
"""

import re
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import soundfile

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.source import CUT_SHORT, Unpacked, scratch_file

CONVERT = "If it plays, convert it, as with: ffmpeg -i OLD -c:a pcm_f32le NEW.wav"
BLOCK_ROWS = 1 << 14
UNKNOWN_LENGTH = 1 << 62
MP3_PADDING_ROWS = 3 * 1152  # an MP3's stated length may count up to three frames that hold no sound
BEFORE_LINK = re.compile(rb"(?=OggS\0\x02\0{8}|fLaC[\0\x80]\0\0\x22)")

Blocks = Iterator[tuple[int, Numbers | None]]  # the rate and (rows, channels); None stands for a damaged stretch
Decoder = Callable[[IO[bytes]], Blocks]


class Decoded:
    """A file's samples as float32, up to its end or to the `problem` that hides the rest."""

    def __init__(self, path: str, decoder: Decoder) -> None:
        self.rate = self.channels = self.rows = 0
        self.damaged = False
        self.problem: UnreadableError | None = None
        self._samples = scratch_file()
        weakref.finalize(self, self._samples.close)
        try:
            with open(path, "rb") as file:
                for rate, block in decoder(file):
                    self._add(rate, block)
        except UnreadableError as error:
            self.problem = UnreadableError(*error.args)

    def _add(self, rate: int, block: Numbers | None) -> None:
        if block is None:
            self.damaged = True
            return
        if self.rows and (rate, block.shape[1]) != (self.rate, self.channels):
            raise UnreadableError(f"its rate or its channels change after {self.rows:,} samples", "Split it there.")
        self.rate, self.channels = rate, block.shape[1]
        self.rows += len(block)
        self._samples.write(block.tobytes())

    def read(self, first: int, stop: int) -> Numbers:
        row_bytes = self.channels * np.float32().itemsize
        self._samples.seek(first * row_bytes)
        return np.frombuffer(self._samples.read((stop - first) * row_bytes), np.float32).reshape(-1, self.channels)


class DecodedFiles(dict[int, tuple[str, Unpacked[Decoded]]]):
    """The file that each thread read last. Threads share one, and do not push out each other's."""

    close = dict.clear

    def __reduce__(self) -> tuple[Any, ...]:
        return DecodedFiles, ()  # another process starts with an empty one

    def cache_of(self, path: str) -> Unpacked[Decoded]:
        cache = dict(self.copy().values()).get(path) or Unpacked()
        self[threading.get_ident()] = path, cache
        return cache


class _Unseekable(soundfile.SoundFile):  # type: ignore[misc]
    def seekable(self) -> bool:
        return False  # or soundfile would seek after every read


def by_libsndfile(file: IO[bytes]) -> Blocks:
    """This leaves the file at the end of the samples that its header counts."""
    file.seek(0)
    try:
        with _Unseekable(file, "r") as sound:
            left = sound.frames
            while len(block := sound.read(min(left, BLOCK_ROWS), "float32", always_2d=True)):
                left -= len(block)
                yield sound.samplerate, block
            if 0 < left < UNKNOWN_LENGTH:
                yield 0, None
    except soundfile.LibsndfileError as error:
        raise UnreadableError(f"its sound cannot be decoded ({error.error_string.rstrip('. ')})", CONVERT) from None


def by_links(decoder: Decoder, file: IO[bytes]) -> Blocks:
    """An Ogg or FLAC file may be a chain of whole files. A decoder would stop at the joins, or lose sound there."""
    with scratch_file() as link:
        for line in file:  # the mark of a link holds no line break, so it is never split
            for part in BEFORE_LINK.split(line):
                if BEFORE_LINK.match(part) and link.tell():
                    yield from decoder(link)
                    link.truncate(link.seek(0))
                link.write(part)
        yield from decoder(link)


def by_ffmpeg(file: IO[bytes]) -> Blocks:
    import av

    file.seek(0)
    rows = 0
    try:
        # With no list of formats, a file could pass as a playlist, and have FFmpeg open others.
        with av.open(file, "r", options={"format_whitelist": "mp3,flac,wav"}, metadata_errors="ignore") as container:
            stream = container.streams.audio[0]
            is_flac = container.format.name == "flac"
            is_stated = is_flac or stream.start_time  # only an MP3 that states its length has a delay at its start
            stated = round((stream.duration or 0) * (stream.time_base or 0) * stream.rate) if is_stated else 0
            for packet in container.demux(stream):
                try:
                    frames = packet.decode()
                except av.InvalidDataError:
                    yield 0, None
                    continue
                for frame in frames:
                    rows += frame.samples
                    yield frame.sample_rate, _as_floats(frame)
    except av.FFmpegError as error:
        raise UnreadableError(f"its sound cannot be decoded ({error.strerror})", CONVERT) from None
    if rows < stated - (0 if is_flac else MP3_PADDING_ROWS):
        raise UnreadableError(CUT_SHORT)


def _as_floats(frame: Any) -> Numbers:
    """An FFmpeg frame as (rows, channels), with a full scale of 1."""
    values = frame.to_ndarray()
    values = values.T if frame.format.is_planar else values.reshape(frame.samples, -1)
    return (values / -np.iinfo(values.dtype).min if values.dtype.kind == "i" else values).astype(np.float32)
