"""Which of the files that were found are read. Tables, sound and video often lie beside the data without being it."""

import os
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress

from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.inputs.files import Found, Identity, identity_of
from rfpca_cli.options import RecordingKind, Shape
from rfpca_cli.readers.arrays import Array
from rfpca_cli.readers.formats import TEXT, Family, Probed, family_of, format_by_suffix, format_of, is_note, probe_file
from rfpca_cli.readers.source import Broken, Hints, NotItemsError, OtherFormatError, OwnFileError, Source
from rfpca_cli.readers.values import one_channel

FITTED_FAMILIES: dict[RecordingKind, tuple[Family, ...]] = {
    "table": ("tables", "texts"),
    "sound": ("sound",),
    "array": ("matrices",),
}
FAMILY_WORDS = {"matrices": "pictures or arrays", "texts": "tables"}  # for messages, where a family's name will not do
TEXTS_NAMED = 3


def unreadable(path: str, error: RfpcaError | Broken) -> UnreadableError:
    return UnreadableError(f"cannot read {path}: {error.cause}", error.remedy)


def name_pattern(path: str) -> str:
    """What the names of numbered files have in common, as scan6 and scan7 do."""
    return re.sub(r"\d+", "0", os.path.basename(path))


def _by_family(
    files: Sequence[Found], hints: Hints, mask: str | None, advance: Callable[[int], None]
) -> dict[Family, list[tuple[int, Probed]]]:
    """The files of each family, in the order in which the families are tried. Only the likeliest is probed in full."""
    formats = (format_by_suffix(file.path, named=file.named) for file in files)
    counts = Counter(form.family for form in formats if form)
    recordings: list[Family] = ["sound", "tables"] if counts["sound"] >= counts["tables"] else ["tables", "sound"]
    fitted = FITTED_FAMILIES[hints.sensors.kind] if hints.sensors else ()
    families: list[Family] = [*fitted, "matrices", "video", *recordings, "texts"]
    likeliest: Family = next((family for family in families if counts[family]), "matrices")
    not_data = _own_files(mask)
    by_family: dict[Family, list[tuple[int, Probed]]] = {family: [] for family in families}
    for at, file in enumerate(files):
        advance(1)
        if file.problem is not None:
            probe = Probed(None, UnreadableError(file.problem, "Check its permissions."))
        elif file.known:
            unnamed_table = TEXT if families[0] == "tables" else None
            probe = Probed(format_by_suffix(file.path, named=file.named) or unnamed_table, [])
        elif identity_of(file.path) not in not_data or (file.named and family_of(format_of(file.path)) != "tables"):
            probe = probe_file(file.path, hints, likeliest, named=file.named)
        else:
            continue
        by_family[family_of(probe.form)].append((at, probe))
    return by_family


def _own_files(mask: str | None) -> set[Identity | None]:
    """The identities of the mask, and of the file that the shell has made for our own output."""
    identities = {identity_of(mask or "")}
    with suppress(OSError, ValueError, AttributeError):
        identities.add(identity_of(sys.stdout.fileno()))
    return identities - {None}


