"""The work of the commands about a model: fit, accept, evaluate, project and info."""

import json
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

from rfpca_cli.cli.commands import Accept, Common, Evaluate, Fit, Info, Project
from rfpca_cli.cli.messages import Messages
from rfpca_cli.cli.screening import input_paths, open_for, require_inputs
from rfpca_cli.cli.table import print_lines, write_bytes
from rfpca_cli.detection.descriptions import (
    few_items_text,
    kind_text,
    normalisation_lines,
    passed_over,
    recordings_text,
    signal_text,
)
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.model_options import options_text
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.marked import marks_among
from rfpca_cli.jobs.opening import Destinations, Opener
from rfpca_cli.jobs.project import project_run
from rfpca_cli.matrix_t.projection import Projection
from rfpca_cli.options import ProjectSettings, Rule, shape_text
from rfpca_cli.options.declaring import Given, settings_from
from rfpca_cli.outputs.evaluation import as_lines, as_record, comparison_lines
from rfpca_cli.outputs.files import save_model, updating
from rfpca_cli.outputs.projections import projection_format
from rfpca_cli.outputs.rows import cell_text
from rfpca_cli.store.loading import load_model
from rfpca_cli.wording import counted, printable

LABEL_WIDTH = 16

Lines = dict[str, list[str]]  # by their label; an empty one is not printed


def fit(options: Fit, given: Given, messages: Messages) -> None:
    from rfpca_cli.jobs.modelling import fit_to_keep  # slow to import

    common = settings_from(Common, given)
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


def accept(options: Accept, given: Given, messages: Messages) -> None:
    from rfpca_cli.detection.building.accept import accept_items, check_adaptable  # slow to import

    common = settings_from(Common, given)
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


def evaluate(options: Evaluate, given: Given, messages: Messages) -> None:
    from rfpca_cli.jobs.modelling import check_can_store, evaluate_model  # slow to import

    if options.stray:
        raise RfpcaError(
            f"{options.stray[0]} is given neither as --normal nor as --faulty",
            "Each of those takes one file or folder. Repeat the option, or name the folder in place of a pattern.",
        )

    def catalogs_for(opener: Opener) -> tuple[Catalog, list[tuple[str, Catalog]]]:
        normal = opener.catalog(options.normal, "fine")
        return normal, [(path, opener.catalog([path], "faulty")) for path in options.faulty]

    against_name = options.against or ""
    with _taking_turns(options.output or "", messages):
        against = None if options.against is None else load_model(options.against)
        model = load_model(options.model)
        opener = Opener.of(given, messages, model, options.model, against=against)
        opener.will_write(Destinations([options.output or None], model=True))
        evaluation = evaluate_model(opener, catalogs_for, against, against_name)
        if options.output:
            check_can_store(evaluation, options.normal)
            save_model(replace(model, chosen_threshold=evaluation.best_threshold), options.output)
            messages.note(f"wrote {options.output}, with the threshold {evaluation.best_threshold:.15g}")
    messages.end_progress()
    if settings_from(Common, given).json:
        print_lines([json.dumps(as_record(evaluation), indent=2)])
    else:
        print_lines([*as_lines(evaluation), *comparison_lines(evaluation, options.model, against_name)])


def project(options: Project, given: Given, messages: Messages) -> None:
    common = settings_from(Common, given)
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
    folder = options.output if to_folder else None
    protected = common.model, common.files_from
    opener.will_write(Destinations([file, options.report], pictures_folder=folder, protected=protected))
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


def info(options: Info, given: Given, messages: Messages) -> None:
    model = load_model(options.model)
    facts = model.summary()
    facts["options"] = options_text(model)
    facts["remarks"] = few_items_text(model, Rule(model.threshold)) or ""
    if settings_from(Common, given).json:
        print_lines([json.dumps(facts, indent=2)])
        return
    lines = []
    for label, texts in (_item_lines(model, facts) | _fit_lines(model, facts)).items():
        for at, text in enumerate(filter(None, texts)):
            lines.append(f"{label if at == 0 else '':<{LABEL_WIDTH}}{printable(text)}")
    print_lines(lines)


def _item_lines(model: Model, facts: dict[str, Any]) -> Lines:
    """What the model was fitted on, and how it prepares items."""
    colours = {1: "grey", 3: "colour"}.get(facts["channels"], f"{facts['channels']} channels")
    content = "rows by sensors" if facts["sensors"] else colours
    depth = f", {facts['bit_depth']}-bit" if facts["bit_depth"] else ""
    masked = f", {counted(facts['masked_cells'], 'cell')} masked" if facts["masked_cells"] else ""
    lines: Lines = {
        "fitted on": [facts["inputs"]],
        "fit date": [facts["fit_date"]],
        "options": [facts["options"]],
        "items": [
            f"{facts['items']:,}: {facts['fitted']:,} fitted, {facts['set_aside']:,} set aside, "
            f"{facts['unusable']:,} unreadable or unusable"
        ],
        "examples": [facts["examples"] and f"{counted(facts['examples'], 'fault')}, from {facts['example_inputs']}"],
        "input": [f"{shape_text(facts['input_shape'])}, {content}{depth}"],
        "working size": [shape_text(facts["size"]) + masked],
        "tiles": [facts["tile"] and f"{facts['tile']}x{facts['tile']}"],
        "kinds": [kind_text(kind) for kind in model.kinds],
        "pictures": [line.removeprefix("pictures").lstrip(": ") for line in normalisation_lines(model)],
        "channel": [cell_text(facts["channel"])],
    }
    if facts["sensors"]:  # this text has the rate and the signal
        return lines | {"recordings": [recordings_text(model.preparation)]}
    lines["rate"] = [facts["rate"] and f"{facts['rate']:,g} Hz"]
    return lines | {"signal": [facts["signal"] and signal_text(model.preparation)]}


def _fit_lines(model: Model, facts: dict[str, Any]) -> Lines:
    """How the fit went, and what has been done to the model since."""
    method = "plain" if facts["plain"] else "guarded"
    outcome = "converged" if facts["converged"] else "NOT converged"
    calibration = counted(facts["calibration_items"], "item")
    if len(model.submodels) > 1:
        calibration += " or more"
    if facts["clean"]:
        calibration += ", given as clean"
    remarks = f" ({facts['remarks']})" if facts["remarks"] else ""
    return {
        "network": ["{name}, SHA-256 {sha256}".format(**facts["network"])] if facts["network"] else [],
        "fit": [f"{method} {facts['algorithm'].upper()}, {outcome} after {counted(facts['iterations'], 'iteration')}"],
        "df": [f"{float(facts['df']):.6g} ({'fixed' if facts['df_fixed'] else 'estimated'})"],
        "log-likelihood": [f"{facts['log_likelihood']:.10g}"],
        "calibrated on": [calibration],
        "threshold": [f"{model.threshold:.15g}{remarks}"],
        "accepted": [str(each) for each in model.accepted],
        "written by": [f"rfpca {facts['rfpca_version']}, format version {facts['format_version']}"],
    }
