"""The work of the commands that make, change, measure or project with a model: fit, accept, evaluate and project."""

import json
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

from rfpca_cli.cli.messages import Messages
from rfpca_cli.cli.options import AcceptOptions, Common, EvaluateOptions, FitOptions, ProjectOptions
from rfpca_cli.cli.screening import input_paths, open_for, require_inputs
from rfpca_cli.cli.table import print_lines, write_bytes
from rfpca_cli.detection.descriptions import few_items_text, passed_over
from rfpca_cli.detection.evaluation import Evaluation
from rfpca_cli.detection.model_options import options_text
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.marked import marks_among
from rfpca_cli.jobs.evaluate import check_can_store, evaluate_model
from rfpca_cli.jobs.opening import Destinations, Opener
from rfpca_cli.jobs.project import project_run
from rfpca_cli.matrix_t.projection import Projection
from rfpca_cli.options import ProjectSettings, Rule, shape_text
from rfpca_cli.options.declaring import Given, settings_from
from rfpca_cli.outputs.evaluation import as_lines, as_record, comparison_lines
from rfpca_cli.outputs.files import save_model, updating
from rfpca_cli.outputs.projections import projection_format
from rfpca_cli.store.loading import load_model
from rfpca_cli.wording import counted


def fit(given: Given, messages: Messages) -> None:
    from rfpca_cli.jobs.fit import fit_to_keep  # slow to import

    common = settings_from(Common, given)
    options = settings_from(FitOptions, given)
    require_inputs(common)
    like = None if options.like is None else load_model(options.like)
    threshold = like.chosen_threshold if like is not None and options.threshold is None else options.threshold
    opener = Opener.of(given, messages, like=like)
    opener.will_write(Destinations([options.output], model=True, protected=[common.files_from]))
    catalog = opener.catalog(input_paths(common), "fine")
    faulty = [*options.faulty, *marks_among(catalog.inputs, "faulty")]
    find_examples = partial(Opener.catalog, inputs=faulty, mark="faulty") if faulty else None
    model = fit_to_keep(opener, catalog, find_examples, threshold=threshold, like=like)
    with _taking_turns(options.output, messages):
        save_model(model, options.output)

    if like is not None:
        messages.note(f"options: {options_text(model) or 'the defaults'}")
    if few_items := few_items_text(model, Rule(model.threshold)):
        messages.warn(few_items)
    facts = model.summary()
    unusable = f", {facts['unusable']:,} unreadable or unusable" if facts["unusable"] else ""
    messages.note(
        f"fitted {facts['fitted']:,} of {counted(facts['items'], 'item')} of {shape_text(facts['input_shape'])} "
        f"({facts['set_aside']:,} set aside{unusable}) in {counted(facts['iterations'], 'iteration')}"
        f"{passed_over(len(catalog.other_files))}; wrote {options.output}"
    )


def accept(given: Given, messages: Messages) -> None:
    from rfpca_cli.detection.building.accept import accept_items, check_adaptable  # slow to import

    common = settings_from(Common, given)
    options = settings_from(AcceptOptions, given)
    require_inputs(common)
    with _taking_turns(options.output, messages):
        model = load_model(options.model)
        opener = Opener.of(given, messages, model, options.model)
        opener.will_write(Destinations([options.output], model=True, protected=[common.files_from]))
        check_adaptable(model, options.model)
        catalog = opener.catalog(input_paths(common), "fine")
        with opener.run_with_model(catalog) as (run, _):
            wider = accept_items(run, model)
            save_model(wider, options.output)
    messages.note(
        f"accepted {wider.accepted[-1].items:,} of {counted(catalog.count, 'item')}"
        f"{passed_over(len(catalog.other_files))}; wrote {options.output}"
    )


def evaluate(given: Given, messages: Messages) -> None:
    options = settings_from(EvaluateOptions, given)
    if options.stray:
        raise RfpcaError(
            f"{options.stray[0]} is given neither as --normal nor as --faulty",
            "Each of those takes one file or folder. Repeat the option, or name the folder in place of a pattern.",
        )

    def evaluation_by(opener: Opener) -> Evaluation:
        normal = opener.catalog(list(options.normal), "fine")
        faulty = [(path, opener.catalog([path], "faulty")) for path in options.faulty]
        return evaluate_model(opener, normal, faulty)

    against_name = options.against or ""
    with _taking_turns(options.output or "", messages):
        against = None if options.against is None else load_model(options.against)
        model = load_model(options.model)
        opener = Opener.of(given, messages, model, options.model, against=against)
        opener.will_write(Destinations([options.output or None], model=True))
        evaluation = evaluation_by(opener)
        if against is not None:
            evaluation = replace(evaluation, against=evaluation_by(opener.for_model(against, against_name)))
        if options.output:
            check_can_store(evaluation, options.normal)
            save_model(replace(model, chosen_threshold=evaluation.best_threshold), options.output)
            messages.note(f"wrote {options.output}, with the threshold {evaluation.best_threshold:.15g}")
    messages.end_progress()
    if settings_from(Common, given).json:
        print_lines([json.dumps(as_record(evaluation), indent=2)])
    else:
        print_lines([*as_lines(evaluation), *comparison_lines(evaluation, options.model, against_name)])


def project(given: Given, messages: Messages) -> None:
    common = settings_from(Common, given)
    options = settings_from(ProjectOptions, given)
    settings = settings_from(ProjectSettings, given)
    if options.reconstruct and options.output is None:
        raise RfpcaError("there is no --output to write to", "Give --output FILE.")
    if options.reconstruct and not settings.whiten:
        raise RfpcaError("--no-whiten scales the components, and --reconstruct writes none", "Leave one of them out.")
    require_inputs(common)

    form = None if options.output is None else projection_format(options.output, reconstruct=options.reconstruct)
    to_folder = form == "folder"
    file = None if to_folder else options.output
    opener = open_for(given, messages, scores=False)
    opener.will_write(
        Destinations(
            files=[file, options.report],
            pictures_folder=options.output if to_folder else None,
            protected=[common.model, common.files_from],
        )
    )
    catalog = opener.catalog(input_paths(common))
    with opener.run_with_model(catalog, rank=settings.rank) as (run, model):
        projection = Projection(model.matrix_t, settings.rank, whiten=settings.whiten)
        overview = project_run(
            run,
            model,
            projection,
            output=options.output,
            report=options.report,
            reconstruct=options.reconstruct,
            print_csv=partial(write_bytes, before_printing=messages.end_progress),
        )

    items = counted(catalog.count, "item")
    rank = shape_text(projection.rank)
    done = f"rebuilt {items} from {rank} components" if options.reconstruct else f"projected {items} to {rank}"
    written = " and ".join(filter(None, [options.output, options.report]))
    line = f"{done}, keeping {overview.kept_text()}{passed_over(len(catalog.other_files))}"
    messages.note(f"{line}; wrote {written}" if written else line)


def _taking_turns(output: str, messages: Messages) -> AbstractContextManager[None]:
    return updating(output, lambda: messages.note(f"waiting for another run that writes {output}"))
