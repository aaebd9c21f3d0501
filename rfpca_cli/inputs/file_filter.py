"""Which of the files that were found are read. Tables, sound and video often lie beside the data without being it."""

import os
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.inputs.files import Found, Identity, identity_of
from rfpca_cli.options import RecordingKind, Shape
from rfpca_cli.readers.arrays import Array
from rfpca_cli.readers.formats import (
    TEXT,
    Family,
    Looked,
    family_of,
    format_by_suffix,
    format_of,
    is_note,
    look,
)
from rfpca_cli.readers.source import Broken, Hints, NotItemsError, OwnFileError, Source
from rfpca_cli.readers.values import one_channel

FITTED_FAMILIES: dict[RecordingKind, tuple[Family, ...]] = {
    "table": ("tables", "texts"),
    "sound": ("sound",),
    "array": ("stills",),
}
FAMILY_WORDS = {
    "stills": "pictures or arrays",
    "video": "video",
    "sound": "sound",
    "tables": "tables",
    "texts": "tables",
}
TEXTS_NAMED = 3


@dataclass
class Chosen:
    sources: list[Source] = field(default_factory=list)
    other_files: list[str] = field(default_factory=list)
    refusals: list[tuple[str, NotItemsError]] = field(default_factory=list)  # of files that were named
    without_items: tuple[str, NotItemsError] | None = None  # the first of the other files whose format is known
    unread_recordings: list[str] = field(default_factory=list)  # in folders that hold items of another family
    unread_texts: list[str] = field(default_factory=list)  # a few of those that hold a table


def unreadable(path: str, error: RfpcaError) -> UnreadableError:
    return UnreadableError(f"cannot read {path}: {error.cause}", error.remedy)


def choose_sources(files: Sequence[Found], hints: Hints, mask: str | None, advance: Callable[[int], None]) -> Chosen:
    """Each family of formats is looked at in turn, and the first that has items is read.

    Frames are pictures, so a video is also read beside other pictures, unless they lie in the same input folder.
    Texts are likewise read beside tables.
    """
    chosen, no_data = Chosen(), _identities(mask)
    families, likeliest = _families(files, hints)
    looks: dict[int, Looked] = {}
    for at, file in enumerate(files):
        if file.problem is not None:
            looks[at] = Looked(None, UnreadableError(file.problem, "Check its permissions."))
        elif file.known:
            looks[at] = Looked(
                format_by_suffix(file.path, named=file.named) or (TEXT if families[0] == "tables" else None), []
            )
        elif identity_of(file.path) not in no_data or (file.named and family_of(format_of(file.path)) != "tables"):
            looks[at] = look(file.path, hints, likeliest, named=file.named)
        advance(1)
    found: dict[int, list[Source]] = {}
    empty: dict[int, NotItemsError] = {}  # the files of a known format that hold no items
    read: Family | None = None
    for family in families:
        taken = {files[at].given for at in found if files[at].problem is None}
        companions = (read, family) in (("stills", "video"), ("tables", "texts")) and (
            family == "texts" or not hints.sensors
        )
        for at, looked in looks.items():
            if family_of(looked.form) != family:
                continue
            file = files[at]
            if file.known:
                found[at] = []
                continue
            try:
                if taken and not (companions and file.given not in taken):
                    _note_unread(file, family, read, hints, chosen)
                    raise NotItemsError(f"the inputs also hold {FAMILY_WORDS[read or family]}")
                if looked.outcome is None:
                    looked = look(file.path, hints, family, named=file.named)
                found[at] = [one_channel(each, hints.settings.channel) for each in looked.sources()]
            except NotItemsError as error:
                if file.named:
                    chosen.refusals.append((file.path, error))
                unread_note = is_note(file.path) and (family != "tables" or bool(taken))
                if not (isinstance(error, OwnFileError) or unread_note):
                    chosen.other_files.append(file.path)
                if looked.form is not None and looked.outcome is error and not isinstance(error, OwnFileError):
                    empty[at] = error
            except UnreadableError as error:
                found[at] = [Broken.of(file.path, error)]
        read = read or (family if any(files[at].problem is None for at in found) else None)
    others = set(chosen.other_files)
    chosen.without_items = next(((files[at].path, empty[at]) for at in empty if files[at].path in others), None)
    _settle_siblings(files, found, empty, chosen)
    _drop_linked(files, found)
    chosen.sources = [source for at in sorted(found) for source in found[at]]
    return chosen


