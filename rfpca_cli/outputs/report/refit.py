"""The command that the report shows for learning from the saved marks."""

import os
import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

from rfpca_cli.detection.model import Model, remembered
from rfpca_cli.detection.model_options import options_text

STAMP = re.compile(r"-\d{8}-\d{6}$")  # as review.js makes it


class Refit(NamedTuple):
    """The parts of `rfpca fit INPUTS MARKS OPTIONS --output NEW`, quoted for a shell. The page names the marks."""

    inputs: str
    options: str
    new_stem: str  # the page adds the marks' stamp and the suffix
    lost: str | None  # the reference in words, if it cannot be found. `inputs` is then a placeholder.


def refit_for(model: Model, model_path: str | None, screened: Sequence[str], mask: str | None) -> Refit:
    """A model is fitted again on all that it has learnt from. With no model file, that is the `screened` inputs."""
    provenance = model.provenance
    if model_path is None:
        inputs, examples = remembered(screened), []
        options = options_text(model, mask=mask and os.path.abspath(mask), in_full=True)
        stem = "model"
    else:
        # A released model has only labels, which name a few inputs as they were typed.
        labels = [provenance.inputs, *(each.inputs for each in model.accepted)]
        inputs = remembered(provenance.paths or ", ".join(labels).split(", "))
        examples = [path for path in provenance.example_paths if path not in inputs]
        words = [word for path in examples for word in ("--faulty", path)]
        options = shlex.join([*words, "--like", os.path.abspath(model_path)])
        stem = STAMP.sub("", os.path.splitext(model_path)[0])
    new_stem = shlex.quote(os.path.abspath(stem))
    if inputs:
        return Refit(shlex.join(inputs), options, new_stem, lost=None)
    return Refit("REFERENCE", options, new_stem, lost=provenance.inputs)
