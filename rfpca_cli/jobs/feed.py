"""Screening paths as they arrive. One bad path gets its row, and does not end the feed."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from rfpca_cli.detection.model import Model
from rfpca_cli.detection.monitoring.change_warning import EXAMPLES, Example, change_warning, examples_among
from rfpca_cli.detection.monitoring.frozen import FrozenWatch
from rfpca_cli.detection.monitoring.verdict import RAISED_SCORE, Histogram
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.scoring import ScoredPart
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.history.recorder import Recorder
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.files import is_temporary
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.jobs.screen import Screening
from rfpca_cli.options import Rule
from rfpca_cli.outputs.rows import usable_path
from rfpca_cli.outputs.summary import Counts
from rfpca_cli.parallel.run import Run
from rfpca_cli.readers.source import NotItemsError

RECENT = 25  # a change of conditions is looked for in this many items

Tap = Callable[[Screening, Iterable[ScoredPart]], Iterator[ScoredPart]]


class Feed:
    def __init__(
        self,
        opener: Opener,
        model: Model,
        rule: Rule,
        recorder: Recorder | None,
        *,
        places: bool,
        flagged_only: bool,
        recording: bool,
        tap: Tap | None,
    ) -> None:
        """`tap` sees each batch's predictions, with their heat maps."""
        self._opener, self._model, self._rule, self._recorder, self._tap = opener, model, rule, recorder, tap
        self.counts = Counts(model, rule)
        self._screening = partial(
            Screening,
            places=places,
            maps=tap is not None,
            flagged_only=flagged_only,
            watching=False,
            recording=recording,
            counts=self.counts,
        )
        self.missing: list[str] = []
        self._frozen = FrozenWatch(model, opener.listener, live=True)
        self._recent: deque[float] = deque(maxlen=RECENT)  # scores
        self._examples: deque[Example] = deque(maxlen=EXAMPLES)
        self._changed = False
        opener.hints()  # raises now if an option contradicts the model, so that no path is blamed for it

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
        self.counts.items += 1
        self.counts.flagged += 1
        self.counts.unscored += 1
        row = Row(usable_path(paths[0]), 0, None, None, True, "unreadable")
        if self._recorder is not None:
            self._recorder.add_unreadable(paths[0], row)
        return [row]

    def finish(self) -> None:
        self._frozen.finish(self.counts.items - self.counts.unscored)

    def _catalog(self, paths: list[str]) -> Catalog:
        try:
            catalog = (self._recorder or self._opener).catalog(paths)
        except UnreadableError:
            raise
        except RfpcaError as error:
            raise UnreadableError(error.cause, error.remedy) from None
        if len(paths) > 1 and catalog.other_files:  # whether a path is read must not depend on those that came with it
            raise NotItemsError("some paths were passed over")
        return catalog

    def _screened(self, catalog: Catalog) -> list[Row]:
        rows, raised = list[Row](), list[int]()
        with self._opener.run(catalog) as run:
            screening = self._screening(run, self._model, self._rule)
            parts = screening.parts() if self._tap is None else self._tap(screening, screening.parts())
            for scored_part in parts if self._recorder is None else self._recorder.watch(screening, parts):
                self._frozen.see(scored_part.repeats, catalog)
                self._recent.extend(scored_part.scores.tolist())
                raised = (raised + scored_part.raised)[-EXAMPLES:]
                rows += screening.rows([scored_part])
            self._look_for_change(run, raised)
        return rows

    def _look_for_change(self, run: Run, raised: list[int]) -> None:
        """It warns once, and again only after the feed has been back to normal."""
        recent = Histogram()
        recent.add(np.array(self._recent))
        if (median := recent.median or 0) <= RAISED_SCORE:
            self._changed = self._changed and 4 * recent.above(RAISED_SCORE) > RECENT
            self._examples.clear()
        elif not self._changed:
            self._examples += examples_among(run, self._model, raised)
            if self.counts.verdict_on(recent) == "changed":
                whose, self._changed = f"the last {len(self._recent)} items", True
                self.counts.change = change_warning(self._model, whose, median, self._examples)
                self._opener.listener.warn(self.counts.change)
