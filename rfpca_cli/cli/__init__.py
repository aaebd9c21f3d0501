"""The program: it gives the commands to Typer, and turns every way of ending into an exit status.

Nothing heavy is imported until a command runs, so that --help is instant.
"""

import gc
import inspect
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pkgutil import resolve_name
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

from rfpca_cli.cli.commands import COMMANDS, Command
from rfpca_cli.cli.messages import Messages, say
from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.interruption import raise_if_interrupted, stop_at_signals
from rfpca_cli.options import BLAS_VARIABLES
from rfpca_cli.options.declaring import REQUIRED, Option, Section, settings_from
from rfpca_cli.version import __version__

ERROR = 2
PIPE_CLOSED = 141
INPUT_HELP = "Each INPUT is a folder, an image, a video, a table, a sound file, or an NPY, NPZ, HDF5 or MATLAB file."


def main() -> None:
    _set_up_process()
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_program)
    # Typer takes a noticeable time over each command's options, so it is shown only the command that was named.
    for name in COMMANDS.keys() & sys.argv[1:2] or COMMANDS:
        _register(app, name, COMMANDS[name])
    try:
        app(prog_name="rfpca")
    finally:
        gc.freeze()  # a last collection at the exit would add a sixth to the time that scoring one file takes


def _set_up_process() -> None:
    # Our own threads share out the work. Said before NumPy loads, this also spares starting BLAS's.
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
    gc.set_threshold(50_000)  # the imports make many objects and no garbage
    stop_at_signals()
    # Libraries warn of odd metadata with no file named, and log what our own messages then report with a way out.
    warnings.filterwarnings("ignore", module="PIL|tifffile|scipy.io|distributed|rfpca_cli.parallel.cluster")
    logging.disable()
    # If a standard stream is closed, the next file to be opened would take its number, and get what is written to it.
    descriptor = 0
    while descriptor <= 2:
        descriptor = os.open(os.devnull, os.O_RDWR)
    os.close(descriptor)


def _show_version(value: object) -> None:
    if value:
        print(f"rfpca {__version__}")
        raise typer.Exit


def _program(
    *, version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False
) -> None:
    """Find the odd ones out in a pile of same-shaped images, arrays or recordings.

    It reads folders of images, video, NPY, NPZ, HDF5 and MATLAB files, tables and sound.

    \b
    Examples:
      rfpca detect photos/
      rfpca detect frames.npy
      rfpca fit good/ --output line3.rfpca
      rfpca detect tonight/ --model line3.rfpca --report tonight.html
    """


def _register(app: typer.Typer, name: str, command: Command) -> None:
    def run(**uses: Any) -> None:
        with _ending_cleanly(), Messages(quiet=bool(uses.get("quiet"))) as messages:
            given = {
                option.name: _typed_value(option, uses[option.name], messages)
                for option in command.options
                if uses[option.name] is not None
            }
            work = resolve_name(f"{__name__}.{command.work}")
            work(settings_from(command.declared, given), given, messages)

    parameters = list(map(_as_parameter, command.options))
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    paragraphs = [inspect.getdoc(command.declared) or ""]
    if any(option.value == "INPUT" for option in command.options):
        paragraphs.append(INPUT_HELP)
    paragraphs.append(f"\b\nExample:\n  {command.example}")
    app.command(name, cls=_SectionedCommand, help="\n\n".join(paragraphs))(run)


def _as_parameter(option: Option) -> inspect.Parameter:
    """The option as a parameter of a Typer command. Typer gives the text of each use, and `_typed_value` reads it."""
    if option.section is Section.ARGUMENT:
        typed: Any = list[str] | None if option.repeated else str
        details = typer.Argument(metavar=option.value, hidden=True)
    else:
        typed = bool | None if option.value is None else list[str] | None
        names = filter(None, [option.flag, option.short])
        section = option.section.value
        details = typer.Option(*names, metavar=option.value, help=option.help, rich_help_panel=section)
    default = inspect.Parameter.empty if option.default is REQUIRED else None
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[typed, details]
    )


def _typed_value(option: Option, uses: Any, messages: Messages) -> Any:
    """The value of an option that was given. If it takes one value and was given several, the last counts."""
    if option.value is None:
        return not option.default
    if option.repeated:
        return tuple(map(option.from_text, uses))
    if option.section is Section.ARGUMENT:
        return option.from_text(uses)
    last = uses[-1]
    if unused := [text for text in uses if text != last]:
        messages.warn(f"{option.flag} is given more than once, so {last} is used, and not {', '.join(unused)}")
    return option.from_text(last)


class _SectionedCommand(TyperCommand):
    """A command whose --help has plain sections. Typer's own panels show Python types, and squeeze the text."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Hide the nameless argument by which `evaluate` catches stray paths."""
        return [piece for piece in super().collect_usage_pieces(ctx) if piece != "[]..."]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        by_section: dict[str, list[tuple[str, str]]] = {section.value: [] for section in Section}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is not None:
                by_section[getattr(parameter, "rich_help_panel", None) or Section.MAIN.value].append(record)
        for section, records in by_section.items():
            if records:
                with formatter.section(section):
                    formatter.write_dl(records)


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    try:
        try:
            yield
        finally:
            raise_if_interrupted()  # a library may have dropped the signal, or turned it into an error
    except BrokenPipeError:
        sys.exit(PIPE_CLOSED)
    except RfpcaError as error:
        _fail(error.cause, error.remedy)
    except MemoryError:
        _fail("out of memory", "Give a smaller --memory, --size or --jobs.")
    except OSError as error:
        subject = error.filename or "reading or writing failed"
        _fail(f"{subject}: {describe(error)}", "Check the path and the free space.")
    except Exception as error:
        if os.environ.get("RFPCA_DEBUG"):
            raise
        _fail(f"{type(error).__name__}: {error}", "This is a bug. Run with RFPCA_DEBUG=1, and report what it prints.")


def _fail(cause: str, remedy: str) -> NoReturn:
    say(cause, "error")
    if remedy:
        say(remedy)
    sys.exit(ERROR)
