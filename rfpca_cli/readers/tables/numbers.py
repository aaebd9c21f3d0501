"""From a table's records to numbers. Plain ones are converted together, and any others cell by cell.

Each of the three parsers earns its place. A table of 7,000 plain numbers takes 0.5 ms as JSON. Beside dates or gaps it
takes 0.9 ms by fastnumbers, where Python's own `float` takes 2.2.
"""

import struct
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import orjson
from fastnumbers import try_array

from rfpca_cli.arrays import Floats
from rfpca_cli.readers.tables.cells import (
    GROUP_MARKS,
    OTHER_MARK,
    Numeral,
    decimal_marks,
    is_missing,
    reading_in,
)
from rfpca_cli.readers.tables.dialect import Dialect
from rfpca_cli.readers.tables.records import SPACES, split

PLAIN = {mark: str.maketrans({mark: ".", **dict.fromkeys(other + GROUP_MARKS)}) for mark, other in OTHER_MARK.items()}
PREFIXES = {
    "": 1,
    "n": 1e-9,
    "u": 1e-6,
    "µ": 1e-6,
    "μ": 1e-6,
    "m": 1e-3,
    "c": 1e-2,
    "h": 1e2,
    "k": 1e3,
    "M": 1e6,
    "G": 1e9,
}
ROW_END = -7e77  # a number that no table holds. It follows each row, and shows whether one has slipped.
AS_DECIMAL_POINT = "Save every number with a decimal point and no grouping."


class BadRowError(Exception):
    def __init__(self, row: int, cause: str, remedy: str) -> None:
        super().__init__(row, cause, remedy)
        self.row, self.cause, self.remedy = row, cause, remedy


class Converted(NamedTuple):
    """One column. The dictionaries are by row."""

    values: Floats  # NaN where a cell is empty or at fault
    units: dict[int, str]  # empty if no cell has one
    words: dict[int, str]  # cells that are no numbers
    unclear: dict[int, str]  # why a number's decimal mark is in doubt


def parse(
    records: list[str], dialect: Dialect, columns: Sequence[int], units: Sequence[str], missing: Collection[str]
) -> Floats:
    """(rows, columns), with NaN where a cell is empty. `units` are those that the columns are converted to, if any."""
    if (table := _only_numbers(records, dialect)) is not None:
        return table.T.take(columns, axis=0).T
    cells, stride = _tidy_cells(records, dialect) or _any_cells(records, dialect)
    values, wanted = np.empty((len(columns), len(records))), list[str]()
    for at in columns:
        wanted += cells[at::stride] if at < stride - 1 else [""] * len(records)
    if not any(dialect.decimals[at] == "," for at in columns) and _is_ascii(wanted):
        with suppress(ValueError):
            try_array(wanted, values.reshape(-1))
            return values.T
    faults = []
    for number, at in enumerate(columns):
        own = wanted[number * len(records) : (number + 1) * len(records)]
        try:
            name, unit = dialect.names[at] or f"column {at}", units[number] if units else ""
            values[number] = _checked(convert(own, dialect.decimals[at], missing), own, name[:100], unit)
        except BadRowError as fault:
            faults.append(fault)
    if faults:
        raise min(faults, key=lambda fault: fault.row)
    return values.T


def _is_ascii(cells: list[str]) -> bool:
    """fastnumbers takes any lone sign that has a numeric value for a number, such as a circled digit."""
    return "".join(cells).isascii()


def _only_numbers(records: list[str], dialect: Dialect) -> Floats | None:
    """All the columns, if every cell is a number as JSON writes it. JSON's parser needs no string for each cell."""
    separator, width = dialect.separator, len(dialect.names)
    text = f"{separator}{ROW_END}{separator}".join(records)
    # "u" and "l" rule out true and false, which JSON would pass as 1 and 0 even among other numbers.
    if "," in dialect.decimals or (separator != "," and "," in text) or "u" in text or "l" in text:
        return None
    try:
        cells = orjson.loads(f"[{text.replace(separator, ',')},{ROW_END}]")
        table = np.frombuffer(struct.pack(f"{len(records) * (width + 1)}d", *cells)).reshape(len(records), -1)
    except (ValueError, struct.error):
        return None
    return table[:, :-1] if (table[:, -1] == ROW_END).all() else None


