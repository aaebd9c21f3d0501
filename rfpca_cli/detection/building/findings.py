"""Telling the user what a fit found out about its own items."""

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.detection.descriptions import kind_text, normalisation_lines
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.order.check import Order
from rfpca_cli.detection.training.pipeline import DetectorFit
from rfpca_cli.matrix_t.fitting.pipeline import Sample, sample_size
from rfpca_cli.parallel.run import Run
from rfpca_cli.wording import counted

EXAMPLES = 4
MOST_DRIFT = 0.25  # of the last items; at the stated rate, so many are never flagged by chance


def tell_findings(run: Run, model: Model, sample: Sample, trained: list[DetectorFit], rejected: Ints) -> None:
    """`rejected` are the items that were left out of every kind."""
    listener = run.listener
    if model.kinds:
        listener.note(f"{len(model.kinds)} kinds: {'; '.join(map(kind_text, model.kinds))}")
    elif model.settings.kinds == "folders":
        listener.warn("--kinds folders finds one folder, so the items are of one kind")
    for line in normalisation_lines(model):
        listener.note(line)
    if advice := _advice_on_pictures(model, trained):
        listener.note(advice)
    _tell_of_groups(run, sample, trained, rejected, clean=model.settings.clean)
    if (drift := max(each.drift for each in trained)) > MOST_DRIFT:
        listener.warn(
            f"a model of the earlier inputs flags {drift:.0%} of the last fifth. If conditions are drifting, "
            "or more kinds are to come, new items will raise more false alarms than stated. Fit on inputs that span "
            "every condition, or add new ones later with: rfpca accept"
        )


def tell_of_order(run: Run, order: Order, *, for_new_items: bool, clean: bool) -> None:
    listener, found = run.listener, order.judgement
    if not for_new_items:
        use = "each is compared with its neighbours"
    elif clean or not len(order.flagged):
        use = "all are taken as normal"
    else:
        use = f"those that differ from their neighbours are left out: {len(order.flagged):,}"
    listener.note(f"the items are the frames of a run, and {use} (--order changes this)")

    def name(position: int) -> str:
        return run.catalog.name_of(int(order.ids[position]))

    if found.cuts:
        listener.note(f"another run or scene begins at {_first_few(list(map(name, found.cuts)))}")
    spans = [f"{name(frames[0])} to {name(frames[-1])} ({len(frames):,} frames)" for frames in found.lasting]
    if spans:
        listener.warn(f"a fault lasts from {_first_few(spans, '; and from ')}")


def _first_few(texts: list[str], separator: str = "; ") -> str:
    more = f", and {len(texts) - EXAMPLES:,} more" if len(texts) > EXAMPLES else ""
    return separator.join(texts[:EXAMPLES]) + more


def _advice_on_pictures(model: Model, trained: list[DetectorFit]) -> str | None:
    if model.preparation.tile is not None:
        return None
    if model.preparation.picture and not model.settings.pretrained and any(each.varied for each in trained):
        return "these pictures differ much from one another, so --pretrained is likely to find more faults"
    return None


def _tell_of_groups(run: Run, sample: Sample, trained: list[DetectorFit], rejected: Ints, *, clean: bool) -> None:
    """Name the items that the fit did not take as normal although they may be."""
    listener, name_of = run.listener, run.catalog.name_of
    size = sample_size(run.stack.shape)
    sampled = f" of the {size:,} sampled" if size < run.stack.count else ""
    if_normal = "If they are normal, give --clean, or add them to a model with: rfpca accept"

    def names(ids: Ints) -> str:
        return "; ".join(map(name_of, ids[:EXAMPLES].tolist()))

    if len(rejected):
        listener.note(
            f"{len(rejected):,} items resemble one another, such as {names(rejected)}, but are too few for a kind, or "
            f"are blank, noise or spoilt in one area. {if_normal}"
        )
    if sample.near_duplicates is not None:
        runs = zip(sample.near_duplicate_counts.tolist(), sample.near_duplicates.originals.tolist(), strict=True)
        longest = "; ".join(f"{count:,} of {name_of(item)}" for count, item in sorted(runs, reverse=True)[:EXAMPLES])
        listener.warn(
            f"{sample.near_duplicate_counts.sum():,}{sampled} items are near-copies, as when a line is paused "
            f"({longest}). Each run of copies counts as one item in the fit"
        )
    notable = np.concatenate([each.notable for each in trained])
    if clean and len(notable):
        listener.note(
            f"despite --clean, the model flags {counted(len(notable), 'item')} far from all the others, such as "
            f"{names(notable)}. If such items are normal, add more of them, or use: rfpca accept"
        )
    elif len(notable) > 1:
        listener.note(
            f"{len(notable)}{sampled} items are flagged as a small group: they resemble one another, such as "
            f"{names(notable)}. {if_normal}"
        )
