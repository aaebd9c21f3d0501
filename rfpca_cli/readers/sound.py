"""Sound files. Plain WAV is read in place, and anything else is decoded whole first.

Decoders trust the length in a WAV header. A recorder that dies leaves that at 0, or at what it was a while before, and
the rest would be lost without a word. So a WAV file's samples are located here.
"""

import io
import os
import re
import shutil
import struct
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any, BinaryIO, ClassVar

import soundfile

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import RecordingKind
from rfpca_cli.readers.decoding import Blocks, Decoded, DecodedFiles, Decoder, by_ffmpeg, by_libsndfile, by_links
from rfpca_cli.readers.recording import Recording, cut_into_items
from rfpca_cli.readers.source import CUT_SHORT, Broken, Hints, Source, scratch_file, with_notes

BAD_HEADER = "its WAV header is cut or damaged"
LONGER = "is longer than its header says, as when a recorder stops suddenly"
DECODERS: dict[str, Decoder] = {
    "MP3": by_ffmpeg,
    "FLAC": partial(by_links, by_ffmpeg),
    "OGG": partial(by_links, by_libsndfile),
}
MP3_CODE = 0x55  # WAV's format code

# libsndfile's names for the plain encodings, by WAV's format code and the bytes in a sample.
SUBTYPES = {1: {1: "PCM_U8", 2: "PCM_16", 3: "PCM_24", 4: "PCM_32"}, 3: {4: "FLOAT", 8: "DOUBLE"}}
EXTENSIBLE = 0xFFFE  # the format code that says that the real one follows
MAX_PADDING_BYTES = 1 << 20
CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
TAG_AT_THE_END = re.compile(rb"ID3[\x02-\x04]\0|TAG")  # tagging programs append these, outside any chunk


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
    return _packed(path, DECODERS.get(format_name, _by_header), hints)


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
