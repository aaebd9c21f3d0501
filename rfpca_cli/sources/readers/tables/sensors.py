"""Which columns of a run's tables are the sensors and the time, and where each file has them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.settings import ReadSettings, Sensors
from rfpca_cli.sources.readers.tables.cells import is_date, is_missing, is_number, name_key
from rfpca_cli.sources.readers.tables.dialect import Dialect
from rfpca_cli.sources.readers.tables.reader import Table

EXAMPLE_FILES, EXAMPLE_ROWS = 9, 300
TIME = re.compile(
    r"(?:date)?(?:time|timestamp|zeit|zeitstempel|temps|tiempo|tempo|date|datum)(?:[mun]?s|sec|min|h|utc)?"
)
# These may also be sensors, such as a temperature, so they count only if their values rise.
MAYBE_TIME = re.compile(r"t(?:[mun]?s)?|[mu]?s|sec(?:ond)?s?|millis.*|elapsed.*|epoch|.*(?:time|zeit).*")
INDEX = re.compile(r"|unnamed:\d+|index|idx|n|no\.?|nr\.?|#|row|sample|scan|record")


def choose_sensors(tables: Sequence[Table], settings: ReadSettings) -> Sensors:
    """From the files with the commonest header. A sensor must be in at least half of the files that have a header."""
    named = [table for table in tables if table.dialect.has_header] or tables
    usual = Counter(table.dialect.names for table in named).most_common(1)[0][0]
    alike = [table for table in named if table.dialect.names == usual]
    header = tuple(name or f"column {at}" for at, name in enumerate(usual))
    examples = _examples(alike)
    columns = [_Column(name, [[row[at] for row in rows] for rows in examples]) for at, name in enumerate(usual)]

    def position(name: str, option: str) -> int:
        if name_key(name) not in (keys := list(map(name_key, header))):
            raise RfpcaError(f"{option}: {alike[0].name} has no column {name}", f"It has: {', '.join(header[:40])}.")
        return keys.index(name_key(name))

    times = [at for at, column in enumerate(columns) if column.is_time(first=at == 0, headed=any(usual))]
    chosen = [position(name, "--columns") for name in settings.columns or ()]
    if settings.time is not None:
        time: int | None = position(settings.time, "--time")
    else:  # of a date and a time of day, the one that changes
        time = max((at for at in times if at not in chosen), key=lambda at: columns[at].distinct, default=None)
    if not chosen:
        files = Counter(key for table in named for key in _keys(table.dialect.names))
        chosen = [
            at
            for at, column in enumerate(columns)
            if column.is_numeric
            and not column.is_index
            and at not in (*times, time)
            and 2 * files[column.key] >= len(named)
        ]
    if not chosen:
        raise RfpcaError(
            f"{alike[0].name} has no column of numbers but the time and an index", "Name the sensors with --columns."
        )
    names, step = tuple(header[at] for at in chosen), settings.step or settings.window
    return Sensors(names, None if time is None else header[time], header, any(usual), settings.window, step)


def with_columns(table: Table, sensors: Sensors) -> Table:
    """Raises UnreadableError if the file lacks a sensor."""
    columns, time = _positions(table.dialect, sensors)
    return replace(table, columns=columns, time=time)


def further_columns(tables: Sequence[Table], sensors: Sensors) -> list[str]:
    """Columns of numbers that the fitted files did not have."""
    known = _keys(sensors.header) if sensors.named else None
    found = {dialect.names[at] for dialect in {table.dialect for table in tables} for at in dialect.numeric}
    keys = {name: name_key(name) for name in found}
    return sorted(name for name, key in keys.items() if known and key not in known and not INDEX.fullmatch(key))


@lru_cache(maxsize=64)
def _keys(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset(map(name_key, names))


@lru_cache(maxsize=64)
def _positions(dialect: Dialect, sensors: Sensors) -> tuple[tuple[int, ...], int | None]:
    names = dialect.names
    if not (dialect.has_header and sensors.named):
        layouts = {len(sensors.names): sensors.names, len(sensors.header): sensors.header}
        if len(names) not in layouts:
            raise UnreadableError(
                f"line {dialect.first_line} has {len(names)} columns where the other files have {len(sensors.header)}, "
                "and without names they cannot be matched",
                "Give every file a header, or the same columns in the same order.",
            )
        names = layouts[len(names)]
    keys = [name_key(name or f"column {at}") for at, name in enumerate(names)]
    lacking = [name for name in sensors.names if name_key(name) not in keys]
    if lacking:
        raise UnreadableError(
            f"it lacks the sensor{'s' * (len(lacking) > 1)} {', '.join(lacking[:8])}{', ...' * (len(lacking) > 8)}",
            "Add the column, even if empty, or fit a model without it by --columns.",
        )
    for name in sensors.names:
        if keys.count(name_key(name)) > 1:
            cause = f"the header above line {dialect.first_line} names two columns {name}"
            raise UnreadableError(cause, "Rename one of them.")
    columns = tuple(keys.index(name_key(name)) for name in sensors.names)
    by_name = [at for at, key in enumerate(keys) if sensors.time is not None and key == name_key(sensors.time)]
    others = [at for at, name in enumerate(names) if TIME.fullmatch(_bare(name)) and at not in columns]
    return columns, next(iter([*by_name, *others, *dialect.dates[::-1]]), None)


def _bare(name: str) -> str:
    """Its key, without a unit."""
    return name_key(re.sub(r"\s*(?:[\[(].*[\])]|/.*| in \w+)$", "", name))


def _examples(tables: Sequence[Table]) -> list[list[list[str]]]:
    found = []
    for table in tables[:: -(-len(tables) // EXAMPLE_FILES)]:
        try:
            found.append(table.cells(0, EXAMPLE_ROWS))
        except (UnreadableError, OSError):  # it gets its row when it is read
            continue
    return found


class _Column:
    """One column's cells in each of a few files."""

    def __init__(self, name: str, files: list[list[str]]) -> None:
        self._name, self.key = name, name_key(name)
        self._files = [[cell for cell in cells if not is_missing(cell)] for cells in files]
        cells = [cell for cells in self._files for cell in cells]
        self.is_numeric, self._has_dates = (2 * sum(map(test, cells)) > len(cells) for test in (is_number, is_date))
        self.distinct = sum(len(set(cells)) for cells in self._files)

    @property
    def _steps(self) -> list[float]:
        """From each number to the next, within each file."""
        try:
            files = [[float(cell.replace(",", ".")) for cell in cells] for cells in self._files]
        except ValueError:
            return []
        return [after - before for values in files for before, after in pairwise(values)]

    @property
    def is_index(self) -> bool:
        steps = self._steps
        return bool(steps) and (
            set(steps) == {1} or (INDEX.fullmatch(self.key) is not None and min(steps) > 0 and bool(self._name))
        )

    def is_time(self, *, first: bool, headed: bool) -> bool:
        if self._has_dates or TIME.fullmatch(_bare(self._name)):
            return True
        steps = self._steps if MAYBE_TIME.fullmatch(_bare(self._name)) or (first and not self._name) else []
        # An unnamed first column that rises is pandas' index or the time. Either way it is no sensor.
        return (
            bool(steps)
            and min(steps) >= 0
            and 2 * sum(step > 0 for step in steps) > len(steps)
            and not (headed and not self._name and set(steps) == {1})
        )
