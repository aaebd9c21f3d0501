"""The declared options as Python keywords: their signatures, their docstrings and the checking of their values."""

import inspect
import os
import re
import reprlib
import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, TypeVar

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from rfpca_cli.errors import RfpcaError
from rfpca_cli.options.declaring import Option

Path = str | os.PathLike[str]
Function = TypeVar("Function", bound=Callable[..., Any])
Keywords = Mapping[str, Option]  # by the name that Python uses

DOCSTRING_WIDTH = 112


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
    try:
        return _adapter(kind, numbers_as_text=numbers_as_text).validate_python(plain)
    except ValidationError:
        raise wrong_type(name, value, expected) from None


@cache
def _adapter(kind: Any, *, numbers_as_text: bool) -> TypeAdapter[Any]:
    return TypeAdapter(kind, config=ConfigDict(coerce_numbers_to_str=numbers_as_text))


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
