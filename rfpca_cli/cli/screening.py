"""Carrying out score and detect: on inputs that are all there, or on paths as they arrive."""

from functools import partial
from itertools import chain

from rfpca_cli.cli.messages import Messages
from rfpca_cli.cli.options import Fitting, Inputs, Running
from rfpca_cli.cli.results import Results
from rfpca_cli.cli.start import Start
from rfpca_cli.cli.table import RowWriter, standard_output
from rfpca_cli.errors import RfpcaError
from rfpca_cli.jobs.keeping import KeptItems
from rfpca_cli.jobs.maps import MapFile, drawing_maps
from rfpca_cli.jobs.report import Gatherer
from rfpca_cli.jobs.run import Run
from rfpca_cli.jobs.screen import Screening, worst_first
from rfpca_cli.outputs.maps import SCALE, check_folder, is_one_file
from rfpca_cli.outputs.model_file import Model
from rfpca_cli.outputs.rows import EXPLAINING
from rfpca_cli.outputs.stacks import writer_for
from rfpca_cli.outputs.summary import Counts, counted
from rfpca_cli.sources.discovery.file_lists import Arrivals


class Command:
    def __init__(self, results: Results, messages: Messages, *, flagged_only: bool) -> None:
        self._results, self._messages, self._flagged_only = results, messages, flagged_only
        self._rule, self._form = results.rule(), results.chosen_format()
        self._map_file = results.maps if results.maps is not None and is_one_file(results.maps) else None
        self._map_folder = None if self._map_file else results.maps
        self._files = [
            path for path in (results.file, results.report, self._map_file, results.keep) if path is not None
        ]

    def carry_out(self, inputs: Inputs, fitting: Fitting, running: Running) -> Counts:
        results, listed = self._results, None
        if results.file is None:
            standard_output()
        if results.keep is not None:
            writer_for(results.keep)
        if self._map_folder is not None:
            check_folder(self._map_folder)
        start = Start(inputs, fitting, running, results.model, self._files, self._messages)
        if inputs.files_from == "-" and start.opener.model is not None:
            arrivals = Arrivals()
            if arrivals.is_live():
                if not self._files:
                    return self._live(start, start.opener.model, inputs.paths or [], arrivals)
                self._messages.note(f"waiting for the end of the list, because {self._files[0]} is written whole")
            listed = arrivals.whole()
        with start.opened(inputs, listed) as (run, model):
            return self._whole(run, model)

    def _writer(self, model: Model) -> RowWriter:
        # People are told the sensor and the time unasked. Programs must ask, since the default columns are fixed.
        shown: tuple[str, ...] = EXPLAINING if self._results.explain else ()
        if self._form == "table" and model.preparation.sensors is not None:
            shown = shown or EXPLAINING[2:]
        return RowWriter(self._form, self._results.null, shown, self._results.file, self._messages)

    def _whole(self, run: Run, model: Model) -> Counts:
        results, flagged_only, writer = self._results, self._flagged_only, self._writer(model)
        places = writer.shows_places or results.report is not None
        screening = Screening(
            run, model, self._rule, places=places, maps=results.maps is not None, flagged_only=flagged_only
        )
        gatherer, map_file, kept = Gatherer(screening), MapFile(screening), KeptItems(run)
        parts = screening.parts()
        for wanted, watcher in ((results.report, gatherer), (self._map_file, map_file), (results.keep, kept)):
            parts = parts if wanted is None else watcher.watch(parts)
        if self._map_folder is not None:
            parts = drawing_maps(self._map_folder, screening, parts)
        rows = screening.rows(parts)
        writer.write(worst_first(rows, self._rule) if flagged_only else rows)

        if results.report is not None:
            from rfpca_cli.outputs.report.page import save_report

            save_report(gatherer.content(results.model), results.report)
        if self._map_file is not None:
            map_file.save(self._map_file)
        if results.keep is not None:
            self._messages.note(f"kept {counted(kept.save(results.keep), 'item')} in {results.keep}")
        return self._summed_up(screening.counts)

    def _live(self, start: Start, model: Model, named: list[str], arrivals: Arrivals) -> Counts:
        from rfpca_cli.jobs.feed import Feed

        writer, folder, flagged_only = self._writer(model), self._map_folder, self._flagged_only
        self._messages.end_progress()
        tap = None if folder is None else partial(drawing_maps, folder)
        feed = Feed(start.opener, model, self._rule, places=writer.shows_places, flagged_only=flagged_only, tap=tap)
        for paths in chain([named] if named else [], arrivals.batches()):
            rows = feed.answer(paths)
            writer.write(worst_first(rows, self._rule) if flagged_only else rows)
        writer.write([])
        feed.finish()
        self._summed_up(feed.counts)
        if feed.missing:
            more = f" and {len(feed.missing) - 1:,} more" * (len(feed.missing) > 1)
            raise RfpcaError(
                f"standard input: there is no file {feed.missing[0]}{more}",
                "Paths are taken from the current folder. Send each only once its file is complete.",
            )
        return feed.counts

    def _summed_up(self, counts: Counts) -> Counts:
        written = self._files if self._map_folder is None else [*self._files, self._map_folder]
        if self._map_folder is not None:
            self._messages.note(f"maps: {SCALE}")
        self._messages.note(str(counts) + (f"; wrote {' and '.join(written)}" if written else ""))
        return counts
