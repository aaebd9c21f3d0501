"""The options that only the command line has, and how any declared option is shown to Typer."""

# `option`, `flag` and `choice` return a dataclass field, and not a shared default.

import inspect
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from rfpca_cli.listener import Listener
from rfpca_cli.options import SCORE
from rfpca_cli.options.declaring import REQUIRED, Option, Section, choice, flag, option

FORMATS = ("csv", "tsv", "jsonl", "table", "paths")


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
        "Exit with 3 if the verdict is faults, and with 4 if it is changed. Even -q then prints these, and unclear.",
    )


@dataclass(frozen=True)
class FitOptions:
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


@dataclass(frozen=True)
class EvaluateOptions:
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


@dataclass(frozen=True)
class AcceptOptions:
    model: str = option(Section.MAIN, "MODEL", "The model that flagged the items.", short="-m", default=REQUIRED)
    output: str = option(
        Section.MAIN, "MODEL", "The model to write. It may be the same file.", short="-o", default=REQUIRED
    )


@dataclass(frozen=True)
class ProjectOptions:
    output: str | None = option(
        Section.MAIN, "FILE", "The file to write: .npy, .h5 or .csv. Default: print CSV.", short="-o"
    )
    reconstruct: bool = flag(
        Section.MAIN,
        "Write each item rebuilt from its components instead: to .npy, .h5 or a folder of pictures. This removes "
        "noise, and fills missing cells.",
    )
    report: str | None = option(Section.MAIN, "FILE.html", "Write a page of the components, for choosing a rank.")


@dataclass(frozen=True)
class InfoOptions:
    model: str = option(Section.ARGUMENT, "MODEL", "", default=REQUIRED)


@dataclass(frozen=True)
class HistoryOptions:
    file: str = option(Section.ARGUMENT, "FILE", "", default=REQUIRED)
    items: bool = flag(Section.MAIN, "Print a row for each item, with the time of its run.")
    run: int | None = option(Section.MAIN, "N", "With --items, only those of this run.", parse=int, expected="a number")
    flagged: bool = flag(Section.MAIN, "With --items, only the flagged ones.")
    report: str | None = option(Section.MAIN, "FILE.html", "Also write a page with the runs over time.")


def as_parameter(option: Option) -> inspect.Parameter:
    """The option as a parameter of a Typer command. Typer gives the text of each use, and `typed_value` reads it."""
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


def typed_value(option: Option, uses: Any, listener: Listener) -> Any:
    """The value of an option that was given. If it takes one value and was given several, the last counts."""
    if option.value is None:
        return not option.default
    if option.repeated:
        return tuple(map(option.from_text, uses))
    if option.section is Section.ARGUMENT:
        return option.from_text(uses)
    last = uses[-1]
    if unused := [text for text in uses if text != last]:
        listener.warn(f"{option.flag} is given more than once, so {last} is used, and not {', '.join(unused)}")
    return option.from_text(last)
