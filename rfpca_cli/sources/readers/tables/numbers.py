"""From a table's rows to numbers. Tidy ones take a quick way, and the csv module takes the rest."""

import re
from collections.abc import Sequence

import numpy as np
from fastnumbers import try_array

from rfpca_cli.model.items import Floats
from rfpca_cli.sources.readers.tables.cells import GROUP_MARKS, is_missing, is_number
from rfpca_cli.sources.readers.tables.dialect import SPACES, Dialect

MARKS = {".": ",", ",": "."}  # each decimal mark, and the mark that may group digits beside it
SPELLINGS = {
    mark: re.compile(
        rf"[^\d.,]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}{GROUP_MARKS}]\d{{3}})+)(?:[{mark}]\d*)?(?:[a-zA-Z].*)?"
    )
    for mark, other in MARKS.items()
}
PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(other + GROUP_MARKS)}) for mark, other in MARKS.items()
}


class BadRowError(Exception):
    def __init__(self, row: int, cause: str, remedy: str) -> None:
        super().__init__(row, cause, remedy)
        self.row, self.cause, self.remedy = row, cause, remedy


def parse(rows: list[str], dialect: Dialect, columns: Sequence[int]) -> Floats:
    """(rows, columns), with NaN where a cell is empty."""
    try:
        return _tidy(rows, dialect, columns)
    except ValueError:
        return _untidy(rows, dialect, columns)


def _tidy(rows: list[str], dialect: Dialect, columns: Sequence[int]) -> Floats:
    """With no quotes, a separator always ends a cell. fastnumbers converts over twice as fast as numpy.loadtxt."""
    separator, stride = dialect.separator, len(dialect.names) + 1
    text = f"{separator}\n{separator}".join(rows)  # each line end is a cell, and shows whether a row has slipped
    if separator == SPACES or '"' in text:
        raise ValueError
    if separator == ";" and "," in text and "." not in text:
        text = text.replace(",", ".")
    cells = text.split(separator)
    if len(cells) != stride * len(rows) - 1 or cells[stride - 1 :: stride].count("\n") != len(rows) - 1:
        raise ValueError
    values = np.empty((len(columns), len(rows)))
    for at, column in zip(columns, values, strict=True):
        try_array(cells[at::stride], column)
    return values.T


def _untidy(rows: list[str], dialect: Dialect, columns: Sequence[int]) -> Floats:
    width, cells = len(dialect.names), []
    for row, found in enumerate(dialect.split(rows)):
        if len(found) < width or any(found[width:]):
            raise BadRowError(
                row,
                f"has {len(found)} cell{'s' * (len(found) != 1)} where {width} are expected",
                "Mend or remove that line. A missing value still needs its separator.",
            )
        cells += [found[at] for at in columns]
    try:
        if "_" not in "".join(cells):  # which Python would take for a grouping of digits
            return np.array([float(cell or "nan") for cell in cells]).reshape(-1, len(columns))
    except ValueError:
        pass
    cells = ["nan" if is_missing(cell) else cell for cell in cells]
    for at, cell in enumerate(cells):
        if not (cell == "nan" or is_number(cell)):
            name = dialect.names[columns[at % len(columns)]] or f"column {columns[at % len(columns)]}"
            cause = f'has "{cell[:40]}" for {name}, which is not a number'
            raise BadRowError(at // len(columns), cause, "Mend it, or leave the cell empty.")
    plain = PLAIN[_decimal_mark(cells, dialect.separator, len(columns))]
    return np.array([float(cell.translate(plain)) for cell in cells]).reshape(-1, len(columns))


def _decimal_mark(cells: list[str], separator: str, width: int) -> str:
    """The one under which every cell is a number. 1,234 is one under both."""
    marked = [(at, cell) for at, cell in enumerate(cells) if "," in cell or "." in cell]
    misfits = {mark: next((pair for pair in marked if not SPELLINGS[mark].fullmatch(pair[1])), None) for mark in MARKS}
    possible = [mark for mark, misfit in misfits.items() if misfit is None]
    commas = [pair for pair in marked if "," in pair[1]]
    if len(possible) == 1 or (possible and not commas):
        return possible[0]
    if possible and separator == ";" and len(commas) == len(marked):
        return ","
    at, cell = commas[0] if possible else max(misfit for misfit in misfits.values() if misfit)
    cause = (
        "whose comma may be a decimal mark or group thousands" if possible else "whose decimal mark is not the others'"
    )
    raise BadRowError(at // width, f'has "{cell}", {cause}', "Save every number with a decimal point and no grouping.")
