"""One long signal in an array file, for --window: a vector, a matrix of samples × sensors, or a vector for each."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import RecordingKind, shape_text
from rfpca_cli.readers.names import find_names, find_variables, labelled, listed, name_key, spellings
from rfpca_cli.readers.recording import MAX_COLUMNS, MAX_SENSORS, Recording, cut_into_items
from rfpca_cli.readers.source import Broken, Hints, Source

# A bare `rate` is left out: it is as often the speed of a shaft.
RATE_NAME = re.compile(r"(?:fs|sr|srate|sfreq|fsamp(?:le)?|sampl(?:e|ing)(?:rate|freq|frequency))(?:hz)?")
SPACING_NAME = re.compile(r"(?:wf)?increment|dt|deltat|sampl(?:e|ing)(?:interval|period)")  # in seconds

Shapes = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True, kw_only=True)
class Signal(Recording):
    kind: ClassVar[RecordingKind] = "array"

    # For each variable, its pieces end to end. Each is an array whose items are single rows of the signal.
    variables: tuple[tuple[Source, ...], ...] = field(repr=False)

    @property
    def portable(self) -> bool:
        return all(piece.portable for pieces in self.variables for piece in pieces)

    def stored(self, first: int, stop: int | None, columns: tuple[int, ...]) -> Numbers:
        found: dict[int, Numbers] = {}
        offset = 0
        for pieces in self.variables:
            own = range(offset, offset := offset + pieces[0].shape[1])
            if any(at in own for at in columns):
                found |= zip(own, _rows(pieces, first, stop or 0).T, strict=True)
        return np.stack([found[at] for at in columns]).T


def _rows(pieces: Sequence[Source], first: int, stop: int) -> Numbers:
    spans = ((piece, max(first - piece.first, 0), min(stop - piece.first, piece.count)) for piece in pieces)
    parts = [piece.read(low, high, piece.shape)[:, 0, :, 0] for piece, low, high in spans if low < high]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def holds_signal(shapes: Shapes, hints: Hints) -> bool:
    """Whether windows are to be cut from these arrays. A stack is taken as windows that have been cut already."""
    if hints.settings.window is None or hints.settings.shape is not None:
        return False
    named = [shape for name, shape in shapes.items() if _lies_in(name, hints.settings.dataset)]
    largest = max(named or shapes.values(), key=math.prod, default=())
    return len(largest) in (1, 2) and math.prod(largest) > 1


def states_rate(name: str) -> bool:
    return any(pattern.fullmatch(_last_key(name)) for pattern in (RATE_NAME, SPACING_NAME))


def rate_from(name: str, value: float) -> float:
    """In Hz, from a variable or an attribute that states it."""
    return float(f"{1 / value:.7g}") if value and SPACING_NAME.fullmatch(_last_key(name)) else value


def _last_key(name: str) -> str:
    return name_key(re.split(r"[/.]", name)[-1]).lstrip("x0123456789")


def look_for_signal(
    path: str,
    shapes: Shapes,
    pieces_of: Callable[[str, Hints], Sequence[Source]],
    rates_of: Callable[[list[str]], Iterable[float]],
    hints: Hints,
) -> list[Source]:
    """The signal among a file's arrays. `rates_of` gives the sampling rates that the file states for some of them."""
    chosen, left = _choose(shapes, hints)
    opened = [pieces_of(name, replace(hints, along_time=True)) for name in chosen]
    variables = tuple(tuple(piece for piece in pieces if not isinstance(piece, Broken)) for pieces in opened)
    header: list[str] = []
    for name, pieces in zip((each.lstrip("/") for each in chosen), variables, strict=True):
        width = pieces[0].shape[1]
        header += [name] if width == 1 else [""] * width if len(chosen) == 1 else labelled([""] * width, name)
    if len(header) > MAX_COLUMNS:
        raise UnreadableError(
            f"as a signal it has {len(header):,} sensors, over the limit of {MAX_SENSORS:,}",
            "Give a vector, or an array of samples × sensors.",
        )
    rates = {rate for rate in rates_of(chosen) if 0 < rate < math.inf}
    notes = [note for pieces in variables for note in pieces[0].notes]
    notes += [f"{path}: read {listed(chosen)}, and not {listed(left)}; --dataset chooses"] * bool(left)
    signal = Signal(
        name=path,
        header=tuple(header),
        variables=variables,
        rate=float(rates.pop()) if len(rates) == 1 else None,
        itemsize=max(pieces[0].itemsize for pieces in variables),
        notes=tuple(notes),
        stands_for=tuple(other for pieces in variables for other in pieces[0].stands_for),
        **cut_into_items(sum(piece.count for piece in variables[0]), len(header), hints.settings),
    )
    cut = [replace(piece, first=signal.count) for pieces in opened for piece in pieces if isinstance(piece, Broken)]
    return [signal, *cut]


def _choose(shapes: Shapes, hints: Hints) -> tuple[list[str], list[str]]:
    """Variables of one length, and the others that the user should be told of.

    The former are those that have the wanted sensors, or else the longest.
    """
    settings, groups = hints.settings, defaultdict(list)
    for name, shape in shapes.items():
        if len(shape) in (1, 2) and math.prod(shape) > 1:
            groups[max(shape)].append(name)
    if settings.dataset is not None:
        for length, group in groups.items():
            pairs = zip(group, spellings(group)[1], strict=True)
            groups[length] = [pair[0] for pair in pairs if any(_lies_in(each, settings.dataset) for each in pair)]
        if not any(groups.values()):
            held = listed([f"{name} ({shape_text(shape)})" for name, shape in shapes.items()])
            raise UnreadableError(f"it holds no signal named {settings.dataset}", f"It holds: {held}")
    wanted = settings.columns or (hints.sensors.names if hints.sensors else ())

    def merit(length: int) -> tuple[bool, int, int, int]:
        names = [name.lstrip("/") for name in groups[length]]
        found, as_spelt = (sum(map(bool, find(wanted, names))) for find in (find_variables, find_names))
        return bool(names), found, as_spelt, length

    best = max(groups, key=merit)
    # Beside the wanted sensors, only a second run of them matters.
    others = [each for each in groups if each >= (settings.window or 0) and (merit(each)[1] or not merit(best)[1])]
    return groups[best], [name for length in others if length != best for name in groups[length]]


def _lies_in(name: str, dataset: str | None) -> bool:
    """Whether it is that array, or is in that group or struct."""
    return (
        dataset is not None and re.match(rf"{re.escape(dataset.strip('/'))}(?:$|[/.{{])", name.lstrip("/")) is not None
    )
