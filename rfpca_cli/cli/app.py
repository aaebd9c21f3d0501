"""The program: its commands, and how every way of ending becomes an exit status."""

import gc
import logging
import os
import sys
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, NoReturn

import typer

from rfpca_cli.cli.commands import accept, evaluate, fit, history, info, project, screen
from rfpca_cli.cli.options.flattening import with_flat_options
from rfpca_cli.cli.options.help_sections import SectionedCommand
from rfpca_cli.cli.options.shared import INPUT_HELP
from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.interruption import raise_if_interrupted, stop_at_signals
from rfpca_cli.options import BLAS_VARIABLES
from rfpca_cli.version import __version__

ERROR, PIPE_CLOSED = 2, 141
COMMANDS = (
    screen.detect,
    fit.fit,
    screen.score,
    evaluate.evaluate,
    accept.accept,
    project.project,
    info.info,
    history.history,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"rfpca {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Find the odd ones out in a pile of same-shaped images or recordings.

    \b
    Examples:
      rfpca detect photos/
      rfpca fit good/ --output line3.rfpca
      rfpca detect tonight/ --model line3.rfpca --report tonight.html
    """


def _ending_cleanly(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**options: Any) -> None:
        try:
            try:
                command(**options)
            finally:
                raise_if_interrupted()  # a library may have dropped the signal, or turned it into an error
        except typer.Exit:
            raise
        except BrokenPipeError:
            sys.exit(PIPE_CLOSED)
        except RfpcaError as error:
            _fail(error.cause, error.remedy)
        except MemoryError:
            _fail("out of memory", "Give a smaller --memory, --size or --jobs.")
        except OSError as error:
            _fail(
                f"{error.filename or 'reading or writing failed'}: {describe(error)}",
                "Check the path and the free space.",
            )
        except Exception as error:
            if os.environ.get("RFPCA_DEBUG"):
                raise
            _fail(
                f"{type(error).__name__}: {error}", "This is a bug. Run with RFPCA_DEBUG=1, and report what it prints."
            )

    return run


def _register(arguments: list[str]) -> None:
    """Typer takes a noticeable time over each command's options, so it is shown only the command that was named."""
    named = [command for command in COMMANDS if [command.__name__] == arguments[:1]]
    for command in named or COMMANDS:
        epilog = None if command in (info.info, history.history) else INPUT_HELP
        app.command(cls=SectionedCommand, epilog=epilog)(_ending_cleanly(with_flat_options(command)))


def _fail(cause: str, remedy: str) -> NoReturn:
    from rfpca_cli.cli.messages import say

    say(cause, "error")
    if remedy:
        say(remedy)
    sys.exit(ERROR)


def main() -> None:
    # Our own threads share out the work. Said before NumPy loads, this also spares starting BLAS's.
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
    stop_at_signals()
    # Libraries warn of odd metadata with no file named, and log what our own messages then report with a way out.
    warnings.filterwarnings("ignore", module="PIL|tifffile|scipy.io|distributed|rfpca_cli.parallel.cluster")
    logging.disable()
    # If a standard stream is closed, the next file to be opened would take its number, and get what is written to it.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)
    # Start-up makes many objects and no garbage, so the collector waits until `Start` enables it.
    gc.disable()
    gc.set_threshold(50_000)
    _register(sys.argv[1:])
    try:
        app(prog_name="rfpca")
    finally:
        gc.freeze()  # nothing is worth collecting at the exit
