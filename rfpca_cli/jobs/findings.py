"""Telling the user what a fit found out about its own items."""

from rfpca_cli.jobs.run import Run
from rfpca_cli.model.fitting.pipeline import Sample, sample_size
from rfpca_cli.screening.training.pipeline import DetectorFit
from rfpca_cli.wording import counted

EXAMPLES = 4
MOST_DRIFT = 0.25  # of the last items; at the stated rate, so many are never flagged by chance


def tell_findings(run: Run, sample: Sample, trained: DetectorFit, *, clean: bool) -> None:
    listener, size = run.listener, sample_size(run.stack.shape)
    sampled = f" of the {size:,} sampled" if size < run.stack.count else ""
    if (near := sample.near_copies) is not None:
        runs = zip(sample.near_copy_counts.tolist(), near.originals.tolist(), strict=True)
        copies = "; ".join(f"{count:,} of {run.catalog.name_of(item)}" for count, item in sorted(runs)[::-1][:EXAMPLES])
        listener.warn(
            f"{sample.near_copy_counts.sum():,}{sampled} items are near-copies, as when a line is paused ({copies}). "
            "Each run of copies counts as one item in the fit"
        )
    count, named = len(trained.notable), "; ".join(map(run.catalog.name_of, trained.notable[:EXAMPLES].tolist()))
    if clean and count:
        listener.note(
            f"despite --clean, the model flags {counted(count, 'item')} far from all the others, such as "
            f"{named}. If such items are normal, add more of them, or use: rfpca accept"
        )
    elif count > 1:
        listener.note(
            f"{count}{sampled} items are flagged as a small group: they resemble one another, such as "
            f"{named}. If they are normal, give --clean, or add them to a model with: rfpca accept"
        )
    if trained.drift > MOST_DRIFT:
        listener.warn(
            f"a model of the earlier inputs flags {trained.drift:.0%} of the last fifth. If conditions are drifting, "
            "or more kinds are to come, new items will raise more false alarms than stated. Fit on inputs that span "
            "every condition, or add new ones later with: rfpca accept"
        )
