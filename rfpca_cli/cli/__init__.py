"""The program: it gives the commands to Click, and turns every way of ending into an exit status.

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
from typing import Any, NoReturn

import click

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
    for name, command in COMMANDS.items():
        _program.add_command(_SectionedCommand(name, command))
    try:
        _program(prog_name="rfpca")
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


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        """List the commands with the most used first. Click would sort them."""
        return list(COMMANDS)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, message="rfpca %(version)s", help="Print the version.")
def _program() -> None:
    """Find the odd ones out in a pile of same-shaped images, arrays or recordings.

    It reads folders of images, video, NPY, NPZ, HDF5 and MATLAB files, tables and sound.

    \b
    Examples:
      rfpca detect photos/
      rfpca detect frames.npy
      rfpca fit good/ --output line3.rfpca
      rfpca detect tonight/ --model line3.rfpca --report tonight.html
    """


class _SectionedCommand(click.Command):
    """One of COMMANDS, whose --help lists its options in sections."""

    def __init__(self, name: str, command: Command) -> None:
        paragraphs = [inspect.getdoc(command.declared) or ""]
        if any(option.value == "INPUT" for option in command.options):
            paragraphs.append(INPUT_HELP)
        paragraphs.append(f"\b\nExample:\n  {command.example}")
        parameters = list(map(_as_parameter, command.options))
        super().__init__(name, callback=self._run, params=parameters, help="\n\n".join(paragraphs))
        self._command = command

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        """Hide the nameless argument by which `evaluate` catches stray paths."""
        return [piece for piece in super().collect_usage_pieces(ctx) if piece != "[]..."]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = {option.name: option.section for option in self._command.options}
        records: dict[Section, list[tuple[str, str]]] = {section: [] for section in Section}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                records[sections.get(parameter.name, Section.MAIN)].append(record)
        for section, its_records in records.items():
            if its_records:
                with formatter.section(section.value):
                    formatter.write_dl(its_records)

    def _run(self, **uses: Any) -> None:
        command = self._command
        with _ending_cleanly(), Messages(quiet=bool(uses.get("quiet"))) as messages:
            given = {
                option.name: _typed_value(option, uses[option.name], messages)
                for option in command.options
                if uses[option.name] not in (False, ())
            }
            work = resolve_name(f"{__name__}.{command.work}")
            work(settings_from(command.declared, given), given, messages)


def _as_parameter(option: Option) -> click.Parameter:
    """Click gives the text of each use of the option, and `_typed_value` reads it."""
    required = option.default is REQUIRED
    if option.section is Section.ARGUMENT:
        if option.repeated:
            return click.Argument([option.name], nargs=-1, metavar=f"[{option.value}]...")
        return click.Argument([option.name], metavar=option.value)
    names = list(filter(None, [option.name, option.flag, option.short]))
    if option.value is None:
        return click.Option(names, is_flag=True, help=option.help)
    return click.Option(names, multiple=True, required=required, metavar=option.value, help=option.help)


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