class Chosen:
    """The sources of a run, and what became of the files that gave none. Files are known by their place in the list."""

    def __init__(self, files: Sequence[Found], hints: Hints) -> None:
        self.sources: list[Source] = []
        self.other_files: list[str] = []
        self.refusals: list[tuple[str, NotItemsError]] = []  # of files that were named
        self.without_items: tuple[str, NotItemsError] | None = None  # the first other file whose format is known
        self.other_formats: list[tuple[str, NotItemsError]] = []  # of files that were not named
        self.unread_recordings: list[str] = []  # in folders that hold items of another family
        self.unread_texts: list[str] = []  # a few of those that hold a table
        self._files = files
        self._hints = hints
        self._taken: dict[int, list[Source]] = {}
        self._itemless: dict[int, NotItemsError] = {}  # the files of a known format that hold no items
        self._main: Family | None = None  # the first family that had items

    def choose(self, mask: str | None, advance: Callable[[int], None]) -> None:
        """Tries each family of formats in turn. The first that has items is read, and the others are passed over."""
        for family, probes in _by_family(self._files, self._hints, mask, advance).items():
            self._offer(family, probes)
        others = set(self.other_files)
        itemless = ((self._files[at].path, error) for at, error in self._itemless.items())
        self.without_items = next(((path, error) for path, error in itemless if path in others), None)
        self._break_unfinished()
        self.sources = [source for at in sorted(self._taken.keys() - self._linked()) for source in self._taken[at]]

    def _offer(self, family: Family, probes: list[tuple[int, Probed]]) -> None:
        served = self._inputs_with_items()
        # Frames are pictures and texts are tables, so they are read beside those, though not in the same input folder.
        video_beside_pictures = (self._main, family) == ("matrices", "video") and not self._hints.sensors
        accompanies = video_beside_pictures or (self._main, family) == ("tables", "texts")
        continued = {self._files[at].given for at, _ in probes if self._files[at].known}  # a history has read its like
        for at, probe in probes:
            file = self._files[at]
            if file.known:
                self._taken[at] = []
            elif self._main is None or file.given in continued or (accompanies and file.given not in served):
                self._take(at, probe, family)
            else:
                self._pass_over(file, family, self._main)
        if self._main is None and self._inputs_with_items():
            self._main = family

    def _inputs_with_items(self) -> set[int]:
        return {self._files[at].given for at in self._taken if self._files[at].problem is None}

    def _take(self, at: int, probe: Probed, family: Family) -> None:
        file = self._files[at]
        if probe.outcome is None:  # only its format is known so far
            probe = probe_file(file.path, self._hints, family, named=file.named)
        try:
            self._taken[at] = [one_channel(source, self._hints.settings.channel) for source in probe.sources()]
        except NotItemsError as error:
            self._leave_out(file, family, error)
            if probe.form is not None and probe.outcome is error and not isinstance(error, OwnFileError):
                self._itemless[at] = error
        except UnreadableError as error:
            self._taken[at] = [Broken.of(file.path, error)]

    def _pass_over(self, file: Found, family: Family, main: Family) -> None:
        if family in ("tables", "sound") and not file.named:
            self.unread_recordings.append(file.path)
        elif family == "texts" and main == "tables" and len(self.unread_texts) < TEXTS_NAMED:
            holds_table = isinstance(probe_file(file.path, self._hints, family, named=False).outcome, list)
            if holds_table:
                self.unread_texts.append(file.path)
        self._leave_out(file, family, NotItemsError(f"the inputs also hold {FAMILY_WORDS.get(main, main)}"))

    def _leave_out(self, file: Found, family: Family, error: NotItemsError) -> None:
        """Records a file that gives no items. Notes beside the data, and our own outputs, are not worth counting."""
        if file.named:
            self.refusals.append((file.path, error))
        elif isinstance(error, OtherFormatError) and not is_note(file.path):
            self.other_formats.append((file.path, error))
        might_be_data = not is_note(file.path) or (family == "tables" and self._main is None)
        if might_be_data and not isinstance(error, OwnFileError):
            self.other_files.append(file.path)

    def _break_unfinished(self) -> None:
        """Makes a file unreadable if it lacks the items that the files numbered like it have."""
        causes = self._lacking_usual_dataset()
        patterns = {name_pattern(self._files[at].path) for at in self._taken} if self._itemless else ()
        for at, error in self._itemless.items():
            if name_pattern(self._files[at].path) in patterns:
                causes[at] = error.cause
        remedy = "Wait until it is finished, or leave it out."
        for at, cause in causes.items():
            unfinished = UnreadableError(f"{cause}, unlike the files that are named like it", remedy)
            self._taken[at] = [Broken.of(self._files[at].path, unfinished)]
        paths = {self._files[at].path for at in causes}
        self.other_files = [path for path in self.other_files if path not in paths]
        self.refusals = [(path, error) for path, error in self.refusals if path not in paths]

    def _lacking_usual_dataset(self) -> dict[int, str]:
        """The containers whose dataset has another name and another shape than in most files numbered like them."""
        firsts = {at: sources[0] for at, sources in self._taken.items() if sources}
        arrays = {at: source for at, source in firsts.items() if isinstance(source, Array) and source.dataset}
        contents = defaultdict[str, Counter[tuple[str | None, Shape]]](Counter)
        for array in arrays.values():
            contents[name_pattern(array.name)][array.dataset, array.shape] += 1
        causes = {}
        for at, array in arrays.items():
            siblings = contents[name_pattern(array.name)]
            (dataset, shape), count = siblings.most_common(1)[0]
            if array.dataset != dataset and array.shape != shape and 2 * count > siblings.total():
                causes[at] = f"it has no {dataset}"
        return causes

    def _linked(self) -> set[int]:
        """The files in folders that another file, such as a detector's master file, gives all the items of."""
        masters = {at for at, sources in self._taken.items() if any(source.stands_for for source in sources)}
        covered = {identity_of(path) for at in masters for source in self._taken[at] for path in source.stands_for}
        if not covered:
            return set()
        unnamed = (at for at in self._taken.keys() - masters if not self._files[at].named)
        return {at for at in unnamed if identity_of(self._files[at].path) in covered}
