"""What fit, score, detect and project all do first: check everything that is quick to check, then open the run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from rfpca_cli.cli.messages import Messages
from rfpca_cli.cli.options import Fitting, Inputs, Running
from rfpca_cli.errors import RfpcaError
from rfpca_cli.jobs.run import Run, catalog_of, hints_for
from rfpca_cli.outputs.atomic import check_distinct, check_writable
from rfpca_cli.outputs.model_file import Model, load_model
from rfpca_cli.sources.discovery import read_file_list


@contextmanager
def started(
    inputs: Inputs,
    fitting: Fitting,
    running: Running,
    model_path: str | None,
    outputs: Sequence[str],
    messages: Messages,
    *,
    scores: bool = True,
) -> Iterator[tuple[Run, Model]]:
    """The open run, and the model: loaded from `model_path`, or else fitted on the run's own items.

    Unless the model is to give `scores`, the pretrained network has nothing to add, and is not run.
    """
    reading, preparing, settings, resources = (
        inputs.reading(),
        inputs.preparing(),
        fitting.settings(),
        running.resources(),
    )
    if not inputs.paths and inputs.files_from is None:
        raise RfpcaError("no input was given", "Name a folder or a file, or give --files-from.")
    for output in outputs:
        check_writable(output)
    model = None
    if model_path is not None:
        model = load_model(model_path)
        fitting.check_against(model.settings, model_path)
    pretrained = (settings if model is None else model.settings).pretrained
    resources.check_network_is_used(pretrained)
    if settings.pretrained and not scores:
        messages.note("--pretrained changes only scores, so the network is not run")
        settings = replace(settings, pretrained=False)

    paths = [*(inputs.paths or []), *([] if inputs.files_from is None else read_file_list(inputs.files_from))]
    if not paths:
        raise RfpcaError(f"the file list {inputs.files_from} is empty", "Give at least one input.")
    catalog = catalog_of(paths, hints_for(reading, model, model_path or ""), inputs.mask, messages)
    named = filter(None, [model_path, inputs.mask, inputs.files_from, *paths])
    check_distinct(outputs, [*named, *(source.name for source in catalog.sources)])

    with Run(
        catalog,
        preparing,
        resources,
        messages,
        model=model,
        model_name=model_path or "",
        strict=inputs.strict,
        pretrained=pretrained and scores,
    ) as run:
        if model is None:
            from rfpca_cli.jobs.fit import fit_model

            model = fit_model(run, settings)
        yield run, model
