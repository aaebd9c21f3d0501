"""Sending rows and other results to their file or to standard output."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO, TextIO

from rfpca_cli.detection.results import Row
from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.outputs.files import replacing
from rfpca_cli.outputs.rows import COLUMNS, SEPARATORS, aligned_line, cell_text, csv_line, data_row, explanation_of
from rfpca_cli.wording import printable

WIDTH_FROM_ROWS = 1000  # the first rows set the columns' widths, so that the rest can stream
FIXED_WIDTHS = {"index": 5, "weight": 9, "score": 6, "outlier": 7}
TEXT_COLUMNS = ("source", "reason", "sensor", "kind", "time")
BETWEEN_SEPARATORS = re.compile(r"[^\t\n\0]+")


@contextmanager
def open_rows(
    form: str,
    explaining: tuple[str, ...],
    path: str | None,
    before_printing: Callable[[], None] | None = None,
    *,
    null: bool = False,
) -> Iterator["RowOutput"]:
    """Gives an object with `write(rows)` and `flush()`, which sends rows to `path` or else to standard output.

    The header waits for the first row or flush, so a run that fails at once prints nothing. A file is replaced only
    if the block ends without an error. `explaining` names the columns after the usual six, and `null` ends each of
    a list of paths with NUL. `before_printing` is called before anything goes to a terminal.
    """
    with _open_output(path, before_printing) as output:
        rows = _TableRows(output, explaining) if form == "table" else _DataRows(output, form, explaining, null=null)
        yield rows
        rows.flush()


def write_bytes(
    lines: Iterable[bytes], path: str | None = None, before_printing: Callable[[], None] | None = None
) -> None:
    """Writes lines of data to `path`, or else to standard output."""
    with _open_output(path, before_printing) as output:
        for line in lines:
            output.write_data(line)


def print_lines(lines: Iterable[str]) -> None:
    with _open_output(None) as output:
        for line in lines:
            output.write_text(line)


def standard_output() -> TextIO:
    if sys.stdout is None:
        raise RfpcaError("there is no standard output to print the results to", "Redirect it, or give --output FILE.")
    return sys.stdout


@dataclass(frozen=True)
class _Output:
    """An open file or standard output."""

    file: BinaryIO
    on_terminal: bool = False
    before_printing: Callable[[], None] | None = None

    def write_text(self, line: str) -> None:
        """Writes a line for people, in the terminal's encoding."""
        encoding = "utf-8" if sys.stdout is None else sys.stdout.encoding
        self._write(f"{line}\n".encode(encoding, "backslashreplace"))

    def write_data(self, line: bytes) -> None:
        """Writes a line for programs. A terminal gets control characters as escapes, since it would obey them."""
        if self.on_terminal:
            line = os.fsencode(BETWEEN_SEPARATORS.sub(lambda match: printable(match[0]), os.fsdecode(line)))
        self._write(line)

    def _write(self, line: bytes) -> None:
        if self.on_terminal and self.before_printing is not None:
            self.before_printing()
        self.file.write(line)
        if self.on_terminal:
            self.file.flush()


@contextmanager
def _open_output(path: str | None, before_printing: Callable[[], None] | None = None) -> Iterator[_Output]:
    if path is not None:
        with replacing(path) as file:
            yield _Output(file)
        return
    try:
        # A buffer of our own, since PYTHONUNBUFFERED would make a system call of every row.
        with open(standard_output().fileno(), "wb", closefd=False) as file:
            yield _Output(file, file.isatty(), before_printing)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RfpcaError(f"cannot write to standard output: {describe(error)}", "Check the free space.") from None


class _DataRows:
    """Rows for programs: CSV, TSV, JSON Lines or a list of paths."""

    def __init__(self, output: _Output, form: str, explaining: tuple[str, ...], *, null: bool) -> None:
        self._output = output
        self._form = form
        self._explaining = explaining
        self._null = null
        self._header = csv_line(COLUMNS + explaining, SEPARATORS[form]) if form in SEPARATORS else b""
        self._listed: set[str] = set()  # the paths printed since the last flush

    def write(self, rows: Iterable[Row]) -> None:
        for row in rows:
            self._write_header()
            if row.source not in self._listed:
                self._output.write_data(data_row(row, self._form, self._explaining, null=self._null))
            if self._form == "paths":
                self._listed.add(row.source)

    def flush(self) -> None:
        self._write_header()
        self._listed.clear()  # a live feed answers a path each time that it is sent
        self._output.file.flush()

    def _write_header(self) -> None:
        if self._header:
            self._output.write_data(self._header)
            self._header = b""


class _TableRows:
    """Rows for people, in aligned columns. The rows after a flush may widen the columns."""

    def __init__(self, output: _Output, explaining: tuple[str, ...]) -> None:
        # Rich is slow to import, and only this format needs it.
        from rich.cells import cell_len
        from rich.console import Console

        self._output = output
        self._explaining = explaining
        self._header = COLUMNS + explaining
        self._width_of = cell_len
        self._widths = [FIXED_WIDTHS.get(name, len(name)) for name in self._header]
        self._left = [name in TEXT_COLUMNS for name in self._header]
        console = Console()
        self._styled = output.on_terminal and not console.no_color and console.color_system is not None
        self._header_due = True
        self._highlights = True
        self._waiting: list[Row] | None = []  # for the widths to be set; None once they are

    def write(self, rows: Iterable[Row]) -> None:
        for row in rows:
            if self._waiting is None:
                self._print_row(row)
                continue
            self._waiting.append(row)
            if len(self._waiting) == WIDTH_FROM_ROWS:
                self._print_waiting(self._waiting)
                self._waiting = None

    def flush(self) -> None:
        self._print_waiting(self._waiting or [])
        self._waiting = []
        self._output.file.flush()

    def _print_waiting(self, rows: list[Row]) -> None:
        for row in rows:
            for at, cell in enumerate(self._cells(row)):
                if self._header[at] not in FIXED_WIDTHS:
                    self._widths[at] = max(self._widths[at], self._width_of(cell))
        # A table that begins with flagged rows alone, as that of `detect` does, has nothing to pick out.
        self._highlights = not (self._header_due and all(row.outlier for row in rows))
        if self._header_due:
            self._header_due = False
            self._print(self._header, "bold")
        for row in rows:
            self._print_row(row)

    def _print_row(self, row: Row) -> None:
        self._print(self._cells(row), "bold yellow" if row.outlier and self._highlights else None)

    def _print(self, cells: Iterable[str], style: str | None) -> None:
        line = aligned_line(zip(cells, self._widths, self._left, strict=True), self._width_of)
        if style is not None and self._styled:
            from rich.style import Style

            line = Style.parse(style).render(line)
        self._output.write_text(line)

    def _cells(self, row: Row) -> list[str]:
        weight = score = ""
        if row.weight is not None:
            weight = f"{row.weight:#.3g}".rstrip(".")
            score = f"{row.score:.1f}"
        cells = [row.source, str(row.index), weight, score, str(int(row.outlier)), row.reason]
        cells += map(cell_text, explanation_of(row, self._explaining).values())
        return [printable(cell) for cell in cells]


RowOutput = _DataRows | _TableRows