def _tidy_cells(records: list[str], dialect: Dialect) -> tuple[list[str], int] | None:
    """All the cells in one list, and the distance from row to row; if there are no quotes and no uneven rows."""
    separator, width = dialect.separator, len(dialect.names)
    text = f"{separator}\n{separator}".join(records)  # each line end is a cell, and shows whether a row has slipped
    if separator == SPACES or '"' in text:
        return None
    cells, stride = text.split(separator), records[0].count(separator) + 2
    even = len(cells) == stride * len(records) - 1 and cells[stride - 1 :: stride].count("\n") == len(records) - 1
    return (
        (cells, stride)
        if even and dialect.block.least < stride and not (width < stride - 1 and any(cells[width::stride]))
        else None
    )


def _any_cells(records: list[str], dialect: Dialect) -> tuple[list[str], int]:
    """A row may go on after an empty cell: that is text beside the table."""
    width, cells = len(dialect.names), []
    for row, found in enumerate(split(records, dialect.separator)):
        if len(found) < dialect.block.least or (len(found) > width and found[width].strip()):
            raise BadRowError(
                row,
                f"has {len(found)} cell{'s' * (len(found) != 1)} where {width} are expected",
                "Mend or remove that line. A missing value still needs its separator.",
            )
        cells += found[:width] + [""] * (width + 1 - min(len(found), width))
    return cells, width + 1


def convert(cells: list[str], decimal: str | None, missing: Collection[str]) -> Converted:
    """`decimal` is the mark to assume if the cells leave it open. `missing` has further texts for an empty cell."""
    values = np.full(len(cells), np.nan)

    def gap(cell: str) -> float:
        if not (is_missing(cell := cell.strip()) or cell in missing):
            raise ValueError
        return np.nan

    with suppress(ValueError):
        if not _is_ascii(cells):
            raise ValueError
        if decimal != ",":
            try_array(cells, values, on_fail=gap)
        else:  # a point may group digits, so it must not pass as plain
            try_array("\n".join(cells).replace(".", "..").replace(",", ".").split("\n"), values, on_fail=gap)
        return Converted(values, {}, {}, {})

    texts = {row: text for row, cell in enumerate(cells) if not (is_missing(text := cell.strip()) or text in missing)}
    readings = {row: reading for row, text in texts.items() if (reading := reading_in(text))}
    mark, unclear = _decimal_mark(readings, decimal)
    values[:] = np.nan
    for row, reading in readings.items():
        if row not in unclear:
            values[row] = float("-" * reading.negative + reading.digits.translate(PLAIN[mark]) + reading.exponent)
    units = {row: reading.unit for row, reading in readings.items()}
    words = {row: text for row, text in texts.items() if row not in readings}
    return Converted(values, units if any(units.values()) else {}, words, unclear)


def _decimal_mark(readings: dict[int, Numeral], assumed: str | None) -> tuple[str, dict[int, str]]:
    possible = {row: decimal_marks(reading.digits) for row, reading in readings.items()}
    shown = [marks for marks in possible.values() if len(marks) == 1]
    mark = assumed if assumed in shown or not shown else shown[0]
    if mark is None:
        commas = (row for row, reading in readings.items() if "," in reading.digits or not possible[row])
        return ".", dict.fromkeys(commas, "whose comma may be a decimal mark or group thousands")
    misfits = (row for row, marks in possible.items() if mark not in marks)
    return mark, dict.fromkeys(misfits, "whose decimal mark is not the others'")


def _checked(column: Converted, cells: list[str], name: str, unit: str) -> Floats:
    """The values in the sensor's unit, or if it has none, in the one that the cells share."""
    if column.words:
        row, word = next(iter(column.words.items()))
        remedy = "Mend it, or if it means that there was no reading, give it as --missing."
        raise BadRowError(row, f'has "{word[:40]}" for {name}, which is not a number', remedy)
    if column.unclear:
        row, why = next(iter(column.unclear.items()))
        raise BadRowError(row, f'has "{cells[row].strip()}", {why}', AS_DECIMAL_POINT)
    unit = unit or next((usual for usual, _ in Counter(column.units.values()).most_common(1)), "")
    for row, own in column.units.items():
        if own != unit and (own or column.values[row]):  # 0 needs no unit
            if (factor := _factor(own, unit)) is None:
                usual = f"are in {unit}" if unit else "are plain numbers"
                cause = f'has "{cells[row].strip()}" for {name}, whose other cells {usual}'
                raise BadRowError(row, cause, "Use one unit, or if it means that there was no reading, give --missing.")
            column.values[row] *= factor
    return column.values


def _factor(unit: str, wanted: str) -> float | None:
    """Between units that differ in their prefix, as mV and V do."""
    for prefix, size in PREFIXES.items():
        base = unit.removeprefix(prefix)
        if base and unit.startswith(prefix) and wanted.endswith(base) and wanted.removesuffix(base) in PREFIXES:
            return size / PREFIXES[wanted.removesuffix(base)]
    return None
