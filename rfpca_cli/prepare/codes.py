"""Numbers that loggers write where they have no reading. They are named, and --missing then takes them out."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.readers.recording import Recording, Samples
from rfpca_cli.readers.source import Source

NINES = {sign * (10**digits - end) for sign in (1, -1) for digits in range(2, 9) for end in (1, 0.1, 0.01, 0.001)}
LIMITS = {-(2**15), 2**15 - 1, 2**16 - 1, -(2**31), 2**31 - 1, 2**32 - 1, -999.25}
WELL_KNOWN = frozenset(round(code, 3) for code in NINES | LIMITS)
OVERFLOW = 1e30  # instruments write 9.9e37, or the largest float, for a reading beyond their range
SMALLEST = 99  # in magnitude: a smaller number that stands apart, such as 0, is more often a machine at rest
APART = 3  # a code lies this many times further from the sensor's other readings than those spread
PROBED = 64  # readings of each sensor that are looked at first
REPEATS = 3  # a number that is not well known must come this often, which a measured outlier does not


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


@dataclass(frozen=True)
class Watched:
    """A long item, whose pieces are looked through as they are read."""

    samples: Samples
    source: Source
    finder: CodeFinder

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, rows: slice) -> Numbers:
        piece = self.samples[rows]
        if len(piece) > 1:
            self.finder.search(piece[None], self.source)
        return piece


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
