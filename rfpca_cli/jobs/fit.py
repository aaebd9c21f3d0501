"""Fitting a model to keep: on normal items, and on any examples of faults."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rfpca_cli.detection.building.accept import accept_items
from rfpca_cli.detection.building.examples import with_examples
from rfpca_cli.detection.building.fit import fit_model
from rfpca_cli.detection.model import Model, remembered
from rfpca_cli.detection.screening import Needs, RowSink
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.marked import marks_among, without_examples
from rfpca_cli.jobs.opening import Opener, check_outputs
from rfpca_cli.jobs.screen import screen_run
from rfpca_cli.listener import Listener
from rfpca_cli.options import PrepareSettings, Rule
from rfpca_cli.wording import counted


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
