"""What a cell's text is: a number, a date, a gap or a word."""

import re
from enum import IntEnum, auto
from functools import lru_cache
from typing import NamedTuple

MISSING = frozenset(
    {"", "-", "--", "---", "?", "na", "n/a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "null", "none", "\\n"}
    | {sign + nan for sign in ("", "-") for nan in ("nan(ind)", "1.#ind", "1.#qnan")}  # as C prints NaN on Windows
)
SWITCHES = dict.fromkeys(("true", "on", "yes", "wahr", "vrai"), "1") | dict.fromkeys(
    ("false", "off", "no", "falsch", "faux"), "0"
)
SWITCH_UNIT = "True or False"  # treated as a unit, so that an OFF among numbers is not read as 0
GROUP_MARKS = " '’\u00a0\u202f"  # noqa: RUF001 (Swiss spreadsheets group digits with it)
LONGEST_READING = 64  # characters
_UNIT = (
    r"(?:[^\W\d_]|[°%‰$€£¥/]|(?<=[\s\[])1/)"
    r"(?:[^\W\d_]|[°%‰/·*^.]|-?[1-9](?!\w)|(?<=H)2(?=O)|(?<=[a-z])\ (?=[a-z]\b)){0,11}"
)
READING = re.compile(
    rf"""
    (?:'|=")?                                     # a spreadsheet's mark for text
    (?P<bracket>\()?  (?P<sign>[-+−–—])?\ ?  (?P<currency>[$€£¥])?  (?!0x)
    (?P<digits>[1-9][0-9]{{0,2}}(?:[.,{GROUP_MARKS}][0-9]{{3}})+(?:[.,][0-9]*)? | [0-9]+(?:[.,][0-9]*)? | [.,][0-9]+
        | inf(?:inity)?\b)
    (?:(?:e|d(?=[-+]))(?P<exponent>[-+−]?[0-9]+))?
    (?P<minus>-)?  \s?(?P<square>\[)?  (?P<unit>{_UNIT})?  (?(square)\])  (?(bracket)\))  "?
    """,
    re.IGNORECASE | re.VERBOSE,
)
DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b|\d{1,4}-\d\d-\d\dT|\d{8}[T ]\d|\d+:\d\d|\d+ days? \d"
    r"|\d{1,2}\.?[ -][a-z]{3,9}\.?[ -]\d|(?:[a-z]{3,9},? ){1,2}\d{1,2},? (?:\d{4}|\d\d:)",
    re.IGNORECASE,
)
OTHER_MARK = {".": ",", ",": "."}  # beside each decimal mark, the one that may group digits
SPELLINGS = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}{GROUP_MARKS}]\d{{3}})+)(?:[{mark}]\d*)?|[a-zA-Z]+")
    for mark, other in OTHER_MARK.items()
}
FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("+"), ord("9") + 1)}  # signs and digits typed in East Asia
SPOILT = re.compile(r"^#[A-Z/0]+[!?]$|\d[.,]\d")  # a spreadsheet's error, or a word beside a decimal number
SAME_DIGITS = str.maketrans("13456789", "2" * 8)


class Kind(IntEnum):
    EMPTY = auto()
    NUMBER = auto()
    QUANTITY = auto()  # a number with a unit, or True or False
    DATE = auto()  # or a time of day. Dates are shown again and put in order, but never interpreted.
    WORD = auto()


class Numeral(NamedTuple):
    digits: str  # with whatever decimal mark and grouping it was written
    exponent: str
    negative: bool
    unit: str


def reading_in(cell: str) -> Numeral | None:
    """However its sign and its unit are written: -3.5, '-3.5, 3.5-, (3.5) or -3.5 kPa."""
    if (switch := SWITCHES.get(cell.lower())) is not None:
        return Numeral(switch, "", False, SWITCH_UNIT)
    if len(cell) > LONGEST_READING or (match := READING.fullmatch(cell.translate(FULL_WIDTH))) is None:
        return None
    negative = bool(match["bracket"] or match["minus"]) or match["sign"] not in (None, "+")
    exponent = "" if match["exponent"] is None else "e" + match["exponent"].replace("−", "-")
    return Numeral(match["digits"], exponent, negative, match["unit"] or match["currency"] or "")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def kind_of(cell: str) -> Kind:
    """Cells that differ only in their digits are of one kind, so few need a closer look."""
    return _kind_of(cell[: LONGEST_READING + 1].translate(SAME_DIGITS))


@lru_cache(maxsize=4096)
def _kind_of(cell: str) -> Kind:
    if is_missing(cell):
        return Kind.EMPTY
    if (reading := reading_in(cell)) is not None:
        return Kind.QUANTITY if reading.unit else Kind.NUMBER
    return Kind.DATE if DATE.match(cell) else Kind.WORD


def order_key(cell: str) -> tuple[float, ...]:
    """From one row to the next, a time's first differing number shows whether it rose, except where that wraps."""
    try:
        return (float(cell.replace(",", ".")),)
    except ValueError:
        return tuple(float(part.replace(",", ".")) for part in re.findall(r"(?<=:)\d+[.,]\d+|\d+", cell))


def decimal_marks(digits: str) -> str:
    """Those with which a reading's digits are a number. 1,234 is one with either."""
    return "".join(mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(digits))
