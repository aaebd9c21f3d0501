"""The choices that a caller can make, with their defaults and their checks. This module imports nothing heavy."""

import csv
import math
import re
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal

from rfpca_cli.errors import RfpcaError

if TYPE_CHECKING:
    from rfpca_cli.arrays import Bools

Shape = tuple[int, int]
Size = Shape | Literal["native"]
Box = tuple[int, int, int, int]  # top, left, bottom and right; the last two lie just outside it, as in a slice
Rank = Shape | float  # the numbers of components, or the share of each factor's variance to keep
RecordingKind = Literal["table", "sound", "array"]

ALGORITHMS = ("px-ecme", "ecme")
ALIGNMENTS = ("auto", "on", "off")
KIND_CHOICES = ("auto", "folders", "off")
SIGNALS = ("auto", "curve", "spectrum")
DEFAULT_THRESHOLD = 2.0
DEFAULT_SHARE = 0.9
DEFAULT_MEMORY = "1G"
MIN_MEMORY = 16 << 20
MIN_ITEMS = 5  # different ones, for a fit
MIN_TILE = 16
BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")  # each limits its threads
# An array's items can be pictures only if no side is shorter than this, and their ratio is no higher than this.
MIN_PICTURE_SIDE, MAX_PICTURE_ASPECT = 16, 4


@dataclass(frozen=True)
class FitSettings:
    plain: bool = False
    clean: bool = False
    algorithm: str = "px-ecme"
    df: float | None = None  # None: estimate it
    tol: float | None = None  # None: choose by the amount of data
    max_iter: int = 1000
    seed: int = 0
    light_tolerance: float = 10.0  # in percent
    align: str = "auto"
    pretrained: bool = False
    kinds: str = "auto"

    def __post_init__(self) -> None:
        _require(self.algorithm in ALGORITHMS, "--algorithm", self.algorithm, "px-ecme or ecme")
        _require(self.df is None or self.df > 0, "--df", self.df, "a number above 0, or inf")
        _require(self.tol is None or 0 < self.tol < math.inf, "--tol", self.tol, "a number above 0, such as 1e-10")
        _require(self.max_iter >= 1, "--max-iter", self.max_iter, "1 or more")
        _require(0 <= self.seed < 1 << 63, "--seed", self.seed, "a whole number from 0 to 2^63 − 1")
        _require(
            0 <= self.light_tolerance < 100,
            "--light-tolerance",
            self.light_tolerance,
            "a percentage from 0 to under 100, such as 10",
        )
        _require(self.align in ALIGNMENTS, "--align", self.align, "auto, on or off")
        _require(self.kinds in KIND_CHOICES, "--kinds", self.kinds, "auto, folders or off")


@dataclass(frozen=True)
class ReadSettings:
    """How to find the items in the files."""

    dataset: str | None = None
    axis: int | None = None
    shape: Shape | None = None
    strict: bool = False
    channel: int | None = None
    columns: tuple[str, ...] | None = None
    time: str | None = None
    window: int | None = None
    step: int | None = None
    exclude: tuple[str, ...] = ()
    rate: float | None = None  # in Hz
    item_per_row: bool = False
    header_line: int | None = None  # counted from 1; 0 says that there is none
    missing: tuple[str, ...] = ()  # numbers or words
    encoding: str | None = None

    def __post_init__(self) -> None:
        _require(self.channel is None or self.channel >= 0, "--channel", self.channel, "0 or more")
        _require(self.window is None or self.window >= 2, "--window", self.window, "a number of rows, from 2")
        _require(self.step is None or self.step >= 1, "--step", self.step, "a number of rows, from 1")
        _require(self.rate is None or 0 < self.rate < math.inf, "--rate", self.rate, "samples a second, such as 16000")
        _require(
            self.header_line is None or self.header_line >= 0,
            "--header-line",
            self.header_line,
            "a line's number, from 1, or 0 for no header",
        )
        _require(
            self.encoding is None or _is_encoding(self.encoding),
            "--encoding",
            self.encoding,
            "a name such as utf-8, cp1251 or shift_jis",
        )
        if self.item_per_row and (self.window or self.step or self.time):
            other = "--time" if self.time else "--window" if self.window else "--step"
            raise RfpcaError(
                f"--item-per-row makes each row an item, so {other} does not apply", "Leave one of them out."
            )
        if self.columns is not None:
            distinct = all(self.columns) and 0 < len(self.columns) == len(set(self.columns))
            _require(distinct, "--columns", ",".join(self.columns) or "empty", "different names, such as angle,torque")
            if self.time in self.columns:
                raise RfpcaError(f"--time and --columns both name {self.time}", "The time is no sensor: name it once.")


@dataclass(frozen=True)
class Sensors:
    """How recordings are read. A model keeps this. The defaults describe the models that lack those fields."""

    names: tuple[str, ...]
    time: str | None
    header: tuple[str, ...]  # every column of the fitted files, by which a file with no header is matched
    named: bool  # whether the fitted files had a header
    window: int | None
    step: int | None
    rate: float | None = None  # in Hz
    kind: RecordingKind = "table"  # of the fitted files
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
class PrepareSettings:
    size: Size | None = None
    gray: bool = False
    mask: str | None = None
    signal: str = "auto"
    tile: int | None = None
    # Stands in for `mask` under --like: that model's mask, and the shape of its inputs.
    earlier_mask: "tuple[Bools, Shape] | None" = None

    def __post_init__(self) -> None:
        _require(self.signal in SIGNALS, "--signal", self.signal, "auto, curve or spectrum")
        _require(
            self.tile is None or self.tile >= MIN_TILE, "--tile", self.tile, f"{MIN_TILE} pixels or more, such as 128"
        )


