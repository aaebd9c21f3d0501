"""Standard error: notes, warnings and progress."""

import os
import sys
import threading
from contextlib import suppress
from typing import TYPE_CHECKING, Self

from rfpca_cli.interruption import raise_if_interrupted
from rfpca_cli.listener import Listener
from rfpca_cli.outputs.rows import printable

if TYPE_CHECKING:
    from rich.progress import Progress

LABEL_COLOURS = {"error": "1;31", "warning": "1;33"}
BAR_AFTER_SECONDS = 0.5
LINE_EVERY_SECONDS = 20  # where there is no terminal


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def say(message: str, label: str | None = None) -> None:
    prefix = f"{label}: " if label else ""
    if label in LABEL_COLOURS and on_terminal() and not os.environ.get("NO_COLOR"):
        prefix = f"\x1b[{LABEL_COLOURS[label]}m{label}:\x1b[0m "
    if sys.stderr is not None:
        with suppress(OSError):  # a closed or full standard error must not cost the user the results
            print(prefix + printable(message), file=sys.stderr, flush=True)


class Messages(Listener):
    """A context manager. The bar appears only once the work has lasted a moment, and leaves nothing behind.

    With no terminal, long work prints a line now and then instead.
    """

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self._quiet = quiet
        self._noted: set[str] = set()
        self._shows_bar = not quiet and on_terminal()
        self._bar: Progress | None = None
        self._stage, self._done = "", 0
        self._total: int | None = None
        self._lock, self._ended = threading.RLock(), threading.Event()

    def __enter__(self) -> Self:
        if not self._quiet:
            threading.Thread(target=self._show_progress, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.end_progress()

    def note(self, message: str) -> None:
        if not self._quiet and message not in self._noted:  # a command may open many runs
            self._noted.add(message)
            self._say(message)

    def warn(self, message: str) -> None:
        super().warn(message)
        self._say(message, "warning")

    def begin(self, stage: str, total: int | None) -> None:
        with self._lock:
            shown = self._clear()
            self._stage, self._total, self._done = stage, total, 0
            self._bar = self._new_bar() if shown else None

    def advance(self, steps: int = 1) -> None:
        raise_if_interrupted()
        with self._lock:
            self._done += steps
            if self._bar is not None:
                self._bar.update(self._bar.task_ids[0], completed=self._done)

    def end_progress(self) -> None:
        with self._lock:
            self._ended.set()
            self._clear()

    def _say(self, message: str, label: str | None = None) -> None:
        with self._lock:
            self._clear()
            say(message, label)

    def _show_progress(self) -> None:
        """On a thread of its own, since one step of the work can take long."""
        while not self._ended.wait(BAR_AFTER_SECONDS if self._shows_bar else LINE_EVERY_SECONDS):
            with self._lock:
                if self._ended.is_set() or not self._stage:
                    continue
                if self._shows_bar:
                    self._bar = self._bar or self._new_bar()
                else:
                    done = f": {self._done:,} of {self._total:,}" if self._total else f": step {self._done + 1:,}"
                    say(f"still {self._stage[0].lower()}{self._stage[1:]}{done}")

    def _new_bar(self) -> "Progress":
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

        tail = (TimeElapsedColumn(),) if self._total is None else (MofNCompleteColumn(), TimeRemainingColumn())
        bar = Progress(
            self._stage,
            BarColumn(),
            *tail,
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        bar.add_task("", total=self._total, completed=self._done)
        bar.start()
        return bar

    def _clear(self) -> bool:
        """Returns whether there was a bar."""
        bar, self._bar = self._bar, None
        if bar is not None:
            bar.stop()
        return bar is not None
