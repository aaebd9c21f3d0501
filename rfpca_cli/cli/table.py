"""Sending rows to their file or to standard output, and the table for people."""

import sys
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from rfpca_cli.cli.messages import Messages
from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.outputs.atomic import replacing
from rfpca_cli.outputs.rows import COLUMNS, EXPLAINING, Row, cell_text, encode, explanation_of, printable

WIDTH_FROM_ROWS = 1000  # the columns' width is set by the first rows, so that the rest can stream
NUMBER_WIDTHS = [5, 9, 6, 7]  # of index, weight, score and outlier
TEXT_COLUMNS = ("source", "reason", "sensor")


def write_rows(
    rows: Iterable[Row], form: str, null: bool, explaining: tuple[str, ...], path: str | None, messages: Messages
) -> None:
    """`explaining` names the further columns."""
    on_screen = path is None and sys.stdout.isatty()
    chunks = (
        _table(rows, explaining, on_screen)
        if form == "table"
        else encode(rows, form, null=null, explain=bool(explaining))
    )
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


def _table(rows: Iterable[Row], explaining: tuple[str, ...], styled: bool) -> Iterator[bytes]:
    from rich.cells import cell_len
    from rich.console import Console
    from rich.style import Style

    styled = styled and not (console := Console()).no_color and console.color_system is not None
    rest = iter(rows)
    first = list(islice(rest, WIDTH_FROM_ROWS))

    def cells_of(row: Row) -> list[str]:
        weight, score = ("", "") if row.weight is None else (f"{row.weight:#.3g}".rstrip("."), f"{row.score:.1f}")
        further = dict(zip(EXPLAINING, explanation_of(row), strict=True))
        cells = [row.source, str(row.index), weight, score, "01"[row.outlier], row.reason]
        return [printable(cell) for cell in (*cells, *(cell_text(further[name]) for name in explaining))]

    header = [*COLUMNS, *explaining]
    widths = [max(map(cell_len, column)) for column in zip(header, *map(cells_of, first), strict=True)]
    widths[1:5] = NUMBER_WIDTHS

    def line(cells: list[str], style: Style | None) -> bytes:
        padded = (
            cell + " " * (width - cell_len(cell)) if name in TEXT_COLUMNS else cell.rjust(width)
            for name, cell, width in zip(header, cells, widths, strict=True)
        )
        text = "  ".join(padded).rstrip()
        return ((style.render(text) if style and styled else text) + "\n").encode(
            sys.stdout.encoding, "backslashreplace"
        )

    yield line(header, Style(bold=True))
    highlight = None if all(row.outlier for row in first) else Style(color="yellow", bold=True)
    for row in chain(first, rest):
        yield line(cells_of(row), highlight if row.outlier else None)
