"""The options that several commands share."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Annotated, Any

from typer import Argument, Option

from rfpca_cli.cli.options.help_sections import DETECTOR_OPTIONS, FIRST, FITTING, READING, RECORDINGS, RUNNING
from rfpca_cli.errors import contradiction
from rfpca_cli.options import (
    DEFAULT_MEMORY,
    FitSettings,
    PrepareSettings,
    ReadSettings,
    Resources,
    parse_memory,
    parse_names,
    parse_shape,
    parse_size,
)


def option(*names: str, value: str | None = None, help: str, section: str = FIRST) -> Any:
    return Option(*names, metavar=value, help=help, show_default=False, rich_help_panel=section)


def argument(name: str) -> Any:
    """Typer would list it with its Python type, so the command's own text explains it instead."""
    return Argument(metavar=name, hidden=True)


INPUT_HELP = "Each INPUT is a folder, an image, a video, a table, a sound file, or an NPY, NPZ, HDF5 or MATLAB file."
ModelPath = Annotated[
    str | None, option("--model", "-m", value="MODEL", help="A model from `rfpca fit`. Without it, fit on the inputs.")
]
UsesNetwork = Annotated[
    bool, option("--pretrained", help="Not needed: the model says whether it uses the network.", section=RUNNING)
]


@dataclass(frozen=True)
class Reading:
    dataset: Annotated[
        str | None,
        option("--dataset", value="NAME", help="Which array to read, if a file holds several.", section=READING),
    ] = None
    axis: Annotated[
        int | None,
        option("--axis", value="N", help="The axis that counts items. Default: 0, or MATLAB's last.", section=READING),
    ] = None
    shape: Annotated[
        str | None, option("--shape", value="RxC", help="Fold each flattened item into this shape.", section=READING)
    ] = None
    size: Annotated[
        str | None,
        option(
            "--size",
            value="RxC|native",
            help="Reduce each item to this size. Default: at most 128 a side.",
            section=READING,
        ),
    ] = None
    tile: Annotated[
        int | None,
        option(
            "--tile",
            value="N",
            help="Also look at each picture at its own resolution, in tiles of NxN pixels, such as 128. It finds "
            "defects of a few pixels on a surface.",
            section=READING,
        ),
    ] = None
    gray: Annotated[bool, option("--gray", help="Drop colour.", section=READING)] = False
    mask: Annotated[
        str | None,
        option(
            "--mask", value="FILE", help="An image or .npy that is non-zero at the cells to ignore.", section=READING
        ),
    ] = None
    channel: Annotated[
        int | None,
        option("--channel", value="N", help="Read only this channel of a stack, counted from 0.", section=READING),
    ] = None
    columns: Annotated[
        str | None,
        option(
            "--columns",
            value="A,B,...",
            help="The sensors. Default: all numbers but the time and an index.",
            section=RECORDINGS,
        ),
    ] = None
    exclude: Annotated[
        str | None,
        option("--exclude", value="A,B,...", help="Columns to leave out, such as labels.", section=RECORDINGS),
    ] = None
    time: Annotated[
        str | None,
        option(
            "--time", value="NAME", help="The time column. Default: found by its name or values.", section=RECORDINGS
        ),
    ] = None
    window: Annotated[
        int | None,
        option("--window", value="N", help="Cut each long log or signal into items of N rows.", section=RECORDINGS),
    ] = None
    step: Annotated[
        int | None,
        option(
            "--step",
            value="N",
            help="Start a window every N rows. Default: where the last one ends.",
            section=RECORDINGS,
        ),
    ] = None
    rate: Annotated[
        float | None,
        option("--rate", value="HZ", help="The sampling rate, where the file gives none.", section=RECORDINGS),
    ] = None
    signal: Annotated[
        str,
        option(
            "--signal",
            value="auto|curve|spectrum",
            help="Compare recordings as curves, or also by their spectra. Default: auto, for vibration and sound.",
            section=RECORDINGS,
        ),
    ] = "auto"
    item_per_row: Annotated[
        bool, option("--item-per-row", help="Each row of a table is one item, such as a spectrum.", section=RECORDINGS)
    ] = False
    header_line: Annotated[
        int | None,
        option(
            "--header-line",
            value="N",
            help="The line with a table's names, from 1; 0 if it has none.",
            section=RECORDINGS,
        ),
    ] = None
    missing: Annotated[
        list[str] | None,
        option(
            "--missing",
            value="VALUE",
            help="A number or word that means no reading. It may be repeated.",
            section=RECORDINGS,
        ),
    ] = None
    encoding: Annotated[
        str | None,
        option("--encoding", value="NAME", help="A table's encoding, such as shift_jis.", section=RECORDINGS),
    ] = None
    strict: Annotated[bool, option("--strict", help="Stop at an unreadable file.", section=READING)] = False

    def reading(self) -> ReadSettings:
        as_given = (
            "dataset",
            "axis",
            "strict",
            "channel",
            "time",
            "window",
            "step",
            "rate",
            "item_per_row",
            "header_line",
            "encoding",
        )
        return ReadSettings(
            shape=None if self.shape is None else parse_shape(self.shape, "--shape"),
            columns=None if self.columns is None else parse_names(self.columns),
            exclude=parse_names(self.exclude or ""),
            missing=tuple(self.missing or ()),
            **{name: getattr(self, name) for name in as_given},
        )

    def preparing(self) -> PrepareSettings:
        size = None if self.size is None else parse_size(self.size)
        return PrepareSettings(size, self.gray, self.mask, self.signal, self.tile)