def _families(files: Sequence[Found], hints: Hints) -> tuple[list[Family], Family]:
    """In the order in which they are tried; and the first of them that the files' suffixes show."""
    counts = Counter(form.family for file in files if (form := format_by_suffix(file.path, named=file.named)))
    recordings: list[Family] = ["sound", "tables"] if counts["sound"] >= counts["tables"] else ["tables", "sound"]
    fitted = FITTED_FAMILIES[hints.sensors.kind] if hints.sensors else ()
    families = list(dict.fromkeys([*fitted, "stills", "video", *recordings, "texts"]))
    return families, next((family for family in families if counts[family]), "stills")


def _note_unread(file: Found, family: Family, read: Family | None, hints: Hints, chosen: Chosen) -> None:
    if family in ("tables", "sound") and not file.named:
        chosen.unread_recordings.append(file.path)
    elif family == "texts" and read == "tables" and len(chosen.unread_texts) < TEXTS_NAMED:
        outcome = look(file.path, hints, family, named=False).outcome
        chosen.unread_texts += [file.path] * isinstance(outcome, list)


def _settle_siblings(
    files: Sequence[Found], found: dict[int, list[Source]], empty: dict[int, NotItemsError], chosen: Chosen
) -> None:
    """A file is unfinished if it lacks the items that files numbered like it have, as scan7 is like scan6."""
    arrays = {at: each for at in found for each in found[at][:1] if isinstance(each, Array) and each.dataset}
    kinds: dict[str, Counter[tuple[str | None, Shape]]] = defaultdict(Counter)
    for array in arrays.values():
        kinds[name_pattern(array.name)][array.dataset, array.shape] += 1
    unfinished = {}
    for at, array in arrays.items():
        siblings = kinds[name_pattern(array.name)]
        (dataset, shape), count = siblings.most_common(1)[0]
        if array.dataset != dataset and array.shape != shape and 2 * count > siblings.total():
            unfinished[at] = NotItemsError(f"it has no {dataset}")
    patterns = {name_pattern(files[at].path) for at in found} if empty else set()
    unfinished |= {at: error for at, error in empty.items() if name_pattern(files[at].path) in patterns}
    for at, error in unfinished.items():
        cause = f"{error.cause}, unlike the files that are named like it"
        found[at] = [Broken.of(files[at].path, UnreadableError(cause, "Wait until it is finished, or leave it out."))]
    paths = {files[at].path for at in unfinished}
    chosen.other_files = [path for path in chosen.other_files if path not in paths]
    chosen.refusals = [refusal for refusal in chosen.refusals if refusal[0] not in paths]


def name_pattern(path: str) -> str:
    return re.sub(r"\d+", "0", os.path.basename(path))


def _drop_linked(files: Sequence[Found], found: dict[int, list[Source]]) -> None:
    """A file in a folder is not read on its own if another, such as a detector's master file, gives all of it."""
    masters = {at for at, sources in found.items() if any(source.stands_for for source in sources)}
    covered = {identity_of(path) for at in masters for source in found[at] for path in source.stands_for}
    for at in found.keys() - masters if masters else ():
        if not files[at].named and identity_of(files[at].path) in covered:
            del found[at]


def _identities(mask: str | None) -> set[Identity | None]:
    """Of the mask, and of the file that the shell has made for our own output."""
    identities = {identity_of(mask or "")}
    with suppress(OSError, ValueError, AttributeError):
        identities.add(identity_of(sys.stdout.fileno()))
    return identities - {None}
