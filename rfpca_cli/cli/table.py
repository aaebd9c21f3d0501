"""Sending rows to their file or to standard output, and the table for people."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import TextIO

from rfpca_cli.cli.messages import Messages
from rfpca_cli.detection.results import Row
from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.outputs.files import replacing
from rfpca_cli.outputs.rows import COLUMNS, cell_text, encode, explanation_of, printable

WIDTH_FROM_ROWS = 1000  # the columns' width is set by the first rows, so that the rest can stream
NUMBER_WIDTHS = [5, 9, 6, 7]  # of index, weight, score and outlier
TEXT_COLUMNS = ("source", "reason", "sensor", "kind", "time")


class RowWriter:
    """A live feed writes several times, and only the first has the header. `explaining` names the further columns."""

    def __init__(
        self, form: str, null: bool, explaining: tuple[str, ...], path: str | None, messages: Messages
    ) -> None:
        self._form, self._null, self._explaining, self._path, self._messages = form, null, explaining, path, messages
        self.shows_places = form == "jsonl" or bool(explaining)
        self._begun = False
        self._widths: list[int] = []

    def write(self, rows: Iterable[Row]) -> None:
        on_screen = self._path is None and standard_output().isatty()
        chunks = (
            _table(rows, self._explaining, on_screen, self._widths)
            if self._form == "table"
            else encode(rows, self._form, null=self._null, explain=self._explaining, header=not self._begun)
        )
        self._begun = True
        write_bytes(
            chunks if self._form == "table" else tamed(chunks, self._path),
            self._path,
            self._messages if on_screen else None,
        )


def tamed(chunks: Iterable[bytes], path: str | None) -> Iterable[bytes]:
    """On a terminal, control characters appear as escapes, since one in a file's name would be obeyed."""
    if path is not None or not standard_output().isatty():
        return chunks
    pieces = (re.split(r"([\t\n\0])", os.fsdecode(chunk)) for chunk in chunks)
    return (
        os.fsencode("".join(piece if at % 2 else printable(piece) for at, piece in enumerate(each))) for each in pieces
    )


def write_bytes(chunks: Iterable[bytes], path: str | None, sharing_the_screen: Messages | None = None) -> None:
    """To that file, or else to standard output."""
    if path is None:
        _send(chunks, sharing_the_screen)
    else:
        with replacing(path) as file:
            file.writelines(chunks)


def standard_output() -> TextIO:
    if sys.stdout is None:
        raise RfpcaError("there is no standard output to print the results to", "Redirect it, or give --output FILE.")
    return sys.stdout


def print_lines(lines: Iterable[str]) -> None:
    _send((f"{line}\n".encode(_encoding(), "backslashreplace") for line in lines), None)


def _encoding() -> str:
    return "utf-8" if sys.stdout is None else sys.stdout.encoding


def _send(chunks: Iterable[bytes], sharing_the_screen: Messages | None) -> None:
    try:
        # A buffer of our own, since PYTHONUNBUFFERED would make a system call of every row.
        with open(standard_output().fileno(), "wb", closefd=False) as output:
            for chunk in chunks:
                output.write(chunk)
                if sharing_the_screen is not None:
                    sharing_the_screen.end_progress()
                    output.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RfpcaError(f"cannot write to standard output: {describe(error)}", "Check the free space.") from None


def _table(rows: Iterable[Row], explaining: tuple[str, ...], styled: bool, widths: list[int]) -> Iterator[bytes]:
    """`widths` are those of the columns so far, and are updated. If there are none, the table begins here."""
    from rich.cells import cell_len
    from rich.console import Console
    from rich.style import Style

    styled = styled and not (console := Console()).no_color and console.color_system is not None
    rest = iter(rows)
    first = list(islice(rest, WIDTH_FROM_ROWS))

    def cells_of(row: Row) -> list[str]:
        weight, score = ("", "") if row.weight is None else (f"{row.weight:#.3g}".rstrip("."), f"{row.score:.1f}")
        cells = [row.source, str(row.index), weight, score, "01"[row.outlier], row.reason]
        return [printable(cell) for cell in (*cells, *map(cell_text, explanation_of(row, explaining).values()))]

    header = [*COLUMNS, *explaining]
    begins, lines = not widths, [header, *map(cells_of, first)]
    widths[:] = map(max, zip(widths or [0] * len(header), *(map(cell_len, cells) for cells in lines), strict=True))
    widths[1:5] = NUMBER_WIDTHS

    def line(cells: list[str], style: Style | None) -> bytes:
        padded = (
            cell + " " * (width - cell_len(cell)) if name in TEXT_COLUMNS else cell.rjust(width)
            for name, cell, width in zip(header, cells, widths, strict=True)
        )
        text = "  ".join(padded).rstrip()
        return ((style.render(text) if style and styled else text) + "\n").encode(_encoding(), "backslashreplace")

    if begins:
        yield line(header, Style(bold=True))
    highlight = None if begins and all(row.outlier for row in first) else Style(color="yellow", bold=True)
    for row in chain(first, rest):
        yield line(cells_of(row), highlight if row.outlier else None)
