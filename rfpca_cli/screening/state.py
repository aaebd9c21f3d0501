"""A detector as plain values and named arrays, and back. A dataclass's fields and their type hints say how."""

from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from rfpca_cli.model.items import Numbers
from rfpca_cli.screening.view import View
from rfpca_cli.screening.views import known_views

ARRAY = "dataset"


def flattened(value: Any, path: str, arrays: dict[str, Numbers]) -> Any:
    """A tree that JSON can hold. Its arrays are added to `arrays` by their paths, unless they are there already."""
    if isinstance(value, np.ndarray):
        name = next((name for name, array in arrays.items() if array is value), path)
        arrays[name] = value
        return {ARRAY: name}
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, dict):
        return {name: flattened(part, f"{path}/{name}", arrays) for name, part in value.items()}
    if isinstance(value, tuple):
        return [flattened(part, f"{path}/{at}", arrays) for at, part in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def restored(kind: Any, tree: Any, arrays: dict[str, Numbers]) -> Any:
    """The value of type `kind` that `flattened` made `tree` from."""
    if isinstance(tree, dict) and tree.keys() == {ARRAY}:
        return arrays[tree[ARRAY]]
    if not isinstance(tree, dict | list):
        return tree
    if isinstance(kind, UnionType):
        kind = get_args(kind)[0]  # the other is None
    if kind == dict[str, View]:
        if unknown := set(tree) - known_views().keys():
            raise ValueError(f"this rfpca has no view named {min(unknown)}")
        return {name: restored(known_views()[name], part, arrays) for name, part in tree.items()}  # type: ignore[union-attr]
    if get_origin(kind) is tuple:
        return tuple(restored(get_args(kind)[0], part, arrays) for part in tree)
    hints = get_type_hints(kind)
    if lacking := {field.name for field in fields(kind)} - dict(tree).keys():  # or today's default would be used
        raise KeyError(min(lacking))
    return kind(**{name: restored(hints[name], part, arrays) for name, part in dict(tree).items()})
