"""Preparing recordings with named sensors: tables, sound, and the windows of long signals."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.inputs.catalog import Catalog, stands_in_for
from rfpca_cli.inputs.sensors import WIDE, may_have_item_per_row
from rfpca_cli.options import MIN_ITEMS, PrepareSettings, Sensors, Shape, shape_text
from rfpca_cli.prepare.masks import chosen_mask
from rfpca_cli.prepare.preparation import MAX_SIDE, SIZE_CAP, Preparation, Prepared, working_size
from rfpca_cli.prepare.timeline import Timeline, choose_timeline, long_on_timeline, means_on_timeline, on_timeline
from rfpca_cli.readers.names import TIME, means
from rfpca_cli.readers.recording import IN_COLUMNS, LONG_CELLS, Recording, Samples, samples_of
from rfpca_cli.readers.source import Source
from rfpca_cli.wording import counted

EXAMPLE_FILES, EXAMPLE_CELLS = 256, 2_000_000  # the most that are read to choose the timeline

# Codes: numbers that loggers write where they have no reading. They are named, and --missing then takes them out.
NINES = {sign * (10**digits - end) for sign in (1, -1) for digits in range(2, 9) for end in (1, 0.1, 0.01, 0.001)}
LIMITS = {-(2**15), 2**15 - 1, 2**16 - 1, -(2**31), 2**31 - 1, 2**32 - 1, -999.25}
WELL_KNOWN = frozenset(round(code, 3) for code in NINES | LIMITS)
OVERFLOW = 1e30  # instruments write 9.9e37, or the largest float, for a reading beyond their range
SMALLEST = 99  # in magnitude: a smaller number that stands apart, such as 0, is more often a machine at rest
APART = 3  # a code lies this many times further from the sensor's other readings than those spread
PROBED = 64  # readings of each sensor that are looked at first
REPEATS = 3  # a number that is not well known must come this often, which a measured outlier does not


@dataclass(frozen=True, kw_only=True)
class RecordingPreparation(Preparation):
    """Its `input_shape` is the length of the timeline, by the number of sensors."""

    sensors: Sensors

    @classmethod
    def choose(cls, catalog: Catalog, sensors: Sensors, settings: PrepareSettings) -> Self:
        count = len(sensors.names)
        length = sensors.window or len(sensors.points or ())
        stretched = False
        if not length:
            length, _, stretched = _timeline_of(catalog, sensors)
        size = working_size((length, count), settings.size) if settings.size else (min(length, SIZE_CAP), count)
        most_rows = min(length, MAX_SIDE)
        if size[1] != count or size[0] > most_rows:
            raise RfpcaError(
                f"{catalog.label}: a working size of {shape_text(size)} does not suit recordings of {length}x{count}",
                f"Sensors are never averaged together. Give --size ROWSx{count}, with up to {most_rows} rows.",
            )
        return cls(
            input_shape=(length, count),
            size=size,
            gray=settings.gray,
            mask=chosen_mask(settings, (length, count), size, any_length=True),
            unobserved=np.zeros(size, bool),
            sensors=sensors,
            stretched=stretched,
        )

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.input_shape[0], self.size[0], self.stretched)

    def prepare(self, stored: Numbers, source: Source) -> Prepared:
        samples = stored[..., 0]
        curves, extras = on_timeline(samples, self.timeline)
        if self.copy is None:
            return Prepared(curves[:, None], None, extras)
        if self.copy.spectral:
            copies = self.copy.with_spectra(curves, [samples])
        else:
            copies = means_on_timeline(samples, self.timeline._replace(rows=self.copy.size[0]))
        return Prepared(curves[:, None], copies[:, None], extras)

    def prepare_long(self, item: Samples) -> Prepared:
        """Prepare one item that is too long to hold, and is read a piece at a time."""
        curves, extras = long_on_timeline(item, self.timeline)
        if self.copy is None:
            return Prepared(curves[:, None], None, extras)
        if self.copy.spectral:
            segment = self.copy.segment
            step = max(LONG_CELLS // curves.shape[2] // segment, 1) * segment
            starts = range(0, max(len(item) - segment + 1, 1), step)
            copies = self.copy.with_spectra(curves, (item[at : at + step + segment // 2][None] for at in starts))
        else:
            copies, _ = long_on_timeline(item, self.timeline._replace(rows=self.copy.size[0]))
        return Prepared(curves[:, None], copies[:, None], extras)

    def check_takes(self, catalog: Catalog, shapes: Sequence[Shape], model_name: str) -> None:
        source = catalog.readable[0]
        if catalog.sensors is None and not stands_in_for(source, self.sensors):
            raise UnreadableError(
                f"{source.name} holds items of {shape_text(source.shape)}, "
                f"but {model_name} takes {len(self.sensors.names)} sensors",
                "Give recordings, or arrays of items × rows × sensors.",
            )


def _timeline_of(catalog: Catalog, sensors: Sensors) -> Timeline:
    """For files that are one item each, from examples that are spread over the inputs."""
    sources = catalog.readable
    if len(sources) < MIN_ITEMS:
        found = counted(len(sources), "recording")
        raise RfpcaError(f"{catalog.label} has only {found}, and a fit needs many", _how_to_get_items(sensors))
    wanted = min(EXAMPLE_FILES, max(EXAMPLE_CELLS // math.prod(sources[0].shape), MIN_ITEMS))
    examples = []
    for source in sources[:: math.ceil(len(sources) / wanted)]:
        with suppress(UnreadableError, OSError):  # it gets its row later
            examples.append(samples_of(source, 0))
    return choose_timeline(examples or [np.zeros((1, len(sensors.names)))], SIZE_CAP)


def _how_to_get_items(sensors: Sensors) -> str:
    """The way out for a user who gave too few recordings."""
    if may_have_item_per_row(sensors):
        return "If each row is one item, such as a spectrum, give --item-per-row. If it is a log, give --window N."
    window = round(sensors.rate / 2) if sensors.kind == "sound" and sensors.rate else 100
    remedy = f"To cut a long log into items, give their number of rows, such as: --window {window}"
    count = len(sensors.names)
    unlike_a_log = count >= WIDE or not means(TIME, sensors.time or "")
    if sensors.kind == "table" and count >= MIN_ITEMS and unlike_a_log:
        remedy += f". {IN_COLUMNS}"
    return remedy


class CodeFinder:
    """Looks through one part's recordings as they are read."""

    def __init__(self) -> None:
        self.warnings: dict[str, str] = {}  # by the code
        self._counts: dict[float, float] = defaultdict(float)

    def search(self, items: Numbers, source: Source) -> None:
        """Search (n, rows, sensors) for codes."""
        if not isinstance(source, Recording) or source.sensors is None or source.kind == "sound":
            return
        overlap = max((source.window or 0) / source.step, 1)  # the windows that one cell is in
        for value, sensor, others_vary in _extremes_apart(items):
            if others_vary:
                self._counts[value] += np.count_nonzero(items[..., sensor] == value) / overlap
            if round(value, 3) in WELL_KNOWN or abs(value) > OVERFLOW or self._counts[value] >= REPEATS:
                code = str(items.dtype.type(value)).removesuffix(".0")
                self.warnings.setdefault(
                    code,
                    f"{source.name} has {code} for {source.sensors.names[sensor]}, far from its other readings. "
                    f"If that means no reading, give: --missing {code}",
                )


