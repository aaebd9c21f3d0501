"""Scoring items that the user has sorted into normal and faulty."""

import os
from collections import defaultdict
from collections.abc import Sequence

from rfpca_cli.detection.descriptions import passed_over
from rfpca_cli.detection.evaluation import SWAPPED_BELOW, Evaluation, evaluation_of
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.monitoring.counts import Counts
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.screening import Needs, RowSink
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.marks import read_marks
from rfpca_cli.jobs.opening import Opener, check_outputs
from rfpca_cli.jobs.screen import screen_run
from rfpca_cli.options import Rule
from rfpca_cli.readers.arrays import InMemory
from rfpca_cli.wording import counted


def evaluate_model(opener: Opener, normal: Catalog, faulty: Sequence[tuple[str, Catalog]]) -> Evaluation:
    """Evaluate the opener's model. Each of the faulty inputs, if there are any, comes with its name."""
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
    return evaluation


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
