"""What the text of a cell is (a number, a date, a gap or a word), and the numbers that a column of cells holds."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from enum import IntEnum, auto
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rfpca_cli.arrays import Floats

MISSING = frozenset(
    {"", "-", "--", "---", "?", "na", "n/a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "null", "none", "\\n"}
    | {sign + nan for sign in ("", "-") for nan in ("nan(ind)", "1.#ind", "1.#qnan")}  # as C prints NaN on Windows
)
SWITCHES = dict.fromkeys(("true", "on", "yes", "wahr", "vrai"), "1")
SWITCHES |= dict.fromkeys(("false", "off", "no", "falsch", "faux"), "0")
SWITCH_UNIT = "True or False"  # treated as a unit, so that an OFF among numbers is not read as 0
GROUPING = " '’\u00a0\u202f"  # noqa: RUF001 (Swiss spreadsheets group digits with it)
LONGEST_NUMERAL = 64  # characters
UNIT = (
    r"(?:[^\W\d_]|[°%‰/]|(?<=[\s\[])1/)"
    r"(?:[^\W\d_]|[°%‰/·*^.]|-?[1-9](?!\w)|(?<=H)2(?=O)|(?<=[a-z])\ (?=[a-z]\b)){0,11}"
)
NUMERAL = re.compile(
    rf"""
    (?:'|=")?                                     # how a spreadsheet says that it is text
    (?P<bracket>\()?  (?P<sign>[-+−–—])?\ ?  (?!0x)
    (?P<digits>[1-9][0-9]{{0,2}}(?:[.,{GROUPING}][0-9]{{3}})+(?:[.,][0-9]*)? | [0-9]+(?:[.,][0-9]*)? | [.,][0-9]+
        | inf(?:inity)?\b)
    (?:(?:e|d(?=[-+]))(?P<exponent>[-+−]?[0-9]+))?
    (?P<minus>-)?  \s?(?P<square>\[)?  (?P<unit>{UNIT})?  (?(square)\])  (?(bracket)\))  "?
    """,
    re.IGNORECASE | re.VERBOSE,
)
DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b|\d{1,4}-\d\d-\d\dT|\d{8}[T ]\d|\d+:\d\d|\d+ days? \d"
    r"|\d{1,2}\.?[ -][a-z]{3,9}\.?[ -]\d|(?:[a-z]{3,9},? ){1,2}\d{1,2},? (?:\d{4}|\d\d:)",
    re.IGNORECASE,
)
# For each decimal mark: what may group digits beside it, the digits that it allows, and their spelling for `float`.
GROUPED_BY = {".": "," + GROUPING, ",": "." + GROUPING}
DIGITS = {
    decimal: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+)(?:[{decimal}]\d*)?|[a-zA-Z]+")
    for decimal, grouping in GROUPED_BY.items()
}
TO_PLAIN = {decimal: str.maketrans(decimal, ".", grouping) for decimal, grouping in GROUPED_BY.items()}
FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("+"), ord("9") + 1)}  # signs and digits typed in East Asia
SAME_DIGITS = str.maketrans("13456789", "22222222")


class CellType(IntEnum):
    EMPTY = auto()
    NUMBER = auto()
    QUANTITY = auto()  # a number with a unit, or True or False
    DATE = auto()  # or a time of day. Dates are shown again and put in order, but never interpreted.
    WORD = auto()


class Numeral(NamedTuple):
    sign: str
    digits: str  # with whatever decimal mark and grouping it was written
    exponent: str
    unit: str


class ParsedColumn(NamedTuple):
    """The numbers in a column of cells, and by row, what else was found."""

    values: Floats  # NaN where a cell is empty or at fault
    units: dict[int, str]  # empty if no cell has one
    words: dict[int, str]  # cells that are no numbers
    unclear: dict[int, str]  # why a number's decimal mark is not known


def numeral_in(cell: str) -> Numeral | None:
    """The parts of a number, however its sign and its unit are written: -3.5, '-3.5, 3.5-, (3.5) or -3.5 kPa."""
    if (switch := SWITCHES.get(cell.lower())) is not None:
        return Numeral(sign="", digits=switch, exponent="", unit=SWITCH_UNIT)
    if len(cell) > LONGEST_NUMERAL or (match := NUMERAL.fullmatch(cell.translate(FULL_WIDTH))) is None:
        return None
    negative = match["bracket"] or match["minus"] or match["sign"] not in (None, "+")
    exponent = "e" + match["exponent"].replace("−", "-") if match["exponent"] else ""
    return Numeral(sign="-" if negative else "", digits=match["digits"], exponent=exponent, unit=match["unit"] or "")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def type_of(cell: str) -> CellType:
    # Cells that differ only in their digits are of one type, so most are found in the cache.
    return _type_of(cell[: LONGEST_NUMERAL + 1].translate(SAME_DIGITS))


@lru_cache(maxsize=4096)
def _type_of(cell: str) -> CellType:
    if is_missing(cell):
        return CellType.EMPTY
    if (numeral := numeral_in(cell)) is not None:
        return CellType.QUANTITY if numeral.unit else CellType.NUMBER
    return CellType.DATE if DATE.match(cell) else CellType.WORD


def order_key(cell: str) -> tuple[float, ...]:
    """The numbers in a time. The first that differs from the row before shows whether it rose, unless that wraps."""
    try:
        return (float(cell.replace(",", ".")),)
    except ValueError:
        return tuple(float(part.replace(",", ".")) for part in re.findall(r"(?<=:)\d+[.,]\d+|\d+", cell))


def decimal_marks(digits: str) -> str:
    """The decimal marks with which these digits are a number. 1,234 is one with either."""
    return "".join(decimal for decimal, pattern in DIGITS.items() if pattern.fullmatch(digits))


def commas_as_points(text: str) -> str:
    """Text with decimal commas, spelt for `float`. A point may group digits there, so it is made to fail."""
    return text.replace(".", "?").replace(",", ".")


def parse_column(cells: Sequence[str], decimal: str | None, missing: Collection[str] = ()) -> ParsedColumn:
    """Parses cell by cell. `decimal` is assumed if the cells leave it open, and `missing` has more words for a gap."""
    texts = ["nan" if text.lower() in MISSING or text in missing else text for text in map(str.strip, cells)]
    plain = "\n".join(texts).replace("_", "?")  # `float` would take 2024_01 for a number
    if decimal == ",":
        plain = commas_as_points(plain)
    with suppress(ValueError):
        return ParsedColumn(np.array(plain.split("\n") if texts else [], float), units={}, words={}, unclear={})

    numerals = {row: numeral for row, text in enumerate(texts) if (numeral := numeral_in(text))}
    decimal, unclear = _decimal_mark(numerals, decimal)
    values = np.full(len(cells), np.nan)
    for row, (sign, digits, exponent, _) in numerals.items():
        if row not in unclear:
            values[row] = float(sign + digits.translate(TO_PLAIN[decimal]) + exponent)
    units = {row: numeral.unit for row, numeral in numerals.items()}
    words = {row: text for row, text in enumerate(texts) if text != "nan" and row not in numerals}
    return ParsedColumn(values, units if any(units.values()) else {}, words, unclear)


def _decimal_mark(numerals: dict[int, Numeral], assumed: str | None) -> tuple[str, dict[int, str]]:
    """A column's decimal mark, and by row, why a number cannot be read with it."""
    possible = {row: decimal_marks(numeral.digits) for row, numeral in numerals.items()}
    shown = [marks for marks in possible.values() if len(marks) == 1]
    decimal = shown[0] if shown and assumed not in shown else assumed
    if decimal is None:
        ambiguous = (row for row, numeral in numerals.items() if "," in numeral.digits or not possible[row])
        return ".", dict.fromkeys(ambiguous, "whose comma may be a decimal mark or group thousands")
    misfits = (row for row, marks in possible.items() if decimal not in marks)
    return decimal, dict.fromkeys(misfits, "whose decimal mark is not the others'")
