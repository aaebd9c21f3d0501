"""Telling the user what a fit found out about its own items."""

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.detection.descriptions import kind_text, normalisation_lines
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.training.pipeline import DetectorFit
from rfpca_cli.matrix_t.fitting.pipeline import Sample, sample_size
from rfpca_cli.parallel.run import Run
from rfpca_cli.wording import counted

EXAMPLES = 4
MOST_SHRINKING = 8
MOST_DRIFT = 0.25  # of the last items; at the stated rate, so many are never flagged by chance


def tell_findings(run: Run, model: Model, sample: Sample, trained: list[DetectorFit], rejected: Ints) -> None:
    """`rejected` are the items that were left out of every kind."""
    listener, settings, size = run.listener, model.settings, sample_size(run.stack.shape)
    sampled = f" of the {size:,} sampled" if size < run.stack.count else ""

    def names(ids: Ints) -> str:
        return "; ".join(map(run.catalog.name_of, ids[:EXAMPLES].tolist()))

    if model.kinds:
        listener.note(f"{len(model.kinds)} kinds: {'; '.join(map(kind_text, model.kinds))}")
    elif settings.kinds == "folders":
        listener.warn("--kinds folders finds one folder, so the items are of one kind")
    for line in normalisation_lines(model):
        listener.note(line)
    if lost := _lost_by_shrinking(model):
        listener.note(lost)
    elif (
        any(each.varied for each in trained)
        and model.preparation.picture
        and not (settings.pretrained or model.preparation.tile)
    ):
        listener.note("these pictures differ much from one another, so --pretrained is likely to find more faults")
    if len(rejected):
        listener.note(
            f"{len(rejected):,} items resemble one another, such as {names(rejected)}, but are too few for a kind, or "
            "are blank or noise. If they are normal, give --clean, or add them to a model with: rfpca accept"
        )
    if (near := sample.near_copies) is not None:
        runs = zip(sample.near_copy_counts.tolist(), near.originals.tolist(), strict=True)
        copies = "; ".join(f"{count:,} of {run.catalog.name_of(item)}" for count, item in sorted(runs)[::-1][:EXAMPLES])
        listener.warn(
            f"{sample.near_copy_counts.sum():,}{sampled} items are near-copies, as when a line is paused ({copies}). "
            "Each run of copies counts as one item in the fit"
        )
    notable, drift = np.concatenate([each.notable for each in trained]), max(each.drift for each in trained)
    count, named = len(notable), names(notable)
    if settings.clean and count:
        listener.note(
            f"despite --clean, the model flags {counted(count, 'item')} far from all the others, such as "
            f"{named}. If such items are normal, add more of them, or use: rfpca accept"
        )
    elif count > 1:
        listener.note(
            f"{count}{sampled} items are flagged as a small group: they resemble one another, such as "
            f"{named}. If they are normal, give --clean, or add them to a model with: rfpca accept"
        )
    if drift > MOST_DRIFT:
        listener.warn(
            f"a model of the earlier inputs flags {drift:.0%} of the last fifth. If conditions are drifting, "
            "or more kinds are to come, new items will raise more false alarms than stated. Fit on inputs that span "
            "every condition, or add new ones later with: rfpca accept"
        )


def _lost_by_shrinking(model: Model) -> str | None:
    preparations = [each.preparation for each in model.submodels if each.takes_pictures and each.tiles is None]
    factor = max((np.divide(each.input_shape, (each.copy or each).size).max() for each in preparations), default=1)
    if factor <= MOST_SHRINKING:
        return None
    return (
        f"the pictures are shrunk up to {factor:.0f} times, so defects under about {factor:.0f} pixels across will "
        "mostly be lost. To find those on a surface, give --tile 128"
    )
