"""Phrases and spellings that several layers share."""

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def usable_path(path: str) -> str:
    """The same file, spelt so that no spreadsheet takes it for a formula, and no command for an option."""
    return f"./{path}" if path.startswith(FORMULA_STARTS) else path


def printable(text: str) -> str:
    """The text for people, with escapes for control characters and for bytes that are not UTF-8."""
    if text.isprintable():
        return text
    decoded = text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in decoded)
