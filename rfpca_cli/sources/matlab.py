"""MATLAB files up to version 7, whose variables can only be loaded whole. Version 7.3 is HDF5."""

import os
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import scipy.io

from rfpca_cli.model.items import Numbers
from rfpca_cli.sources.arrays import Array, Unpacked, array_fields, slab_index
from rfpca_cli.sources.layout import Hints, check_dtype, choose_array
from rfpca_cli.sources.source import Source

NOT_NUMBERS = frozenset({"char", "cell", "struct", "sparse", "object", "function", "opaque", "unknown"})

_unpacked: Unpacked[Numbers] = Unpacked()


@dataclass(frozen=True, kw_only=True)
class Variable(Array):
    variable: str

    def slab(self, axis: int | None, start: int, stop: int) -> Numbers:
        values = _unpacked.get((self.path, self.variable, os.stat(self.path).st_mtime_ns), self._load)
        return values[slab_index(axis, start, stop)]

    def _load(self) -> Numbers:
        values = np.asarray(scipy.io.loadmat(self.path, appendmat=False, variable_names=[self.variable])[self.variable])
        check_dtype(values.dtype)
        return values


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    listed = scipy.io.whosmat(path, appendmat=False)
    variables = {name: shape for name, shape, matlab_class in listed if matlab_class not in NOT_NUMBERS}
    variable = choose_array(path, variables, hints)
    fields = array_fields(path, variables[variable], np.dtype(np.float64), hints, matlab=True)
    return [Variable(variable=variable, in_container=True, **fields)]
