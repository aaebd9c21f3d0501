"""Screening paths as they arrive. Each arrival is a run of its own. A bad path gets its row, and the feed goes on."""

import os
from collections.abc import Iterable
from itertools import chain

from rfpca_cli.detection.model import Model
from rfpca_cli.detection.monitoring.watching import FeedWatch
from rfpca_cli.detection.screening import unscored_row
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.files import is_temporary
from rfpca_cli.jobs.screen import ScreenJob, screen_run
from rfpca_cli.outputs.summary import SummaryFile
from rfpca_cli.readers.source import NotItemsError
from rfpca_cli.wording import usable_path


class Feed:
    def __init__(self, job: ScreenJob, model: Model) -> None:
        job.opener.hints()  # raises now if an option contradicts the model, so that no path is blamed for it
        job.begin(model)
        self.absent: list[str] = []  # the paths that named no file
        self._job = job
        self._watch = FeedWatch(job.counts, job.opener.listener)
        self._sinks = job.streaming_sinks(self._watch)
        self._summary_file = None
        if job.files.summary is not None:
            self._summary_file = SummaryFile(job.files.summary, job.counts, job.model_path, live=True)
            self._sinks.append(self._summary_file)

    def follow(self, arrivals: Iterable[list[str]]) -> None:
        """Answer each list of paths that have arrived together, until there are no more."""
        job = self._job
        # With the empty list at the end, even a feed of no paths has its header and its run in the history.
        for paths in chain(arrivals, [[]]):
            complete = [path for path in paths if not is_temporary(path)]  # the others come again, under their names
            job.counts.other_files += len(paths) - len(complete)
            with job.transaction():
                if complete:
                    self._answer(complete)
                job.rows.flush()
        self._watch.frozen.finish(job.counts.scored)
        if self._summary_file is not None:
            self._summary_file.save()

    def _answer(self, paths: list[str]) -> None:
        job = self._job
        items_before = job.counts.items
        try:
            with job.opener.run(self._catalog(paths)) as run:
                screen_run(run, job.counts.model, job.rule, self._sinks)
        except UnreadableError as error:
            if job.counts.items > items_before:  # --strict has stopped the run, and some items have had their rows
                raise
            if len(paths) == 1:
                self._answer_bad_path(paths[0], error)
                return
            for path in paths:  # to find which is to blame
                self._answer([path])

    def _answer_bad_path(self, path: str, error: UnreadableError) -> None:
        job = self._job
        if isinstance(error, NotItemsError):
            job.opener.listener.warn(f"{error.cause}; passed over")
            job.counts.other_files += 1
            return
        if job.opener.reading.strict:
            raise error
        job.opener.listener.warn(error.cause)
        if not os.path.lexists(path):
            self.absent.append(path)
        row = unscored_row(usable_path(path), 0, "unreadable")
        job.counts.add_unreadable()
        if job.recorder is not None:
            job.recorder.add_unreadable(path, row)
        job.rows.deliver([row])

    def _catalog(self, paths: list[str]) -> Catalog:
        try:
            catalog = self._job.catalog(paths)
        except UnreadableError:
            raise
        except RfpcaError as error:
            raise UnreadableError(error.cause, error.remedy) from None
        if len(paths) > 1 and catalog.other_files:  # whether a path is read must not depend on those that came with it
            raise NotItemsError("some paths were passed over")
        return catalog
