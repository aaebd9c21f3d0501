"""The screening job: score the items, and hand each scored batch to the outputs.

The commands, the API and the live feed all end in `screen_run`. An output that is seldom wanted is imported only then.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.monitoring.counts import Counts
from rfpca_cli.detection.monitoring.verdict import discovery_threshold
from rfpca_cli.detection.monitoring.watching import FeedWatch, RunWatch
from rfpca_cli.detection.scoring import PartScorer, ScoredPart, map_dispatched
from rfpca_cli.detection.screening import Needs, RowSink, ScoredBatch, Sink, unscored_row
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.files import is_temporary
from rfpca_cli.jobs.opening import Destinations, Opener
from rfpca_cli.listener import Listener
from rfpca_cli.options import Flagging, Rule, ScreenFiles
from rfpca_cli.outputs.contents import is_history
from rfpca_cli.outputs.summary import Summary, SummaryFile, summary_of
from rfpca_cli.parallel.run import Run
from rfpca_cli.readers.source import NotItemsError
from rfpca_cli.wording import usable_path

if TYPE_CHECKING:
    from rfpca_cli.history.recorder import Recorder


def screen_run(run: Run, model: Model, rule: Rule, sinks: Sequence[Sink]) -> None:
    """Score the run's items, and give them to the sinks. Those get each batch, and finish, in their order."""
    needs = Needs.NOTHING
    for sink in sinks:
        needs |= sink.needs
    parts: Iterable[ScoredPart] = run.reporting(map_dispatched(run, model, "Scoring", PartScorer(rule, needs)))
    if rule.false_discoveries is not None:
        rule, parts = _control_false_discoveries(run, parts, rule.false_discoveries)
    for part in parts:
        batch = ScoredBatch(run, model, rule, needs, part)
        for sink in sinks:
            sink.add(batch)
    for sink in sinks:
        sink.finish(run)


def _control_false_discoveries(
    run: Run, parts: Iterable[ScoredPart], share: float
) -> tuple[Rule, Iterable[ScoredPart]]:
    """Choose the threshold from all the scores, and flag by it. Meanwhile the parts wait within the memory budget."""
    scores: list[Floats] = [np.empty(0)]
    waiting = []
    for part in parts:
        nbytes = part.conditions.nbytes
        nbytes += sum(each.nbytes for each in part.maps.values())
        nbytes += sum(each.nbytes for each in part.findings.values())
        waiting.append(run.stack.local.store.keep_value(part, nbytes))
        scores.append(part.scores)
    threshold = discovery_threshold(np.concatenate(scores), share)
    return Rule(threshold, false_discoveries=share), (fetch().flagged_above(threshold) for fetch in waiting)


