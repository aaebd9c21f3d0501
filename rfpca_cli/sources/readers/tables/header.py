"""Which row has the names, and where the readings start. Titles lie above that row, and units below it."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.sources.names import LONGEST_NAME, TIME, means, name_key
from rfpca_cli.sources.readers.tables.block import ReadingsBlock
from rfpca_cli.sources.readers.tables.cells import Kind, kind_of, order_key

SUSTAINED = 3  # this many sound rows in a row are readings, and not settings
FAR = 10  # a row of wavelengths lies this many times further from the next row than that does from its own next
UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/²³µμΩ].*|-+|(?:deg|rad|rpm|rev|bar|psi|ppm|min|sec|ms|us|lb|counts?|a\.?u\.?)\w{0,4}"
    r"|[mkMchG]?(?:[smgNVAWJKCFlLh]|Nm|N.m|Pa|Hz|bar|Ohm|dB)|(?i:volt|amp|ampere|watt)s?"
)

Rows = Sequence[list[str]]


def first_sustained(rows: Rows, block: ReadingsBlock) -> int:
    first, run = None, 0
    for at, cells in enumerate(rows):
        run = run + 1 if block.is_sound(cells) and not block.is_setting(cells) else 0
        first = at if first is None and run else first
        if run == SUSTAINED:
            return at + 1 - run
    return len(rows) - run if run else first or 0


def find_header(rows: Rows, start: int, block: ReadingsBlock, known: Collection[str], per_row: bool) -> int | None:
    """`start` is the first of the sustained rows. `known` has the keys of the names that are looked for, if any are."""
    matches = {at: sum(name_key(cell) in known for cell in rows[at]) for at in range(start + 1)} if known else {}
    if _counts_from_0(rows[start]) or (
        2 * matches.get(start, 0) > len(known) and matches[start] > matches.get(start - 1, 0)
    ):
        return start
    for at in range(max(start - 1, 0), start + 1) if per_row else ():
        if _is_axis(rows, at, block):
            return at
    others = [at for at in range(start) if matches.get(at) or not block.is_row(rows[at])]
    fitting = [at for at in others if _names_every_column(rows[at], block)]
    fitting = fitting or [at for at in others if block.tally(rows[at])[1] >= max(len(block.core) / 2, 2)]
    adjacent = set(fitting)

    def merit(at: int) -> tuple[int, bool, bool, bool, bool, int]:
        cells = [rows[at][column][:LONGEST_NAME] for column in block.core if column < len(rows[at])]
        sensors = cells[1:] or cells
        worded = 2 * sum(kind_of(cell) is Kind.WORD for cell in cells) > len(cells)
        counts = Counter(sensors)
        repeats = 2 * len(counts) <= len(sensors) or any(
            cells.count(cell) > 1 for cell in filter(UNIT.fullmatch, counts)
        )
        units = at - 1 in adjacent and 2 * sum(UNIT.fullmatch(cell) is not None for cell in cells) > len(cells)
        timed = worded and any(means(TIME, cell) for cell in cells)
        return matches.get(at, 0), not repeats, timed, not units, worded, at

    return max(fitting, key=merit, default=None)


def first_row(rows: Rows, start: int, block: ReadingsBlock, header: int | None) -> int:
    """Rows that are sparse or spoilt may come before the sustained ones."""
    if header is None:
        while start and block.is_row(rows[start - 1]):
            start -= 1
        return start
    below = (at for at in range(header + 1, start) if block.is_row(rows[at]) and block.tally(rows[at])[0])
    return next((at for at in below if not block.is_setting(rows[at])), max(start, header + 1))


def _names_every_column(cells: list[str], block: ReadingsBlock) -> bool:
    """It need not name the first column, which may be an index."""
    named = all(at < len(cells) and cells[at] and kind_of(cells[at]) is not Kind.DATE for at in block.core if at)
    return named and block.tally(cells)[1] > 0


def _counts_from_0(cells: list[str]) -> bool:
    """As pandas names columns that have no names."""
    numbers = [cell for cell in cells if cell]
    return len(numbers) > 2 and numbers == list(map(str, range(len(numbers))))


def _is_axis(rows: Rows, at: int, block: ReadingsBlock) -> bool:
    """Whether it is a row such as wavelengths: numbers in order, that are unlike the curves below them."""
    columns = [column for column in block.core if column < len(rows[at]) and kind_of(rows[at][column]) is Kind.NUMBER]
    if 2 * len(columns) <= len(block.core) or len(columns) < 3:
        return False
    own, *below = (_numbers(rows[row], columns) for row in range(at, min(at + 3, len(rows))))
    if not _in_order(own):
        return False
    if block.tally(rows[at])[1] or len(below) < 2:
        return bool(below) and (len(columns) < len(block.core) or not _in_order(below[0]))
    first, second = (np.median(np.abs(after - before)) for before, after in pairwise([own, *below]))
    return bool(first > FAR * second) or (_is_even(own) and not _is_even(below[0]))


def _numbers(cells: list[str], columns: list[int]) -> Floats:
    return np.nan_to_num(
        [(*order_key(cells[at] if at < len(cells) else ""), 0)[0] for at in columns], posinf=0, neginf=0
    )


def _in_order(values: Floats) -> bool:
    """Nearly, since the ranges of a spectrometer's detectors may overlap."""
    return bool(abs(np.sign(np.diff(values)).mean()) > 0.9)


def _is_even(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(np.ptp(steps) < 0.01 * abs(steps[0]))
