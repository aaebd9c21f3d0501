"""MATLAB files up to version 7, whose variables can only be loaded whole. Version 7.3 is HDF5."""

import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO, ClassVar

import numpy as np
import scipy.io

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import ReadSettings
from rfpca_cli.readers.arrays import Array, array_fields, choose_array, slab_index
from rfpca_cli.readers.signal import holds_signal, look_for_signal, rate_from, states_rate
from rfpca_cli.readers.source import Hints, NotItemsError, Source
from rfpca_cli.readers.unpacked import Unpacked
from rfpca_cli.readers.values import check_dtype

HOLDERS = frozenset({"cell", "struct"})
NOT_NUMBERS = HOLDERS | {"char", "sparse", "object", "function", "opaque", "unknown"}
MAX_DEPTH = 8
HEADER_BYTES = 128

Listed = tuple[str, tuple[int, ...], str]  # a variable's name, shape and class


@dataclass(frozen=True, kw_only=True)
class Variable(Array):
    read_in_order: ClassVar[bool] = True

    dataset: str  # such as scan.frames, where the variable is a struct or a cell array
    variable: str
    unpacked: Unpacked[Numbers] = field(repr=False)

    def slab(self, axis: int | None, start: int, stop: int) -> Numbers:
        return self.unpacked.get(self.path, self.dataset, self.load)[slab_index(axis, start, stop)]

    def load(self) -> Numbers:
        values = dict(_arrays_in(self.variable, _loaded(self.path, self.variable)))[self.dataset]
        check_dtype(values.dtype)
        return values


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    listed = [each for each in _listed(file) if not each[0].startswith("__")]  # SciPy's name for objects' own data
    arrays = {name: shape for name, shape, matlab_class in listed if matlab_class not in NOT_NUMBERS}
    variables, outermost = {name: name for name in arrays}, [name for name in arrays if len(arrays[name]) > 2]
    for name, _, matlab_class in listed:
        if matlab_class in HOLDERS and (hints.settings.dataset not in arrays or hints.settings.window):
            with suppress(Exception):  # the stack may be sound though this is not
                for inner, values in _arrays_in(name, _loaded(path, name)):
                    arrays[inner], variables[inner] = values.shape, name

    def variable_of(inner: str, hints: Hints) -> Variable:
        fields = array_fields(path, arrays[inner], np.dtype(np.float64), hints, matlab=True)
        unpacked = hints.shared.setdefault("matlab", Unpacked())
        return Variable(variable=variables[inner], dataset=inner, unpacked=unpacked, **fields)

    def rates_of(_: list[str]) -> Iterator[float]:
        for inner, shape in arrays.items():
            if shape == (1, 1) and states_rate(inner):
                yield rate_from(inner, variable_of(inner, Hints(ReadSettings())).load().item())

    if holds_signal(arrays, hints):
        return look_for_signal(path, arrays, lambda *asked: [variable_of(*asked)], rates_of, hints)
    try:
        inner, notes = choose_array(path, arrays, hints, preferred=outermost)
    except NotItemsError as error:
        others = ", ".join(f"{name} ({kind})" for name, _, kind in listed if kind in NOT_NUMBERS)
        raise NotItemsError(error.cause + f", only {others}" * bool(others), error.remedy) from None
    source = variable_of(inner, hints)
    return [replace(source, notes=(*source.notes, *notes))]


def _listed(file: Any) -> list[Listed]:
    with suppress(Exception):
        return list(scipy.io.whosmat(file))
    # whosmat fails on the whole file if it holds an object, such as a string or a table. So each variable is shown to
    # it alone, under the file's header.
    file.seek(0)
    header, listed = file.read(HEADER_BYTES), list[Listed]()
    if header[-2:] not in (b"IM", b"MI"):
        raise UnreadableError("its list of variables is cut or damaged")
    while len(tag := file.read(8)) == 8:
        size = int.from_bytes(tag[4:], "little" if header.endswith(b"IM") else "big")
        single: Any = io.BytesIO(header + tag + file.read(size))
        if len(single.getbuffer()) < HEADER_BYTES + 8 + size:
            raise UnreadableError("the file is cut short")
        try:
            listed += scipy.io.whosmat(single)
        except Exception:
            listed.append(("an object", (), "opaque"))
    return listed


def _loaded(path: str, variable: str) -> Any:
    return scipy.io.loadmat(path, appendmat=False, variable_names=[variable])[variable]


def _arrays_in(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Numbers]]:
    """By MATLAB's names for them. Cells, or a struct array's fields, that are all of one shape form one stack."""
    if type(value) is not np.ndarray or depth > MAX_DEPTH:
        return
    if value.dtype.kind in "buifc":
        yield name, value
    elif value.dtype.names:
        for key in value.dtype.names:
            yield from _arrays_in(f"{name}.{key}", value[key].item() if value.size == 1 else value[key], depth + 1)
    elif value.dtype == object:
        cells = list(value.ravel("F"))
        numeric = all(type(cell) is np.ndarray and cell.dtype.kind in "buifc" for cell in cells)
        if len(cells) > 1 and numeric and len({cell.shape for cell in cells}) == 1 and min(cells[0].shape) > 1:
            yield name, np.stack(cells, axis=-1)
        else:
            for number, cell in enumerate(cells, 1):
                yield from _arrays_in(f"{name}{{{number}}}", cell, depth + 1)
