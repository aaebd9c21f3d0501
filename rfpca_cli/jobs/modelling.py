"""The jobs on items that the user has sorted into normal and faulty: fitting a model to keep, and evaluating one."""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rfpca_cli.detection.building.accept import accept_items
from rfpca_cli.detection.building.examples import with_examples
from rfpca_cli.detection.building.fit import fit_model
from rfpca_cli.detection.descriptions import passed_over
from rfpca_cli.detection.evaluation import SWAPPED_BELOW, Evaluation, evaluation_of
from rfpca_cli.detection.model import Model, remembered
from rfpca_cli.detection.monitoring.counts import Counts
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.screening import Needs, RowSink
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.marked import marks_among, without_examples
from rfpca_cli.inputs.marks import read_marks
from rfpca_cli.jobs.opening import Opener, check_outputs
from rfpca_cli.jobs.screen import screen_run
from rfpca_cli.listener import Listener
from rfpca_cli.options import PrepareSettings, Rule
from rfpca_cli.readers.arrays import InMemory
from rfpca_cli.wording import counted

FindSorted = Callable[[Opener], tuple[Catalog, list[tuple[str, Catalog]]]]  # the normal items, and named faulty ones


def fit_to_keep(
    opener: Opener,
    inputs: Catalog,
    find_examples: Callable[[Opener], Catalog] | None,
    *,
    threshold: float | None,
    like: Model | None = None,
) -> Model:
    """`find_examples` gives the examples' catalog, with an opener that reads them as the `inputs` were read."""
    examples = None if find_examples is None else find_examples(replace(opener, reference=inputs))
    check_outputs(opener.destinations, [inputs] if examples is None else [inputs, examples])
    earlier = set() if like is None else set(like.provenance.example_paths)
    given_again = earlier and examples is not None and earlier <= set(remembered(examples.inputs))
    if like is not None and like.provenance.examples and not given_again:
        opener.listener.warn(
            f"the earlier model learnt from the examples of faults in {like.provenance.example_inputs}, and a new one "
            "learns only from those that it is given. To keep any that are missing now, give them again"
        )
    normal = inputs if examples is None else without_examples(inputs, examples)
    if left_out := inputs.count - normal.count:
        opener.listener.note(f"left out {counted(left_out, 'item')} that the examples of faults hold or overlap")
    with opener.run(normal) as run:
        if examples is not None:  # before the long work
            shapes = list({source.shape for source in normal.readable})
            run.stack.preparation.check_takes(examples, shapes, f"a model of {inputs.label}")
        model = replace(fit_model(run, opener.fitting, for_new_items=True), chosen_threshold=threshold)
    if examples is not None:
        with replace(opener, model=model, preparing=PrepareSettings()).run(examples) as examples_run:
            model = with_examples(examples_run, model, run.cache)
    marks = marks_among(inputs.inputs, "fine")
    return _accepting_flagged(replace(opener, model=model, preparing=PrepareSettings()), marks) if marks else model


def _accepting_flagged(opener: Opener, marks: list[str]) -> Model:
    """Accept the items that are marked fine and that the opener's model flags, as it does a rare one that it fitted."""
    model, silent = opener.model, replace(opener, listener=Listener())
    assert model is not None
    scored = RowSink(Needs.NOTHING)
    with silent.run(fine := silent.catalog(marks, "fine")) as run:
        screen_run(run, model, Rule(model.threshold), [scored])
    flagged: dict[str, list[int]] = {source.name: [] for source in fine.sources}
    for item, row in enumerate(scored.rows):
        if row.outlier and row.score is not None:
            flagged[fine.locate(item)[0].name].append(row.index)
    rest = fine.only({name: np.array(indices, int) for name, indices in flagged.items()})
    if not rest.count:
        return model
    opener.listener.note(f"accepting {counted(rest.count, 'item')} marked fine that the fit alone would still flag")
    with opener.run(replace(rest, warnings=[], notes=[])) as run:
        return replace(accept_items(run, model), provenance=model.provenance)


