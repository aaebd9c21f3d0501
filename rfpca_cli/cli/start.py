"""What the commands that read items do first: check everything that is quick to check, then open the run."""

import gc
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rfpca_cli.cli.messages import Messages
from rfpca_cli.cli.options.shared import Fitting, Inputs, Reading, Running, detector_options_given
from rfpca_cli.detection.model import Model
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.file_lists import read_file_list
from rfpca_cli.inputs.marks import Mark
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.jobs.refit import fit_settings_of, opener_like
from rfpca_cli.network.weights import weights_file
from rfpca_cli.options import Rank
from rfpca_cli.outputs.files import check_distinct, check_not_data, check_writable
from rfpca_cli.parallel.run import Run
from rfpca_cli.readers.source import Broken
from rfpca_cli.store.loading import load_model

if TYPE_CHECKING:
    from rfpca_cli.history.recorder import Recorder


class Start:
    """Checks a command's options and outputs, and loads its model. Without `scores`, no detector is fitted or run."""

    def __init__(
        self,
        reading: Reading,
        fitting: Fitting,
        running: Running,
        model_path: str | None,
        outputs: Sequence[str],
        messages: Messages,
        *,
        scores: bool = True,
        like: Model | None = None,
        rival: Model | None = None,
        stacks: Collection[str] = (),
    ) -> None:
        """`like` is the model of --like, and `rival` that of --against. `stacks` are the outputs that hold items."""
        finding, preparing = reading.reading(), reading.preparing()
        settings, resources = fitting.settings(None if like is None else fit_settings_of(like)), running.resources()
        if isinstance(reading, Inputs) and not reading.paths and reading.files_from is None:
            raise RfpcaError("no input was given", "Name a folder or a file, or give --files-from.")
        for output in outputs:
            check_writable(output)
        model = None
        if model_path is not None:
            model = load_model(model_path)
            fitting.check_against(model.settings, model_path)
        pretrained = (settings if model is None else model.settings).pretrained
        if scores:
            resources.check_network_is_used(pretrained or (rival is not None and rival.settings.pretrained))
        elif unused := detector_options_given(reading, fitting, running):
            messages.note(f"{' and '.join(unused)} can change only scores, and will do nothing here")
        name = model_path or ""
        self.opener = Opener(finding, preparing, resources, messages, model, name, pretrained and scores, scores)
        if like is not None:
            self.opener = opener_like(self.opener, like)
        self._settings, self._outputs, self._stacks = settings, outputs, stacks
        gc.freeze()  # start-up is over, and what it made is never garbage
        gc.enable()

    @contextmanager
    def opened(
        self,
        inputs: Inputs,
        listed: list[str] | None = None,
        recorder: "Recorder | None" = None,
        *,
        replaces_model: bool = False,
        kept: bool = False,
        rank: Rank | None = None,
        mark: Mark | None = None,
    ) -> Iterator[tuple[Run, Model]]:
        """The open run, and the model: the one that was loaded, or else one fitted on the run's own items.

        `listed` is the content of --files-from, if that has been read already. `kept` says that the model is saved.
        """
        opener = self.opener
        if listed is None:
            listed = [] if inputs.files_from is None else read_file_list(inputs.files_from)
        if not (paths := [*(inputs.paths or []), *listed]) and recorder is None:
            raise RfpcaError(f"the file list {inputs.files_from} is empty", "Give at least one input.")
        catalog = opener.catalog(paths, mark) if recorder is None else recorder.catalog(paths)
        self.check_outputs([catalog], None if replaces_model else opener.model_name, inputs.files_from)
        with opener.run(catalog) as run:
            if opener.model is not None:
                yield run, opener.model
            else:
                from rfpca_cli.detection.building.fit import fit_model

                yield run, fit_model(run, self._settings, for_new_items=kept, rank=rank)

    def check_outputs(self, catalogs: Sequence[Catalog], *further_inputs: str | None) -> None:
        """No output may replace an input."""
        resources = self.opener.resources
        files = [*further_inputs, self.opener.preparing.mask, resources.network and weights_file(resources.network)]
        for catalog in catalogs:
            files += [*catalog.inputs, *catalog.other_files, *(source.name for source in catalog.sources)]
        broken = (each.name for catalog in catalogs for each in catalog.sources if isinstance(each, Broken))
        check_distinct(self._outputs, filter(None, files), broken)
        sound = [source for catalog in catalogs for source in catalog.readable]
        check_not_data(self._outputs, sound, self.opener.hints(), self._stacks)
