"""What passes between a caller and a job.

Keywords become options, arrays and paths become catalogs, and the job's warnings become Python's. The keywords'
signatures and docstrings are made from the declared options.
"""

import inspect
import os
import re
import reprlib
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache
from types import UnionType
from typing import Any, Self, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import RfpcaError, RfpcaWarning, UnreadableError, describe
from rfpca_cli.inputs.catalog import Catalog, catalog_of
from rfpca_cli.inputs.marks import Mark
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.listener import Listener
from rfpca_cli.options.declaring import Option
from rfpca_cli.readers.arrays import InMemory
from rfpca_cli.readers.signal import holds_signal, probe_signal
from rfpca_cli.readers.source import Broken, Hints, NotItemsError
from rfpca_cli.wording import counted

Path = str | os.PathLike[str]
Function = TypeVar("Function", bound=Callable[..., Any])
Keywords = Mapping[str, Option]  # by the name that Python uses
Inputs = Path | Iterable[Path] | ArrayLike

DOCSTRING_WIDTH = 112
AN_ARRAY = "an array of real numbers, as (items, rows, cols)"
OWN_MODULES = ("rfpca_cli.", "contextlib", "sklearn.utils._set_output")  # between a caller and a warning


def wrong_type(name: str, value: object, expected: str) -> RfpcaError:
    return RfpcaError(f"{name} cannot be {reprlib.repr(value)}, a {type(value).__name__}", f"Give {expected}.")


def validated(value: Any, kind: Any, name: str, expected: str, *, numbers_as_text: bool = False) -> Any:
    """Convert the value to the type `kind`, by pydantic's lax rules. NumPy's values and paths count as Python's."""
    plain = value
    if isinstance(value, np.generic | np.ndarray):
        plain = value.tolist()
    elif isinstance(value, bytes | os.PathLike):
        plain = os.fsdecode(value)
    if isinstance(plain, str) and "\0" in plain:  # no path or name can hold one
        raise wrong_type(name, value, expected)
    if type(plain) in (get_args(kind) if isinstance(kind, UnionType) else [kind]):
        return plain  # it has the right type already, so pydantic need not be imported
    try:
        return _validator(kind, numbers_as_text=numbers_as_text)(plain)
    except ValueError:
        raise wrong_type(name, value, expected) from None


@cache
def _validator(kind: Any, *, numbers_as_text: bool) -> Callable[[Any], Any]:
    from pydantic import ConfigDict, TypeAdapter

    return TypeAdapter(kind, config=ConfigDict(coerce_numbers_to_str=numbers_as_text)).validate_python


def path_of(value: object, name: str) -> str:
    return validated(value, str, name, "a path")


def given_by(values: Mapping[str, Any], keywords: Keywords) -> dict[str, Any]:
    """Check keyword arguments, and return them by their options' names. None stands for the default."""
    if unknown := values.keys() - keywords.keys():
        raise RfpcaError(f"there is no option {min(unknown)}", f"The options are: {', '.join(keywords)}.")
    return {
        keywords[name].name: _value_of(keywords[name], name, value)
        for name, value in values.items()
        if value is not None
    }


def _value_of(option: Option, name: str, value: Any) -> Any:
    """Text is read as on the command line, so "inf", "64x48" and "512M" all serve."""
    if option.repeated:
        several = isinstance(value, Iterable) and not isinstance(value, str)
        value = value if several else [value]
        value = validated(value, option.type, name, option.expected, numbers_as_text=True)
    elif option.value is not None and isinstance(value, str):
        value = option.from_text(validated(value, str, name, option.expected))
    else:
        value = validated(value, option.type, name, option.expected)
    if not option.allows(value):
        raise option.refusal(value)
    return value


def with_keywords(keywords: Keywords) -> Callable[[Function], Function]:
    """Show the options in a function's signature in place of its ** parameter, and in its docstring."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=option.type)
            for name, option in keywords.items()
        ]
        function.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        function.__doc__ = documenting(function.__doc__, keywords)
        return function

    return decorate


def documenting(docstring: str | None, keywords: Keywords) -> str:
    """The docstring, with an entry for each keyword in place of {options}."""
    entries = []
    for name, option in keywords.items():
        text = re.sub(r"--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", option.help)
        entries.append(f"{name} : {_type_text(option)}")
        entries += textwrap.wrap(text, DOCSTRING_WIDTH, initial_indent="    ", subsequent_indent="    ")
    return inspect.cleandoc(docstring or "").replace("{options}", "\n".join(entries))


def _type_text(option: Option) -> str:
    if option.type is str and option.value is not None and "|" in option.value:
        return " | ".join(map(repr, option.value.split("|")))
    return inspect.formatannotation(option.type)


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
