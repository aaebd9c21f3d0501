"""Telling from a file's first bytes whether it is text, and how that is stored."""

import codecs
import re

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16's, which begins alike
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
COMPRESSIONS = re.compile(rb"(?P<gzip>\x1f\x8b)|(?P<bz2>BZh\d1AY)|(?P<lzma>\xfd7zXZ\0)")
CONTROL_BYTES = re.compile(rb"[\0-\x08\x0e-\x19]")


def compression_of(head: bytes) -> str | None:
    """The name of the module that unpacks it."""
    return match.lastgroup if (match := COMPRESSIONS.match(head)) else None


def wide_encoding(head: bytes) -> str | None:
    """With no mark, UTF-16 shows in its NULs, which fall on every other byte."""
    even, odd = (head[start:512:2].count(0) for start in (0, 1))
    return None if abs(even - odd) <= min(len(head), 512) / 4 else "utf-16-le" if odd > even else "utf-16-be"


def may_be_text(head: bytes) -> bool:
    marked = head.startswith(tuple(BYTE_ORDER_MARKS))
    return bool(marked or compression_of(head) or wide_encoding(head) or not CONTROL_BYTES.search(head))
