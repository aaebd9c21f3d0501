"""Which of the files that were found are read. Tables and video often lie beside pictures without being the data."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.sources.channels import one_channel
from rfpca_cli.sources.discovery import Found
from rfpca_cli.sources.formats import Family, format_of, is_note, look
from rfpca_cli.sources.layout import Hints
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
                if _identity(file.path) in no_data and (not file.named or family == "tables"):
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
            except UnreadableError as error:
                if hints.settings.strict:
                    raise unreadable(file.path, error) from None
                found[at] = [Broken.of(file.path, error)]
    chosen.sources = [source for at in sorted(found) for source in found[at]]
    return chosen


def _identities(mask: str | None) -> set[tuple[int, int]]:
    """Of the mask, and of the file that the shell has made for our own output."""
    identities = {_identity(mask or "")}
    with suppress(OSError, ValueError, AttributeError):
        identities.add(_identity(sys.stdout.fileno()))
    return {identity for identity in identities if identity is not None}


def _identity(file: str | int) -> tuple[int, int] | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else None
