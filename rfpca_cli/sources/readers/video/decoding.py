"""Opening a video, and getting at its frames."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import av
from av.container import InputContainer
from av.stream import Disposition

from rfpca_cli.errors import UnreadableError
from rfpca_cli.sources.source import NotItemsError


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
