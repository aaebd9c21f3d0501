"""Carrying out score and detect: on inputs that are all there, or on paths as they arrive."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

from rfpca_cli.cli.messages import Messages
from rfpca_cli.cli.options.results import VERDICT_STATUSES, Results
from rfpca_cli.cli.options.shared import Fitting, Inputs, Running
from rfpca_cli.cli.start import Start
from rfpca_cli.cli.table import RowWriter, standard_output
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.scoring import ScoredPart
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.file_lists import Arrivals
from rfpca_cli.jobs.screen import Screening, worst_first
from rfpca_cli.outputs.rows import EXPLAINING, EXPLAINING_SPECTRA
from rfpca_cli.outputs.summary import Counts, save_summary
from rfpca_cli.parallel.run import Run
from rfpca_cli.wording import counted

if TYPE_CHECKING:
    from rfpca_cli.history.recorder import Recorder

Watch = Callable[[Iterable[ScoredPart]], Iterator[ScoredPart]]


class ScreenRunner:
    def __init__(self, results: Results, messages: Messages, *, flagged_only: bool) -> None:
        self._results, self._messages, self._flagged_only = results, messages, flagged_only
        self._rule, self._form = results.rule(), results.chosen_format()
        self._recording = results.history is not None or results.summary is not None
        self._map_file = self._map_folder = None
        if results.maps is not None:
            from rfpca_cli.outputs.maps import check_folder, is_one_file

            if is_one_file(results.maps):
                self._map_file = results.maps
            else:
                check_folder(results.maps)
                self._map_folder = results.maps
        self._files = [
            path for path in (results.file, results.report, self._map_file, results.keep) if path is not None
        ]

    def carry_out(self, inputs: Inputs, fitting: Fitting, running: Running) -> Counts:
        results = self._results
        if results.file is None:
            standard_output()
        if results.keep is not None:
            from rfpca_cli.outputs.stacks import writer_for

            writer_for(results.keep)
        outputs = [*self._files, *filter(None, [results.summary])]
        start = Start(inputs, fitting, running, results.model, outputs, self._messages, stacks=[results.keep or ""])
        if (model := start.opener.model) is not None:
            self._rule = results.rule(model.threshold)
        if results.history is None:
            return self._screened(start, inputs, None)
        from rfpca_cli.history.recorder import recording_in

        with recording_in(results.history, start.opener, outputs) as recorder:
            return self._screened(start, inputs, recorder)

    def _screened(self, start: Start, inputs: Inputs, recorder: "Recorder | None") -> Counts:
        listed = None
        if inputs.files_from == "-" and start.opener.model is not None:
            arrivals = Arrivals()
            if arrivals.is_live():
                if not self._files and self._rule.false_discoveries is None:
                    return self._live(start, start.opener.model, inputs.paths or [], arrivals, recorder)
                why = f"{self._files[0]} is written whole" if self._files else "--false-discoveries needs every score"
                self._messages.note(f"waiting for the end of the list, because {why}")
            listed = arrivals.whole()
        with recorder.batch() if recorder else nullcontext(), start.opened(inputs, listed, recorder) as (run, model):
            counts = self._whole(run, model, recorder)
            self._sum_up(counts)
            if recorder is not None:
                recorder.save(counts.summary(self._results.model))
        return counts

    def _writer(self, model: Model) -> RowWriter:
        # People are told the sensor and the time unasked. Programs must ask, since the default columns are fixed.
        preparation = model.preparation
        columns = EXPLAINING if preparation.spectra is None else EXPLAINING_SPECTRA
        shown: tuple[str, ...] = columns if self._results.explain else ()
        if self._form == "table" and preparation.sensors is not None:
            shown = shown or columns[2:]
        elif self._form == "table" and preparation.spectra is not None:
            shown = shown or ("sensor", "frequency")
        if model.kinds and (self._results.explain or self._form == "table"):
            shown += ("kind",)
        return RowWriter(self._form, self._results.null, shown, self._results.file, self._messages)

    def _whole(self, run: Run, model: Model, recorder: "Recorder | None") -> Counts:
        results, flagged_only, writer = self._results, self._flagged_only, self._writer(model)
        places = writer.shows_places or results.report is not None
        screening = Screening(
            run,
            model,
            self._rule,
            places=places,
            maps=results.maps is not None,
            flagged_only=flagged_only,
            recording=self._recording,
            for_report=results.report is not None,
        )
        parts, outputs = screening.parts(), self._further_outputs(screening)
        for watch, _ in outputs:
            parts = watch(parts)
        if (draw := self._map_drawer()) is not None:
            parts = draw(screening, parts)
        rows = screening.rows(parts if recorder is None else recorder.watch(screening, parts))
        writer.write(worst_first(rows, self._rule) if flagged_only else rows)
        for _, save in outputs:
            save()
        return screening.counts

    def _further_outputs(self, screening: Screening) -> list[tuple[Watch, Callable[[], None]]]:
        """For each, what sees the scored parts and what then saves it. Their modules are imported only if wanted."""
        results, outputs = self._results, list[tuple[Watch, Callable[[], None]]]()
        if (report := results.report) is not None:
            from rfpca_cli.outputs.report.gathering import Gatherer
            from rfpca_cli.outputs.report.page import save_report

            gatherer = Gatherer(screening)
            outputs.append((gatherer.watch, lambda: save_report(gatherer.content(results.model), report)))
        if self._map_file is not None:
            from rfpca_cli.outputs.maps import MapFile

            maps = MapFile(screening)
            outputs.append((maps.watch, partial(maps.save, self._map_file)))
        if (keep := results.keep) is not None:
            from rfpca_cli.outputs.keep import KeptItems

            kept = KeptItems(screening.run)
            outputs.append(
                (kept.watch, lambda: self._messages.note(f"kept {counted(kept.save(keep), 'item')} in {keep}"))
            )
        return outputs

    def _map_drawer(self) -> Callable[[Screening, Iterable[ScoredPart]], Iterator[ScoredPart]] | None:
        if self._map_folder is None:
            return None
        from rfpca_cli.outputs.maps import drawing_maps

        return partial(drawing_maps, self._map_folder)

    def _live(
        self, start: Start, model: Model, named: list[str], arrivals: Arrivals, recorder: "Recorder | None"
    ) -> Counts:
        from rfpca_cli.jobs.feed import Feed

        writer, tap, flagged_only = self._writer(model), self._map_drawer(), self._flagged_only
        self._messages.end_progress()
        feed = Feed(
            start.opener,
            model,
            self._rule,
            recorder,
            places=writer.shows_places,
            flagged_only=flagged_only,
            recording=self._recording,
            tap=tap,
        )
        # The empty batch at the end prints the header, if nothing else has.
        for paths in chain([named] if named else [], arrivals.batches(), [[]]):
            with recorder.batch() if recorder else nullcontext():
                rows = feed.answer(paths)
                writer.write(worst_first(rows, self._rule) if flagged_only else rows)
                if recorder is not None:
                    recorder.save(feed.counts.summary(self._results.model))
        feed.finish()
        self._sum_up(feed.counts)
        if feed.missing:
            more = f" and {len(feed.missing) - 1:,} more" * (len(feed.missing) > 1)
            raise RfpcaError(
                f"standard input: there is no file {feed.missing[0]}{more}",
                "Paths are taken from the current folder. Send each only once its file is complete.",
            )
        return feed.counts

    def _sum_up(self, counts: Counts) -> None:
        results, messages = self._results, self._messages
        if results.summary is not None:
            save_summary(counts.summary(results.model), results.summary)
        if self._map_folder is not None:
            from rfpca_cli.outputs.maps import SCALE

            messages.note(f"maps: {SCALE}")
        if counts.few_items is not None:
            messages.note(counts.few_items)
        written = " and ".join(filter(None, [*self._files, self._map_folder, results.summary]))
        tell = messages.warn if results.exit_verdict and counts.verdict in VERDICT_STATUSES else messages.note
        tell(str(counts) + (f"; wrote {written}" if written else ""))
