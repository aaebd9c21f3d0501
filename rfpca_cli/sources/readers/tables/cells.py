"""What a cell's text is: a number, a date, a gap or a word."""

import re
import unicodedata

MISSING = frozenset(
    {"", "-", "--", "---", "?", "na", "n/a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "null", "none", "\\n"}
)
GROUP_MARKS = " '’\u00a0\u202f"  # noqa: RUF001 (Swiss spreadsheets group digits with it)
NUMBER = re.compile(
    rf"[-+−]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+|[1-9]\d{{0,2}}(?:[.,{GROUP_MARKS}]\d{{3}})+(?:[.,]\d*)?)(?:e[-+−]?\d+)?|inf(?:inity)?)",
    re.IGNORECASE | re.ASCII,
)
DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b|\d{1,4}-\d\d-\d\dT|\d{8}[T ]\d|\d+:\d\d|\d+ days? \d"
    r"|\d{1,2}\.?[ -][a-z]{3,9}\.?[ -]\d|(?:[a-z]{3,9},? ){1,2}\d{1,2},? (?:\d{4}|\d\d:)",
    re.IGNORECASE,
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    """Or a time of day. Dates are never interpreted, only shown again, so their order of day and month is moot."""
    return DATE.match(cell) is not None and not is_number(cell)


def name_key(name: str) -> str:
    """Names match whatever their letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())
