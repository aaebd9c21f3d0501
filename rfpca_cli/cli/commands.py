"""The commands: each one's help and options. Its work is imported only when it runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from rfpca_cli.options import (
    SCORE,
    FitSettings,
    Flagging,
    PrepareSettings,
    ProjectSettings,
    ReadSettings,
    Resources,
    ScreenFiles,
)
from rfpca_cli.options.declaring import REQUIRED, Option, Section, choice, flag, option, options_of

Own = TypeVar("Own", bound=type)

FORMATS = ("csv", "tsv", "jsonl", "table", "paths")


class Command(NamedTuple):
    declared: type  # the dataclass of its own options, whose docstring is its help
    work: str  # the function that carries it out, as "module:name" within this package
    example: str
    options: list[Option]


@dataclass(frozen=True)
class Common:
    """The options that several commands take."""

    inputs: tuple[str, ...] = option(Section.ARGUMENT, "INPUT", "", default=(), repeated=True)
    model: str | None = option(
        Section.MAIN, "MODEL", "A model from `rfpca fit`. Without it, fit on the inputs.", short="-m"
    )
    files_from: str | None = option(
        Section.READING,
        "FILE|-",
        "A list of inputs, separated by line ends or NULs. With a model, score and detect answer the paths on "
        "standard input as they arrive.",
    )
    json: bool = flag(Section.MAIN, "Print one JSON object.")
    quiet: bool = flag(Section.MAIN, "Print only problems to standard error.", short="-q")


@dataclass(frozen=True)
class ScreenOptions:
    format: str | None = choice(Section.RESULTS, FORMATS, "Default: table on a terminal, else csv.", default=None)
    null: bool = flag(Section.RESULTS, "Print paths that end in NUL, for xargs -0.", short="-0")
    explain: bool = flag(
        Section.RESULTS,
        "Add where each flagged item departs: row, col, sensor, start, end, for spectra frequency, and with several "
        "kinds the item's kind.",
    )
    exit_code: bool = flag(Section.RESULTS, "Exit with 1 if anything was flagged.")
    exit_verdict: bool = flag(
        Section.UNATTENDED,
        "Exit with 3 if the verdict is faults, and with 4 if it is changed. Either is then printed even under -q.",
    )


COMMANDS: dict[str, Command] = {}  # in the order of --help

_MODEL = options_of(Common, "model")
_INPUTS = options_of(Common, "inputs", "files_from")
_JSON = options_of(Common, "json")
_QUIET = options_of(Common, "quiet")
_OPENING = [*options_of(ReadSettings), *options_of(PrepareSettings), *_QUIET, *options_of(Resources)]
_FITTING = [*options_of(FitSettings), *_OPENING, *_INPUTS]
_SCREENING = [*options_of(ScreenFiles), *options_of(Flagging), *_FITTING]
_PROJECTING = options_of(ProjectSettings) + [each for each in _FITTING if not each.scores_only]
_TABLE = [*options_of(ScreenFiles, "output"), *options_of(ScreenOptions, "format")]


def _command(work: str, example: str, further: list[Option], first: Sequence[Option] = ()) -> Callable[[Own], Own]:
    """Declare a command, which is named after its class. `first` and `further` are options that others share."""

    def register(own: Own) -> Own:
        name = own.__name__.lower()
        COMMANDS[name] = Command(own, work, f"rfpca {name} {example}", [*first, *options_of(own), *further])
        return own

    return register


@_command("screening:screen", "sample_data/parts --report parts.html", _SCREENING, first=_MODEL)
class Detect(ScreenOptions):
    """Print rows for the flagged items alone, worst first.

    About 1 normal item in 40 is flagged too, or 1 in 100 in a run or after --clean; --false-alarms changes that.
    """


@_command("modelling:fit", "sample_data/parts --output parts.rfpca", _FITTING)
@dataclass(frozen=True)
class Fit:
    """Learn what is normal, and write the model file.

    The inputs may hold outliers. If you know that they do not, say so with --clean. A file of marks that a report
    has saved adds its fine items to the normal ones, and its faulty ones to the examples.
    """

    output: str = option(Section.MAIN, "MODEL", "The model file to write.", short="-o", default=REQUIRED)
    faulty: tuple[str, ...] = option(
        Section.MAIN,
        "INPUT",
        "Examples of faults, whose like will score higher. It may be repeated.",
        default=(),
        repeated=True,
    )
    like: str | None = option(Section.MAIN, "MODEL", "Take that model's options, but for those given here.")
    threshold: float | None = option(
        Section.MAIN, "S", "Store S as the model's default threshold. Default: 2 with --clean, otherwise 1.6.", **SCORE
    )


@_command("screening:screen", "sample_data/sensors.npy --output scores.csv", _SCREENING, first=_MODEL)
class Score(ScreenOptions):
    """Print a row for every item, in input order.

    A normal item's score passes 2 once in 100 times, and 3 once in 1,000.
    """


@_command(
    "modelling:evaluate", "--normal good/ --faulty cracked/ --faulty stained/ --model line3.rfpca", _JSON + _OPENING
)
@dataclass(frozen=True)
class Evaluate:
    """Measure a model on items you have sorted, and recommend a threshold."""

    model: str = option(Section.MAIN, "MODEL", "A model that was fitted on other items.", short="-m", default=REQUIRED)
    normal: tuple[str, ...] = option(
        Section.MAIN,
        "INPUT",
        "Items that are good, or a report's marks.json. It may be repeated.",
        default=REQUIRED,
        repeated=True,
    )
    faulty: tuple[str, ...] = option(
        Section.MAIN,
        "INPUT",
        "Items that are bad, if you have any. Repeat it to get a result for each fault.",
        default=(),
        repeated=True,
    )
    against: str | None = option(Section.MAIN, "MODEL", "Evaluate this model too, and compare the two.")
    output: str | None = option(
        Section.MAIN,
        "MODEL",
        "Write the model with the recommended threshold stored. It may be the same file.",
        short="-o",
    )
    # Paths that belong to no option. They are caught only to be refused with advice.
    stray: tuple[str, ...] = option(Section.ARGUMENT, "", "", default=(), repeated=True)


@_command(
    "modelling:accept", "sample_data/parts/part020.png --model parts.rfpca --output wider.rfpca", _OPENING + _INPUTS
)
@dataclass(frozen=True)
class Accept:
    """Write a model that also takes these items as normal.

    The items that the model was fitted on are not needed, and still pass. To teach it a new condition, such as a
    refocused camera, give about 20 good items. The marks.json that a report saves stands for its fine items.
    """

    model: str = option(Section.MAIN, "MODEL", "The model that flagged the items.", short="-m", default=REQUIRED)
    output: str = option(
        Section.MAIN, "MODEL", "The model to write. It may be the same file.", short="-o", default=REQUIRED
    )


@_command("modelling:project", "sample_data/sensors.h5 --rank 4x3 --output features.csv", _PROJECTING, first=_MODEL)
@dataclass(frozen=True)
class Project:
    """Write each item's low-dimensional representation.

    An item that cannot be read keeps its position, filled with NaN.
    """

    output: str | None = option(
        Section.MAIN, "FILE", "The file to write: .npy, .h5 or .csv. Default: print CSV.", short="-o"
    )
    reconstruct: bool = flag(
        Section.MAIN,
        "Write each item rebuilt from its components instead: to .npy, .h5 or a folder of pictures. This removes "
        "noise, and fills missing cells.",
    )
    report: str | None = option(Section.MAIN, "FILE.html", "Write a page of the components, for choosing a rank.")


@_command("modelling:info", "parts.rfpca --json", _JSON)
@dataclass(frozen=True)
class Info:
    """Show what a model was fitted on and has accepted, and how the fit went.

    MODEL is a file from `rfpca fit`.
    """

    model: str = option(Section.ARGUMENT, "MODEL", "", default=REQUIRED)


@_command("screening:history", "line3.db --report trend.html", _TABLE + _QUIET)
@dataclass(frozen=True)
class History:
    """Print the runs that --history has recorded, oldest first.

    FILE is the history.
    """

    file: str = option(Section.ARGUMENT, "FILE", "", default=REQUIRED)
    items: bool = flag(Section.MAIN, "Print a row for each item, with the time of its run.")
    run: int | None = option(Section.MAIN, "N", "With --items, only those of this run.", parse=int, expected="a number")
    flagged: bool = flag(Section.MAIN, "With --items, only the flagged ones.")
    report: str | None = option(Section.MAIN, "FILE.html", "Also write a page with the runs over time.")