@dataclass(frozen=True)
class Resources:
    jobs: int | None = None  # None: every CPU that this process is granted
    memory: int = field(default_factory=lambda: parse_memory(DEFAULT_MEMORY))
    scheduler: str | None = None
    network: str | None = None  # where the pretrained network's weights are; None: download them

    def __post_init__(self) -> None:
        _require(self.jobs is None or self.jobs >= 1, "--jobs", self.jobs, "1 or more")
        _require(self.memory >= MIN_MEMORY, "--memory", f"{self.memory} bytes", "at least 16M")

    def check_network_is_used(self, pretrained: bool) -> None:
        if self.network is not None and not pretrained:
            raise RfpcaError(
                "--network gives the weights of the pretrained network, and this model does not use it",
                "Leave the option out, or fit a model with --pretrained.",
            )


@dataclass(frozen=True)
class Rule:
    """When an item is flagged: by its score, or else by its weight."""

    threshold: float = DEFAULT_THRESHOLD
    weight_below: float | None = None
    false_discoveries: float | None = None  # with it, `threshold` is raised once the whole batch has been scored

    @classmethod
    def choose(
        cls,
        threshold: float | None,
        false_alarms: float | None = None,
        weight_below: float | None = None,
        false_discoveries: float | None = None,
        *,
        default: float = DEFAULT_THRESHOLD,
    ) -> "Rule":
        options = {"--threshold": threshold, "--false-alarms": false_alarms, "--weight-below": weight_below}
        options["--false-discoveries"] = false_discoveries
        given = [name for name, value in options.items() if value is not None]
        if len(given) > 1:
            raise RfpcaError(f"{' and '.join(given)} each set the rule for flagging", "Give only one of them.")
        if weight_below is not None:
            _require(0 < weight_below < math.inf, "--weight-below", weight_below, "a number above 0, such as 0.5")
            return cls(weight_below=weight_below)
        if (share := false_alarms if false_discoveries is None else false_discoveries) is not None:
            _require(0 < share < 1, given[0], share, "a rate between 0 and 1: 0.01 is 1%")
            return cls(-math.log10(share), false_discoveries=false_discoveries)
        if threshold is not None:
            _require(0 <= threshold < math.inf, "--threshold", threshold, "a score of 0 or more, such as 2")
        return cls(default if threshold is None else threshold)

    @property
    def false_alarms(self) -> float | None:
        return 10**-self.threshold if self.weight_below is None else None

    def __str__(self) -> str:
        if self.weight_below is not None:
            return f"weight under {self.weight_below}"
        share = self.false_discoveries
        return f"score above {self.threshold:.3g}" + (f", for {100 * share:.3g}% false discoveries" if share else "")


def given_in(*settings: FitSettings | ReadSettings | PrepareSettings) -> dict[str, Any]:
    """The fields that differ from their defaults."""
    return {
        field.name: value
        for each in settings
        for field in fields(each)
        if (value := getattr(each, field.name)) != field.default
    }


def parse_shape(text: str, option: str, expected: str = "ROWSxCOLS, such as 64x48") -> Shape:
    match = re.fullmatch(r"\s*0*([1-9]\d*)\s*[xX×]\s*0*([1-9]\d*)\s*", text)
    if match is None:
        raise _invalid(option, text, expected)
    return int(match[1]), int(match[2])


def parse_rank(text: str, option: str = "--rank") -> Rank:
    expected = "ROWSxCOLS, such as 4x3, or a share of the variance between 0 and 1, such as 0.95"
    try:
        share = float(text)
    except ValueError:
        return parse_shape(text, option, expected)
    _require(0 < share < 1, option, text, expected)
    return share


def parse_names(text: str) -> tuple[str, ...]:
    """Separated by commas. A name that holds one is put in double quotes."""
    return tuple(name.strip() for name in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), []))


def parse_size(text: str) -> Size:
    return "native" if text.lower() == "native" else parse_shape(text, "--size", "ROWSxCOLS, such as 64x48, or native")


def parse_memory(text: str) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([KMGT])i?)?B?\s*", text, re.IGNORECASE)
    if match is None:
        raise _invalid("--memory", text, "a size, such as 512M or 2G")
    return int(float(match[1]) * 1024 ** " KMGT".index((match[2] or " ").upper()))


def has_picture_shape(shape: Shape) -> bool:
    return min(shape) >= MIN_PICTURE_SIDE and max(shape) <= MAX_PICTURE_ASPECT * min(shape)


def shape_text(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True


def _require(holds: bool, option: str, value: object, expected: str) -> None:
    if not holds:
        raise _invalid(option, value, expected)


def _invalid(option: str, value: object, expected: str) -> RfpcaError:
    return RfpcaError(f"{option} cannot be {value}", f"Give {expected}.")
