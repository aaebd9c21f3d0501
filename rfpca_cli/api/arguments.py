"""From Python's arguments to the settings that the jobs take, and from the jobs' warnings to Python's."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rfpca_cli.errors import RfpcaWarning
from rfpca_cli.jobs.listener import Listener
from rfpca_cli.settings import PrepareSettings, Resources, Shape, parse_memory, parse_shape, parse_size

Path = str | os.PathLike[str]
ShapeLike = Sequence[int] | str


def shape_of(value: ShapeLike | None, name: str) -> Shape | None:
    return None if value is None else parse_shape(_text(value), name, "a pair of numbers above 0, such as (64, 48)")


def preparing_of(size: ShapeLike | None, gray: bool, mask: Path | None) -> PrepareSettings:
    return PrepareSettings(
        None if size is None else parse_size(_text(size)), gray, None if mask is None else os.fspath(mask)
    )


def resources_of(jobs: int | None, memory: int | str, network: Path | None, scheduler: str | None = None) -> Resources:
    weights = None if network is None else os.fspath(network)
    return Resources(None if jobs == -1 else jobs, parse_memory(str(memory)), scheduler, weights)


def _text(value: ShapeLike) -> str:
    return str(value) if isinstance(value, str | int | float) else "x".join(map(str, value))


@contextmanager
def warnings_raised() -> Iterator[Listener]:
    listener = Listener()
    yield listener
    for message in listener.warnings:
        warnings.warn(message, RfpcaWarning, stacklevel=4)
