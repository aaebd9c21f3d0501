"""Sound files. Plain WAV is read in place. Anything else is first decoded from start to end, with no seeking.

No stated length is trusted. A recorder that dies leaves the length in a WAV header at 0, or at what it was a while
before, and a decoder would lose the rest without a word. So a WAV file's samples are located here.

FFmpeg decodes MP3 and FLAC, since libsndfile stops at their stated or guessed length. libsndfile decodes the rest: it
keeps the rate of Opus, which FFmpeg does not.
"""

import io
import os
import re
import shutil
import struct
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any, BinaryIO, ClassVar

import numpy as np
import soundfile

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import RecordingKind
from rfpca_cli.readers.recording import Recording, cut_into_items
from rfpca_cli.readers.source import CUT_SHORT, Broken, Hints, Source, Unpacked, scratch_file, with_notes

CONVERT = "If it plays, convert it, as with: ffmpeg -i OLD -c:a pcm_f32le NEW.wav"
BLOCK_ROWS = 1 << 14
UNKNOWN_LENGTH = 1 << 62
MP3_PADDING_ROWS = 3 * 1152  # an MP3's stated length may count up to three frames that hold no sound
BEFORE_LINK = re.compile(rb"(?=OggS\0\x02\0{8}|fLaC[\0\x80]\0\0\x22)")

Blocks = Iterator[tuple[int, Numbers | None]]  # the rate and (rows, channels); None stands for a damaged stretch
Decoder = Callable[[IO[bytes]], Blocks]

BAD_HEADER = "its WAV header is cut or damaged"
LONGER = "is longer than its header says, as when a recorder stops suddenly"
MP3_CODE = 0x55  # WAV's format code

# libsndfile's names for the plain encodings, by WAV's format code and the bytes in a sample.
SUBTYPES = {1: {1: "PCM_U8", 2: "PCM_16", 3: "PCM_24", 4: "PCM_32"}, 3: {4: "FLOAT", 8: "DOUBLE"}}
EXTENSIBLE = 0xFFFE  # the format code that says that the real one follows
MAX_PADDING_BYTES = 1 << 20
CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
TAG_AT_THE_END = re.compile(rb"ID3[\x02-\x04]\0|TAG")  # tagging programs append these, outside any chunk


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
                    if block is None:
                        self.damaged = True
                        continue
                    if self.rows and (rate, block.shape[1]) != (self.rate, self.channels):
                        cause = f"its rate or its channels change after {self.rows:,} samples"
                        raise UnreadableError(cause, "Split it there.")
                    self.rate, self.channels = rate, block.shape[1]
                    self.rows += len(block)
                    self._samples.write(block.tobytes())
        except UnreadableError as error:
            self.problem = UnreadableError(*error.args)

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


@dataclass(frozen=True, kw_only=True)
class Sound(Recording):
    kind: ClassVar[RecordingKind] = "sound"

    def stored(self, first: int, stop: int | None, columns: tuple[int, ...]) -> Numbers:
        assert stop is not None
        values = self._decode(first, stop)
        if len(values) < stop - first:
            raise UnreadableError(CUT_SHORT)
        return values[:, columns]

    def _decode(self, first: int, stop: int) -> Numbers:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class PackedSound(Sound):
    """FLAC, Ogg, MP3, AIFF, compressed WAV and their like."""

    read_in_order: ClassVar[bool] = True

    decoder: Decoder
    decoded: DecodedFiles = field(repr=False, compare=False)

    def _decode(self, first: int, stop: int) -> Numbers:
        cache = self.decoded.cache_of(self.path)
        with cache.lock:
            return cache.get(self.path, "", partial(Decoded, self.path, self.decoder)).read(first, stop)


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
    decoders: dict[str, Decoder] = {
        "MP3": by_ffmpeg,
        "FLAC": partial(by_links, by_ffmpeg),
        "OGG": partial(by_links, by_libsndfile),
    }
    return _packed(path, decoders.get(format_name, _by_header), hints)


def probe_wav(path: str, file: BinaryIO, format_name: str, hints: Hints) -> list[Source]:
    order = ">" if file.read(12).startswith(b"RIFX") else "<"
    form = b""
    rf64_length = None
    while len(header := file.read(8)) == 8:
        name, length = struct.unpack(f"{order}4sI", header)
        start = file.tell()
        if name == b"fmt ":
            form = file.read(min(length, 28))
        elif name == b"ds64":  # the lengths of a file over 4 GB
            (rf64_length,) = struct.unpack("<8xQ", file.read(16))
        elif name == b"data":
            length, note = _true_length(file, start, length if rf64_length is None else rf64_length, order)
            notes = (f"{path} {note}",) if note else ()
            if (plain := _plain_encoding(form, order)) is None:
                decoder: Decoder = by_ffmpeg if form.startswith(struct.pack(f"{order}H", MP3_CODE)) else by_libsndfile
                if note:
                    decoder = partial(_with_length, decoder, start, struct.pack(f"{order}I", length))
                return with_notes(_packed(path, decoder, hints), notes)
            encoding, frame_bytes = plain
            source = PlainWav(
                name=path,
                header=("",) * encoding["channels"],
                rate=float(encoding["samplerate"]),
                notes=notes,
                offset=start,
                frame_bytes=frame_bytes,
                encoding=encoding,
                **cut_into_items(length // frame_bytes, encoding["channels"], hints.settings),
            )
            return [source]
        file.seek(start + length + length % 2)
    raise UnreadableError(BAD_HEADER)


def _packed(path: str, decoder: Decoder, hints: Hints) -> list[Source]:
    """Decode a file to count its samples. If its end is lost, its windows are followed by one unreadable item."""
    decoded = hints.shared.setdefault("sound", DecodedFiles())
    full_path = os.path.join(os.getcwd(), path)
    found = decoded.cache_of(full_path).get(full_path, "", partial(Decoded, full_path, decoder))
    window = hints.settings.window
    if found.problem and (window is None or found.rows < window):
        raise UnreadableError(*found.problem.args)
    source = PackedSound(
        name=path,
        header=("",) * found.channels,
        rate=float(found.rate),
        notes=(f"{path} is damaged, and the sound that cannot be decoded was left out",) if found.damaged else (),
        decoder=decoder,
        decoded=decoded,
        **cut_into_items(found.rows, found.channels, hints.settings),
    )
    return [source, Broken.of(path, found.problem, first=source.count)] if found.problem else [source]


def _with_length(decoder: Decoder, start: int, length: bytes, file: IO[bytes]) -> Blocks:
    """Decode a copy of a WAV file, whose header has the true length of the samples that begin at `start`."""
    with scratch_file() as copy:
        shutil.copyfileobj(file, copy)
        copy.seek(start - len(length))
        copy.write(length)
        yield from decoder(copy)


def _by_header(file: IO[bytes]) -> Blocks:
    """Decode what the header of AIFF, AU or CAF counts, and check that no sound follows."""
    yield from by_libsndfile(file)
    if _true_length(file, start=0, stated=file.tell(), order=">")[1]:
        raise UnreadableError(f"it {LONGER}", "Convert it with: sox --ignore-length OLD NEW.wav")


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


def _true_length(file: IO[bytes], start: int, stated: int, order: str) -> tuple[int, str | None]:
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
    return size - start, f"{LONGER}; all of it was read"