@dataclass
class ScreenJob:
    """A screening with all of its outputs."""

    opener: Opener
    flagging: Flagging
    files: ScreenFiles
    rows_for: Callable[[Model], RowSink]  # makes the rows' sink
    model_path: str | None
    file_list: str | None = None
    flagged_only: bool = False  # whether only the flagged items get rows and maps
    recorder: "Recorder | None" = None
    counts: Counts = field(init=False)  # these two are there once the model is known
    rows: RowSink = field(init=False)

    def __post_init__(self) -> None:
        files = self.files
        self._map_file = self.map_folder = None
        if files.maps is not None:
            from rfpca_cli.outputs.maps import is_one_file

            if is_one_file(files.maps):
                self._map_file = files.maps
            else:
                self.map_folder = files.maps
        if files.keep is not None:
            from rfpca_cli.outputs.stacks import stack_format

            stack_format(files.keep)  # refuses an unknown suffix
        # These can be written only once every item has been scored.
        whole_files = files.output, files.report, self._map_file, files.keep
        self.whole_files = [path for path in whole_files if path is not None]
        destinations = Destinations(
            files=[*self.whole_files, files.summary],
            history=files.history,
            maps_folder=self.map_folder,
            protected=[self.model_path, self.file_list],
        )
        self.opener.will_write(destinations)

    @contextmanager
    def history_open(self) -> Iterator[None]:
        """Hold the history open, if there is one. All screening is done within this block."""
        if self.files.history is None:
            yield
            return
        from rfpca_cli.history.database import open_history
        from rfpca_cli.history.recorder import Recorder

        opener = self.opener
        assert opener.model is not None
        local = replace(opener.resources, scheduler=None)
        silent = replace(opener, listener=Listener(), resources=local, pretrained=False)
        with open_history(self.files.history, opener.listener.note, writes=True) as database:
            self.recorder = Recorder(database, opener.reading.dataset or "", opener.preparing.mask, silent.run)
            yield

    def screen(self, inputs: Sequence[str] | Catalog) -> None:
        """Screen inputs that are all there. With a history, they must be given as paths."""
        with self.transaction():
            catalog = inputs if isinstance(inputs, Catalog) else self.catalog(inputs)
            with self.opener.run_with_model(catalog) as (run, model):
                self.begin(model)
                watch = RunWatch(self.counts, self.opener.listener)
                screen_run(run, model, self.counts.rule, self.streaming_sinks(watch) + self._whole_file_sinks(run))

    def begin(self, model: Model) -> None:
        self.counts = Counts(model, self.flagging.rule(model.threshold))
        self.rows = self.rows_for(model)

    def summary(self) -> Summary:
        return summary_of(self.counts, self.model_path)

    def transaction(self) -> AbstractContextManager[None]:
        """The history records the items that are screened in this block only if it ends well."""
        return nullcontext() if self.recorder is None else self.recorder.transaction(self.summary)

    def catalog(self, inputs: Sequence[str]) -> Catalog:
        """Find the items, less those that the history has."""
        opener = self.opener
        if self.recorder is None:
            return opener.catalog(inputs)
        hints = replace(opener.hints(), only_new=True)
        opener.listener.begin("Finding new files", None)
        return self.recorder.catalog(inputs, partial(opener.catalog_from, inputs, hints=hints))

    def streaming_sinks(self, watch: Sink) -> list[Sink]:
        """The sinks that do their work batch by batch, and so also serve a live feed."""
        sinks = [self.counts, watch]
        if self.map_folder is not None:
            from rfpca_cli.outputs.maps import MapFolder

            sinks.append(MapFolder(self.map_folder, self.counts.model, flagged_only=self.flagged_only))
        if self.recorder is not None:
            sinks.append(self.recorder)
        return [*sinks, self.rows]

    def _whole_file_sinks(self, run: Run) -> list[Sink]:
        files = self.files
        sinks: list[Sink] = []
        if files.report is not None:
            from rfpca_cli.outputs.report.gathering import ReportFile

            sinks.append(ReportFile(files.report, self.counts, self.model_path, self.opener.preparing.mask))
        if self._map_file is not None:
            from rfpca_cli.outputs.maps import MapFile

            sinks.append(MapFile(self._map_file, self.counts, flagged_only=self.flagged_only))
        if files.keep is not None:
            from rfpca_cli.outputs.keep import KeptItems

            sinks.append(KeptItems(files.keep, run))
        if files.summary is not None:
            sinks.append(SummaryFile(files.summary, self.counts, self.model_path, live=False))
        return sinks


class Feed:
    """Screens paths as they arrive, each arrival as a run. A bad path gets its row, and the feed goes on."""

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
        try:
            for arrived in arrivals:
                # A history in the watched folder arrives at each commit, and must not lead to another.
                paths = [path for path in arrived if not is_history(path)]
                complete = [path for path in paths if not is_temporary(path)]  # the others come again, renamed
                job.counts.other_files += len(paths) - len(complete)
                if complete:
                    with job.transaction():
                        self._answer(complete)
                        job.rows.flush()
            with job.transaction():  # even a feed of no paths has its header and its run in the history
                job.rows.flush()
            self._watch.frozen.finish(job.counts.scored)
        finally:  # most feeds end by a signal
            self.save_summary()

    def save_summary(self) -> None:
        if self._summary_file is not None:
            self._summary_file.save()

    def _answer(self, paths: list[str]) -> None:
        job = self._job
        items_before = job.counts.items
        try:
            with job.opener.run(self._catalog(paths)) as run:
                screen_run(run, job.counts.model, job.counts.rule, self._sinks)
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
