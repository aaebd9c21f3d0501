"""The options that the command line and the Python API share, and the types of their values.

A field that is added to one of these dataclasses appears in both. This module imports nothing heavy.
"""

# ruff: noqa: RUF009
# `option`, `flag` and `choice` return a dataclass field, and not a shared default.

import csv
import math
import re
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal

from rfpca_cli.errors import RfpcaError
from rfpca_cli.options.declaring import Checked, Section, choice, flag, flag_of, option, taking

if TYPE_CHECKING:
    from rfpca_cli.arrays import Bools

Shape = tuple[int, int]
Size = Shape | Literal["native"]
Box = tuple[int, int, int, int]  # top, left, bottom and right; the last two lie just outside it, as in a slice
Rank = Shape | float  # the numbers of components, or the share of each factor's variance to keep
RecordingKind = Literal["table", "sound", "array"]

DEFAULT_THRESHOLD = 2.0
MIXED_THRESHOLD = 1.6  # the default without --clean, where mild faults and rare normal items overlap
DEFAULT_SHARE = 0.9
MIN_MEMORY = 16 << 20
MIN_ITEMS = 5  # different ones, for a fit
MIN_TILE = 16
BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")  # each limits its threads
# An array's items can be pictures only if no side is shorter than this, and their ratio is no higher than that.
MIN_PICTURE_SIDE = 16
MAX_PICTURE_ASPECT = 4


def has_picture_shape(shape: Shape) -> bool:
    return min(shape) >= MIN_PICTURE_SIDE and max(shape) <= MAX_PICTURE_ASPECT * min(shape)


def shape_text(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


def parse_shape(text: str) -> Shape:
    rows, cols = re.split("[xX×]", text)
    return int(rows), int(cols)


def parse_size(text: str) -> Size:
    return "native" if text.lower() == "native" else parse_shape(text)


def _parse_rank(text: str) -> Rank:
    try:
        return float(text)
    except ValueError:
        return parse_shape(text)


def _parse_names(text: str) -> tuple[str, ...]:
    """Split at the commas. A name that holds one is put in double quotes."""
    names = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
    return tuple(name.strip() for name in names)


def _parse_memory(text: str) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([KMGT])i?)?B?\s*", text.upper(), re.IGNORECASE)
    if match is None:
        raise ValueError(text)
    number, prefix = match.groups(default=" ")
    return int(float(number) * 1024 ** " KMGT".index(prefix))


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True


def _whole_from(least: int, expected: str = "") -> dict[str, Any]:
    return taking(int, lambda value: value >= least, expected or f"{least} or more")


def _positive(expected: str) -> dict[str, Any]:
    return taking(float, lambda value: 0 < value < math.inf, expected)


_RATE = taking(float, lambda value: 0 < value < 1, "a rate between 0 and 1: 0.01 is 1%")
SCORE = taking(float, lambda value: 0 <= value < math.inf, "a score of 0 or more, such as 2")


