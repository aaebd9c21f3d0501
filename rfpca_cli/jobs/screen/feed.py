"""Screening paths as they arrive. One bad path gets its row, and does not end the feed."""

import os
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.jobs.screen.batch_warnings import (
    CHANGE_EXAMPLES,
    FrozenWatch,
    change_warning,
    much_is_flagged,
    warn_of_few_items,
)
from rfpca_cli.jobs.screen.scoring import ScoredPart, Screening
from rfpca_cli.model.items import Block
from rfpca_cli.model_file.model import Model
from rfpca_cli.outputs.rows import Row, usable_path
from rfpca_cli.outputs.summary import Counts
from rfpca_cli.settings import Rule
from rfpca_cli.sources.catalog.catalog import Catalog
from rfpca_cli.sources.discovery.files import is_temporary
from rfpca_cli.sources.source import NotItemsError

RECENT = 25  # a change of conditions is looked for in this many items

Tap = Callable[[Screening, Iterable[ScoredPart]], Iterator[ScoredPart]]


class Feed:
    def __init__(
        self, opener: Opener, model: Model, rule: Rule, *, places: bool, flagged_only: bool, tap: Tap | None
    ) -> None:
        """`tap` sees each batch's predictions, with their heat maps."""
        self._opener, self._model, self._rule, self._tap = opener, model, rule, tap
        self._screening = partial(
            Screening, places=places, maps=tap is not None, flagged_only=flagged_only, watching=False
        )
        self.counts = Counts(rule)
        self.missing: list[str] = []
        self._frozen = FrozenWatch(model, opener.listener, live=True)
        self._recent: deque[str] = deque(maxlen=RECENT)  # reasons, empty where an item passed
        self._examples: deque[tuple[int, Block]] = deque(maxlen=CHANGE_EXAMPLES)  # each with its detector's place
        self._changed = False
        opener.hints()  # raises now if an option contradicts the model, so that no path is blamed for it
        warn_of_few_items(model, rule, opener.listener)

    def answer(self, paths: list[str]) -> list[Row]:
        """The rows of the paths that have arrived together. A temporary file gets its row under its final name."""
        final = [path for path in paths if not is_temporary(path)]
        self.counts.other_files += len(paths) - len(final)
        return self._answer(final) if final else []

    def _answer(self, paths: list[str]) -> list[Row]:
        try:
            return self._screened(self._catalog(paths))
        except UnreadableError as error:
            if len(paths) > 1:
                return [row for path in paths for row in self._answer([path])]
            if isinstance(error, NotItemsError):
                self._opener.listener.warn(f"{error.cause}; passed over")
                self.counts.other_files += 1
                return []
            if self._opener.reading.strict:
                raise
            self._opener.listener.warn(error.cause)
        self.missing += [path for path in paths if not os.path.lexists(path)]
        self.counts.add(Counts(self._rule, items=1, flagged=1, unscored=1))
        return [Row(usable_path(paths[0]), 0, None, None, True, "unreadable")]

    def finish(self) -> None:
        self._frozen.finish(self.counts.items - self.counts.unscored)

    def _catalog(self, paths: list[str]) -> Catalog:
        try:
            catalog = self._opener.catalog(paths)
        except UnreadableError:
            raise
        except RfpcaError as error:
            raise UnreadableError(error.cause, error.remedy) from None
        if len(paths) > 1 and catalog.other_files:  # whether a path is read must not depend on those that came with it
            raise NotItemsError("some paths were passed over")
        return catalog

    def _screened(self, catalog: Catalog) -> list[Row]:
        rows: list[Row] = []
        flagged: dict[int, int] = {}
        with self._opener.run(catalog) as run:
            screening = self._screening(run, self._model, self._rule)
            for scored_part in screening.parts() if self._tap is None else self._tap(screening, screening.parts()):
                self._frozen.see(scored_part.repeats, catalog)
                self._recent.extend(
                    scored_part.reasons.get(item, "") for item in scored_part.span if item not in scored_part.problems
                )
                flagged |= screening.detectors_of(scored_part, scored_part.reasons)
                rows += screening.rows([scored_part])
            self.counts.add(screening.counts)
            latest = sorted(flagged)[-CHANGE_EXAMPLES:] if not self._changed else []
            for number in {flagged[item] for item in latest}:
                block = screening.prepared_for(number, [item for item in latest if flagged[item] == number])
                self._examples.extend((number, block.item(at)) for at in range(len(block)))
        self._look_for_change()
        return rows

    def _look_for_change(self) -> None:
        """It warns once, and again only after the feed has been back to normal."""
        reasons = Counter(filter(None, self._recent))
        if not self._changed and much_is_flagged(reasons.total(), len(self._recent), self._rule):
            latest = list(self._examples)[-reasons.total() :]
            number = Counter(detector for detector, _ in latest).most_common(1)[0][0]
            examples = Block.joined([item for detector, item in latest if detector == number])
            share, whose = reasons.total() / len(self._recent), f"the last {len(self._recent)} items"
            self._opener.listener.warn(change_warning(self._model.submodels[number], share, whose, examples, reasons))
            self._changed = True
        elif reasons.total() <= 1:
            self._changed = False
