"""FLAC, Ogg, MP3, AIFF and compressed WAV, through libsndfile."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO, ClassVar

import soundfile

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.settings import RecordingKind
from rfpca_cli.sources.readers.hints import Hints
from rfpca_cli.sources.recording import Recording, cut_into_items
from rfpca_cli.sources.source import Source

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


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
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