@dataclass(frozen=True)
class FitSettings(Checked):
    """How a model is fitted. A model file stores these."""

    plain: bool = flag(Section.FITTING, "Fit exactly as the paper does, with no guard against blanks or duplicates.")
    clean: bool = flag(
        Section.MAIN,
        "The fitted inputs are all known to be normal. This makes the false-alarm rate more exact.",
        scores_only=True,
    )
    algorithm: str = choice(
        Section.FITTING, ("px-ecme", "ecme"), "Both reach the same fit, and px-ecme, the default, is faster."
    )
    df: float | None = option(
        Section.FITTING,
        "N|inf",
        "Fix the degrees of freedom; inf is the matrix normal. Default: they are estimated.",
        **taking(float, lambda df: df > 0, "a number above 0, or inf"),
    )
    tol: float | None = option(
        Section.FITTING,
        "T",
        "Stop at this gain in log-likelihood per cell. Default: 1e-10; 1e-6 for inputs of over a million cells, or "
        "with --plain 1e-8 for over 10 million; 1e-4 under a large mask, or for a few very wide items.",
        **_positive("a number above 0, such as 1e-10"),
    )
    max_iter: int = option(
        Section.FITTING, "N", "Stop after this many iterations. Default: 1000.", default=1000, **_whole_from(1)
    )
    seed: int = option(
        Section.FITTING,
        "N",
        "The seed for the fit's random choices. Default: 0.",
        default=0,
        parameter="random_state",
        **taking(int, lambda seed: 0 <= seed < 1 << 63, "a whole number from 0 to 2^63 − 1"),
    )
    light_tolerance: float = option(
        Section.FITTING,
        "PERCENT",
        "By how many percent a picture may be brighter or darker than the normal ones. Default: 10. "
        "With 0, brightness is not divided out.",
        default=10.0,
        **taking(float, lambda percent: 0 <= percent < 100, "a percentage from 0 to under 100, such as 10"),
        scores_only=True,
    )
    align: str = choice(
        Section.FITTING,
        ("auto", "on", "off"),
        "Undo each picture's shift and rotation before comparing it. Default: auto, where that helps.",
        scores_only=True,
    )
    pretrained: bool = flag(
        Section.MAIN,
        "Also look at pictures through a pretrained network, which is downloaded once. It finds finer faults, and "
        "takes about a quarter of a second of CPU time for each picture.",
        scores_only=True,
    )
    kinds: str = choice(
        Section.FITTING,
        ("auto", "folders", "off"),
        "Give each product or operating state a detector of its own. Default: auto, which finds them. With folders, "
        "the folder that holds a file names its kind.",
        scores_only=True,
    )
    order: str = choice(
        Section.FITTING,
        ("auto", "on", "off"),
        "Take the items as the frames of one run, and judge each against its neighbours. Default: auto, which tells "
        "from the items.",
        scores_only=True,
    )