def evaluate_model(opener: Opener, find: FindSorted, against: Model | None, against_name: str) -> Evaluation:
    """Evaluate the opener's model, and then any that it is compared `against`."""
    normal, faulty = find(opener)
    model = opener.model
    assert model is not None
    catalogs = [normal, *(catalog for _, catalog in faulty)]
    check_outputs(opener.destinations, catalogs)
    _check_apart(catalogs)
    normal_rows = _scored_rows(opener, model, normal)
    faulty_rows = [(name, _scored_rows(opener, model, catalog)) for name, catalog in faulty]
    scored = len(normal_rows) + sum(len(rows) for _, rows in faulty_rows)
    unscored = sum(catalog.count for catalog in catalogs) - scored
    if unscored:
        opener.listener.warn(f"{counted(unscored, 'item')} could not be scored, and the figures leave them out")
    evaluation = evaluation_of(normal_rows, faulty_rows, unscored=unscored, default=model.threshold)
    if evaluation.auroc is not None and evaluation.auroc < SWAPPED_BELOW:
        opener.listener.warn(
            "the faulty items score lower than the normal ones. Check that --normal and --faulty are not swapped, "
            "and that the model was fitted on normal items"
        )
    if against is None:
        return evaluation
    return replace(evaluation, against=evaluate_model(opener.for_model(against, against_name), find, None, ""))


def check_can_store(evaluation: Evaluation, normal_inputs: Sequence[str]) -> None:
    """Refuse a threshold that rests on flagged items alone. A report offers no others to be marked."""
    if evaluation.all_normal_flagged or all(read_marks(path) is not None for path in normal_inputs):
        raise RfpcaError(
            f"the normal items in {', '.join(normal_inputs)} are all flagged ones, so they cannot set a threshold",
            "Give --normal a whole batch of good items. To learn from marks, give them to rfpca fit.",
        )


def _check_apart(catalogs: Sequence[Catalog]) -> None:
    """Refuse an item that is in two of the catalogs, of which the first is the normal one."""
    seen: dict[str, list[tuple[Catalog, range]]] = defaultdict(list)  # for each file, who has which of its items
    for catalog in catalogs:
        for source, span in zip(catalog.sources, catalog.spans, strict=True):
            if isinstance(source, InMemory):
                continue
            indices = range(source.first + span.start, source.first + span.stop)
            owners = seen[os.path.realpath(source.path)]
            for owner, owned in owners:
                overlaps = max(indices.start, owned.start) < min(indices.stop, owned.stop)
                if overlaps and owner is not catalog:
                    how = "both as normal and as faulty" if owner is catalogs[0] else "twice as faulty"
                    raise RfpcaError(
                        f"{source.name} is given {how}, in {owner.label} and in {catalog.label}",
                        "Name folders that do not hold one another, with one --faulty for each.",
                    )
            owners.append((catalog, indices))


def _scored_rows(opener: Opener, model: Model, catalog: Catalog) -> list[Row]:
    counts = Counts(model, Rule())
    sink = RowSink(Needs.NOTHING)
    with opener.run(catalog) as run:
        if catalog.other_files:
            opener.listener.note(f"{catalog.label}{passed_over(len(catalog.other_files))}")
        screen_run(run, model, Rule(), [counts, sink])
    rows = [row for row in sink.rows if row.score is not None]
    if not rows:
        raise RfpcaError(f"no item of {catalog.label} could be scored", "Leave it out, or see why with rfpca score.")
    if counts.learnt_from:
        known = "were in the fit or have been accepted" if model.accepted else "were in the fit"
        opener.listener.warn(
            f"at least {counts.learnt_from:,} of the {counted(len(rows), 'item')} in {catalog.label} {known}, "
            f"so the figures may be better than on new items. Evaluate on items that {opener.model_name} has not seen"
        )
    return rows
