"""Stopping at Ctrl-C, SIGTERM or SIGHUP.

A signal raises an exception, which unwinds the run and so removes its temporary files. Python drops an exception that
is raised in a finaliser, and h5py runs many of those. So the signal is also recorded, and raised again later.
"""

import signal
import sys
from typing import Any

_received: list[int] = []


def stop_at_signals() -> None:
    """Take over the signal handlers of the whole process. Only the command line may do so."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), _on_signal)
    sys.unraisablehook = _on_dropped_exception


def raise_if_interrupted() -> None:
    if _received:
        sys.exit(128 + _received[0])


def _on_signal(number: int, frame: object) -> None:
    _received.append(number)
    raise_if_interrupted()


def _on_dropped_exception(details: Any) -> None:
    if not _received:
        sys.__unraisablehook__(details)
