"""The names of columns and variables: how they are matched, and which of them mean the time or an index."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from itertools import product

TIME = re.compile(
    r"(?:date)?(?:time|timestamp|zeit|zeitstempel|temps|tiempo|tempo|date|datum)(?:[mun]?s|sec|min|h|utc)?"
)
# These may also be sensors, such as a temperature, so they count only if their values rise.
MAYBE_TIME = re.compile(r"t(?:[mun]?s)?|[mu]?s|sec(?:ond)?s?|millis.*|elapsed.*|epoch|.*(?:time|zeit).*")
INDEX = re.compile(r"|unnamed:\d+|index|idx|n|no\.?|nr\.?|#|row|sample|scan|record")
LABEL = re.compile(r"label|class|target|category|y|(?:sample|part|item)?id")
UNIT_IN_NAME = re.compile(r"[\[(](.*)[\])]$|/(.*)$| in (\w+)$")
HOLDERS = re.compile(r".*[/.]")  # the groups and structs that a variable lies in
LONGEST_NAME = 100  # characters that are looked at to tell what a name means
NAMES_LISTED = 12


def name_key(name: str) -> str:
    """The form in which names are compared: without letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(name: str) -> tuple[str, str]:
    """The keys of the name itself and of the unit that it ends in, as in `time [ms]`."""
    name = name[:LONGEST_NAME]
    if (match := UNIT_IN_NAME.search(name)) is None:
        return name_key(name), ""
    return name_key(name[: match.start()]), name_key(match[match.lastindex or 0])


def means(pattern: re.Pattern[str], name: str) -> bool:
    """Whether the name, without its unit, is one of those that the pattern describes."""
    return pattern.fullmatch(split_unit(name)[0]) is not None


def labelled(header: Sequence[str], noun: str) -> tuple[str, ...]:
    """The names, with one such as `column 0` for each column that has none."""
    return tuple(name or f"{noun} {at}" for at, name in enumerate(header))


def numbers_as_names(given: Sequence[str], labels: Sequence[str]) -> list[str]:
    """The given names, with a label for each bare number. That is how users choose among unnamed columns."""
    return [labels[int(name)] if name.isdecimal() and int(name) < len(labels) else name for name in given]


def find_names(wanted: Sequence[str], names: Sequence[str], reserved: Collection[str] = ()) -> list[list[int]]:
    """For each wanted name, the positions of the `names` that are spelt exactly so, or else of those that match.

    A name that is spelt exactly like a `reserved` one matches no other. That keeps a time `t` from a temperature `T`.
    """
    taken = {*reserved, *wanted}
    exact, loose = defaultdict(list), defaultdict(list)
    for at, name in enumerate(names):
        exact[name].append(at)
        if name not in taken:
            loose[_key_or_number(name)].append(at)
    return [exact[name] or loose[_key_or_number(name)] for name in wanted]


def find_variables(wanted: Sequence[str], names: Sequence[str], reserved: Collection[str] = ()) -> list[list[int]]:
    """As `find_names`, for the variables of an array file. One that is not found is tried by its shorter spellings."""
    found = find_names(wanted, names, reserved)
    if all(found):
        return found
    taken = {*reserved, *wanted, *(names[at] for places in found for at in places)}
    for ours, theirs in product(spellings(wanted), spellings(names)):
        further = ([at for at in places if names[at] not in taken] for places in find_names(ours, theirs))
        found = [places or others for places, others in zip(found, further, strict=True)]
    return found


def finder(kind: str) -> Callable[..., list[list[int]]]:
    """How names are found in a recording of this kind."""
    return find_variables if kind == "array" else find_names


def spellings(names: Sequence[str]) -> list[list[str]]:
    """Four spellings of a file's names: in full or without the struct or group that holds them all, and each of those
    with or without the numbers that they all share. Such a number often names the file, as in X173_DE and X173_FE.
    """
    inner = list(names)
    if holder := HOLDERS.match(os.path.commonprefix(inner)):  # noqa: RUF071 (they are no paths)
        inner = [name[holder.end() :] for name in names]
    return [list(names), _without_shared_numbers(names), inner, _without_shared_numbers(inner)]


def _without_shared_numbers(names: Sequence[str]) -> list[str]:
    split = [re.split(r"(\d+)", name) for name in names]  # the numbers are at the odd positions
    shared = {at for at, parts in enumerate(zip(*split, strict=False)) if at % 2 and len(set(parts)) == 1}
    return ["".join(part for at, part in enumerate(parts) if at not in shared).strip("_- ") for parts in split]


def _key_or_number(name: str) -> str | float:
    try:
        return float(name) if name[-1:].isdigit() else name_key(name)
    except ValueError:
        return name_key(name)


def listed(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    shown = ", ".join(name[:LONGEST_NAME] for name in names[:NAMES_LISTED])
    return f"{shown}, ..." if len(names) > NAMES_LISTED else shown
