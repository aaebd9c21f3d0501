"""Scoring items that the user has sorted into normal and faulty."""

import os
from collections import defaultdict
from collections.abc import Sequence

from rfpca_cli.detection.descriptions import passed_over
from rfpca_cli.detection.evaluation import Evaluation, evaluation_of
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.results import Row
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.jobs.screen import Screening
from rfpca_cli.options import Rule
from rfpca_cli.readers.arrays import InMemory
from rfpca_cli.wording import counted

SWAPPED_BELOW = 0.3  # an AUROC; a model that cannot tell the items apart gets about 0.5


def evaluate_model(opener: Opener, normal: Catalog, named: Sequence[tuple[str, Catalog]]) -> Evaluation:
    """Of the opener's model. `named` are the faulty inputs, if there are any, each with its name."""
    model, names, faulty = opener.model, [name for name, _ in named], [catalog for _, catalog in named]
    assert model is not None
    _check_apart([normal, *faulty])
    good, *bad = (_scored(opener, model, catalog) for catalog in (normal, *faulty))
    unscored = sum(catalog.count for catalog in (normal, *faulty)) - len(good) - sum(map(len, bad))
    if unscored:
        opener.listener.warn(f"{counted(unscored, 'item')} could not be scored, and the figures leave them out")
    evaluation = evaluation_of(good, list(zip(names, bad, strict=True)), unscored, model.threshold)
    if evaluation.auroc is not None and evaluation.auroc < SWAPPED_BELOW:
        opener.listener.warn(
            "the faulty items score lower than the normal ones. Check that --normal and --faulty are not swapped, "
            "and that the model was fitted on normal items"
        )
    return evaluation


def _check_apart(catalogs: Sequence[Catalog]) -> None:
    """An item would count twice, or as both normal and faulty."""
    owners: dict[str, list[tuple[int, range]]] = defaultdict(list)
    for at, catalog in enumerate(catalogs):
        for source, span in zip(catalog.sources, catalog.spans, strict=True):
            if isinstance(source, InMemory):
                continue
            own, earlier = (
                range(source.first + span.start, source.first + span.stop),
                owners[os.path.realpath(source.path)],
            )
            for first, other in earlier:
                if first != at and max(own.start, other.start) < min(own.stop, other.stop):
                    both = "both as normal and as faulty" if first == 0 else "twice as faulty"
                    raise RfpcaError(
                        f"{source.name} is given {both}, in {catalogs[first].label} and in {catalog.label}",
                        "Name folders that do not hold one another, with one --faulty for each.",
                    )
            earlier.append((at, own))


def _scored(opener: Opener, model: Model, catalog: Catalog) -> list[Row]:
    with opener.run(catalog) as run:
        if catalog.other_files:
            opener.listener.note(f"{catalog.label}{passed_over(len(catalog.other_files))}")
        screening = Screening(run, model, Rule(), places=False, watching=False)
        rows = [row for row in screening.rows(screening.parts()) if row.score is not None]
    if not rows:
        raise RfpcaError(f"no item of {catalog.label} could be scored", "Leave it out, or see why with rfpca score.")
    if learnt := screening.counts.learnt_from:
        opener.listener.warn(
            f"at least {learnt:,} of the {counted(len(rows), 'item')} in {catalog.label} were in the fit"
            f"{' or have been accepted' * bool(model.accepted)}, so the figures may be better than on new items. "
            f"Evaluate on items that {opener.model_name} has not seen"
        )
    return rows
