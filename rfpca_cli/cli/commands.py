"""The commands: each one's help and options. Its work is imported only when it runs."""

from collections.abc import Callable
from typing import NamedTuple

from rfpca_cli.cli.messages import Messages
from rfpca_cli.cli.options import (
    AcceptOptions,
    Common,
    EvaluateOptions,
    FitOptions,
    HistoryOptions,
    InfoOptions,
    ProjectOptions,
    ScreenOptions,
)
from rfpca_cli.options import (
    FitSettings,
    Flagging,
    PrepareSettings,
    ProjectSettings,
    ReadSettings,
    Resources,
    ScreenFiles,
)
from rfpca_cli.options.declaring import Given, Option, options_of

Action = Callable[[Given, Messages], None]


class Command(NamedTuple):
    action: Action  # its docstring is the command's help
    example: str
    options: list[Option]


COMMANDS: dict[str, Command] = {}  # in the order of --help

_MODEL = options_of(Common, "model")
_INPUTS = options_of(Common, "inputs", "files_from")
_JSON = options_of(Common, "json")
_QUIET = options_of(Common, "quiet")
_OPENING = [*options_of(ReadSettings), *options_of(PrepareSettings), *_QUIET, *options_of(Resources)]
_FITTING = [*options_of(FitSettings), *_OPENING, *_INPUTS]
_SCREENING = [*_MODEL, *options_of(ScreenOptions), *options_of(ScreenFiles), *options_of(Flagging), *_FITTING]
_PROJECTING = [each for each in _FITTING if not each.scores_only]
_TABLE = [*options_of(ScreenFiles, "output"), *options_of(ScreenOptions, "format")]


def _command(example: str, options: list[Option]) -> Callable[[Action], Action]:
    def register(action: Action) -> Action:
        COMMANDS[action.__name__] = Command(action, f"rfpca {action.__name__} {example}", options)
        return action

    return register


@_command("sample_data/parts --report parts.html", _SCREENING)
def detect(given: Given, messages: Messages) -> None:
    """Print rows for the flagged items alone, worst first.

    By default about 1 normal item in 100 is flagged too; --false-alarms changes that.
    """
    from rfpca_cli.cli import screening

    screening.screen(given, messages, flagged_only=True)


@_command("sample_data/parts --output parts.rfpca", [*options_of(FitOptions), *_FITTING])
def fit(given: Given, messages: Messages) -> None:
    """Learn what is normal, and write the model file.

    The inputs may hold outliers. If you know that they do not, say so with --clean. A file of marks that a report
    has saved adds its fine items to the normal ones, and its faulty ones to the examples.
    """
    from rfpca_cli.cli import modelling

    modelling.fit(given, messages)


@_command("sample_data/sensors.npy --output scores.csv", _SCREENING)
def score(given: Given, messages: Messages) -> None:
    """Print a row for every item, in input order.

    A normal item's score passes 2 once in 100 times, and 3 once in 1,000.
    """
    from rfpca_cli.cli import screening

    screening.screen(given, messages, flagged_only=False)


@_command(
    "--normal good/ --faulty cracked/ --faulty stained/ --model line3.rfpca",
    [*options_of(EvaluateOptions), *_JSON, *_OPENING],
)
def evaluate(given: Given, messages: Messages) -> None:
    """Measure a model on items you have sorted, and recommend a threshold."""
    from rfpca_cli.cli import modelling

    modelling.evaluate(given, messages)


@_command(
    "sample_data/parts/part020.png --model parts.rfpca --output wider.rfpca",
    [*options_of(AcceptOptions), *_OPENING, *_INPUTS],
)
def accept(given: Given, messages: Messages) -> None:
    """Write a model that also takes these items as normal.

    The items that the model was fitted on are not needed, and still pass. To teach it a new condition, such as a
    refocused camera, give about 20 good items. The marks.json that a report saves stands for its fine items.
    """
    from rfpca_cli.cli import modelling

    modelling.accept(given, messages)


@_command(
    "sample_data/sensors.h5 --rank 4x3 --output features.csv",
    [*_MODEL, *options_of(ProjectOptions), *options_of(ProjectSettings), *_PROJECTING],
)
def project(given: Given, messages: Messages) -> None:
    """Write each item's low-dimensional representation.

    An item that cannot be read keeps its position, filled with NaN.
    """
    from rfpca_cli.cli import modelling

    modelling.project(given, messages)


@_command("parts.rfpca --json", [*options_of(InfoOptions), *_JSON])
def info(given: Given, messages: Messages) -> None:
    """Show what a model was fitted on and has accepted, and how the fit went.

    MODEL is a file from `rfpca fit`.
    """
    from rfpca_cli.cli import info

    info.show(given)


@_command("line3.db --report trend.html", [*options_of(HistoryOptions), *_TABLE, *_QUIET])
def history(given: Given, messages: Messages) -> None:
    """Print the runs that --history has recorded, oldest first.

    FILE is the history.
    """
    from rfpca_cli.cli import screening

    screening.history(given, messages)
