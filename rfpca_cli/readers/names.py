"""The names of columns and variables: how they are matched, and which of them mean the time or an index."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import product

TIME = re.compile(
    r"(?:date)?(?:time|timestamp|zeit|zeitstempel|temps|tiempo|tempo|date|datum)(?:[mun]?s|sec|min|h|utc)?"
)
# These may also be sensors, such as a temperature, so they count only if their values rise.
MAYBE_TIME = re.compile(r"t(?:[mun]?s)?|[mu]?s|sec(?:ond)?s?|millis.*|elapsed.*|epoch|.*(?:time|zeit).*")
INDEX = re.compile(r"|unnamed:\d+|index|idx|n|no\.?|nr\.?|#|row|sample|scan|record")
LABEL = re.compile(r"label|class|target|category|y|(?:sample|part|item)?id")
UNIT_IN_NAME = re.compile(r"[\[(](.*)[\])]$|/(.*)$| in (\w+)$")
LONGEST_NAME = 100  # characters that are looked at to tell what a name means
NAMES_LISTED = 12


def name_key(name: str) -> str:
    """Names match whatever their letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(name: str) -> tuple[str, str]:
    """The keys of the name itself and of the unit that it ends in, as in `time [ms]`."""
    name = name[:LONGEST_NAME]
    match = UNIT_IN_NAME.search(name)
    return (
        (name_key(name), "")
        if match is None
        else (name_key(name[: match.start()]), name_key(match[match.lastindex or 0]))
    )


def means(pattern: re.Pattern[str], name: str) -> bool:
    return pattern.fullmatch(split_unit(name)[0]) is not None


def labelled(header: Sequence[str], noun: str) -> tuple[str, ...]:
    """Unnamed columns are called by their number, as `column 0` is."""
    return tuple(name or f"{noun} {at}" for at, name in enumerate(header))


def numbers_as_names(given: Sequence[str], labels: Sequence[str]) -> list[str]:
    """Where columns have no names, the user may give one by its number alone."""
    return [labels[int(name)] if name.isdecimal() and int(name) < len(labels) else name for name in given]


def find_names(wanted: Sequence[str], names: Sequence[str], reserved: Collection[str] = ()) -> list[list[int]]:
    """For each wanted name, the positions of the `names` that are spelt exactly so, or else of those that match.

    A name that is spelt exactly like a `reserved` one matches no other. That keeps a time `t` from a temperature `T`.
    """
    exact, loose, taken = defaultdict(list), defaultdict(list), {*reserved, *wanted}
    for at, name in enumerate(names):
        exact[name].append(at)
        if name not in taken:
            loose[_key_or_number(name)].append(at)
    return [exact[name] or loose[_key_or_number(name)] for name in wanted]


def find_variables(wanted: Sequence[str], names: Sequence[str], reserved: Collection[str] = ()) -> list[list[int]]:
    """As `find_names`, for the variables of an array file. One that is not found is tried by its shorter spellings."""
    found, taken = find_names(wanted, names, reserved), {*reserved, *wanted}
    if all(found):
        return found
    taken |= {names[at] for places in found for at in places}
    for ours, theirs in product(spellings(wanted), spellings(names)):
        further = ([at for at in places if names[at] not in taken] for places in find_names(ours, theirs))
        found = [places or others for places, others in zip(found, further, strict=True)]
    return found


def spellings(names: Sequence[str]) -> list[list[str]]:
    """The names as they are; without the numbers that all share; and both without a struct or group that all lie in.

    What all share is often the name of the file, as 173 is in X173_DE and X173_FE.
    """

    def unnumbered(some: Sequence[str]) -> list[str]:
        parts = [re.split(r"(\d+)", name) for name in some]
        shared = {at for at in range(1, min(map(len, parts), default=0), 2) if len({each[at] for each in parts}) == 1}
        return ["".join(part for at, part in enumerate(each) if at not in shared).strip("_- ") for each in parts]

    inner = list(names)
    while len(holders := {re.sub(r"(?<=[/.]).*|^[^/.]*$", "", name) for name in inner}) == 1 and all(holders):
        inner = [name.removeprefix(min(holders)) for name in inner]
    return [list(names), unnumbered(names), inner, unnumbered(inner)]


def _key_or_number(name: str) -> str | float:
    try:
        return float(name) if name[-1:].isdigit() else name_key(name)
    except ValueError:
        return name_key(name)


def listed(names: Sequence[str]) -> str:
    """For messages."""
    shown = (name[:LONGEST_NAME] for name in names[:NAMES_LISTED])
    return ", ".join(shown) + ", ..." * (len(names) > NAMES_LISTED)
