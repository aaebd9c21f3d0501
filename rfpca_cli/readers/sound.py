"""WAV files of plain integers or floats.

They are read here because libsndfile trusts the header's length. A recorder that dies leaves that at 0, or at what it
was a while before, and the rest of the sound would be lost without a word.
"""

import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, ClassVar

import numpy as np
import soundfile

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import RecordingKind
from rfpca_cli.readers.recording import Recording, cut_into_items
from rfpca_cli.readers.source import Hints, Source

# MERGED sources.readers.sound.compressed
# FLAC, Ogg, MP3, AIFF and compressed WAV, through libsndfile.

CONVERT = "If it plays, convert it, as with: ffmpeg -i OLD -c:a pcm_f32le NEW.wav"
UNKNOWN_LENGTH = 1 << 62
RUN_UP = 1 << 14  # samples. An MP3 frame draws on earlier ones, so the first after a seek come out wrong.


@dataclass(frozen=True, kw_only=True)
class Decoded(Recording):
    kind: ClassVar[RecordingKind] = "sound"

    def stored(self, first: int, stop: int | None, columns: tuple[int, ...]) -> Numbers:
        with _opened(self.path) as sound:
            start = max(first - RUN_UP * (sound.format == "MP3"), 0) if sound.seekable() else 0
            if start:
                sound.seek(start)
            values: Numbers = sound.read((stop or 0) - start, "float32", always_2d=True)[first - start :]
        if len(values) < (stop or 0) - first:
            raise UnreadableError("the file is cut short")
        return values[:, columns]


