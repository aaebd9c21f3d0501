"""From what a caller passes as items, an array or some paths, to a catalog; and from a job's warnings to Python's."""

import os
import sys
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rfpca_cli.api.arguments import Path, path_of, wrong_type
from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import RfpcaError, RfpcaWarning, UnreadableError, describe
from rfpca_cli.inputs.catalog import Catalog, catalog_of
from rfpca_cli.inputs.marks import Mark
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.listener import Listener
from rfpca_cli.readers.arrays import InMemory
from rfpca_cli.readers.signal import holds_signal, probe_signal
from rfpca_cli.readers.source import Broken, Hints, NotItemsError
from rfpca_cli.wording import counted

Inputs = Path | Iterable[Path] | ArrayLike

AN_ARRAY = "an array of real numbers, as (items, rows, cols)"
OWN_MODULES = ("rfpca_cli.", "contextlib", "sklearn.utils._set_output")  # between a caller and a warning


class Warnings(Listener):
    """A context manager. If its block ends well, it raises the job's warnings as Python's, at the caller's line."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *details: object) -> None:
        if error_type is None:
            self.raise_pending()

    def raise_pending(self) -> None:
        frame = sys._getframe()
        level = 1
        while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(OWN_MODULES):
            frame = frame.f_back
            level += 1
        while self.warnings:
            warnings.warn(self.warnings.pop(0), RfpcaWarning, stacklevel=level)


def any_catalog(opener: Opener, inputs: Any, name: str, array_name: str, mark: Mark | None = None) -> Catalog:
    """The catalog of some paths or of an array. `name` is the argument's, and `array_name` is for an array's rows."""
    inputs = paths_or_array(inputs, name)
    if not is_paths(inputs):
        return array_catalog(opener, inputs, array_name)
    catalog = opener.catalog(inputs, mark)
    if others := catalog.other_files:
        opener.listener.warn(f"passed over {counted(len(others), 'file')} of other kinds, such as {others[0]}")
    return catalog


def paths_or_array(inputs: Any, name: str) -> list[str] | Any:
    """A list of strings if `inputs` is one path or several. Anything else is returned to be taken as an array."""
    if isinstance(inputs, str | bytes | os.PathLike):
        return [path_of(inputs, name)]
    if hasattr(inputs, "__array__"):
        is_vector = np.ndim(inputs) == 1  # which may hold paths
        if not is_vector or (len(inputs) and np.asarray(inputs).dtype.kind in "buif"):
            return inputs
    if not isinstance(inputs, Iterable):
        raise wrong_type(name, inputs, f"a path, a list of paths, or {AN_ARRAY}")
    listed = list(inputs)
    if not listed:
        raise RfpcaError(f"{name} is empty, so no input was given", "Name a folder or a file, or give an array.")
    return [path_of(each, f"a path in {name}") for each in listed] if is_paths(listed) else listed


def is_paths(inputs: object) -> bool:
    return isinstance(inputs, list) and isinstance(inputs[0], str | bytes | os.PathLike)


def array_catalog(opener: Opener, X: Any, name: str = "X") -> Catalog:
    try:
        return _catalog_of_values(name, _as_array(X, name), opener.hints())
    except UnreadableError as error:
        advises_on_files = error.remedy == UnreadableError("").remedy or isinstance(error, NotItemsError)
        remedy = f"Give {AN_ARRAY}." if advises_on_files else error.remedy
        raise RfpcaError(f"cannot use {name}: {error.cause}", remedy) from None


def _as_array(X: Any, name: str) -> Numbers:
    if isinstance(X, str | os.PathLike):
        raise wrong_type(name, X, f"{AN_ARRAY}. For files, use rfpca_cli.screen")
    if hasattr(X, "toarray"):
        raise RfpcaError(f"{name} is sparse, and sparse input is not supported", f"Give {AN_ARRAY}.")
    try:
        values = np.asarray(X)
        if values.dtype == object and values.ndim > 2:
            values = values.astype(np.float64)
        if isinstance(X, np.ma.MaskedArray):
            values = np.where(np.ma.getmaskarray(X), np.float32(np.nan), values)
    except (TypeError, ValueError) as error:
        raise RfpcaError(f"cannot use {name}: {describe(error)}", f"Give {AN_ARRAY}, all of one shape.") from None
    if values.ndim == 0:
        raise wrong_type(name, X, AN_ARRAY)
    return values


def _catalog_of_values(name: str, values: Numbers, hints: Hints) -> Catalog:
    shapes = {"": values.shape}
    if holds_signal(shapes, hints):
        sources = probe_signal(
            name, shapes, lambda _, along_time: [InMemory.of(name, values, along_time)], lambda _: (), hints
        )
    elif values.ndim in (3, 4) or hints.settings.shape is not None:
        hints = replace(hints, settings=replace(hints.settings, axis=hints.settings.axis or 0))
        sources = [InMemory.of(name, values, hints)]
    else:
        raise RfpcaError(
            f"{name} has the shape {values.shape}", "Give (items, rows, cols). For a single item, give item[None]."
        )
    catalog = catalog_of([name], sources, replace(hints, settings=replace(hints.settings, strict=False)))
    first = catalog.sources[0]
    if isinstance(first, Broken):
        raise UnreadableError(first.cause, first.remedy)
    return catalog
