"""Sound files, through libsndfile.

libsndfile trusts the length in a WAV header. A recorder that dies leaves that at 0, or at what it was a while before,
and the rest would be lost without a word. So a plain WAV file's samples are located here, and decoded as raw sound.
"""

import io
import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, ClassVar

import soundfile

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import RecordingKind
from rfpca_cli.readers.recording import Recording, cut_into_items
from rfpca_cli.readers.source import CUT_SHORT, Hints, Source

CONVERT = "If it plays, convert it, as with: ffmpeg -i OLD -c:a pcm_f32le NEW.wav"
BAD_HEADER = "its WAV header is cut or damaged"
UNKNOWN_LENGTH = 1 << 62
MP3_RUN_UP = 1 << 14  # samples. An MP3 frame draws on earlier ones, so the first after a seek come out wrong.

# libsndfile's names for the plain encodings, by WAV's format code and the bytes in a sample.
SUBTYPES = {1: {1: "PCM_U8", 2: "PCM_16", 3: "PCM_24", 4: "PCM_32"}, 3: {4: "FLOAT", 8: "DOUBLE"}}
EXTENSIBLE = 0xFFFE  # the format code that says that the real one follows
MAX_PADDING_BYTES = 1 << 20
CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
TAG_AT_THE_END = re.compile(rb"ID3[\x02-\x04]\0|TAG")  # tagging programs append these, outside any chunk


@dataclass(frozen=True, kw_only=True)
class Sound(Recording):
    """FLAC, Ogg, MP3, AIFF, compressed WAV and their like."""

    kind: ClassVar[RecordingKind] = "sound"

    def stored(self, first: int, stop: int | None, columns: tuple[int, ...]) -> Numbers:
        assert stop is not None
        values = self._decode(first, stop)
        if len(values) < stop - first:
            raise UnreadableError(CUT_SHORT)
        return values[:, columns]

    def _decode(self, first: int, stop: int) -> Numbers:
        with _open(self.path) as sound:
            run_up = MP3_RUN_UP if sound.format == "MP3" else 0
            start = max(first - run_up, 0) if sound.seekable() else 0
            if start:
                sound.seek(start)
            return sound.read(stop - start, "float32", always_2d=True)[first - start :]


@dataclass(frozen=True, kw_only=True)
class PlainWav(Sound):
    offset: int
    frame_bytes: int  # of one sample from each channel
    encoding: dict[str, Any]  # soundfile's arguments for raw sound

    def _decode(self, first: int, stop: int) -> Numbers:
        with open(self.path, "rb") as file:
            file.seek(self.offset + first * self.frame_bytes)
            data = file.read((stop - first) * self.frame_bytes)
        values, _ = soundfile.read(io.BytesIO(data), dtype="float32", always_2d=True, format="RAW", **self.encoding)
        return values


def probe(path: str, file: BinaryIO, format_name: str, hints: Hints) -> list[Source]:
    with _open(path) as sound:
        if sound.frames >= UNKNOWN_LENGTH:
            raise UnreadableError("it does not state its length, so it is unfinished or was written to a pipe", CONVERT)
        fields = cut_into_items(sound.frames, sound.channels, hints.settings)
        return [Sound(name=path, header=("",) * sound.channels, rate=float(sound.samplerate), **fields)]


def probe_wav(path: str, file: BinaryIO, format_name: str, hints: Hints) -> list[Source]:
    order = ">" if file.read(12).startswith(b"RIFX") else "<"
    plain = None
    rf64_length = None
    while len(header := file.read(8)) == 8:
        name, length = struct.unpack(f"{order}4sI", header)
        start = file.tell()
        if name == b"fmt ":
            plain = _plain_encoding(file.read(min(length, 28)), order)
            if plain is None:
                return probe(path, file, format_name, hints)
        elif name == b"ds64":  # the lengths of a file over 4 GB
            (rf64_length,) = struct.unpack("<8xQ", file.read(16))
        elif name == b"data" and plain is not None:
            encoding, frame_bytes = plain
            length, note = _true_length(file, start, length if rf64_length is None else rf64_length, order)
            source = PlainWav(
                name=path,
                header=("",) * encoding["channels"],
                rate=float(encoding["samplerate"]),
                notes=(f"{path} {note}",) if note else (),
                offset=start,
                frame_bytes=frame_bytes,
                encoding=encoding,
                **cut_into_items(length // frame_bytes, encoding["channels"], hints.settings),
            )
            return [source]
        file.seek(start + length + length % 2)
    raise UnreadableError(BAD_HEADER)


@contextmanager
def _open(path: str) -> Iterator[soundfile.SoundFile]:
    """Open a sound file by its descriptor, since libsndfile cannot open every name."""
    try:
        with open(path, "rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as sound:
            yield sound
    except soundfile.LibsndfileError as error:
        raise UnreadableError(f"its sound cannot be decoded ({error.error_string.rstrip('. ')})", CONVERT) from None


def _plain_encoding(chunk: bytes, order: str) -> tuple[dict[str, Any], int] | None:
    """From a format chunk, soundfile's arguments and the bytes in a frame. None if the samples are compressed."""
    if len(chunk) < 16:
        raise UnreadableError(BAD_HEADER)
    code, channels, rate, _, frame_bytes, bits = struct.unpack_from(f"{order}HHIIHH", chunk)
    if code == EXTENSIBLE and len(chunk) >= 28:
        (code,) = struct.unpack_from(f"{order}I", chunk, offset=24)
    if not (channels and rate):
        raise UnreadableError(BAD_HEADER)
    if code not in SUBTYPES:
        return None
    sample_bytes = (bits + 7) // 8
    # Such as 24 bits in 4 bytes: some programs use the low three, and some the high three.
    if sample_bytes not in SUBTYPES[code] or frame_bytes != channels * sample_bytes:
        raise UnreadableError(
            f"its header gives samples of {bits} bits, and {frame_bytes} bytes for {channels} of them",
            "Save it again from the program that made it, with 16 or 32 bits, or with 24 bits in 3 bytes.",
        )
    subtype = SUBTYPES[code][sample_bytes]
    endian = "BIG" if order == ">" else "LITTLE"
    return {"channels": channels, "samplerate": rate, "subtype": subtype, "endian": endian}, frame_bytes


def _true_length(file: BinaryIO, start: int, stated: int, order: str) -> tuple[int, str | None]:
    """How many bytes the samples take, and a note if the header says otherwise.

    The header is believed if the file ends where it says, or goes on with something other than samples.
    """
    size = os.fstat(file.fileno()).st_size
    if start + stated > size:
        return size - start, "is shorter than its header says, so it is unfinished or cut; what it holds was read"
    for end in {start + stated, start + stated + stated % 2}:  # not every program pads a chunk to an even length
        file.seek(end)
        following = file.read(8)
        if len(following) < 8 or TAG_AT_THE_END.match(following):
            return stated, None
        if CHUNK_NAME.match(following) and end + 8 + struct.unpack(f"{order}4xI", following)[0] <= size:
            return stated, None
        may_be_padded = stated > 0 and size - end <= MAX_PADDING_BYTES  # with zeros, to the end of a disk block
        if may_be_padded and not (following + file.read()).strip(b"\0"):
            return stated, None
    return size - start, "is longer than its header says, as when a recorder stops suddenly; all of it was read"
