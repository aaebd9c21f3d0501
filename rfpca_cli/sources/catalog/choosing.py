"""Which of the files that were found are read. Tables and video often lie beside pictures without being the data."""

import os
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.settings import Shape
from rfpca_cli.sources.discovery.files import Found, Identity, identity_of
from rfpca_cli.sources.readers.arrays.array import Array
from rfpca_cli.sources.readers.channels import one_channel
from rfpca_cli.sources.readers.formats import Family, format_of, is_note, look
from rfpca_cli.sources.readers.hints import Hints
from rfpca_cli.sources.source import Broken, NotItemsError, OwnFileError, Source


@dataclass
class Chosen:
    sources: list[Source] = field(default_factory=list)
    other_files: list[str] = field(default_factory=list)
    refusals: list[tuple[str, NotItemsError]] = field(default_factory=list)  # of files that were named
    unread_tables: list[str] = field(default_factory=list)


def unreadable(path: str, error: RfpcaError) -> UnreadableError:
    return UnreadableError(f"cannot read {path}: {error.cause}", error.remedy)


def choose_sources(files: Sequence[Found], hints: Hints, mask: str | None, advance: Callable[[int], None]) -> Chosen:
    """Each family of formats is looked at in turn, and the first that has items is read.

    Frames are pictures, so a video is also read beside other pictures, unless they lie in the same input folder.
    """
    chosen, no_data = Chosen(), _identities(mask)
    forms = [format_of(file.path, named=file.named) for file in files]
    found: dict[int, list[Source]] = {}
    empty: dict[int, NotItemsError] = {}  # the containers that hold no stack
    families: tuple[Family, ...] = ("tables", "stills", "video") if hints.sensors else ("stills", "video", "tables")
    for family in families:
        taken = {files[at].given for at in found if files[at].problem is None}
        for at, (file, form) in enumerate(zip(files, forms, strict=True)):
            if (form.family if form else "stills") != family:
                continue
            advance(1)
            beside_pictures = family == "video" and not hints.sensors and file.given not in taken
            try:
                if file.problem is not None:
                    raise UnreadableError(file.problem, "Check its permissions.")
                if identity_of(file.path) in no_data and (not file.named or family == "tables"):
                    continue
                if taken and not beside_pictures:
                    chosen.unread_tables += [file.path] * (family == "tables" and not file.named)
                    raise NotItemsError(
                        f"the inputs also hold {'recordings' if hints.sensors else 'pictures or arrays'}"
                    )
                found[at] = [one_channel(each, hints.settings.channel) for each in look(file.path, form, hints)]
            except NotItemsError as error:
                if file.named:
                    chosen.refusals.append((file.path, error))
                unread_note = is_note(file.path) and (family != "tables" or bool(taken))
                if not (isinstance(error, OwnFileError) or unread_note):
                    chosen.other_files.append(file.path)
                    if form is not None and family == "stills" and not taken:
                        empty[at] = error
            except UnreadableError as error:
                if hints.settings.strict:
                    raise unreadable(file.path, error) from None
                found[at] = [Broken.of(file.path, error)]
    _settle_siblings(files, found, empty, chosen)
    _drop_linked(files, found)
    chosen.sources = [source for at in sorted(found) for source in found[at]]
    if hints.settings.strict and (broken := next((each for each in chosen.sources if isinstance(each, Broken)), None)):
        raise unreadable(broken.name, RfpcaError(broken.cause, broken.remedy))
    return chosen


def _settle_siblings(
    files: Sequence[Found], found: dict[int, list[Source]], empty: dict[int, NotItemsError], chosen: Chosen
) -> None:
    """A container is unfinished if it lacks the stack that files numbered like it have, as scan7 is like scan6."""
    arrays = {at: each for at in found for each in found[at][:1] if isinstance(each, Array) and each.dataset}
    kinds: dict[str, Counter[tuple[str | None, Shape]]] = defaultdict(Counter)
    for array in arrays.values():
        kinds[_numbered(array.name)][array.dataset, array.shape] += 1
    unfinished = {}
    for at, array in arrays.items():
        siblings = kinds[_numbered(array.name)]
        (dataset, shape), count = siblings.most_common(1)[0]
        if array.dataset != dataset and array.shape != shape and 2 * count > siblings.total():
            unfinished[at] = NotItemsError(f"it has no {dataset}")
    patterns = {_numbered(files[at].path) for at in found} if empty else set()
    unfinished |= {at: error for at, error in empty.items() if _numbered(files[at].path) in patterns}
    for at, error in unfinished.items():
        cause = f"{error.cause}, unlike the files that are named like it"
        found[at] = [Broken.of(files[at].path, UnreadableError(cause, "Wait until it is finished, or leave it out."))]
    paths = {files[at].path for at in unfinished}
    chosen.other_files = [path for path in chosen.other_files if path not in paths]
    chosen.refusals = [refusal for refusal in chosen.refusals if refusal[0] not in paths]


def _numbered(path: str) -> str:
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