def _look_compressed(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    with _opened(path) as sound:
        if sound.frames >= UNKNOWN_LENGTH:
            raise UnreadableError("it does not state its length, so it is unfinished or was written to a pipe", CONVERT)
        fields = cut_into_items(sound.frames, sound.channels, hints.settings)
        return [Decoded(name=path, header=("",) * sound.channels, rate=float(sound.samplerate), **fields)]


@contextmanager
def _opened(path: str) -> Iterator[soundfile.SoundFile]:
    """By its descriptor, since libsndfile cannot open every name."""
    try:
        with open(path, "rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as sound:
            yield sound
    except soundfile.LibsndfileError as error:
        raise UnreadableError(f"its sound cannot be decoded ({error.error_string.rstrip('. ')})", CONVERT) from None


# MERGED sources.readers.sound.wav

PCM, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE
TYPES = {(PCM, 1): "u1", (PCM, 2): "i2", (PCM, 3): "i4", (PCM, 4): "i4", (FLOAT, 4): "f4", (FLOAT, 8): "f8"}
PEEK_BYTES = 1 << 20
CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
TAG_AT_THE_END = re.compile(rb"ID3[\x02-\x04]\0|TAG")  # tagging programs append these, outside any chunk


@dataclass(frozen=True, kw_only=True)
class Sound(Recording):
    kind: ClassVar[RecordingKind] = "sound"

    offset: int
    sample_bytes: int
    dtype: str
    shift: int = 0  # the unused bits above each sample

    def stored(self, first: int, stop: int | None, columns: tuple[int, ...]) -> Numbers:
        width, dtype = len(self.header), np.dtype(self.dtype)
        count, spare = ((stop or 0) - first) * width, dtype.itemsize - self.sample_bytes
        data = np.empty(count * self.sample_bytes + spare, np.uint8)
        lead = spare if self.dtype[0] == "<" else 0
        with open(self.path, "rb") as file:
            file.seek(self.offset + first * width * self.sample_bytes)
            if file.readinto(data[lead : len(data) - spare + lead].data) < len(data) - spare:
                raise UnreadableError("the file is cut short")
        # A sample of three bytes is read as four, with a neighbour's byte as its lowest, which is then cleared.
        raw: Numbers = np.ndarray(
            (count // width, width), dtype, data, strides=(width * self.sample_bytes, self.sample_bytes)
        )
        raw = raw if columns == tuple(range(width)) else raw[:, columns]
        raw = raw << self.shift if self.shift else raw
        values = (raw & -256 if spare else raw).astype(np.float32, order="F", copy=False)
        if dtype.kind != "f":
            values *= 2.0 ** (1 - 8 * dtype.itemsize)
        return values - 1 if dtype.kind == "u" else values


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    if kind == "SOUND":
        return _look_compressed(path, file, kind, hints)
    size, order = os.fstat(file.fileno()).st_size, ">" if file.read(12).startswith(b"RIFX") else "<"
    form, wide_length = None, None
    while len(header := file.read(8)) == 8:
        (name, length), start = struct.unpack(f"{order}4sI", header), file.tell()
        if name == b"fmt ":
            if (form := _form(file.read(min(length, 40)), order)) is None:
                return _look_compressed(path, file, kind, hints)
        elif name == b"ds64":  # RF64's lengths, for files over 4 GB
            (wide_length,) = struct.unpack("<8xQ", file.read(16))
        elif name == b"data" and form is not None:
            length, notes = _true_length(file, start, length if wide_length is None else wide_length, size, order)
            width = len(form["header"])
            if form["shift"] and _fills_high_bytes(file, start, min(length, PEEK_BYTES), order):
                form["shift"] = 0
            fields = cut_into_items(length // (width * form["sample_bytes"]), width, hints.settings)
            return [Sound(name=path, offset=start, notes=tuple(f"{path} {note}" for note in notes), **form, **fields)]
        file.seek(start + length + length % 2)
    raise UnreadableError("its WAV header is cut or damaged")


def _form(chunk: bytes, order: str) -> dict[str, Any] | None:
    """None if the samples are compressed."""
    code, width, rate, _, frame_bytes, bits = struct.unpack(f"{order}HHIIHH", chunk[:16].ljust(16, b"\0"))
    if code == EXTENSIBLE and len(chunk) >= 28:
        (code,) = struct.unpack(f"{order}I", chunk[24:28])
    if len(chunk) < 16 or not (width and rate):
        raise UnreadableError("its WAV header is cut or damaged")
    if code not in (PCM, FLOAT):
        return None
    used_bytes, sample_bytes = -(-bits // 8), frame_bytes // width
    padded = (code, used_bytes, sample_bytes) == (PCM, 3, 4)
    if (code, sample_bytes) not in TYPES or frame_bytes % width or (used_bytes != sample_bytes and not padded):
        raise UnreadableError(
            f"its header gives samples of {bits} bits, and {frame_bytes} bytes for {width} of them",
            "Save it again from the program that made it, with 16, 24 or 32 bits.",
        )
    fields = {"header": ("",) * width, "rate": float(rate), "sample_bytes": sample_bytes, "shift": 8 * padded}
    return fields | {"dtype": order + TYPES[code, sample_bytes]}


def _fills_high_bytes(file: BinaryIO, start: int, length: int, order: str) -> bool:
    """ALSA puts 24 bits in the low three of four bytes, and some programs put them in the high three."""
    file.seek(start)
    words = np.frombuffer(file.read(length // 4 * 4), f"{order}i4")
    return bool(words.any() and not (words & 255).any())


def _true_length(file: BinaryIO, start: int, stated: int, size: int, order: str) -> tuple[int, list[str]]:
    """Of the samples, in bytes. The header is believed if the file ends there, or goes on with something else."""
    if start + stated > size:
        return size - start, ["is shorter than its header says, so it is unfinished or cut; what it holds was read"]
    for end in {start + stated, start + stated + stated % 2}:  # not every program pads a chunk to an even length
        file.seek(end)
        following = file.read(8)
        if len(following) < 8 or TAG_AT_THE_END.match(following):
            return stated, []
        if (
            stated and size - end <= PEEK_BYTES and not (following + file.read()).strip(b"\0")
        ):  # filled to a block's end
            return stated, []
        if CHUNK_NAME.match(following) and end + 8 + struct.unpack(f"{order}4xI", following)[0] <= size:
            return stated, []
    return size - start, ["is longer than its header says, as when a recorder stops suddenly; all of it was read"]