@dataclass(frozen=True)
class Inputs(Reading):
    paths: Annotated[list[str] | None, argument("INPUT")] = None
    files_from: Annotated[
        str | None,
        option(
            "--files-from",
            value="FILE|-",
            help="A list of inputs, separated by line ends or NULs. With a model, score and detect answer the paths "
            "on standard input as they arrive.",
            section=READING,
        ),
    ] = None


@dataclass(frozen=True)
class Fitting:
    clean: Annotated[
        bool,
        option(
            "--clean", help="The fitted inputs are all known to be normal. This makes the false-alarm rate more exact."
        ),
    ] = False
    pretrained: Annotated[
        bool,
        option(
            "--pretrained",
            help="Also look at pictures through a pretrained network, which is downloaded once. It finds finer "
            "faults, and takes about a quarter of a second of CPU time for each picture.",
        ),
    ] = False
    kinds: Annotated[
        str | None,
        option(
            "--kinds",
            value="auto|folders|off",
            help="Give each product or operating state a detector of its own. Default: auto, which finds them. With "
            "folders, the folder that holds a file names its kind.",
            section=FITTING,
        ),
    ] = None
    plain: Annotated[
        bool,
        option(
            "--plain",
            help="Fit exactly as the paper does, with no guard against blank items or copies.",
            section=FITTING,
        ),
    ] = False
    algorithm: Annotated[
        str | None,
        option(
            "--algorithm",
            value="px-ecme|ecme",
            help="Both reach the same fit, and px-ecme, the default, is faster.",
            section=FITTING,
        ),
    ] = None
    df: Annotated[
        float | None,
        option("--df", value="N|inf", help="Fix the degrees of freedom; inf is the matrix normal.", section=FITTING),
    ] = None
    tol: Annotated[
        float | None,
        option(
            "--tol",
            value="T",
            help="Stop at this gain in log-likelihood per cell. Default: 1e-10; 1e-6 for inputs of over "
            "a million cells, or with --plain 1e-8 for over 10 million; "
            "1e-4 under a large mask, or for a few very wide items.",
            section=FITTING,
        ),
    ] = None
    max_iter: Annotated[
        int | None,
        option(
            "--max-iter",
            value="N",
            help=f"Stop after this many iterations. Default: {FitSettings.max_iter}.",
            section=FITTING,
        ),
    ] = None
    seed: Annotated[
        int | None,
        option("--seed", value="N", help="The seed for the fit's random choices. Default: 0.", section=FITTING),
    ] = None
    light_tolerance: Annotated[
        float | None,
        option(
            "--light-tolerance",
            value="PERCENT",
            help="How much brighter or darker than the normal ones a picture may be. Default: 10. "
            "With 0, brightness is not divided out.",
            section=FITTING,
        ),
    ] = None
    align: Annotated[
        str | None,
        option(
            "--align",
            value="auto|on|off",
            help="Undo each picture's shift and rotation before comparing it. Default: auto, where that helps.",
            section=FITTING,
        ),
    ] = None

    def _given(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None and value is not False}

    def settings(self, defaults: FitSettings | None = None) -> FitSettings:
        return replace(defaults or FitSettings(), **self._given())

    def check_against(self, stored: FitSettings, model: str) -> None:
        for name, value in self._given().items():
            if getattr(stored, name) != value:
                raise contradiction(f"--{name.replace('_', '-')}", model)


@dataclass(frozen=True)
class Running:
    jobs: Annotated[
        int | None,
        option(
            "--jobs",
            value="N",
            help="How many CPUs to use, by threads and worker processes. Default: all.",
            section=RUNNING,
        ),
    ] = None
    memory: Annotated[
        str,
        option(
            "--memory",
            value="SIZE",
            help=f"The memory budget, such as 512M. Default: {DEFAULT_MEMORY}.",
            section=RUNNING,
        ),
    ] = DEFAULT_MEMORY
    scheduler: Annotated[
        str | None,
        option(
            "--scheduler", value="ADDRESS", help="Do the work on the workers of this Dask scheduler.", section=RUNNING
        ),
    ] = None
    network: Annotated[
        str | None,
        option(
            "--network",
            value="PATH",
            help="The pretrained network's weights, for a machine with no internet.",
            section=RUNNING,
        ),
    ] = None
    quiet: Annotated[bool, option("--quiet", "-q", help="Print only problems to standard error.")] = False

    def resources(self) -> Resources:
        return Resources(self.jobs, parse_memory(self.memory), self.scheduler, self.network)


def detector_options_given(*groups: Reading | Fitting | Running) -> list[str]:
    given = (field.name for each in groups for field in fields(each) if getattr(each, field.name) != field.default)
    return [option for name in given if (option := f"--{name.replace('_', '-')}") in DETECTOR_OPTIONS]