@dataclass(frozen=True)
class ReadSettings(Checked):
    """How the items are found in the files."""

    dataset: str | None = option(Section.READING, "NAME", "Which array to read, if a file holds several.")
    axis: int | None = option(
        Section.READING,
        "N",
        "The axis that counts items. Default: 0, or MATLAB's last.",
        parse=int,
        expected="a whole number",
    )
    shape: Shape | None = option(
        Section.READING,
        "RxC",
        "Fold each flattened item into this shape.",
        **taking(parse_shape, lambda shape: min(shape) > 0, "ROWSxCOLS, such as 64x48"),
    )
    strict: bool = flag(Section.READING, "Stop at an unreadable file.")
    channel: int | None = option(
        Section.READING, "N", "Read only this channel of a stack, counted from 0.", **_whole_from(0)
    )
    columns: tuple[str, ...] | None = option(
        Section.RECORDINGS,
        "A,B,...",
        "The sensors. Default: all numbers but the time and an index.",
        parse=_parse_names,
        allows=lambda names: all(names) and 0 < len(names) == len(set(names)),
        expected="different names, such as angle,torque",
    )
    time: str | None = option(Section.RECORDINGS, "NAME", "The time column. Default: found by its name or values.")
    window: int | None = option(
        Section.RECORDINGS,
        "N",
        "Cut each long log or signal into items of this many rows.",
        **_whole_from(2, "a number of rows, from 2"),
    )
    step: int | None = option(
        Section.RECORDINGS,
        "N",
        "Start a window every so many rows. Default: where the last one ends.",
        **_whole_from(1, "a number of rows, from 1"),
    )
    exclude: tuple[str, ...] = option(
        Section.RECORDINGS,
        "A,B,...",
        "Columns to leave out, such as labels.",
        default=(),
        parse=_parse_names,
        expected="names, such as label,batch",
    )
    rate: float | None = option(
        Section.RECORDINGS,
        "HZ",
        "The sampling rate in Hz, where the file gives none.",
        **_positive("samples a second, such as 16000"),
    )
    item_per_row: bool = flag(Section.RECORDINGS, "Each row of a table is one item, such as a spectrum.")
    header_line: int | None = option(
        Section.RECORDINGS,
        "N",
        "The line with a table's names, from 1; 0 if it has none.",
        **_whole_from(0, "a line's number, from 1, or 0 for no header"),
    )
    missing: tuple[str, ...] = option(
        Section.RECORDINGS,
        "VALUE",
        "A number or word that means no reading. Several may be given.",
        default=(),
        repeated=True,
        expected="numbers or words",
    )
    encoding: str | None = option(
        Section.RECORDINGS,
        "NAME",
        "A table's encoding, such as shift_jis.",
        allows=_is_encoding,
        expected="a name such as utf-8, cp1251 or shift_jis",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("time", "window", "step"):
            if self.item_per_row and getattr(self, name):
                raise RfpcaError(
                    f"--item-per-row makes each row an item, so --{name} does not apply", "Leave one of them out."
                )
        if self.time in (self.columns or ()):
            raise RfpcaError(f"--time and --columns both name {self.time}", "The time is no sensor: name it once.")


@dataclass(frozen=True)
class Sensors:
    """How a model's recordings are read. A model file stores this, and the defaults describe older files."""

    names: tuple[str, ...]
    time: str | None
    header: tuple[str, ...]  # every column of the fitted files, by which a file with no header is matched
    named: bool  # whether the fitted files had a header
    window: int | None
    step: int | None
    rate: float | None = None  # in Hz
    kind: RecordingKind = "table"  # the format of the fitted files
    points: tuple[str, ...] | None = None  # if each row is an item, its columns; `names` is then just "value"
    oldest_first: bool = False  # whether a table that lists its newest row first is turned round
    units: tuple[str, ...] = ()  # for each sensor, the one written in its cells; none if no sensor has one
    gaps: tuple[int, ...] = ()  # for each sensor, the longest gap in rows that is filled; none if no sensor is slow
    missing: tuple[str, ...] = ()  # these three as in ReadSettings
    encoding: str | None = None
    header_line: int | None = None
    axis_step: float | None = None  # from row to row of the time column, if the fitted files agreed on it
    axis_start: float | None = None  # likewise its first value, unless it is a clock


@dataclass(frozen=True)
class PrepareSettings(Checked):
    """How the items are prepared for the model."""

    size: Size | None = option(
        Section.READING,
        "RxC|native",
        "Reduce each item to this size. Default: at most 128 a side.",
        **taking(parse_size, lambda size: size == "native" or min(size) > 0, "ROWSxCOLS, such as 64x48, or native"),
    )
    gray: bool = flag(Section.READING, "Drop colour.")
    mask: str | None = option(
        Section.READING, "FILE", "An image or .npy that is non-zero at the cells to ignore.", expected="a path"
    )
    signal: str = choice(
        Section.RECORDINGS,
        ("auto", "curve", "spectrum"),
        "Compare recordings as curves, or also by their spectra. Default: auto, for vibration and sound.",
        scores_only=True,
    )
    tile: int | Literal["auto", "off"] = option(
        Section.READING,
        "N|auto|off",
        "Also look at each picture at its own resolution, in tiles of this many pixels a side, which finds defects "
        "of a few pixels. Default: auto, which takes 128 for large pictures of an even surface.",
        default="auto",
        scores_only=True,
        parse=lambda text: text if text in ("auto", "off") else int(text),
        allows=lambda tile: tile in ("auto", "off") or tile >= MIN_TILE,
        expected=f"{MIN_TILE} pixels or more, such as 128; or auto or off",
    )
    # Stands in for `mask` under --like: that model's mask, and the shape of its inputs.
    earlier_mask: "tuple[Bools, Shape] | None" = None


@dataclass(frozen=True)
class ProjectSettings:
    rank: Rank | None = option(
        Section.MAIN,
        "RxC|SHARE",
        "The numbers of row and column components, or enough to keep this share of each factor's variance. "
        f"Default: {DEFAULT_SHARE}.",
        parse=_parse_rank,
        allows=lambda rank: min(rank) > 0 if isinstance(rank, tuple) else 0 < rank < 1,
        expected="ROWSxCOLS, such as 4x3, or a share of the variance between 0 and 1, such as 0.95",
    )
    whiten: bool = flag(
        Section.MAIN,
        "Without whitening, the distances between items are kept, as nearest neighbours and clustering need. "
        "By default every component is scaled to the same variance, which suits regression.",
        default=True,
    )


@dataclass(frozen=True)
class Resources(Checked):
    jobs: int | None = option(
        Section.RESOURCES,
        "N",
        "How many CPUs to use, by threads and worker processes. Default: all.",
        parameter="n_jobs",
        **_whole_from(1),
    )
    memory: int | None = option(
        Section.RESOURCES,
        "SIZE",
        "The memory budget, in bytes or such as 512M. Default: 512M for each CPU and at least 1G, "
        "within half of the machine's or the container's memory.",
        **taking(_parse_memory, lambda size: size >= MIN_MEMORY, "a size of at least 16M, such as 512M or 2G"),
    )
    scheduler: str | None = option(Section.RESOURCES, "ADDRESS", "Do the work on the workers of this Dask scheduler.")
    network: str | None = option(
        Section.RESOURCES,
        "PATH",
        "The pretrained network's weights, for a machine with no internet.",
        expected="a path",
        scores_only=True,
    )


@dataclass(frozen=True)
class Rule:
    """When an item is flagged: by its score, or else by its weight."""

    threshold: float = DEFAULT_THRESHOLD
    weight_below: float | None = None
    false_discoveries: float | None = None  # with it, `threshold` is raised once every item has been scored

    @property
    def false_alarms(self) -> float | None:
        return 10**-self.threshold if self.weight_below is None else None

    def __str__(self) -> str:
        if self.weight_below is not None:
            return f"weight under {self.weight_below}"
        text = f"score above {self.threshold:.3g}"
        if self.false_discoveries:
            text += f", for {100 * self.false_discoveries:.3g}% false discoveries"
        return text


@dataclass(frozen=True)
class Flagging:
    """The ways to choose a `Rule`."""

    threshold: float | None = option(
        Section.MAIN,
        "S",
        "Flag items that score above this. A normal item passes 2 once in 100 times. "
        "Default: the model's, which is 2 after --clean, and otherwise 1.6.",
        **SCORE,
    )
    false_alarms: float | None = option(
        Section.FLAGGING, "P", "The threshold as a rate: 0.01 is a score of 2.", **_RATE
    )
    weight_below: float | None = option(
        Section.FLAGGING,
        "W",
        "Flag items whose weight is under this instead.",
        **_positive("a number above 0, such as 0.5"),
    )
    false_discoveries: float | None = option(
        Section.FLAGGING,
        "Q",
        "Choose the threshold from the batch, so that about this share of the flags are false.",
        **_RATE,
    )

    def __post_init__(self) -> None:
        if len(given := given_in(self)) > 1:
            named = " and ".join(map(flag_of, given))
            raise RfpcaError(f"{named} each set the rule for flagging", "Give only one of them.")

    def rule(self, default_threshold: float) -> Rule:
        if self.weight_below is not None:
            return Rule(weight_below=self.weight_below)
        if rate := self.false_alarms or self.false_discoveries:
            return Rule(-math.log10(rate), false_discoveries=self.false_discoveries)
        return Rule(default_threshold if self.threshold is None else self.threshold)


@dataclass(frozen=True)
class ScreenFiles:
    """The files that a screening writes."""

    output: str | None = option(
        Section.MAIN,
        "FILE",
        "Write the rows here: .csv, .tsv or .jsonl.",
        short="-o",
        parse=lambda path: None if path == "-" else path,
    )
    report: str | None = option(Section.MAIN, "FILE.html", "Also write the picture report.")
    maps: str | None = option(Section.RESULTS, "DIR|FILE.h5", "Write each row's heat map, as a PNG or as numbers.")
    keep: str | None = option(Section.RESULTS, "FILE", "Write the unflagged items as one stack: .npy, .h5 or .tif.")
    history: str | None = option(
        Section.UNATTENDED,
        "FILE",
        "Record the run in this SQLite file, and pass over the items that it already has. It needs --model.",
        expected="a path",
    )
    summary: str | None = option(Section.UNATTENDED, "FILE.json", "Write the run's counts and verdict.")

    def __post_init__(self) -> None:
        if self.report is not None and not self.report.lower().endswith((".html", ".htm")):
            raise RfpcaError(f"the report {self.report} would be a web page", "End its name in .html.")


def given_in(*groups: Any) -> dict[str, Any]:
    """The fields of some settings that differ from their defaults."""
    return {
        each.name: getattr(settings, each.name)
        for settings in groups
        for each in fields(settings)
        if getattr(settings, each.name) != each.default
    }
