"""Standard error: notes, warnings and progress."""

import os
import sys
import threading
from contextlib import suppress
from typing import TYPE_CHECKING, Self

from rfpca_cli.interruption import raise_if_interrupted
from rfpca_cli.listener import Listener
from rfpca_cli.wording import printable

if TYPE_CHECKING:
    from rich.progress import Progress

LABEL_COLOURS = {"error": "1;31", "warning": "1;33"}
BAR_AFTER_SECONDS = 0.5
BAR_EVERY_SECONDS = 0.1
LINE_EVERY_SECONDS = 20.0  # where there is no terminal


def say(message: str, label: str | None = None) -> None:
    prefix = f"{label}: " if label else ""
    if label in LABEL_COLOURS and _on_terminal() and not os.environ.get("NO_COLOR"):
        prefix = f"\x1b[{LABEL_COLOURS[label]}m{label}:\x1b[0m "
    if sys.stderr is not None:
        with suppress(OSError):  # a closed or full standard error must not cost the user the results
            print(prefix + printable(message), file=sys.stderr, flush=True)


class Messages(Listener):
    """The command line's listener, as a context manager.

    A thread shows the progress, since one step of the work can take long. A terminal gets Rich's bar, once the work
    has lasted a moment. With no terminal, long work prints a line now and then instead.
    """

    def __init__(self, *, quiet: bool) -> None:
        super().__init__()
        self._quiet = quiet
        self._noted: set[str] = set()
        self._stage = ""
        self._done = 0
        self._total: int | None = None
        self._bar: Progress | None = None
        self._lock = threading.RLock()
        self._ended = threading.Event()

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
            self._remove_bar()
            self._stage = stage
            self._total = total
            self._done = 0

    def advance(self, steps: int = 1) -> None:
        raise_if_interrupted()
        with self._lock:
            self._done += steps

    def end_progress(self) -> None:
        with self._lock:
            self._ended.set()
            self._remove_bar()

    def _say(self, message: str, label: str | None = None) -> None:
        with self._lock:
            self._remove_bar()
            say(message, label)

    def _show_progress(self) -> None:
        show, seconds = self._print_line, LINE_EVERY_SECONDS
        if _on_terminal():
            self._ended.wait(BAR_AFTER_SECONDS - BAR_EVERY_SECONDS)
            show, seconds = self._draw_bar, BAR_EVERY_SECONDS
        while not self._ended.wait(seconds):
            with self._lock:
                if self._stage and not self._ended.is_set():
                    show()

    def _print_line(self) -> None:
        done = f"{self._done:,} of {self._total:,}" if self._total else f"step {self._done + 1:,}"
        say(f"still {self._stage[0].lower()}{self._stage[1:]}: {done}")

    def _draw_bar(self) -> None:
        if self._bar is None:
            self._bar = _start_bar(self._stage, self._total, self._done)
        self._bar.update(self._bar.task_ids[0], completed=self._done, refresh=True)

    def _remove_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def _start_bar(stage: str, total: int | None, done: int) -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

    tail = (TimeElapsedColumn(),) if total is None else (MofNCompleteColumn(), TimeRemainingColumn())
    bar = Progress(
        stage,
        BarColumn(),
        *tail,
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bar.add_task("", total=total, completed=done)
    bar.start()
    return bar