def _extremes_apart(items: Numbers) -> Iterator[tuple[float, int, bool]]:
    """Each lowest or highest value that is far from its sensor's others; that sensor; and whether the others vary."""
    ends = np.array([np.fmin.reduce(items, axis=(0, 1)), np.fmax.reduce(items, axis=(0, 1))], np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        # Most sensors have a reading well inside their range, and then neither end lies apart.
        margin = (ends[1] - ends[0]) / (APART + 1)
        some = items[0, :: items.shape[1] // PROBED + 1]
        spanned = ((some > ends[0] + margin) & (some < ends[1] - margin)).any(axis=0)
        large = np.flatnonzero((np.abs(ends) >= SMALLEST).any(axis=0) & ~spanned)
        if not len(large):
            return
        lines = items.reshape(-1, items.shape[2]).T[large].astype(np.float64)
        ends = ends[:, large]
        for extreme, opposite, nearer in zip(ends, ends[::-1], (np.fmin, np.fmax), strict=True):
            nearest = nearer.reduce(np.where(lines == extreme[:, None], np.nan, lines), axis=1)
            spread = np.abs(opposite - nearest)  # NaN if there are no others
            apart = ~(np.abs(nearest - extreme) <= APART * spread) & (np.abs(extreme) >= SMALLEST)
            for at in np.flatnonzero(apart & np.isfinite(extreme)):
                yield float(extreme[at]), int(large[at]), bool(spread[at] > 0)
