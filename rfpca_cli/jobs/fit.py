"""Fitting a model to keep: on normal items, and on any examples of faults."""

from collections.abc import Callable
from dataclasses import replace

from rfpca_cli.detection.building.examples import with_examples
from rfpca_cli.detection.building.fit import fit_model
from rfpca_cli.detection.model import Model
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.marked import without_examples
from rfpca_cli.jobs.opening import Opener, check_outputs
from rfpca_cli.options import PrepareSettings


def fit_to_keep(
    opener: Opener,
    inputs: Catalog,
    find_examples: Callable[[Opener], Catalog] | None,
    *,
    threshold: float,
    like: Model | None = None,
) -> Model:
    """`find_examples` gives the examples' catalog, with an opener that reads them as the `inputs` were read."""
    examples = None if find_examples is None else find_examples(replace(opener, reference=inputs))
    check_outputs(opener.destinations, [inputs] if examples is None else [inputs, examples])
    if like is not None and like.provenance.example_inputs not in (None, examples and examples.label):
        opener.listener.warn(
            f"the earlier model learnt from the examples of faults in {like.provenance.example_inputs}, and a new one "
            "learns only from those that it is given. To keep any that are missing now, give them again"
        )
    with opener.run(inputs if examples is None else without_examples(inputs, examples)) as run:
        model = replace(fit_model(run, opener.fitting, for_new_items=True), threshold=threshold)
    if examples is None:
        return model
    with replace(opener, model=model, preparing=PrepareSettings()).run(examples) as examples_run:
        return with_examples(examples_run, model, run.cache)
