"""From Python's arguments to the settings that the jobs take. An argument of the wrong type raises RfpcaError."""

import os
import reprlib
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from rfpca_cli.errors import RfpcaError
from rfpca_cli.options import (
    PrepareSettings,
    Rank,
    ReadSettings,
    Resources,
    Rule,
    Shape,
    parse_memory,
    parse_names,
    parse_rank,
    parse_shape,
    parse_size,
)
from rfpca_cli.parallel.local import granted_cpus

Path = str | os.PathLike[str]
ShapeLike = Sequence[int] | str


def wrong_type(name: str, value: object, expected: str) -> RfpcaError:
    return RfpcaError(f"{name} cannot be {reprlib.repr(value)}, a {type(value).__name__}", f"Give {expected}.")


def number(value: Any, name: str) -> float:
    """Text such as "inf" counts too."""
    try:
        if not isinstance(value, bool | complex) and np.ndim(value) == 0:
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise wrong_type(name, value, "a number")


def whole(value: Any, name: str) -> int:
    if isinstance(value, Integral):
        return int(value)
    if not number(value, name).is_integer():
        raise wrong_type(name, value, "a whole number")
    return int(float(value))


def flag(value: object, name: str) -> bool:
    if not (value is None or (isinstance(value, Integral | np.bool_) and value in (0, 1))):
        raise wrong_type(name, value, "True or False")
    return bool(value)


def text(value: object, name: str) -> str:
    if not isinstance(value, str):
        raise wrong_type(name, value, "a string")
    return value


def path(value: object, name: str) -> str:
    if not isinstance(value, str | bytes | os.PathLike) or "\0" in os.fsdecode(value):
        raise wrong_type(name, value, "a path")
    return os.fsdecode(value)


def shape_of(value: ShapeLike | None, name: str) -> Shape | None:
    return None if value is None else parse_shape(_sides(value), name, "a pair of numbers above 0, such as (64, 48)")


def rank_of(value: ShapeLike | float | None) -> Rank | None:
    return None if value is None else parse_rank(_sides(value), "rank")


def _sides(value: Any) -> str:
    return "x".join(map(str, value)) if np.iterable(value) and not isinstance(value, str) else str(value)


def seed_of(random_state: object) -> int:
    """A generator is drawn from, as scikit-learn's estimators do."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(1 << 31, dtype=np.int64))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(1 << 31))
    return 0 if random_state is None else whole(random_state, "random_state")


def rule_of(
    threshold: object, false_alarms: object = None, weight_below: object = None, false_discoveries: object = None
) -> Rule:
    given = {"threshold": threshold, "false_alarms": false_alarms, "weight_below": weight_below}
    given["false_discoveries"] = false_discoveries
    return Rule.choose(*(None if value is None else number(value, name) for name, value in given.items()))


def preparing_of(
    size: ShapeLike | None, gray: object, mask: Path | None, signal: object, tile: object
) -> PrepareSettings:
    return PrepareSettings(
        None if size is None else parse_size(_sides(size)),
        flag(gray, "gray"),
        None if mask is None else path(mask, "mask"),
        text(signal, "signal"),
        None if tile is None else whole(tile, "tile"),
    )


def resources_of(n_jobs: object, memory: object, network: Path | None, scheduler: str | None = None) -> Resources:
    jobs = None if n_jobs is None else whole(n_jobs, "n_jobs")
    if jobs is not None and jobs < 0:  # as in joblib: −1 is every CPU, and −2 all but one
        jobs = max(granted_cpus() + 1 + jobs, 1)
    return Resources(
        jobs,
        parse_memory(str(memory)),
        None if scheduler is None else text(scheduler, "scheduler"),
        None if network is None else path(network, "network"),
    )


def _names(value: object, name: str) -> tuple[str, ...]:
    if not isinstance(value, Iterable):
        raise wrong_type(name, value, 'names, such as ["angle", "torque"]')
    return parse_names(value) if isinstance(value, str) else tuple(text(each, f"a name in {name}") for each in value)


def _codes(value: Any, name: str) -> tuple[str, ...]:
    several = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(each if isinstance(each, str) else repr(number(each, name)) for each in several)


def reading_of(**given: Any) -> ReadSettings:
    """The keywords are the fields of ReadSettings."""
    readers: dict[str, Any] = {
        "shape": shape_of,
        "rate": number,
        "missing": _codes,
        "columns": _names,
        "exclude": _names,
    }
    readers |= dict.fromkeys(("dataset", "time", "encoding"), text) | dict.fromkeys(("strict", "item_per_row"), flag)
    return ReadSettings(
        **{name: readers.get(name, whole)(value, name) for name, value in given.items() if value is not None}
    )
