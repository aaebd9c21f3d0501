"""MATLAB files up to version 7, whose variables can only be loaded whole. Version 7.3 is HDF5."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO, ClassVar

import numpy as np
import scipy.io

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError, describe
from rfpca_cli.readers.arrays import NUMBER_TYPES, Array, Dimensions, array_fields, choose_array, slab_index
from rfpca_cli.readers.signal import probe_arrays, rates_in_scalars
from rfpca_cli.readers.source import Hints, NotItemsError, Source, Unpacked
from rfpca_cli.readers.values import check_dtype

HOLDERS = frozenset({"cell", "struct"})  # the classes that may hold arrays
NOT_NUMBERS = HOLDERS | {"char", "sparse", "object", "function", "opaque", "unknown"}
CLASSES = {None: "object", "V": "struct", "O": "cell"} | dict.fromkeys(NUMBER_TYPES, "double")  # by NumPy's code
MAX_DEPTH = 8


@dataclass(frozen=True, kw_only=True)
class Variable(Array):
    read_in_order: ClassVar[bool] = True

    dataset: str  # such as scan.frames, where the variable is a struct or a cell array
    variable: str
    unpacked: Unpacked[Numbers] = field(repr=False)

    def slab(self, axis: int | None, start: int, stop: int, *, as_stored: bool) -> Numbers:
        values = self.unpacked.get(self.path, self.dataset, lambda: _load(self.path, self.variable)[self.dataset])
        check_dtype(values.dtype)
        return values[slab_index(axis, start, stop)]


def probe(path: str, file: BinaryIO, format_name: str, hints: Hints) -> list[Source]:
    variables = [each for each in _list_variables(file) if not each[0].startswith("__")]  # SciPy's own entries
    shapes = {name: shape for name, shape, matlab_class in variables if matlab_class not in NOT_NUMBERS}
    others = {name: matlab_class for name, _, matlab_class in variables if matlab_class in NOT_NUMBERS}
    outermost_stacks = [name for name, shape in shapes.items() if len(shape) > 2]
    variable_of = {name: name for name in shapes}
    if hints.settings.dataset not in shapes or hints.settings.window:
        for holder in (name for name in others if others[name] in HOLDERS):
            with suppress(Exception):  # the stack may be intact though this variable is not
                for name, values in _load(path, holder).items():
                    shapes[name] = values.shape
                    variable_of[name] = holder

    def open_array(name: str, hints: Hints) -> list[Source]:
        fields = array_fields(path, shapes[name], np.dtype(np.float64), hints, matlab=True)
        unpacked = hints.shared.setdefault("matlab", Unpacked())
        return [Variable(variable=variable_of[name], dataset=name, unpacked=unpacked, **fields)]

    def rates_of(_: list[str]) -> list[float]:
        return rates_in_scalars(shapes, lambda name: _load(path, variable_of[name])[name])

    def choose_stack() -> tuple[list[str], list[str]]:
        try:
            return choose_array(path, shapes, hints, preferred=outermost_stacks)
        except NotItemsError as error:
            listing = ", ".join(f"{name} ({matlab_class})" for name, matlab_class in others.items())
            raise NotItemsError(f"{error.cause}, only {listing}" if others else error.cause, error.remedy) from None

    return probe_arrays(path, shapes, hints, open_array, rates_of, choose_stack)


def _list_variables(file: Any) -> list[tuple[str, Dimensions, str]]:
    """Each variable's name, shape and class."""
    with suppress(Exception):
        return list(scipy.io.whosmat(file))
    # whosmat fails if the file holds an object, such as a string or a table. Then it must be loaded.
    try:
        with warnings.catch_warnings(action="ignore"):  # SciPy gives all objects one name, and warns of that
            loaded = scipy.io.loadmat(file)
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise UnreadableError(f"its list of variables is cut or damaged ({describe(error)})") from None
    variables = []
    for name, value in loaded.items():
        kind = value.dtype.kind if type(value) is np.ndarray else None
        variables.append((name, getattr(value, "shape", ()), CLASSES.get(kind, "char")))
    return variables


def _is_numeric(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.kind in NUMBER_TYPES  # SciPy's objects are subclasses


def _load(path: str, variable: str) -> dict[str, Numbers]:
    """Load one variable, and give the numeric arrays in it by MATLAB's names for them."""
    value = scipy.io.loadmat(path, appendmat=False, variable_names=[variable])[variable]
    return dict(_arrays_in(variable, value, depth=0))


def _arrays_in(name: str, value: Any, depth: int) -> Iterator[tuple[str, Numbers]]:
    """The arrays in a value. Cells, or a struct array's fields, that are matrices of one shape form one stack."""
    if type(value) is not np.ndarray or depth > MAX_DEPTH:
        return
    if _is_numeric(value):
        yield name, value
    elif value.dtype.names:
        for key in value.dtype.names:
            content = value[key].item() if value.size == 1 else value[key]
            yield from _arrays_in(f"{name}.{key}", content, depth + 1)
    elif value.dtype == object:
        cells = list(value.ravel("F"))
        alike = all(_is_numeric(cell) and cell.shape == cells[0].shape for cell in cells)
        if len(cells) > 1 and alike and min(cells[0].shape) > 1:
            yield name, np.stack(cells, axis=-1)
        else:
            for number, cell in enumerate(cells, 1):
                yield from _arrays_in(f"{name}{{{number}}}", cell, depth + 1)
