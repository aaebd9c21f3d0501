"""Sending rows to their file or to standard output, and the table for people."""

import sys
from collections.abc import Iterable, Iterator
from itertools import islice

from rfpca_cli.cli.messages import Messages
from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.outputs.atomic import replacing
from rfpca_cli.outputs.rows import COLUMNS, Row, encode, printable

WIDTH_FROM_ROWS = 1000  # the columns' width is set by the first rows, so that the rest can stream


def write_rows(rows: Iterable[Row], form: str, null: bool, path: str | None, messages: Messages) -> None:
    on_screen = path is None and sys.stdout.isatty()
    chunks = _table(rows, on_screen) if form == "table" else encode(rows, form, null=null)
    if path is not None:
        with replacing(path) as file:
            file.writelines(chunks)
        return
    try:
        # A buffer of our own, since PYTHONUNBUFFERED would make a system call of every row.
        with open(sys.stdout.fileno(), "wb", closefd=False) as output:
            for chunk in chunks:
                output.write(chunk)
                if on_screen:
                    messages.end_progress()
                    output.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RfpcaError(f"cannot write to standard output: {describe(error)}", "Check the free space.") from None


def _table(rows: Iterable[Row], styled: bool) -> Iterator[bytes]:
    from rich.cells import cell_len
    from rich.console import Console
    from rich.style import Style

    styled = styled and not (console := Console()).no_color and console.color_system is not None
    rest = iter(rows)
    first = list(islice(rest, WIDTH_FROM_ROWS))
    width = max([len(COLUMNS[0]), *(cell_len(printable(row.source)) for row in first)])

    def line(source: str, index: str, weight: str, score: str, outlier: str, reason: str, style: Style | None) -> bytes:
        padding = " " * (width - cell_len(source))
        text = f"{source}{padding}  {index:>5}  {weight:>9}  {score:>6}  {outlier:>7}  {reason}".rstrip()
        return ((style.render(text) if style and styled else text) + "\n").encode(
            sys.stdout.encoding, "backslashreplace"
        )

    yield line(*COLUMNS, Style(bold=True))
    highlight = None if all(row.outlier for row in first) else Style(color="yellow", bold=True)
    for group in (first, rest):
        for row in group:
            weight, score = ("", "") if row.weight is None else (f"{row.weight:#.3g}".rstrip("."), f"{row.score:.1f}")
            cells = printable(row.source), str(row.index), weight, score, "01"[row.outlier], row.reason
            yield line(*cells, highlight if row.outlier else None)
